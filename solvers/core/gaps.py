"""Lower bounds on each convex objective, for duality gaps.

Each turns any vector into a feasible point of the dual problem, whose value no code can beat. So a
poor vector gives a loose gap, and never a false one. Signals and vectors are rows.
"""

import math

import numpy as np

from solvers.core.checks import Array, read_only
from solvers.core.dictionary import Dictionary
from solvers.core.iteration import ratio, row_dots, row_peaks
from solvers.core.problem import Penalty
from solvers.kernels.jit import kernel
from solvers.kernels.vectors import dot


def lasso_bounds(
    dictionary: Dictionary,
    signals: Array,
    duals: Array,
    lam: Array,
    penalty: Penalty,
    lam_scales: Array | None = None,
    correlations: Array | None = None,
) -> Array:
    """Lower bounds on ½‖b − Ax‖² + Σ lam·|x|: the dual is bᵀθ − ½‖θ‖², with |Aᵀθ| ≤ lam.

    `lam_scales` holds each signal's factor on `lam`, and `correlations` is Aᵀθ, if that is at hand.
    """
    nonnegative = penalty.nonnegative
    if np.count_nonzero(lam) < len(lam):
        free = dictionary._atoms(np.flatnonzero(lam == 0)).T.astype(np.float64)
        duals, correlations = _project_out_free_atoms(free, duals, nonnegative), None
    if correlations is None:
        correlations = dictionary._correlate(duals.astype(dictionary.dtype, copy=False))
    # Rounding counts against a float32 product. In float64 it is all that the data can tell apart.
    rounding = dictionary._rounding / 4 * (1 if dictionary.dtype.itemsize == 4 else -1)
    bounds = np.array(1.0).repeat(len(signals)) if lam_scales is None else lam_scales.copy()
    rows = read_only(signals), np.ascontiguousarray(duals), penalty.pooled(correlations)
    _best_dual_values(*rows, dictionary.norms, lam, nonnegative, rounding, bounds)
    return bounds


@kernel
def _best_dual_values(
    signals: Array,
    duals: Array,
    correlations: Array,
    norms: Array,
    lam: Array,
    nonnegative: bool,
    rounding: float,
    values: Array,
) -> None:
    """Replace each factor on `lam` in `values` by the dual objective at θ's best feasible scale."""
    for i in range(values.size):
        dual, row = duals[i], correlations[i]
        squared_norm, overlap = dot(dual, dual), dot(dual, signals[i])
        error = rounding * math.sqrt(squared_norm)
        scale = max(overlap, 0.0) / squared_norm if squared_norm > 0 else 0.0
        for atom in range(row.size):
            magnitude = (row[atom] if nonnegative else abs(row[atom])) + error * norms[atom]
            if scale * magnitude > values[i] * lam[atom] and lam[atom] > 0:
                scale = values[i] * lam[atom] / magnitude
        values[i] = scale * overlap - scale**2 * squared_norm / 2


def lasso_gaps(residual_norms: Array, penalties: Array, bounds: Array) -> Array:
    """How far each objective is above its lower bound, relative to the objective."""
    gaps = np.empty(len(bounds))
    _relative_gaps(residual_norms, penalties, bounds, gaps)
    return gaps


@kernel
def _relative_gaps(residual_norms: Array, penalties: Array, bounds: Array, gaps: Array) -> None:
    for i in range(gaps.size):
        objective = residual_norms[i] ** 2 / 2 + penalties[i]
        gaps[i] = max(objective - bounds[i], 0.0) / objective if objective > 0 else 0.0


def _project_out_free_atoms(atoms: Array, duals: Array, nonnegative: bool) -> Array:
    """The residual of each row after its best fit by the unpenalised atoms."""
    atoms = atoms * ratio(1.0, np.linalg.norm(atoms, axis=0))
    if not nonnegative:
        return duals - (atoms @ np.linalg.lstsq(atoms, duals.T)[0]).T
    from scipy.optimize import nnls

    max_iter = 30 * atoms.shape[1]
    return np.array([dual - atoms @ nnls(atoms, dual, maxiter=max_iter)[0] for dual in duals])


def pursuit_bounds(
    dictionary: Dictionary,
    signals: Array,
    duals: Array,
    penalty: Penalty,
    radii: Array | float = 0,
) -> Array:
    """Lower bounds on ‖x‖₁ with ‖b − Ax‖ ≤ σ: the dual is bᵀy − σ‖y‖, with |Aᵀy| ≤ 1."""
    peaks = penalty.magnitudes(dictionary._correlate(duals)).max(axis=1, initial=0)
    values = row_dots(signals, duals)[:, 0] - radii * np.linalg.norm(duals, axis=1)
    return np.maximum(ratio(values, peaks), 0)


def lad_bounds(dictionary: Dictionary, signals: Array, duals: Array) -> Array:
    """Lower bounds on ‖b − Ax‖₁: the dual is bᵀy, with Aᵀy = 0 and |y| ≤ 1."""
    span = dictionary._unit._svd[0]
    duals = duals - (duals @ span) @ span.T
    return np.maximum(row_dots(signals, duals) / np.maximum(row_peaks(duals), 1), 0)[:, 0]
