"""Coding every patch of a plane, a strip at a time, and averaging the results."""

import numpy as np

import solvers
from denoise.methods.patches.coders import NOISE_GAIN, coding_options
from denoise.methods.patches.dct import PATCH
from imaging.files.picture import Array
from solvers.kernel_api import (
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
from solvers.runtime import packed, spans, thread_map

_LENGTH = PATCH * PATCH
_CENTRE = PATCH // 2
# Stands in for no noise at all, which could not be divided by.
_MIN_VARIANCE = np.float32(1e-12)
# Patches in a strip. More spreads Python's overhead; fewer stay in the cache.
_STRIP_PATCHES = 8192


def code_plane(
    plane: Array,
    variances: Array,
    dictionary: solvers.Dictionary,
    solver: str,
    noisy_weight: float,
    max_snr: float,
    n_jobs: int | None,
) -> Array:
    """Denoise a plane of white noise, which has these `variances` at its pixels.

    Its own pixels count as `noisy_weight` patches each. A patch whose contrast is more than
    `max_snr` times the noise is not coded, and counts as its own estimate.
    """
    height, width = plane.shape
    options, atoms = coding_options(solver, _LENGTH), np.ascontiguousarray(dictionary.matrix.T)

    def code_strip(rows: slice) -> Array:
        covered = slice(rows.start, rows.stop + PATCH - 1)
        strip = np.ascontiguousarray(plane[covered])
        sigmas = np.sqrt(np.maximum(variances[covered], _MIN_VARIANCE))
        means = np.empty((rows.stop - rows.start, width - PATCH + 1), np.float32)
        patches = np.empty((means.size, _LENGTH), np.float32)
        corners, sums = np.empty((means.size, 2), np.int32), np.zeros_like(strip)
        count = _extract(strip, sigmas, float(max_snr), means, patches, corners, sums)
        result = solvers.solve(dictionary, patches[:count].T, method=solver, n_jobs=1, **options)
        codes = packed(result)
        _add_means(means, np.empty(width, np.float32), sums)
        _add_codes(atoms, codes.starts, codes.atoms, codes.weights, corners[:count], sigmas, sums)
        return sums

    strips = spans(height - PATCH + 1, max(1, _STRIP_PATCHES // width))
    estimate = np.float32(noisy_weight) * plane
    for rows, sums in zip(strips, thread_map(code_strip, strips, n_jobs), strict=True):
        estimate[rows.start : rows.start + len(sums)] += sums
    estimate /= np.outer(_coverage(height), _coverage(width)) + np.float32(noisy_weight)
    return estimate


def _coverage(length: int) -> Array:
    return np.convolve(np.ones(length - PATCH + 1, np.float32), np.ones(PATCH, np.float32))


@kernel
def _extract(
    strip: Array,
    sigmas: Array,
    max_snr: float,
    means: Array,
    patches: Array,
    corners: Array,
    sums: Array,
) -> int:
    """Find every patch's mean. List those that need a code, centred and scaled to unit noise, and
    return their number. Those above `max_snr` go straight to the `sums`."""
    count = 0
    for y in range(len(means)):
        for x in range(means.shape[1]):
            a, b = load_two(strip, y, x), load_two(strip, y + 2, x)
            c, d = load_two(strip, y + 4, x), load_two(strip, y + 6, x)
            means[y, x] = total((a + b) + (c + d)) / _LENGTH
            mean, scale = splat(means[y, x]), 1 / sigmas[y + _CENTRE, x + _CENTRE]
            a, b, c, d = a - mean, b - mean, c - mean, d - mean
            power = total((a * a + b * b) + (c * c + d * d)) * scale**2 / _LENGTH
            if power > max_snr**2:
                for part, lanes in enumerate((a, b, c, d)):
                    store_two(sums, y + 2 * part, x, load_two(sums, y + 2 * part, x) + lanes)
                continue
            for part, lanes in enumerate((a, b, c, d)):
                store(patches, count, part * LANES, splat(scale) * lanes)
            corners[count, 0], corners[count, 1] = y, x
            count += power > NOISE_GAIN**2
    return count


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
    atoms: Array,
    starts: Array,
    used: Array,
    weights: Array,
    corners: Array,
    sigmas: Array,
    sums: Array,
) -> None:
    # Neighbours overlap, and a load that straddles a recent store stalls: so stride over them.
    for first in range(PATCH):
        for patch in range(first, len(corners), PATCH):
            y, x = corners[patch, 0], corners[patch, 1]
            sigma = sigmas[y + _CENTRE, x + _CENTRE]
            a, b = load_two(sums, y, x), load_two(sums, y + 2, x)
            c, d = load_two(sums, y + 4, x), load_two(sums, y + 6, x)
            for entry in range(starts[patch], starts[patch + 1]):
                atom, weight = used[entry], splat(sigma * weights[entry])
                a, b = a + weight * load(atoms, atom, 0), b + weight * load(atoms, atom, 16)
                c, d = c + weight * load(atoms, atom, 32), d + weight * load(atoms, atom, 48)
            for part, lanes in enumerate((a, b, c, d)):
                store_two(sums, y + 2 * part, x, lanes)
