"""The faces of an image, which is a photo to search or one face that is already cut out."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from facerec.find import yunet
from facerec.find.framing import SMALL_IMAGE, FoundFace, Framing
from facerec.find.photo import SearchedPhoto
from facerec.find.template import Template
from facerec.images import Box, box_of, composed, whole_frame, width_of
from facerec.models import YUNET, is_present
from imaging.commands.batch import batches
from imaging.files.picture import Array
from solvers.runtime import thread_map

# A whole image with this similarity to the template is a crop.
_CROP_SIMILARITY = 0.3
# With this much it may be one, and a face within it must beat it by as much again.
_MIN_SIMILARITY = 0.08
# A face fills an image if it is this fraction as wide as the image's shorter side.
_FILLING_WIDTH = 0.4
# YuNet's score for nine in ten whole crops is above this, and for most disguised ones below.
_CLEAR_SCORE = 0.88

Item = TypeVar("Item")

# Images are held until they come to this many, or to this many pixels. More is faster to solve.
_BATCH_IMAGES = 256
_BATCH_PIXELS = 2**25


@dataclass(frozen=True, eq=False)
class Finder:
    framing: Framing
    examples: Array  # faces in that framing, of anyone: the template is their mean

    def find(self, photo: SearchedPhoto, is_crop: bool = False) -> list[FoundFace]:
        """The faces of an image, largest first."""
        if photo.is_blank:
            return []
        if self.framing.square is not None:
            faces = self._by_landmarks(photo, is_crop)
        elif is_crop or self.framing.has_crop_size(photo.size):
            faces = [self.framing.whole(photo)]
        else:
            faces = self._as_crop_or_photo(photo)
        return sorted(faces, key=lambda face: -face.box[2] * face.box[3])

    @cached_property
    def _template(self) -> Template:
        return Template(self.examples)

    def _by_landmarks(self, photo: SearchedPhoto, is_crop: bool) -> list[FoundFace]:
        """For learned features, a crop is a small photo that always has a face."""
        framing, has_crops = self.framing, self.framing.crop_size is not None
        upright = is_crop or (has_crops and framing.has_crop_size(photo.size))
        if upright and framing.is_aligned:
            return [self._crop(photo, yunet.detect_in_crop(photo))]
        found = _candidates(yunet.detect(photo, upright=upright))
        certain = [face for face in found if face.score >= yunet.MIN_FACE_SCORE]
        filling = [face for face in certain or found if _fills(face, photo)]
        if is_crop:
            return [self._crop(photo, next(iter(filling or certain), None))]
        if has_crops and framing.has_crop_shape(photo.size) and certain in ([], filling[:1]):
            return [self._crop(photo, next(iter(filling), None))]
        return [
            replace(
                framing.in_square(photo, face.square, _box(face, photo), face.yaw),
                is_clear=face in certain,
                is_certain=face in certain or (has_crops and face in filling),
            )
            for face in found
        ]

    def _crop(self, photo: SearchedPhoto, face: yunet.Detection | None) -> FoundFace:
        """An image as one face, with the gallery's mean landmarks if it has none of its own."""
        framing, box = self.framing, (0, 0, *photo.size)
        mean_square = composed(whole_frame(photo.size), np.asarray(framing.square))
        if framing.is_aligned and face and not face.is_reliable:
            face = None
        square, yaw = (face.square, face.yaw) if face else (mean_square, 0)
        is_clear = face is not None and face.score >= _CLEAR_SCORE
        found = replace(framing.in_square(photo, square, box, yaw), is_crop=True, is_clear=is_clear)
        if framing.crop_size is None:
            return found
        chip = framing.chip_in(photo, mean_square) if face and not face.is_reliable else found.chip
        return replace(found, pixels=framing.whole(photo).pixels, registered_chip=chip)

    def _as_crop_or_photo(self, photo: SearchedPhoto) -> list[FoundFace]:
        if not self.framing.could_be_crop(photo.size):
            return self._search(photo)
        similarity = self._template.similarity(photo.grey)
        has_shape = self.framing.has_crop_shape(photo.size)
        is_similar = similarity >= _MIN_SIMILARITY
        if similarity >= _CROP_SIMILARITY or (
            has_shape and is_similar and max(photo.size) < SMALL_IMAGE
        ):
            return [self.framing.whole(photo)]
        faces = self._search(photo)
        best = max((self._template.similarity(f.pixels) for f in faces if f.is_certain), default=-1)
        if (has_shape or is_similar) and best < similarity + _MIN_SIMILARITY:
            return [self.framing.whole(photo)]
        return faces

    def _search(self, photo: SearchedPhoto) -> list[FoundFace]:
        """The template turns a detector's square into the gallery's own framing."""
        if not is_present(YUNET):
            return self._by_cascade(photo)
        (small, scale), faces = photo.reduced, []
        for found in _candidates(yunet.detect(photo)):
            place = self._template.near(small, scale * composed(found.square, yunet.SQUARE_IN_CHIP))
            face = self.framing.in_frame(small, place.frame, _box(found, photo))
            faces.append(replace(face, is_certain=found.score >= yunet.MIN_FACE_SCORE))
        return faces

    def _by_cascade(self, photo: SearchedPhoto) -> list[FoundFace]:
        (small, scale), faces = photo.reduced, []
        for place in self._template.find_faces(small):
            box = box_of(place.frame / scale, self.framing.aspect, photo.size)
            face = self.framing.in_frame(small, place.frame, box)
            faces.append(replace(face, is_certain=place.is_certain))
        return faces


def _candidates(found: list[yunet.Detection]) -> list[yunet.Detection]:
    return [face for face in found if face.is_candidate]


def _fills(face: yunet.Detection, photo: SearchedPhoto) -> bool:
    return width_of(face.outline) >= _FILLING_WIDTH * min(photo.size)


def _box(face: yunet.Detection, photo: SearchedPhoto) -> Box:
    return box_of(face.outline, face.aspect, photo.size)


def image_batches(
    items: Iterable[Item], pixels_of: Callable[[Item], Array]
) -> Iterator[list[Item]]:
    return batches(items, _BATCH_IMAGES, _BATCH_PIXELS, lambda x: math.prod(pixels_of(x).shape[:2]))


def find_in_each(
    finder: Finder, images: Sequence[Array], are_crops: bool, n_jobs: int | None
) -> list[list[FoundFace]]:
    return thread_map(lambda image: finder.find(SearchedPhoto(image), are_crops), images, n_jobs)
