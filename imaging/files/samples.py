"""Stored samples: the limit on their number, and turning them into what they show."""

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from imaging.errors import InputError
from imaging.files.picture import Array

MAX_PIXELS = 200_000_000
_PILLOW_MAX_PIXELS = 2**30 // 12  # its default

_pillow_lock = threading.Lock()

# Integers are rescaled this many rows at a time, so that no whole image is held as floats.
_STRIP_ROWS = 64
# From XYZ under D50, as Lab files have it, to linear sRGB, with Bradford's adaptation.
_XYZ_TO_RGB = [
    [3.13386, -1.61687, -0.49061],
    [-0.97877, 1.91614, 0.03345],
    [0.07195, -0.22899, 1.40524],
]


def require_size_limit(width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise InputError(f"{width}×{height} is past the limit of {MAX_PIXELS // 10**6} megapixels")


@contextmanager
def pillow_allowing(n_pixels: int | None) -> Iterator[None]:
    """Pillow has a lower limit, which is global. Raise it only while an image needs that; or, for
    None, while a header is read."""
    from PIL import Image

    if n_pixels is not None and n_pixels <= _PILLOW_MAX_PIXELS:
        yield
        return
    with _pillow_lock:
        before, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, n_pixels and MAX_PIXELS
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = before


def upright(pixels: Array, orientation: int) -> Array:
    """Pixels as they are meant to be seen, given the EXIF orientation that they are stored in."""
    if orientation > 4:
        pixels = pixels.swapaxes(0, 1)
    rows = -1 if orientation in (3, 4, 7, 8) else 1
    columns = -1 if orientation in (2, 3, 6, 7) else 1
    return np.ascontiguousarray(pixels[::rows, ::columns])


def as_stored_orientation(pixels: Array, orientation: int) -> Array:
    return upright(pixels, {6: 8, 8: 6}.get(orientation, orientation))


def to_full_range(levels: Array, white: int) -> Array:
    """Stretch levels from 0 to `white` over the range of the smallest type that holds them."""
    dtype = np.min_scalar_type(white)
    return _rescaled(levels, np.iinfo(dtype).max / white, dtype)


def from_full_range(pixels: Array, white: int) -> Array:
    """The inverse of `to_full_range`."""
    return _rescaled(pixels, white / np.iinfo(pixels.dtype).max, pixels.dtype)


def _rescaled(values: Array, factor: float, dtype: np.dtype) -> Array:
    out = np.empty(values.shape, dtype)
    for top in range(0, len(values), _STRIP_ROWS):
        rows = slice(top, top + _STRIP_ROWS)
        out[rows] = _rounded(values[rows] * factor, dtype)
    return out


def nudged_off_no_data(pixels: Array, no_data: float, is_missing: Array | bool) -> Array:
    """Move integers that have landed on the no-data value by one level, unless they are missing."""
    neighbour = no_data - 1 if no_data > 0 else no_data + 1
    landed = (pixels == no_data) & np.logical_not(is_missing)
    return np.where(landed, pixels.dtype.type(neighbour), pixels) if landed.any() else pixels


def _white(pixels: Array) -> float:
    return 1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max


def _rounded(values: Array, dtype: np.dtype) -> Array:
    if dtype.kind != "f":
        values = np.rint(values).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)


def unpremultiplied(pixels: Array, alpha: Array) -> Array:
    """Straight colours, from those that were multiplied by their alpha."""
    fractions = alpha[..., None] / _white(alpha)
    return _rounded(pixels / np.where(fractions > 0, fractions, 1), pixels.dtype)


def cmyk_to_rgb(cmyk: Array, profile: bytes | None) -> Array:
    """CMYK as sRGB, by its profile if that is usable."""
    from PIL import Image, ImageCms

    fractions = cmyk / np.float32(_white(cmyk))
    shown = (1 - fractions[..., :3]) * (1 - fractions[..., 3:])
    if profile:
        content = _rounded(255 * fractions, np.dtype(np.uint8)).tobytes()
        image = Image.frombytes("CMYK", cmyk.shape[1::-1], content)
        try:
            profiles = io.BytesIO(profile), ImageCms.createProfile("sRGB")
            converted = ImageCms.profileToProfile(image, *profiles, outputMode="RGB")
            shown = np.asarray(converted) / np.float32(255)
        except ImageCms.PyCMSError:
            pass
    return _rounded(shown * _white(cmyk), cmyk.dtype)


def lab_to_rgb(lab: Array) -> Array:
    """Lab as sRGB. In an integer type, a and b are neutral at the middle of its range."""
    from skimage.color import lab2xyz

    values: Array = lab.astype(np.float32)
    if lab.dtype.kind != "f":
        values = values * [100 / _white(lab), *[256 / (_white(lab) + 1)] * 2] - [0, 128, 128]
    # skimage warns of colours that need a negative Z.
    values[..., 2] = np.minimum(values[..., 2], (values[..., 0] + 16) * 1.724 - 27.6)
    linear = (lab2xyz(values, illuminant="D50") @ np.transpose(_XYZ_TO_RGB)).clip(0, 1)
    shown = np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)
    return _rounded(shown * _white(lab), lab.dtype)
