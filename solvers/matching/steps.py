"""MPL's outer loop, apart from the product Aᵀr: the worst-case analysis and the stopping rules."""

import math

from solvers.core.checks import Array
from solvers.core.codes import Stop
from solvers.kernels.cholesky import Factor
from solvers.kernels.jit import step
from solvers.kernels.output import meets_bound
from solvers.kernels.vectors import dot, largest
from solvers.matching.plan import NOISE_DIMENSIONS, Plan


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
