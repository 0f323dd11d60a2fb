"""JPEG: Pillow for the pixels, and every other segment, and what follows the image, as it is."""

import io
import re
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from imaging.files.metadata import exif, iptc, xmp
from imaging.files.metadata.ifd import TiffFormat, first_offset, read_directory
from imaging.files.metadata.transfer import (
    PORTABLE,
    OutputMetadata,
    Part,
    SourceMetadata,
    source_metadata,
)
from imaging.files.picture import Array
from imaging.files.samples import cmyk_to_rgb, require_size_limit, to_full_range

_START, _END, _APP0, _CREDENTIALS, _ADOBE, _COMMENT = b"\xff\xd8", 0xD9, 0xE0, 0xEB, 0xEE, 0xFE
_TRAILER = 0  # not a marker: the code of the part that follows the image
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}  # the markers that give the size
_MAX_SEGMENT_BYTES = 65533
_INDEX, _INDEX_ENTRIES = b"MPF\0", 0xB002  # of the further images of a multi-picture file
_XMP_EXTENSION = b"http://ns.adobe.com/xmp/extension/\0"
_EXTENSION_HEAD = struct.Struct(">32sII")  # its digest, its length, and this piece's offset
_SIGNATURES = {
    "dpi": (_APP0, b"JFIF\0"),
    "exif": (0xE1, exif.PREFIX),
    "xmp": (0xE1, b"http://ns.adobe.com/xap/1.0/\0"),
    "icc_profile": (0xE2, b"ICC_PROFILE\0"),
    "iptc": (0xED, b"Photoshop 3.0\0"),
    "comment": (_COMMENT, b""),
}


def declared_size(file: BinaryIO) -> tuple[int, ...]:
    """Pillow would parse the EXIF too, and warn of any fault in it."""
    file.seek(len(_START))
    while True:
        start, marker, length = struct.unpack(">BBH", file.read(4))
        if start != 0xFF or length < 2:
            return 0, 0
        if marker in _FRAMES:
            return struct.unpack(">xHH", file.read(5))[::-1]
        file.seek(length - 2, io.SEEK_CUR)


def decode(content: bytes) -> tuple[Array, SourceMetadata]:
    bare, segments, frame = _split(content)
    bits, height, width = struct.unpack_from(">BHH", frame)
    require_size_limit(width, height)
    parts = [_labelled(segment) for segment in segments]
    values, lost = _values(parts), []
    if whole := xmp.joined(values["xmp"], _xmp_extension(parts, values["xmp"])):
        values["xmp"] = whole
        parts = [x._replace(key="xmp") if x.data.startswith(_XMP_EXTENSION) else x for x in parts]
    if any(part.code == _CREDENTIALS and b"c2pa" in part.data for part in parts):
        parts = [part for part in parts if part.code != _CREDENTIALS]
        lost.append("the content credentials")  # they sign the old pixels
    if bits != 8:
        from imagecodecs import jpeg8_decode

        pixels = to_full_range(jpeg8_decode(bare), 2**bits - 1)
    else:
        pixels = np.array(JpegImageFile(io.BytesIO(bare)))
    if pixels.shape[2:] == (4,):
        pixels = cmyk_to_rgb(pixels, profile := values.pop("icc_profile"))
        parts = [part for part in parts if part.key != "icc_profile"]
        if profile:
            lost.append("the CMYK profile")
    return pixels, source_metadata("JPEG", values, parts, lost=lost)


def _split(content: bytes) -> tuple[bytes, list[Part], bytes]:
    """The file without its metadata, that metadata, and the header of its frame."""
    pieces, segments, frames, at, copied = [], [], [], len(_START), 0
    while (found := _MARKER.search(content, at)) and (code := found[0][1]) != _END:
        at = found.end() + max(2, int.from_bytes(content[found.end() : found.end() + 2]))
        data = content[found.end() + 2 : at]
        if code in _FRAMES:
            frames.append(data)
        elif code >= _APP0 and not (code == _ADOBE and data.startswith(b"Adobe")):
            segments.append(Part(code, data))
            if code != _APP0:  # which, like Adobe's, tells the decoder how colours are coded
                pieces.append(content[copied : found.start()])
                copied = at
    end = found.end() if found else len(content)
    if content[end:].strip(b"\0\xff"):
        segments.append(Part(_TRAILER, content[end:]))
    return b"".join([*pieces, content[copied:end]]), segments, frames[0]


def _labelled(segment: Part) -> Part:
    code, data = segment.code, segment.data
    for key, (own, heading) in _SIGNATURES.items():
        if code == own and data.startswith(heading):
            more = key == "iptc" and iptc.holds_more(data[len(heading) :])
            return Part(code, data, key, "Photoshop's resources" if more else "")
    if code != _TRAILER:
        named_elsewhere = data.startswith((_INDEX, _XMP_EXTENSION, b"urn:iso:"))
        return Part(code, data, name="" if named_elsewhere else f"JPEG's APP{code - _APP0} segment")
    if b"hdrgm:" in data or b"HDRGainMap" in data:
        return Part(code, data, name=xmp.GAIN_MAP)
    return Part(code, data, name=xmp.MOTION_VIDEO if b"ftyp" in data else "what follows the image")


