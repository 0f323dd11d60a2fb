"""An image that is about to be searched, in the forms that the detectors need."""

import math
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import ArrayLike

from facerec.frames import cut, width_of
from facerec.images import Size, checked_image, grey, white_of, within_side
from imaging.files.picture import Array

# The cascade and the template work on at most this many pixels a side, to bound their time.
_REDUCED_SIDE = 1600
# An image is blank if it is narrower than this, or has under two grey levels of contrast.
_MIN_SIDE = 4
_MIN_CONTRAST = 1.5 / 255


class Photo:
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
