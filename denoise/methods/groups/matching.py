"""Finding the patches most like a reference patch."""

from typing import NamedTuple

import numpy as np

from denoise.methods.groups.matrices import aligned
from imaging.files.picture import Array
from solvers.kernel_api import LANES, WIDE_REGISTERS, copy, load, splat, splat_at, step, store

_FAR = np.float32(1e37)
# Positions are dealt into this many classes, which must be at least a group's members.
_CLASSES = 128


class Window(NamedTuple):
    """Scratch space for searching a square of patch positions."""

    distances: Array
    bits: Array  # the same memory as flat integers: positive floats sort as their bits do
    minima: Array  # of each class of positions
    near_bits: Array
    near_places: Array
    chosen: Array


def new_window(side: int) -> Window:
    distances = aligned(side, side)
    lists = np.zeros((3, side**2 + 1), np.int32)
    return Window(distances, distances.ravel().view(np.int32), np.zeros(_CLASSES, np.int32), *lists)


@step
def find_group(
    guide: Array, width: int, y: int, x: int, patch: int, window: Window, corners: Array
) -> None:
    """Fill `corners` with that of the patch at (y, x), and those of the patches nearest to it.

    The window slides inward at the edges of the image, which must be large enough to hold it.
    """
    side = len(window.distances)
    top = max(min(y - side // 2, len(guide) - patch + 1 - side), 0)
    left = max(min(x - side // 2, width - patch + 1 - side), 0)
    for i in range(0, side, 4):
        for j in range(0, side, LANES):
            _measure(guide, y, x, top + i, left + j, patch, window.distances, i, j)
    window.distances[y - top, x - left] = _FAR
    near = window.near_bits[: _shortlist(window, len(corners) - 1)]
    _collect(near, _cutoff(near, len(corners) - 1), window.chosen)
    corners[0, 0], corners[0, 1] = y, x
    for member in range(1, len(corners)):
        down, across = divmod(window.near_places[window.chosen[member - 1]], side)
        corners[member, 0], corners[member, 1] = top + down, left + across


@step
def _measure_in_registers(
    guide: Array, y: int, x: int, top: int, left: int, patch: int, out: Array, i: int, j: int
) -> None:
    """Squared distances to the 4×16 patches from (top, left), each image row loaded once."""
    a = b = c = d = splat(0)
    for column in range(patch):
        at = left + column
        p, q, r = load(guide, top, at), load(guide, top + 1, at), load(guide, top + 2, at)
        for row in range(patch):
            s, wanted = load(guide, top + row + 3, at), splat_at(guide, y + row, x + column)
            e, f, g, h = p - wanted, q - wanted, r - wanted, s - wanted
            a, b, c, d = a + e * e, b + f * f, c + g * g, d + h * h
            p, q, r = q, r, s
    for row, sums in enumerate((a, b, c, d)):
        store(out, i + row, j, sums)


@step
def _measure_from_cache(
    guide: Array, y: int, x: int, top: int, left: int, patch: int, out: Array, i: int, j: int
) -> None:
    """The same distances, for a machine that has no registers to spare for image rows."""
    a = b = c = d = splat(0)
    for row in range(top, top + patch):
        for column in range(patch):
            at, wanted = left + column, splat_at(guide, y + row - top, x + column)
            e, f = load(guide, row, at) - wanted, load(guide, row + 1, at) - wanted
            g, h = load(guide, row + 2, at) - wanted, load(guide, row + 3, at) - wanted
            a, b, c, d = a + e * e, b + f * f, c + g * g, d + h * h
    for row, sums in enumerate((a, b, c, d)):
        store(out, i + row, j, sums)


_measure = _measure_in_registers if WIDE_REGISTERS else _measure_from_cache


@step
def _shortlist(window: Window, wanted: int) -> int:
    """List some positions among which are the `wanted` nearest, and return their number.

    A bound that `wanted` classes have a member within is loose enough, and rules out the others.
    """
    bits, minima = window.bits, window.minima
    copy(minima, bits)
    for start in range(_CLASSES, bits.size, _CLASSES):
        dealt = bits[start:]
        for i in range(_CLASSES):
            minima[i] = min(minima[i], dealt[i])
    bound, found = _cutoff(minima, wanted), np.uintp(0)
    for first in window.chosen[: _collect(minima, bound, window.chosen)]:
        for turn in range(bits.size // _CLASSES):
            place = np.uintp(first + turn * _CLASSES)
            window.near_bits[found], window.near_places[found] = bits[place], place
            found += np.uintp(bits[place] <= bound)
    return int(np.intp(found))


@step
def _cutoff(bits: Array, wanted: int) -> np.int32:
    """A bound that `wanted` distances are within, or more if they tie, found by bisection."""
    low, high = np.int32(-1), np.int32(0x7F000000)
    while high - low > 1:
        middle, count = np.int32(low + (high - low) // 2), np.int32(0)
        for i in range(bits.size):
            count = np.int32(count + np.int32(bits[i] <= middle))
        if count == wanted:
            return middle
        low, high = (middle, high) if count < wanted else (low, middle)
    return high


@step
def _collect(bits: Array, cutoff: np.int32, places: Array) -> int:
    """List the distances within the cutoff, without a branch, and return their number."""
    found = np.uintp(0)
    for i in range(bits.size):
        places[found] = i
        found += np.uintp(bits[i] <= cutoff)
    return int(np.intp(found))
