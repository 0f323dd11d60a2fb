"""Shrinking one group: each patch becomes a combination of the group's patches.

With the centred patches of a pilot image as the rows of Z, ridge regression codes them over
each other with P = G(G + τI)⁻¹, where G = ZZᵀ. P scales a principal component of eigenvalue λ by
λ/(λ + τ). Each P ← 3P² − 2P³ is a polynomial step toward keeping those above τ and dropping
the rest, so the group's code becomes sparse in its own basis, and no eigenvector is computed.

This algebra takes a few microseconds, less than a LAPACK call's overhead, so it has products and an
inverse of its own. They work on float32 matrices whose sides are multiples of 16.
"""

from typing import Any, NamedTuple

import numpy as np

from imaging.files.picture import Array
from solvers.runtime import (
    LANES,
    WIDE_REGISTERS,
    aligned_empty,
    load,
    load_half,
    padded,
    splat,
    splat_at,
    step,
    store,
    store_half,
    total,
    transpose_block,
)

# τ is at least this fraction of G's trace, or float32 could not invert G + τI.
_MIN_RIDGE = 1e-6
# A tile has enough independent sums to keep the multipliers busy, and all fit in registers.
_ROWS = 8 if WIDE_REGISTERS else 4
_PIVOTS = 8
# Loading a vector stalls just after one of its numbers was stored, so these tables pick lanes out.
_MAX_MEMBERS = 64
_ONE = np.eye(1, 2 * _MAX_MEMBERS, _MAX_MEMBERS, np.float32)
_FIRST = np.tri(LANES, k=-1, dtype=np.float32)  # row n has n ones


class Group(NamedTuple):
    """Scratch space. Patches are rows, padded to whole vectors."""

    patches: Array
    mean: Array
    columns: Array
    estimates: Array
    mixing: Array
    square: Array
    spare: Array
    panel: Array


def aligned(rows: int, columns: int) -> Array:
    """A zero matrix whose rows each start a cache line."""
    room = aligned_empty((rows + 1, padded(columns)), np.float32)  # a load may run past the end
    room.fill(0)
    return room[:rows]


def new_group(members: int, length: int) -> Group:
    return Group(
        patches=aligned(members, length),
        mean=aligned(1, length),
        columns=aligned(padded(length), members),
        estimates=aligned(members, length),
        mixing=aligned(members, members),
        square=aligned(members, members),
        spare=aligned(members, members),
        panel=aligned(members, LANES),
    )


@step
def centre(patches: Array, means: Array) -> None:
    for j in range(0, patches.shape[1], LANES):
        mean = splat(0)
        for i in range(len(patches)):
            mean += load(patches, i, j)
        mean *= splat(1 / len(patches))
        store(means, 0, j, mean)
        for i in range(len(patches)):
            store(patches, i, j, load(patches, i, j) - mean)


@step
def squared_norm(patches: Array, length: int) -> float:
    whole, squares, rest = length - length % LANES, splat(0), splat(0)
    for i in range(len(patches)):
        for j in range(0, whole, LANES):
            lanes = load(patches, i, j)
            squares += lanes * lanes
        lanes = load(patches, i, whole)
        rest += lanes * lanes
    return total(squares + rest * load(_FIRST, length - whole, 0))


@step
def keep_mean(group: Group) -> None:
    """Take P to be 0."""
    for i in range(len(group.mixing)):
        for j in range(0, len(group.mixing), LANES):
            store(group.mixing, i, j, splat(0))
        for j in range(0, group.estimates.shape[1], LANES):
            store(group.estimates, i, j, splat(0))


@step
def learn_mixing(group: Group, length: int, ridge: float, polynomial_steps: int) -> None:
    """Find P from the centred patches."""
    mixing, trace = group.mixing, 0.0
    transpose(group.patches, group.columns)
    multiply_symmetric(group.patches, group.columns[:length], mixing)
    for i in range(len(mixing)):
        trace += mixing[i, i]
    usable_ridge = max(ridge, _MIN_RIDGE * trace, 1e-20)
    _affine(mixing, 1 / usable_ridge, 1.0, mixing)
    invert(mixing, group.panel, 1.0)
    _affine(mixing, -1.0, 1.0, mixing)
    for _ in range(polynomial_steps):
        multiply_symmetric(mixing, mixing, group.square)
        _affine(mixing, -2.0, 3.0, group.spare)
        multiply_symmetric(group.square, group.spare, mixing)
    if ridge < usable_ridge:  # of what the larger τ removes, only this fraction is noise
        _affine(mixing, ridge / usable_ridge, 1 - ridge / usable_ridge, mixing)


@step
def noise_kept(mixing: Array, member: int) -> float:
    """The fraction of the noise's variance that is left in one estimate."""
    squares = splat(0)
    for j in range(0, len(mixing), LANES):
        weights = load(mixing, member, j)
        squares += weights * weights
    return total(squares) + 1 / len(mixing)


@step
def _affine(matrix: Array, scale: float, shift: float, out: Array) -> None:
    """out = scale·matrix + shift·I."""
    for j in range(0, len(matrix), LANES):
        for i in range(len(matrix)):
            store(out, i, j, splat(scale) * load(matrix, i, j) + splat(shift) * _unit(i, j))


@step
def _unit(i: int, j: int) -> Any:
    """Row i of the identity, from column j on."""
    return load(_ONE, 0, _MAX_MEMBERS + j - i)


@step
def _runtime_false(matrix: Array) -> bool:
    """numba would compile `_tile` again for each literal, and it cannot see that this is one."""
    return len(matrix) < 0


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
            _tile(left, right, out, i, j, _runtime_false(out))


@step
def multiply_symmetric(left: Array, right: Array, out: Array) -> None:
    """A product that is known to be symmetric: compute the lower blocks, and mirror them."""
    for j in range(0, len(out), LANES):
        for i in range(j, len(out), _ROWS):
            _tile(left, right, out, i, j, _runtime_false(out))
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
        block = first - first % LANES
        others = splat(1) - load(_FIRST, _PIVOTS, 0) if block == first else load(_FIRST, _PIVOTS, 0)
        for i in range(size):
            if not first <= i < first + _PIVOTS:
                store_half(panel, i, 0, splat(0) - load_half(matrix, i, first))
                store(matrix, i, block, others * load(matrix, i, block))
        pivots = matrix[first : first + _PIVOTS]
        _eliminate_within(pivots, first, min_pivot)
        for i in range(0, size, _ROWS):
            if not first <= i < first + _PIVOTS:
                for j in range(0, size, LANES):
                    _tile(panel, pivots, matrix, i, j, not _runtime_false(matrix))


@step
def _eliminate_within(pivots: Array, first: int, min_pivot: float) -> None:
    for k in range(_PIVOTS):
        at = np.uintp(first + k)
        scale = np.float32(1) / max(pivots[k, at], np.float32(min_pivot))
        weights = (
            pivots[0, at], pivots[1, at], pivots[2, at], pivots[3, at],
            pivots[4, at], pivots[5, at], pivots[6, at], pivots[7, at],
        )  # fmt: skip
        for j in range(0, pivots.shape[1], LANES):
            unit = _unit(first + k, j)
            others = splat(1) - unit
            row = splat(scale) * (others * load(pivots, k, j) + unit)
            for i, weight in enumerate(weights):
                store(pivots, i, j, others * load(pivots, i, j) - splat(weight) * row)
            store(pivots, k, j, row)
