"""One pass over an image or a stack: group, shrink, and average the overlapping estimates."""

from typing import NamedTuple

import cv2
import numpy as np

from denoise.methods.matching import Window, find_group, new_window, window_start
from denoise.methods.shrinkage import (
    Group,
    aligned,
    apply_mixing,
    centre,
    keep_mean,
    learn_mixing,
    new_group,
    noise_kept,
    squared_norm,
)
from imaging.files.picture import Array
from solvers.kernel_api import LANES, Precompiler, kernel, load, splat, step, store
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
    depth: int = 1  # pages in a patch
    page_stride: int = 1
    page_window: int = 1  # pages that a matching patch may start in


class _Images(NamedTuple):
    """Planes of shape (channels, pages, height, width + 16)."""

    guide: Array  # one channel, to match patches on
    pilot: Array  # to learn each group's mixing from
    source: Array  # to apply it to
    variances: Array  # of the noise at each pixel, with no extra columns
    separate_pilot: bool


class _Band(NamedTuple):
    """One task's reference patches and sums. The sums start at image row `top`."""

    pages: Array
    rows: Array
    columns: Array
    top: int
    sums: Array
    corner_weights: Array  # the weight of the patches at each corner
    taper: Array  # one row for each row of a patch, through all its pages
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
    """Denoise a (channels, pages, height, width) `source`, whose noise has these `variances`.

    `shift` moves the grid of reference patches.
    """
    channels, n_pages, height, width = source.shape
    wide = _widen(source)
    separate = pilot is not source
    wide_pilot, variances = _widen(pilot) if separate else wide, np.ascontiguousarray(variances)
    images = _Images(_widen(guide), wide_pilot, wide, variances, separate)
    pages = _grid(n_pages - plan.depth, plan.page_stride, shift)
    rows = _grid(height - plan.patch, plan.stride, shift)
    columns = _grid(width - plan.patch, plan.stride, 3 * shift)
    taper, edge = aligned(plan.depth * plan.patch, LANES), _taper(plan.patch)
    taper[:, : plan.patch] = np.outer(np.outer(_taper(plan.depth), edge), edge)

    def run_band(span: slice) -> _Band:
        top, last = (
            window_start(y, plan.window, height - plan.patch + 1) for y in rows[span][[0, -1]]
        )
        shape = channels, n_pages, last - top + plan.window + plan.patch - 1, width + LANES
        sums, corner_weights = np.zeros((2, *shape), np.float32)
        corners = np.empty((plan.members, 3), np.int64)
        band = _Band(pages, rows[span], columns, int(top), sums, corner_weights, taper, corners)
        group = new_group(plan.members, plan.depth * plan.patch**2)
        _shrink_band(images, plan, band, new_window(plan.window, plan.page_window), group)
        return band

    precompiler.wait()
    sums, corner_weights = np.zeros((2, *source.shape), np.float32)
    for band in thread_map(run_band, spans(len(rows), _BAND_ROWS // plan.stride), n_jobs):
        covered = np.s_[:, :, band.top : band.top + band.sums.shape[2]]
        sums[covered] += band.sums[..., :width]
        corner_weights[covered] += band.corner_weights[..., :width]
    return sums / _pixel_weights(corner_weights, plan)


def run_component_pass(
    guide: Array,
    pilot: Array,
    source: Array,
    variances: Array,
    plan: Pass,
    shift: int,
    n_jobs: int | None,
) -> Array:
    """As `run_pass`. It works on the principal components of the `guide`, the last estimate.

    Pages that repeat each other, as spectral bands and a still scene do, are mixtures of a few
    images. Rotating the stack onto those leaves only noise in the other components, and the noise
    stays white. The components are then denoised as the channels of one image.
    """
    basis, shape = _principal_axes(guide), source.shape

    def rotated(matrix: Array, planes: Array) -> Array:
        return (matrix @ planes.reshape(-1, shape[1], guide[0].size)).reshape(-1, 1, *shape[2:])

    components = rotated(basis, source)
    pilot = components if pilot is source else rotated(basis, pilot)
    guide, variances = rotated(basis[:1], guide)[0], rotated(basis**2, variances)
    estimate = run_pass(guide, pilot, components, variances, plan, shift, n_jobs)
    return rotated(basis.T, estimate).reshape(shape)


def _principal_axes(pages: Array) -> Array:
    """Orthonormal mixtures of the pages, as rows, in order of falling variance."""
    rows = pages.reshape(len(pages), -1)
    rows = rows - rows.mean(axis=1, keepdims=True)
    return np.ascontiguousarray(
        np.linalg.eigh((rows @ rows.T).astype(float))[1].T[::-1], np.float32
    )


def _widen(planes: Array) -> Array:
    wide = np.zeros((*planes.shape[:-1], planes.shape[-1] + LANES), np.float32)
    wide[..., :-LANES] = planes
    return wide


def _grid(last: int, stride: int, shift: int) -> Array:
    return np.unique(np.r_[0, shift % stride : last : stride, last])


def _taper(length: int) -> Array:
    return np.asarray(np.sin(np.pi * (np.arange(length) + 0.5) / length) ** _TAPER, np.float32)


def _pixel_weights(corner_weights: Array, plan: Pass) -> Array:
    """Each pixel's total weight: the corners' weights, convolved with the taper."""
    # No patch starts near enough to the end of a page to reach the next one, so the pages can be
    # filtered as one tall image.
    tall, edge = corner_weights.reshape(-1, corner_weights.shape[-1]), _taper(plan.patch)
    anchor = plan.patch - 1, plan.patch - 1
    weights = cv2.sepFilter2D(tall, -1, edge, edge, anchor=anchor, borderType=cv2.BORDER_CONSTANT)
    if plan.depth > 1:
        by_page = weights.reshape(-1, corner_weights[0, 0].size)
        through, anchor = _taper(plan.depth)[:, None], (0, plan.depth - 1)
        weights = cv2.filter2D(by_page, -1, through, anchor=anchor, borderType=cv2.BORDER_CONSTANT)
    return np.asarray(weights.reshape(corner_weights.shape))


@kernel
def _shrink_band(images: _Images, plan: Pass, band: _Band, window: Window, group: Group) -> None:
    for page in band.pages:
        for y in band.rows:
            for x in band.columns:
                find_group(images.guide, (page, y, x), plan.depth, plan.patch, window, band.corners)
                for channel in range(len(images.source)):
                    _shrink_group(images, channel, band.corners, plan, group)
                    _scatter(group, band, channel, plan)


def run_smallest_pass() -> None:
    planes = np.zeros((1, 1, 32, 32), np.float32)
    run_pass(planes[0], planes, planes, planes, Pass(8, 16, 8, 16, 1.0, 1, 0.0), 0, 1)


precompiler = Precompiler(_shrink_band, f"import {__name__} as passes; passes.run_smallest_pass()")


@step
def _shrink_group(images: _Images, channel: int, corners: Array, plan: Pass, group: Group) -> None:
    length = plan.depth * plan.patch**2
    _gather(images.pilot[channel], corners, plan, group)
    variance = _mean_variance(images.variances[channel], corners, plan)
    limit = plan.flat * variance
    flat = channel > 0 and limit > 0 and squared_norm(group, length) < limit
    if not flat:
        learn_mixing(group, length, plan.ridge * variance, plan.steepenings)
    if images.separate_pilot:
        _gather(images.source[channel], corners, plan, group)
    if flat:
        keep_mean(group)
    else:
        apply_mixing(group)


@step
def _mean_variance(variances: Array, corners: Array, plan: Pass) -> float:
    """Of the noise at the centres of a group's patches."""
    variance, middle = 0.0, plan.patch // 2
    for member in range(len(corners)):
        page, y, x = corners[member, 0], corners[member, 1], corners[member, 2]
        for k in range(plan.depth):
            variance += variances[page + k, y + middle, x + middle]
    return variance / (len(corners) * plan.depth)


@step
def _gather(pages: Array, corners: Array, plan: Pass, group: Group) -> None:
    """Copy patches a row at a time. Surplus lanes are overwritten by the next row, or unused."""
    patch = plan.patch
    for member in range(len(corners)):
        page, y, x = corners[member, 0], corners[member, 1], corners[member, 2]
        for k in range(plan.depth):
            plane = pages[page + k]
            for row in range(patch):
                store(group.patches, member, (k * patch + row) * patch, load(plane, y + row, x))
    centre(group)


@step
def _scatter(group: Group, band: _Band, channel: int, plan: Pass) -> None:
    patch, corners = plan.patch, band.corners
    for member in range(len(corners)):
        page, y, x = corners[member, 0], corners[member, 1] - band.top, corners[member, 2]
        weight = 1 / (noise_kept(group, member) + _WEIGHT_DAMPING)
        band.corner_weights[channel, page, y, x] += weight
        for k in range(plan.depth):
            sums = band.sums[channel, page + k]
            for row in range(patch):
                at = (k * patch + row) * patch
                estimate = load(group.estimates, member, at) + load(group.mean, 0, at)
                weights = splat(weight) * load(band.taper, k * patch + row, 0)
                store(sums, y + row, x, load(sums, y + row, x) + weights * estimate)
