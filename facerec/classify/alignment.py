"""Aligning a face to a person's photos by ℓ1 minimisation (Yang et al., §5).

For the person's photos A and the photo b seen through a frame τ, each step linearises b∘τ and
solves min ‖e‖₁ with b∘τ + J·Δτ = Ax + e. The ℓ1 norm lets occluded pixels be as wrong as they
like. Steps go coarse to fine, on images whose local contrast is normalised, because a gallery
of a few photos per person does not span the changes of light.
"""

from itertools import product

import numpy as np

import solvers
from facerec.describe import GRADIENT, principal_rows
from facerec.images import Size, composed, contrast_normalised, cut, frame_at, resized
from imaging.files.picture import Array
from solvers.runtime import quietly

_WIDTHS = (16, 32)  # of the levels, in pixels
_MAX_STEPS = 6  # per level; nearly all faces settle sooner
_MIN_STEP = 0.1  # in pixels; a smaller one ends a level
_MAX_MOTION = 0.3  # as a fraction of the face; more means that the steps have diverged
_RANK = 6  # of a person's subspace. More would explain misalignment too
_MAX_FACES = 64  # of a person's; more do not change the subspace


class Aligner:
    """Aligns to the span of some faces, of shape (N, H, W)."""

    def __init__(self, faces: Array) -> None:
        self.levels = []
        for width in _WIDTHS:
            size = width, max(4, round(width * faces.shape[1] / faces.shape[2]))
            rows = np.stack(
                [contrast_normalised(resized(face, size)).ravel() for face in faces[:_MAX_FACES]]
            )
            self.levels.append((size, principal_rows(rows, _RANK)))

    def align(self, photo: Array, start: Array) -> Array:
        """The frame near `start` in which the photo is best explained."""
        change = np.eye(2, 3)
        for size, basis in self.levels:
            for _ in range(_MAX_STEPS):
                step = _step(
                    contrast_normalised(cut(photo, composed(start, change), size)), size, basis
                )
                change = composed(change, np.eye(2, 3) + step)
                if np.abs(change - np.eye(2, 3)).max() > _MAX_MOTION:
                    return start
                if np.abs(step).max() * size[0] < _MIN_STEP:
                    break
        return composed(start, change)


def aligned_to(faces: Array, photo: Array, frame: Array) -> Array:
    """The face near `frame`, cut to match other faces of the same person."""
    size = faces.shape[2], faces.shape[1]
    frames, views = views_around(photo, frame, size)
    start = frames[np.argmax(views @ GRADIENT.vectors_of(faces[:_MAX_FACES], 1).mean(axis=0))]
    return cut(photo, Aligner(faces).align(photo, start), size)


def views_around(photo: Array, frame: Array, size: Size) -> tuple[list[Array], Array]:
    """Starts for a face too far off for the linearised steps, and each one's gradient vector."""
    moves = product((-0.04, 0, 0.04), (-0.1, -0.05, 0, 0.05, 0.1), np.geomspace(0.8, 1.25, 7))
    frames = [composed(frame, frame_at(*move)) for move in moves]
    return frames, GRADIENT.vectors_of(np.array([cut(photo, near, size) for near in frames]), 1)


def _step(face: Array, size: Size, basis: Array) -> Array:
    """Δτ, as a change to the identity frame."""
    y, x = ((np.arange(side) - (side - 1) / 2) / size[0] for side in size[::-1])
    down, across = (size[0] * slope for slope in np.gradient(face))
    jacobian = [across * x + down * y[:, None], down * x - across * y[:, None], across, down]
    # The Jacobian of the face at unit norm: otherwise a step could gain by merely fading it.
    rows, pixels = np.reshape(jacobian, (4, -1)), face.ravel()
    rows -= np.outer(rows @ pixels, pixels) / (pixels @ pixels + 1e-12)
    columns = np.vstack([-rows, basis]).T
    with quietly():
        scale, angle, right, lower = solvers.lad(columns, pixels, tol=0.03, max_iter=60).coef[:4]
    return np.array([[scale, -angle, right], [angle, scale, lower]])
