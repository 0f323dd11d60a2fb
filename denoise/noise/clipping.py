"""Gaussian noise that was clipped to a file's range, which shifts the mean and narrows it."""

import functools
import math

import numpy as np
from scipy.special import ndtr

from imaging.files.picture import Array

Limits = tuple[float, float]
UNCLIPPED: Limits = (-math.inf, math.inf)

# Values were clipped if at least this share of them are the least, or the greatest.
_PILED_UP = 1 / 2000


def clipping_limits(values: Array) -> Limits:
    """0 and 1, between which the values lie; or infinity at an end where they do not pile up."""
    piled = [np.count_nonzero(values == end) > 2 + _PILED_UP * values.size for end in (0, 1)]
    return 0.0 if piled[0] else -math.inf, 1.0 if piled[1] else math.inf


def variance_before_clipping(means: Array, variances: Array, limits: Limits) -> Array:
    """Undo the narrowing, for noise that was measured at these means."""
    distances, shares = _narrowing()
    deviations = np.sqrt(variances) + 1e-30
    for room in (means - limits[0], limits[1] - means):
        variances = variances / np.interp(room / deviations, distances, shares)
    return variances


@functools.cache
def _narrowing() -> tuple[Array, Array]:
    """For max(z + unit noise, 0) and z ≥ 0: its mean over its deviation, and its variance."""
    z = np.linspace(0, 4, 41)
    density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    means = z * ndtr(z) + density
    variances = (z**2 + 1) * ndtr(z) + z * density - means**2
    return means / np.sqrt(variances), variances
