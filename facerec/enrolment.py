"""Checking, shrinking and ordering what goes into a gallery."""

import hashlib
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from facerec.geometry.frames import grey, within_side
from facerec.geometry.framing import Sitting
from facerec.match import Label
from imaging.errors import InputError
from imaging.picture import Array

# Photos are held at no more than this until all are framed, which bounds training's memory.
_HELD_SIDE = 800


def checked_label(label: object) -> Label:
    if isinstance(label, Integral):
        return int(label)
    if not isinstance(label, str) or not label.strip():
        raise InputError(f"a name must be some text or a whole number, not {label!r}")
    return unicodedata.normalize("NFC", str(label))


def sittings_of(named_images: Iterable[tuple[ArrayLike, object, str]]) -> list[Sitting]:
    """Take (image, label, name for messages) one at a time. Blank images are left out."""
    sittings = []
    for image, label, name in named_images:
        pixels = np.asarray(image)
        photo = grey(pixels)
        if np.ptp(photo) == 0 or min(photo.shape) < 4:
            warnings.warn(f"skipped {name}: it is blank", stacklevel=3)
            continue
        if pixels.ndim == 3 or max(photo.shape) > _HELD_SIDE:
            pixels = stored(within_side(photo, _HELD_SIDE))
        sittings.append(Sitting(pixels, checked_label(label), name))
    if not sittings:
        raise InputError("there is no usable photo to enrol")
    return sittings


def stored(face: Array) -> Array:
    """16 bits keep what averaging gained in the shadows."""
    return np.rint(np.clip(face, 0, 1) * 65535).astype(np.uint16)


def arranged(
    faces: Sequence[Array], labels: Sequence[Label], sources: Sequence[str | None]
) -> tuple[Array, Array, tuple[Label, ...]]:
    """Faces, their people and the names, in an order that the order of enrolment does not change.

    A face that has a source is new, and is pointed out if it is there under another name too.
    """
    names = tuple(sorted(set(labels), key=lambda label: (isinstance(label, str), label)))
    number = {name: i for i, name in enumerate(names)}
    digests = [hashlib.sha1(face.tobytes(), usedforsecurity=False).digest() for face in faces]
    first: dict[bytes, Label] = {}
    for digest, label, source in zip(digests, labels, sources, strict=True):
        if first.setdefault(digest, label) != label and source:
            message = f"{source} is the same photo under two names: {first[digest]} and {label}"
            warnings.warn(message, stacklevel=4)
    order = sorted(range(len(faces)), key=lambda i: (number[labels[i]], digests[i]))
    people = np.array([number[labels[i]] for i in order], np.int32)
    return np.array([faces[i] for i in order], np.uint16), people, names
