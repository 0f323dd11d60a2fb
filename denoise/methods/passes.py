"""One pass over an image or a stack: group, shrink, and average the overlapping estimates."""

import functools
import math
from typing import NamedTuple

import cv2
import numpy as np

from denoise.methods.matching import Corner, Window, find_group, new_window, window_start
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
from solvers.kernel_api import (
    LANES,
    Precompiler,
    kernel,
    load_half,
    splat,
    step,
    store_half,
)
from solvers.runtime import spans, thread_map

# A task takes this fraction of an image's rows, within these bounds. Taller bands overlap less.
# They do not depend on the number of threads, so sums are taken in the same order on any machine.
_BANDS = 8
_MIN_BAND_ROWS = 32
_MAX_BAND_ROWS = 160
# A patch's pixels are weighted by a sine window to this power. More hides patch edges better.
_TAPER = 0.6
# An estimate is weighted by 1 / (the noise that it keeps + this). More makes weights more equal.
_WEIGHT_DAMPING = 0.03
_RUN = LANES // 2


class Pass(NamedTuple):
    """The settings of one pass. Of a pair, one is for the first plane and one for the others."""

    patch: int  # side, in pixels
    members: int  # patches in a group: a multiple of 16
    stride: int  # between reference patches
    window: int  # side of the search square: a multiple of 16
    ridges: tuple[float, float]  # τ, over the noise's variance
    steepenings: int
    flats: tuple[float, float] = (0.0, 0.0)  # a group of lower squared norm becomes its mean
    enough: float = math.inf  # a reference patch is skipped where other estimates weigh this much
    joint: int = 1  # past the first plane, this many are shrunk as one
    depth: int = 1  # pages in a patch
    page_stride: int = 1
    page_window: int = 1  # pages that a matching patch may start in


class _Images(NamedTuple):
    """Past the guide, each is (channels, pixels): a plane's pages and rows follow each other."""

    guide: Array  # (pages, height, width), to match patches on
    pilot: Array  # to learn each group's mixing from
    source: Array  # to apply it to
    variances: Array  # of the noise
    separate_pilot: bool


class _Band(NamedTuple):
    """One task's reference patches and sums. The sums cover `height` image rows from `top` on."""

    pages: Array
    rows: Array
    columns: Array
    top: int
    height: int
    sums: Array  # (channels, pixels)
    corner_weights: Array  # the weight of the patches at each corner, for each set of planes
    corners: Array  # a group's, as pages, rows and columns
    in_images: Array  # the same as offsets
    in_sums: Array


