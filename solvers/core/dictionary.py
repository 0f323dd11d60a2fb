"""The dictionary, and everything that is worth computing about it only once."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from solvers.core.checks import Array, read_only, real_array
from solvers.core.operators import LinearMap, Scaled, Widened, linear_map
from solvers.core.products import PRODUCT_SPEEDUP, SMALL_FLOPS, column_norms, gram_matrix
from solvers.core.threads import interruption_flag
from solvers.kernels.gram import GramSource

# The largest Gram matrix that a solver builds unasked: 16,384 atoms in float32.
GRAM_LIMIT_BYTES = 2**30
# One step of a solver in Python takes about as long as a pass over this many entries.
_PYTHON_STEP_COST = 2**17
# The largest matrix that is copied just to verify a result.
_SMALL_BYTES = 2**27
# The costliest factorisation that is made for the same purpose.
_MAX_SVD_FLOPS = 2**33
# Machine epsilon, by bytes per float.
_EPSILON = {4: 2.0**-23, 8: 2.0**-52}


class Dictionary:
    """A matrix of atoms that remembers its norms, Gram matrix and factorisations.

    Pass one wherever a solver takes `A`, and that work is done once across calls.

    Parameters
    ----------
    A : array_like, SciPy sparse matrix or LinearOperator, shape (n, m)
        Atoms as columns, of any norm. A contiguous float32 or float64 array, a memory map
        included, is not copied: do not change it while the dictionary is in use.

    Attributes
    ----------
    matrix : ndarray of shape (n, m)
        A read-only view of the atoms, if they are dense.
    shape, dtype
        Those of the matrix. Codes come back in this precision.
    norms : ndarray of shape (m,)
        The atoms' Euclidean norms.
    gram : ndarray of shape (m, m)
        AᵀA, built on first use.

    Examples
    --------
    >>> import solvers
    >>> atoms = Dictionary([[1, 0, 0.6], [0, 1, 0.8]])
    >>> atoms.norms.round(3)
    array([1., 1., 1.])
    >>> solvers.omp(atoms, [3, 4], n_nonzero=1).coef.round(3)
    array([0., 0., 5.])
    """

    # The underscored members are for the solvers alone. They take signals and codes as rows.
    _is_stored = True  # whole, as `matrix`
    _is_matrix_free = False  # so that no kernel can read it
    _is_thread_safe = True

    def __new__(cls, A: Any = None, *_: Any) -> "Dictionary":
        return super().__new__(MatrixFree if cls is Dictionary and is_matrix_free(A) else cls)

    def __init__(self, A: ArrayLike) -> None:
        matrix = real_array("A", A)
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise ValueError(f"A must be a matrix with atoms as columns, not shape {matrix.shape}")
        if not (matrix.flags.c_contiguous or matrix.flags.f_contiguous):
            matrix = np.ascontiguousarray(matrix)
        self.matrix = read_only(matrix)
        self.shape: tuple[int, int] = (matrix.shape[0], matrix.shape[1])
        self.dtype = self._given_dtype = matrix.dtype  # a copy in float64 keeps the second
        self.norms = column_norms(self.matrix)
        self._gram: Array | None = None
        self._with_identity: Dictionary | None = None  # [A, I], once `cab` has needed it

    def __repr__(self) -> str:
        return f"Dictionary({self.shape[1]} atoms of length {self.shape[0]}, {self.dtype})"

    @property
    def gram(self) -> Array:
        return self._build_gram(None)

    def _build_gram(self, n_jobs: int | None) -> Array:
        if self._gram is None:
            self._gram = read_only(gram_matrix(self.matrix, n_jobs))
        return self._gram

    def _gram_if_it_pays(self, n_products: float, n_jobs: int | None) -> Array | None:
        """The Gram matrix, if it exists, or fits and costs less than `n_products` of Aᵀr."""
        fits = self.shape[1] ** 2 * self.dtype.itemsize <= GRAM_LIMIT_BYTES
        if self._gram is None and fits and self._gram_pays(n_products):
            try:
                self._build_gram(n_jobs)
            except MemoryError:
                return None
        return self._gram

    def _gram_pays(self, n_products: float) -> bool:
        n, m = self.shape
        return n * m * m <= SMALL_FLOPS or 2 * PRODUCT_SPEEDUP * n_products >= m

    def _gram_source(self, gram: Array | None) -> GramSource:
        """What one thread's kernel needs to get Gram rows."""
        by_atom = not self.matrix.flags.c_contiguous
        return GramSource(
            gram=read_only(np.empty((0, 0), self.dtype)) if gram is None else gram,
            matrix=self.matrix.T if by_atom else self.matrix,
            by_atom=by_atom,
            signal=np.empty(self.shape[0], self.dtype),
            interrupted=interruption_flag(),
            observed=np.empty((0, 0), bool),
            current=np.zeros(1, np.int64),
        )

    @cached_property
    def _inverse_norms(self) -> Array:
        """1 / norms, and 0 for a zero atom, which therefore is never chosen."""
        has_zeros = np.count_nonzero(self.norms) < len(self.norms)
        return np.reciprocal(np.where(self.norms, self.norms, np.inf) if has_zeros else self.norms)

    @property
    def _rounding(self) -> float:
        """The relative error to allow in a product of two vectors of this precision."""
        return 8 * _EPSILON[self.dtype.itemsize]

    @property
    def _given_rounding(self) -> float:
        """The fraction of a signal that rounding to the caller's precision can hide."""
        return max(8 * _EPSILON[self._given_dtype.itemsize], 1e-12)

    @property
    def _is_small(self) -> bool:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize <= _SMALL_BYTES

    @property
    def _pivot_floor(self) -> float:
        """The smallest Cholesky pivot of an independent atom, relative to its squared norm."""
        return 4e-6 if self.dtype.itemsize == 4 else 1e-13

    def _correlate(self, signals: Array) -> Array:
        """Aᵀr for each row r."""
        return signals.dot(self.matrix)

    def _synthesize(self, codes: Array) -> Array:
        """Ax for each row x."""
        return codes @ self.matrix.T

    def _atoms(self, indices: Array) -> Array:
        """The chosen atoms, along a new last axis."""
        return self.matrix.T[indices]

    def _in_double(self) -> "Dictionary":
        """This dictionary in float64, for solvers whose stopping rule needs the digits."""
        return self if self.dtype.itemsize == 8 else self._double

    @cached_property
    def _double(self) -> "Dictionary":
        return self._derived(self.matrix.astype(np.float64))

    @property
    def _precise(self) -> "Dictionary":
        """Like `_in_double`, but only for products and atoms, so that a large one is not copied."""
        if self.dtype.itemsize == 8 or self._is_small:
            return self._in_double()
        return MatrixFree(Widened(self.matrix, self.norms), self.dtype)._in_double()

    @property
    def _with_true_norms(self) -> "Dictionary":
        """For greedy solvers, whose answer depends on them."""
        return self

    def _derived(self, matrix: Array) -> "Dictionary":
        derived = Dictionary(matrix)
        derived._given_dtype = self._given_dtype
        return derived

    @cached_property
    def _unit(self) -> "Dictionary":
        """The atoms scaled to unit norm, in C order."""
        return self._derived(np.multiply(self.matrix, self._inverse_norms, order="C"))

    @cached_property
    def _svd(self) -> tuple[Array, Array, Array]:
        """U, s and Vᵀ of the thin singular value decomposition, cut at the numerical rank."""
        left, values, right = np.linalg.svd(self.matrix, full_matrices=False)
        rank = np.sum(values > values[0] * self._rounding * max(self.shape) ** 0.5)
        resolution = 2 * np.finfo(self._given_dtype).eps
        if rank and values[rank - 1] < resolution * values[0]:
            # A short atom is not a rounding error.
            unit_values = np.linalg.svd(self.matrix * self._inverse_norms, compute_uv=False)
            rank = min(rank, np.sum(unit_values > resolution * unit_values[0]))
        return left[:, :rank], values[:rank], right[:rank]

    def _least_residuals(self, signals: Array) -> Array | None:
        """The ‖b − Ax‖ that the caller's precision can reach, if that is cheap to find."""
        if not self._is_small or self.shape[0] * self.shape[1] * min(self.shape) > _MAX_SVD_FLOPS:
            return None
        left, values, _ = self._in_double()._unit._svd
        span = left[:, values > 2 * self._given_rounding * values[:1]]
        return np.asarray(np.linalg.norm(signals - (signals @ span) @ span.T, axis=1))

    @cached_property
    def _by_atom(self) -> Array:
        """Aᵀ in C order."""
        return read_only(np.ascontiguousarray(self.matrix.T))

    @cached_property
    def _independent_rows(self) -> "Dictionary":
        """A matrix of full row rank with the same row space."""
        right = self._svd[2]
        return Dictionary(right) if len(right) else self

    def _weighted_outer(self, weights: Array) -> Array:
        """A·diag(weights)·Aᵀ."""
        scaled = self.matrix * np.sqrt(weights)
        return scaled @ scaled.T

    def _least_norm(self, signals: Array) -> Array:
        """A⁺b for each row b: the least-squares solution of minimum norm."""
        left, values, right = self._svd
        return (signals @ left / values) @ right

    def _multipliers(self, correlations: Array) -> Array:
        """The y with Aᵀy nearest to each row."""
        left, values, right = self._svd
        return (correlations @ right.T / values) @ left.T

    def _project(self, codes: Array) -> Array:
        """A⁺Ax for each row x: its part in the row space of A."""
        right = self._svd[2]
        return (codes @ right.T) @ right


