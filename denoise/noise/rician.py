"""The floor of a magnitude image: noise in the real and the imaginary part raises its mean.

A denoiser estimates that mean, so the true value comes from inverting it. The mean and the variance
are those of the Rice distribution (Koay and Basser, 2006).
"""

import cv2
import numpy as np
from scipy.special import i0e, i1e

from denoise.image import Window
from denoise.noise.estimator import NoiseEstimate
from denoise.noise.report import stds_of
from denoise.noise.spectrum import CELL
from imaging.files.picture import Array

# True values, and the means and variances of their magnitudes; all for a noise of 1 in each part.
_TRUE = np.r_[np.linspace(0, 8, 161), np.geomspace(8.5, 1000, 40)]
_QUARTER = _TRUE**2 / 4
_MEANS = np.sqrt(np.pi / 2) * ((1 + 2 * _QUARTER) * i0e(_QUARTER) + 2 * _QUARTER * i1e(_QUARTER))
_VARIANCES = 2 + _TRUE**2 - _MEANS**2
# The noise and the values that it is measured at depend on each other, so they are found in turn.
_ROUNDS = 4


def without_floor(channels: Array, noise: NoiseEstimate, window: Window, is_told: bool) -> Array:
    """Of a window's denoised (C, h, w) channels.

    A noise that `is_told` is that of each part. One that was measured is that of the magnitudes,
    which is less near the floor.
    """
    image = noise.image
    spans, lows = (each[:, None, None] for each in (image.spans, image.lows))
    stds = np.moveaxis(stds_of(noise.report, window), 2, 0)[image.varying].astype(float)
    means, sigmas = lows + spans * channels, np.maximum(stds, 1e-12 * spans)
    for _ in range(0 if is_told else _ROUNDS):
        shown = np.interp(means / sigmas, _MEANS, _VARIANCES).mean(axis=0)
        sigmas = np.sqrt(np.mean(stds**2, axis=0) / _as_measured(shown, means)) + 1e-12 * spans
    floors = sigmas * np.interp(means / sigmas, _MEANS, _MEANS - _TRUE)
    return np.asarray(channels - np.minimum(floors, np.maximum(means, 0)) / spans, np.float32)


def _as_measured(values: Array, means: Array) -> Array:
    """Averaged over a cell, as the noise was. A mask of zeros has no say."""
    weights = np.any(means > 0, axis=0) + 1e-6
    return np.asarray(cv2.blur(values * weights, (CELL, CELL)) / cv2.blur(weights, (CELL, CELL)))
