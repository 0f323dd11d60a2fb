"""How a gallery's faces are framed; the faces that are cut to match; and their quality.

Quality is how much of a face's identity its picture holds: from 0 for none, to 1 for all that SFace
uses. The embeddings of poor faces drift toward each other, whoever they show. Each range below runs
from where strangers resemble each other to where accuracy stops rising, on blurred and reduced LFW.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from facerec.find.photo import SearchedPhoto
from facerec.images import (
    Box,
    Size,
    as_stored,
    composed,
    cut,
    frame_at,
    grey,
    inverse,
    resized,
    whole_frame,
    width_of,
)
from facerec.models import CHIP_SIDE
from imaging.files.picture import Array

# Pixels a side. Below it, an image in just the shape of a gallery's faces is likely a crop.
SMALL_IMAGE = 260
_MAX_ENLARGEMENT = 4  # a crop may be this many times the size of the gallery's own
# The surroundings that are kept for alignment, in widths of the face: room for its widest search.
_REACH = 2.2
# Their resolution over the stored face's, so that cutting again does not blur it.
_DETAIL = 2

# A poorer face attracts poor faces of strangers more than it helps to name its own person.
MIN_QUALITY = 0.35

_WIDTHS = (12, 48)  # of the chip, in pixels of the photo
_SHARPNESSES = (0.29, 0.55)
_YAWS = (0.14, 0.3)  # from a three-quarter view to a profile
_FEATURES_IN_CHIP = np.s_[36:100, 28:84]  # the eyes, the nose and the mouth


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Enough of a photo to cut its face again, in a better frame."""

    pixels: Array
    frame: Array


@dataclass(frozen=True, eq=False)
class FoundFace:
    box: Box
    pixels: Array  # grey, at the gallery's size
    chip: Array | None = None  # what SFace takes; for learned features alone
    quality: float = 1.0  # of the chip, from 0 to 1
    registered_chip: Array | None = None  # of a crop: cut where the gallery's crops have theirs
    surroundings: Surroundings | None = None  # for the other features alone
    is_crop: bool = False  # the whole image is the face
    is_clear: bool = False  # YuNet is so sure of it that little can be hidden
    is_certain: bool = True  # if not, it counts as a face only if someone is recognised in it


@dataclass(frozen=True, eq=False)
class Framing:
    size: Size  # of the stored faces
    crop_size: Size | None = None  # of the training images, where they were crops
    square: Array | None = None  # SFace's chip within a face's frame; for learned features alone
    is_aligned: bool = False  # the crops are trusted to place every face alike, as a studio's do

    @property
    def aspect(self) -> float:
        return self.size[1] / self.size[0]

    def has_crop_size(self, size: Size) -> bool:
        return size in (self.size, self.crop_size)

    def has_crop_shape(self, size: Size) -> bool:
        """Whether an image is one of the gallery's crops in all but its scale."""
        longest = max(SMALL_IMAGE, _MAX_ENLARGEMENT * max(self.crop_size or (0,)))
        aspects = [own[1] / own[0] for own in (self.size, self.crop_size) if own]
        slack = max(1 / self.size[0], 1 / size[0])  # a pixel of rounding
        return max(size) < longest and any(abs(size[1] / size[0] - a) < slack for a in aspects)

    def could_be_crop(self, size: Size) -> bool:
        """Whether an image is near enough to a face's shape; squares and most faces are."""
        return 0.55 < size[1] / size[0] / self.aspect < 1.6

    def whole(self, photo: SearchedPhoto) -> FoundFace:
        """An image as one face."""
        width = min(photo.size[0], 2 * _DETAIL * self.size[0])
        upright = resized(photo.grey, (width, max(1, round(width * self.aspect))))
        around = Surroundings(upright, whole_frame((width, len(upright))))
        pixels = resized(photo.grey, self.size)
        return FoundFace((0, 0, *photo.size), pixels, surroundings=around, is_crop=True)

    def in_frame(self, photo: Array, frame: Array, box: Box) -> FoundFace:
        """The face in a frame of a grey photo."""
        width, height = (round(_REACH * _DETAIL * side) for side in self.size)
        reach = width / (_DETAIL * self.size[0])
        wider = cut(photo, composed(frame, frame_at(0, 0, reach)), (width, height))
        around = Surroundings(as_stored(wider), frame_at(width / 2, height / 2, width / reach))
        return FoundFace(box, cut(photo, frame, self.size), surroundings=around)

    def in_square(
        self, photo: SearchedPhoto, square: Array, box: Box, yaw: float = 0.0
    ) -> FoundFace:
        """The face whose landmarks put SFace's chip in `square`."""
        frame = composed(square, inverse(np.asarray(self.square)))
        chip = self.chip_in(photo, square)
        quality = quality_of(chip, width_of(square), yaw)
        return FoundFace(box, grey(photo.view(frame, self.size)), chip, quality)

    def chip_in(self, photo: SearchedPhoto, square: Array) -> Array:
        """Black beyond the photo, as in SFace's training: repeated edges make strangers look alike.

        Aligned crops all end at the same place, and in deep shadow they do better with their edges.
        """
        return photo.view(square, (CHIP_SIDE, CHIP_SIDE), fill=None if self.is_aligned else 0)


def quality_of(chip: Array, width: float, yaw: float) -> float:
    """The worst of a face's size, sharpness and pose."""
    size = np.interp(width, _WIDTHS, (0, 1))
    sharpness = np.interp(_sharpness(chip), _SHARPNESSES, (0, 1))
    return float(min(size, sharpness, np.interp(yaw, _YAWS, (1, 0))))


def _sharpness(chip: Array) -> float:
    """The contrast in one octave over that in the next coarser. The finest is too noisy."""
    grey = cv2.cvtColor(chip, cv2.COLOR_RGB2GRAY).astype(np.float32)
    fine, middle, coarse = (cv2.GaussianBlur(grey, (0, 0), s)[_FEATURES_IN_CHIP] for s in (1, 2, 4))
    return float(np.std(fine - middle) / (np.std(middle - coarse) + 1e-6))
