"""The level of white noise where there are no flat blocks: in dense text, and in tiny images."""

import numpy as np

from denoise.noise.clipping import Limits, variance_before_clipping
from denoise.noise.sampling import Sample

_SIDE = 3
# A window is flat up to this many times the noise's variance. Less reads clipped noise too low.
_FLAT_VARIANCE = 3.2
# The search starts from the flattest windows: this share of them, or this many.
_FLATTEST, _FEWEST = 0.02, 20
_MEDIAN_STEP = 0.6745 * np.sqrt(2)  # between two samples of unit Gaussian noise


def white_deviation(channel: Sample, limits: Limits) -> float:
    """The deviation in the quietest cluster of 3×3 windows, which fit between strokes."""
    windows = channel.blocks(_SIDE, most=40_000)[0]
    if len(windows) < _FEWEST:
        steps = np.diff(channel.planes[0][channel.usable])
        return float(np.median(np.abs(steps)) / _MEDIAN_STEP) if steps.size else 0.0
    variances = (windows - windows[:, :1]).var(axis=1, ddof=1)
    variance = np.quantile(variances, max(_FLATTEST, _FEWEST / len(windows) / 2))
    for _ in range(20):
        flat = variances <= _FLAT_VARIANCE * variance
        variance = variances[flat].mean()
    mean = np.median(windows[flat].mean(axis=1))
    return float(np.sqrt(variance_before_clipping(mean, variance, limits)))
