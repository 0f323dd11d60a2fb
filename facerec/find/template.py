"""Finding faces without the networks: a cascade, and then the gallery's average face as a template.

The squares of scikit-image's cascade of local binary patterns are loose, and differ from any
database's crops. Matching the template near a square turns it into a frame, and says how much the
place looks like a face at all.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np

from facerec.images import (
    Size,
    as_floats,
    composed,
    contrast_normalised,
    cut,
    frame_at,
    resized,
    subsample,
    width_of,
    within_side,
)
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

_WIDTH = 28  # pixels. More is slower, and less tolerant of other people's features
_MAX_FACES = 150  # the mean of more is no better
_SCALES = np.geomspace(0.56, 1.08, 9)  # of the detector's square; they span the databases' crops
_ANGLES = (-18, -9, 0, 9, 18)
# The similarity that makes a face of a large square of the detector's; of a small one, which is
# more often a false alarm; and of a place that the detector did not propose.
_MIN_IF_LARGE = 0.16
_MIN_IF_SMALL = 0.24
_MIN_IF_UNDETECTED = 0.33
_CONCLUSIVE = 0.27  # it ends the search. Less is faster, and settles for more false alarms
# A shift of d face widths from the detector's square costs this times d⁴ of similarity.
_SHIFT_PENALTY = 4.0
_LARGE = 0.2  # of the photo's shorter side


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


class Place(NamedTuple):
    similarity: float  # the cosine with the template
    frame: Array
    is_certain: bool = True  # if not, it counts as a face only if someone is recognised in it
    bonus: float = 0.0  # for a large square of the cascade's, when places compete


class Template:
    def __init__(self, faces: Array) -> None:
        faces = as_floats(subsample(faces, _MAX_FACES))
        self.size = _WIDTH, max(4, round(_WIDTH * faces.shape[1] / faces.shape[2]))
        mean = np.mean([_orientation_field(resized(face, self.size)) for face in faces], axis=0)
        # Eyes, nose and mouth count most: the outline depends on the background and the light.
        window = np.outer(*(np.hanning(side + 2)[1:-1] for side in self.size[::-1])) ** 0.7
        self.field = ((mean - mean.mean(axis=(0, 1))) * window[..., None]).astype(np.float32)
        self.field /= np.linalg.norm(self.field) + 1e-12

    def similarity(self, face: Array) -> float:
        field = _orientation_field(resized(face, self.size))
        return float(np.vdot(field, self.field) / math.sqrt(self.size[0] * self.size[1]))

    def find_faces(self, photo: Array) -> list[Place]:
        """Every face, by the cascade. Slower searches are tried only until one is conclusive."""
        faces: list[Place] = []
        for relit, tilted in ((False, False), (True, False), (False, True)):
            for square in detect(photo, relit=relit, tilted=tilted):
                large = width_of(square) > _LARGE * min(photo.shape) and not tilted
                place = self.near(photo, square)
                if place.similarity >= (_MIN_IF_LARGE if large else _MIN_IF_SMALL):
                    bonus = _MIN_IF_SMALL - _MIN_IF_LARGE if large else 0.0
                    faces.append(place._replace(bonus=bonus))
            if any(_score(place) >= _CONCLUSIVE for place in faces):
                return _distinct(faces)
        if faces:
            return [max(faces, key=_score)]
        anywhere = self._anywhere(photo)
        return [anywhere._replace(is_certain=anywhere.similarity >= _MIN_IF_UNDETECTED)]

    def near(self, photo: Array, frame: Array, scales: Sequence[float] | Array = _SCALES) -> Place:
        """The best place within about a third of a face of `frame`."""
        photo, shrunk = _reduced(photo, 3 * _WIDTH / width_of(frame))
        view = round(1.7 * self.size[0]), round(1.6 * self.size[1])
        tried = [composed(shrunk * frame, frame_at(0, 0, s, a)) for s in scales for a in _ANGLES]
        best = max((self._slide(photo, frame, view, _SHIFT_PENALTY) for frame in tried), key=_score)
        return Place(best.similarity, best.frame / shrunk)

    def _anywhere(self, photo: Array) -> Place:
        height, width = photo.shape
        small, shrunk = _reduced(photo, 320 / max(photo.shape))
        places = []
        for side in np.geomspace(0.2, 1, 12) * min(photo.shape):
            spans = zip(self.size, (width, height), strict=True)
            across, down = (max(own, min(round(_WIDTH * span / side), 300)) for own, span in spans)
            for angle in _ANGLES[::2]:
                frame = shrunk * frame_at(width / 2, height / 2, side, 0.7 * angle)
                places.append(self._slide(small, frame, (across, down), 0))
        return self.near(photo, max(places, key=_score).frame / shrunk, (0.92, 1, 1.08))

    def _slide(self, photo: Array, frame: Array, view: Size, penalty: float) -> Place:
        """The best shift of `frame` inside a view of that many template pixels about it."""
        field = _orientation_field(
            cut(photo, composed(frame, frame_at(0, 0, view[0] / _WIDTH)), view)
        )
        products = cv2.matchTemplate(field, self.field, cv2.TM_CCORR)
        y, x = ((np.arange(side) - (side - 1) / 2) / _WIDTH for side in products.shape)
        cosines = products / math.sqrt(self.size[0] * self.size[1])
        cosines = cosines - penalty * np.add.outer(y**4, x**4)
        row, column = np.unravel_index(cosines.argmax(), cosines.shape)
        return Place(float(cosines.max()), composed(frame, frame_at(x[column], y[row], 1)))


def _orientation_field(image: Array) -> Array:
    """The direction θ of edges, and 2θ, with the shading taken out. A pixel's norm is about 1."""
    down, across = np.gradient(contrast_normalised(image))
    direction = (across + 1j * down) / (np.hypot(across, down) + np.float32(0.1))
    channels = (
        np.stack([0.8 * direction, 1.2 * direction**2], axis=-1)
        .astype(np.complex64)
        .view(np.float32)
    )
    return cv2.GaussianBlur(channels, (3, 3), 0.5)


def _reduced(photo: Array, scale: float) -> tuple[Array, float]:
    if scale > 0.7 or min(photo.shape) * scale < 2:
        return photo, 1.0
    return cv2.resize(photo, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA), scale


def _score(place: Place) -> float:
    return place.similarity + place.bonus


def _distinct(places: Iterable[Place]) -> list[Place]:
    """Of places that overlap, the best alone."""
    kept: list[Place] = []
    for place in sorted(places, key=_score, reverse=True):
        gaps = [
            np.linalg.norm((place.frame - other.frame)[:, 2])
            / max(width_of(place.frame), width_of(other.frame))
            for other in kept
        ]
        if min(gaps, default=1) > 0.6:
            kept.append(place)
    return kept
