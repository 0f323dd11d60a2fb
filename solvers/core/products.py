"""The passes over a whole dense matrix, spread over threads: its norms and its Gram matrix."""

import numpy as np

from solvers.core.checks import Array, require_finite
from solvers.core.threads import balanced_spans, spans, thread_map
from solvers.kernels.vectors import aligned_empty

# A product of at most this many multiplications takes less time than the Python around it, and
# BLAS runs it on one thread unasked.
SMALL_FLOPS = 2**18
# A matrix product does about this many times the flops per second of a matrix-vector product.
PRODUCT_SPEEDUP = 20
# Blocks are fixed, not set by the thread count, so that rounding is the same on any machine.
_GRAM_BLOCK = 304
# A long pass is cut into pieces of at least this size. Smaller ones do not pay for a thread.
_PIECE_BYTES = 2**23
# More pieces would keep more threads busy, and hold more partial sums.
_MAX_PIECES = 16


def column_norms(matrix: Array) -> Array:
    """One pass over the matrix, in its own memory order, with no temporary of its size."""
    if matrix.nbytes < 2 * _PIECE_BYTES:
        squares = _column_squares(matrix)
    elif matrix.flags.c_contiguous:
        pieces = [matrix[rows] for rows in _pieces(matrix, 0)]
        squares = np.sum(thread_map(_column_squares, pieces, None), axis=0)
    else:
        pieces = [matrix[:, columns] for columns in _pieces(matrix, 1)]
        squares = np.concatenate(thread_map(_column_squares, pieces, None))
    require_finite("A", squares)
    return np.sqrt(squares)


def gram_matrix(matrix: Array, n_jobs: int | None) -> Array:
    """AᵀA, by blocks of the result; or for a few long atoms, as a sum over blocks of rows."""
    m = matrix.shape[1]
    if matrix.size * m <= SMALL_FLOPS:
        return matrix.T.dot(matrix)
    gram = aligned_empty((m, m), matrix.dtype)
    if m <= _GRAM_BLOCK:
        parts = thread_map(lambda rows: matrix[rows].T @ matrix[rows], _pieces(matrix, 0), n_jobs)
        return np.sum(parts, axis=0, out=gram)

    def fill(block: tuple[slice, slice]) -> None:
        rows, columns = block
        gram[rows, columns] = product = matrix[:, rows].T @ matrix[:, columns]
        gram[columns, rows] = product.T

    cuts = spans(m, max(_GRAM_BLOCK, m // 8))
    thread_map(fill, [(a, b) for i, a in enumerate(cuts) for b in cuts[i:]], n_jobs)
    return gram


def _column_squares(matrix: Array) -> Array:
    if matrix.flags.f_contiguous:
        return np.vecdot(matrix.T, matrix.T)
    return np.einsum("ij,ij->j", matrix, matrix)


def _pieces(matrix: Array, axis: int) -> list[slice]:
    length, pieces = matrix.shape[axis], -(-matrix.nbytes // _PIECE_BYTES)
    return balanced_spans(length, -(-length // min(pieces, _MAX_PIECES)))
