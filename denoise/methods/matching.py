"""Finding the patches most like a reference patch."""

from typing import NamedTuple

import numpy as np

from denoise.methods.shrinkage import aligned
from imaging.files.picture import Array
from solvers.runtime import LANES, WIDE_REGISTERS, copy, load, splat, splat_at, step, store

_FAR = np.float32(1e37)
_OUTSIDE = np.float32(1e12)
# Positions are dealt into this many classes, which must be at least a group's members.
_CLASSES = 128

# The frame, row and column of a patch's first pixel.
Corner = tuple[int, int, int]


class SearchWindow(NamedTuple):
    """Scratch space for searching a square of patch positions, in each of several frames."""

    distances: Array  # the squares, one below another
    bits: Array  # the same memory as flat integers: positive floats sort as their bits do
    minima: Array  # of each class of positions
    near_bits: Array
    near_places: Array
    chosen: Array
    margin: int  # around each frame of the guide


def new_window(side: int, frames: int, margin: int = 0) -> SearchWindow:
    distances = aligned(frames * side, side)
    lists = np.zeros((3, distances.size + 1), np.int32)
    bits, minima = distances.ravel().view(np.int32), np.zeros(_CLASSES, np.int32)
    return SearchWindow(distances, bits, minima, lists[0], lists[1], lists[2], margin)


def with_margin(guide: Array, margin: int) -> Array:
    """A window that follows a track may reach past a frame's edge. Nothing there will match."""
    return np.pad(guide, [(0, 0), (margin, margin), (margin, margin)], constant_values=_OUTSIDE)


def window_start(position: int, side: int, n_positions: int) -> int:
    """Along one axis, a window is centred on `position`, and slides inward at the edges."""
    return max(min(position - side // 2, n_positions - side), 0)


_window_start = step(window_start)


@step
def find_group(
    guide: Array,
    reference: Corner,
    track: Array,
    depth: int,
    patch: int,
    window: SearchWindow,
    corners: Array,
) -> None:
    """Fill `corners` with the reference patch's, and those of the patches nearest to it.

    `guide` is (frames, height, width), and must be large enough to hold the window. In frame k,
    every patch lies at its corner plus `track[k]`.
    """
    (frame, y, x), side, margin = reference, window.distances.shape[1], window.margin
    n_frames = len(window.distances) // side
    front = _window_start(frame, n_frames, len(guide) - depth + 1)
    top = _window_start(y, side, guide.shape[1] - 2 * margin - patch + 1)
    left = _window_start(x, side, guide.shape[2] - 2 * margin - patch + 1)
    own = frame, y + margin, x + margin
    for k in range(n_frames):
        for i in range(0, side, 4):
            for j in range(0, side, LANES):
                first = front + k, top + i + margin, left + j + margin
                for row, lanes in enumerate(_measure(guide, own, first, track, depth, patch)):
                    store(window.distances, k * side + i + row, j, lanes)
    window.distances[(frame - front) * side + y - top, x - left] = _FAR
    near = window.near_bits[: _shortlist(window, len(corners) - 1)]
    _collect(near, _cutoff(near, len(corners) - 1), window.chosen)
    corners[0, 0], corners[0, 1], corners[0, 2] = reference
    for member in range(1, len(corners)):
        row, j = divmod(window.near_places[window.chosen[member - 1]], side)
        k, i = divmod(row, side)
        corners[member, 0], corners[member, 1], corners[member, 2] = front + k, top + i, left + j


@step
def _on_track(corner: Corner, layer: int, track: Array) -> Corner:
    frame = corner[0] + layer
    return frame, corner[1] + track[frame, 0], corner[2] + track[frame, 1]


@step
def _measure_in_registers(
    guide: Array, reference: Corner, first: Corner, track: Array, depth: int, patch: int
) -> tuple:
    """Squared distances to the 4×16 patches from `first` on, each image row loaded once."""
    a = b = c = d = splat(0)
    for k in range(depth):
        frame, y, x = _on_track(reference, k, track)
        front, top, left = _on_track(first, k, track)
        own, other = guide[frame], guide[front]
        for column in range(patch):
            at = left + column
            p, q, r = load(other, top, at), load(other, top + 1, at), load(other, top + 2, at)
            for row in range(patch):
                s, wanted = load(other, top + row + 3, at), splat_at(own, y + row, x + column)
                e, f, g, h = p - wanted, q - wanted, r - wanted, s - wanted
                a, b, c, d = a + e * e, b + f * f, c + g * g, d + h * h
                p, q, r = q, r, s
    return a, b, c, d


@step
def _measure_from_cache(
    guide: Array, reference: Corner, first: Corner, track: Array, depth: int, patch: int
) -> tuple:
    """The same distances, for a machine that has no registers to spare for image rows."""
    a = b = c = d = splat(0)
    for k in range(depth):
        frame, y, x = _on_track(reference, k, track)
        front, top, left = _on_track(first, k, track)
        own, other = guide[frame], guide[front]
        for row in range(top, top + patch):
            for column in range(patch):
                at, wanted = left + column, splat_at(own, y + row - top, x + column)
                e, f = load(other, row, at) - wanted, load(other, row + 1, at) - wanted
                g, h = load(other, row + 2, at) - wanted, load(other, row + 3, at) - wanted
                a, b, c, d = a + e * e, b + f * f, c + g * g, d + h * h
    return a, b, c, d


_measure = _measure_in_registers if WIDE_REGISTERS else _measure_from_cache


@step
def _shortlist(window: SearchWindow, wanted: int) -> int:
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
