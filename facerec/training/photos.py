"""The images that are offered for enrolment, checked."""

import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import NamedTuple

from numpy.typing import ArrayLike

from facerec.find.photo import Photo
from facerec.match import Label
from imaging.errors import InputError
from imaging.files.picture import Array


class TrainingPhoto(NamedTuple):
    pixels: Array
    label: Label
    source: str  # what messages call it


class TrainingPhotoWarning(UserWarning):
    """One photo was skipped, or deserves a look."""


def point_out(remark: str) -> None:
    warnings.warn(remark, TrainingPhotoWarning, stacklevel=2)


def checked_label(label: object) -> Label:
    if isinstance(label, Integral):
        return int(label)
    if not isinstance(label, str) or not label.strip():
        raise InputError(f"a name must be some text or a whole number, not {label!r}")
    return unicodedata.normalize("NFC", str(label))


def training_photos(
    labelled: Iterable[tuple[ArrayLike, object]], sources: Iterable[object] | None
) -> Iterator[TrainingPhoto]:
    """Take (image, label) pairs one at a time. Blank images are left out."""
    given, any_usable = iter(() if sources is None else sources), False
    for number, (image, label) in enumerate(labelled):
        photo, source = Photo(image), str(next(given, f"image {number}"))
        if photo.is_blank:
            point_out(f"skipped {source}: it is blank")
        else:
            any_usable = True
            yield TrainingPhoto(photo.pixels, checked_label(label), source)
    if not any_usable:
        raise InputError("there is no usable photo to enrol")