class _Runs(NamedTuple):
    """A patch through some planes, cut into runs of up to eight pixels that are each one load."""

    in_group: Array  # where each starts
    in_images: Array
    in_sums: Array
    taper: Array  # its pixels' weights, and zeros past its end
    n_planes: int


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
    flat_source = with_slack(source).reshape(channels, -1)
    images = _Images(
        np.ascontiguousarray(guide),
        flat_source if pilot is source else with_slack(pilot).reshape(channels, -1),
        flat_source,
        np.ascontiguousarray(variances).reshape(channels, -1),
        separate_pilot=pilot is not source,
    )
    pages = _grid(n_pages - plan.depth, plan.page_stride, shift)
    rows = _grid(height - plan.patch, plan.stride, shift)
    columns = _grid(width - plan.patch, plan.stride, 3 * shift)
    n_sets = 1 + (channels - 1) // plan.joint  # of planes that are shrunk as one

    def run_band(span: slice) -> tuple[int, Array]:
        top, last = (
            window_start(y, plan.window, height - plan.patch + 1) for y in rows[span][[0, -1]]
        )
        shape = n_pages, last - top + plan.window + plan.patch - 1, width
        totals = empty_with_slack((channels + n_sets, math.prod(shape)))
        totals.fill(0)
        band = _Band(
            pages,
            rows[span],
            columns,
            int(top),
            height=int(shape[1]),
            sums=totals[:channels],
            corner_weights=totals[channels:],
            corners=np.empty((plan.members, 3), np.int64),
            in_images=np.empty(plan.members, np.int64),
            in_sums=np.empty(plan.members, np.int64),
        )
        runs = tuple(_runs(plan, n, source.shape[1:], shape) for n in (1, plan.joint))
        groups = tuple(
            new_group(plan.members, n * plan.depth * plan.patch**2) for n in (1, plan.joint)
        )
        _shrink_band(images, plan, band, new_window(plan.window, plan.page_window), runs, groups)
        return int(top), totals.reshape(-1, *shape)

    precompiler.wait()
    band_rows = min(max(height // _BANDS, _MIN_BAND_ROWS), _MAX_BAND_ROWS)
    bands = thread_map(run_band, spans(len(rows), band_rows // plan.stride), n_jobs)
    estimate = empty_with_slack(source.shape)
    thread_map(lambda span: _average(bands, span, plan, estimate), spans(height, band_rows), n_jobs)
    return estimate


@functools.lru_cache
def _runs(plan: Pass, n_planes: int, image: tuple[int, ...], band: tuple[int, ...]) -> _Runs:
    """`image` and `band` are the shapes of one plane and of its sums."""
    shape = n_planes, plan.depth, plan.patch, plan.patch
    plane, page, row, column = np.indices(shape)[..., ::_RUN].reshape(4, -1)

    def starts(pages: int, height: int, width: int) -> Array:
        return np.asarray(((plane * pages + page) * height + row) * width + column)

    edge = _taper(plan.patch)
    across = np.pad(edge, (0, _RUN))[column[:, None] + np.arange(_RUN)]
    taper = (_taper(plan.depth)[page] * edge[row])[:, None] * across
    return _Runs(starts(*shape[1:]), starts(*image), starts(*band), taper, n_planes)


def _average(bands: list[tuple[int, Array]], rows: slice, plan: Pass, estimate: Array) -> None:
    """Fill these rows of the estimate. Each band gives its first row, and its sums and weights."""
    start = max(rows.start - plan.patch + 1, 0)  # of the first patches that reach them
    channels, n_pages, _, width = estimate.shape
    totals = np.zeros((len(bands[0][1]), n_pages, rows.stop - start, width), np.float32)
    for top, its_totals in bands:
        first, stop = max(top, start), min(top + its_totals.shape[2], rows.stop)
        if first < stop:
            totals[:, :, first - start : stop - start] += its_totals[:, :, first - top : stop - top]
    sums, corner_weights = totals[:channels], totals[channels:]
    weights, own = _pixel_weights(corner_weights, plan), slice(rows.start - start, None)
    for channel in range(channels):
        its_weights = weights[-(-channel // plan.joint), :, own]
        np.divide(sums[channel, :, own], its_weights, out=estimate[channel, :, rows])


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
    for page in np.ndindex(weights.shape[:2]):
        cv2.sepFilter2D(
            corner_weights[page], -1, edge, edge, weights[page], anchor, 0, cv2.BORDER_CONSTANT
        )
    if plan.depth > 1:
        by_page = weights.reshape(-1, corner_weights[0, 0].size)
        through, anchor = _taper(plan.depth)[:, None], (0, plan.depth - 1)
        weights = cv2.filter2D(by_page, -1, through, anchor=anchor, borderType=cv2.BORDER_CONSTANT)
    return np.asarray(weights.reshape(corner_weights.shape))


@kernel
def _shrink_band(
    images: _Images,
    plan: Pass,
    band: _Band,
    window: Window,
    runs: tuple[_Runs, ...],
    groups: tuple[Group, ...],
) -> None:
    """The first of the `runs` and `groups` is for the first plane, and the second for the rest."""
    (height, width), corners = images.guide.shape[1:], band.corners
    for page in band.pages:
        for y in band.rows:
            for x in band.columns:
                is_inside = 0 < y < height - plan.patch and 0 < x < width - plan.patch
                if is_inside and _is_covered(band, plan, (page, y, x), width):
                    continue
                find_group(images.guide, (page, y, x), plan.depth, plan.patch, window, corners)
                for i in range(len(corners)):
                    k, row, column = corners[i, 0], corners[i, 1], corners[i, 2]
                    band.in_images[i] = (k * height + row) * width + column
                    band.in_sums[i] = (k * band.height + row - band.top) * width + column
                for number in range(len(band.corner_weights)):
                    first, kind = max((number - 1) * plan.joint + 1, 0), min(number, 1)
                    _shrink_group(images, first, band.in_images, runs[kind], plan, groups[kind])
                    weights = band.corner_weights[number]
                    _scatter(groups[kind], runs[kind], band.in_sums, band.sums[first:], weights)


@step
def _is_covered(band: _Band, plan: Pass, reference: Corner, width: int) -> bool:
    """Whether enough estimates already hold the middle of a reference patch, a stride wide."""
    (page, y, x), spare = reference, plan.patch - plan.stride
    top, left, weight = y - band.top - (spare + 1) // 2, x - (spare + 1) // 2, np.float32(0)
    if min(top, left) < 0:
        return False
    for row in range(top, top + spare + 1):
        for column in range(left, left + spare + 1):
            weight += band.corner_weights[0, np.uintp((page * band.height + row) * width + column)]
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
    length = runs.n_planes * plan.depth * plan.patch**2
    _gather(images.pilot[first:], members, runs, group.patches)
    centre(group.patches, group.mean)
    middle = plan.patch // 2 * (images.guide.shape[2] + 1)
    variance = _mean_variance(images.variances[first:], members, runs, plan, middle)
    limit = plan.flats[min(first, 1)] * variance
    flat = limit > 0 and squared_norm(group.patches, length) < limit
    if not flat:
        learn_mixing(group, length, plan.ridges[min(first, 1)] * variance, plan.steepenings)
    if images.separate_pilot:
        _gather(images.source[first:], members, runs, group.patches)
        centre(group.patches, group.mean)
    if flat:
        keep_mean(group)
    else:
        multiply(group.mixing, group.patches, group.estimates)


@step
def _mean_variance(variances: Array, members: Array, runs: _Runs, plan: Pass, middle: int) -> float:
    """Of the noise at the `middle` of each page of each patch."""
    pages, variance = runs.in_images[:: len(runs.in_images) // (runs.n_planes * plan.depth)], 0.0
    for page in pages:
        for member in members:
            variance += variances[0, np.uintp(page + member + middle)]
    return variance / (len(pages) * len(members))


@step
def _gather(planes: Array, members: Array, runs: _Runs, patches: Array) -> None:
    """Surplus lanes are overwritten by the next run, or unused."""
    for i in range(len(members)):
        member = members[i]
        for run in range(len(runs.in_group)):
            lanes = load_half(planes, 0, member + runs.in_images[run])
            store_half(patches, i, runs.in_group[run], lanes)


@step
def _scatter(group: Group, runs: _Runs, members: Array, sums: Array, corner_weights: Array) -> None:
    for i in range(len(members)):
        member, weight = members[i], 1 / (noise_kept(group.mixing, i) + _WEIGHT_DAMPING)
        corner_weights[np.uintp(member)] += weight
        for run in range(len(runs.in_group)):
            at, start = runs.in_group[run], member + runs.in_sums[run]
            estimate = load_half(group.estimates, i, at) + load_half(group.mean, 0, at)
            weights = splat(weight) * load_half(runs.taper, run, 0)
            store_half(sums, 0, start, load_half(sums, 0, start) + weights * estimate)
