"""One pass over an image: group, shrink, and average the overlapping estimates."""

from typing import NamedTuple

import numpy as np

from denoise.methods.groups.matching import Window, find_group, new_window
from denoise.methods.groups.matrices import aligned
from denoise.methods.groups.shrinkage import (
    Group,
    apply_mixing,
    centre,
    keep_mean,
    learn_mixing,
    new_group,
    noise_kept,
    squared_norm,
)
from imaging.files.picture import Array
from solvers.kernel_api import LANES, Precompiler, add_scaled, kernel, load, splat, step, store
from solvers.runtime import spans, thread_map

# Image rows for each task. Fixed, so that sums are taken in the same order on any machine.
_BAND_ROWS = 32
# A patch's pixels are weighted by a sine window to this power. More hides patch edges better.
_TAPER = 0.6
# An estimate is weighted by 1 / (the noise that it keeps + this). More makes weights more equal.
_WEIGHT_DAMPING = 0.03


class Pass(NamedTuple):
    """The settings of one pass."""

    patch: int  # side, in pixels
    members: int  # patches in a group: a multiple of 16
    stride: int  # between reference patches
    window: int  # side of the search square: a multiple of 16
    ridge: float
    steepenings: int
    flat: float  # past the first plane, a group of lower squared norm is replaced by its mean


class _Images(NamedTuple):
    """Planes of shape (channels, height, width + 16)."""

    guide: Array  # one plane, to match patches on
    pilot: Array  # to learn each group's mixing from
    source: Array  # to apply it to
    variances: Array  # of the noise at each pixel, with no extra columns
    separate_pilot: bool
    width: int


class _Band(NamedTuple):
    """One task's reference patches and sums. The sums start at image row `top`."""

    rows: Array
    columns: Array
    top: int
    sums: Array
    weights: Array
    corner_weights: Array  # the weight of the patches at each corner
    taper: Array
    corners: Array


def run_pass(
    guide: Array,
    pilot: Array,
    source: Array,
    variances: Array,
    plan: Pass,
    shift: int,
    n_jobs: int | None,
) -> Array:
    """Denoise `source`, whose noise has these `variances`.

    `shift` moves the grid of reference patches.
    """
    channels, height, width = source.shape
    wide = _widen(source)
    separate = pilot is not source
    wide_pilot, variances = _widen(pilot) if separate else wide, np.ascontiguousarray(variances)
    images = _Images(_widen(guide), wide_pilot, wide, variances, separate, width)
    rows, columns = _grid(height, plan, shift), _grid(width, plan, 3 * shift)
    taper = aligned(plan.patch, LANES)
    edge = np.sin(np.pi * (np.arange(plan.patch) + 0.5) / plan.patch) ** _TAPER
    taper[:, : plan.patch] = np.outer(edge, edge)

    def run_band(span: slice) -> _Band:
        top = max(rows[span][0] - plan.window, 0)
        bottom = min(rows[span][-1] + plan.window + plan.patch, height)
        sums, weights, corner_weights = np.zeros(
            (3, channels, bottom - top, width + LANES), np.float32
        )
        corners = np.empty((plan.members, 2), np.int64)
        band = _Band(rows[span], columns, top, sums, weights, corner_weights, taper, corners)
        group = new_group(plan.members, plan.patch**2)
        _shrink_band(images, plan, band, new_window(plan.window), group)
        return band

    precompiler.wait()
    sums, weights = np.zeros((2, channels, height, width + LANES), np.float32)
    for band in thread_map(run_band, spans(len(rows), _BAND_ROWS // plan.stride), n_jobs):
        covered = slice(band.top, band.top + band.sums.shape[1])
        sums[:, covered] += band.sums
        weights[:, covered] += band.weights
    return sums[..., :width] / weights[..., :width]


def _widen(planes: Array) -> Array:
    wide = np.zeros((*planes.shape[:-1], planes.shape[-1] + LANES), np.float32)
    wide[..., :-LANES] = planes
    return wide


def _grid(length: int, plan: Pass, shift: int) -> Array:
    last = length - plan.patch
    return np.unique(np.r_[0, shift % plan.stride : last : plan.stride, last])


@kernel
def _shrink_band(images: _Images, plan: Pass, band: _Band, window: Window, group: Group) -> None:
    for y in band.rows:
        for x in band.columns:
            find_group(images.guide, images.width, y, x, plan.patch, window, band.corners)
            for channel in range(len(images.source)):
                _gather(images.pilot[channel], band.corners, plan.patch, group)
                variance = _mean_variance(images.variances[channel], band.corners, plan.patch)
                limit = plan.flat * variance
                flat = channel > 0 and limit > 0 and squared_norm(group, plan.patch**2) < limit
                if not flat:
                    learn_mixing(group, plan.patch**2, plan.ridge * variance, plan.steepenings)
                if images.separate_pilot:
                    _gather(images.source[channel], band.corners, plan.patch, group)
                if flat:
                    keep_mean(group)
                else:
                    apply_mixing(group)
                _scatter(group, band, channel)
    for channel in range(len(images.source)):
        _spread_weights(band.corner_weights[channel], band.taper, band.weights[channel])


def run_smallest_pass() -> None:
    plane = np.zeros((1, 32, 32), np.float32)
    run_pass(plane[0], plane, plane, plane, Pass(8, 16, 8, 16, 1.0, 1, 0.0), 0, 1)


precompiler = Precompiler(_shrink_band, f"import {__name__} as passes; passes.run_smallest_pass()")


@step
def _mean_variance(variances: Array, corners: Array, patch: int) -> float:
    """Of the noise at the centres of a group's patches."""
    variance = 0.0
    for member in range(len(corners)):
        variance += variances[corners[member, 0] + patch // 2, corners[member, 1] + patch // 2]
    return variance / len(corners)


@step
def _gather(plane: Array, corners: Array, patch: int, group: Group) -> None:
    """Copy patches a row at a time. Surplus lanes are overwritten by the next row, or unused."""
    for member in range(len(corners)):
        y, x = corners[member, 0], corners[member, 1]
        for row in range(patch):
            store(group.patches, member, row * patch, load(plane, y + row, x))
    centre(group)


@step
def _scatter(group: Group, band: _Band, channel: int) -> None:
    sums, patch = band.sums[channel], len(band.taper)
    for member in range(len(band.corners)):
        y, x = band.corners[member, 0] - band.top, band.corners[member, 1]
        weight = 1 / (noise_kept(group, member) + _WEIGHT_DAMPING)
        band.corner_weights[channel, y, x] += weight
        for row in range(patch):
            estimate = load(group.estimates, member, row * patch) + load(group.mean, 0, row * patch)
            weights = splat(weight) * load(band.taper, row, 0)
            store(sums, y + row, x, load(sums, y + row, x) + weights * estimate)


@step
def _spread_weights(corner_weights: Array, taper: Array, weights: Array) -> None:
    patch = len(taper)
    for y in range(len(weights) - patch + 1):
        for row in range(patch):
            for column in range(patch):
                add_scaled(weights[y + row, column:], taper[row, column], corner_weights[y])
