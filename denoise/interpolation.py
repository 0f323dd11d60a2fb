"""Filling holes in a plane smoothly."""

import cv2
import numpy as np

from imaging.files.picture import Array

# Relaxation steps at each size of the pyramid. More give a smoother fill, and take longer.
_SMOOTHINGS = 3
_NEIGHBOURS = np.array([[1, 4, 1], [4, 0, 4], [1, 4, 1]], np.float32) / 20


def smooth_fill(channel: Array, holes: Array) -> Array:
    """An (H, W) channel as floats, with a roughly harmonic interpolation in its holes."""
    filled = np.where(holes, 0, channel).astype(np.result_type(channel.dtype, np.float32))
    if not holes.any() or holes.all():
        return filled
    if np.count_nonzero(holes) * 8 < holes.size and _are_specks(holes):
        weights = cv2.filter2D((~holes).astype(filled.dtype), -1, _NEIGHBOURS)
        return np.divide(cv2.filter2D(filled, -1, _NEIGHBOURS), weights, out=filled, where=holes)
    half = tuple((side + 1) // 2 for side in holes.shape[::-1])
    sums, weights = (
        cv2.resize(x, half, interpolation=cv2.INTER_AREA)
        for x in (filled, (~holes).astype(filled.dtype))
    )
    empty = weights < 1e-3
    coarse = smooth_fill(sums / np.where(empty, 1, weights), empty)
    np.copyto(filled, cv2.resize(coarse, holes.shape[::-1]), where=holes)
    for _ in range(_SMOOTHINGS):
        np.copyto(filled, cv2.filter2D(filled, -1, _NEIGHBOURS), where=holes)
    return filled


def _are_specks(holes: Array) -> bool:
    return not cv2.erode(holes.astype(np.uint8), np.ones((3, 3))).any()
