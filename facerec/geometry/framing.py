"""Bringing the photos that are to be enrolled to one frame and size."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from facerec.features import describe
from facerec.geometry.alignment import Aligner, frames_around
from facerec.geometry.detection import detect
from facerec.geometry.frames import (
    Size,
    composed,
    cut,
    frame_at,
    grey,
    resized,
    size_within,
    width_of,
)
from facerec.geometry.template import Place, Template
from facerec.options import LARGEST_SIDE, SMALLEST_SIDE, Training
from imaging.errors import InputError
from imaging.picture import Array

_DEFAULT_PIXELS = 3000
# A detected square of less than this share of its image makes that a photo, and not a crop.
_PHOTO_SHARE = 0.5
_IMAGES_TO_JUDGE_BY = 15
_SMALL_IMAGE = 260  # pixels a side: the research databases' crops are all below it
# A new gallery's frame within the detector's square: brow to chin, with little background.
_FRAME_IN_SQUARE, _ASPECT = frame_at(0, 0.02, 0.82), 1.25
# Likenesses of a whole image to the template, above which it is a crop, and might be one.
SURELY_A_CROP, BARELY_A_FACE = 0.3, 0.08


class Sitting(NamedTuple):
    """An image to be enrolled."""

    pixels: Array
    label: str | int
    name: str  # for messages


def frame_new_gallery(sittings: Sequence[Sitting], training: Training) -> list[Array | None]:
    """Each image's face; None where it has none."""
    if are_photos(sittings):
        return _frame_photos(sittings, training)
    usual = Counter(sitting.pixels.shape[:2] for sitting in sittings).most_common(1)[0][0]
    size = _face_size((usual[1], usual[0]), training)
    faces: list[Array | None] = [resized(grey(sitting.pixels), size) for sitting in sittings]
    odd = [i for i, sitting in enumerate(sittings) if sitting.pixels.shape[:2] != usual]
    if odd:
        template = Template(np.array(faces[:: -(-len(faces) // 300)]))
        for i in odd:
            faces[i] = frame_like(template, sittings[i], size, None)
    return faces


def are_photos(sittings: Sequence[Sitting]) -> bool:
    """Whether the images are mostly whole photos, and not tight crops."""
    judged = sittings[:: -(-len(sittings) // _IMAGES_TO_JUDGE_BY)]
    return sum(_is_photo(grey(sitting.pixels)) for sitting in judged) > len(judged) / 2


def frame_like(template: Template, sitting: Sitting, size: Size, own: Array | None) -> Array | None:
    """The face of one more image, a crop or a photo, framed like the template and `own`."""
    photo = grey(sitting.pixels)
    whole = resized(photo, size)
    if is_cut_like(photo, size) and not _is_photo(photo):
        return whole
    likeness = template.likeness(whole) if has_shape_of(photo, size) else -1
    places = [] if likeness >= SURELY_A_CROP else _certain(faces_within(template, photo, likeness))
    if not places:
        return whole if likeness >= BARELY_A_FACE else None
    _warn_of_company(sitting, places)
    return (
        cut(photo, places[0].frame, size) if own is None else _cut_like(own, photo, places[0].frame)
    )


def has_shape_of(photo: Array, size: Size) -> bool:
    """Whether an image could be a crop for a gallery of that size; squares and most faces can."""
    return 0.55 < (photo.shape[0] / photo.shape[1]) / (size[1] / size[0]) < 1.6


def is_cut_like(image: Array, size: Size) -> bool:
    """Whether an image is small, and of just the shape of a gallery's faces."""
    same_shape = abs(size[0] * image.shape[0] / image.shape[1] - size[1]) < 1
    return same_shape and max(image.shape) < _SMALL_IMAGE


def fills(photo: Array, frame: Array) -> bool:
    return width_of(frame) > 0.85 * photo.shape[1]


def faces_within(template: Template, photo: Array, likeness_of_whole: float) -> list[Place]:
    """The faces that are a better reading of an image than that it is one crop."""
    places = template.find_faces(photo)
    return places if any(place.likeness > likeness_of_whole + 0.08 for place in places) else []


def _is_photo(image: Array) -> bool:
    squares = detect(image)
    # In a small image, a tiny square is more likely an eye or a nostril than a face.
    width = width_of(squares[0]) if squares else 0
    least = 0.4 * min(image.shape) if max(image.shape) < _SMALL_IMAGE else 0
    return least < width < (_PHOTO_SHARE * image.size) ** 0.5


def _frame_photos(sittings: Sequence[Sitting], training: Training) -> list[Array | None]:
    """Start from the detector's squares; settle on their mean, and then within each person."""
    squares = [detect(grey(sitting.pixels)) for sitting in sittings]
    rough = {i: composed(found[0], _FRAME_IN_SQUARE) for i, found in enumerate(squares) if found}
    width = float(np.median([width_of(frame) for frame in rough.values()]))
    size = _face_size((round(width), round(width * _ASPECT)), training)

    def faces_in(frames: dict[int, Array]) -> dict[int, Array]:
        return {i: cut(grey(sittings[i].pixels), frame, size) for i, frame in frames.items()}

    few = dict(list(rough.items())[:: -(-len(rough) // 60)])
    template = Template(np.array(list(faces_in(few).values())))
    few = {
        i: template.near(grey(sittings[i].pixels), f, (0.92, 1, 1.08)).frame for i, f in few.items()
    }
    template, frames = Template(np.array(list(faces_in(few).values()))), {}
    for i, sitting in enumerate(sittings):
        if places := _certain(template.find_faces(grey(sitting.pixels), squares[i])):
            _warn_of_company(sitting, places)
            frames[i] = places[0].frame
    faces = faces_in(frames)
    for i, frame in frames.items():
        if own := [faces[j] for j in frames if j != i and sittings[j].label == sittings[i].label]:
            faces[i] = _cut_like(np.array(own[:64]), grey(sittings[i].pixels), frame)
    return [faces.get(i) for i in range(len(sittings))]


def _cut_like(own: Array, photo: Array, frame: Array) -> Array:
    """The face near `frame`, aligned to the same person's other faces."""
    size, frames = (own.shape[2], own.shape[1]), frames_around(frame)
    views = describe(np.array([cut(photo, near, size) for near in frames]), "gradient", 1)
    start = frames[np.argmax(views @ describe(own, "gradient", 1).mean(axis=0))]
    return cut(photo, Aligner(own).align(photo, start), size)


def _certain(places: list[Place]) -> list[Place]:
    return [place for place in places if place.certain]


def _face_size(natural: Size, training: Training) -> Size:
    if training.size:
        return training.size
    if not training.downsample:
        width, height = size_within(natural, _DEFAULT_PIXELS)
    else:
        width, height = (round(side * training.downsample) for side in natural)
    if not SMALLEST_SIDE <= min(width, height) <= max(width, height) <= LARGEST_SIDE:
        limits = f"{SMALLEST_SIDE} to {LARGEST_SIDE}"
        raise InputError(f"faces would be {width}×{height}; each side must be from {limits}")
    return width, height


def _warn_of_company(sitting: Sitting, places: list[Place]) -> None:
    if len(places) > 1:
        message = (
            f"{sitting.name} shows {len(places)} faces; the largest is taken as {sitting.label}"
        )
        warnings.warn(message, stacklevel=2)
