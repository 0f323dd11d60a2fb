"""One pass over an image or a stack: group, shrink, and average the overlapping estimates."""

import functools
import math
from typing import NamedTuple

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from denoise.methods.matching import (
    Corner,
    SearchWindow,
    find_group,
    new_window,
    window_start,
    with_margin,
)
from denoise.methods.motion import Motion
from denoise.methods.shrinkage import (
    Group,
    centre,
    keep_mean,
    learn_mixing,
    multiply,
    new_group,
    noise_kept,
    squared_norm,
)
from imaging.files.picture import Array
from solvers.runtime import (
    LANES,
    Precompiler,
    kernel,
    load_half,
    spans,
    splat,
    step,
    store_half,
    thread_map,
)

# A task takes this fraction of an image's rows, within these bounds. Taller bands overlap less.
# They do not depend on the number of threads, so sums are taken in the same order on any machine.
_BANDS = 8
_MIN_BAND_ROWS = 32
_MAX_BAND_ROWS = 160
# A patch's pixels are weighted by a sine window to this power. More hides patch edges better.
_TAPER = 0.6
# An estimate is weighted by 1 / (the noise that it keeps + this). More makes weights more equal.
_WEIGHT_DAMPING = 0.03
# A pixel whose estimates weigh less than this, about half of one patch's, is in a gap.
_MIN_WEIGHT = 4
_RUN = LANES // 2


class Pass(NamedTuple):
    """The settings of one pass. Of a pair, one is for the first plane and one for the others."""

    patch: int  # side, in pixels
    members: int  # patches in a group: a multiple of 16
    stride: int  # between reference patches
    window: int  # side of the search square: a multiple of 16
    ridges: tuple[float, float]  # τ, over the noise's variance
    polynomial_steps: int
    flats: tuple[float, float] = (0.0, 0.0)  # a group of lower squared norm becomes its mean
    enough: float = math.inf  # a reference patch is skipped where other estimates weigh this much
    joint: int = 1  # past the first plane, this many are shrunk as one
    depth: int = 1  # frames in a patch
    frame_stride: int = 1
    frame_window: int = 1  # frames that a matching patch may start in


class _Images(NamedTuple):
    """Past the guide, each is (channels, pixels): a plane's frames and rows follow each other."""

    guide: Array  # (frames, height, width), to match patches on
    pilot: Array  # to learn each group's mixing from
    source: Array  # to apply it to
    variances: Array  # of the noise
    separate_pilot: bool
    height: int
    width: int


class _Band(NamedTuple):
    """One task's reference patches and sums. The sums cover `height` image rows from `top` on."""

    references: Array  # their frames, rows and columns
    tracks: Array  # (references, frames, 2); or one that all share
    top: int
    height: int
    sums: Array  # (channels, pixels)
    corner_weights: Array  # the weight of the patches at each corner, for each set of planes
    corners: Array  # a group's, as frames, rows and columns
    in_images: Array  # (depth, members): the offsets of their layers, one in each frame
    in_sums: Array


class _Runs(NamedTuple):
    """A patch's layer through some planes, in runs of up to eight pixels that are each one load."""

    in_group: Array  # where each starts
    in_images: Array
    in_sums: Array
    taper: Array  # its pixels' weights, and zeros past its end
    layer_taper: Array
    n_planes: int
    length: int  # of a layer


