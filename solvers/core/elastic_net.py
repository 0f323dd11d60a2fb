"""The elastic net as a LASSO (Zou and Hastie, 2005).

½‖b − Ax‖² + ½·l2·‖x‖² is the least-squares loss of [b; 0] over the dictionary [A; √l2·I].
"""

import math

import numpy as np

from solvers.core.checks import Array
from solvers.core.dictionary import Dictionary, MatrixFree, map_of
from solvers.core.operators import LinearMap, SparseMatrix
from solvers.core.products import PRODUCT_SPEEDUP


def with_ridge(dictionary: Dictionary, l2: float) -> Dictionary:
    """[A; √l2·I]. A sparse matrix stays sparse, and a dense one is not copied."""
    if isinstance(matrix := map_of(dictionary), SparseMatrix):
        return MatrixFree(matrix.with_diagonal_below(math.sqrt(l2)), dictionary.dtype)
    return MatrixFree(_Ridged(dictionary._precise, l2), dictionary.dtype)


def without_ridge(dictionary: Dictionary) -> tuple[Dictionary, float]:
    """A and l2, for a solver that can add l2 to a Gram matrix instead of storing long atoms."""
    ridged = map_of(dictionary)
    return (ridged.source, ridged.l2) if isinstance(ridged, _Ridged) else (dictionary, 0.0)


class _Ridged(LinearMap):
    def __init__(self, source: Dictionary, l2: float) -> None:
        self.source, self.l2, self.n_rows = source, l2, source.shape[0]
        self.shape, self.norms = (sum(source.shape), source.shape[1]), np.sqrt(source.norms**2 + l2)
        self._is_thread_safe = source._is_thread_safe

    def _correlate(self, signals: Array) -> Array:
        top, bottom = signals[:, : self.n_rows], signals[:, self.n_rows :]
        return self.source._correlate(top) + math.sqrt(self.l2) * bottom

    def _synthesize(self, codes: Array) -> Array:
        return np.hstack([self.source._synthesize(codes), math.sqrt(self.l2) * codes])

    def _atoms(self, indices: Array) -> Array:
        bottom = math.sqrt(self.l2) * (indices[..., None] == np.arange(self.shape[1]))
        return np.concatenate([self.source._atoms(indices), bottom], axis=-1)

    def gram_cost(self) -> float:
        """By symmetry, only half of the product is computed."""
        per_entry = 1 + self.n_rows / (2 * PRODUCT_SPEEDUP)
        return self.shape[1] ** 2 * per_entry if self.source._is_stored else math.inf

    def gram(self, n_jobs: int | None) -> Array:
        gram = self.source._build_gram(n_jobs).copy()
        gram[np.diag_indices_from(gram)] += self.l2
        return gram
