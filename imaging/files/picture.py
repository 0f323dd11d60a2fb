"""An image in memory, with everything needed to write it back as it came."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from imaging.files.metadata.transfer import SourceMetadata

Array: TypeAlias = NDArray[Any]

ONE_FRAME_ADVICE = "save the frame that you want as its own file"


@dataclass(frozen=True, eq=False)
class Picture:
    """An upright image. Use `dataclasses.replace` to give it new pixels.

    Attributes
    ----------
    pixels : ndarray of shape (height, width) or (height, width, channels)
        Grey, RGB or the bands of a TIFF, at the file's depth. Those of FITS and NIfTI are the
        stored values, before the header's scale and offset.
    alpha : ndarray of shape (height, width), or None
    format : str
        Pillow's name for the format that it was read from.
    metadata : dict
        The colour profile, EXIF, XMP, IPTC, resolution and all else. The keys may change.
    stored_as_rgb : bool
        The file held grey as three equal channels.
    no_data : float or None
        The value that stands for a missing pixel, as a TIFF or a FITS file declares it.

    Examples
    --------
    >>> from dataclasses import replace
    >>> picture = Picture(np.zeros((2, 3), np.uint8), metadata={"dpi": (300, 300)})
    >>> replace(picture, pixels=picture.pixels + 9).metadata
    {'dpi': (300, 300)}
    """

    pixels: Array
    alpha: Array | None = None
    format: str = "PNG"
    metadata: dict[str, Any] = field(default_factory=dict)
    stored_as_rgb: bool = False
    no_data: float | None = None


def picture_of(pixels: Array, alpha: Array | None, original: SourceMetadata) -> Picture:
    """From upright (height, width, channels) pixels. Three equal channels become one."""
    channels = np.moveaxis(pixels, 2, 0)
    is_float = pixels.dtype.kind == "f"
    as_rgb = len(channels) == 3 and all(
        np.array_equal(channels[0], other, equal_nan=is_float) for other in channels[1:]
    )
    pixels = np.ascontiguousarray(channels[0] if as_rgb or len(channels) == 1 else pixels)
    return Picture(pixels, alpha, original.format, original.values | {"original": original}, as_rgb)


def channels_of(picture: Picture) -> Array:
    """The (height, width, channels) pixels that a file is to hold."""
    pixels = np.atleast_3d(picture.pixels)
    return pixels.repeat(3, axis=2) if picture.stored_as_rgb and pixels.shape[2] == 1 else pixels


def scaling_of(picture: Picture) -> tuple[float, float]:
    """The factor and the offset that turn its pixels into the values that its file stands for."""
    factor, offset = picture.metadata.get("scaling", (1.0, 0.0))
    return factor, offset


def physical(pixels: Array, picture: Picture) -> Array:
    """The values that pixels on this picture's scale stand for."""
    factor, offset = scaling_of(picture)
    return pixels if (factor, offset) == (1, 0) else factor * pixels.astype(float) + offset


def white_level(pixels: Array) -> float:
    """The value of white: the top of an integer type; for floats 1, 255 or 65535, by their size."""
    if pixels.dtype.kind in "iu":
        return float(np.iinfo(pixels.dtype).max)
    top = max(float(pixels.max()), -float(pixels.min()))
    return next((level for level in (1.0, 255.0, 65535.0) if top <= 4 * level), top)
