"""Giving brief events their height back.

A patch through several pages has a higher threshold than one in a single page, so shrinkage lowers
whatever lasts a page or two. Two steps undo that, and change nothing where there is no event:

1. What was removed from a page should be white noise. Where it holds a spot, the spot is put back.
2. The estimate now shows each event's shape. Its height is fitted to the noisy page by least
   squares, as a sparse code is debiased on its support.
"""

from functools import partial

import cv2
import numpy as np

from imaging.files.picture import Array
from solvers.runtime import thread_map

# Both steps sum over a square of this side. A smaller one follows the noise more.
_WINDOW = 9
# Spots are sought under a Gaussian of this width.
_SPOT_BLUR = 1.5
# Each step has half its effect at this squared norm, over the noise's variance. Blurred noise has
# about 3. Lower ones keep fainter events, and begin to show spots in a stack of pure noise.
_SPOT_THRESHOLD = 14
_EVENT_THRESHOLD = 40
# An event must also be this many times as strong as is usual at its place, over about this many
# pages. Otherwise a volume whose every slice differs from the next would get some noise back.
_MIN_RARITY = 8
_USUAL_PAGES = 10
# An event is what a page has beyond the median of itself and of this many pages on each side.
_REACH = 2


def with_events_restored(
    noisy: Array, estimate: Array, variances: Array, n_jobs: int | None
) -> Array:
    """All three are (planes, pages, H, W)."""
    return np.array(list(map(partial(_restored, n_jobs=n_jobs), noisy, estimate, variances)))


def _restored(noisy: Array, estimate: Array, variances: Array, n_jobs: int | None) -> list[Array]:
    pages = range(len(estimate))
    around = np.pad(pages, _REACH, "reflect")

    def find(page: int) -> tuple[Array, Array, Array]:
        """The page with its spots, its events, and their squared norms."""
        spots = cv2.GaussianBlur(noisy[page] - estimate[page], (0, 0), _SPOT_BLUR)
        spots *= _gate(_window_sums(spots**2), _SPOT_THRESHOLD * variances[page])
        shown = estimate[page] + spots
        events = shown - _median_of_five(*estimate[around[page : page + 2 * _REACH + 1]])
        return shown, events, _window_sums(events**2) + np.float32(1e-20)

    found = thread_map(find, pages, n_jobs)
    usual = np.median([norms for *_, norms in found[:: 1 + len(found) // _USUAL_PAGES]], axis=0)

    def fit(page: int) -> Array:
        shown, events, squared_norms = found[page]
        shortfall = _window_sums(events * (noisy[page] - shown)) / squared_norms
        threshold = _EVENT_THRESHOLD * variances[page] + _MIN_RARITY * usual
        return np.asarray(shown + events * shortfall * _gate(squared_norms, threshold))

    return thread_map(fit, pages, n_jobs)


def _gate(values: Array, thresholds: Array) -> Array:
    """A smooth step, from 0 at half the threshold to 1 at one and a half times it."""
    return np.clip(values / (thresholds + np.float32(1e-20)) - 0.5, 0, 1)


def _median_of_five(a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    """Many times as fast as `np.median`."""
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.asarray(np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e)))


def _window_sums(values: Array) -> Array:
    return np.asarray(cv2.boxFilter(values, -1, (_WINDOW, _WINDOW), normalize=False))
