"""Giving spots and events their height back.

Shrinkage lowers whatever has no similar patch nearby, such as a star, a molecule or a cell that
lights up. So what it removed is coded over a second dictionary, of Gaussian spots at every place
and width, as in morphological component analysis (Starck, Elad and Donoho, 2005).

1. A matched filter finds the atoms that stand out of the noise: in what was removed, which should
   hold none; and in the noisy image, if they are round and stand alone. In a stack it looks at the
   mean frame, and at how each frame differs from the median one.
2. Benjamini and Hochberg's procedure keeps those that noise does not explain.
3. Each is fitted by least squares to what was removed, in every channel and every frame, and goes
   back. A measurement of it in the result is then as unbiased as one in the input.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np
from scipy.special import ndtr

from denoise.noise.spectrum import dct_matrix, variance_under_blur
from imaging.files.picture import Array
from solvers.runtime import thread_map

# The atoms' standard deviations start here, in pixels, and grow by this ratio. A spot between two
# of them loses at most 3% of its score.
_MIN_WIDTH = 0.62
_WIDTH_RATIO = 1.6
# The expected fraction of false spots. Pure noise gains a spot in about this fraction of images.
_FALSE_DISCOVERY_RATE = 0.003
# No score under this, in σ, is considered, however many spots there are.
_MIN_SCORE = 4.2
# Under noise with heavy tails, scores are divided by up to this.
_HEAVY_TAIL_FACTOR = 2.0
# A peak's background is read on a ring, this many widths away. The peak stands alone if the ring
# departs from a plane by under this fraction of its height. More lets a photo's corners pass.
_RING_RADIUS = 4
_MAX_UNEVENNESS = 0.1
# The median frame is that of about this many.
_MEDIAN_FRAMES = 9
# A spot is fitted with shapelets up to this order.
_SPOT_ORDER = 2
# An event's outline has shapelets up to this order, and is fitted to the frames in which it has
# this fraction of its height. A higher order keeps a sharper edge, and more noise.
_OUTLINE_ORDER = 6
_MIN_COURSE = 0.25
# A slow course has the lowest of every this many frequencies.
_SLOW = 6

_ANGLES = np.arange(16) * np.pi / 8
_RING = np.array([np.sin(_ANGLES), np.cos(_ANGLES)])
# Takes a ring's values to what the best plane leaves of them.
_OFF_PLANE = (np.eye(16) - 1 / 16 - _RING.T @ _RING / 8).astype(np.float32)
# A peak's score is its height, in σ of the matched filter's noise.
_PEAK = np.dtype([("y", int), ("x", int), ("width", float), ("score", float)])


class _View(NamedTuple):
    """An (H, W) image in which spots are sought."""

    noisy: Array
    removed: Array
    levels: Array
    spectrum: Array


def refit(
    noisy: Array,
    removed: Array,
    spectra: Array,
    levels: Array,
    heavy_tails: float,
    n_jobs: int | None,
) -> None:
    """Take what stands out of the noise from `removed`, in place.

    The noise in the (planes, frames, H, W) arrays has these `spectra` times these `levels`, and has
    heavy tails with this probability.
    """
    spectra, n_frames = spectra * _HEAVY_TAIL_FACTOR ** (2 * heavy_tails), noisy.shape[1]
    removed -= removed.mean(axis=(2, 3), keepdims=True)  # the widest atom is the whole frame
    if n_frames == 1:
        _refit_spots(noisy[:, 0], removed[:, 0], levels[:, 0], spectra, n_jobs)
        return
    _refit_events(noisy, removed, levels, spectra, n_jobs)
    before = removed.mean(axis=1)
    after = before.copy()
    _refit_spots(noisy.mean(axis=1), after, levels.mean(axis=1) / n_frames, spectra, n_jobs)
    removed += (after - before)[:, None]


def refit_across_planes(
    removed: Array, basis: Array, spectra: Array, levels: Array, n_jobs: int | None
) -> None:
    """The same for spots that are too faint in any one of many planes, but not in all together.

    Such is a small region's time course, where the `basis` mixes the volumes of a series into
    planes. A spot may lie in one frame or in three, and its course may be slow or of any kind.
    """
    removed -= removed.mean(axis=(2, 3), keepdims=True)
    n_frames, spectrum = removed.shape[1], spectra.mean(axis=0)
    runs = [range(k, k + n) for n in (1, 3) for k in range(n_frames - n + 1)]
    slow = np.float32(dct_matrix(len(basis))[: -(-len(basis) // _SLOW)] @ basis.T)

    def spots_in(run: range) -> Array:
        planes, variances = removed[:, run].sum(axis=1), levels[0, run].sum(axis=0)
        views = planes, np.tensordot(slow, planes, 1)
        peaks = np.concatenate([_peaks_of_energy(each, spectrum, variances) for each in views])
        return np.asarray(peaks[_significant(peaks["score"], 2 * len(runs) * levels[0, 0].size)])

    found = thread_map(spots_in, runs, n_jobs)
    for k in range(n_frames):
        spots = np.concatenate([own for run, own in zip(runs, found, strict=True) if k in run])
        frame = removed[:, k : k + 1]
        _put_back(spots[np.argsort(-spots["score"], kind="stable")], frame, frame)


def _peaks_of_energy(planes: Array, spectrum: Array, levels: Array) -> Array:
    """Under noise alone, the planes' squared scores sum to a χ², whose cube root is about normal
    (Wilson and Hilferty, 1931)."""
    found, spread = [np.zeros(0, _PEAK)], 2 / (9 * len(planes))
    for width, step, (variances, *images) in _pyramid(levels, *planes):
        blur, taps, gain = _matched_filter(width, step, spectrum)
        energy = np.mean([cv2.sepFilter2D(each, -1, taps, taps) ** 2 for each in images], axis=0)
        scores = (np.cbrt(energy / (gain**2 * variances + 1e-30)) - 1 + spread) / math.sqrt(spread)
        places = _extremes(np.maximum(scores, 0), _MIN_SCORE, math.ceil(1.5 * blur))
        y, x = (step * each + step // 2 for each in np.divmod(places, scores.shape[1]))
        found.append(np.rec.fromarrays([y, x, np.full(len(y), width), scores.take(places)], _PEAK))
    return np.concatenate(found)


def _refit_spots(
    noisy: Array, removed: Array, levels: Array, spectra: Array, n_jobs: int | None
) -> None:
    """In the (planes, H, W) of one image."""
    _put_back(_spots(list(map(_View, noisy, removed, levels, spectra)), n_jobs), removed)


def _refit_events(
    noisy: Array, removed: Array, levels: Array, spectra: Array, n_jobs: int | None
) -> None:
    some = slice(None, None, 1 + noisy.shape[1] // _MEDIAN_FRAMES)
    changes = noisy - np.median(noisy[:, some] - removed[:, some], axis=1, keepdims=True)
    frames = np.ndindex(noisy.shape[:2])
    views = [_View(changes[at], removed[at], levels[at], spectra[at[0]]) for at in frames]
    _put_back(_spots(views, n_jobs), removed, changes)


def _spots(views: list[_View], n_jobs: int | None) -> Array:
    """The peaks that are significant, the highest first. Bright and dark ones are tested apart."""
    peaks = np.concatenate(thread_map(_peaks, views, n_jobs))
    n_tests = len(views) * views[0].noisy.size
    spots = peaks[_significant(peaks["score"], n_tests) | _significant(-peaks["score"], n_tests)]
    return spots[np.argsort(-np.abs(spots["score"]), kind="stable")]


def _significant(scores: Array, n_tests: int) -> Array:
    """Benjamini and Hochberg's procedure, on scores that noise alone makes standard normal. A spot
    shows at about three widths, and counts once."""
    ranked = np.sort(scores)[::-1].astype(float)
    counts = 1 + np.arange(len(ranked)) / 3
    passed = ranked[ndtr(-ranked) <= _FALSE_DISCOVERY_RATE * counts / n_tests]
    return np.asarray(scores >= passed.min(initial=np.inf))


def _peaks(view: _View) -> Array:
    found = [np.zeros(0, _PEAK)]
    pyramid = _pyramid(view.noisy, view.removed, np.sqrt(view.levels))
    for width, step, (noisy, removed, stds) in pyramid:
        blur, taps, gain = _matched_filter(width, step, view.spectrum)
        signal, lost = (cv2.sepFilter2D(each, -1, taps, taps) for each in (noisy, removed))
        places, scores = _peaks_at_one_width(signal, lost, gain, stds, blur)
        y, x = (step * each + step // 2 for each in places)
        found.append(np.rec.fromarrays([y, x, np.full(len(y), width), scores], _PEAK))
    return np.concatenate(found)


def _matched_filter(width: float, step: int, spectrum: Array) -> tuple[float, Array, float]:
    """For an image in bins of `step`: its width in them, its taps, and the noise that it leaves."""
    blur = math.sqrt(width**2 - (step**2 - 1) / 12) / step
    taps = cv2.getGaussianKernel(2 * math.ceil(2.5 * blur) + 1, blur, cv2.CV_32F)
    gain = float(np.sum(taps**2)) / step * math.sqrt(variance_under_blur(spectrum, width))
    return blur, taps, gain


def _pyramid(*images: Array) -> Iterator[tuple[float, int, tuple[Array, ...]]]:
    """Each width that fits, and the images in the largest bins that still resolve it."""
    width, step = _MIN_WIDTH, 1
    while 4 * width < step * min(images[0].shape):
        if width > 2.2 * step:
            rows, columns = (side // 2 for side in images[0].shape)
            even = (image[: 2 * rows, : 2 * columns] for image in images)
            images = tuple(
                cv2.resize(x, (columns, rows), interpolation=cv2.INTER_AREA) for x in even
            )
            step *= 2
        yield width, step, images
        width *= _WIDTH_RATIO


def _peaks_at_one_width(
    signal: Array, lost: Array, gain: float, stds: Array, blur: float
) -> tuple[tuple[Array, Array], Array]:
    """Their places and scores, in filtered images whose noise is `gain` times `stds`."""
    radius, (height, width) = round(_RING_RADIUS * blur + 0.5), signal.shape
    estimate = cv2.copyMakeBorder(signal - lost, *[radius] * 4, cv2.BORDER_REFLECT)
    offsets = np.rint(radius * (1 + _RING)).astype(int)
    rises = signal.copy()
    for y, x in offsets.T[::4]:
        cv2.scaleAdd(estimate[y : y + height, x : x + width], -0.25, rises, rises)
    # Near an edge the filter sums the same pixels twice, so chance reaches higher there.
    margin, thresholds = math.ceil(1.5 * blur), stds * np.float32(_MIN_SCORE * gain)
    on_ring, in_lost = (_extremes(each, thresholds, margin) for each in (rises, lost))
    stride = estimate.shape[1]
    corners = on_ring + 2 * radius * (on_ring // width)
    ring = estimate.take(corners + (offsets[0] * stride + offsets[1])[:, None])
    heights = signal.take(on_ring) - ring.mean(axis=0)
    is_alone = np.abs(_OFF_PLANE @ ring).max(axis=0) < _MAX_UNEVENNESS * np.abs(heights)
    # What was removed has no background, so a peak in it needs no ring.
    places, heights = (
        np.r_[on_ring[is_alone], in_lost],
        np.r_[heights[is_alone], lost.take(in_lost)],
    )
    return np.divmod(places, width), heights / (gain * stds.take(places) + 1e-30)


def _extremes(values: Array, thresholds: Array | float, margin: int) -> Array:
    """The flat indices of the local maxima of the values' sizes."""
    sizes = np.abs(values)
    is_peak = sizes > thresholds
    if is_peak.any():
        is_peak &= sizes >= cv2.dilate(sizes, np.ones((3, 3)))
    is_peak[:margin] = is_peak[-margin:] = is_peak[:, :margin] = is_peak[:, -margin:] = False
    return np.flatnonzero(is_peak)


