"""Denoising at several sizes, with the noise made white at each.

A patch cannot see noise that varies more slowly than the patch is wide, but in a smaller copy of
the image it can. The lowest frequencies of an image's DCT are such a copy. So each size is
denoised by itself, and hands its lower frequencies up to the next (Facciolo, Pierazzo and Morel,
2017). Dividing the same DCT by the noise's amplitude makes the noise white.
"""

from collections.abc import Callable

import cv2
import numpy as np
from scipy.fft import dctn, idctn, next_fast_len

from denoise.image import BULK
from denoise.methods.passes import empty_with_slack
from imaging.files.picture import Array

# Takes (planes, frames, H, W) of white noise, its variance at each pixel, and the halvings.
WhiteDenoiser = Callable[[Array, Array, int], Array]

_MAX_HALVINGS = 3
_MIN_SIDE = 32
# A smaller copy's weight falls from 1 at its lowest frequency to 0 at this fraction of its highest.
# More clears smooth regions better, and rings beside edges.
_CROSSOVER = 0.9
# Whitening takes the noise's power to be at least this fraction of its peak in that plane. Less
# sharpens the picture until its patches no longer match.
_MIN_POWER = 0.003
# And at least this fraction of its peak in any plane, for a plane with almost no noise.
_MIN_POWER_OF_ANY = 1e-4
# Where the noise's power is under this fraction of that floor, part of what is removed is put back.
_ALL_NOISE = 0.4
# Smaller copies see values up to this many σ, and the bulk's own width, outside the bulk.
_MAX_RINGING_HEIGHT = 10


def noise_in(
    planes: Array, spectra: Array, levels: Array, denoiser: WhiteDenoiser, threads: int
) -> Array:
    """What to take from (planes, frames, H, W), whose noise is these spectra times these levels."""
    height, width = planes.shape[2:]
    # Other lengths transform far slower.
    extra = [(0, next_fast_len(side, real=True) - side) for side in (height, width)]
    padded = np.pad(planes, [(0, 0), (0, 0), *extra], "symmetric")
    if padded.shape != levels.shape:
        levels = np.pad(levels, [(0, 0), (0, 0), *extra], "symmetric")
    whitening = _whitening(spectra, padded.shape)
    tamed = _without_outliers(padded)
    coefficients = _forward(padded, threads)
    for_halving = coefficients if tamed is None else _forward(tamed, threads)
    noise = _at_scale(coefficients, for_halving, levels, whitening, denoiser, threads)
    return _inverse(noise, threads)[..., :height, :width]


def _at_scale(
    coefficients: Array,
    for_halving: Array,
    levels: Array,
    whitening: tuple[Array, Array],
    denoiser: WhiteDenoiser,
    threads: int,
    halvings: int = 0,
) -> Array:
    """The noise's DCT, from this size of the planes and from each smaller one."""
    amplitudes, gains = whitening
    own = np.s_[..., : coefficients.shape[2], : coefficients.shape[3]]
    noisy = empty_with_slack(coefficients.shape)
    noisy = _inverse(np.divide(coefficients, amplitudes[own], noisy), threads)
    noisy -= denoiser(noisy, levels, halvings)
    noise = _forward(noisy, threads)
    noise *= gains[own]
    height, width = (side // 2 for side in noise.shape[2:])
    if halvings < _MAX_HALVINGS and min(height, width) >= _MIN_SIDE:
        low = np.s_[..., :height, :width]
        half = for_halving[low]
        half_levels = np.array([[cv2.resize(x, (width, height)) for x in row] for row in levels])
        small = _at_scale(half, half, half_levels, whitening, denoiser, threads, halvings + 1)
        small -= noise[low]
        small *= np.maximum(1 - _frequencies(height, width) / _CROSSOVER, 0)
        noise[low] += small
    return noise


def whitened(planes: Array, spectra: Array) -> Array:
    """The planes as the denoiser sees them at full size."""
    return _inverse(_forward(planes.copy(), 1) / _whitening(spectra, planes.shape)[0], 1)


def _without_outliers(planes: Array) -> Array | None:
    """A clipped copy, if any value lies so far outside the bulk that it would ring across a
    smaller copy of the image."""
    within = 1, 2, 3
    low, high = np.quantile(planes[..., ::8, ::8], BULK, axis=within, keepdims=True)
    low, high = low - (margin := high - low + _MAX_RINGING_HEIGHT), high + margin
    ends = planes.min(axis=within, keepdims=True), planes.max(axis=within, keepdims=True)
    if np.all((low <= ends[0]) & (ends[1] <= high)):
        return None
    return planes.clip(low, high).astype(np.float32)


def _whitening(spectra: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """For the DCT of planes of this shape: what to divide the picture by, and what to multiply the
    removed noise by."""
    peaks = spectra.max(axis=(1, 2), keepdims=True)
    assumed = np.maximum(spectra, np.maximum(_MIN_POWER * peaks, _MIN_POWER_OF_ANY * peaks.max()))
    # Where less noise is there than was assumed, most of what comes out is picture.
    gains = np.sqrt(assumed) * np.minimum(spectra / (_ALL_NOISE * assumed), 1)

    def at_coefficients(tables: Array) -> Array:
        tables = tables.astype(np.float32)
        if tables[0].size > 1:
            tables = np.array([cv2.resize(table, (shape[3], shape[2])) for table in tables])
        return tables[:, None]

    return at_coefficients(np.sqrt(assumed)), at_coefficients(gains)


def _frequencies(height: int, width: int) -> Array:
    down, across = (np.arange(side, dtype=np.float32) / side for side in (height, width))
    return np.sqrt(down[:, None] ** 2 + across**2)


def _forward(planes: Array, threads: int) -> Array:
    """It overwrites its argument, as `_inverse` does: fresh memory is slow."""
    return dctn(planes, axes=(2, 3), norm="ortho", overwrite_x=True, workers=threads)


def _inverse(coefficients: Array, threads: int) -> Array:
    return idctn(coefficients, axes=(2, 3), norm="ortho", overwrite_x=True, workers=threads)
