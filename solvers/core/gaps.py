"""Duality gaps, relative to the objective.

Each turns any vector into a feasible point of the dual problem, whose value no code can beat. So a
poor vector gives a loose gap, and never a false one. Signals and vectors are rows.
"""

import numpy as np

from solvers.core.checks import Array
from solvers.core.dictionary import Dictionary
from solvers.core.iteration import ratio, row_dots, row_peaks


def lasso_bounds(
    dictionary: Dictionary,
    signals: Array,
    duals: Array,
    lam: Array,
    nonnegative: bool,
    correlations: Array | None = None,
) -> Array:
    """Lower bounds on ½‖b − Ax‖² + Σ lam·|x|: the dual is bᵀθ − ½‖θ‖², with |Aᵀθ| ≤ lam.

    `correlations` is Aᵀθ, if that is at hand.
    """
    free = np.flatnonzero(np.atleast_2d(lam).max(axis=0) == 0)
    if free.size:
        duals = _project_out_free_atoms(
            dictionary.atoms(free).T.astype(np.float64), duals, nonnegative
        )
    squared_norms = row_dots(duals, duals)
    if correlations is None or free.size:
        correlations = dictionary.correlate(duals.astype(dictionary.dtype, copy=False))
    correlations = correlations if nonnegative else np.abs(correlations)
    # Rounding counts against a float32 product. In float64 it is all that the data can tell apart.
    rounding = dictionary.rounding / 4 * (1 if dictionary.dtype == np.float32 else -1)
    correlations = correlations + rounding * np.sqrt(squared_norms) * dictionary.norms
    max_scales = ratio(1.0, ratio(correlations, lam).max(axis=1, keepdims=True), np.inf)
    overlaps = row_dots(signals, duals)
    scales = np.clip(ratio(overlaps, squared_norms), 0, max_scales)
    return (scales * overlaps - scales**2 * squared_norms / 2)[:, 0]


def _project_out_free_atoms(atoms: Array, duals: Array, nonnegative: bool) -> Array:
    """The residual of each row after its best fit by the unpenalised atoms."""
    atoms = atoms * ratio(1.0, np.linalg.norm(atoms, axis=0))
    if not nonnegative:
        return duals - (atoms @ np.linalg.lstsq(atoms, duals.T)[0]).T
    from scipy.optimize import nnls

    max_iter = 30 * atoms.shape[1]
    return np.array([dual - atoms @ nnls(atoms, dual, maxiter=max_iter)[0] for dual in duals])


def pursuit_bounds(
    dictionary: Dictionary, signals: Array, duals: Array, nonnegative: bool
) -> Array:
    """Lower bounds on ‖x‖₁ with Ax = b: the dual is bᵀy, with |Aᵀy| ≤ 1."""
    correlations = dictionary.correlate(duals)
    peaks = row_peaks(np.maximum(correlations, 0) if nonnegative else correlations)
    return np.maximum(ratio(row_dots(signals, duals), peaks), 0)[:, 0]


def lad_bounds(dictionary: Dictionary, signals: Array, duals: Array) -> Array:
    """Lower bounds on ‖b − Ax‖₁: the dual is bᵀy, with Aᵀy = 0 and |y| ≤ 1."""
    span = dictionary.unit.svd[0]
    duals = duals - (duals @ span) @ span.T
    return np.maximum(row_dots(signals, duals) / np.maximum(row_peaks(duals), 1), 0)[:, 0]