def _put_back(spots: Array, removed: Array, changes: Array | None = None) -> None:
    """Fit each spot in turn, as matching pursuit does, unless it was fitted at a like width.

    An event is seen in several frames of the `changes`, which is enough to fit its outline too.
    """
    fitted = np.zeros(removed.shape[-2:], np.float32)  # the width of the spot whose core is there
    for y, x, width, _ in spots.tolist():
        core, reach = math.ceil(1.5 * width), math.ceil(5 * width)
        if width / 5 < fitted[y, x] < 5 * width:
            continue
        fitted[max(y - core, 0) : y + core + 1, max(x - core, 0) : x + core + 1] = width
        top, left = max(y - reach, 0), max(x - reach, 0)
        window = np.s_[..., top : y + reach + 1, left : x + reach + 1]
        patches = removed[window]
        order = _SPOT_ORDER if changes is None else min(_OUTLINE_ORDER, int(2 + 2 * width))
        down = _shapelets(width, y - top, patches.shape[-2], order)
        across = _shapelets(width, x - left, patches.shape[-1], order)
        codes = down.T @ patches @ across
        orders = np.add.outer(*map(range, codes.shape[-2:]))
        if changes is not None:
            course = down[:, 0] @ changes[window] @ across[:, 0]
            course *= np.abs(course) > _MIN_COURSE * np.abs(course).max()
            outline = np.tensordot(course, codes, 2) / (np.sum(course**2) + 1e-30)
            codes = np.where(orders > 1, np.multiply.outer(course, outline), codes)
        patches -= down @ (codes * (orders <= order)) @ across.T


@functools.lru_cache
def _shapelets(width: float, centre: int, length: int, order: int) -> Array:
    """Gauss–Hermite functions, as orthonormal columns (Refregier, 2003). Of their products, that of
    order 0 is the spot; those of order 1 shift it, and those of order 2 change its width."""
    x = (np.arange(length) - centre) / width
    functions = np.exp(-(x**2) / 2)[:, None] * np.vander(x, order + 1, increasing=True)
    return np.asarray(np.linalg.qr(functions)[0], np.float32)
