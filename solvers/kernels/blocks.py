"""Appending sixteen atoms to a Cholesky factor in one pass over it, one atom to a lane."""

import math

import numpy as np

from solvers.core.checks import Array
from solvers.kernels.cholesky import Factor
from solvers.kernels.jit import step
from solvers.kernels.simd import LANES, load, splat_at, store
from solvers.kernels.vectors import aligned_empty, clear


def new_block(factor: Factor) -> Array:
    """Scratch: row i holds each lane's entry in row i of R. A small one is not worth aligning."""
    rows = factor.atoms.shape[-1] + 1
    return aligned_empty((rows, LANES), np.float64) if rows > 2 * LANES else np.empty((rows, LANES))


@step
def append_block(
    factor: Factor, gram: Array, atoms: Array, targets: Array, floor: float, block: Array
) -> None:
    """Do what `append` would for each of up to sixteen atoms, for which there must be room."""
    first = factor.size[0]
    for row in range(first):
        _gather(block[row], gram[factor.atoms[row]], atoms)
    _substitute(factor.upper, first, block)
    lanes = factor.work  # of the atoms that get in
    for lane in range(atoms.size):
        if _pivot(factor, gram, atoms, lane, targets[lane], floor, block):
            lanes[factor.size[0] - 1] = lane
    whole_rows = first if factor.size[0] == first + LANES else 0
    for row in range(whole_rows):
        store(factor.upper, row, first, load(block, row, 0))
    for row in range(whole_rows, factor.size[0]):
        for slot in range(max(first, row), factor.size[0]):
            factor.upper[row, slot] = block[row, np.uintp(lanes[slot])]


@step
def _gather(line: Array, products: Array, atoms: Array) -> None:
    for lane in range(atoms.size):
        line[lane] = products[np.uintp(atoms[lane])]
    clear(line[atoms.size :])


@step
def _substitute(upper: Array, size: int, block: Array) -> None:
    """block = R⁻ᵀ·block, two rows of R to each pass over it."""
    for row in range(0, size, 2):
        a = load(block, row, 0) / splat_at(upper, row, row)
        store(block, row, 0, a)
        if row + 1 == size:
            return
        b = load(block, row + 1, 0) - splat_at(upper, row, row + 1) * a
        b = b / splat_at(upper, row + 1, row + 1)
        store(block, row + 1, 0, b)
        for later in range(row + 2, size):
            rest = load(block, later, 0) - splat_at(upper, row, later) * a
            store(block, later, 0, rest - splat_at(upper, row + 1, later) * b)


@step
def _pivot(
    factor: Factor, gram: Array, atoms: Array, lane: int, target: float, floor: float, block: Array
) -> bool:
    """Give one lane's atom the next row of R, unless it depends on the support."""
    size, atom = factor.size[0], atoms[lane]
    _gather(block[size], gram[atom], atoms)
    line = load(block, size, 0)
    for row in range(size):
        line -= splat_at(block, row, lane) * load(block, row, 0)
        target -= block[row, np.uintp(lane)] * factor.rhs[row]
    store(block, size, 0, line)
    if block[size, lane] <= floor * gram[atom, atom]:
        return False
    pivot = factor.upper[size, size] = math.sqrt(block[size, lane])
    store(block, size, 0, line / splat_at(factor.upper, size, size))
    factor.rhs[size], factor.atoms[size], factor.coef[size] = target / pivot, atom, 0.0
    factor.size[0] = size + 1
    return True
