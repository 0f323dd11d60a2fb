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

from denoise.methods.passes import empty_with_slack
from denoise.noise.spectrum import power_at
from imaging.files.picture import Array

# Takes (planes, pages, H, W) of white noise, its variance at each pixel and the number of halvings.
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
# Spectra are tabulated at this many steps up to Nyquist.
_STEPS = 1000


def noise_in(
    planes: Array, spectra: Array, levels: Array, denoiser: WhiteDenoiser, threads: int
) -> Array:
    """What to take from (planes, pages, H, W), whose noise has these spectra times these levels."""

    def at_scale(coefficients: Array, steps: Array, levels: Array, halvings: int) -> Array:
        noisy = empty_with_slack(coefficients.shape)
        noisy = _inverse(np.divide(coefficients, amplitudes.take(steps, axis=1), noisy), threads)
        noisy -= denoiser(noisy, levels, halvings)
        noise = _forward(noisy, threads)
        noise *= gains.take(steps, axis=1)
        height, width = (side // 2 for side in noise.shape[2:])
        if halvings < _MAX_HALVINGS and min(height, width) >= _MIN_SIDE:
            low = np.s_[..., :height, :width]
            small_levels = np.array(
                [[cv2.resize(x, (width, height)) for x in row] for row in levels]
            )
            small = at_scale(coefficients[low], steps[low], small_levels, halvings + 1)
            small -= noise[low]
            small *= np.maximum(1 - _frequencies(height, width) / _CROSSOVER, 0)
            noise[low] += small
        return noise

    height, width = planes.shape[2:]
    # Other lengths transform far slower.
    extra = [(0, next_fast_len(side, real=True) - side) for side in (height, width)]
    padded = np.pad(planes, [(0, 0), (0, 0), *extra], "symmetric")
    if padded.shape != levels.shape:
        levels = np.pad(levels, [(0, 0), (0, 0), *extra], "symmetric")
    steps, (amplitudes, gains) = _frequency_steps(padded, spectra), _whitening(spectra)
    noise = at_scale(_forward(padded, threads), steps, levels, 0)
    return _inverse(noise, threads)[..., :height, :width]


def whitened(planes: Array, spectra: Array) -> Array:
    """The planes as the denoiser sees them at full size."""
    amplitudes = _whitening(spectra)[0].take(_frequency_steps(planes, spectra), axis=1)
    return _inverse(_forward(planes.copy(), 1) / amplitudes, 1)


def _whitening(spectra: Array) -> tuple[Array, Array]:
    """For each plane and step of frequency: what to divide the picture by, and what to multiply
    the removed noise by."""
    frequencies = np.arange(1.5 * _STEPS) / _STEPS
    power = np.array([power_at(frequencies, spectrum) for spectrum in spectra], np.float32)
    peaks = power[:, :_STEPS].max(axis=1, keepdims=True)
    assumed = np.maximum(power, np.maximum(_MIN_POWER * peaks, _MIN_POWER_OF_ANY * peaks.max()))
    # Where less noise is there than was assumed, most of what comes out is picture.
    return np.sqrt(assumed), np.sqrt(assumed) * np.minimum(power / (_ALL_NOISE * assumed), 1)


def _frequency_steps(planes: Array, spectra: Array) -> Array:
    """Of each of the planes' DCT coefficients, as (1, H, W). For white noise, one will do."""
    if not np.ptp(spectra, axis=1).any():
        return np.zeros((1, 1, 1), np.intp)
    return (_STEPS * _frequencies(*planes.shape[2:])).astype(np.intp)[None]


def _frequencies(height: int, width: int) -> Array:
    down, across = (np.arange(side, dtype=np.float32) / side for side in (height, width))
    return np.sqrt(down[:, None] ** 2 + across**2)


def _forward(planes: Array, threads: int) -> Array:
    """It overwrites its argument, as `_inverse` does: fresh memory is slow."""
    return dctn(planes, axes=(2, 3), norm="ortho", overwrite_x=True, workers=threads)


def _inverse(coefficients: Array, threads: int) -> Array:
    return idctn(coefficients, axes=(2, 3), norm="ortho", overwrite_x=True, workers=threads)
