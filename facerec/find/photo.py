"""A photo in the forms that the detectors need, and the thumbnail of a face in it."""

import io
import math
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from facerec.images import (
    Box,
    Size,
    checked_image,
    cut,
    frame_at,
    grey,
    white_of,
    width_of,
    within_side,
)
from imaging.files.picture import Array

# The cascade and the template work on at most this many pixels a side, to bound their time.
_REDUCED_SIDE = 1600
# An image is blank if it is narrower than this, or has under two grey levels of contrast.
_MIN_SIDE = 4
_MIN_CONTRAST = 1.5 / 255

_THUMBNAIL_SIZE = (128, 128)  # pixels
_THUMBNAIL_REACH = 1.25  # in lengths of the face's box


class SearchedPhoto:
    """Any grey or RGB array. Each form of it is made when it is first used."""

    def __init__(self, image: ArrayLike) -> None:
        self.pixels = checked_image(image)
        self.size: Size = self.pixels.shape[1], self.pixels.shape[0]
        self._halved: list[Array] = []

    @cached_property
    def grey(self) -> Array:
        """In float32, where white is 1."""
        return grey(self.pixels)

    @cached_property
    def reduced(self) -> tuple[Array, float]:
        """Grey at a size that the cascade and the template can afford, and its scale."""
        small = within_side(self.grey, _REDUCED_SIDE)
        return small, small.shape[1] / self.size[0]

    @cached_property
    def colour(self) -> Array:
        """In 8-bit RGB."""
        pixels = np.atleast_3d(self.pixels)
        pixels = pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., :1]
        if pixels.dtype != np.uint8:
            scaled = np.multiply(pixels, 255 / white_of(self.pixels), dtype=np.float32)
            pixels = np.rint(scaled.clip(0, 255, out=scaled), out=scaled).astype(np.uint8)
        return np.ascontiguousarray(pixels) if pixels.shape[2] == 3 else pixels.repeat(3, axis=2)

    @property
    def is_blank(self) -> bool:
        if min(self.size) < _MIN_SIDE:
            return True
        sample = grey(self.pixels[::32, ::32])  # most photos are cleared by it, at no cost
        return bool(np.ptp(sample) < _MIN_CONTRAST and np.ptp(self.grey) < _MIN_CONTRAST)

    def view(self, frame: Array, size: Size, *, fill: int | None = None) -> Array:
        """What `frame` holds, in colour. A large frame is cut from a reduced copy."""
        level = max(0, math.floor(math.log2(width_of(frame) / size[0])))
        level = min(level, int(math.log2(min(self.size))))
        while len(self._halved) < level:
            last = self._halved[-1] if self._halved else self.colour
            even = last[: len(last) // 2 * 2, : last.shape[1] // 2 * 2]
            self._halved.append(
                cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
            )
        source = self._halved[level - 1] if level else self.colour
        return cut(source, frame / 2**level, size, fill=fill)


def thumbnail(photo: SearchedPhoto, box: Box) -> bytes:
    """As a JPEG file. Near the photo's edge, the square slides inward."""
    x, y, width, height = box
    side = min(_THUMBNAIL_REACH * max(width, height, 1), *photo.size)
    centre = np.clip([x + width / 2, y + height / 2], side / 2, np.subtract(photo.size, side / 2))
    view = photo.view(frame_at(centre[0], centre[1], side), _THUMBNAIL_SIZE)
    Image.fromarray(view).save(file := io.BytesIO(), "JPEG", quality=85)
    return file.getvalue()
