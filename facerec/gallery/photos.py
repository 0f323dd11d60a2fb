"""The images that are offered for enrolment, checked."""

import hashlib
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from facerec.find.photo import Photo
from facerec.frames import Box
from facerec.match import Label
from imaging.errors import InputError
from imaging.files.picture import Array

Boxes = Iterable[Sequence[float] | None]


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


class TrainingPhotoWarning(UserWarning):
    """One photo was skipped, or deserves a look."""


class RepeatedPhotoWarning(TrainingPhotoWarning):
    """A photo was skipped since that person has it already."""


def warn_about_photo(message: str, kind: type[Warning] = TrainingPhotoWarning) -> None:
    warnings.warn(message, kind, stacklevel=2)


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
