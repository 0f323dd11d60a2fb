"""Measuring how related two noisy pages are, with no estimate of their noise."""

from typing import NamedTuple

import cv2
import numpy as np

from denoise.interpolation import smooth_fill
from denoise.methods.motion import MIN_FLOW_SIDE, flow_between, warped
from denoise.methods.stacks import MIN_SIDE
from denoise.pipeline import Page
from imaging.files.picture import Array

# The constants were chosen on volumes with slices skipped, videos, pans, photos, faces and text.
# From this correlation on, two pages gain from being denoised together.
MIN_CORRELATION = 0.55
# Detail is what differs from the mean of this many 2×2 blocks, across and also down. That leaves
# out rules, margins and lines of text, which unrelated pages of a document have in common.
_DETAIL_BLOCKS = 49
# Every page counts as having a shared signal of this fraction of its noise's power. So pages of
# almost nothing but noise, which gain the most, are related.
_SHARED_POWER = 0.15
# From this correlation on, no flow is sought.
_SURELY_RELATED = 0.8
# The flow is found on at most about this many blocks, and averaged over squares of this many. Left
# rough, it could make any two pictures alike.
_THUMBNAIL_BLOCKS = 2**16
_FLOW_SMOOTHING = 19


class Detail(NamedTuple):
    """A page's detail at half its size, and the power of that detail's signal and noise."""

    values: Array
    signal: float
    noise: float
    thumbnail: Array


def detail_of(page: Page) -> Detail | None:
    """None if the page is constant or too small, and so can only be denoised alone."""
    if min(page.pixels.shape[:2]) < MIN_SIDE:
        return None
    grey = _grey(page)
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


def _grey(page: Page) -> Array:
    """The mean of the channels, filled in smoothly where any is unknown."""
    with np.errstate(invalid="ignore", over="ignore"):
        grey = page.pixels.mean(axis=2, dtype=np.result_type(page.pixels.dtype, np.float32))
    unknown = ~np.isfinite(grey)
    for marks in (page.mask, page.absent):
        if marks is not None:
            unknown |= marks.any(axis=2)
    return smooth_fill(grey, unknown) if unknown.any() else grey


def _high_pass(plane: Array) -> Array:
    for size in ((1, _DETAIL_BLOCKS), (_DETAIL_BLOCKS, 1)):
        plane = plane - cv2.blur(plane, size)
    return plane
