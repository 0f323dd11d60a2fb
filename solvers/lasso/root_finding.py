"""`max_residual` for the first-order methods: find the λ at which the LASSO meets the bound.

That code also has the least ‖x‖₁ within the bound (van den Berg and Friedlander, 2008). On a fixed
support ‖r‖² is linear in λ², so the secant method runs in those terms. The method's own iteration
never restarts: λ moves whenever the iterate is accurate enough to tell on which side the root is.
"""

from collections.abc import Callable

import numpy as np

from solvers.core.checks import Array
from solvers.core.codes import Stop
from solvers.core.iteration import Iteration, ratio, row_peaks
from solvers.core.problem import Problem
from solvers.lasso.iteration import LassoIteration

# λ moves once the duality gap is below this fraction of the error in ½‖r‖².
_INNER_ACCURACY = 1.0
# λ changes by at most this factor at a time. More skips the continuation that keeps x sparse.
_MAX_FACTOR = 4
# The relative error in ‖r‖² that a result may have, whatever `tol` is.
_BOUND_RTOL = 2e-5
# ‖r‖² is found by subtraction from ‖b‖², so it is known only to this fraction of that.
_ROUNDING = 1e-14
# With no `lam`, λ falls no lower than this fraction of ‖Aᵀb‖∞, where the fit is the best one.
_MIN_LAM = 1e-12


def find_root(
    begin: Callable[[Array, Array], LassoIteration],
    Atb: Array,
    squared_norms: Array,
    weights: Array,
    starts: Array | None,
    problem: Problem,
) -> Iteration:
    """The search, given a function that starts the method from penalties and codes."""
    tops = row_peaks(ratio(Atb, weights))
    tops = np.where(tops > 0, tops, 1)
    floors = _MIN_LAM * tops if problem.lam is None else np.ones_like(tops)
    # ‖r‖ / λ does not rise with λ, so the root is no higher than this.
    scales = tops * ratio(problem.max_residual, np.sqrt(squared_norms), 1.0)
    if starts is None:
        scales, starts = np.maximum(scales, tops / _MAX_FACTOR), np.zeros_like(Atb)
    scales = np.maximum(scales, floors)
    inner = begin(scales * weights, starts * (squared_norms > problem.max_residual**2))
    return _RootFinding(inner, scales, floors, problem.max_residual)


class _RootFinding(Iteration):
    """Steers the penalties of `inner`, which start at `scales` times those that were asked for.

    They fall no lower than `floors` times those.
    """

    def __init__(self, inner: LassoIteration, scales: Array, floors: Array, bound: float) -> None:
        self.inner, self.scales, self.floors, self.target = inner, scales, floors, bound**2
        self.x, self.steps_per_check = inner.x, inner.steps_per_check
        # The secant's other point. Through the origin, it never steps past the root.
        self.last_scales, self.last_residuals = np.zeros_like(scales), np.zeros_like(scales)

    def step(self) -> None:
        self.inner.step()

    def codes(self, rows: Array) -> Array:
        return self.inner.codes(rows)

    def keep(self, rows: Array) -> None:
        super().keep(rows)
        self.inner.keep(rows)

    def stops(self) -> Array:
        inner = self.inner
        gap, loss, penalty = inner.duality_gap()
        error = 2 * loss - self.target
        rounding = _ROUNDING * inner.squared_norm
        allowed = inner.problem.tol * penalty / 2
        is_solved = (gap <= allowed + rounding) & inner.free_atoms_are_fitted()
        is_root = np.abs(error) <= np.minimum(2 * allowed, _BOUND_RTOL * self.target) + rounding
        is_at_floor = (self.scales <= self.floors) & (error > 0)
        stops = np.where(is_solved & is_at_floor, Stop.OPTIMAL, Stop.RUNNING)
        stops[(is_solved & is_root) | (inner.squared_norm <= self.target)] = Stop.MAX_RESIDUAL
        self._move(~is_root & (is_solved | (gap <= _INNER_ACCURACY * np.abs(error) / 2)), 2 * loss)
        return stops[:, 0]

    def _move(self, moving: Array, residuals: Array) -> None:
        """A secant step on ‖r‖² against λ²."""
        scales, run = self.scales, self.scales**2 - self.last_scales**2
        steepest = residuals / scales**2  # that of the line through the origin
        slopes = ratio((residuals - self.last_residuals) * np.sign(run), np.abs(run))
        slopes = np.where((slopes > 0) & (slopes < steepest), slopes, steepest)
        squares = scales**2 - ratio(residuals - self.target, slopes)
        factors = np.clip(np.sqrt(np.maximum(squares, 0)) / scales, 1 / _MAX_FACTOR, _MAX_FACTOR)
        self.last_scales = np.where(moving, scales, self.last_scales)
        self.last_residuals = np.where(moving, residuals, self.last_residuals)
        self.scales = np.where(moving, np.maximum(factors * scales, self.floors), scales)
        self.inner.scale_penalties(self.scales / scales)
