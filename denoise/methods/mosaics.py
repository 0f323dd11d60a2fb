"""Taking the colour out of a mosaic, which leaves a grey image of the full resolution.

Colour varies slowly, so it is denoised at half the size, from a rough demosaicing. What is left of
it at edges is a fine pattern, and patches of the same phase find each other by themselves.
"""

import cv2
import numpy as np

from denoise.methods import scales
from denoise.methods.denoiser import Denoiser
from denoise.noise.spectrum import dct_matrix
from imaging.files.picture import Array
from solvers.runtime import thread_count, thread_map

_OPPONENT = dct_matrix(3).astype(np.float32)
# A colour is interpolated by a Gaussian of this width, times the furthest that a pixel is from it.
_WIDTH = 0.7


def colour_in(mosaics: Array, variances: Array, pattern: Array, denoiser: Denoiser) -> Array:
    """What colour adds to (frames, H, W) mosaics, whose white noise has these variances."""
    _, height, width = mosaics.shape
    n_jobs, half = denoiser.options.n_jobs, (-(-width // 2), -(-height // 2))
    colours = np.tile(pattern.astype(np.uint8), 1 + np.array([height, width]) // len(pattern))
    masks = [colours[:height, :width] == colour for colour in range(3)]
    widths = [_WIDTH * _furthest_from(pattern == colour) for colour in range(3)]

    def halved(plane: Array) -> Array:
        return cv2.resize(plane, half, interpolation=cv2.INTER_AREA)

    def opponent_planes(mosaic: Array) -> Array:
        green = _interpolated(mosaic, masks[1], widths[1])
        red, blue = (green + _interpolated(mosaic - green, masks[k], widths[k]) for k in (0, 2))
        return np.tensordot(_OPPONENT, [halved(each) for each in (red, green, blue)], 1)

    planes = np.stack(thread_map(opponent_planes, list(mosaics), n_jobs), axis=1)
    # A colour's noise is that of the mean of its samples in a bin of four pixels.
    powers = _OPPONENT**2 @ (pattern.size / np.bincount(pattern.ravel()) / 4)
    powers[1:] *= denoiser.options.chroma**2
    levels = np.array([[halved(each) for each in variances]] * 3, np.float32)
    planes -= scales.noise_in(
        planes - planes.mean(axis=(1, 2, 3), keepdims=True),
        powers[:, None, None],
        levels,
        lambda noisy, levels, halvings: denoiser(noisy, levels, halvings + 1),
        thread_count(n_jobs),
    )
    colour = np.empty_like(mosaics)
    for mask, frames in zip(masks, np.tensordot(_OPPONENT[1:].T, planes[1:], 1), strict=True):
        for frame, small in zip(colour, frames, strict=True):
            np.copyto(
                frame, cv2.resize(small, (width, height), interpolation=cv2.INTER_CUBIC), where=mask
            )
    return colour


def _interpolated(values: Array, known: Array, width: float) -> Array:
    sums, weights = (
        cv2.GaussianBlur(x, (0, 0), width) for x in (values * known, np.float32(known))
    )
    return np.where(known, values, sums / np.maximum(weights, np.float32(1e-20)))


def _furthest_from(marked: Array) -> float:
    """In a pattern that repeats without end."""
    distances = cv2.distanceTransform(np.uint8(~np.tile(marked, (3, 3))), cv2.DIST_L2, 5)
    return float(distances[len(marked) : -len(marked), len(marked) : -len(marked)].max())
