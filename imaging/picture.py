"""An image in memory, with everything needed to write it back as it came."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from imaging.errors import InputError

Array: TypeAlias = NDArray[Any]

MOST_PIXELS = 200_000_000


@dataclass(frozen=True, eq=False)
class Picture:
    """An upright image. Use `dataclasses.replace` to give it new pixels.

    Attributes
    ----------
    pixels : ndarray, shape (height, width) or (height, width, 3)
        Grey or RGB, at the file's depth.
    alpha : ndarray of shape (height, width), or None
    format : str
        Pillow's name for the format that it was read from.
    metadata : dict
        The colour profile, EXIF, XMP, resolution and text. The keys may change.
    stored_as_rgb : bool
        The file held grey as three equal channels.
    no_data : float or None
        The value that a TIFF declares to stand for a missing pixel.
    """

    pixels: Array
    alpha: Array | None = None
    format: str = "PNG"
    metadata: dict[str, Any] = field(default_factory=dict)
    stored_as_rgb: bool = False
    no_data: float | None = None


def white_level(pixels: Array) -> float:
    """The value of white: the top of an integer type; for floats 1, 255 or 65535, by their size."""
    if pixels.dtype.kind in "iu":
        return float(np.iinfo(pixels.dtype).max)
    top = max(float(pixels.max()), -float(pixels.min()))
    return next((level for level in (1.0, 255.0, 65535.0) if top <= 4 * level), top)


def require_sane_size(width: int, height: int) -> None:
    if width * height > MOST_PIXELS:
        raise InputError(f"{width}×{height} is past the limit of {MOST_PIXELS // 10**6} megapixels")
