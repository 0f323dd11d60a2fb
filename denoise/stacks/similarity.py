"""Measuring how related two noisy pages are, with no estimate of their noise."""

from typing import NamedTuple

import cv2
import numpy as np

from denoise.interpolation import smooth_fill
from denoise.methods.schedules import MIN_WINDOW
from denoise.methods.stacks import MIN_SIDE
from denoise.pipeline import Page
from imaging.files.picture import Array

# The three constants were chosen on 34 stacks at three levels of noise: volumes and films with
# more and more pages skipped, pans, photos, faces and text.
# From this correlation on, two pages gain from being denoised together.
MIN_CORRELATION = 0.7
# Detail is what differs from the mean of this many 2×2 blocks, across and also down. That leaves
# out rules, margins and lines of text, which unrelated pages of a document have in common.
_DETAIL_BLOCKS = 49
# Every page counts as having a shared signal of this fraction of its noise's power. So pages of
# almost nothing but noise, which gain the most, are related.
_SHARED_POWER = 0.15
# A page may have moved by this many 2×2 blocks. The search for similar patches reaches as far.
_MAX_SHIFT = MIN_WINDOW // 4


class Detail(NamedTuple):
    """A page's detail at half its size, and the power of that detail's signal and noise."""

    values: Array
    signal: float
    noise: float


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
    return Detail((first + second) / 2, max(float(np.mean(first * second)), 0), noise)


def correlation(first: Detail, second: Detail) -> float:
    """Between two pages' signals: about 1 for one scene, at any contrast, and 0 for two."""
    shared = _SHARED_POWER * np.sqrt(first.noise * second.noise)
    powers = [each.signal + _SHARED_POWER * each.noise + 1e-30 for each in (first, second)]
    return float((_covariance(first.values, second.values) + shared) / np.sqrt(np.prod(powers)))


def _covariance(first: Array, second: Array) -> float:
    """At the best shift, as in a pan; or in place with the opposite sign, as between two bands."""
    products = cv2.matchTemplate(np.pad(second, _MAX_SHIFT), first, cv2.TM_CCORR)
    return float(max(products.max(), -products[_MAX_SHIFT, _MAX_SHIFT]) / first.size)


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
