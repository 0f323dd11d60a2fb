"""Gaussian noise that was clipped to a file's range, which shifts the mean and narrows it."""

import math

import numpy as np

from imaging.picture import Array

_erf = np.vectorize(math.erf)


def clipped_moments(true: Array, sigma: float, limits: tuple[float, float]) -> tuple[Array, Array]:
    """The mean and deviation of clip(true + noise)."""
    low, high = ((limit - true) / sigma for limit in limits)
    below, above = (1 + _erf(low / math.sqrt(2))) / 2, (1 - _erf(high / math.sqrt(2))) / 2
    at_low, at_high = (np.exp(-(edge**2) / 2) / math.sqrt(2 * math.pi) for edge in (low, high))
    mean = low * below + high * above + at_low - at_high
    square = (low**2 - 1) * below + (high**2 - 1) * above + 1 + low * at_low - high * at_high
    return true + sigma * mean, sigma * np.sqrt(np.maximum(square - mean**2, 0))


def unclip(means: Array, sigma: float, limits: tuple[float, float]) -> Array:
    """The true values whose clipped, noisy copies have these means."""
    reach = np.linspace(0, min(4 * sigma, (limits[1] - limits[0]) / 2), 64)
    true = np.unique(np.r_[limits[0] + reach, limits[1] - reach])
    return np.interp(means, clipped_moments(true, sigma, limits)[0], true)


def deviation_before_clipping(mean: float, seen: float, limits: tuple[float, float]) -> float:
    sigma = seen
    for _ in range(6 if seen > 0 else 0):
        true = unclip(np.array([mean]), sigma, limits)
        sigma *= seen / float(clipped_moments(true, sigma, limits)[1][0])
    return min(sigma, 2 * seen)
