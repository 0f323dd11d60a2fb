"""The true residuals, objectives and duality gaps of a solver's codes."""

import numpy as np

from solvers.core.checks import Array
from solvers.core.codes import Codes, Stop, sum_by_signal
from solvers.core.dictionary import Dictionary
from solvers.core.iteration import ratio
from solvers.core.problem import Candidate, Problem
from solvers.core.verification import gaps
from solvers.core.verification.residuals import Residuals, compute_residuals, weighted_l1_norms

# A duality gap this wide can be certified by products in float32.
ROUGH_TOL = 1e-3
# The largest residual, relative to ‖b‖, that may be put down to rounding large coefficients.
_MAX_CODE_ROUNDING = 1e-3


class Measurement:
    """A candidate's codes in the caller's precision, and what they achieve on their signals.

    Attributes
    ----------
    observed : ndarray or None
        The entries of each signal that are not missing.
    is_polished : bool
        Whether the codes come from the polisher.
    signal_rounding : ndarray
        The residual norm that the data's precision leaves in any code.
    gaps : ndarray or None
        Duality gaps relative to the objective, if the problem is convex.
    """

    def __init__(
        self,
        dictionary: Dictionary,
        problem: Problem,
        signals: Array,
        signal_norms: Array,
        candidate: Candidate,
        observed: Array | None = None,
        is_polished: bool = False,
    ) -> None:
        self.dictionary, self.problem, self.candidate = dictionary, problem, candidate
        self.signals, self.signal_norms, self.is_polished = signals, signal_norms, is_polished
        self.observed = observed
        self.codes = codes = candidate.codes
        if codes.weights.dtype != dictionary.dtype:
            self.codes = codes._replace(weights=codes.weights.astype(dictionary.dtype))
        self.has_vectors = bool(problem.convex) or problem.nonnegative
        self.residuals = self._residuals(self.codes, self.has_vectors)
        self.signal_rounding = dictionary._given_rounding * signal_norms
        self.penalties: Array | float = 0.0
        if problem.lam is not None:
            self.penalties = weighted_l1_norms(self.codes, problem.lam)
        if candidate.lam_scales is not None:
            self.penalties *= candidate.lam_scales
        self.gaps = self._gaps() if problem.convex else None

    @property
    def code_rounding(self) -> Array:
        """The residual norm that rounding these coefficients adds."""
        moved = self.dictionary._rounding / 4 * self.residuals.sizes
        return np.minimum(moved, _MAX_CODE_ROUNDING * self.signal_norms)

    @property
    def objectives(self) -> Array:
        """Those of the LASSO."""
        return self.residuals.norms**2 / 2 + self.penalties

    def unrounded_residuals(self) -> Array:
        """b − Ax for the codes as the solver found them."""
        if self.has_vectors and self.codes is self.candidate.codes:
            return self.residuals.vectors
        return self._residuals(self.candidate.codes, True).vectors

    def _residuals(self, codes: Codes, vectors: bool) -> Residuals:
        if self.observed is None:
            return compute_residuals(self.dictionary, self.signals, codes, vectors)
        whole = compute_residuals(self.dictionary, self.signals, codes, True)
        rows = whole.vectors * self.observed
        overlaps = np.vecdot(rows, self.signals - rows)
        return Residuals(rows, np.sqrt(np.vecdot(rows, rows)), overlaps, whole.sizes)

    def _gaps(self) -> Array:
        duals = self.candidate.duals
        duals = self.unrounded_residuals() if duals is None else duals
        if self.problem.convex == "lasso":
            return self._lasso_gaps(duals)
        return self._lad_gaps(duals) if self.problem.convex == "lad" else self._l1_gaps(duals)

    def _lasso_gaps(self, duals: Array) -> Array:
        problem, scales = self.problem, self.candidate.lam_scales
        is_rough = problem.tol >= ROUGH_TOL and not self.is_polished
        dictionary = self.dictionary if is_rough else self.dictionary._precise
        lam = np.asarray(problem.lam)
        lower = gaps.lasso_bounds(dictionary, self.signals, duals, lam, problem.nonnegative, scales)
        return gaps.lasso_gaps(self.residuals.norms, np.asarray(self.penalties), lower)

    def _lad_gaps(self, duals: Array) -> Array:
        upper = np.abs(self.residuals.vectors).sum(axis=1)
        lower = gaps.lad_bounds(self.dictionary._precise, self.signals, duals)
        rounding = self.signal_rounding * self.signals.shape[1] ** 0.5
        return ratio(np.maximum(upper - lower - rounding, 0), upper)

    def _l1_gaps(self, duals: Array) -> Array:
        """For the least ‖x‖₁, with Ax = b or with ‖b − Ax‖ within a bound."""
        problem, signals, stops = self.problem, self.signals, self.codes.stops
        is_final = stops == Stop.OPTIMAL
        if problem.convex == "min_l1_fit" and problem.nonnegative:  # Ax is the best fit, not b
            signals = signals - is_final[:, None] * self.residuals.vectors
        radius = max(problem.max_residual, 0)
        if radius:
            duals = np.where(is_final[:, None], duals, self.unrounded_residuals())
        dictionary, radii = self.dictionary._precise, np.where(is_final, 0, radius)
        lower = gaps.pursuit_bounds(dictionary, signals, duals, problem.nonnegative, radii)
        upper = sum_by_signal(self.codes, abs(self.codes.weights))
        # A code that stopped short of its signal can lie below the bound, and is no optimum.
        excess = np.where(is_final, np.maximum(upper - lower, 0), np.abs(upper - lower))
        return ratio(excess, np.maximum(upper, lower))
