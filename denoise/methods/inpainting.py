"""Inpainting: filling in missing pixels by sparse coding of the patches around them."""

from collections.abc import Callable

import cv2
import numpy as np

from denoise.noise.spectrum import dct_matrix
from imaging.files.picture import Array

# Takes (planes, H, W) in which what is to be removed has unit variance, and the round's number.
Round = Callable[[Array, int], Array]

# Conjugate-gradient steps toward a biharmonic fill. More carry slopes across wider holes.
_BIHARMONIC_STEPS = 60
# The threshold of the first round, relative to the image's standard deviation. A higher one
# carries edges across wider holes, and blurs what the later rounds must then restore.
_FIRST_THRESHOLD = 0.55
# The threshold of the last round. A lower one needs more rounds.
_LAST_THRESHOLD = 0.06
_ROUNDS = {"fast": 8, "default": 16, "best": 32}
# Each round moves the holes this many times as far as the denoiser asks. From 2 on, it diverges.
_OVER_RELAXATION = 1.85
# Holes are filled from the pixels within this distance of them.
_REACH = 32


def thresholds_for(effort: str, sigma: float) -> Array:
    """One per round, relative to the image's standard deviation, and none below its noise's."""
    return np.geomspace(max(_FIRST_THRESHOLD, sigma), max(_LAST_THRESHOLD, sigma), _ROUNDS[effort])


def inpaint(
    channels: Array, holes: Array, contrasts: Array, thresholds: Array, denoiser: Round
) -> Array:
    """Improve the smooth fill of (C, H, W) channels, whose standard deviations are `contrasts`.

    Each round codes the patches as if the fill's errors were noise at the next of the falling
    `thresholds`, and keeps the result in the holes alone. So the known pixels extend first their
    strong structure into the holes, and then their detail (Guleryuz, 2006).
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
        _fill_biharmonically(channel, its_holes)
    for number, threshold in enumerate(thresholds):
        basis = (dct_matrix(len(channels)) / (threshold * contrasts)).astype(np.float32)
        planes = np.tensordot(basis, part - offset, 1)
        change = np.tensordot(np.linalg.inv(basis), denoiser(planes, number) - planes, 1)
        factor = _OVER_RELAXATION if number < len(thresholds) - 1 else 1
        part += np.where(holes[near], change, 0) * factor
    return np.clip(filled, 0, 1, out=filled)


def _fill_biharmonically(channel: Array, holes: Array) -> None:
    """Bend the fill in place, so that it continues the slopes at the holes' edges."""
    from scipy.sparse.linalg import LinearOperator, cg  # a tenth of the start-up, and seldom needed

    def bilaplacian(plane: Array) -> Array:
        for _ in range(2):
            plane = cv2.Laplacian(plane, -1, borderType=cv2.BORDER_REPLICATE)
        return plane[holes]

    def of_change(change: Array) -> Array:
        changes[holes] = change
        return bilaplacian(changes)

    changes, residual = np.zeros_like(channel), bilaplacian(channel)
    if residual.size:
        operator = LinearOperator((len(residual),) * 2, of_change, dtype=channel.dtype)
        channel[holes] -= cg(operator, residual, maxiter=_BIHARMONIC_STEPS)[0]
