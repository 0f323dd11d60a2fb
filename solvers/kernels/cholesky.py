"""A Cholesky factor of the support's Gram matrix that atoms enter and leave in O(k²).

With H the Gram matrix of the support and t one target for each of its atoms, the factor keeps
the upper triangle R with RᵀR = H and the vector u = R⁻ᵀt. Solving Hx = t is then one back
substitution, and ‖u‖² = tᵀH⁻¹t comes free. The factor is float64 whatever the dictionary is.
"""

import math
from typing import NamedTuple

import numpy as np

from solvers.core.checks import Array
from solvers.kernels.jit import step
from solvers.kernels.simd import LANES, load, splat_at, store
from solvers.kernels.vectors import add_scaled, aligned_empty, clear, copy, dot


class Factor(NamedTuple):
    """The support and its factor. Vectors have one entry per slot; `size[0]` slots are in use."""

    upper: Array
    rhs: Array
    atoms: Array
    signs: Array
    coef: Array
    work: Array
    size: Array


def new_factor(capacity: int, *batch: int) -> Factor:
    """An empty factor with room for `capacity` atoms, or a stack of them."""
    shape, floats = (*batch, capacity), np.zeros((4, *batch, capacity))
    atoms, size = np.zeros(shape, np.int64), np.zeros((*batch, 1), np.int64)
    upper = np.empty((*shape, capacity))
    return Factor(upper, floats[0], atoms, floats[1], floats[2], floats[3], size)


@step
def forward_substitute(factor: Factor, vector: Array) -> None:
    """Overwrite `vector` with R⁻ᵀ·vector, four rows of R to each pass over it."""
    upper, size = factor.upper, factor.size[0]
    for first in range(0, size, 4):
        last = min(first + 4, size)
        for row in range(first, last):
            value = vector[row]
            for above in range(first, row):
                value -= vector[above] * upper[above, row]
            vector[row] = value / upper[row, row]
        if last < size:
            rest = vector[last:size]
            a, b, c, d = vector[first], vector[first + 1], vector[first + 2], vector[first + 3]
            p, q = upper[first, last:], upper[first + 1, last:]
            r, s = upper[first + 2, last:], upper[first + 3, last:]
            for i in range(rest.size):
                rest[i] -= a * p[i] + b * q[i] + c * r[i] + d * s[i]


@step
def back_substitute(factor: Factor, vector: Array, out: Array) -> None:
    """out = R⁻¹·vector. The two may be the same array."""
    upper, size = factor.upper, factor.size[0]
    for row in range(size - 1, -1, -1):
        known = dot(upper[row, row + 1 : size], out[row + 1 : size])
        out[row] = (vector[row] - known) / upper[row, row]


@step
def gather_products(factor: Factor, gram_row: Array) -> None:
    """Put an atom's products with the support in `factor.work`, as `append` needs them."""
    for slot in range(factor.size[0]):
        factor.work[slot] = gram_row[factor.atoms[slot]]


@step
def append(factor: Factor, atom: int, squared_norm: float, target: float, floor: float) -> bool:
    """Give `atom` the next slot, with a zero coefficient, unless it depends on the support.

    On entry `factor.work` holds the atom's products with the support, and `squared_norm` is its
    product with itself. It counts as dependent if less than the fraction `floor` of that
    lies outside the support's span; `work` is then left holding R⁻ᵀ of those products.
    """
    size = factor.size[0]
    forward_substitute(factor, factor.work)
    column = factor.work[:size]
    pivot = squared_norm - dot(column, column)
    if pivot <= floor * squared_norm or size == factor.atoms.size:
        return False
    pivot = math.sqrt(pivot)
    for row in range(size):
        factor.upper[row, size] = column[row]
    factor.upper[size, size] = pivot
    factor.rhs[size] = (target - dot(column, factor.rhs)) / pivot
    factor.atoms[size] = atom
    factor.coef[size] = 0.0
    factor.size[0] = size + 1
    return True


@step
def remove(factor: Factor, slot: int) -> None:
    """Delete a slot's column, and restore the triangle by Givens rotations."""
    upper, rhs = factor.upper, factor.rhs
    size = factor.size[0] - 1
    for row in range(size + 1):
        _shift_left(upper[row, max(slot, row - 1) : size + 1])
    for row in range(slot, size):
        top, bottom = upper[row, row:size], upper[row + 1, row:size]
        radius = math.sqrt(top[0] * top[0] + bottom[0] * bottom[0])
        cos, sin = top[0] / radius, bottom[0] / radius
        for i in range(top.size):
            top[i], bottom[i] = cos * top[i] + sin * bottom[i], cos * bottom[i] - sin * top[i]
        first, second = rhs[row], rhs[row + 1]
        rhs[row], rhs[row + 1] = cos * first + sin * second, cos * second - sin * first
        factor.atoms[row] = factor.atoms[row + 1]
        factor.signs[row] = factor.signs[row + 1]
        factor.coef[row] = factor.coef[row + 1]
    factor.size[0] = size


@step
def _shift_left(values: Array) -> None:
    for i in range(values.size - 1):
        values[i] = values[i + 1]


@step
def descend(factor: Factor) -> None:
    """Move `coef` to the solution of Hx = t, dropping each atom that would change sign.

    This is the inner loop of Lawson and Hanson's active-set method. It never raises the
    objective ½xᵀHx − tᵀx, and it leaves every coefficient with its slot's sign.
    """
    solution, coef = factor.work, factor.coef
    while True:
        size = factor.size[0]
        back_substitute(factor, factor.rhs, solution)
        fraction, leaving = 1.0, -1
        for slot in range(size):
            if solution[slot] * factor.signs[slot] <= 0.0:
                crossing = coef[slot] / (coef[slot] - solution[slot]) if coef[slot] != 0.0 else 0.0
                if crossing <= fraction:
                    fraction, leaving = crossing, slot
        if leaving < 0:
            copy(coef[:size], solution)
            return
        add_scaled(solution[:size], -1.0, coef)
        add_scaled(coef[:size], fraction, solution)
        remove(factor, leaving)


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
