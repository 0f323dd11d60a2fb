"""Dictionaries that are known only by their products: sparse matrices and linear operators."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from solvers.core.checks import Array, require_finite
from solvers.core.dictionary import Dictionary
from solvers.core.threads import spans

# Entries of float64 in each block of a product that is taken piece by piece.
_BLOCK = 2**20
# An operator's norms are estimated from this many products, or found from at most this many.
_PROBES, _MOST_PRODUCTS = 16, 4096
# Estimates within this factor of the typical norm are taken to be it: chance would only hurt.
_ALIKE = 5


class MatrixFree(Dictionary):
    """It multiplies in float64, whatever precision its codes come back in."""

    is_stored, is_matrix_free = False, True

    def _describe(self, shape: tuple[int, ...], dtype: Any) -> None:
        kind = np.dtype(dtype)
        if kind.kind not in "fiub":
            raise TypeError(f"A must hold real numbers, not {kind}")
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"A must be a matrix with atoms as columns, not shape {shape}")
        self.shape = (int(shape[0]), int(shape[1]))
        self.dtype = self.given_dtype = np.dtype("f4" if kind.char in "ef" else "f8")

    def gram_if_it_pays(self, n_products: float, n_jobs: int | None) -> None:
        """Never: it would be dense."""

    def least_residuals(self, signals: Array) -> None:
        """Unknown without a factorisation."""

    @property
    def precise(self) -> Dictionary:
        return self.in_double()

    @cached_property
    def _double(self) -> Dictionary:
        double = copy.copy(self)
        double.dtype = np.dtype(np.float64)
        return double

    @cached_property
    def unit(self) -> Dictionary:
        return _Scaled(self)


class SparseMatrix(MatrixFree):
    def __init__(self, A: Any) -> None:
        from scipy.sparse import csc_array

        self._describe(A.shape, A.dtype)
        self.columns = csc_array(A, dtype=np.float64)
        if not self.columns.has_canonical_format:
            self.columns = self.columns.copy()
            self.columns.sum_duplicates()
        squares = csc_array(
            (self.columns.data**2, self.columns.indices, self.columns.indptr), A.shape
        )
        require_finite("A", energies := squares.T @ np.ones(self.shape[0]))
        self.norms = np.sqrt(energies)

    def correlate(self, signals: Array) -> Array:
        return np.ascontiguousarray((self.columns.T @ signals.T).T)

    def synthesize(self, codes: Array) -> Array:
        return np.ascontiguousarray((self.columns @ codes.T).T)

    def atoms(self, indices: Array) -> Array:
        return (
            self.columns[:, np.ravel(indices)]
            .T.toarray()
            .reshape(*np.shape(indices), self.shape[0])
        )


class Operator(MatrixFree):
    """Anything with `shape`, `matvec` and `rmatvec`. Its norms are only estimates."""

    is_thread_safe = False

    def __init__(self, A: Any) -> None:
        self._describe(A.shape, getattr(A, "dtype", None))
        self.operator = A
        probes = np.random.default_rng(0).standard_normal((_PROBES, self.shape[0]))
        try:
            energies = np.mean(self.correlate(probes) ** 2, axis=0)
        except NotImplementedError:
            raise TypeError("A must have an rmatvec, which multiplies by its transpose") from None
        require_finite("A", energies)
        typical = np.median(energies)
        alike = (energies < _ALIKE**2 * typical) & (typical < _ALIKE**2 * energies)
        self.norms = np.sqrt(np.where(alike, typical, energies))

    @cached_property
    def with_true_norms(self) -> Dictionary:
        n, m = self.shape
        if min(n, m) > _MOST_PRODUCTS:
            return self
        energies = np.zeros(m)
        for span in spans(min(n, m), max(1, _BLOCK // max(n, m))):
            spikes = np.eye(span.stop - span.start, min(n, m), span.start)
            if n < m:
                energies += np.sum(self.correlate(spikes) ** 2, axis=0)
            else:
                energies[span] = np.sum(self.synthesize(spikes) ** 2, axis=1)
        measured = Operator(self.operator)
        measured.norms = np.sqrt(energies)
        return measured

    def correlate(self, signals: Array) -> Array:
        return _by_row(self.operator.rmatvec, signals, self.shape[1])

    def synthesize(self, codes: Array) -> Array:
        return _by_row(self.operator.matvec, codes, self.shape[0])

    def atoms(self, indices: Array) -> Array:
        distinct, places = np.unique(indices, return_inverse=True)
        atoms = np.empty((len(distinct), self.shape[0]))
        for atom, index in zip(atoms, distinct, strict=True):
            atom[:] = self.synthesize(np.eye(1, self.shape[1], index))[0]
        return atoms[places.reshape(np.shape(indices))]


def _by_row(product: Any, rows: Array, length: int) -> Array:
    out = np.empty((len(rows), length))
    for into, row in zip(out, rows, strict=True):
        into[:] = np.ravel(product(row.astype(np.float64)))
    return out


class _Scaled(MatrixFree):
    """Another's atoms, over their norms."""

    def __init__(self, source: Dictionary) -> None:
        self._describe(source.shape, source.dtype)
        self.source, self.norms = source, source.norms * source.inverse_norms

    def correlate(self, signals: Array) -> Array:
        return self.source.correlate(signals) * self.source.inverse_norms

    def synthesize(self, codes: Array) -> Array:
        return self.source.synthesize(codes * self.source.inverse_norms)


class Widened(MatrixFree):
    """A float32 matrix that is too large to copy, multiplied in float64 a block at a time."""

    def __init__(self, source: Dictionary) -> None:
        self._describe(source.shape, np.float64)
        self.source, self.given_dtype = source, source.dtype
        self.norms = source.norms.astype(np.float64)
        self.blocks = spans(self.shape[1], max(1, _BLOCK // self.shape[0]))

    def correlate(self, signals: Array) -> Array:
        return np.hstack([signals @ self._block(block) for block in self.blocks])

    def synthesize(self, codes: Array) -> Array:
        return np.sum([codes[:, block] @ self._block(block).T for block in self.blocks], axis=0)

    def atoms(self, indices: Array) -> Array:
        return self.source.atoms(indices).astype(np.float64)

    def _block(self, block: slice) -> Array:
        return self.source.matrix[:, block].astype(np.float64)
