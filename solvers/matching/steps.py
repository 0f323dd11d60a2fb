"""MPL's steps in compiled code, apart from the product Aᵀr: the worst-case analysis, the stopping
rules and the master problem.

The master problem is the LASSO, or least squares, over the atoms chosen so far. The paper runs
proximal or conjugate gradients on it, and allows any solver. Chosen atoms are often nearly
parallel, which stalls both, so this one is exact: an active set on a Cholesky factor. Its atoms are
named by their row in `gram`, which is BMPL's whole Gram matrix or MPL's small one.
"""

import math
from typing import NamedTuple

import numpy as np

from solvers.core.checks import Array
from solvers.core.codes import Stop
from solvers.core.problem import meets_bound
from solvers.core.threads import interruption_flag
from solvers.kernels.cholesky import (
    Factor,
    append,
    append_block,
    back_substitute,
    descend,
    gather_products,
    new_block,
    remove,
)
from solvers.kernels.jit import step
from solvers.kernels.simd import LANES
from solvers.kernels.vectors import add_scaled, dot, largest
from solvers.matching.plan import NOISE_DIMENSIONS, Plan

# Fewer atoms than this enter faster one at a time than as a block.
_SMALLEST_BLOCK = 4


@step
def choose_atoms(
    correlations: Array, taken: Array, squared_norm: float, plan: Plan, chosen: Array
) -> tuple[int, int]:
    """Pick the atoms, not yet taken, that violate |aᵀr| ≤ λ most. Return their count and any stop.

    `correlations` holds Aᵀr, and is overwritten.
    """
    if plan.max_correlation >= 0:
        top = 0.0
        for j in range(correlations.size):
            top = max(top, magnitude(correlations[j], plan))
        if top <= plan.max_correlation:
            return 0, Stop.MAX_CORRELATION.value
    noise = correlations.dtype.type(plan.rounding * math.sqrt(squared_norm))
    for j in range(correlations.size):
        correlations[j] = (
            magnitude(correlations[j], plan) - plan.entry_thresholds[j]
        ) * plan.inverse_norms[j] - noise
    for atom in taken:
        correlations[atom] = 0
    found = largest(correlations, chosen)
    if found:
        return found, Stop.RUNNING.value
    return 0, Stop.OPTIMAL.value if plan.penalised else Stop.RANK.value


@step
def magnitude(correlation: float, plan: Plan) -> float:
    """|aᵀr|, or aᵀr where coefficients must be non-negative."""
    return correlation if plan.nonnegative else abs(correlation)


@step
def atoms_to_add(factor: Factor, step_size: int, plan: Plan) -> int:
    """ϱ, less what would overshoot the limit. A full LASSO support still exchanges atoms."""
    if plan.penalised and not plan.limit_was_asked:
        return step_size
    return min(step_size, plan.limit - factor.size[0])


@step
def explained(factor: Factor) -> float:
    """‖b‖² less twice the objective, at a solution of the master problem."""
    return dot(factor.rhs[: factor.size[0]], factor.rhs)


@step
def squared_residual(factor: Factor, squared_norm: float, lam: Array) -> float:
    penalty = 0.0
    for slot in range(factor.size[0]):
        penalty += lam[factor.atoms[slot]] * abs(factor.coef[slot])
    return squared_norm - explained(factor) - 2 * penalty


@step
def gain_of_step(factor: Factor, before: float, size: int, step_size: int, plan: Plan) -> float:
    """The objective's fall for each atom, from when the support had this `size`.

    Atoms that the support already spanned do not count: they say nothing of the others.
    """
    entered = step_size if plan.penalised else min(factor.size[0] - size, step_size)
    return (explained(factor) - before) / (2 * entered) if entered > 0 else math.inf


@step
def stop_after_step(
    factor: Factor, squared_norm: float, lam: Array, gain: float, plan: Plan
) -> int:
    """The rules that need no Aᵀr."""
    residual = squared_residual(factor, squared_norm, lam)
    if meets_bound(residual, squared_norm, plan.bound, plan.rounding):
        return Stop.MAX_RESIDUAL.value
    if factor.size[0] == plan.limit:
        if plan.limit_was_asked:
            return Stop.N_NONZERO.value
        if not plan.penalised:
            return Stop.RANK.value
    if plan.min_gain >= 0 and gain <= plan.min_gain * squared_norm:
        return Stop.MIN_GAIN.value
    by_chance = 2 * gain * (plan.length - factor.size[0]) <= NOISE_DIMENSIONS * residual
    if by_chance and plan.noise_gain >= 0 and gain <= plan.noise_gain * squared_norm:
        return Stop.MIN_GAIN.value
    return Stop.RUNNING.value


class Workspace(NamedTuple):
    """Scratch space. Each vector has one entry per row of the Gram matrix."""

    active: Array
    waiting: Array  # atoms that are about to enter
    correlations: Array  # aᵀr, by atom
    targets: Array
    block: Array
    interrupted: Array


def new_workspace(n_atoms: int, factor: Factor) -> Workspace:
    vectors = np.empty(n_atoms, np.bool_), np.empty(n_atoms, np.int64), np.zeros(n_atoms)
    return Workspace(*vectors, np.empty(LANES), new_block(factor), interruption_flag())


class Master(NamedTuple):
    """One signal's master problem and its solution."""

    gram: Array
    Atb: Array  # Aᵀb
    lam: Array
    squared_norm: float  # ‖b‖²
    factor: Factor
    workspace: Workspace


