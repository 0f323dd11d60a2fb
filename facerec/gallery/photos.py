"""The images that are offered for enrolment, and which face in each is the named person's."""

import hashlib
import math
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from facerec.find.finder import Finder
from facerec.find.framing import FoundFace
from facerec.find.photo import Photo
from facerec.frames import Box, off_centre
from facerec.gallery.screening import warn_about_photo
from facerec.match import Label
from imaging.errors import InputError
from imaging.files.picture import Array

Boxes = Iterable[Sequence[float] | None]

_MAX_PHOTOS = 64  # of a person's, to compare each face with
# How much more the most prominent face of a photo counts than the others. It settles a tie
# between two people who are in every photo.
_PROMINENCE_BONUS = 0.2
_CLOSE_SECOND = 0.8  # the fraction of the chosen face's agreement that makes the choice a guess


class TrainingPhoto(NamedTuple):
    pixels: Array
    label: Label
    source: str  # what messages call it
    box: Box | None  # of the person's face, if it is known

    @property
    def digest(self) -> int:
        hashed = hashlib.sha256(np.ascontiguousarray(self.pixels).data)
        hashed.update(repr((self.pixels.shape, self.box)).encode())
        return int.from_bytes(hashed.digest()[:8])


def checked_label(label: object) -> Label:
    """MATLAB's labels come as a column, often of floats: each is an array of one whole number."""
    while isinstance(label, np.ndarray | list) and np.size(label) == 1:
        label = np.asarray(label).item()
    if isinstance(label, Integral) or (isinstance(label, Real) and float(label).is_integer()):
        return int(label)  # type: ignore[call-overload]
    if not isinstance(label, str) or not label.strip():
        raise InputError(f"a name must be some text or a whole number, not {label!r}")
    return unicodedata.normalize("NFC", str(label))


def training_photos(
    labelled: Iterable[tuple[ArrayLike, object]],
    sources: Iterable[object] | None,
    boxes: Boxes | None,
) -> Iterator[TrainingPhoto]:
    """Take (image, label) pairs one at a time. Blank images are left out."""
    names, places = iter(() if sources is None else sources), iter(() if boxes is None else boxes)
    any_usable = False
    for number, (image, label) in enumerate(labelled):
        photo, source = Photo(image), str(next(names, f"image {number}"))
        box = _checked_box(next(places, None))
        if photo.is_blank:
            warn_about_photo(f"skipped {source}: it is blank")
        else:
            any_usable = True
            yield TrainingPhoto(photo.pixels, checked_label(label), source, box)
    if not any_usable:
        raise InputError("there is no usable photo to enrol")


def _checked_box(box: Sequence[float] | None) -> Box | None:
    if box is None:
        return None
    if np.shape(box) != (4,) or not np.isfinite(box).all() or min(box[2:]) <= 0:
        raise InputError(f"a box must be x, y, width and height, or None; not {box!r}")
    x, y, width, height = (round(float(value)) for value in box)
    return x, y, width, height


class Choice(NamedTuple):
    face: int
    is_guess: bool


def candidates_in(photo: TrainingPhoto, faces: list[FoundFace], finder: Finder) -> list[FoundFace]:
    """The faces that may be the named person's, the most prominent first."""
    if photo.box is None:
        certain = (face for face in faces if face.is_certain)
        return sorted(certain, key=lambda face: -_prominence(face.box, photo.pixels.shape))
    if tagged := _face_at(photo.box, faces):
        return tagged
    # A search of the whole photo misses small faces, so look again near the tag.
    x, y, width, height = photo.box
    left, top = max(x - width, 0), max(y - height, 0)
    near = photo.pixels[top : max(y + 2 * height, 0), left : max(x + 2 * width, 0)]
    return _face_at(
        (x - left, y - top, width, height), finder.find(Photo(near)) if near.size else []
    )


def _face_at(box: Box, faces: list[FoundFace]) -> list[FoundFace]:
    """The face nearest to a box, if the centre of either lies within the other."""

    def distance(face: FoundFace) -> float:
        offset = np.add(face.box[:2], np.divide(face.box[2:], 2)) - box[:2] - np.divide(box[2:], 2)
        return float(np.max(2 * np.abs(offset) / np.maximum(np.maximum(face.box[2:], box[2:]), 1)))

    return [face for face in sorted(faces, key=distance)[:1] if distance(face) < 1]


def _prominence(box: Box, shape: tuple[int, ...]) -> float:
    """People put their subject large, and near the middle."""
    width, height = box[2:]
    distance = 2 * off_centre(box, shape) / max(shape[:2])
    return math.sqrt(width * height) * math.exp(-(distance**2))


def choose(photos: Sequence[Array], known: Array) -> list[Choice]:
    """The face of each photo that agrees with the person's other photos.

    Each photo is its faces' unit vectors, the most prominent first. `known` has the vectors of
    the person's faces that are enrolled already.
    """
    if len(photos) == 1 and not len(known):
        return [Choice(0, len(photos[0]) > 1)]
    votes = np.zeros((len(photos), known.shape[1]), np.float32)
    if not len(known):
        sample = np.arange(len(photos))[:: -(-len(photos) // _MAX_PHOTOS)]
        anchor = _most_recurrent([photos[i] for i in sample])
        votes[sample] = [photos[i][np.argmax(photos[i] @ anchor)] for i in sample]
    total, choices = votes.sum(axis=0) + known.sum(axis=0), []
    for i, faces in enumerate(photos):
        best = int(np.argmax(faces @ (total - votes[i])))
        others = [known, *(other for j, other in enumerate(photos[:_MAX_PHOTOS]) if j != i)]
        choices.append(Choice(best, len(faces) > 1 and _has_close_second(faces, best, others)))
    return choices


def _most_recurrent(photos: Sequence[Array]) -> Array:
    faces = np.vstack(photos)
    support = np.zeros(len(faces))
    for own in photos:
        weights = 1 + _PROMINENCE_BONUS / (1 + np.arange(len(own)))
        support += (faces @ own.T * weights).max(axis=1)
    return faces[support.argmax()]


def _has_close_second(faces: Array, best: int, others: Sequence[Array]) -> bool:
    """Whether another of the faces recurs in the other photos about as well."""
    support = np.sum([(faces @ other.T).max(axis=1) for other in others if len(other)], axis=0)
    return bool(np.delete(support, best).max() > _CLOSE_SECOND * support[best])
