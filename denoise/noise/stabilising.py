"""Making one channel's noise equally strong at every brightness, and undoing that without bias."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln, xlogy

from denoise.noise.clipping import UNCLIPPED, Limits
from imaging.files.picture import Array

# Noise is averaged over this many of its possible values.
_OUTCOMES = 129
# Past this many photons, Poisson's distribution is taken for a Gaussian.
_MANY_PHOTONS = 60


def brightness_grid(low: float, high: float) -> Array:
    """Values from low to high, closer together at both ends, where the curves bend most."""
    return low + (high - low) * np.sin(np.linspace(0, np.pi / 2, 129)) ** 2


@dataclass(frozen=True)
class Stabiliser:
    """A channel whose noise has these variances at these true values, and was then clipped.

    The transform is f(x) = ∫ dx / √(V + ⅜V′²). For photon noise, V = ax + b, that is the
    generalised Anscombe transform, and for a constant V it is x/σ. A denoiser estimates the mean
    of f(noisy), which is not f(x); so the inverse is that of x ↦ E[f(noisy)], by summing over the
    noise's distribution (Mäkitalo and Foi, 2013). That also undoes the shift from clipping.
    """

    values: Array
    variances: Array
    limits: Limits = UNCLIPPED
    share: float = 1.0  # of `variances` that is noise; the rest of the reading was texture

    @classmethod
    def constant(cls, sigma: float, limits: Limits) -> "Stabiliser":
        values = brightness_grid(0, 1)
        return cls(values, np.full(len(values), float(sigma) ** 2), limits)

    @property
    def is_constant(self) -> bool:
        return not np.ptp(self.variances)

    def forward(self, values: Array) -> Array:
        if self.is_constant:
            return values / math.sqrt(self.variances[0])
        return _extrapolated(values, self.values, self._integral)

    def inverse(self, estimates: Array, noisy_mean: float) -> Array:
        """The true values behind a denoiser's estimates.

        Smoothing under a concave transform loses light. So, unless clipping has shifted the
        `noisy_mean` of the channel, what is missing goes back, to each pixel by its variance.
        """
        if self.is_constant and self.limits == UNCLIPPED:
            return estimates * math.sqrt(self.variances[0])
        values = _extrapolated(estimates, np.maximum.accumulate(self._moments[0]), self.values)
        if self.limits != UNCLIPPED:
            return np.clip(values, *self.limits)
        if not self.variances[0]:  # there is nothing darker than no photons
            values = np.maximum(values, self.values[0])
        variances = np.interp(values, self.values, self.variances)
        return values + variances * ((noisy_mean - values.mean()) / (variances.mean() or 1))

    def variance_after(self, means: Array) -> Array:
        """The variance of stabilised noise around these stabilised means. It falls short of 1
        where the noise is clipped, and where there is less than a photon or two a pixel."""
        return np.interp(means, *self._moments, left=0, right=0)

    @cached_property
    def _gains(self) -> Array:
        """V′: for photon noise, the value of one photon."""
        slopes = np.diff(self.variances) / np.diff(self.values)
        return np.maximum(np.r_[slopes, slopes[-1]], 0)

    @cached_property
    def _integral(self) -> Array:
        deviations = np.sqrt(self.variances + 3 / 8 * self._gains**2)
        deviations = np.maximum(deviations, deviations[deviations > 0].min())
        return np.r_[0, np.cumsum(2 * np.diff(self.values) / (deviations[1:] + deviations[:-1]))]

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The mean and the variance of f(noisy) at each of `values`."""
        noise, chances = _outcomes(*self.share * np.array([self.variances, self._gains])[..., None])
        outcomes = self.forward(np.clip(self.values[:, None] + noise, *self.limits))
        means = np.sum(chances * outcomes, axis=1)
        return means, np.sum(chances * (outcomes - means[:, None]) ** 2, axis=1)


def _outcomes(variances: Array, gains: Array) -> tuple[Array, Array]:
    """For each variance, a row of the noise's possible values, and a row of their chances."""
    few = variances < _MANY_PHOTONS * gains**2
    photons = np.divide(variances, gains**2, out=np.ones_like(variances), where=few)
    counts, normal = np.arange(_OUTCOMES), np.linspace(-5, 5, _OUTCOMES)
    noise = np.where(few, gains * (counts - photons), np.sqrt(variances) * normal)
    chances = np.exp(np.where(few, xlogy(counts, photons) - gammaln(counts + 1), -(normal**2) / 2))
    return noise, chances / chances.sum(axis=1, keepdims=True)


def _extrapolated(x: Array, xs: Array, ys: Array) -> Array:
    """Interpolate, and go on past both ends in a straight line."""
    reach = 1e7 * (xs[-1] - xs[0])
    first, last = ((ys[j] - ys[i]) / max(xs[j] - xs[i], 1e-30) for i, j in ((0, 2), (-3, -1)))
    xs = np.r_[xs[0] - reach, xs, xs[-1] + reach]
    return np.interp(x, xs, np.r_[ys[0] - reach * first, ys, ys[-1] + reach * last])
