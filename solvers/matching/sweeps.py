"""Sweeps of coordinate descent over a pool of atoms, which are dense or sparse.

A sweep sets each coefficient in turn to its best value, and keeps the residual up to date. Each
later row of `iterates` is filled with a sweep from the row before.
"""

import numpy as np

from solvers.core.checks import Array, read_only
from solvers.core.dictionary import Dictionary
from solvers.core.operators import SparseMatrix
from solvers.core.problem import Problem
from solvers.kernels.gram import add_rows
from solvers.kernels.jit import kernel, step
from solvers.kernels.vectors import add_scaled, dot

# Room for dense atoms is this many times what is needed. More is reserved, and less is moved.
_ROOM_TO_GROW = 8


class SparsePool:
    def __init__(self, dictionary: SparseMatrix, problem: Problem) -> None:
        self.dictionary, self.problem = dictionary, problem

    def hold(self, indices: Array) -> None:
        """Make these columns of the dictionary the pool."""
        self.atoms = self.dictionary.columns[:, indices]
        self.norms, self.lam = self.dictionary.norms[indices], np.asarray(self.problem.lam)[indices]
        starts, rows = self.atoms.indptr.astype(np.int64), self.atoms.indices.astype(np.uint32)
        self.entries = starts, rows, read_only(self.atoms.data), self.dictionary.offsets[indices]

    def synthesize(self, x: Array) -> Array:
        return self.dictionary.centred(self.atoms @ x)

    def sweep(self, residual: Array, iterates: Array) -> None:
        coefficients = self.norms**2, self.lam, self.problem.nonnegative
        _sweep_sparse(*self.entries, *coefficients, residual, iterates)
        residual[:] = self.dictionary.centred(residual)


class DensePool:
    """An atom is copied once, when it is first held, so that it lies in one piece."""

    def __init__(self, dictionary: Dictionary, problem: Problem) -> None:
        n, m = dictionary.shape
        self.dictionary, self.problem = dictionary, problem
        self.copies, self.used = np.empty((0, n)), 0
        self.row_of = np.full(m, -1)

    def hold(self, indices: Array) -> None:
        """Make these columns of the dictionary the pool."""
        new = indices[self.row_of[indices] < 0]
        end = self.used + len(new)
        if end > len(self.copies):
            larger = np.empty((min(_ROOM_TO_GROW * end, len(self.row_of)), self.copies.shape[1]))
            larger[: self.used] = self.copies[: self.used]
            self.copies = larger
        self.copies[self.used : end] = self.dictionary.atoms(new)
        self.row_of[new], self.used = np.arange(self.used, end), end
        self.rows = self.row_of[indices]
        self.norms, self.lam = self.dictionary.norms[indices], np.asarray(self.problem.lam)[indices]

    def synthesize(self, x: Array) -> Array:
        fit, used = np.zeros(self.copies.shape[1]), np.flatnonzero(x)
        _add_atoms(self.copies, self.rows[used], x[used], fit)
        return fit

    def sweep(self, residual: Array, iterates: Array) -> None:
        coefficients = self.norms**2, self.lam, self.problem.nonnegative
        _sweep_dense(self.copies, self.rows, *coefficients, residual, iterates)


@step
def _soft_threshold(correlation: float, lam: float, nonnegative: bool) -> float:
    return max(correlation - lam, 0.0) + (0.0 if nonnegative else min(correlation + lam, 0.0))


@kernel
def _sweep_sparse(
    starts: Array,
    rows: Array,
    values: Array,
    offsets: Array,
    squared_norms: Array,
    lam: Array,
    nonnegative: bool,
    residual: Array,
    iterates: Array,
) -> None:
    """With centred atoms, b is centred too, and r is `residual` plus `shift` times the centre."""
    shift = 0.0
    for sweep in range(1, len(iterates)):
        for atom in range(squared_norms.size):
            own = slice(starts[atom], starts[atom + 1])
            places, entries, old = rows[own], values[own], iterates[sweep - 1, atom]
            correlation = old * squared_norms[atom] + shift * offsets[atom]
            for i in range(places.size):
                correlation += entries[i] * residual[places[i]]
            iterates[sweep, atom] = new = (
                _soft_threshold(correlation, lam[atom], nonnegative) / squared_norms[atom]
            )
            if new != old:
                shift += (new - old) * offsets[atom]
                for i in range(places.size):
                    residual[places[i]] -= (new - old) * entries[i]


@kernel
def _sweep_dense(
    copies: Array,
    rows: Array,
    squared_norms: Array,
    lam: Array,
    nonnegative: bool,
    residual: Array,
    iterates: Array,
) -> None:
    for sweep in range(1, len(iterates)):
        for atom in range(squared_norms.size):
            entries, old = copies[rows[atom]], iterates[sweep - 1, atom]
            correlation = old * squared_norms[atom] + dot(entries, residual)
            iterates[sweep, atom] = new = (
                _soft_threshold(correlation, lam[atom], nonnegative) / squared_norms[atom]
            )
            if new != old:
                add_scaled(residual, old - new, entries)


@kernel
def _add_atoms(copies: Array, rows: Array, weights: Array, fit: Array) -> None:
    add_rows(fit, 1.0, copies, rows, weights)
