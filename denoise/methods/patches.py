"""The dictionary methods: every patch coded by itself, over the DCT or over learned atoms."""

import functools
import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import solvers
from imaging.files.picture import Array
from solvers import SOLVERS, Dictionary
from solvers.runtime import (
    LANES,
    add_scaled,
    aligned_empty,
    clear,
    kernel,
    load,
    load_two,
    packed,
    spans,
    splat,
    splat_at,
    store,
    store_two,
    thread_map,
    total,
)

PATCH = 8
_FREQUENCIES = LANES
_LENGTH = PATCH * PATCH
_CENTRE = PATCH // 2
# Stands in for no noise at all, which could not be divided by.
_MIN_VARIANCE = np.float32(1e-12)
# Patches in a strip. More spreads Python's overhead; fewer stay in the cache.
_STRIP_PATCHES = 8192
# A patch is coded until its RMS residual is this many standard deviations (Elad and Aharon, 2006).
NOISE_GAIN = 1.15
# A patch whose contrast is more than this many standard deviations is kept as it is. Its code would
# take nearly every dimension, and so remove no noise, and float32 could not reach the bound.
MAX_SNR = 128
# Each pass of K-SVD codes every training patch once. Past ten, the atoms barely move.
_N_PASSES = 10
# Training patches per plane. More train better atoms, and take longer.
_MAX_PATCHES = 90_000


@functools.cache
def dct_dictionary() -> Dictionary:
    """256 unit atoms for 8×8 patches: the products of 16 cosines down and 16 across.

    Examples
    --------
    >>> dct_dictionary().shape
    (64, 256)
    """
    return _Separable()


class _Separable(Dictionary):
    """Aᵀr takes a fifth of the work when each atom is a column times a row."""

    def __init__(self) -> None:
        waves = np.cos(np.outer(np.arange(PATCH), np.arange(_FREQUENCIES)) * np.pi / _FREQUENCIES)
        waves[:, 1:] -= waves[:, 1:].mean(axis=0)
        self._waves = (waves / np.linalg.norm(waves, axis=0)).astype(np.float32)
        super().__init__(np.kron(self._waves, self._waves))
        self._build_gram(1)

    def _correlate(self, signals: Array) -> Array:
        correlations = aligned_empty((len(signals), self.shape[1]), np.float32)
        _correlate(self._waves, np.ascontiguousarray(signals, np.float32), correlations)
        return correlations


@kernel
def _correlate(waves: Array, patches: Array, out: Array) -> None:
    for i in range(len(patches)):
        for row in range(PATCH):  # across each row, parked in the output
            sums = splat_at(patches, i, row * PATCH) * load(waves, 0, 0)
            for k in range(1, PATCH):
                sums += splat_at(patches, i, row * PATCH + k) * load(waves, k, 0)
            store(out, i, row * LANES, sums)
        rows = (
            load(out, i, 0), load(out, i, 16), load(out, i, 32), load(out, i, 48),
            load(out, i, 64), load(out, i, 80), load(out, i, 96), load(out, i, 112),
        )  # fmt: skip
        for frequency in range(_FREQUENCIES):  # then down the columns
            sums = splat_at(waves, 0, frequency) * rows[0]
            for k in range(1, PATCH):
                sums += splat_at(waves, k, frequency) * rows[k]
            store(out, i, frequency * LANES, sums)


def training_patches(planes: Array) -> Array:
    """Patches from all over (planes, H, W), one per row."""
    stride = int(np.sqrt(planes[0].size / _MAX_PATCHES)) + 1
    windows = sliding_window_view(planes, (PATCH, PATCH), axis=(1, 2))
    return windows[:, ::stride, ::stride].reshape(-1, PATCH**2)


def learn_atoms(patches: Array, solver: str, n_jobs: int | None) -> Dictionary:
    """Fit atoms to patches of unit noise, one per row, by K-SVD from the DCT."""
    patches = patches - patches.mean(axis=1, keepdims=True)
    powers = np.mean(patches**2, axis=1)
    patches = patches[(powers > NOISE_GAIN**2) & (powers <= MAX_SNR**2)]
    atoms = dct_dictionary().matrix
    if len(patches):
        options = _coding_options(solver, patches.shape[1])
        coder = functools.partial(solvers.solve, method=solver, n_jobs=n_jobs, **options)
        atoms = solvers.learn_dictionary(
            patches.T, atoms.shape[1], coder=coder, init=atoms, n_passes=_N_PASSES
        ).atoms
    return Dictionary(np.asfortranarray(atoms))


def _coding_options(solver: str, length: int) -> dict[str, Any]:
    """The solver's keywords for patches of `length` pixels."""
    entry, bound = SOLVERS[solver], NOISE_GAIN * math.sqrt(length)
    if entry.family == "thresholding":  # the SRGSP paper's settings; `tol` saves a third
        paper = {"n_nonzero": 10, "max_residual": bound, "max_iter": 32, "debias": False}
        return paper | {"tol": 0.03}
    if entry.family == "matching":
        return {"max_residual": bound, "atoms_per_step": 1}
    if solver in ("omp", "ormp", "homotopy"):
        return {"max_residual": bound}
    if entry.family == "lasso":  # a search for the bound's penalty would take many more steps
        return {"lam": 2.0, "tol": 1e-2}
    return {"rho": 3.3**2}  # AMP takes an atom only if it is well above the noise


def code_plane(
    plane: Array,
    variances: Array,
    dictionary: Dictionary,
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
    options, atoms = _coding_options(solver, _LENGTH), np.ascontiguousarray(dictionary.matrix.T)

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
