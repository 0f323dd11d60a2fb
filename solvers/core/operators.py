"""Matrices that are known only by their products. Signals and codes are rows, in float64."""

import math
from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np

from solvers.core.checks import Array, require_finite
from solvers.core.threads import spans

# Entries of float64 in each block of a product that is taken piece by piece.
_BLOCK = 2**20
# An operator's norms are estimated from this many random products.
_N_PROBES = 16
# Its exact norms are computed only if that takes at most this many products.
_MAX_NORM_PRODUCTS = 4096
# An estimate within this factor of the median norm is set to it, which removes sampling noise.
_TYPICAL_NORM_RATIO = 5
# In the dot-product test. It is well above what an operator that works in float32 leaves.
_ADJOINT_RTOL = 1e-4
# A column is constant if centring leaves less than this fraction of its squared norm.
_CONSTANT = 1e-13


class Products(Protocol):
    """What a map needs of the map or `Dictionary` that it is built on."""

    shape: tuple[int, int]
    norms: Array
    _is_thread_safe: bool

    def _correlate(self, signals: Array) -> Array: ...
    def _synthesize(self, codes: Array) -> Array: ...
    def _atoms(self, indices: Array) -> Array: ...


class LinearMap(ABC):
    """What a matrix-free `Dictionary` multiplies by."""

    shape: tuple[int, int]
    norms: Array
    _is_thread_safe = True

    @abstractmethod
    def _correlate(self, signals: Array) -> Array:
        """Aᵀr for each row r."""

    @abstractmethod
    def _synthesize(self, codes: Array) -> Array:
        """Ax for each row x."""

    @abstractmethod
    def _atoms(self, indices: Array) -> Array:
        """The chosen columns, along a new last axis."""

    def _with_true_norms(self) -> "LinearMap":
        """Where `norms` are only estimates, the same map with exact ones."""
        return self

    def gram_cost(self) -> float:
        """About how many entries `gram` reads and writes; infinite where it is not offered."""
        return math.inf

    def gram(self, n_jobs: int | None) -> Array:
        """AᵀA, as a dense matrix."""
        raise TypeError("an operator has no Gram matrix")


def linear_map(A: Any) -> LinearMap:
    """Wrap a SciPy sparse matrix, or anything with `shape`, `matvec` and `rmatvec`."""
    if len(A.shape) != 2 or 0 in A.shape:
        raise ValueError(f"A must be a matrix with atoms as columns, not shape {A.shape}")
    return SparseMatrix(A) if hasattr(A, "tocsc") else Operator(A)


class SparseMatrix(LinearMap):
    """A sparse matrix S; or with a unit vector u as `centre`, S − uuᵀS, which stays implicit.

    The second has the columns centred, as a regression with an intercept needs.
    """

    def __init__(self, A: Any, centre: Array | None = None) -> None:
        from scipy.sparse import csc_array

        self.shape = n, _ = int(A.shape[0]), int(A.shape[1])
        self.columns = columns = csc_array(A, dtype=np.float64)
        if not columns.has_canonical_format:
            self.columns = columns = columns.copy()
            columns.sum_duplicates()
        squares = csc_array((columns.data**2, columns.indices, columns.indptr), A.shape)
        require_finite("A", squared_norms := squares.T @ np.ones(n))
        self.is_centred = centre is not None
        self.centre = np.zeros(n) if centre is None else centre
        self.offsets = np.zeros(self.shape[1]) if centre is None else columns.T @ centre  # Sᵀu
        centred = squared_norms - self.offsets**2
        self.norms = np.sqrt(np.where(centred > _CONSTANT * squared_norms, centred, 0))

    def _correlate(self, signals: Array) -> Array:
        return np.ascontiguousarray((self.columns.T @ self.centred(signals).T).T)

    def _synthesize(self, codes: Array) -> Array:
        return self.centred(np.ascontiguousarray((self.columns @ codes.T).T))

    def _atoms(self, indices: Array) -> Array:
        rows = self.centred(self.columns[:, np.ravel(indices)].T.toarray())
        return rows.reshape(*np.shape(indices), self.shape[0])

    def gram_cost(self) -> float:
        row_sizes = np.bincount(self.columns.indices).astype(np.float64)
        return float(self.shape[1] ** 2 + row_sizes @ row_sizes)

    def gram(self, n_jobs: int | None) -> Array:
        gram = (self.columns.T @ self.columns).toarray(order="C")
        if self.is_centred:
            gram -= np.outer(self.offsets, self.offsets)
        return gram

    def centred(self, rows: Array) -> Array:
        """Each row less its part along `centre`."""
        return (
            rows - np.multiply.outer(rows @ self.centre, self.centre) if self.is_centred else rows
        )

    def with_diagonal_below(self, value: float) -> "SparseMatrix":
        """[A; value·I]."""
        from scipy.sparse import eye_array, vstack

        m = self.shape[1]
        stacked = vstack([self.columns, value * eye_array(m, format="csc")], format="csc")
        return SparseMatrix(stacked, np.pad(self.centre, (0, m)) if self.is_centred else None)


