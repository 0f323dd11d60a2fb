"""Products and inverses of float32 matrices that fit the first-level cache.

A group's algebra takes a few microseconds, less than a LAPACK call's overhead. Every side here
is a multiple of 16.
"""

import numpy as np

from imaging.files.picture import Array
from solvers.kernel_api import (
    LANES,
    WIDE_REGISTERS,
    aligned_empty,
    load,
    padded,
    splat,
    splat_at,
    step,
    store,
    transpose_block,
)

# A tile has enough independent sums to keep the multipliers busy, and all fit in registers.
_ROWS = 8 if WIDE_REGISTERS else 4
_PIVOTS = 8


def aligned(rows: int, columns: int) -> Array:
    """A zero matrix whose rows each start a cache line."""
    room = aligned_empty((rows + 1, padded(columns)), np.float32)  # a load may run past the end
    room.fill(0)
    return room[:rows]


@step
def _tile(left: Array, right: Array, out: Array, i: int, j: int, add: bool) -> None:
    """Set, or add to, the tile of `out` at (i, j) that of left·right."""
    a = b = c = d = e = f = g = h = splat(0)
    if add:
        a, b, c, d = load(out, i, j), load(out, i + 1, j), load(out, i + 2, j), load(out, i + 3, j)
        if WIDE_REGISTERS:
            e, f = load(out, i + 4, j), load(out, i + 5, j)
            g, h = load(out, i + 6, j), load(out, i + 7, j)
    for k in range(len(right)):
        lanes = load(right, k, j)
        a, b = a + splat_at(left, i, k) * lanes, b + splat_at(left, i + 1, k) * lanes
        c, d = c + splat_at(left, i + 2, k) * lanes, d + splat_at(left, i + 3, k) * lanes
        if WIDE_REGISTERS:
            e, f = e + splat_at(left, i + 4, k) * lanes, f + splat_at(left, i + 5, k) * lanes
            g, h = g + splat_at(left, i + 6, k) * lanes, h + splat_at(left, i + 7, k) * lanes
    for row, sums in enumerate((a, b, c, d)):
        store(out, i + row, j, sums)
    if WIDE_REGISTERS:
        for row, sums in enumerate((e, f, g, h)):
            store(out, i + 4 + row, j, sums)


@step
def multiply(left: Array, right: Array, out: Array) -> None:
    for j in range(0, out.shape[1], LANES):
        for i in range(0, len(out), _ROWS):
            _tile(left, right, out, i, j, len(out) < 0)


@step
def multiply_symmetric(left: Array, right: Array, out: Array) -> None:
    """A product that is known to be symmetric: compute the lower blocks, and mirror them."""
    for j in range(0, len(out), LANES):
        for i in range(j, len(out), _ROWS):
            _tile(left, right, out, i, j, len(out) < 0)
        for i in range(j + LANES, len(out), LANES):
            transpose_block(out, out, i, j)


@step
def transpose(matrix: Array, out: Array) -> None:
    for i in range(0, len(matrix), LANES):
        for j in range(0, matrix.shape[1], LANES):
            transpose_block(matrix, out, i, j)


@step
def invert(matrix: Array, panel: Array, min_pivot: float) -> None:
    """Invert a positive definite matrix in place, by Gauss–Jordan on eight pivots at a time."""
    size = len(matrix)
    for first in range(0, size, _PIVOTS):
        for i in range(size):
            store(panel, i, 0, splat(0) - load(matrix, i, first))
        for i in range(size):
            if not first <= i < first + _PIVOTS:
                for k in range(_PIVOTS):
                    matrix[i, np.uintp(first + k)] = 0
        pivots = matrix[first : first + _PIVOTS]
        _eliminate_within(pivots, first, min_pivot)
        for i in range(0, size, _ROWS):
            if not first <= i < first + _PIVOTS:
                for j in range(0, size, LANES):
                    _tile(panel, pivots, matrix, i, j, size > 0)


@step
def _eliminate_within(pivots: Array, first: int, min_pivot: float) -> None:
    for k in range(_PIVOTS):
        scale = np.float32(1 / max(pivots[k, first + k], min_pivot))
        for j in range(0, pivots.shape[1], LANES):
            store(pivots, k, j, splat(scale) * load(pivots, k, j))
        for i in range(_PIVOTS):
            if i != k:
                weight = pivots[i, first + k]
                for j in range(0, pivots.shape[1], LANES):
                    store(pivots, i, j, load(pivots, i, j) - splat(weight) * load(pivots, k, j))
                pivots[i, first + k] = -weight * scale
        pivots[k, first + k] = scale
