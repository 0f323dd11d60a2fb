"""EXIF blocks, which are changed only in place, so that every offset in them still holds."""

import io
import struct
from collections.abc import Callable, Iterable

from imaging.files.metadata.ifd import (
    EXIF_DIRECTORY,
    LONG,
    LONG8,
    SHORT,
    Directory,
    Field,
    TiffFormat,
    directory_bytes,
    first_offset,
    read_directory,
)

PREFIX = b"Exif\0\0"
ORIENTATION = 274
_WIDTH_AND_HEIGHT = (40962, 40963)
_DATE_TAGS = (36867, 36881), (36868, 36882)  # each with that of its offset
# The tags of a thumbnail's offset and length: as a JPEG, and as one uncompressed strip.
_THUMBNAIL_TAGS = (513, 514), (273, 279)


def contents(block: bytes) -> tuple[Directory, TiffFormat]:
    tiff = block.removeprefix(PREFIX)
    file, tiff_format = io.BytesIO(tiff), TiffFormat.of(tiff[:2])  # never BigTIFF
    offset = first_offset(file, tiff_format) if len(tiff) >= 8 and tiff[:2] in (b"II", b"MM") else 0
    return read_directory(file, offset, tiff_format), tiff_format


def block_of(fields: Iterable[Field], order: str) -> bytes:
    tiff_format = TiffFormat(order)
    classic = [field for field in fields if field.children is not None or field.kind < LONG8]
    return (
        PREFIX + tiff_format.header + directory_bytes(classic, len(tiff_format.header), tiff_format)
    )


def orientation_in(fields: Iterable[Field], tiff_format: TiffFormat) -> int | None:
    found = next((field.number(tiff_format) for field in fields if field.tag == ORIENTATION), None)
    return int(found) if found and found in range(1, 9) else None


def orientation(block: bytes) -> int | None:
    directory, tiff_format = contents(block)
    return orientation_in(directory.fields, tiff_format)


def taken(block: bytes) -> str:
    """When the photo was taken, as EXIF writes it, with its offset from UTC if that is given."""
    directories = (x.children or () for x in contents(block)[0].fields if x.tag == EXIF_DIRECTORY)
    texts = {x.tag: x.value.rstrip(b"\0 ").decode("latin-1") for own in directories for x in own}
    dates = (texts[date] + texts.get(offset, "") for date, offset in _DATE_TAGS if date in texts)
    return next(filter(None, dates), "")


def has_thumbnail(block: bytes) -> bool:
    return bool(contents(block)[0].following)


def thumbnail_spans(block: bytes) -> list[slice]:
    """Where in the block its thumbnail is."""
    start, tiff_format = len(block) - len(block.removeprefix(PREFIX)), contents(block)[1]
    numbers = {
        tag: int(field.number(tiff_format) or 0) for tag, field in _thumbnail_fields(block).items()
    }
    return [
        slice(start + numbers[offset], min(start + numbers[offset] + numbers[length], len(block)))
        for offset, length in _THUMBNAIL_TAGS
        if 0 < numbers.get(offset, 0) < len(block) - start and length in numbers
    ]


def with_thumbnail(block: bytes, redraw: Callable[[bytes], bytes]) -> bytes:
    """`redraw` takes the thumbnail, and gives a JPEG that is no longer; or nothing, to erase it."""
    (directory, tiff_format), start = contents(block), len(block) - len(block.removeprefix(PREFIX))
    edited, new = bytearray(block), b""
    for span in thumbnail_spans(block):
        new = redraw(block[span])
        edited[span] = new.ljust(span.stop - span.start, b"\0")
    length = _thumbnail_fields(block).get(_THUMBNAIL_TAGS[0][1])
    if new and length and length.kind == LONG:
        tiff_format.offset.pack_into(edited, start + length.at, len(new))
    elif directory.following and not new:
        tiff_format.offset.pack_into(edited, start + directory.link_at, 0)
    return bytes(edited)


def _thumbnail_fields(block: bytes) -> dict[int, Field]:
    directory, tiff_format = contents(block)
    file = io.BytesIO(block.removeprefix(PREFIX))
    return {x.tag: x for x in read_directory(file, directory.following, tiff_format, ()).fields}


def for_upright_pixels(block: bytes, stored: int) -> bytes:
    """The block once the pixels are turned from that orientation. Its thumbnail is erased."""
    block = with_thumbnail(block, lambda _: b"")
    (directory, tiff_format), tiff = contents(block), bytearray(block.removeprefix(PREFIX))

    def overwrite(field: Field, value: float | None) -> None:
        if value and field.kind in (SHORT, LONG) and field.number(tiff_format) is not None:
            code = "H" if field.kind == SHORT else "I"
            struct.pack_into(tiff_format.order + code, tiff, field.at, min(int(value), 0xFFFF))

    for field in directory.fields:
        if field.tag == ORIENTATION:
            overwrite(field, 1)
        if field.tag == EXIF_DIRECTORY and stored > 4:
            sides = [side for side in field.children or () if side.tag in _WIDTH_AND_HEIGHT]
            for side, other in zip(sides, reversed(sides), strict=True):
                overwrite(side, other.number(tiff_format))
    return PREFIX + bytes(tiff)
