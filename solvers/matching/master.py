"""MPL's master problem: the LASSO, or least squares, over the atoms chosen so far.

The paper runs proximal or conjugate gradients here and allows any solver. Chosen atoms are often
nearly parallel, which stalls both, so this one is exact: an active set on a Cholesky factor.
Atoms are named by their row in `gram`, which is BMPL's whole Gram matrix or MPL's small one.
"""

import math
from typing import NamedTuple

import numpy as np

from solvers.core.checks import Array
from solvers.kernels.cholesky import Factor, append, back_substitute, descend, remove
from solvers.kernels.jit import step
from solvers.kernels.vectors import add_scaled
from solvers.matching.plan import Plan


class Master(NamedTuple):
    """One signal's master problem and its solution."""

    gram: Array
    correlations: Array  # Aᵀb
    energy: float  # ‖b‖²
    factor: Factor
    active: Array  # scratch flags, one a row of `gram`


@step
def solve_master(master: Master, pool: Array, n_new: int, plan: Plan) -> bool:
    """Solve over `pool`, whose last `n_new` atoms are new. False means that it cycled."""
    factor = master.factor
    if plan.lam == 0:
        for atom in pool[pool.size - n_new :]:
            _enter(master, atom, 0.0, plan)
        back_substitute(factor, factor.rhs, factor.coef)
        return True
    descend(factor)
    for _ in range(20 * pool.size + 100):
        if not _admit_violators(master, pool, plan):
            return True
        descend(factor)
    return False


@step
def _admit_violators(master: Master, pool: Array, plan: Plan) -> bool:
    """Bring in the pool's atoms that break |aᵀr| ≤ λ. Return whether the support changed."""
    factor, size = master.factor, master.factor.size[0]
    for atom in pool:
        master.active[atom] = False
    for slot in range(size):
        master.active[factor.atoms[slot]] = True
    noise = plan.rounding * math.sqrt(master.energy)
    blocked, blocked_pull = -1, 0.0
    for atom in pool:
        if master.active[atom]:
            continue
        row, pull = master.gram[atom], np.float64(master.correlations[atom])
        for slot in range(size):
            pull -= row[factor.atoms[slot]] * factor.coef[slot]
        if abs(pull) <= plan.lam * (1 + plan.tol) + noise * math.sqrt(row[atom]):
            continue
        room = factor.size[0] < plan.limit
        if room and _enter(master, atom, math.copysign(1.0, pull), plan):
            continue
        if abs(pull) > abs(blocked_pull) and (room or not plan.limit_was_asked):
            blocked, blocked_pull = atom, pull
    if factor.size[0] > size:
        return True
    return blocked >= 0 and _exchange(master, blocked, math.copysign(1.0, blocked_pull), plan)


@step
def _enter(master: Master, atom: int, sign: float, plan: Plan) -> bool:
    factor, size = master.factor, master.factor.size[0]
    row = master.gram[atom]
    for slot in range(size):
        factor.work[slot] = row[factor.atoms[slot]]
    target = master.correlations[atom] - plan.lam * sign
    if not append(factor, atom, np.float64(row[atom]), target, plan.pivot_floor):
        return False
    factor.signs[size] = sign
    return True


@step
def _exchange(master: Master, atom: int, sign: float, plan: Plan) -> bool:
    """Swap in an atom that lies in the support's span: a simplex pivot, which lowers ‖x‖₁."""
    factor = master.factor
    if _enter(master, atom, sign, plan):
        return True
    recipe, size = factor.work, factor.size[0]
    back_substitute(factor, recipe, recipe)  # atom = support · recipe
    distance, leaving = math.inf, -1
    for slot in range(size):
        rate = sign * recipe[slot] * factor.signs[slot]
        if rate > 0 and abs(factor.coef[slot]) < distance * rate:
            distance, leaving = abs(factor.coef[slot]) / rate, slot
    if leaving < 0:
        return False
    add_scaled(factor.coef[:size], -sign * distance, recipe)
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
        weakest, weakest_slot, least = first, -1, math.inf
        for place in range(first, end):
            atom, slot, weight = pool[place], factor.size[0] - 1, 0.0
            while slot >= 0 and factor.atoms[slot] != atom:
                slot -= 1
            if slot >= 0:
                weight = factor.coef[slot] ** 2 * master.gram[atom, atom]
            if weight <= least:
                weakest, weakest_slot, least = place, slot, weight
        if weakest_slot >= 0:
            remove(factor, weakest_slot)
        end -= 1
        pool[weakest] = pool[end]
    return end
