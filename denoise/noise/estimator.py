"""Estimating an image's stripes, impulses and random noise."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from denoise.image import NormalisedImage, Window
from denoise.noise.fitting import fit_model
from denoise.noise.impulses import find_impulses, suspected
from denoise.noise.model import NoiseModel
from denoise.noise.network import Cells, Traits, measure
from denoise.noise.report import NoiseReport
from denoise.noise.spectrum import CELL, correlation_of, variance_of
from denoise.noise.stabiliser import UNCLIPPED, Limits, clipping_limits
from denoise.noise.stripes import Stripes, find_stripes
from imaging.files.picture import Array
from solvers.runtime import spans, thread_map

# Noise below this fraction of a channel's range is lost in float32's rounding.
_MIN_RELATIVE_SIGMA = 1e-6
# In integers, noise below this is left alone, since rounding the result would add as much.
_MIN_INTEGER_SIGMA = 0.7
# An image is left alone unless this fraction of its cells is noisy with this probability. It is
# under a half, since missed noise costs more than a light touch on a clean photo.
_MIN_NOISY_FRACTION = 0.05
_MIN_NOISY_PROBABILITY = 0.3
# Impulses are sought in tiles of this side, which bounds the memory.
_IMPULSE_TILE = 1024


@dataclass(frozen=True)
class NoiseEstimate:
    """What is to be removed from an image. A part that was not found is None."""

    image: NormalisedImage  # with any impulses interpolated; the other parts are in its units
    report: NoiseReport
    model: NoiseModel | None = None
    stripes: Stripes | None = None
    impulses: Array | None = None  # marks them, as (H, W, C)


def no_noise(image: NormalisedImage) -> NoiseEstimate:
    return NoiseEstimate(image, NoiseReport((0.0,) * image.pixels.shape[2], _size=image.size))


def known_noise(image: NormalisedImage, sigma: float | Array) -> NoiseEstimate:
    """White noise of this standard deviation, in the image's own units, and nothing else."""
    sigmas = sigma / image.spans
    if np.all(sigmas <= _MIN_RELATIVE_SIGMA):
        return no_noise(image)
    limits = _limits_of_type(image)
    clipped = any(each != UNCLIPPED for each in limits)
    report = NoiseReport(_per_channel(image, sigmas), clipped=clipped, _size=image.size)
    return NoiseEstimate(
        image, report, NoiseModel.white(sigmas, limits, image.has_related_channels())
    )


def estimate(
    image: NormalisedImage, n_jobs: int | None, *, seek_impulses: bool = True
) -> NoiseEstimate:
    if not len(image.varying):
        return no_noise(image)
    if min(image.size) < CELL:
        return known_noise(image, _median_step_sigma(image))
    stripes, groups = find_stripes(image), _channel_groups(image)
    measured = [_measure_group(image, stripes, group, n_jobs) for group in groups]
    if seek_impulses and (impulses := _impulses(image, groups, measured, n_jobs)) is not None:
        # Impulses can outweigh the noise and stretch the range, so the rest is measured anew.
        repaired = NormalisedImage.of(image.pixels, image.unknown, impulses)
        rest = estimate(repaired, n_jobs, seek_impulses=False)
        report = replace(rest.report, impulses=float(impulses.any(axis=2).mean()))
        return replace(rest, report=report, impulses=impulses)
    result = _random_noise(image, _merged(groups, measured))
    sigma = float(np.sqrt(np.mean((stripes.sigmas * image.spans) ** 2)))
    return replace(
        result, report=replace(result.report, stripes=sigma), stripes=stripes if sigma else None
    )


def _channel_groups(image: NormalisedImage) -> list[slice]:
    """The network takes one channel or three. Of more, the last three may overlap those before."""
    count = len(image.varying)
    size = 3 if count >= 3 else 1
    starts = np.minimum(range(0, count, size), count - size).tolist()
    return [slice(start, start + size) for start in starts]


def _measure_group(
    image: NormalisedImage, stripes: Stripes, group: slice, n_jobs: int | None
) -> Cells:
    part = _some_channels(image, group)
    its_stripes = Stripes(stripes.rows[group], stripes.columns[group])

    def read(window: Window) -> tuple[Array, Array]:
        return its_stripes.removed(part.channels(window), window), part.holes(window)

    return measure(read, image.size, n_jobs)


