"""Choosing, pruning and fitting supports, for dense codes over unit atoms."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from solvers.core.checks import Array
from solvers.core.dictionary import Dictionary, map_of
from solvers.core.operators import Scaled, SparseMatrix
from solvers.kernels.cholesky import Factor, append, back_substitute, new_factor
from solvers.kernels.jit import kernel, step
from solvers.kernels.vectors import clear, dot, largest

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Scratch(NamedTuple):
    scores: Array  # one per atom
    support: Array
    kept: Array  # as long as the sparsity


def new_scratch(unit: Dictionary, sparsity: int) -> Scratch:
    m = unit.shape[1]
    support, kept = np.empty(min(3 * sparsity, m), np.int64), np.empty(sparsity, np.int64)
    return Scratch(np.empty(m, unit.dtype), support, kept)


@step
def merge_support(x: Array, correlations: Array, n_new: int, scratch: Scratch) -> int:
    """List the support of x, then the `n_new` steepest atoms outside it. Return how many."""
    support, size = scratch.support, 0
    for atom in range(x.size):
        scratch.scores[atom] = abs(correlations[atom])
    for atom in range(x.size):
        if x[atom] != 0:
            support[size], scratch.scores[atom] = atom, 0
            size += 1
    size += largest(scratch.scores, support[size : size + n_new])
    return size


@step
def prune(x: Array, support: Array, values: Array, scratch: Scratch) -> None:
    """Hard thresholding: x becomes the s largest of `values`, which lie on `support`."""
    for place in range(support.size):
        scratch.scores[place] = abs(values[place])
    found = largest(scratch.scores[: support.size], scratch.kept)
    clear(x)
    for place in scratch.kept[:found]:
        x[support[place]] = values[place]


@step
def fit(atoms: Array, signal: Array, support: Array, factor: Factor, floor: float) -> None:
    """Least squares on those atoms of `support` that are independent, left in `factor`."""
    factor.size[0] = 0
    for atom in support:
        for slot in range(factor.size[0]):
            factor.work[slot] = dot(atoms[atom], atoms[factor.atoms[slot]])
        squared_norm, target = dot(atoms[atom], atoms[atom]), dot(atoms[atom], signal)
        append(factor, atom, np.float64(squared_norm), np.float64(target), floor)
    back_substitute(factor, factor.rhs, factor.coef)


def sparse_atoms(unit: Dictionary, indices: Array) -> "csr_array":
    """These columns of a matrix-free dictionary of unit atoms. Sparse ones are never made dense."""
    from scipy.sparse import csr_array

    scaled = map_of(unit)
    if isinstance(scaled, Scaled) and isinstance(matrix := scaled.source, SparseMatrix):
        return csr_array(matrix.columns[:, indices].multiply(scaled.factors[indices]))
    return csr_array(unit._atoms(indices).T)


def fit_supports(
    unit: Dictionary, signals: Array, codes: Array, sparsity: int, floor: float
) -> None:
    """Refit each code on its own support, in place."""
    if unit._is_matrix_free:
        for signal, x in zip(signals, codes, strict=True):
            atoms = sparse_atoms(unit, support := np.flatnonzero(x))
            x[support] = np.linalg.lstsq((atoms.T @ atoms).toarray(), atoms.T @ signal, floor)[0]
        return
    scratch, factor = new_scratch(unit, sparsity), new_factor(sparsity)
    _fit_all(unit._by_atom, signals, codes, scratch, factor, floor)


@kernel
def _fit_all(
    atoms: Array, signals: Array, codes: Array, scratch: Scratch, factor: Factor, floor: float
) -> None:
    for signal in range(len(signals)):
        fit_own_support(atoms, signals[signal], codes[signal], scratch, factor, floor)


@step
def fit_own_support(
    atoms: Array, signal: Array, x: Array, scratch: Scratch, factor: Factor, floor: float
) -> None:
    for atom in range(x.size):
        scratch.scores[atom] = abs(x[atom])
    support = scratch.kept[: largest(scratch.scores, scratch.kept)]
    fit(atoms, signal, support, factor, floor)
    prune(x, factor.atoms[: factor.size[0]], factor.coef, scratch)
