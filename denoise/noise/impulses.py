"""Impulses: hot and dead pixels, and salt and pepper.

The network says which cells hold any, and how many: it has learned to tell them from photons,
stars and the dots of letters. Within those cells, a mixture model picks the pixels. Each is either
its neighbours' median plus a heavy-tailed error, or an impulse: stuck at black, stuck at white, or
of any value. A pixel that shares its excess with its neighbours is a star, and is spared.
"""

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr

from denoise.image import Window, smooth_fill
from denoise.noise.network import Cells, per_pixel
from denoise.noise.spectrum import CELL, variance_of
from imaging.files.picture import Array

# Of Student's t, for the error of a median's prediction. Fewer spare more detail and more impulses.
_DEGREES_OF_FREEDOM = 4
# The least error that is expected, as a fraction of the range: about one level of 8 bits.
_MIN_ERROR = 0.004
# From the neighbours' median absolute error to a standard deviation, as for a Gaussian.
_TEXTURE_GAIN = 1.48
# Texture hides impulses from the network, so a cell has at least the mean rate of a square of this
# many cells a side; unless that is under this many impulses per cell, as beside one hot pixel.
_NEIGHBOURHOOD = 7
_MIN_SHARED_IMPULSES = 0.3
# A pixel is the peak of a spot if its four neighbours have this fraction of its excess, as they do
# from a width (FWHM) of one pixel on; and if that is this many times their noise.
_MIN_SHARED_FRACTION = 0.06
_MIN_SHARED_SCORE = 1.6
# From this rate on, a peak is far likelier to be an impulse on a fine detail than a spot.
_DENSE_RATE = 0.01

_DISTANCES = np.abs(np.indices((5, 5)) - 2)
_BESIDE, _RING = _DISTANCES.sum(axis=0) == 1, _DISTANCES.max(axis=0) == 2


def suspected(cells: Cells) -> Array:
    """The prior probability that a pixel is an impulse, for each cell."""
    traits = cells.traits
    own = np.where(traits.has_impulses > 0.5, np.maximum(traits.impulse_rate, CELL**-2), 0)
    nearby = cv2.blur(own, (_NEIGHBOURHOOD, _NEIGHBOURHOOD))
    return np.maximum(own, np.where(nearby * CELL**2 > _MIN_SHARED_IMPULSES, nearby, 0))


def find_impulses(channels: Array, cells: Cells, window: Window) -> Array:
    """Mark the impulses in a window's (C, h, w) channels."""
    prior = per_pixel(suspected(cells), window, cv2.INTER_NEAREST)
    if not prior.any():
        return np.zeros(channels.shape, bool)
    variances = [per_pixel(variance, window) for variance in variance_of(cells.channel_powers)]
    return np.array([_in_channel(*pair, prior) for pair in zip(channels, variances, strict=True)])


def _in_channel(channel: Array, noise_variance: Array, prior: Array) -> Array:
    """A wide median withstands dense impulses. Once they are repaired, a narrow one is closer."""
    found, candidates = np.zeros(channel.shape, bool), prior > 0
    for side in (5, 3):
        repaired = smooth_fill(channel, found)
        predicted = cv2.medianBlur(repaired, side)
        texture = cv2.blur(cv2.medianBlur(np.abs(repaired - predicted), 3), (3, 3))
        errors = np.sqrt(noise_variance + (_TEXTURE_GAIN * texture) ** 2 + _MIN_ERROR**2)
        found[candidates] = _are_impulses(
            *(x[candidates] for x in (channel, predicted, errors, prior))
        )
    alone = found & (prior.mean() < _DENSE_RATE)
    found[alone] = ~_are_spots(channel, alone, np.sqrt(noise_variance[alone]))
    return found


def _are_spots(channel: Array, marked: Array, stds: Array) -> Array:
    """Whether these pixels share their excess with their neighbours, as even a sharp star does."""
    near = sliding_window_view(np.pad(channel, 2, "reflect"), (5, 5))[marked]
    ring = near[:, _RING]
    background = np.median(ring, axis=1)
    unevenness = np.median(np.abs(ring - background[:, None]), axis=1)
    excess = near[:, 2, 2] - background
    shared = np.sign(excess) * (np.median(near[:, _BESIDE], axis=1) - background)
    by_chance = _MIN_SHARED_SCORE * np.maximum(stds, _TEXTURE_GAIN * unevenness)
    return np.asarray(shared > np.maximum(_MIN_SHARED_FRACTION * np.abs(excess), by_chance))


def _are_impulses(values: Array, predicted: Array, errors: Array, prior: Array) -> Array:
    """Compare the two likelihoods: densities, or at black and white, the probability of being
    clipped there. The mix of the three kinds of impulse is fitted by expectation–maximisation."""
    kinds = (values <= 0) + 2 * (values >= 1)
    scores = np.abs(values - predicted) / errors
    likelihoods = 3 / 8 * (1 + scores**2 / _DEGREES_OF_FREEDOM) ** -2.5 / errors
    likelihoods[kinds > 0] = ndtr(-scores[kinds > 0])
    odds, mix = prior / (1 - prior + 1e-6) / (likelihoods + 1e-20), np.full(3, 1 / 3)
    for _ in range(3):
        posteriors = 1 - 1 / (1 + odds * mix[kinds])
        counts = np.bincount(kinds, posteriors, 3) + 0.1
        mix = counts / counts.sum()
    return np.asarray(odds * mix[kinds] > 1)
