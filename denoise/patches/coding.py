"""Coding every patch of a plane, a strip at a time, and averaging the results."""

import numpy as np

import solvers
from denoise.patches.coders import NOISE_GAIN, coding_options
from denoise.patches.dct import PATCH
from imaging.files.picture import Array
from solvers.compiling import (
    LANES,
    add_scaled,
    clear,
    kernel,
    load,
    load_two,
    splat,
    store,
    store_two,
    total,
)
from solvers.running import packed, spans, thread_map

_LENGTH = PATCH * PATCH
# Patches in a strip. More spreads Python's overhead; fewer stay in the cache.
_STRIP_PATCHES = 8192


def code_plane(
    plane: Array,
    dictionary: solvers.Dictionary,
    solver: str,
    noisy_weight: float,
    n_jobs: int | None,
) -> Array:
    """Denoise a plane of unit noise. Its own pixels count `noisy_weight` patches each."""
    height, width = plane.shape
    options = coding_options(solver, _LENGTH)

    def code_strip(rows: slice) -> Array:
        strip = np.ascontiguousarray(plane[rows.start : rows.stop + PATCH - 1])
        means, patches, corners = busy_patches(strip)
        codes = packed(solvers.solve(dictionary, patches.T, method=solver, n_jobs=1, **options))
        sums = np.zeros_like(strip)
        _add_means(means, np.empty(width, np.float32), sums)
        _add_codes(dictionary.by_atom, codes.starts, codes.atoms, codes.weights, corners, sums)
        return sums

    strips = spans(height - PATCH + 1, max(1, _STRIP_PATCHES // width))
    estimate = np.float32(noisy_weight) * plane
    for rows, sums in zip(strips, thread_map(code_strip, strips, n_jobs), strict=True):
        estimate[rows.start : rows.start + len(sums)] += sums
    estimate /= np.outer(_coverage(height), _coverage(width)) + np.float32(noisy_weight)
    return estimate


def busy_patches(strip: Array) -> tuple[Array, Array, Array]:
    """Every patch's mean; and those that hold more than noise, centred, with their corners."""
    means = np.empty((len(strip) - PATCH + 1, strip.shape[1] - PATCH + 1), np.float32)
    patches = np.empty((means.size, _LENGTH), np.float32)
    corners = np.empty((means.size, 2), np.int32)
    found = _extract(strip, _LENGTH * NOISE_GAIN**2, means, patches, corners)
    return means, patches[:found], corners[:found]


def _coverage(length: int) -> Array:
    return np.convolve(np.ones(length - PATCH + 1, np.float32), np.ones(PATCH, np.float32))


@kernel
def _extract(strip: Array, bound: float, means: Array, patches: Array, corners: Array) -> int:
    found = 0
    for y in range(len(means)):
        for x in range(means.shape[1]):
            a, b = load_two(strip, y, x), load_two(strip, y + 2, x)
            c, d = load_two(strip, y + 4, x), load_two(strip, y + 6, x)
            means[y, x] = total((a + b) + (c + d)) / _LENGTH
            mean = splat(means[y, x])
            a, b, c, d = a - mean, b - mean, c - mean, d - mean
            for part, lanes in enumerate((a, b, c, d)):
                store(patches, found, part * LANES, lanes)
            corners[found, 0], corners[found, 1] = y, x
            found += total((a * a + b * b) + (c * c + d * d)) > bound
    return found


@kernel
def _add_means(means: Array, line: Array, sums: Array) -> None:
    for y in range(len(means)):
        clear(line)
        for column in range(PATCH):
            add_scaled(line[column : column + means.shape[1]], 1.0, means[y])
        for row in range(PATCH):
            add_scaled(sums[y + row], 1.0, line)


@kernel
def _add_codes(
    atoms: Array, starts: Array, used: Array, weights: Array, corners: Array, sums: Array
) -> None:
    # Neighbours overlap, and a load that straddles a recent store stalls: so stride over them.
    for first in range(PATCH):
        for patch in range(first, len(corners), PATCH):
            y, x = corners[patch, 0], corners[patch, 1]
            a, b = load_two(sums, y, x), load_two(sums, y + 2, x)
            c, d = load_two(sums, y + 4, x), load_two(sums, y + 6, x)
            for entry in range(starts[patch], starts[patch + 1]):
                atom, weight = used[entry], splat(weights[entry])
                a, b = a + weight * load(atoms, atom, 0), b + weight * load(atoms, atom, 16)
                c, d = c + weight * load(atoms, atom, 32), d + weight * load(atoms, atom, 48)
            for part, lanes in enumerate((a, b, c, d)):
                store_two(sums, y + 2 * part, x, lanes)
