"""`max_residual` for the first-order methods: find the λ at which the LASSO meets the bound.

That code also has the least ‖x‖₁ within the bound (van den Berg and Friedlander, 2008). The
method's own iteration never restarts. After each of its steps, λ takes a damped Newton step on
‖r‖ = σ, so the code and the penalty converge together.
"""

import math
from collections.abc import Callable

import numpy as np

from solvers.core.batch import Chunk
from solvers.core.checks import Array
from solvers.core.codes import Stop
from solvers.core.iteration import Iteration, ratio, row_dots, row_peaks
from solvers.core.problem import Problem
from solvers.kernels.jit import kernel
from solvers.lasso.iteration import LassoIteration

# The fraction of a Newton step that λ takes. ‖r‖ lags λ, so a whole one overshoots.
_DAMPING = 0.5
# The factor on that fraction whenever λ turns round, which ends an oscillation.
_BACKOFF = 0.8
# It falls no lower than this, so that λ does not stop.
_MIN_DAMPING = 0.03
# λ changes by at most this factor per step. More skips the continuation that keeps x sparse.
_MAX_FACTOR = 1.25
# λ does not fall while ‖Aᵀr‖∞ is above this many times λ: the iterate has yet to catch up.
_MAX_LAG = 1.5
# A floor on the estimate of d log‖r‖ / d log λ, which keeps the Newton step finite.
_MIN_ELASTICITY = 0.01
# The relative error in ‖r‖² that a result may have, whatever `tol` is.
_BOUND_RTOL = 2e-5
# What is found by subtraction from ‖b‖² is known only to this fraction of that.
_ROUNDING = 1e-14
# So below this fraction of ‖b‖², ‖r‖² is computed afresh now and then, which costs a product.
_MIN_SUBTRACTED = 1e-7
# With no `lam`, λ falls no lower than this fraction of ‖Aᵀb‖∞, where the fit is the best one.
_MIN_LAM = 1e-12
_TINY = float(np.finfo(float).tiny)


def find_root(
    begin: Callable[[Array, Array], LassoIteration],
    chunk: Chunk,
    Atb: Array,
    weights: Array,
    starts: Array | None,
    problem: Problem,
) -> "RootFinding":
    """The search, given a function that starts the method from penalties and codes."""
    squared_norms = chunk.squared_norms[:, None]
    tops = row_peaks(ratio(problem.penalty.pooled(Atb), weights))
    tops = np.where(tops > 0, tops, 1)
    floors = _MIN_LAM * tops if problem.lam is None else np.ones_like(tops)
    # ‖r‖ / λ does not rise with λ, so the root is no higher than this.
    scales = tops * ratio(problem.max_residual, np.sqrt(squared_norms), 1.0)
    if starts is None:
        scales, starts = np.maximum(scales, tops / _MAX_FACTOR), np.zeros_like(Atb)
    scales = np.maximum(scales, floors)
    inner = begin(scales * weights, starts * (squared_norms > problem.max_residual**2))
    return RootFinding(inner, chunk.signals, scales, floors, problem.max_residual)


