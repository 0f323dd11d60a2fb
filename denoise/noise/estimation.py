"""Fitting the noise model to a sample of an image, with or without a known deviation."""

import math
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from denoise.noise import spectrum
from denoise.noise.clipping import Limits, clipping_limits
from denoise.noise.floors import FEWEST_BLOCKS, SCALES, Scale, flattest_first, measure_floors
from denoise.noise.model import NoiseModel
from denoise.noise.posterior import grey_spectra, independent_spectra, photo_spectra
from denoise.noise.sampling import BLOCK, FREQUENCIES, Sample, cosines, transformed
from denoise.noise.stabilising import Stabiliser
from denoise.noise.variance import holds_faint_counts, variance_curve
from denoise.noise.white import white_deviation
from imaging.files.picture import Array
from solvers.running import thread_map

# A block says too little of the spectrum if clipping or darkness leaves it less of the variance.
_LEAST_VARIANCE = 0.3
# RGB is a developed photo if its channels' finest grain is this correlated. Demosaicing and JPEG
# leave fine noise in luminance alone, and coarse noise in colour, so those are then the planes.
_DEVELOPED = 0.25
_YCBCR = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]])
# A developed photo's variances are held within this factor of their mean, and then taken halfway
# to it. A steeper curve would mix luminance's grain into the colours, wherever those are strong.
_WIDEST_RANGE = 1.25
# Counts are skewed, so that chance clumps of them would pass for detail at their own variance.
_SKEWED = 1.35
# Stands in for the deviation of a channel with no noise, which could not be divided by.
_NO_NOISE = 1e-7


class _Channel(NamedTuple):
    sample: Sample
    limits: Limits
    counts: bool
    curve: tuple[Array, Array] | None

    def stabiliser(self, trust_curve: bool) -> Stabiliser:
        if self.curve and trust_curve:
            return Stabiliser(*self.curve, self.limits)
        sigma = max(white_deviation(self.sample, self.limits), _NO_NOISE)
        return Stabiliser.constant(sigma, self.limits)


def known_noise(sigmas: Array, limits: list[Limits]) -> NoiseModel:
    """White noise, with these deviations in the channels."""
    stabilisers = tuple(map(Stabiliser.constant, sigmas, limits))
    return NoiseModel(stabilisers, cosines(len(sigmas)), spectrum.white(len(sigmas)), sigmas)


def estimated_noise(sample: Sample, n_jobs: int | None) -> NoiseModel:
    developed = _is_developed(sample)
    sample = sample.without_clipped() if developed else sample
    channels = (
        _measure_together(sample) if developed else thread_map(_measure, sample.channels(), n_jobs)
    )
    stabilisers = [channel.stabiliser(trust_curve=True) for channel in channels]
    if any(channel.counts for channel in channels):  # single photons are white
        return replace(
            _white_noise(sample, stabilisers), margin=_photon_margin(sample, stabilisers)
        )
    scales = _scales(sample, stabilisers, n_jobs) if any(c.curve for c in channels) else []
    if not scales:  # the curves' levels include texture, which only the spectrum could take out
        return _white_noise(sample, [channel.stabiliser(trust_curve=False) for channel in channels])
    units = _units(sample, stabilisers)
    basis = _YCBCR if developed else _grey_first(units)
    if not np.ptp(sample.planes, axis=0).any():  # grey, stored as several channels
        basis = _grey_first(units)[:1]
    floors = measure_floors(scales, basis)
    if basis is _YCBCR:
        spectra, unevenness = photo_spectra(floors)
    elif len(basis) == 1:
        spectra, unevenness = grey_spectra(floors, sample.without_plateaus().skewness()), 0.0
    else:
        spectra, unevenness = independent_spectra(floors), 0.0
    model = NoiseModel(tuple(stabilisers), basis, spectra, units, unevenness)
    rescaled = [replace(s, share=v) for s, v in zip(stabilisers, model.variances, strict=True)]
    return replace(model, stabilisers=tuple(rescaled))


