"""The formats with little metadata or none, which Pillow handles whole: WebP, GIF and BMP."""

import io
import struct
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from imaging.errors import InputError
from imaging.files.metadata.transfer import (
    PORTABLE,
    OutputMetadata,
    SourceMetadata,
    source_metadata,
)
from imaging.files.picture import ONE_FRAME_ADVICE, Array
from imaging.files.samples import pillow_allowing

_WEBP_KEYS = ("icc_profile", "exif", "xmp")
# A GIF holds XMP as it is. Whichever byte of it a decoder takes for a length leads into the ramp.
_GIF_XMP, _GIF_RAMP = b"!\xff\x0bXMP DataXMP", bytes([1, *range(255, -1, -1), 0])
_TRANSPARENT = 255  # the entry of a GIF's palette that is kept for it


def webp_size(file: BinaryIO) -> tuple[int, ...]:
    """Pillow would read the whole file."""
    head = file.read(30)
    if head[12:16] == b"VP8X":
        return tuple(1 + int.from_bytes(head[at : at + 3], "little") for at in (24, 27))
    if head[12:16] == b"VP8L":
        (bits,) = struct.unpack_from("<I", head, 21)
        return 1 + bits % 2**14, 1 + (bits >> 14) % 2**14
    return tuple(side % 2**14 for side in struct.unpack_from("<HH", head, 26))


def decode_webp(content: bytes) -> tuple[Array, SourceMetadata]:
    samples, values = _decoded("WEBP", content, *_WEBP_KEYS)
    return samples, source_metadata("WEBP", values)


def encode_webp(samples: Array, metadata: OutputMetadata) -> bytes:
    options = metadata.take(*_WEBP_KEYS)
    return _encoded("WEBP", _image_of(samples), lossless=True, exact=True, **options)


def decode_gif(content: bytes) -> tuple[Array, SourceMetadata]:
    samples, values = _decoded("GIF", content, "comment")
    packet, ramp, _ = content.partition(_GIF_XMP)[2].partition(_GIF_RAMP)
    return samples, source_metadata("GIF", values | {"xmp": packet if ramp else b""})


def encode_gif(samples: Array, metadata: OutputMetadata) -> bytes:
    image, options = _image_of(samples), metadata.take("comment", "xmp")
    packet = options.pop("xmp", b"").rstrip(b"\0")
    if image.mode == "RGBA":
        if (samples[..., -1] % 255).any():
            metadata.lost.append("partial transparency")
        image = _with_transparent_entry(np.array(image))
    content = _encoded("GIF", image, **options)
    if not packet or b"\0" in packet:  # which would end its block
        if packet:
            metadata.lost.append(PORTABLE["xmp"])
        return content
    at = 13 + (3 << (content[10] & 7) + 1 if content[10] & 0x80 else 0)  # past the palette
    return b"".join([b"GIF89a", content[6:at], _GIF_XMP, packet, _GIF_RAMP, content[at:]])


def _with_transparent_entry(rgba: Array) -> Image.Image:
    """A palette image, in which a pixel is transparent if it was less than half opaque."""
    colours, hidden = rgba[..., :3], rgba[..., 3] < 128
    colours[hidden] = colours.reshape(-1, 3)[hidden.argmin()]  # so that they need no colour
    image = Image.fromarray(colours).quantize(_TRANSPARENT)
    image.putpalette(bytes(image.getpalette() or ()).ljust(3 * 256, b"\0"))
    image.paste(_TRANSPARENT, mask=Image.fromarray(hidden))
    image.info["transparency"] = _TRANSPARENT
    return image


def declared_size(file: BinaryIO) -> tuple[int, ...]:
    """Of a BMP or a GIF. Pillow's own limit gives way to ours."""
    with pillow_allowing(None):
        return tuple(Image.open(file, formats=["BMP", "GIF"]).size)


def decode_bmp(content: bytes) -> tuple[Array, SourceMetadata]:
    samples, values = _decoded("BMP", content, "dpi")
    return samples, source_metadata("BMP", values)


def encode_bmp(samples: Array, metadata: OutputMetadata) -> bytes:
    content = _encoded("BMP", image := _image_of(samples), **metadata.take("dpi"))
    return _declaring_alpha(content) if image.mode == "RGBA" else content


def _declaring_alpha(bmp: bytes) -> bytes:
    """Pillow writes a BMP's alpha under the oldest header, which makes readers ignore it."""
    masks = struct.pack("<4I4s48x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs")
    content, start = bytearray(bmp[:54] + masks + bmp[54:]), 54 + len(masks)
    struct.pack_into("<I4xII", content, 2, len(content), start, start - 14)
    struct.pack_into("<I", content, 30, 3)  # the channels are given by masks
    return bytes(content)


def _decoded(kind: str, content: bytes, *keys: str) -> tuple[Array, dict[str, Any]]:
    """The samples, and the metadata that Pillow has under these keys."""
    image = Image.open(io.BytesIO(content), formats=[kind])
    if getattr(image, "is_animated", False):
        raise InputError(f"an animated {kind}; {ONE_FRAME_ADVICE}")
    values = {key: image.info.get(key) for key in keys}
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    if image.has_transparency_data:
        mode += "A"
    return np.array(image if image.mode == mode else image.convert(mode)), values


def _image_of(samples: Array) -> Image.Image:
    image = Image.fromarray(samples[..., 0] if samples.shape[2] == 1 else samples)
    return image.convert("RGBA") if image.mode == "LA" else image


def _encoded(kind: str, image: Image.Image, **options: Any) -> bytes:
    image.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()
