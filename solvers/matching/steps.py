"""MPL's outer loop, apart from the product Aᵀr: the worst-case analysis and the stopping rules."""

import math

from solvers.core.checks import Array
from solvers.core.result import Stop
from solvers.kernels.cholesky import Factor
from solvers.kernels.jit import step
from solvers.kernels.output import exhausted
from solvers.kernels.vectors import dot, largest
from solvers.matching.plan import Plan


@step
def choose_atoms(
    pulls: Array, taken: Array, factor: Factor, energy: float, plan: Plan, chosen: Array
) -> tuple[int, int]:
    """Pick the atoms, not yet taken, that break |aᵀr| ≤ λ most. Return their count and any stop.

    `pulls` holds Aᵀr, and is overwritten.
    """
    if plan.max_correlation >= 0:
        top = 0.0
        for j in range(pulls.size):
            top = max(top, abs(pulls[j]))
        if top <= plan.max_correlation:
            return 0, Stop.MAX_CORRELATION.value
    real = pulls.dtype.type
    bar, noise = real(plan.lam * (1 + plan.tol)), real(plan.rounding * math.sqrt(energy))
    for j in range(pulls.size):
        pulls[j] = (abs(pulls[j]) - bar) * plan.inverse_norms[j] - noise
    for atom in taken:
        pulls[atom] = 0
    found = largest(pulls, chosen)
    if found:
        return found, Stop.RUNNING.value
    if plan.lam > 0:
        return 0, Stop.OPTIMAL.value
    return 0, exhausted(squared_residual(factor, energy, plan), energy, plan.bound, plan.rounding)


@step
def atoms_to_add(factor: Factor, step_size: int, plan: Plan) -> int:
    """ϱ, less what would overshoot the limit. A full LASSO support still exchanges atoms."""
    if plan.lam > 0 and not plan.limit_was_asked:
        return step_size
    return min(step_size, plan.limit - factor.size[0])


@step
def explained(factor: Factor) -> float:
    """‖b‖² less twice the objective, at a solution of the master problem."""
    return dot(factor.rhs[: factor.size[0]], factor.rhs)


@step
def squared_residual(factor: Factor, energy: float, plan: Plan) -> float:
    l1_norm = dot(factor.coef[: factor.size[0]], factor.signs)
    return energy - explained(factor) - 2 * plan.lam * l1_norm


@step
def stop_after_step(factor: Factor, energy: float, gain: float, n_iter: int, plan: Plan) -> int:
    """The rules that need no Aᵀr. `gain` is the objective's last fall, for each atom added."""
    residual = squared_residual(factor, energy, plan)
    if plan.rounding * energy < plan.bound and residual <= plan.bound:
        return Stop.MAX_RESIDUAL.value
    if factor.size[0] == plan.limit:
        if plan.limit_was_asked:
            return Stop.N_NONZERO.value
        if plan.lam == 0:
            return exhausted(residual, energy, plan.bound, plan.rounding)
    if n_iter > 0 and plan.min_gain >= 0 and gain <= plan.min_gain * energy:
        return Stop.MIN_GAIN.value
    return Stop.RUNNING.value