class Operator(LinearMap):
    """A caller's `LinearOperator`. Its norms are estimates unless they are given."""

    _is_thread_safe = False

    def __init__(self, A: Any, norms: Array | None = None) -> None:
        self.operator, self.shape = A, (int(A.shape[0]), int(A.shape[1]))
        self.norms = self._estimate_norms() if norms is None else norms

    def _correlate(self, signals: Array) -> Array:
        return _by_row(self.operator.rmatvec, signals, self.shape[1])

    def _synthesize(self, codes: Array) -> Array:
        return _by_row(self.operator.matvec, codes, self.shape[0])

    def _atoms(self, indices: Array) -> Array:
        distinct, places = np.unique(indices, return_inverse=True)
        atoms = np.empty((len(distinct), self.shape[0]))
        for atom, index in zip(atoms, distinct, strict=True):
            atom[:] = self._synthesize(np.eye(1, self.shape[1], index))[0]
        return atoms[places.reshape(np.shape(indices))]

    def _with_true_norms(self) -> LinearMap:
        n, m = self.shape
        if min(n, m) > _MAX_NORM_PRODUCTS:
            return self
        squared_norms = np.zeros(m)
        for span in spans(min(n, m), max(1, _BLOCK // max(n, m))):
            unit_vectors = np.eye(span.stop - span.start, min(n, m), span.start)
            if n < m:
                squared_norms += np.sum(self._correlate(unit_vectors) ** 2, axis=0)
            else:
                squared_norms[span] = np.sum(self._synthesize(unit_vectors) ** 2, axis=1)
        return Operator(self.operator, np.sqrt(squared_norms))

    def _estimate_norms(self) -> Array:
        rng = np.random.default_rng(0)
        probes = rng.standard_normal((_N_PROBES, self.shape[0]))
        try:
            squares = np.mean((correlations := self._correlate(probes)) ** 2, axis=0)
        except NotImplementedError:
            raise TypeError("A must have an rmatvec, which multiplies by its transpose") from None
        require_finite("A", squares)
        self._require_adjoint(probes[:1], correlations[0], rng.standard_normal((1, self.shape[1])))
        typical, ratio = np.median(squares), _TYPICAL_NORM_RATIO**2
        is_typical = (squares < ratio * typical) & (typical < ratio * squares)
        return np.sqrt(np.where(is_typical, typical, squares))

    def _require_adjoint(self, signal: Array, correlations: Array, code: Array) -> None:
        """The dot-product test. Every optimum and every gap rests on it."""
        fit = self._synthesize(code)
        mismatch = abs(fit[0] @ signal[0] - code[0] @ correlations)
        if not mismatch <= _ADJOINT_RTOL * (np.linalg.norm(fit) + np.linalg.norm(correlations)):
            raise ValueError("A has an rmatvec that is not the adjoint of its matvec")


def _by_row(product: Any, rows: Array, length: int) -> Array:
    out = np.empty((len(rows), length))
    for i, row in enumerate(rows):
        out[i] = np.ravel(product(row.astype(np.float64)))
    return out


class Scaled(LinearMap):
    """Another map's atoms, each times its own factor."""

    def __init__(self, source: Products, factors: Array) -> None:
        self.source, self.factors = source, factors
        self.shape, self.norms = source.shape, source.norms * factors
        self._is_thread_safe = source._is_thread_safe

    def _correlate(self, signals: Array) -> Array:
        return self.source._correlate(signals) * self.factors

    def _synthesize(self, codes: Array) -> Array:
        return self.source._synthesize(codes * self.factors)

    def _atoms(self, indices: Array) -> Array:
        return self.source._atoms(indices) * self.factors[indices, None]


class Widened(LinearMap):
    """A float32 matrix that is too large to copy, multiplied in float64 a block at a time."""

    def __init__(self, matrix: Array, norms: Array) -> None:
        self.matrix, self.norms = matrix, norms.astype(np.float64)
        self.shape = (matrix.shape[0], matrix.shape[1])
        self.blocks = spans(self.shape[1], max(1, _BLOCK // self.shape[0]))

    def _correlate(self, signals: Array) -> Array:
        return np.hstack([signals @ self._block(block) for block in self.blocks])

    def _synthesize(self, codes: Array) -> Array:
        return np.sum([codes[:, block] @ self._block(block).T for block in self.blocks], axis=0)

    def _atoms(self, indices: Array) -> Array:
        return self.matrix.T[indices].astype(np.float64)

    def _block(self, block: slice) -> Array:
        return self.matrix[:, block].astype(np.float64)
