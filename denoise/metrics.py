"""PSNR and SSIM.

They agree with scikit-image's, which take half a second to import and need gigabytes for a
large photograph. These go a block at a time.
"""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

from imaging.errors import InputError
from imaging.files.picture import Array
from solvers.runtime import spans, thread_map

_WINDOW = 11
_WINDOW_SIGMA = 1.5
# The side of a block, in pixels. Larger ones overlap less, and smaller ones stay in the cache.
_BLOCK = 128
# More are scored one by one, since OpenCV takes only so many.
_MAX_CHANNELS = 4


def psnr(reference: ArrayLike, image: ArrayLike, *, data_range: float = 255) -> float:
    """Peak signal-to-noise ratio in decibels; infinite for equal images.

    Examples
    --------
    >>> psnr([[0, 0]], [[1, 1]], data_range=10)
    20.0
    """
    first, second = _pair(reference, image)
    strips = spans(len(first), _BLOCK)
    error = sum(np.square(np.subtract(first[s], second[s], dtype=float)).sum() for s in strips)
    return 10 * math.log10(data_range**2 * first.size / error) if error else math.inf


def ssim(reference: ArrayLike, image: ArrayLike, *, data_range: float = 255) -> float:
    """Structural similarity with a Gaussian window, averaged over channels, which come last.

    Examples
    --------
    >>> ramp = np.arange(256.0).reshape(16, 16)
    >>> ssim(ramp, ramp), round(ssim(ramp, ramp / 2), 2)
    (1.0, 0.65)
    """
    return threaded_ssim(*_pair(reference, image), data_range, n_jobs=1)


def threaded_ssim(first: Array, second: Array, data_range: float, n_jobs: int | None) -> float:
    if first.ndim == 3 and first.shape[2] > _MAX_CHANNELS:
        pairs = zip(np.moveaxis(first, 2, 0), np.moveaxis(second, 2, 0), strict=True)
        return float(np.mean([threaded_ssim(x, y, data_range, n_jobs) for x, y in pairs]))
    window = min(_WINDOW, *first.shape[:2])
    window -= 1 - window % 2

    def summed(corners: tuple[slice, ...]) -> tuple[float, int]:
        block = tuple(slice(span.start, span.stop + window - 1) for span in corners)
        x, y = (np.divide(each[block], data_range, dtype=float) for each in (first, second))
        similarity = _similarity(x, y, window)
        return similarity.sum(), similarity.size

    blocks = itertools.product(*(spans(side - window + 1, _BLOCK) for side in first.shape[:2]))
    total, count = np.sum(thread_map(summed, list(blocks), n_jobs), axis=0)
    return float(total / count)


def _similarity(x: Array, y: Array, window: int) -> Array:
    import cv2

    def local_mean(values: Array) -> Array:
        means, edge = cv2.GaussianBlur(values, (window, window), _WINDOW_SIGMA), window // 2
        return means[edge : len(means) - edge, edge : means.shape[1] - edge]

    mean_x, mean_y = local_mean(x), local_mean(y)
    product, squares = mean_x * mean_y, mean_x**2 + mean_y**2
    covariance, variances = local_mean(x * y) - product, local_mean(x * x + y * y) - squares
    c1, c2 = 0.01**2, 0.03**2
    return (2 * product + c1) * (2 * covariance + c2) / ((squares + c1) * (variances + c2))


def _pair(reference: ArrayLike, image: ArrayLike) -> tuple[Array, Array]:
    first, second = np.asarray(reference), np.asarray(image)
    if first.shape != second.shape:
        raise InputError(f"the images differ in shape: {first.shape} and {second.shape}")
    return first, second
