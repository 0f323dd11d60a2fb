"""Filling in pixels from their surroundings: smoothly, and then by sparse coding."""

from collections.abc import Callable

import cv2
import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from denoise.noise.sampling import cosines
from imaging.files.picture import Array

# Takes (planes, H, W) in which what is to be removed has unit variance, and the round's number.
Denoiser = Callable[[Array, int], Array]

_SMOOTHINGS = 3
_NEIGHBOURS = np.array([[1, 4, 1], [4, 0, 4], [1, 4, 1]], np.float32) / 20
# Steps from a membrane toward a thin plate. More carry slopes across wider holes.
_STIFFENINGS = 60

# The level of the first round and of the last, over the image's deviation. Starting higher carries
# edges across wider holes, and blurs what the later rounds must then restore.
_FIRST_LEVEL, _LAST_LEVEL = 0.55, 0.06
_ROUNDS = {"fast": 8, "default": 16, "best": 32}
# Each round moves the holes this many times as far as the denoiser asks. From 2 on, it diverges.
_OVERSHOOT = 1.85
# Holes are filled from the pixels within this distance of them.
_REACH = 32


def smooth_fill(channel: Array, holes: Array) -> Array:
    """An (H, W) channel, as floats, with a membrane stretched over its holes."""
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


def _stiffen(channel: Array, holes: Array) -> None:
    """Bend the fill as a thin plate would, to go on with the slopes at the holes' rims."""

    def bending(plane: Array) -> Array:
        for _ in range(2):
            plane = cv2.Laplacian(plane, -1, borderType=cv2.BORDER_REPLICATE)
        return plane[holes]

    def of_change(change: Array) -> Array:
        changes[holes] = change
        return bending(changes)

    changes, forces = np.zeros_like(channel), bending(channel)
    if forces.size:
        operator = LinearOperator((len(forces),) * 2, of_change, dtype=channel.dtype)
        channel[holes] -= cg(operator, forces, maxiter=_STIFFENINGS)[0]


def levels_for(effort: str, noise: float) -> Array:
    """The rounds' levels, over the image's deviation. None is below that of its `noise`."""
    return np.geomspace(max(_FIRST_LEVEL, noise), max(_LAST_LEVEL, noise), _ROUNDS[effort])


def inpaint(
    channels: Array, holes: Array, contrasts: Array, levels: Array, denoiser: Denoiser
) -> Array:
    """Improve the smooth fill of (C, H, W) channels from 0 to 1, whose deviations are `contrasts`.

    Each round codes the patches as if the fill's errors were noise of the next of the falling
    `levels`, and keeps the result in the holes alone. So the known pixels draw first their strong
    structure into the holes, and then their detail (Guleryuz, 2006).
    """
    filled = channels.copy()
    left, top, width, height = cv2.boundingRect(holes.any(axis=0).astype(np.uint8))
    near = np.s_[
        :,
        max(top - _REACH, 0) : top + height + _REACH,
        max(left - _REACH, 0) : left + width + _REACH,
    ]
    part, offset = filled[near], channels[near].mean(axis=(1, 2), keepdims=True)
    for channel, its_holes in zip(part, holes[near], strict=True):
        _stiffen(channel, its_holes)
    for number, level in enumerate(levels):
        basis = (cosines(len(channels)) / (level * contrasts)).astype(np.float32)
        planes = np.tensordot(basis, part - offset, 1)
        change = np.tensordot(np.linalg.inv(basis), denoiser(planes, number) - planes, 1)
        part += np.where(holes[near], change, 0) * (_OVERSHOOT if number < len(levels) - 1 else 1)
    return np.clip(filled, 0, 1, out=filled)
