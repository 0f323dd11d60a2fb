"""The metadata that travels from an input file to its output, and EXIF orientation."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from imaging.picture import Array

ORIENTATION = ExifTags.Base.Orientation
# A TIFF keeps its layout among its EXIF tags. These say who made the picture, and how.
_DESCRIPTIVE = {269, 270, 271, 272, 285, 305, 306, 315, 316, 18246, 33432, *range(40091, 40096)}
_XMP_ORIENTATION = re.compile(rb'(tiff:Orientation(?:="|>))\d')


def metadata_of(image: Image.Image) -> dict[str, Any]:
    """What is worth keeping, as options of Pillow's `save`, for pixels that were made upright."""
    kept = {key: image.info[key] for key in ("icc_profile", "comment") if image.info.get(key)}
    unitless_tiff = image.format == "TIFF" and 282 not in image.getexif()
    if "dpi" in image.info and not unitless_tiff:
        dpi = tuple(float(side) for side in image.info["dpi"])
        if all(0 < side < 65536 for side in dpi):
            kept["dpi"] = dpi[::-1] if orientation_of(image) > 4 else dpi
    if isinstance(xmp := image.info.get("xmp"), bytes):
        kept["xmp"] = _XMP_ORIENTATION.sub(rb"\g<1>1", xmp)
    if image.format == "PNG":
        kept["text"] = {
            key: text
            for key, text in image.info.items()
            if isinstance(text, str) and not str(key).startswith(("XML:", "Raw profile"))
        }
    with suppress(Exception):  # damaged EXIF is no reason to refuse the pixels
        if exif := _portable_exif(image):
            kept["exif"] = exif.tobytes()
    return kept


def orientation_of(image: Image.Image) -> int:
    with suppress(Exception):
        return int(image.getexif().get(ORIENTATION, 1))
    return 1


def upright(pixels: Array, orientation: int) -> Array:
    """Pixels as they are meant to be seen, given the EXIF orientation that they are stored in."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    rows = -1 if orientation in (3, 4, 7, 8) else 1
    columns = -1 if orientation in (2, 3, 6, 7) else 1
    return np.ascontiguousarray(pixels[::rows, ::columns])


def _portable_exif(image: Image.Image) -> Image.Exif:
    source, exif = image.getexif(), Image.Exif()
    for tag in source:
        if tag in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo):
            exif[tag] = dict(source.get_ifd(tag))
            exif[tag].pop(ExifTags.IFD.Interop, None)  # an offset into the old file
        elif tag != ORIENTATION and (image.format != "TIFF" or tag in _DESCRIPTIVE):
            exif[tag] = source[tag]
    return exif
