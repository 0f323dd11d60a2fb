"""HEIC and AVIF, which share one container, at 8, 10 or 12 bits."""

import io
import re
import struct
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from imaging.errors import InputError
from imaging.files.metadata import exif, xmp
from imaging.files.metadata.transfer import OutputMetadata, SourceMetadata, source_metadata
from imaging.files.picture import ONE_FRAME_ADVICE, Array
from imaging.files.samples import (
    from_full_range,
    require_size_limit,
    to_full_range,
    unpremultiplied,
)

_LOSSLESS = -1  # as pillow-heif's quality
_MAX_HEADER_BYTES = 2**16
_KEYS = ("icc_profile", "exif", "xmp")
# The primaries and the transfer curves that a file with no profile is shown in anyway.
_PLAIN_PRIMARIES, _PLAIN_CURVES = (1, 2), (1, 2, 6, 13)
_BT601 = 6  # the matrix that encoders use unless they are told otherwise


def declared_size(file: BinaryIO) -> tuple[int, ...]:
    extents = re.findall(rb"\x14ispe\0{4}(.{8})", file.read(_MAX_HEADER_BYTES), re.S)
    return max((struct.unpack(">II", each) for each in extents), default=(0, 0))


def decode_heic(content: bytes) -> tuple[Array, SourceMetadata]:
    from pillow_heif import open_heif

    file = open_heif(io.BytesIO(content), convert_hdr_to_8bit=False, hdr_to_16bit=False)
    require_size_limit(*file.size)
    if len(file) > 1:
        raise InputError(f"a HEIC of {len(file)} images; {ONE_FRAME_ADVICE}")
    info, pixels = file.info, np.array(file)
    bits = info["bit_depth"] if pixels.dtype != np.uint8 else 8
    lost = [
        xmp.GAIN_MAP if "gainmap" in kind else "an auxiliary image" for kind in info.get("aux", ())
    ]
    if file.premultiplied_alpha:
        opacity = pixels[..., -1] / (2**bits - 1)
        straight = np.minimum(unpremultiplied(pixels[..., :-1], opacity), 2**bits - 1)
        pixels = np.dstack([straight, pixels[..., -1]])
    if info.get("depth_images"):
        lost.append("the depth map")
    if info.get("thumbnails"):
        lost.append("the thumbnail")
    samples, original = _decoded("HEIF", content, pixels, bits, info, lost, orientation=1)
    return samples, replace(original, turned_from=_orientation_in(_header(content)))


def _orientation_in(header: bytes) -> int:
    """The EXIF orientation that equals the container's quarter turns to the left and its mirror."""
    turns, axis = (re.search(rb"\0\0\0\x09%s(.)" % box, header, re.S) for box in (b"irot", b"imir"))
    by_turns = (1, 8, 3, 6) if not axis else (2, 7, 4, 5) if axis[1][0] & 1 else (4, 5, 2, 7)
    return by_turns[turns[1][0] & 3 if turns else 0]


def decode_avif(content: bytes) -> tuple[Array, SourceMetadata]:
    from PIL.AvifImagePlugin import AvifImageFile

    image = AvifImageFile(io.BytesIO(content))
    require_size_limit(*image.size)
    if image.is_animated:
        raise InputError(f"an animated AVIF; {ONE_FRAME_ADVICE}")
    flags = found[1][0] if (found := re.search(rb"av1C\x81.(.)", _header(content), re.S)) else 0
    # Only the container turns an AVIF, whatever its XMP says. Pillow reports that as EXIF.
    orientation = exif.orientation(image.info.get("exif", b"")) or 1
    if (bits := {0x40: 10, 0x60: 12}.get(flags & 0x60, 8)) > 8:
        from imagecodecs import avif_decode

        pixels = avif_decode(content)
    else:
        pixels = np.array(image)
    return _decoded("AVIF", content, pixels, bits, image.info, [], orientation)


def _header(content: bytes) -> bytes:
    """The boxes that describe the images."""
    start = max(content.find(b"meta", 4) - 4, 0)
    return content[: start + int.from_bytes(content[start : start + 4])]


def _decoded(
    kind: str,
    content: bytes,
    pixels: Array,
    bits: int,
    info: dict[Any, Any],
    lost: list[str],
    orientation: int,
) -> tuple[Array, SourceMetadata]:
    values, header = {key: info.get(key) for key in _KEYS}, _header(content)
    if not values["icc_profile"] and (found := re.search(rb"colrnclx(\0.\0.)", header, re.S)):
        primaries, curve = struct.unpack(">HH", found[1])
        if primaries not in _PLAIN_PRIMARIES or curve not in _PLAIN_CURVES:
            values["cicp"] = primaries, curve
    if b"tmap" in header:
        lost.append(xmp.GAIN_MAP)
    original = source_metadata(kind, values, orientation=orientation, lost=lost, layout=bits)
    return to_full_range(pixels, 2**bits - 1) if bits > 8 else pixels, original


def encode_heic(samples: Array, metadata: OutputMetadata, quality: int) -> bytes:
    from pillow_heif import from_bytes

    options, bits = metadata.take(*_KEYS, "cicp"), _depth(samples, metadata)
    if cicp := options.pop("cicp", None):
        options |= {"color_primaries": cicp[0], "transfer_characteristics": cicp[1]}
    mode = ["L", "LA", "RGB", "RGBA"][samples.shape[2] - 1]
    if bits > 8:
        mode, samples = f"{mode};{bits}", from_full_range(samples, 2**bits - 1)
    image = from_bytes(mode, samples.shape[1::-1], samples.tobytes())
    image.info["icc_profile"] = options.pop("icc_profile", None)
    if _has_transparency(samples, bits):  # libheif gives alpha the quality of the colours
        quality = _LOSSLESS
    image.save(file := io.BytesIO(), quality=quality, chroma=444, **options)
    return file.getvalue()


def encode_avif(samples: Array, metadata: OutputMetadata, quality: int) -> bytes:
    """Pillow writes metadata, but only 8 bits and sRGB's code points; imagecodecs, the reverse."""
    bits, pixels = _depth(samples, metadata), samples[..., 0] if samples.shape[2] == 1 else samples
    if bits == 8 and "cicp" not in metadata.values:
        options: dict[str, Any] = metadata.take(*_KEYS)
        options |= {"quality": quality, "subsampling": "4:4:4"}
        options["advanced"] = {"alpha:lossless": "1"}
        # Pillow would parse the EXIF and write it anew, so it gets an empty block of that length.
        block = options.get("exif", b"").removeprefix(exif.PREFIX)
        options["exif"] = blank = block and exif.block_of([], "<")[6:].ljust(len(block), b"?")
        Image.fromarray(pixels).save(file := io.BytesIO(), "AVIF", **options)
        return file.getvalue().replace(blank, block.ljust(len(blank), b"\0"), 1)
    from imagecodecs import avif_encode

    primaries, curve = metadata.take("cicp").get("cicp", (1, 13))
    colours = {"primaries": primaries, "transfer": curve, "matrix": _BT601, "pixelformat": "444"}
    levels = from_full_range(pixels, 2**bits - 1)
    return bytes(avif_encode(levels, quality, bitspersample=bits, speed=6, **colours))


def _has_transparency(samples: Array, bits: int) -> bool:
    return samples.shape[2] in (2, 4) and bool(samples[..., -1].min() < 2**bits - 1)


def _depth(samples: Array, metadata: OutputMetadata) -> int:
    return 8 if samples.dtype == np.uint8 else max(10, metadata.layout or 12)
