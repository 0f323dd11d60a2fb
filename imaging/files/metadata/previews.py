"""The copies of a picture in its metadata, which go stale when its pixels change."""

import io
import re
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from imaging.files.metadata import exif, xmp
from imaging.files.metadata.ifd import Field
from imaging.files.metadata.transfer import Part
from imaging.files.picture import Array, Picture, white_level
from imaging.files.samples import as_stored_orientation

_EMBEDDED_JPEG = re.compile(rb"\xff\xd8\xff[\xc0-\xfe].*?(?:\xff\xd9|\Z)", re.DOTALL)
_HEADS = b"Exif", b"II*\0", b"MM\0*"
_PREVIEW = "an embedded preview"
# A JPEG's segment of this many bytes could hold a picture, or a piece of one.
_MIN_PREVIEW_BYTES = 2048


def with_new_thumbnail(picture: Picture) -> Picture:
    """The picture, with an EXIF thumbnail that shows its present pixels, if it had one."""
    original = picture.metadata.get("original")
    if not original or not (block := original.values.get("exif")):
        return picture

    def redrawn(data: Any, orientation: int) -> Any:
        if not (isinstance(data, bytes) and exif.has_thumbnail(data)):
            return data
        return exif.with_thumbnail(data, lambda old: _thumbnail(picture, orientation, old))

    edited = {"exif": redrawn(block, 1)}
    parts = [
        part._replace(data=redrawn(part.data, original.orientation)) if part.key == "exif" else part
        for part in original.parts
    ]
    # A block in several parts, or as text, was not edited, so it is to be written anew.
    is_whole = [
        x.data[:4] in _HEADS for x in parts if x.key == "exif" and isinstance(x.data, bytes)
    ]
    values = original.values | edited if is_whole in ([], [True]) else original.values
    original = replace(original, values=values, parts=tuple(parts))
    return replace(picture, metadata=picture.metadata | edited | {"original": original})


def without_other_images(picture: Picture) -> Picture:
    """The picture, without whatever else may show it: a second frame, a gain map, a motion video
    and makers' previews. The EXIF thumbnail is left for `with_new_thumbnail`."""
    if not (original := picture.metadata.get("original")):
        return picture
    parts, lost = [], [*original.lost]
    for part in original.parts:
        if original.format == "JPEG" and _may_hold_an_image(part):
            lost.append(part.name)
        else:
            parts.append(
                part if part.key == "icc_profile" else part._replace(data=_blanked(part.data, lost))
            )
    values = {"exif": _blanked(original.values["exif"], lost)} if "exif" in original.values else {}
    original = replace(original, values=original.values | values, parts=tuple(parts))
    if packet := original.values.get("xmp"):
        values["xmp"], gone = xmp.without_images(packet)
        lost += gone
    original = replace(original, lost=tuple(lost))
    return replace(picture, metadata=picture.metadata | values | {"original": original})


def without_jpegs(data: bytes) -> bytes:
    return bytes(_blanked(data, []))


def _may_hold_an_image(segment: Part) -> bool:
    is_index_or_trailer = segment.data.startswith((b"MPF\0", b"urn:iso:")) or not segment.code
    return not segment.key and (is_index_or_trailer or len(segment.data) >= _MIN_PREVIEW_BYTES)


def _blanked(data: Any, lost: list[str]) -> Any:
    """With zeros for each JPEG inside it, so that every offset still holds."""
    if isinstance(data, Field):
        children = data.children and tuple(_blanked(child, lost) for child in data.children)
        return data._replace(value=_blanked(data.value, lost), children=children)
    if not isinstance(data, bytes):
        return data
    spans = exif.thumbnail_spans(data)

    def blank(found: re.Match[bytes]) -> bytes:
        if any(span.start <= found.start() < span.stop for span in spans):
            return found[0]
        lost.append(_PREVIEW)
        return bytes(len(found[0]))

    return _EMBEDDED_JPEG.sub(blank, data)


def _thumbnail(picture: Picture, orientation: int, old: bytes) -> bytes:
    """A JPEG that fits the old one's frame and its room; or nothing, if none does."""
    try:
        image, size = _shown(picture.pixels, orientation), Image.open(io.BytesIO(old)).size
    except (OSError, Image.DecompressionBombError):
        return b""
    image.thumbnail(size)
    for quality in range(90, 0, -20):
        image.save(file := io.BytesIO(), "JPEG", quality=quality, optimize=True)
        if file.tell() <= len(old):
            return file.getvalue()
    return b""


def _shown(pixels: Array, orientation: int) -> Image.Image:
    step = 1 + max(pixels.shape[:2]) // 1024
    small = np.nan_to_num(as_stored_orientation(pixels[::step, ::step], orientation))
    levels = np.clip(small * (255 / white_level(small)), 0, 255).round().astype(np.uint8)
    return Image.fromarray(levels if levels.shape[2:] in [(), (3,)] else levels[..., 0])
