"""Rough places of faces, from scikit-image's cascade of local binary patterns."""

import functools
from typing import Any

import cv2
import numpy as np

from facerec.frames import composed, cut, frame_at, width_of
from facerec.images import resized, within_side
from imaging.files.picture import Array

# The photo is searched at no more than this size, which sets the smallest face that is found.
_SEARCH_SIDE = 800
# A photo is not reduced below this many pixels on its shorter side.
_SMALL_SIDE = 120
# The cascade's square is wider than a face, so the photo is extended by this fraction.
_MARGIN = 0.3
_WINDOW = 24  # pixels: the size that the cascade was trained at
# The cascade forgives some 12° of tilt, so a photo in which it finds nothing is also rotated.
_TILTS = (-18, 18)


def detect(photo: Array, *, relit: bool = False, tilted: bool = False) -> list[Array]:
    """A frame for each square that looks like a face, largest first."""
    photo = _relit(photo) if relit else photo
    frames = [frame for degrees in (_TILTS if tilted else (0,)) for frame in _scan(photo, degrees)]
    frames.sort(key=width_of, reverse=True)
    return [f for i, f in enumerate(frames) if not any(_is_part(f, whole) for whole in frames[:i])]


def _relit(photo: Array) -> Array:
    """The photo over its own broad shading. The cascade misses many faces that are half dark."""
    small = within_side(photo, 64)
    shading = cv2.GaussianBlur(small, (0, 0), 0.1 * min(small.shape))
    return 0.4 * photo / (resized(shading, (photo.shape[1], len(photo))) + np.float32(0.03))


def _is_part(frame: Array, whole: Array) -> bool:
    """Whether a square is an eye or a mouth of a larger one."""
    inside = np.abs(frame - whole)[:, 2].max() < width_of(whole) / 2
    return inside and width_of(frame) < 0.55 * width_of(whole)


def _scan(photo: Array, degrees: float) -> list[Array]:
    (height, width), margin = photo.shape, _MARGIN * min(photo.shape)
    scale = min(1, _SEARCH_SIDE / max(photo.shape), max(_SMALL_SIDE / min(photo.shape), 0.6))
    size = round((width + margin) * scale), round((height + margin) * scale)
    if min(size) < _WINDOW:
        return []
    view = frame_at(width / 2, height / 2, width + margin, degrees)
    image = cut(photo, view, size)
    # Large and small faces are sought apart, or the cascade would merge squares of different sizes.
    large, found = max(_WINDOW, min(size) // 5), []
    for smallest, largest, growth in (
        (large, min(size), 1.1),
        (max(_WINDOW, large // 3), large * 1.2, 1.2),
    ):
        sides = (smallest, smallest), (round(largest), round(largest))
        found += _cascade().detect_multi_scale(image, growth, 1.0, *sides, 4)
    frames = []
    for box in found:
        x, y = box["c"] + (box["width"] - size[0]) / 2, box["r"] + (box["height"] - size[1]) / 2
        frames.append(composed(view, frame_at(x / size[0], y / size[0], box["width"] / size[0])))
    return frames


@functools.cache
def _cascade() -> Any:
    from skimage.data import lbp_frontal_face_cascade_filename
    from skimage.feature import Cascade

    return Cascade(lbp_frontal_face_cascade_filename())
