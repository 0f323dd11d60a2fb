"""What is done to probes to make them hard."""

import functools
import math
from dataclasses import dataclass

import cv2
import numpy as np

from facerec.images import resized
from imaging.errors import InputError
from imaging.files.picture import Array

# With `misalign` F, a probe also turns by up to F times this, and changes size by up to F.
_MAX_DEGREES = 150


@dataclass(frozen=True)
class Damage:
    corrupt: float = 0.0  # the fraction of pixels that get uniform random values
    block: float = 0.0  # the fraction of the face under a square, unrelated picture
    noise: float = 0.0  # the standard deviation of Gaussian noise, where white is 1
    misalign: float = 0.0  # the largest shift, as a fraction of the face's width

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 <= value <= 1:
                raise InputError(f"{name} must be from 0 to 1, not {value}")

    def apply(self, face: Array, rng: np.random.Generator) -> Array:
        """Damage a face that is already at the gallery's size, with values from 0 to 1."""
        face, (height, width) = face.copy(), face.shape
        if self.block:
            across = min(round(math.sqrt(self.block * face.size)), width)
            down = min(round(self.block * face.size / max(across, 1)), height)
            top, left = rng.integers(height - down + 1), rng.integers(width - across + 1)
            if across and down:
                face[top : top + down, left : left + across] = resized(_occluder(), (across, down))
        if self.noise:
            face += rng.normal(0, self.noise, face.shape)
        corrupted = rng.choice(face.size, round(self.corrupt * face.size), replace=False)
        face.flat[corrupted] = rng.random(len(corrupted))
        return face

    def move(self, photo: Array, box: tuple[int, int, int, int], rng: np.random.Generator) -> Array:
        """Shift, turn and scale a photo about the face in `box`."""
        if not self.misalign:
            return photo
        x, y, width, height = box
        across, down, turn, growth = rng.uniform(-self.misalign, self.misalign, 4)
        motion = cv2.getRotationMatrix2D(
            (x + width / 2, y + height / 2), _MAX_DEGREES * turn, 1 + growth
        )
        motion[:, 2] += across * width, down * width
        return cv2.warpAffine(photo, motion, photo.shape[::-1], borderMode=cv2.BORDER_REPLICATE)


@functools.cache
def _occluder() -> Array:
    """A cat's face stands in for the baboon of the papers, which is not free to ship."""
    from skimage.data import chelsea

    return chelsea()[:, 75:375].mean(axis=2, dtype=np.float32) / 255