class MatrixFree(Dictionary):
    """A dictionary over a `LinearMap`. It multiplies in float64, and returns codes in `dtype`."""

    _is_stored, _is_matrix_free = False, True

    def __init__(self, A: Any, dtype: DTypeLike | None = None) -> None:
        given = np.dtype(getattr(A, "dtype", None) if dtype is None else dtype)
        if given.kind not in "fiub":
            raise TypeError(f"A must hold real numbers, not {given}")
        self.dtype = self._given_dtype = np.dtype("f4" if given.char in "ef" else "f8")
        self._map = A if isinstance(A, LinearMap) else linear_map(A)
        self.shape, self.norms = self._map.shape, self._map.norms
        self._is_thread_safe, self._gram = self._map._is_thread_safe, None

    def _build_gram(self, n_jobs: int | None) -> Array:
        if self._gram is None:
            self._gram = read_only(self._map.gram(n_jobs))
        return self._gram

    def _gram_pays(self, n_products: float) -> bool:
        """Without it, every product is also a step in Python."""
        return self._map.gram_cost() <= n_products * _PYTHON_STEP_COST

    def _gram_source(self, gram: Array | None) -> GramSource:
        """Kernels can use it only through its Gram matrix."""
        assert gram is not None
        return Dictionary(np.zeros((1, 1)))._gram_source(gram)

    def _least_residuals(self, signals: Array) -> None:
        """Unknown without a factorisation."""

    def _correlate(self, signals: Array) -> Array:
        return self._map._correlate(signals)

    def _synthesize(self, codes: Array) -> Array:
        return self._map._synthesize(codes)

    def _atoms(self, indices: Array) -> Array:
        return self._map._atoms(indices)

    @property
    def _precise(self) -> Dictionary:
        return self._in_double()

    @cached_property
    def _double(self) -> Dictionary:
        double = MatrixFree(self._map, self._given_dtype)
        double.dtype = np.dtype(np.float64)
        return double

    @cached_property
    def _unit(self) -> Dictionary:
        return MatrixFree(Scaled(self._map, self._inverse_norms), self.dtype)

    @cached_property
    def _with_true_norms(self) -> Dictionary:
        measured = self._map._with_true_norms()
        return self if measured is self._map else MatrixFree(measured, self._given_dtype)


def cheap_gram(dictionary: Dictionary, n_jobs: int | None) -> Array | None:
    """The Gram matrix, if a solver has built it or it costs next to nothing."""
    return dictionary._gram_if_it_pays(0, n_jobs)


def map_of(dictionary: Dictionary) -> LinearMap | None:
    """What a matrix-free dictionary multiplies by."""
    return dictionary._map if isinstance(dictionary, MatrixFree) else None


def is_matrix_free(A: object) -> bool:
    if isinstance(A, Dictionary):
        return A._is_matrix_free
    return hasattr(type(A), "tocsc") or hasattr(A, "rmatvec")


def as_dictionary(A: "ArrayLike | Dictionary") -> Dictionary:
    return A if isinstance(A, Dictionary) else Dictionary(A)
