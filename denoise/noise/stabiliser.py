"""The variance-stabilising transform of one channel, and its unbiased inverse."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln, xlogy

from denoise.image import MAX_OUTLIER
from imaging.files.picture import Array

# The values at which a channel was clipped; infinite at an end where it was not.
Limits = tuple[float, float]
UNCLIPPED: Limits = (-math.inf, math.inf)

# Curves are tabulated at these values, which are closer together at the ends, where curves bend.
# Outliers, such as stars, lie past 1.
VALUES = np.r_[np.sin(np.linspace(0, np.pi / 2, 129)) ** 2, np.geomspace(1, MAX_OUTLIER, 48)[1:]]
# A channel was clipped if at least this fraction of it has the least value, or the greatest.
_MIN_CLIPPED_FRACTION = 1 / 2000
# Expectations are summed over this many values of the noise.
_OUTCOMES = 129
# Past this many photons, which `_OUTCOMES` still covers, Poisson noise is taken to be Gaussian.
_MAX_PHOTONS = 60


def clipping_limits(channel: Array) -> Limits:
    """The ends of the usual range, 0 and 1, if values pile up there and do not pass them; or
    else infinity."""
    threshold = 2 + _MIN_CLIPPED_FRACTION * channel.size
    at_black = channel.min() == 0 and np.count_nonzero(channel == 0) > threshold
    at_white = channel.max() == 1 and np.count_nonzero(channel == 1) > threshold
    return 0.0 if at_black else -math.inf, 1.0 if at_white else math.inf


@dataclass(frozen=True)
class Stabiliser:
    """For a channel whose noise has these variances at the true `VALUES`, and was then clipped.

    The transform is f(x) = ∫ dx / √(V + ⅜V′²). For photon noise, V = ax + b, that is the
    generalised Anscombe transform, and for a constant V it is x/σ. A denoiser estimates the mean
    of f(noisy), which is not f(x); so the inverse is that of x ↦ E[f(noisy)], by summing over the
    noise's distribution (Mäkitalo and Foi, 2013). That also undoes the shift from clipping.
    """

    variances: Array
    limits: Limits = UNCLIPPED

    @classmethod
    def constant(cls, sigma: float, limits: Limits) -> "Stabiliser":
        return cls(np.full(len(VALUES), float(sigma) ** 2), limits)

    @property
    def is_constant(self) -> bool:
        return not np.ptp(self.variances)

    @cached_property
    def gains(self) -> Array:
        """V′ at each of `VALUES`: for photon noise, the value of one photon."""
        slopes = np.diff(self.variances) / np.diff(VALUES)
        return np.maximum(np.r_[slopes, slopes[-1]], 0)

    @property
    def photon(self) -> float:
        """The value of one photon if black is a count of none, and otherwise 0."""
        gain = float(self.gains[0])
        return gain if self.variances[0] < gain**2 else 0.0

    def forward(self, values: Array) -> Array:
        if self.is_constant:
            return values / math.sqrt(self.variances[0])
        return _extrapolated(values, VALUES, self._integral)

    def inverse(self, estimates: Array, noisy: Array) -> Array:
        """The true values behind a denoiser's estimates.

        Smoothing under a concave transform loses light. So what is missing from the `noisy`
        channel's mean, after allowing for clipping, goes back to each pixel by its variance.
        """
        if self.is_constant and self.limits == UNCLIPPED:
            return estimates * math.sqrt(self.variances[0])
        stabilised_means, clipped_means = self._expectations
        values = _extrapolated(estimates, np.maximum.accumulate(stabilised_means), VALUES)
        if self.is_constant:
            return np.clip(values, *self.limits)
        limits = np.minimum(noisy, 0), self.limits[1]
        values = np.clip(values, *limits)
        usual = np.abs(values) <= 1  # an outlier's own error would outweigh what is missing
        missing = np.mean(usual * (noisy - values)) - np.mean(
            usual[::2, ::2] * np.interp(values[::2, ::2], VALUES, clipped_means - VALUES)
        )
        variances = usual * np.interp(values, VALUES, self.variances)
        return np.clip(values + variances * (missing / (variances.mean() or 1)), *limits)

    @cached_property
    def _integral(self) -> Array:
        sigmas = np.sqrt(self.variances + 3 / 8 * self.gains**2)
        sigmas = np.maximum(sigmas, sigmas[sigmas > 0].min())
        return np.r_[0, np.cumsum(2 * np.diff(VALUES) / (sigmas[1:] + sigmas[:-1]))]

    @cached_property
    def _expectations(self) -> tuple[Array, Array]:
        """E[f(noisy)] and E[noisy] at each of `VALUES`."""
        noise, probabilities = _outcomes(self.variances[:, None], self.gains[:, None])
        noisy = np.clip(VALUES[:, None] + noise, *self.limits)
        return np.sum(probabilities * self.forward(noisy), 1), np.sum(probabilities * noisy, 1)


def _outcomes(variances: Array, gains: Array) -> tuple[Array, Array]:
    """For each variance, a row of the noise's possible values, and a row of their probabilities."""
    few = variances < _MAX_PHOTONS * gains**2
    photons = np.divide(variances, gains**2, out=np.ones_like(variances), where=few)
    counts, normal = np.arange(_OUTCOMES), np.linspace(-5, 5, _OUTCOMES)
    noise = np.where(few, gains * (counts - photons), np.sqrt(variances) * normal)
    weights = np.exp(np.where(few, xlogy(counts, photons) - gammaln(counts + 1), -(normal**2) / 2))
    return noise, weights / weights.sum(axis=1, keepdims=True)


def _extrapolated(x: Array, xs: Array, ys: Array) -> Array:
    """Interpolate, and go on past both ends in a straight line."""
    reach = 1e7 * (xs[-1] - xs[0])
    first, last = ((ys[j] - ys[i]) / max(xs[j] - xs[i], 1e-30) for i, j in ((0, 2), (-3, -1)))
    xs = np.r_[xs[0] - reach, xs, xs[-1] + reach]
    return np.interp(x, xs, np.r_[ys[0] - reach * first, ys, ys[-1] + reach * last])
