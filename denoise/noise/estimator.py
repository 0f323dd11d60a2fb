"""Estimating an image's or a stack's stripes, impulses and random noise."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from denoise.image import NormalisedImage, Window, usual_range, with_shared_range
from denoise.noise.fitting import fit_model, tables_of
from denoise.noise.impulses import find_impulses, suspected
from denoise.noise.model import NoiseModel
from denoise.noise.network import Cells, Traits, measure, per_cell, winsorised
from denoise.noise.report import NoiseReport, rms
from denoise.noise.spectrum import CELL, correlation_of, variance_of
from denoise.noise.stabiliser import UNCLIPPED, VALUES, Limits, clipping_limits
from denoise.noise.stripes import Stripes, find_stripes
from imaging.files.picture import Array
from solvers.runtime import spans, thread_map

# One image, or the frames of a stack, which have one size and share their range.
Frames = Sequence[NormalisedImage]

# Noise below this fraction of a channel's range is lost in float32's rounding.
_MIN_RELATIVE_SIGMA = 1e-6
# In integers, noise below this is left alone, since rounding the result would add as much.
_MIN_INTEGER_SIGMA = 0.7
# An image is left alone unless this fraction of its cells is noisy with this probability.
_MIN_NOISY_FRACTION = 0.05
_MIN_NOISY_PROBABILITY = 0.5
# A variance that was given is kept within these factors of the usual one, for float32's sake.
_LEVEL_LIMITS = 1e-6, 1e6
# A channel with under this fraction of another's noise is measured by itself: it may have none.
_QUIET_CHANNEL = 0.2
# Impulses are sought in tiles of this side, which bounds the memory.
_IMPULSE_TILE = 1024


@dataclass(frozen=True)
class NoiseEstimate:
    """What is to be removed from an image or a frame. A part that was not found is None."""

    image: NormalisedImage  # with any impulses interpolated; the other parts are in its units
    report: NoiseReport
    model: NoiseModel | None = None
    stripes: Stripes | None = None
    impulses: Array | None = None  # marks them, as (H, W, C)


def no_noise(frames: Frames) -> list[NoiseEstimate]:
    report = NoiseReport((0.0,) * frames[0].pixels.shape[2], _size=frames[0].size)
    return [NoiseEstimate(frame, report) for frame in frames]


def known_noise(frames: Frames, sigma: float | Array) -> list[NoiseEstimate]:
    """White noise of this standard deviation, in the image's own units, and nothing else."""
    image = frames[len(frames) // 2]
    sigmas = sigma / image.spans
    if np.all(sigmas <= _MIN_RELATIVE_SIGMA):
        return no_noise(frames)
    limits = _tightest([_limits_of_type(frame) for frame in frames])
    clipped = any(each != UNCLIPPED for each in limits)
    report = NoiseReport(_per_channel(image, sigmas), clipped=clipped, _size=image.size)
    sigmas = np.maximum(sigmas, _MIN_RELATIVE_SIGMA)
    model = NoiseModel.white(sigmas, limits, image.has_related_channels())
    return [NoiseEstimate(frame, report, model) for frame in frames]


def mapped_noise(frames: Frames, stds: Sequence[Array]) -> list[NoiseEstimate]:
    """As `known_noise`, from a standard deviation for each of the frames' (H, W, C) samples."""
    variances = [
        np.moveaxis(np.square(each[..., frame.varying] / frame.spans, dtype=np.float32), 2, 0)
        for frame, each in zip(frames, stds, strict=True)
    ]
    by_frame = np.array([[_usual_mean(channel) for channel in frame] for frame in variances])
    usual = np.maximum(by_frame.mean(axis=0), _MIN_RELATIVE_SIGMA**2 / 4)

    def with_levels(noise: NoiseEstimate, variances: Array, its_usual: Array) -> NoiseEstimate:
        if not noise.model:
            return noise
        mixing = (noise.model.basis**2 / usual).astype(np.float32)
        levels = np.tensordot(mixing, variances, 1).clip(*_LEVEL_LIMITS)
        model = replace(noise.model, levels=levels, levels_are_per_pixel=True)
        by_cell = np.array([per_cell(x, noise.image.size) for x in variances])
        report = reported(noise.report, noise.image, its_usual, by_cell)
        return NoiseEstimate(noise.image, report, model)

    noises = known_noise(frames, np.sqrt(usual) * frames[0].spans)
    return list(map(with_levels, noises, variances, by_frame))


def _usual_mean(variances: Array) -> float:
    """Bad pixels are often marked by a huge error, which is not to count."""
    return float(np.mean(variances.clip(max=usual_range(variances)[1]), dtype=float))


def estimate(
    frames: Frames, n_jobs: int | None, *, seek_impulses: bool = True
) -> list[NoiseEstimate]:
    """Each frame has its own stripes, impulses and levels. The rest is fitted to them all."""
    if not len(frames[0].varying):
        return no_noise(frames)
    if min(frames[0].size) < CELL:
        return known_noise(frames, _median_step_sigma(frames[len(frames) // 2]))
    found = thread_map(
        partial(_measure, n_jobs=n_jobs, seek_impulses=seek_impulses), frames, n_jobs
    )
    if any(each.impulses is not None for each in found):
        # Impulses can outweigh the noise and stretch the range, so the rest is measured anew.
        repaired = [
            NormalisedImage.of(frame.pixels, frame.unknown, each.impulses)
            for frame, each in zip(frames, found, strict=True)
        ]
        rest = estimate(with_shared_range(repaired), n_jobs, seek_impulses=False)
        return list(map(_with_impulses, rest, [each.impulses for each in found]))
    if clean := _clean_channels(frames[len(frames) // 2], found[len(frames) // 2], n_jobs):
        noisy = [
            _some_channels(frame, np.delete(range(len(frame.varying)), clean)) for frame in frames
        ]
        return estimate(noisy, n_jobs, seek_impulses=False)
    random = _random_noise(frames, [each.cells for each in found])
    return list(map(with_stripes, random, [each.stripes for each in found]))


class _Measured(NamedTuple):
    stripes: Stripes
    cells: Cells
    impulses: Array | None


def _measure(image: NormalisedImage, n_jobs: int | None, seek_impulses: bool) -> _Measured:
    stripes, groups = find_stripes(image), _channel_groups(image)
    measured = [_measure_group(image, stripes, group, n_jobs) for group in groups]
    impulses = _impulses(image, groups, measured, n_jobs) if seek_impulses else None
    return _Measured(stripes, _merged(groups, measured), impulses)


def _clean_channels(image: NormalisedImage, found: _Measured, n_jobs: int | None) -> list[int]:
    """Those with no noise beside others that have some, as alpha is beside the colours."""
    if not _shows_noise(found.cells):
        return []
    sigmas = np.sqrt(variance_of(found.cells.typical(found.cells.channel_powers)))
    return [
        i
        for i in np.flatnonzero(sigmas < _QUIET_CHANNEL * sigmas.max()).tolist()
        if sigmas[i] <= smallest_sigmas(image)[i]
        or not _shows_noise(_measure_group(image, found.stripes, slice(i, i + 1), n_jobs))
    ]


def smallest_sigmas(image: NormalisedImage) -> Array:
    """For each channel, the noise that is worth removing."""
    if image.pixels.dtype.kind == "f":
        return np.full(len(image.spans), _MIN_RELATIVE_SIGMA)
    return _MIN_INTEGER_SIGMA / image.spans


def _shows_noise(cells: Cells) -> bool:
    return bool(np.quantile(cells.traits.noisy, 1 - _MIN_NOISY_FRACTION) >= _MIN_NOISY_PROBABILITY)


def _with_impulses(noise: NoiseEstimate, impulses: Array | None) -> NoiseEstimate:
    fraction = 0.0 if impulses is None else float(impulses.any(axis=2).mean())
    return replace(noise, report=replace(noise.report, impulses=fraction), impulses=impulses)


def with_stripes(noise: NoiseEstimate, stripes: Stripes) -> NoiseEstimate:
    sigma = rms(stripes.sigmas * noise.image.spans)
    report = replace(noise.report, stripes=sigma)
    return replace(noise, report=report, stripes=stripes if sigma else None)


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


def _some_channels(image: NormalisedImage, group: slice | Array) -> NormalisedImage:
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


def _random_noise(frames: Frames, measured: list[Cells]) -> list[NoiseEstimate]:
    image, cells = frames[len(frames) // 2], _one_below_another(measured)
    if not _shows_noise(cells):
        return no_noise(frames)
    limits = _tightest([[clipping_limits(channel) for channel in frame.sample] for frame in frames])
    model = fit_model(cells, limits, -image.lows / image.spans, image.has_related_channels())
    smallest = smallest_sigmas(image)
    if np.all(np.sqrt([s.variances[VALUES <= 1].max() for s in model.stabilisers]) <= smallest):
        return no_noise(frames)
    traits = NoiseReport(
        (),
        correlation_of(tables_of(cells, cells.typical(cells.channel_powers)).sum(axis=0)),
        signal_dependent=bool(cells.average(cells.traits.signal_dependent) > 0.5),
        clipped=any(each.limits != UNCLIPPED for each in model.stabilisers),
        _size=image.size,
    )
    levels = np.split(model.levels, len(frames), axis=1)
    return [
        NoiseEstimate(
            frame, _with_levels(traits, frame, its_cells), replace(model, levels=its_levels)
        )
        for frame, its_cells, its_levels in zip(frames, measured, levels, strict=True)
    ]


def _with_levels(report: NoiseReport, image: NormalisedImage, cells: Cells) -> NoiseReport:
    weights = cells.known + 1e-6
    usual = np.tensordot(variance_of(winsorised(cells.channel_powers)), weights / weights.sum(), 2)
    return reported(report, image, usual, variance_of(cells.channel_powers))


def reported(
    report: NoiseReport, image: NormalisedImage, usual: Array, by_cell: Array
) -> NoiseReport:
    """With each channel's usual variance, and its variance in each cell."""
    levels = np.ones((image.pixels.shape[2], *by_cell.shape[1:]), np.float32)
    levels[image.varying] = by_cell / (usual[:, None, None] + 1e-30)
    return replace(report, sigmas=_per_channel(image, np.sqrt(usual)), _levels=levels)


def _one_below_another(frames: list[Cells]) -> Cells:
    """The cells of several frames, as those of one tall image."""
    *arrays, traits = (np.concatenate(parts, axis=-2) for parts in zip(*frames, strict=True))
    return Cells._make([*arrays, Traits(*traits)])


def _tightest(by_frame: list[list[Limits]]) -> list[Limits]:
    """For each channel, the limits that any frame was clipped at."""
    limits = np.array(by_frame)
    return list(
        zip(limits[..., 0].max(axis=0).tolist(), limits[..., 1].min(axis=0).tolist(), strict=True)
    )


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