def _some_channels(image: NormalisedImage, group: slice) -> NormalisedImage:
    return replace(
        image, varying=image.varying[group], lows=image.lows[group], spans=image.spans[group]
    )


def _merged(groups: list[slice], measured: list[Cells]) -> Cells:
    """The groups' cells as those of one image, with the mean of their traits."""
    if len(measured) == 1:
        return measured[0]
    powers = np.empty((groups[-1].stop, *measured[0].channel_powers.shape[1:]), np.float32)
    means = np.empty((len(powers), *powers.shape[2:]), np.float32)
    for group, cells in zip(groups, measured, strict=True):
        powers[group], means[group] = cells.channel_powers, cells.means
    known = np.mean([cells.known for cells in measured], axis=0)
    traits = Traits(*np.mean([cells.traits for cells in measured], axis=0))
    return measured[0]._replace(channel_powers=powers, means=means, known=known, traits=traits)


def _impulses(
    image: NormalisedImage, groups: list[slice], measured: list[Cells], n_jobs: int | None
) -> Array | None:
    if not any(suspected(cells).any() for cells in measured):
        return None
    found = np.zeros(image.pixels.shape, bool)

    def search(window: Window) -> None:
        channels, known = image.channels(window), ~image.holes(window)
        for group, cells in zip(groups, measured, strict=True):
            marks = find_impulses(channels[group], cells, window) & known
            found[window][..., image.varying[group]] = np.moveaxis(marks, 0, 2)

    rows, columns = (spans(length, _IMPULSE_TILE) for length in image.size)
    thread_map(search, list(itertools.product(rows, columns)), n_jobs)
    return found if found.any() else None


def _random_noise(image: NormalisedImage, cells: Cells) -> NoiseEstimate:
    variances, weights = variance_of(cells.channel_powers), cells.known + 1e-6
    if np.quantile(cells.traits.noisy, 1 - _MIN_NOISY_FRACTION) < _MIN_NOISY_PROBABILITY:
        return no_noise(image)
    limits = [clipping_limits(channel) for channel in image.sample]
    model = fit_model(cells, limits, image.has_related_channels())
    smallest = (
        _MIN_RELATIVE_SIGMA if image.pixels.dtype.kind == "f" else _MIN_INTEGER_SIGMA / image.spans
    )
    if np.all(np.sqrt([s.variances.max() for s in model.stabilisers]) <= smallest):
        return no_noise(image)
    mean_variances = np.tensordot(variances, weights / weights.sum(), 2)
    levels = np.tensordot((image.spans / image.spans.max()) ** 2, variances, 1)
    report = NoiseReport(
        _per_channel(image, np.sqrt(mean_variances)),
        correlation_of(cells.channel_powers.sum(axis=(0, 2, 3))),
        signal_dependent=bool(cells.average(cells.traits.signal_dependent) > 0.5),
        clipped=any(each.limits != UNCLIPPED for each in model.stabilisers),
        _size=image.size,
        _levels=levels / np.average(levels, weights=weights),
    )
    return NoiseEstimate(image, report, model)


def _median_step_sigma(image: NormalisedImage) -> Array:
    """For an image too small for the network: white noise, from the median step between pixels."""
    channels = image.channels(np.s_[:, :])
    steps = np.abs(np.diff(channels, axis=1 + np.argmax(image.size))).reshape(len(channels), -1)
    sigmas = np.median(steps, axis=1) / (ndtri(0.75) * math.sqrt(2))
    return np.asarray(image.spans * np.maximum(sigmas, _MIN_RELATIVE_SIGMA / 2))


def _per_channel(image: NormalisedImage, sigmas: Array) -> tuple[float, ...]:
    """In the image's own units, with zero for its constant channels."""
    every = np.zeros(image.pixels.shape[2])
    every[image.varying] = sigmas * image.spans
    return tuple(every.tolist())


def _limits_of_type(image: NormalisedImage) -> list[Limits]:
    """For each channel, the ends of an integer type that its pixels pile up at."""
    if image.pixels.dtype.kind == "f":
        return [UNCLIPPED] * len(image.varying)
    ends, limits = np.iinfo(image.pixels.dtype), []
    for channel, start, span in zip(image.sample, image.lows, image.spans, strict=True):
        low, high = clipping_limits(channel)
        at_min, at_max = start == ends.min, start + span == ends.max
        limits.append((low if at_min else -math.inf, high if at_max else math.inf))
    return limits
