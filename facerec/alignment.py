"""Aligning a face to a person's photos by ℓ1 minimisation (Yang et al., §5).

For the person's photos A and the photo b seen through a frame τ, each step linearises b∘τ and
solves min ‖e‖₁ with b∘τ + J·Δτ = Ax + e. The ℓ1 norm lets occluded pixels be as wrong as they
like. Steps go coarse to fine, on images whose local contrast is evened out, because a gallery
of a few photos a person does not span the changes of light.
"""

from itertools import product

import numpy as np

import solvers
from facerec.code.atoms import principal_rows
from facerec.describe.vectors import vectors_of
from facerec.frames import Size, composed, cut, evened, frame_at, resized
from imaging.files.picture import Array
from solvers.running import quietly

_WIDTHS = (16, 32)
_MOST_STEPS = 6
# A step below this many pixels ends a level; a total above this share of the face is a failure.
_SETTLED, _FARTHEST = 0.1, 0.3
_RANK, _MOST_FACES = 6, 64


class Aligner:
    """Aligns to the span of some faces, of shape (N, H, W)."""

    def __init__(self, faces: Array) -> None:
        self.levels = []
        for width in _WIDTHS:
            size = width, max(4, round(width * faces.shape[1] / faces.shape[2]))
            rows = np.stack([evened(resized(face, size)).ravel() for face in faces[:_MOST_FACES]])
            self.levels.append((size, principal_rows(rows, _RANK)))

    def align(self, photo: Array, start: Array) -> Array:
        """The frame near `start` in which the photo is best explained."""
        change = np.eye(2, 3)
        for size, basis in self.levels:
            for _ in range(_MOST_STEPS):
                step = _step(evened(cut(photo, composed(start, change), size)), size, basis)
                change = composed(change, np.eye(2, 3) + step)
                if np.abs(change - np.eye(2, 3)).max() > _FARTHEST:
                    return start
                if np.abs(step).max() * size[0] < _SETTLED:
                    break
        return composed(start, change)


def aligned_to(faces: Array, photo: Array, frame: Array) -> Array:
    """The face near `frame`, cut to match other faces of the same person."""
    size = faces.shape[2], faces.shape[1]
    frames, views = views_around(photo, frame, size)
    start = frames[np.argmax(views @ vectors_of(faces[:_MOST_FACES], "gradient", 1).mean(axis=0))]
    return cut(photo, Aligner(faces).align(photo, start), size)


def views_around(photo: Array, frame: Array, size: Size) -> tuple[list[Array], Array]:
    """Starts for a face too far off for the linearised steps, and each one's gradient vector."""
    moves = product((-0.04, 0, 0.04), (-0.1, -0.05, 0, 0.05, 0.1), np.geomspace(0.8, 1.25, 7))
    frames = [composed(frame, frame_at(*move)) for move in moves]
    return frames, vectors_of(np.array([cut(photo, near, size) for near in frames]), "gradient", 1)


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
        grow, turn, right, low = solvers.lad(columns, pixels, tol=0.03, max_iter=60).coef[:4]
    return np.array([[grow, -turn, right], [turn, grow, low]])
