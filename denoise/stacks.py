"""Cutting a stream of frames into overlapping slabs of related ones, and blending the results.

`blended(map(denoise_slab, slabs_of(frames, options)))` denoises a stack of any length with one slab
in memory. A cluster takes the place of `map`. Whether two frames are related is measured with no
estimate of their noise.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from denoise import pipeline
from denoise.image import smooth_fill
from denoise.methods.motion import MIN_FLOW_SIDE, flow_between, warped
from denoise.methods.schedules import MIN_STACK_SIDE
from denoise.methods.tiles import MAX_TILE_SAMPLES, MIN_TILE_SIDE, rounded
from denoise.options import Options
from denoise.pipeline import Frame, Outcome
from imaging.files.picture import Array

# The constants were chosen on volumes with slices skipped, videos, pans, photos, faces and text.
# From this correlation on, two frames gain from being denoised together.
MIN_CORRELATION = 0.6
# Detail is what differs from the mean of this many 2×2 blocks, across and also down. That leaves
# out rules, margins and lines of text, which unrelated pages of a document have in common.
_DETAIL_BLOCKS = 49
# Every frame counts as having a shared signal of this fraction of its noise's power. So frames of
# almost nothing but noise, which gain the most, are related.
_SHARED_POWER = 0.15
# From this correlation on, no flow is sought.
_SURELY_RELATED = 0.8
# The flow is found on at most about this many blocks, and averaged over squares of this many. Left
# rough, it could make any two pictures alike.
_THUMBNAIL_BLOCKS = 2**16
_FLOW_SMOOTHING = 19

# Frames in a slab. More give the principal components more to average, and take more memory.
SLAB_FRAMES = 32
# A slab of large frames is cut down to this many samples, but not below this many frames.
_MAX_SLAB_SAMPLES = 2**28
_MIN_SLAB_FRAMES = 12
# Neighbouring slabs share this many frames, across which their results are cross-faded.
_OVERLAP = 4


class Detail(NamedTuple):
    """A frame's detail at half its size, and the power of that detail's signal and noise."""

    values: Array
    signal: float
    noise: float
    thumbnail: Array


def detail_of(frame: Frame) -> Detail | None:
    """None if the frame is constant or too small, and so can only be denoised alone."""
    if min(frame.pixels.shape[:2]) < MIN_STACK_SIDE:
        return None
    grey = _grey(frame)
    if not (span := np.ptp(grey)):
        return None
    height, width = (side - side % 2 for side in grey.shape)
    grey = ((grey[:height, :width] - grey.min()) / span).astype(np.float32)
    # The two diagonals of each 2×2 block show the same scene, under independent noise.
    first = _high_pass(grey[::2, ::2] + grey[1::2, 1::2])
    second = _high_pass(grey[::2, 1::2] + grey[1::2, ::2])
    noise = float(np.mean((first - second) ** 2)) / 4
    scale = min(np.sqrt(_THUMBNAIL_BLOCKS / first.size), 1) / 2
    size = [max(round(scale * side), MIN_FLOW_SIDE) for side in (width, height)]
    thumbnail = cv2.resize(grey, size, interpolation=cv2.INTER_AREA)
    return Detail((first + second) / 2, max(float(np.mean(first * second)), 0), noise, thumbnail)


def correlation(first: Detail, second: Detail) -> float:
    """Between two frames' signals: about 1 for one scene, at any contrast, and 0 for two.

    They are compared in place, with either sign, as two bands may have; and if that shows little,
    along the optical flow.
    """
    shared = _SHARED_POWER * np.sqrt(first.noise * second.noise)
    powers = [each.signal + _SHARED_POWER * each.noise + 1e-30 for each in (first, second)]

    def of(covariance: float) -> float:
        return float((covariance + shared) / np.sqrt(np.prod(powers)))

    if (in_place := of(abs(np.mean(first.values * second.values)))) > _SURELY_RELATED:
        return in_place
    flow = cv2.blur(flow_between(first.thumbnail, second.thumbnail), (_FLOW_SMOOTHING,) * 2)
    flow = cv2.resize(flow, first.values.shape[::-1]) * (len(first.values) / len(flow))
    return max(in_place, of(np.mean(first.values * warped(second.values, flow))))


def _grey(frame: Frame) -> Array:
    """The mean of the channels, filled in smoothly where any is unknown."""
    with np.errstate(invalid="ignore", over="ignore"):
        grey = frame.pixels.mean(axis=2, dtype=np.result_type(frame.pixels.dtype, np.float32))
    unknown = ~np.isfinite(grey)
    for marks in (frame.mask, frame.absent):
        if marks is not None:
            unknown |= marks.any(axis=2)
    return smooth_fill(grey, unknown) if unknown.any() else grey


def _high_pass(plane: Array) -> Array:
    for size in ((1, _DETAIL_BLOCKS), (_DETAIL_BLOCKS, 1)):
        plane = plane - cv2.blur(plane, size)
    return plane


class Slab(NamedTuple):
    frames: list[Frame]
    options: Options
    overlap: int = 0  # how many of its last frames are also the next slab's first


class DenoisedSlab(NamedTuple):
    outcomes: list[Outcome]
    overlap: int


def slabs_of(frames: Iterable[Frame], options: Options) -> Iterator[Slab]:
    """A slab ends where the next frame is unrelated, as at a cut in a video; or when it is full."""
    if not options.joins_frames:
        yield from (Slab([frame], options) for frame in frames)
        return
    waiting: list[Frame] = []
    previous = None
    for frame in frames:
        detail = None
        if waiting:
            previous, detail = previous or detail_of(waiting[-1]), detail_of(frame)
            if not (_same_form(waiting[-1], frame) and _are_related(previous, detail, options)):
                yield Slab(waiting, options)
                waiting = []
        waiting.append(frame)
        previous = detail
        length = _slab_length(*frame.pixels.shape)
        if len(waiting) > length + _OVERLAP:  # so that the next slab is more than its overlap
            yield Slab(waiting[:length], options, _OVERLAP)
            waiting = waiting[length - _OVERLAP :]
    if waiting:
        yield Slab(waiting, options)


def _slab_length(height: int, width: int, channels: int) -> int:
    """The slab must fit in memory, and so must its smallest tile, many times over."""
    of_tile = MAX_TILE_SAMPLES // (min(height * width, MIN_TILE_SIDE**2) * channels)
    longest = min(_MAX_SLAB_SAMPLES // (height * width * channels), of_tile, SLAB_FRAMES)
    return max(longest, _MIN_SLAB_FRAMES)


def _same_form(first: Frame, second: Frame) -> bool:
    return (first.pixels.shape, first.pixels.dtype) == (second.pixels.shape, second.pixels.dtype)


def _are_related(first: Detail | None, second: Detail | None, options: Options) -> bool:
    if first is None or second is None:
        return False
    return options.pages == "joint" or correlation(first, second) >= MIN_CORRELATION


def denoise_slab(slab: Slab, progress: Callable[[float], None] | None = None) -> DenoisedSlab:
    """`progress` is given the number of the slab's own frames that are done, with a fraction."""
    count = len(slab.frames) - slab.overlap
    in_frames = None if progress is None else lambda fraction: progress(fraction * count)
    return DenoisedSlab(pipeline.run(slab.frames, slab.options, in_frames), slab.overlap)


def blended(slabs: Iterable[DenoisedSlab]) -> Iterator[Outcome]:
    """One outcome for each frame."""
    held: list[Outcome] = []
    for outcomes, overlap in slabs:
        for i, earlier in enumerate(held):
            outcomes[i] = _cross_faded(earlier, outcomes[i], (i + 1) / (len(held) + 1))
        held = outcomes[len(outcomes) - overlap :]
        while len(outcomes) > overlap:
            yield outcomes.pop(0)


def _cross_faded(earlier: Outcome, later: Outcome, weight: float) -> Outcome:
    first, second = earlier.image, later.image
    with np.errstate(invalid="ignore"):
        mixed = rounded((1 - weight) * first + weight * second, first.dtype).astype(first.dtype)
    image = np.where(first == second, first, mixed)  # absent pixels stay exactly as they are
    return replace(later, image=image, seconds=earlier.seconds + later.seconds)
