"""PNG: libpng for the pixels, and every other chunk as it is."""

import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from imaging.errors import InputError
from imaging.files.metadata import exif
from imaging.files.metadata.transfer import OutputMetadata, Part, SourceMetadata, source_metadata
from imaging.files.picture import ONE_FRAME_ADVICE, Array

_SIGNATURE, _AFTER_HEADER = b"\x89PNG\r\n\x1a\n", 33
_XMP = b"XML:com.adobe.xmp\0"
_HEX_EXIF = (b"Raw profile type exif\0", b"Raw profile type APP1\0")  # ImageMagick's
_PIXELS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
_OF_ONE_ENCODING = (b"iDOT", b"hIST")  # they only describe how the old pixels were packed
_OF_ONE_COLOUR_TYPE = (b"sBIT", b"bKGD")
# The standard forbids copying an unknown chunk whose last letter is a capital. These are known.
_SAFE_TO_COPY = b"gAMA cHRM sRGB iCCP cICP mDCV cLLI sBIT bKGD sPLT tIME sCAL pCAL sTER".split()
_MAX_INFLATED_BYTES = 2**26
_METRES_PER_INCH = 0.0254


def declared_size(file: BinaryIO) -> tuple[int, ...]:
    return struct.unpack(">16xII", file.read(24))


def decode(content: bytes) -> tuple[Array, SourceMetadata]:
    chunks = list(_chunks(content))
    if any(chunk.code == b"acTL" and int.from_bytes(chunk.data[:4]) > 1 for chunk in chunks):
        raise InputError(f"an animated PNG; {ONE_FRAME_ADVICE}")
    bare = b"".join(_packed(chunk) for chunk in chunks if chunk.code in _PIXELS)
    pixels = imagecodecs.png_decode(_SIGNATURE + bare)
    values: dict[str, Any] = {}
    parts, lost = [], []
    for code, data, *_ in chunks:
        name = "PNG text" if code in _TEXT else f"PNG's {code.decode('latin-1')} chunk"
        if code in _SAFE_TO_COPY or code[3:].islower():
            key, value = _portable(code, data)
            if key and key not in values:
                values[key], name = value, ""
            parts.append(Part(code, data, key, name))
        elif code not in (*_PIXELS, *_OF_ONE_ENCODING, b"acTL", b"fcTL", b"fdAT"):
            lost.append(name)
    return pixels, source_metadata(
        "PNG", values, parts, lost=lost, layout=bytes(chunks[0].data[8:10])
    )


def _chunks(content: bytes) -> Iterator[Part]:
    """A chunk beside the pixels that fails its checksum is still carried: it may be of use."""
    at = len(_SIGNATURE)
    while at + 12 <= len(content):
        length, code = struct.unpack_from(">I4s", content, at)
        end = at + 8 + length
        data, checksum = content[at + 8 : end], content[end : end + 4]
        if not code.isalpha() or len(checksum) < 4:
            raise ValueError("a chunk is cut short")
        if code in _PIXELS and zlib.crc32(data, zlib.crc32(code)) != int.from_bytes(checksum):
            raise ValueError("a wrong checksum")
        yield Part(code, data)
        at = len(content) if code == b"IEND" else end + 4


def _packed(chunk: Part) -> bytes:
    checksum = zlib.crc32(chunk.data, zlib.crc32(chunk.code))
    return struct.pack(">I4s", len(chunk.data), chunk.code) + chunk.data + checksum.to_bytes(4)


def _portable(code: bytes, data: bytes) -> tuple[str | None, Any]:
    try:
        if code == b"iCCP":
            return "icc_profile", _inflated(data.partition(b"\0")[2][1:])
        if code == b"cICP":
            return "cicp", struct.unpack("BBxx", data)
        if code == b"eXIf":
            return "exif", exif.PREFIX + data.removeprefix(exif.PREFIX)
        if code == b"pHYs" and data[8:] == b"\1":
            return "dpi", tuple(side * _METRES_PER_INCH for side in struct.unpack(">IIx", data))
        if code in _TEXT and data.startswith(_XMP):
            return "xmp", _text(code, data)
        if code in _TEXT and data.startswith(_HEX_EXIF):
            return "exif", bytes.fromhex(_text(code, data).split(maxsplit=2)[2].decode())
    except (ValueError, IndexError, struct.error, zlib.error):
        pass  # it is damaged, and only another PNG gets it
    return None, None


def _text(code: bytes, data: bytes) -> bytes:
    rest = data.partition(b"\0")[2]
    if code == b"iTXt":
        text = rest[2:].split(b"\0", 2)[2]
        return _inflated(text) if rest[0] else text
    return _inflated(rest[1:]) if code == b"zTXt" else rest


def _inflated(data: bytes) -> bytes:
    whole = (stream := zlib.decompressobj()).decompress(data, _MAX_INFLATED_BYTES)
    if not stream.eof:
        raise ValueError("it is cut short, or too large")
    return whole


def encode(samples: Array, metadata: OutputMetadata) -> bytes:
    pixels = samples[..., 0] if samples.shape[2] == 1 else samples
    content = bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels), level=3))
    values = metadata.take("icc_profile", "cicp", "exif", "xmp", "dpi")
    chunks = [_chunk_for(key, value) for key, value in values.items()]
    for chunk in metadata.parts:
        if chunk.code in _OF_ONE_COLOUR_TYPE and content[24:26] != metadata.layout:
            metadata.lost.append(chunk.name)
        else:
            chunks.append(chunk)
    return content[:_AFTER_HEADER] + b"".join(map(_packed, chunks)) + content[_AFTER_HEADER:]


def _chunk_for(key: str, value: Any) -> Part:
    if key == "icc_profile":
        return Part(b"iCCP", b"ICC profile\0\0" + zlib.compress(value))
    if key == "cicp":
        return Part(b"cICP", bytes([*value, 0, 1]))
    if key == "exif":
        return Part(b"eXIf", value.removeprefix(exif.PREFIX))
    if key == "xmp":
        return Part(b"iTXt", _XMP + bytes(4) + value)
    return Part(
        b"pHYs", struct.pack(">IIB", *(round(side / _METRES_PER_INCH) for side in value), 1)
    )
