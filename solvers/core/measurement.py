"""The true residuals, objectives and duality gaps of a solver's codes."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from solvers.core import gaps
from solvers.core.checks import Array, read_only
from solvers.core.codes import Codes, Stop, dense_codes, sum_by_signal
from solvers.core.dictionary import Dictionary
from solvers.core.iteration import ratio
from solvers.core.problem import Candidate, Problem
from solvers.core.products import SMALL_FLOPS
from solvers.kernels.gram import add_rows
from solvers.kernels.jit import kernel

# A duality gap this wide can be certified by products in float32.
ROUGH_TOL = 1e-3
# The largest residual, relative to ‖b‖, that may be put down to rounding large coefficients.
_MAX_CODE_ROUNDING = 1e-3

# From this fraction of the atoms on, a code is multiplied faster as a dense one.
_DENSE_FRACTION = 0.4


class Residuals(NamedTuple):
    """One entry per signal."""

    vectors: Array  # r = b − Ax, if they were asked for
    norms: Array
    overlaps: Array  # rᵀAx
    sizes: Array  # of the code over unit atoms, which sets how far its rounding moves Ax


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
            self.penalties = self._penalties(problem.lam)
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

    def _penalties(self, lam: Array) -> Array:
        if self.problem.labels is None:
            return weighted_l1_norms(self.codes, lam)
        return self.problem.penalty.terms(dense_codes(self.codes, len(lam)).astype(float)) @ lam

    def _gaps(self) -> Array:
        duals = self.candidate.duals
        duals = self.unrounded_residuals() if duals is None else duals
        if self.problem.convex == "lasso":
            return self._lasso_gaps(duals)
        if self.problem.convex == "simplex":
            return self._simplex_gaps(duals)
        return self._lad_gaps(duals) if self.problem.convex == "lad" else self._l1_gaps(duals)

    def _lasso_gaps(self, duals: Array) -> Array:
        problem, scales = self.problem, self.candidate.lam_scales
        is_rough = problem.tol >= ROUGH_TOL and not self.is_polished
        dictionary = self.dictionary if is_rough else self.dictionary._precise
        lam = np.asarray(problem.lam)
        lower = gaps.lasso_bounds(dictionary, self.signals, duals, lam, problem.penalty, scales)
        return gaps.lasso_gaps(self.residuals.norms, np.asarray(self.penalties), lower)

    def _simplex_gaps(self, duals: Array) -> Array:
        """The dual is bᵀθ − ½‖θ‖² − total·max Aᵀθ. Rounding is allowed for, as in the LASSO's."""
        dictionary, total = self.dictionary._precise, self.problem.total
        peaks = dictionary._correlate(duals).max(axis=1)
        lower = np.vecdot(duals, self.signals - duals / 2) - total * peaks
        sizes = self.signal_norms + self.residuals.sizes
        lower += sizes * (
            dictionary._rounding * sizes + self.dictionary._rounding * self.residuals.norms
        )
        return gaps.lasso_gaps(self.residuals.norms, 0 * lower, np.maximum(lower, 0))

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
        lower = gaps.pursuit_bounds(dictionary, signals, duals, problem.penalty, radii)
        upper = self._penalties(np.ones(dictionary.shape[1]))
        # A code that stopped short of its signal can lie below the bound, and is no optimum.
        excess = np.where(is_final, np.maximum(upper - lower, 0), np.abs(upper - lower))
        return ratio(excess, np.maximum(upper, lower))


def compute_residuals(
    dictionary: Dictionary, signals: Array, codes: Codes, vectors: bool
) -> Residuals:
    weights, (p, n) = codes.weights.astype(np.float64, copy=False), signals.shape
    m, has_few_entries = dictionary.shape[1], p * n * dictionary.shape[1] <= SMALL_FLOPS
    is_dense = len(weights) > _DENSE_FRACTION * m * p and not has_few_entries
    if is_dense or not dictionary._is_stored:
        fits = dictionary._precise._synthesize(dense_codes(codes._replace(weights=weights), m))
    elif (
        has_few_entries or dictionary.matrix.flags.f_contiguous or (p > 1 and dictionary._is_small)
    ):
        rows, sums = np.empty((p if vectors else 1, n)), np.empty((3, p))
        code = codes.starts, codes.atoms, weights
        _subtract(dictionary._by_atom, dictionary.norms, read_only(signals), *code, rows, sums)
        return Residuals(rows, sums[0], sums[1], sums[2])
    else:
        parts = (slice(*ends) for ends in pairwise(codes.starts))
        fits = np.array([weights[part] @ dictionary._atoms(codes.atoms[part]) for part in parts])
    rows = signals - fits
    sizes = np.sqrt(sum_by_signal(codes, (weights * dictionary.norms[codes.atoms]) ** 2))
    return Residuals(rows, np.sqrt(np.vecdot(rows, rows)), np.vecdot(rows, fits), sizes)


def weighted_l1_norms(codes: Codes, lam: Array) -> Array:
    """Σ lam·|x| for each code."""
    norms = np.zeros(len(codes.stops))
    _add_penalties(codes.starts, codes.atoms, codes.weights, lam, norms)
    return norms


@kernel
def _add_penalties(starts: Array, atoms: Array, weights: Array, lam: Array, sums: Array) -> None:
    for i in range(sums.size):
        for entry in range(starts[i], starts[i + 1]):
            sums[i] += lam[atoms[entry]] * abs(weights[entry])


@kernel
def _subtract(
    by_atom: Array,
    norms: Array,
    signals: Array,
    starts: Array,
    atoms: Array,
    weights: Array,
    rows: Array,
    sums: Array,
) -> None:
    """`rows` has room for every residual, or for one at a time."""
    for i in range(len(signals)):
        signal, row = signals[i], rows[min(i, len(rows) - 1)]
        support, x = atoms[starts[i] : starts[i + 1]], weights[starts[i] : starts[i + 1]]
        for j in range(row.size):
            row[j] = signal[j]
        add_rows(row, -1.0, by_atom, support, x)
        squared_norm = overlap = size = 0.0
        for j in range(row.size):
            squared_norm += row[j] * row[j]
            overlap += row[j] * (signal[j] - row[j])
        for j in range(x.size):
            size += (x[j] * norms[support[j]]) ** 2
        sums[0, i], sums[1, i], sums[2, i] = math.sqrt(squared_norm), overlap, math.sqrt(size)
