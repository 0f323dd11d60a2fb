"""The one reader of image files."""

import io
import os
import threading
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image, ImageFile, UnidentifiedImageError

from imaging import deep
from imaging.errors import InputError, explain, extra
from imaging.formats import HEAD_BYTES, format_of_content, format_of_name
from imaging.metadata import metadata_of, orientation_of, upright
from imaging.picture import MOST_PIXELS, Array, Picture, require_sane_size

_GREY_MODES = ("1", "L", "LA", "La")
_one_at_a_time = threading.Lock()  # warning filters and Pillow's size limit are global


def read_image(path: str | os.PathLike[str]) -> Picture:
    """Read an image at its full depth and upright, whatever its extension says.

    Raises
    ------
    InputError
        If the file is missing, damaged, too large, or not one still image.
    """
    return decode_image(read_bytes(path), os.fspath(path))


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """An image file's content. Of anything else, only enough for `decode_image` to refuse it."""
    try:
        with Path(path).open("rb") as file:
            head = file.read(HEAD_BYTES)
            return head + file.read() if format_of_content(head) else head
    except OSError as error:
        raise InputError(explain(error, path)) from None


def decode_image(content: bytes, name: str) -> Picture:
    """Decode a file's content. `name` is for messages, and for telling camera RAW from TIFF."""
    kind = format_of_content(content[:HEAD_BYTES])
    try:
        if kind == "RAW" or (format_of_name(name) == "RAW" and kind in ("TIFF", None)):
            raise InputError(deep.RAW_ADVICE)
        if kind is None:
            raise InputError("not an image in a known format" if content else "the file is empty")
        picture = _split_channels(*_decode(content, kind), kind)
        return replace(picture, no_data=deep.no_data_of(content)) if kind == "TIFF" else picture
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except MemoryError:
        raise InputError(f"{name}: not enough memory to read it") from None
    except Exception as error:  # decoders raise anything at all on damaged data
        raise InputError(f"{name}: a damaged or truncated {kind} file") from error


def decode_pixels(content: bytes, name: str) -> Array:
    """A file's pixels, for work that needs every one of them."""
    pixels = decode_image(content, name).pixels
    if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
        raise InputError(f"{name}: it has NaN or infinite pixels")
    return pixels


def _decode(content: bytes, kind: str) -> tuple[Array, dict]:
    """Upright pixels with one to four channels, and the metadata."""
    if kind == "HEIF":
        enable_heif()
    if kind == "TIFF" and (found := deep.read_tiff(content)):
        pixels, metadata = found
        try:
            with _open(content, kind) as image:
                return pixels, metadata | metadata_of(image)
        except UnidentifiedImageError:
            return pixels, metadata
    with _open(content, kind) as image:
        require_sane_size(*image.size)
        # A phone's JPEG may carry previews, and tifffile has already counted a TIFF's pages.
        if kind not in ("JPEG", "TIFF") and getattr(image, "is_animated", False):
            raise InputError(f"an animated {kind}; save the frame that you want as its own file")
        if kind == "PNG":
            image.load()  # its metadata may follow its pixels
        metadata, orientation = metadata_of(image), orientation_of(image)
        wide = deep.read_16_bits(content, image)
        pixels = _plain_pixels(image, metadata) if wide is None else wide
        return upright(pixels, 1 if kind == "TIFF" else orientation), metadata  # Pillow turns TIFF


def _open(content: bytes, kind: str) -> ImageFile.ImageFile:
    with _one_at_a_time, warnings.catch_warnings(action="ignore"):
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            return Image.open(io.BytesIO(content), formats=[kind])
        finally:
            # Pillow checks again while it loads, so its limit must not stay below ours.
            Image.MAX_IMAGE_PIXELS = limit and max(limit, MOST_PIXELS)


def enable_heif() -> None:
    try:
        from pillow_heif import register_heif_opener
    except ImportError:
        raise InputError(f"HEIC needs {extra('heic')}") from None
    register_heif_opener()


def _plain_pixels(image: Image.Image, metadata: dict) -> Array:
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)
    if image.mode == "CMYK" and (profile := metadata.pop("icc_profile", None)):
        from PIL import ImageCms

        inks, screen = io.BytesIO(profile), ImageCms.createProfile("sRGB")
        try:
            return np.array(ImageCms.profileToProfile(image, inks, screen, outputMode="RGB"))
        except ImageCms.PyCMSError:
            pass  # an unusable profile: fall back on the plain conversion
    mode = ("L" if image.mode in _GREY_MODES else "RGB") + "A" * image.has_transparency_data
    return np.array(image if image.mode == mode else image.convert(mode))


def _split_channels(pixels: Array, metadata: dict, kind: str) -> Picture:
    pixels, alpha = np.atleast_3d(pixels), None
    if pixels.shape[2] in (2, 4):
        pixels, alpha = pixels[..., :-1], pixels[..., -1].copy()
    channels = pixels.shape[2]
    grey = all(
        np.array_equal(pixels[..., 0], pixels[..., i], equal_nan=pixels.dtype.kind == "f")
        for i in range(1, channels)
    )
    pixels = np.ascontiguousarray(pixels[..., 0] if grey else pixels)
    return Picture(pixels, alpha, kind, metadata, stored_as_rgb=grey and channels == 3)
