"""The passes over a whole dense matrix, spread over threads: its norms and its Gram matrix."""

import numpy as np

from solvers.core.checks import Array, require_finite
from solvers.core.threads import spans, thread_map
from solvers.kernels.vectors import aligned_empty

# Blocks are fixed, not set by the thread count, so that rounding is the same on any machine.
_GRAM_BLOCK = 304
# Column norms are summed in pieces of about this size.
_SCAN_BYTES = 2**25


def column_norms(matrix: Array) -> Array:
    """One pass over the matrix, in its own memory order, with no temporary of its size."""
    by_atom = not matrix.flags.c_contiguous
    lines = matrix.T if by_atom else matrix
    pieces = max(1, min(16, matrix.nbytes // _SCAN_BYTES))

    def squared_norms(span: slice) -> Array:
        return np.einsum("ij,ij->i" if by_atom else "ij,ij->j", lines[span], lines[span])

    parts = thread_map(squared_norms, spans(len(lines), -(-len(lines) // pieces)), None)
    total = np.concatenate(parts) if by_atom else np.sum(parts, axis=0)
    require_finite("A", total)
    return np.sqrt(total)


def gram_matrix(matrix: Array, n_jobs: int | None) -> Array:
    m = matrix.shape[1]
    gram = aligned_empty((m, m), matrix.dtype)

    def fill(block: tuple[slice, slice]) -> None:
        rows, columns = block
        gram[rows, columns] = product = matrix[:, rows].T @ matrix[:, columns]
        gram[columns, rows] = product.T

    cuts = spans(m, max(_GRAM_BLOCK, m // 8))
    thread_map(fill, [(a, b) for i, a in enumerate(cuts) for b in cuts[i:]], n_jobs)
    return gram