class RootFinding(Iteration):
    """Steers the penalties of `inner`, which start at `scales` times those that were asked for.

    They fall no lower than `floors` times those.
    """

    def __init__(
        self, inner: LassoIteration, signals: Array, scales: Array, floors: Array, bound: float
    ) -> None:
        self.inner, self.scales, self.floors, self.target = inner, scales, floors, bound**2
        self.x, self.steps_per_check = inner.x, inner.steps_per_check
        self.damping, self.log_steps = np.full(len(scales), _DAMPING), np.zeros(len(scales))
        # ‖r‖² is found by subtraction from its value at an anchor, which at first is x = 0.
        self.signals, self.anchor = signals, np.zeros_like(inner.Atb)
        self.anchor_correlations, self.anchor_squares = inner.Atb, inner.squared_norm

    def step(self) -> None:
        self.inner.step()
        self._move_penalties()

    def codes(self, rows: Array) -> Array:
        return self.inner.codes(rows)

    def on_finish(self, rows: Array, signals: Array) -> None:
        self.inner.on_finish(rows, signals)

    def keep(self, rows: Array) -> None:
        super().keep(rows)
        self.inner.keep(rows)

    def stops(self) -> Array:
        inner = self.inner
        gap, loss, penalty = inner.duality_gap()
        squares, rounding = 2 * loss, _ROUNDING * inner.squared_norm
        if np.any(squares < _MIN_SUBTRACTED * inner.squared_norm):
            squares = self._drop_anchor()
            rounding = _ROUNDING * np.sqrt(squares * inner.squared_norm)
        error = squares - self.target
        allowed = inner.problem.tol * penalty / 2
        is_solved = (
            gap <= allowed + _ROUNDING * inner.squared_norm
        ) & inner.free_atoms_are_fitted()
        is_root = np.abs(error) <= np.minimum(2 * allowed, _BOUND_RTOL * self.target) + rounding
        is_at_floor = (self.scales <= self.floors) & (error > 0)
        stops = np.where(is_solved & is_at_floor, Stop.OPTIMAL, Stop.RUNNING)
        stops[(is_solved & is_root) | (inner.squared_norm <= self.target)] = Stop.MAX_RESIDUAL
        return stops[:, 0]

    def _drop_anchor(self) -> Array:
        """At the present codes, whose true ‖r‖² is returned."""
        inner = self.inner
        residuals = self.signals - inner.problem.unit._synthesize(inner.x)
        residuals = residuals if inner.observed is None else residuals * inner.observed
        self.anchor, self.anchor_correlations = inner.x.copy(), inner.correlations.copy()
        self.anchor_squares = row_dots(residuals, residuals)
        return self.anchor_squares

    def _move_penalties(self) -> None:
        inner, steps = self.inner, np.empty(len(self.scales))
        x, correlations = np.ascontiguousarray(inner.x), np.ascontiguousarray(inner.correlations)
        n, penalty = inner.problem.unit.shape[0], inner.problem.penalty
        anchor = self.anchor, self.anchor_correlations, self.anchor_squares
        state = x, correlations, penalty.pooled(correlations), inner.weights, *anchor
        _newton_steps(*state, n, penalty.nonnegative, self.target, self.damping, steps)
        turned = steps * self.log_steps < 0
        self.damping[turned] = np.maximum(_BACKOFF * self.damping[turned], _MIN_DAMPING)
        self.log_steps = np.where(steps, steps, self.log_steps)
        scales = np.maximum(np.exp(steps)[:, None] * self.scales, self.floors)
        inner.scale_penalties(scales / self.scales)
        self.scales = scales


@kernel
def _newton_steps(
    codes: Array,
    correlations: Array,
    pooled: Array,
    penalties: Array,
    anchors: Array,
    anchor_correlations: Array,
    anchor_squares: Array,
    n: int,
    nonnegative: bool,
    target: float,
    damping: Array,
    steps: Array,
) -> None:
    """The change in each signal's log λ that moves ‖r‖² toward `target`.

    On a support of k atoms with signed penalties w, ‖r‖² is a constant plus wᵀ(AᵀA)⁻¹w. For random
    unit atoms of length n, that term is about ‖w‖² / (1 − k/n).
    """
    for i in range(len(codes)):
        x, row, w = codes[i], pooled[i], penalties[i]
        k, term, n_lagging, fall = 0, 0.0, 0, 0.0
        for j in range(x.size):
            fall += (x[j] - anchors[i, j]) * (correlations[i, j] + anchor_correlations[i, j])
            k += x[j] != 0
            term += w[j] * w[j] if x[j] != 0 else 0.0
            n_lagging += (w[j] > 0) & ((row[j] if nonnegative else abs(row[j])) > _MAX_LAG * w[j])
        squares = max(anchor_squares[i, 0] - fall, _TINY)
        elasticity = min(term / (1 - k / n) / squares, 1.0) if k < n else 1.0
        newton = (math.log(max(target, _TINY)) - math.log(squares)) / 2
        newton, limit = newton / max(elasticity, _MIN_ELASTICITY), math.log(_MAX_FACTOR)
        steps[i] = min(max(damping[i] * newton, 0.0 if n_lagging else -limit), limit)
