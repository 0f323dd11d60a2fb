"""Measuring how one channel's noise depends on its brightness."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from denoise.noise.clipping import Limits, variance_before_clipping
from denoise.noise.sampling import (
    BLOCK,
    FREQUENCIES,
    Sample,
    by_flatness,
    is_speckled,
    mean_energies,
    transformed,
)
from denoise.noise.stabilising import brightness_grid
from imaging.files.picture import Array

_BINS = 7  # of equal width, cut again by as many of equal count
_FEWEST_BLOCKS = 60
# The share of a bin's blocks that is taken to hold only noise. More admits texture; less, chance.
_FLATTEST = 0.2
# The variance is read in this many coefficients: those where the picture adds the least.
_COEFFICIENTS = 24
# The relative error of a reading in a bin that is all flat.
_LEAST_ERROR = 0.12
# What one more degree of the curve must save, in squared errors. Less lets texture bend the curve.
_COST_OF_DEGREE = 5.5
# The median step between neighbours, over the RMS step, is 0.67 in Gaussian noise of any spectrum.
# Below this, the blocks are flat ground crossed by strokes.
_LEAST_MEDIAN_STEP = 0.42
# A channel is a drawing if less than the first share of it is away from plateaus, or if they break
# up what is left, so that less than the second share of that is in whole blocks.
_LEAST_GRAINY, _LEAST_UNBROKEN = 0.05, 0.35
# Faint counts leave at least this share of pixels black.
_LEAST_DARK = 0.01


class _Reading(NamedTuple):
    """What the flattest blocks of one range of brightness hold."""

    mean: float
    variance: float
    error: float  # relative


def holds_faint_counts(channel: Sample) -> bool:
    """Whether the channel's black is speckled with single photons, and is not clipped or drawn."""
    heights = channel.planes[0] - channel.planes.min()
    dark = heights == 0
    if not _LEAST_DARK < np.mean(dark[channel.usable]) < 1 or min(dark.shape) < BLOCK:
        return False
    beside_dark = heights[~dark & np.roll(dark, 1, axis=1)]
    one_photon = np.min(heights, where=~dark, initial=np.inf)
    single = beside_dark.size > 0 and np.median(beside_dark) < 2.5 * one_photon
    return bool(single) and is_speckled(dark, channel.usable)


def variance_curve(channel: Sample, limits: Limits, counts: bool) -> tuple[Array, Array] | None:
    """Some values that span the channel, and the noise's variance at each.

    The curve is a constant, a line (photon and read noise) or a parabola (speckle, and a camera's
    tone curve). Its scale is right for white noise; otherwise only its shape is. Returns None if
    no block looks like noise.
    """
    grainy = channel if counts else channel.without_plateaus()
    blocks = grainy.blocks()[0]
    if len(blocks) < _FEWEST_BLOCKS or _is_drawing(channel, grainy):
        return None
    readings = _readings(blocks, counts)
    if not any(reading.variance for reading in readings):
        return None
    means, variances, errors = np.array(readings).T
    variances = variance_before_clipping(means, variances, limits)
    curve = _simplest_fit(means, variances, errors)
    values = brightness_grid(float(channel.planes.min()), float(channel.planes.max()))
    measured = np.clip(values, means.min(), means.max())
    extended = curve(measured) + curve.deriv()(measured) * (values - measured)
    return values, np.maximum(extended, 0 if counts else variances.min() / 2)


def _is_drawing(channel: Sample, grainy: Sample) -> bool:
    left = grainy.usable.sum() / channel.usable.sum()
    return grainy.coverage() < max(_LEAST_GRAINY, _LEAST_UNBROKEN * left) * channel.coverage()


def _readings(blocks: Array, counts: bool) -> list[_Reading]:
    means, energies = blocks.mean(axis=1), transformed(blocks) ** 2
    band = _clearest_band(energies)
    shares = np.linspace(0, 1, _BINS + 1)[1:-1]
    edges = np.r_[np.quantile(means, shares), means.min() + np.ptp(means) * shares]
    bins = np.digitize(means, np.sort(edges))
    full = [bins == number for number in np.flatnonzero(np.bincount(bins) >= _FEWEST_BLOCKS)]
    readings = []
    for members in map(np.flatnonzero, full or [bins >= 0]):
        some = energies[None, members]
        rankings = by_flatness(some, ((FREQUENCIES > 1.2) | band)[None])
        count = max(int(_FLATTEST * len(members)), _FEWEST_BLOCKS // 2)
        floor, above = (
            mean_energies(some, rankings, np.s_[start : start + count])[0, band].mean()
            for start in (0, count)
        )
        flattest = members[np.r_[rankings[0][:count], rankings[1][:count]]]
        if counts or _is_gaussian(blocks[flattest]):
            rise = np.clip(above / max(floor, 1e-30) - 1, 0, 1)
            readings.append(_Reading(means[flattest].mean(), floor, np.hypot(_LEAST_ERROR, rise)))
    # In dense text, the bins with the most ink can pass for noise; the others give it away.
    return readings if 2 * len(readings) > len(full) else []


def _clearest_band(energies: Array) -> Array:
    """The coefficients whose energy in the flattest blocks is most of their energy in all."""
    rankings = by_flatness(energies[None], (FREQUENCIES > 1.2)[None])
    floor = mean_energies(energies[None], rankings, np.s_[: int(_FLATTEST * len(energies))])[0]
    rings = np.rint(FREQUENCIES).astype(int)  # one coefficient's ratio would be mostly chance
    ratios = np.bincount(rings, floor) / (np.bincount(rings, energies.mean(axis=0)) + 1e-30)
    order = np.lexsort((FREQUENCIES, np.where(rings > 1, ratios[rings], -1)))
    return np.isin(np.arange(len(order)), order[-_COEFFICIENTS:])


def _is_gaussian(blocks: Array) -> bool:
    squares = blocks[:: 1 + len(blocks) // 100].reshape(-1, BLOCK, BLOCK)
    steps = np.abs([np.diff(squares), np.diff(squares.swapaxes(1, 2))])
    return bool(np.median(steps) > _LEAST_MEDIAN_STEP * np.sqrt(np.mean(steps**2)))


def _simplest_fit(means: Array, variances: Array, errors: Array) -> Polynomial:
    """Texture only ever adds to a reading, so one far above the curve counts for little."""
    least = variances.mean() / 100
    fits = []
    for degree in range(min(3, max(1, len(np.unique(means)) - 1))):
        scales, trust = errors * (variances + least), np.ones(len(means))
        for _ in range(5):
            fit = Polynomial.fit(means, variances, degree, w=trust / scales, domain=_span(means))
            fitted = np.maximum(fit(means), 0) + least
            misses = np.log((variances + least) / fitted) / errors
            scales, trust = errors * fitted, 1 / np.hypot(1, np.maximum(misses, 0))
        cost = np.sum(np.where(misses > 0, np.log1p(misses**2), misses**2))
        fits.append((cost + _COST_OF_DEGREE * degree, degree, fit))
    return min(fits)[2]


def _span(means: Array) -> list[float]:
    return [means.min(), means.min() + (np.ptp(means) or 1)]