def run_pass(
    guide: Array,
    pilot: Array,
    source: Array,
    variances: Array,
    plan: Pass,
    shift: int,
    n_jobs: int | None,
    motion: Motion | None = None,
) -> Array:
    """Denoise a (channels, frames, height, width) `source`, whose noise has these `variances`.

    `shift` moves the grid of reference patches. They follow any `motion`; where that parts them,
    as behind someone who walks by, those of the grid that stand still fill the gap.
    """
    channels, n_frames, height, width = source.shape
    flat_source, margin = with_slack(source).reshape(channels, -1), plan.window if motion else 0
    images = _Images(
        with_margin(guide, margin) if margin else np.ascontiguousarray(guide),
        flat_source if pilot is source else with_slack(pilot).reshape(channels, -1),
        flat_source,
        np.ascontiguousarray(variances).reshape(channels, -1),
        separate_pilot=pilot is not source,
        height=height,
        width=width,
    )
    frames = _grid(n_frames - plan.depth, plan.frame_stride, shift)
    rows = _grid(height - plan.patch, plan.stride, shift)
    columns = _grid(width - plan.patch, plan.stride, 3 * shift)
    n_sets = 1 + (channels - 1) // plan.joint  # of planes that are shrunk as one

    def grid_of(span: slice) -> Array:
        return np.stack(np.meshgrid(frames, rows[span], columns, indexing="ij"), -1).reshape(-1, 3)

    def run_band(references: Array, motion: Motion | None) -> tuple[int, Array]:
        tracks = _tracks(references, plan, motion, source.shape[1:])
        top, bottom = _rows_reached(references, tracks, plan, height)
        shape = n_frames, bottom - top, width
        totals = empty_with_slack((channels + n_sets, math.prod(shape)))
        totals.fill(0)
        band = _Band(
            references,
            tracks,
            top,
            height=bottom - top,
            sums=totals[:channels],
            corner_weights=totals[channels:],
            corners=np.empty((plan.members, 3), np.int64),
            in_images=np.empty((plan.depth, plan.members), np.int64),
            in_sums=np.empty((plan.depth, plan.members), np.int64),
        )
        runs = tuple(_runs(plan, n, source.shape[1:], shape) for n in (1, plan.joint))
        groups = tuple(new_group(plan.members, plan.depth * each.length) for each in runs)
        window = new_window(plan.window, plan.frame_window, margin)
        _shrink_band(images, plan, band, window, runs, groups)
        return top, totals.reshape(-1, *shape)

    precompiler.wait()
    band_rows = min(max(height // _BANDS, _MIN_BAND_ROWS), _MAX_BAND_ROWS)
    tasks = spans(len(rows), band_rows // plan.stride)
    bands = thread_map(lambda span: run_band(grid_of(span), motion), tasks, n_jobs)
    if motion:
        has_gap = _has_gap(_summed(bands, slice(0, height), channels, channels + 1)[0], plan)
        needed = [grid[has_gap[*grid.T]] for grid in map(grid_of, tasks)]
        bands += thread_map(lambda x: run_band(x, None), [x for x in needed if len(x)], n_jobs)
    estimate = empty_with_slack(source.shape)
    thread_map(lambda span: _average(bands, span, plan, estimate), spans(height, band_rows), n_jobs)
    return estimate


def _tracks(references: Array, plan: Pass, motion: Motion | None, shape: tuple[int, ...]) -> Array:
    """Of (n, 3) reference patches, through the frames that their groups may reach."""
    if not motion:
        return np.zeros((1, shape[0], 2), np.int32)
    tracks = []
    for of_frame in np.split(references, 1 + np.flatnonzero(np.diff(references[:, 0]))):
        frame, corners = int(of_frame[0, 0]), of_frame[:, 1:].astype(np.int32)
        front = window_start(frame, plan.frame_window, shape[0] - plan.depth + 1)
        reached = range(front, front + plan.frame_window + plan.depth - 1)
        tracks.append(motion.tracks(frame, corners, plan.patch, reached, shape[1:]))
    return np.concatenate(tracks)


def _rows_reached(references: Array, tracks: Array, plan: Pass, height: int) -> tuple[int, int]:
    """The start and the end of the rows that these patches' groups may lie in."""
    rows, n_rows = references[:, 1], height - plan.patch + 1
    tops = np.clip(rows - plan.window // 2, 0, n_rows - plan.window)
    first, last = np.min(tops + tracks[..., 0].min(1)), np.max(tops + tracks[..., 0].max(1))
    return max(int(first), 0), min(int(last) + plan.window + plan.patch - 1, height)


@functools.lru_cache
def _runs(plan: Pass, n_planes: int, image: tuple[int, ...], band: tuple[int, ...]) -> _Runs:
    """`image` and `band` are the shapes of one plane and of its sums."""
    plane, row, column = np.indices((n_planes, plan.patch, plan.patch))[..., ::_RUN].reshape(3, -1)

    def starts(frames: int, height: int, width: int) -> Array:
        return np.asarray((plane * frames * height + row) * width + column)

    edge, length = _taper(plan.patch), n_planes * plan.patch**2
    taper = edge[row, None] * np.pad(edge, (0, _RUN))[column[:, None] + np.arange(_RUN)]
    places = starts(1, plan.patch, plan.patch), starts(*image), starts(*band)
    return _Runs(*places, taper, _taper(plan.depth), n_planes, length)


def _summed(bands: list[tuple[int, Array]], rows: slice, first: int, stop: int | None) -> Array:
    """Some rows of some totals. Each band gives its first row, and its sums and weights."""
    *leading, _, width = bands[0][1][first:stop].shape
    totals = np.zeros((*leading, rows.stop - rows.start, width), np.float32)
    for top, own in bands:
        start, end = max(top, rows.start), min(top + own.shape[2], rows.stop)
        if start < end:
            part = own[first:stop, :, start - top : end - top]
            totals[:, :, start - rows.start : end - rows.start] += part
    return totals


def _has_gap(corner_weights: Array, plan: Pass) -> Array:
    """For the still patch at each corner, whether any of its pixels has too few estimates."""
    is_thin = (_pixel_weights(corner_weights[None], plan)[0] < _MIN_WEIGHT).view(np.uint8)
    square = np.ones((plan.patch, plan.patch))
    in_layer = np.array([cv2.dilate(frame, square, anchor=(0, 0)) for frame in is_thin])
    return np.asarray(sliding_window_view(in_layer, plan.depth, axis=0).any(axis=-1))


def _average(bands: list[tuple[int, Array]], rows: slice, plan: Pass, estimate: Array) -> None:
    """Fill these rows of the estimate."""
    start = max(rows.start - plan.patch + 1, 0)  # of the first patches that reach them
    channels, totals = len(estimate), _summed(bands, slice(start, rows.stop), 0, None)
    sums, corner_weights = totals[:channels], totals[channels:]
    weights, own = _pixel_weights(corner_weights, plan), slice(rows.start - start, None)
    for channel in range(channels):
        its_weights = weights[-(-channel // plan.joint), :, own]
        np.divide(sums[channel, :, own], its_weights, out=estimate[channel, :, rows])


def empty_with_slack(shape: tuple[int, ...]) -> Array:
    """An array past whose end a vector may be loaded."""
    buffer = np.empty(math.prod(shape) + LANES, np.float32)
    buffer[-LANES:] = 0
    return buffer[:-LANES].reshape(shape)


def with_slack(planes: Array) -> Array:
    """The planes themselves if `empty_with_slack` made them, and otherwise a copy."""
    if planes.flags.c_contiguous and getattr(planes.base, "shape", None) == (planes.size + LANES,):
        return planes
    copy = empty_with_slack(planes.shape)
    copy[...] = planes
    return copy


def _grid(last: int, stride: int, shift: int) -> Array:
    return np.unique(np.r_[0, shift % stride : last : stride, last])


def _taper(length: int) -> Array:
    return np.asarray(np.sin(np.pi * (np.arange(length) + 0.5) / length) ** _TAPER, np.float32)


def _pixel_weights(corner_weights: Array, plan: Pass) -> Array:
    """Each pixel's total weight: the corners' weights, convolved with the taper."""
    edge, anchor = _taper(plan.patch), (plan.patch - 1, plan.patch - 1)
    weights = np.empty_like(corner_weights)
    for frame in np.ndindex(weights.shape[:2]):
        cv2.sepFilter2D(
            corner_weights[frame], -1, edge, edge, weights[frame], anchor, 0, cv2.BORDER_CONSTANT
        )
    return weights


@kernel
def _shrink_band(
    images: _Images,
    plan: Pass,
    band: _Band,
    window: SearchWindow,
    runs: tuple[_Runs, ...],
    groups: tuple[Group, ...],
) -> None:
    """The first of the `runs` and `groups` is for the first plane, and the second for the rest."""
    last_row, last_column = images.height - plan.patch, images.width - plan.patch
    for i in range(len(band.references)):
        frame, y, x = band.references[i, 0], band.references[i, 1], band.references[i, 2]
        is_inside = 0 < y < last_row and 0 < x < last_column
        if is_inside and _is_covered(band, plan, (frame, y, x), images.width):
            continue
        track = band.tracks[min(i, len(band.tracks) - 1)]
        find_group(images.guide, (frame, y, x), track, plan.depth, plan.patch, window, band.corners)
        _locate(images, plan, band, track)
        for number in range(len(band.corner_weights)):
            first, kind = max((number - 1) * plan.joint + 1, 0), min(number, 1)
            _shrink_group(images, first, band.in_images, runs[kind], plan, groups[kind])
            weights = band.corner_weights[number]
            _scatter(groups[kind], runs[kind], band.in_sums, band.sums[first:], weights)


@step
def _locate(images: _Images, plan: Pass, band: _Band, track: Array) -> None:
    """From the group's corners to the offsets of their layers."""
    corners, height, width = band.corners, images.height, images.width
    for layer in range(plan.depth):
        for i in range(len(corners)):
            frame = corners[i, 0] + layer
            row = max(min(corners[i, 1] + track[frame, 0], height - plan.patch), 0)
            column = max(min(corners[i, 2] + track[frame, 1], width - plan.patch), 0)
            band.in_images[layer, i] = (frame * height + row) * width + column
            band.in_sums[layer, i] = (frame * band.height + row - band.top) * width + column


@step
def _is_covered(band: _Band, plan: Pass, reference: Corner, width: int) -> bool:
    """Whether enough estimates already hold the middle of a reference patch, a stride wide."""
    (frame, y, x), spare = reference, plan.patch - plan.stride
    top, left, weight = y - band.top - (spare + 1) // 2, x - (spare + 1) // 2, np.float32(0)
    if min(top, left) < 0:
        return False
    for row in range(top, top + spare + 1):
        for column in range(left, left + spare + 1):
            weight += band.corner_weights[0, np.uintp((frame * band.height + row) * width + column)]
    return bool(weight >= plan.enough)


def run_smallest_pass() -> None:
    planes = np.zeros((1, 1, 32, 32), np.float32)
    run_pass(planes[0], planes, planes, planes, Pass(8, 16, 8, 16, (1.0, 1.0), 1), 0, 1)


precompiler = Precompiler(_shrink_band, f"import {__name__} as passes; passes.run_smallest_pass()")


@step
def _shrink_group(
    images: _Images, first: int, members: Array, runs: _Runs, plan: Pass, group: Group
) -> None:
    """Of the planes from the `first` on."""
    length = plan.depth * runs.length
    _gather(images.pilot[first:], members, runs, group.patches)
    centre(group.patches, group.mean)
    middle = plan.patch // 2 * (images.width + 1)
    variance = _mean_variance(images.variances[first:], members, runs, middle)
    limit = plan.flats[min(first, 1)] * variance
    flat = limit > 0 and squared_norm(group.patches, length) < limit
    if not flat:
        learn_mixing(group, length, plan.ridges[min(first, 1)] * variance, plan.polynomial_steps)
    if images.separate_pilot:
        _gather(images.source[first:], members, runs, group.patches)
        centre(group.patches, group.mean)
    if flat:
        keep_mean(group)
    else:
        multiply(group.mixing, group.patches, group.estimates)


@step
def _mean_variance(variances: Array, members: Array, runs: _Runs, middle: int) -> float:
    """Of the noise at the `middle` of each layer of each patch."""
    planes, variance = runs.in_images[:: len(runs.in_images) // runs.n_planes], 0.0
    for plane in planes:
        for layer in range(len(members)):
            for member in members[layer]:
                variance += variances[0, np.uintp(plane + member + middle)]
    return variance / (len(planes) * members.size)


@step
def _gather(planes: Array, members: Array, runs: _Runs, patches: Array) -> None:
    """Surplus lanes are overwritten by the next run, or unused."""
    for i in range(len(patches)):
        for layer in range(len(members)):
            member, start = members[layer, i], layer * runs.length
            for run in range(len(runs.in_group)):
                lanes = load_half(planes, 0, member + runs.in_images[run])
                store_half(patches, i, start + runs.in_group[run], lanes)


@step
def _scatter(group: Group, runs: _Runs, members: Array, sums: Array, corner_weights: Array) -> None:
    for i in range(len(group.estimates)):
        of_patch = 1 / (noise_kept(group.mixing, i) + _WEIGHT_DAMPING)
        for layer in range(len(members)):
            member, weight = members[layer, i], of_patch * runs.layer_taper[layer]
            corner_weights[np.uintp(member)] += weight
            for run in range(len(runs.in_group)):
                at, start = layer * runs.length + runs.in_group[run], member + runs.in_sums[run]
                estimate = load_half(group.estimates, i, at) + load_half(group.mean, 0, at)
                weights = splat(weight) * load_half(runs.taper, run, 0)
                store_half(sums, 0, start, load_half(sums, 0, start) + weights * estimate)