def _values(parts: list[Part]) -> dict[str, Any]:
    def bodies(key: str) -> list[bytes]:
        return [part.data[len(_SIGNATURES[key][1]) :] for part in parts if part.key == key]

    values: dict[str, Any] = {
        "icc_profile": b"".join(body[2:] for body in sorted(bodies("icc_profile"))),
        "exif": bodies("exif") and exif.PREFIX + b"".join(bodies("exif")),
        "xmp": next(iter(bodies("xmp")), b""),
        "iptc": iptc.records_in(b"".join(bodies("iptc"))),
        "comment": b"\n".join(bodies("comment")),
    }
    for body in bodies("dpi")[:1]:
        unit, *density = struct.unpack_from(">2xBHH", body.ljust(7, b"\0"))
        values["dpi"] = tuple(side * {1: 1.0, 2: 2.54}.get(unit, 0) for side in density)
    return values


def _xmp_extension(parts: list[Part], packet: bytes) -> bytes:
    """The extension that a packet links to; nothing, if any piece of it is missing."""
    pieces, length, start = {}, 0, len(_XMP_EXTENSION) + _EXTENSION_HEAD.size
    heading = _XMP_EXTENSION + (xmp.extension_id(packet) or bytes(32))
    for part in parts:
        if part.data.startswith(heading) and len(part.data) >= start:
            _, length, offset = _EXTENSION_HEAD.unpack_from(part.data, len(_XMP_EXTENSION))
            pieces[offset] = part.data[start:]
    extension = b"".join(pieces[offset] for offset in sorted(pieces))
    return extension if len(extension) == length else b""


def encode(samples: Array, metadata: OutputMetadata, quality: int) -> bytes:
    image = Image.fromarray(samples[..., 0] if samples.shape[2] == 1 else samples)
    image.save(file := io.BytesIO(), "JPEG", quality=quality, subsampling=0)
    content, segments = file.getvalue(), []
    after_jfif = 4 + int.from_bytes(content[4:6])
    values = metadata.take(*_SIGNATURES)
    for key in filter(values.__contains__, _SIGNATURES):
        code, heading = _SIGNATURES[key]
        value, room, further = values[key], _MAX_SEGMENT_BYTES - len(heading), b""
        if key == "xmp" and len(value) > room:
            value, further = xmp.split(value, room)
        bodies = _bodies(key, value, room)
        segments += [Part(code, heading + body) for body in bodies]
        segments += [Part(code, data) for data in _extension_segments(value, further) if bodies]
        if not bodies:
            metadata.lost.append(f"{PORTABLE[key]}, which is too large")
    segments += [part for part in metadata.parts if part.code != _TRAILER]
    head, index_at = bytearray(_START if segments else content[:after_jfif]), None
    for code, data, *_ in segments:
        if data.startswith(_INDEX) and code == 0xE2:
            index_at = len(head) + 4 + len(_INDEX)
        head += struct.pack(">BBH", 0xFF, code, len(data) + 2) + data
    trailer = b"".join(part.data for part in metadata.parts if part.code == _TRAILER)
    if index_at:
        _reindex(head, index_at, len(head) + len(content) - after_jfif, trailer)
    return bytes(head) + content[after_jfif:] + trailer


def _extension_segments(packet: bytes, extension: bytes) -> Iterator[bytes]:
    room = _MAX_SEGMENT_BYTES - len(_XMP_EXTENSION) - _EXTENSION_HEAD.size
    for offset in range(0, len(extension), room):
        head = _EXTENSION_HEAD.pack(xmp.extension_id(packet), len(extension), offset)
        yield _XMP_EXTENSION + head + extension[offset : offset + room]


def _bodies(key: str, value: Any, room: int) -> list[bytes]:
    """A value cut to fit its segments; nothing, if it cannot be."""

    def cut(data: bytes, size: int) -> list[bytes]:
        return [data[start : start + size] for start in range(0, len(data), size)]

    if key == "dpi":
        density = [max(1, round(side)) for side in value]
        return [struct.pack(">3B2H2x", 1, 1, 1, *density)] if max(density) < 2**16 else []
    if key == "icc_profile":
        pieces = cut(value, room - 2)
        numbered = enumerate(pieces if len(pieces) < 256 else [], 1)
        return [bytes([number, len(pieces)]) + piece for number, piece in numbered]
    if key == "iptc":
        return cut(iptc.as_resources(value), room)
    if key == "comment":
        return cut(value.encode() if isinstance(value, str) else value, room)
    body = value.removeprefix(exif.PREFIX)
    return [body] if len(body) <= room else []


def _reindex(head: bytearray, start: int, image_size: int, trailer: bytes) -> None:
    """Point the index, whose offsets count from `start`, at the images in the trailer."""
    index = io.BytesIO(head[start:].ljust(8))
    tiff_format = TiffFormat.of(index.read(2))
    entry = struct.Struct(tiff_format.order + "4xII4x")  # a size and an offset
    for field in read_directory(index, first_offset(index, tiff_format), tiff_format).fields:
        if field.tag != _INDEX_ENTRIES or not field.value or len(field.value) % entry.size:
            continue
        offsets = [offset for _, offset in entry.iter_unpack(field.value)]
        first = image_size + max(trailer.find(_START + b"\xff"), 0) - start
        shift = first - min(offsets[1:], default=0)
        tiff_format.offset.pack_into(head, start + field.at + 4, image_size)
        for i, offset in enumerate(offsets[1:], 1):
            at = start + field.at + i * entry.size + 8
            tiff_format.offset.pack_into(head, at, (offset + shift) % 2**32)
