"""Loops over one vector, written so that the compiler vectorises them."""

import math

import numpy as np
from numpy.typing import DTypeLike

from solvers.core.checks import Array
from solvers.kernels.jit import step

_CACHE_LINE = 64


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An array that starts a cache line, so that no vector load or store straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _CACHE_LINE, np.uint8)
    skip = -room.ctypes.data % _CACHE_LINE
    return room[skip : skip + size].view(dtype).reshape(shape)


@step
def dot(left: Array, right: Array) -> float:
    """Inner product over the length of `left`."""
    total = left.dtype.type(0)
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@step
def add_scaled(target: Array, scale: float, source: Array) -> None:
    """target += scale · source, in the target's precision."""
    factor = target.dtype.type(scale)
    for i in range(target.size):
        target[i] += factor * source[i]


@step
def copy(target: Array, source: Array) -> None:
    for i in range(target.size):
        target[i] = source[i]


@step
def clear(target: Array) -> None:
    for i in range(target.size):
        target[i] = 0


@step
def first_equal(values: Array, value: int) -> int:
    """The first index of a value that is there, in a branch-free pass that vectorises."""
    last = np.int32(values.size - 1)
    first = last
    for i in range(values.size):
        first = min(first, np.int32(i) if values[i] == value else last)
    return int(first)


@step
def largest(scores: Array, chosen: Array) -> int:
    """Put the indices of the largest positive scores in `chosen`, best first; return how many."""
    count = 0
    if chosen.size == 0:
        return count
    threshold = scores.dtype.type(0)
    for index in range(scores.size):
        if scores[index] <= threshold:
            continue
        if count < chosen.size:
            count += 1
            _sift_up(scores, chosen[:count], index)
        else:
            _sift_down(scores, chosen, index)
        if count == chosen.size:
            threshold = scores[chosen[0]]
    for last in range(count - 1, 0, -1):
        weakest = chosen[0]
        _sift_down(scores, chosen[:last], chosen[last])
        chosen[last] = weakest
    return count


@step
def _sift_up(scores: Array, heap: Array, index: int) -> None:
    """Insert `index` in a min-heap whose last place is free."""
    place = heap.size - 1
    while place > 0 and scores[heap[(place - 1) >> 1]] >= scores[index]:
        heap[place] = heap[(place - 1) >> 1]
        place = (place - 1) >> 1
    heap[place] = index


@step
def _sift_down(scores: Array, heap: Array, index: int) -> None:
    """Replace the root of a min-heap with `index`."""
    place = 0
    while 2 * place + 1 < heap.size:
        child = 2 * place + 1
        if child + 1 < heap.size:
            child += scores[heap[child + 1]] < scores[heap[child]]
        if scores[heap[child]] >= scores[index]:
            break
        heap[place] = heap[child]
        place = child
    heap[place] = index
