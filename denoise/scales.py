"""Denoising at several sizes, with the noise made white at each.

A patch cannot see noise that varies more slowly than the patch is wide, but in a smaller copy of
the image it can. The lowest frequencies of an image's DCT are such a copy. So each size is
denoised by itself, and hands its lower frequencies up to the next (Facciolo, Pierazzo and Morel,
2017). Dividing the same DCT by the noise's amplitude makes the noise white.
"""

from collections.abc import Callable

import numpy as np
from scipy.fft import dctn, idctn, next_fast_len

from denoise.noise.spectrum import KNOTS
from imaging.files.picture import Array

# Takes (planes, H, W) of white unit noise, and how many times they have been halved.
Denoiser = Callable[[Array, int], Array]

_MOST_HALVINGS = 3
_SMALLEST_SIDE = 32
# A copy's share falls from all of its lowest frequency to none at this part of its highest.
# More clears smooth ground better, and rings beside edges.
_HANDED_UP = 0.9
# Whitening takes the noise's power to be at least this share of its peak in that plane, and this
# share of its peak in any. Less sharpens the picture until its patches no longer match.
_LEAST_POWER, _LEAST_POWER_OF_ANY = 0.003, 1e-4
# Where the noise's power is under this share of that, part of what is removed is put back.
_ALL_NOISE = 0.4


def noise_in(planes: Array, spectra: Array, denoiser: Denoiser, threads: int) -> Array:
    """What to take from (planes, H, W), whose noise has these spectra."""

    def at_scale(coefficients: Array, power: Array, halvings: int) -> Array:
        assumed = _floored(power)
        amplitude = np.sqrt(assumed)
        noisy = _inverse(coefficients / amplitude, threads)
        noise = _forward(noisy - denoiser(noisy, halvings), threads)
        # Where less noise is there than was assumed, most of what came out is picture.
        noise *= amplitude * np.minimum(power / (_ALL_NOISE * assumed), 1)
        height, width = (side // 2 for side in noise.shape[1:])
        if halvings < _MOST_HALVINGS and min(height, width) >= _SMALLEST_SIDE:
            low = np.s_[:, :height, :width]
            small = at_scale(coefficients[low], power[low], halvings + 1)
            share = np.maximum(1 - _frequencies(height, width) / _HANDED_UP, 0)
            noise[low] += share * (small - noise[low])
        return noise

    _, height, width = planes.shape
    extra = [(0, next_fast_len(side, real=True) - side) for side in (height, width)]
    padded = np.pad(planes, [(0, 0), *extra], "symmetric")  # other lengths transform far slower
    noise = at_scale(_forward(padded, threads), _power(padded, spectra), 0)
    return _inverse(noise, threads)[:, :height, :width]


def whitened(planes: Array, spectra: Array) -> Array:
    """The planes as the denoiser sees them at full size."""
    return _inverse(_forward(planes, 1) / np.sqrt(_floored(_power(planes, spectra))), 1)


def _power(planes: Array, spectra: Array) -> Array:
    """Of the noise, in each of the planes' DCT coefficients."""
    spectra = spectra.astype(np.float32)
    if not np.ptp(spectra, axis=1).any():
        return spectra[:, :1, None]
    steps = np.arange(1500)  # thousandths of Nyquist
    tables = np.array([np.interp(steps / 1000, KNOTS, spectrum) for spectrum in spectra], "f4")
    return tables.take((1000 * _frequencies(*planes.shape[1:])).astype(np.intp), axis=1)


def _floored(power: Array) -> Array:
    peaks = power[:, :1, :1]
    return np.maximum(power, np.maximum(_LEAST_POWER * peaks, _LEAST_POWER_OF_ANY * peaks.max()))


def _frequencies(height: int, width: int) -> Array:
    down, across = (np.arange(side, dtype=np.float32) / side for side in (height, width))
    return np.sqrt(down[:, None] ** 2 + across**2)


def _forward(planes: Array, threads: int) -> Array:
    return dctn(planes, axes=(1, 2), norm="ortho", workers=threads)


def _inverse(coefficients: Array, threads: int) -> Array:
    return idctn(coefficients, axes=(1, 2), norm="ortho", workers=threads)