@step
def solve_master(master: Master, pool: Array, n_new: int, plan: Plan) -> bool:
    """Solve over `pool`, whose last `n_new` atoms are new. False means that it cycled."""
    factor, waiting = master.factor, master.workspace.waiting
    if not (plan.penalised or plan.nonnegative):
        _enter_all(master, pool[pool.size - n_new :], factor.atoms.size, plan)
        back_substitute(factor, factor.rhs, factor.coef)
        return True
    for _ in range(20 * pool.size + 100):
        if master.workspace.interrupted[0]:
            break
        descend(factor)
        size, violators = factor.size[0], waiting[: _list_violators(master, pool, plan)]
        if not violators.size or (size >= plan.limit and plan.limit_was_asked):
            return True
        _enter_all(master, violators, plan.limit, plan)
        if factor.size[0] == size and not (plan.penalised and _exchange(master, violators, plan)):
            return True
    return False


@step
def _list_violators(master: Master, pool: Array, plan: Plan) -> int:
    """Put the pool's atoms that violate |aᵀr| ≤ λ in `waiting`, and return their number."""
    factor, workspace, size = master.factor, master.workspace, master.factor.size[0]
    for atom in pool:
        workspace.active[atom] = False
    for slot in range(size):
        workspace.active[factor.atoms[slot]] = True
    noise, found = plan.rounding * math.sqrt(master.squared_norm), 0
    for atom in pool:
        if workspace.active[atom]:
            continue
        row, correlation = master.gram[atom], np.float64(master.Atb[atom])
        for slot in range(size):
            correlation -= row[np.uintp(factor.atoms[slot])] * factor.coef[slot]
        if magnitude(correlation, plan) > master.lam[atom] * (1 + plan.tol) + noise * math.sqrt(
            row[atom]
        ):
            workspace.waiting[found], workspace.correlations[atom] = atom, correlation
            found += 1
    return found


@step
def _enter_all(master: Master, atoms: Array, limit: int, plan: Plan) -> None:
    """Add atoms in order, with the signs of their correlations, until the support holds `limit`."""
    factor, workspace, done = master.factor, master.workspace, 0
    while done < atoms.size and factor.size[0] < limit:
        size = factor.size[0]
        some = atoms[done : done + min(LANES, limit - size)]
        if some.size < _SMALLEST_BLOCK:
            _enter(master, atoms[done], np.sign(workspace.correlations[atoms[done]]), plan)
            done += 1
            continue
        for lane, atom in enumerate(some):
            penalty = master.lam[atom] * np.sign(workspace.correlations[atom])
            workspace.targets[lane] = master.Atb[atom] - penalty
        append_block(
            factor, master.gram, some, workspace.targets, plan.pivot_floor, workspace.block
        )
        for slot in range(size, factor.size[0]):
            factor.signs[slot] = np.sign(workspace.correlations[factor.atoms[slot]])
        done += some.size


@step
def _enter(master: Master, atom: int, sign: float, plan: Plan) -> bool:
    factor, size = master.factor, master.factor.size[0]
    row = master.gram[atom]
    gather_products(factor, row)
    target = master.Atb[atom] - master.lam[atom] * sign
    if not append(factor, atom, np.float64(row[atom]), target, plan.pivot_floor):
        return False
    factor.signs[size] = sign
    return True


@step
def _exchange(master: Master, violators: Array, plan: Plan) -> bool:
    """Swap in the worst of atoms that lie in the support's span: a simplex pivot, to lower ‖x‖₁."""
    factor, correlations, atom = master.factor, master.workspace.correlations, violators[0]
    for other in violators:
        worse = (
            abs(correlations[other]) - master.lam[other]
            > abs(correlations[atom]) - master.lam[atom]
        )
        atom = other if worse else atom
    sign = np.sign(correlations[atom])
    if _enter(master, atom, sign, plan):
        return True
    expansion, size = factor.work, factor.size[0]
    back_substitute(factor, expansion, expansion)  # atom = support · expansion
    distance, leaving = math.inf, -1
    for slot in range(size):
        rate = sign * expansion[slot] * factor.signs[slot]
        if rate > 0 and abs(factor.coef[slot]) < distance * rate:
            distance, leaving = abs(factor.coef[slot]) / rate, slot
    if leaving < 0:
        return False
    add_scaled(factor.coef[:size], -sign * distance, expansion)
    remove(factor, leaving)
    if _enter(master, atom, sign, plan):
        factor.coef[size - 1] = sign * distance
    return True


@step
def keep_strongest(master: Master, pool: Array, n_new: int, n_kept: int) -> int:
    """End a subspace search: keep the `n_kept` new atoms that weigh most. Return the pool's size.

    This is Part II, Algorithm 2, step 8. The master problem must be solved again afterwards.
    """
    factor, first, end = master.factor, pool.size - n_new, pool.size
    while end > first + n_kept:
        weakest, weakest_slot, min_weight = first, -1, math.inf
        for place in range(first, end):
            atom, slot, weight = pool[place], factor.size[0] - 1, 0.0
            while slot >= 0 and factor.atoms[slot] != atom:
                slot -= 1
            if slot >= 0:
                weight = factor.coef[slot] ** 2 * master.gram[atom, atom]
            if weight <= min_weight:
                weakest, weakest_slot, min_weight = place, slot, weight
        if weakest_slot >= 0:
            remove(factor, weakest_slot)
        end -= 1
        pool[weakest] = pool[end]
    return end