def _is_developed(sample: Sample) -> bool:
    if len(sample.planes) != len(_YCBCR):
        return False
    coefficients = transformed(sample.without_plateaus().blocks(most=1500))
    if coefficients.shape[1] < FEWEST_BLOCKS:
        return False
    flattest = flattest_first(coefficients**2)[0][: coefficients.shape[1] // 3]
    grain = coefficients[:, flattest][..., FREQUENCIES > 2.9].reshape(len(_YCBCR), -1)
    products = grain @ grain.T + 1e-30
    lengths = np.sqrt(products.diagonal())
    return bool(np.min(products / np.outer(lengths, lengths)) > _DEVELOPED)


def _measure_together(sample: Sample) -> list[_Channel]:
    """One curve for all, or the grain that the channels share would be pulled apart."""
    luminance = Sample(np.tensordot(_YCBCR[:1].astype(np.float32), sample.planes, 1), sample.usable)
    limits = clipping_limits(sample.planes)
    curve = variance_curve(luminance, limits, counts=False)
    if curve:
        mean = np.interp(luminance.planes[0, ::4, ::4], *curve).mean()
        curve = curve[0], mean * np.clip(curve[1] / mean, 1 / _WIDEST_RANGE, _WIDEST_RANGE) ** 0.5
    return [_Channel(luminance, limits, False, curve)] * len(sample.planes)


def _measure(channel: Sample) -> _Channel:
    low, high = clipping_limits(channel.planes[0][channel.usable])
    counts = holds_faint_counts(channel)
    limits = (-math.inf if counts else low), high  # a count of zero is no clipped negative one
    return _Channel(channel, limits, counts, variance_curve(channel, limits, counts))


def _white_noise(sample: Sample, stabilisers: list[Stabiliser]) -> NoiseModel:
    count, units = len(stabilisers), _units(sample, stabilisers)
    return NoiseModel(tuple(stabilisers), _grey_first(units), spectrum.white(count), units)


def _photon_margin(sample: Sample, stabilisers: list[Stabiliser]) -> float:
    """The variance to denoise counts with. Where most light is under a photon or two a pixel, the
    transform leaves less than 1."""
    variances = []
    for stabiliser, channel in zip(stabilisers, sample.channels(), strict=True):
        blocks = channel.blocks()[0]
        left = stabiliser.variance_after(stabiliser.forward(blocks).mean(axis=1))
        variances.append(np.sum(left**2) / np.sum(left) if left.any() else 1.0)
    return _SKEWED * max(variances)


def _units(sample: Sample, stabilisers: list[Stabiliser]) -> Array:
    values = sample.planes.reshape(len(stabilisers), -1)[:, np.flatnonzero(sample.usable)[::7]]
    variances = [
        np.interp(v, s.values, s.variances) for s, v in zip(stabilisers, values, strict=True)
    ]
    return np.sqrt(np.mean(variances, axis=1))


def _scales(sample: Sample, stabilisers: list[Stabiliser], n_jobs: int | None) -> list[Scale]:
    """The stabilised channels' blocks, at each size that has enough of them."""
    planes = [s.forward(plane) for s, plane in zip(stabilisers, sample.planes, strict=True)]
    sizes = [Sample(np.array(planes, np.float32), sample.without_plateaus().usable)]
    while len(sizes) < SCALES and min(sizes[-1].usable.shape) >= 2 * BLOCK:
        sizes.append(sizes[-1].halved())

    def measured(halvings: int) -> Scale:
        coefficients = transformed(sizes[halvings].blocks())
        means = coefficients[..., 0] / (BLOCK * 2**halvings)
        variances = np.array([s.variance_after(m) for s, m in zip(stabilisers, means, strict=True)])
        kept = variances.min(axis=0) > _LEAST_VARIANCE
        evened = coefficients[:, kept] / np.sqrt(variances[:, kept, None], dtype=np.float32)
        return Scale(evened, sizes[halvings].usable.sum() * kept.sum() / max(len(kept), 1))

    scales = thread_map(measured, range(len(sizes)), n_jobs)
    return list(takewhile(lambda scale: scale.coefficients.shape[1] >= FEWEST_BLOCKS, scales))


def _grey_first(units: Array) -> Array:
    """Orthonormal mixtures of stabilised channels, with all of a grey change in the first."""
    rows = cosines(len(units))
    rows[0] = units.min() / units
    return np.linalg.qr(rows.T)[0].T
