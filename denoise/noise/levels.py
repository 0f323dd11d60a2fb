"""Estimates of the noise's deviation in one plane."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from denoise.noise.model import cosines
from imaging.picture import Array

BLOCK = 16
_SIDE = 6
_MOST_PATCHES = 70_000
_FEWEST_PATCHES = 8 * _SIDE**2
# Patches are "flat" up to this many times the energy of pure noise. More admits weak texture.
_FLAT_ENERGY = 1.7
# The share of blocks taken to hold nothing but noise. More admits texture; fewer, chance.
_FLATTEST = 0.04
_MOSTLY = 0.6
# Even the quietest hundredth of patches holds the noise: pure noise has twice their variance.
_MOST_OVER_QUIETEST = 3.5
_MEDIAN_STEP = 0.6745 * math.sqrt(2)  # between two samples of unit Gaussian noise


def sample_patches(image: Array, side: int = _SIDE, most: int = _MOST_PATCHES) -> Array:
    """About `most` patches of an (H, W, C) image, as (patches, C, pixels).

    Those that are mostly one value are left out: borders, blown highlights and drawings say
    nothing of the noise.
    """
    height, width, channels = image.shape
    shape, stride = (min(side, height), min(side, width)), math.sqrt(height * width / most)
    windows = sliding_window_view(image, shape, axis=(0, 1))[:: int(stride) + 1, :: int(stride) + 1]
    patches = windows.reshape(-1, channels, shape[0] * shape[1])
    repeats = (patches[..., 1:] == patches[..., :-1]).sum(axis=(1, 2))
    return patches[repeats < _MOSTLY * patches[0].size].astype(np.float64)


def white_deviation(patches: Array) -> float:
    """The deviation of the white part of the noise.

    Pictures fill few directions of patch space and white noise fills all alike, so the least
    eigenvalues of the patches' covariance are the noise's (Chen, Zhu and Heng, 2015). Texture
    leaks into them, so the estimate is repeated on the patches that it shows to be flat.
    """
    if patches.shape[1] < 2 or not len(patches):
        return 0.0
    patches = patches - patches.mean(axis=1, keepdims=True)
    energies = np.einsum("ij,ij->i", patches, patches) / (patches.shape[1] - 1)
    by_steps = float(
        np.median(np.abs(np.diff(patches[:: 1 + len(patches) // 2000]))) / _MEDIAN_STEP
    )
    if len(patches) < _FEWEST_PATCHES:
        return by_steps
    variance = _floor_of_spectrum(patches)
    for reach in (3 * _FLAT_ENERGY, _FLAT_ENERGY):
        flat = energies <= reach * variance
        if flat.sum() < 10 * _FEWEST_PATCHES:
            break
        variance = _floor_of_spectrum(patches[flat])
    variance = min(variance, _MOST_OVER_QUIETEST * float(np.quantile(energies, 0.01)))
    return min(math.sqrt(variance), 2 * by_steps)  # a drawing has edges, but few steps


def _floor_of_spectrum(patches: Array) -> float:
    """The mean of the longest run of least eigenvalues that is not skewed upward."""
    values = np.linalg.eigvalsh(patches.T @ patches / len(patches))[1:]  # the mean's is 0
    while len(values) > 2 and values.mean() > np.median(values):
        values = values[:-1]
    return max(float(values.mean()), 0.0)


class Floor(NamedTuple):
    """What the flattest blocks hold."""

    low: Array  # each plane's deviation at low frequencies
    middle: Array  # and at middle ones
    high: Array
    rise: float  # of the deviation, from the flattest 2% of blocks to the flattest 10%


def floor_of_blocks(blocks: Array) -> Floor:
    """Measure noise that neighbouring pixels share.

    Demosaicing and compression leave a camera's noise little of the highest frequencies, so
    `white_deviation` misses most of it. `blocks` is (blocks, planes, BLOCK²), luminance first.
    """
    squares = blocks.reshape(*blocks.shape[:2], BLOCK, BLOCK)
    energies = (cosines(BLOCK) @ squares @ cosines(BLOCK).T) ** 2
    radius = np.hypot(*np.ogrid[:BLOCK, :BLOCK])
    low, middle = (radius >= 2) & (radius < 3.5), (radius >= 3.5) & (radius < 6)
    high = radius >= 12
    activity = energies[:, 0][:, (radius >= 2) & (radius < 10)].mean(axis=1)
    flattest = energies[np.argsort(activity)[: max(4, int(_FLATTEST * len(blocks)))]]
    bands = np.stack([flattest[..., band].mean(axis=-1) for band in (low, middle, high)], axis=-1)
    least, more = np.quantile(activity, [0.02, 0.1])
    lows, middles, highs = np.sqrt(np.median(bands, axis=0)).T
    return Floor(lows, middles, highs, math.sqrt(more / least) if least > 0 else math.inf)
