"""The one writer of image files."""

import io
import os
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image, PngImagePlugin

from imaging import deep
from imaging.atomic import write_bytes
from imaging.errors import InputError
from imaging.formats import format_of_name
from imaging.picture import Array, Picture
from imaging.reading import enable_heif

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Lossless where the format can be, and nearly so where it cannot.
_QUALITY: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
    "AVIF": {"quality": 95, "subsampling": "4:4:4"},
    "HEIF": {"quality": 95, "chroma": 444},
    "PNG": {"compress_level": 3},
}


def write_image(path: str | os.PathLike[str], picture: Picture) -> None:
    """Write a picture atomically, in the format of the path's extension or else in its own.

    Raises
    ------
    InputError
        If that format cannot hold the picture's depth or transparency.
    """
    kind = format_of_name(os.fspath(path)) or picture.format
    require_fit(picture, kind, os.fspath(path))
    write_bytes(path, encode_image(picture, kind))


def require_fit(picture: Picture, kind: str, name: str) -> None:
    """Refuse a format that would lose part of the picture."""
    dtype = picture.pixels.dtype
    if kind == "RAW":
        raise InputError(f"{name}: camera RAW cannot be written; use .png or .tif")
    if kind != "TIFF" and dtype != np.uint8 and (dtype != np.uint16 or kind not in ("PNG", "PPM")):
        raise InputError(f"{name}: {kind} cannot hold {dtype} pixels; use .tif")
    if kind in ("JPEG", "PPM") and picture.alpha is not None:
        raise InputError(f"{name}: {kind} cannot hold transparency; use .png or .tif")


def encode_image(picture: Picture, kind: str) -> bytes:
    pixels, options = _stored_channels(picture, kind), _save_options(picture, kind)
    grey = pixels.shape[2] == 1
    if kind == "TIFF" and picture.no_data is not None:
        return deep.encode(pixels, kind, options | {"no_data": picture.no_data})
    if pixels.dtype != np.uint8 and not (grey and pixels.dtype in (np.uint16, np.float32)):
        return deep.encode(pixels, kind, options)
    if kind == "HEIF":
        enable_heif()
    Image.fromarray(pixels[..., 0] if grey else pixels).save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def encode_figure(figure: "Figure", name: str) -> bytes:
    """A Matplotlib figure as PNG, or as whatever else its name's extension asks for."""
    suffix = name.rpartition(".")[2].lower()
    known = suffix in figure.canvas.get_supported_filetypes()
    figure.savefig(file := io.BytesIO(), format=suffix if known else "png")
    return file.getvalue()


def _stored_channels(picture: Picture, kind: str) -> Array:
    pixels = np.atleast_3d(picture.pixels)
    needs_rgb = picture.alpha is not None and kind in ("GIF", "BMP")
    if pixels.shape[2] == 1 and (needs_rgb or (picture.stored_as_rgb and kind != "GIF")):
        pixels = pixels.repeat(3, axis=2)
    return pixels if picture.alpha is None else np.dstack([pixels, picture.alpha])


def _save_options(picture: Picture, kind: str) -> dict[str, Any]:
    options = picture.metadata | _QUALITY.get(kind, {})
    if kind == "PNG":
        chunks = options["pnginfo"] = PngImagePlugin.PngInfo()
        for key, text in options.get("text", {}).items():
            chunks.add_text(key, text)
        if "xmp" in options:
            chunks.add_itxt("XML:com.adobe.xmp", options["xmp"].decode(errors="replace"))
    return options
