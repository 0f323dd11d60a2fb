"""Files of more than 8 bits a channel, which Pillow alone would clip or cut."""

import io
import logging
import re
import struct
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageFile, TiffImagePlugin

from imaging.errors import InputError
from imaging.metadata import ORIENTATION, upright
from imaging.picture import Array, require_sane_size

_NO_DATA = 42113
RAW_ADVICE = "a camera RAW file; develop it to TIFF or PNG first, with darktable or the like"
_DNG_VERSION = 50706
_SENSOR_DATA = (32803, 34892)  # photometric interpretations
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK = 0, 1, 2, 3, 5
_TEXT_TAGS = (270, 271, 272, 305, 306, 315, 33432)


def read_16_bits(content: bytes, image: ImageFile.ImageFile) -> Array | None:
    """The pixels of a 16-bit PNG or PPM with several channels; None for any other file."""
    if image.format == "PNG" and content[24] == 16 and content[25] != 0:
        return _decode_with_opencv(content)
    if image.format == "PPM" and image.mode == "RGB":
        header = re.sub(rb"#[^\r\n]*", b" ", content[: image.tile[0].offset])
        if (white := int(header.split()[3])) > 255:
            return np.rint(_decode_with_opencv(content) * (65535 / white)).astype(np.uint16)
    return None


def read_tiff(content: bytes) -> tuple[Array, dict[str, Any]] | None:
    """Check any TIFF. If it is deep, return its upright pixels and its metadata."""
    import tifffile

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    with tifffile.TiffFile(io.BytesIO(content)) as file:
        page = file.pages.first
        require_sane_size(page.imagewidth, page.imagelength)
        parts = [page, *(page.pages or ())]
        if _DNG_VERSION in page.tags or any(part.photometric in _SENSOR_DATA for part in parts):
            raise InputError(RAW_ADVICE)
        if page.imagedepth > 1 or any(not other.is_reduced for other in file.pages[1:]):
            raise InputError("a multi-page TIFF; save the page that you want as its own file")
        if page.samplesperpixel > 4 + (page.photometric == _CMYK):
            raise InputError(f"a TIFF of {page.samplesperpixel} channels; save it as grey or RGB")
        if page.dtype is None or page.dtype.itemsize == 1 or page.photometric == _PALETTE:
            return None
        return _tiff_pixels(page, content), _tiff_metadata(page)


def no_data_of(content: bytes) -> float | None:
    """The value that a TIFF declares for missing pixels, as GDAL does."""
    import tifffile

    with tifffile.TiffFile(io.BytesIO(content)) as file:
        try:
            return float(file.pages.first.tags.valueof(_NO_DATA))
        except (TypeError, ValueError):
            return None


def _tiff_pixels(page: Any, content: bytes) -> Array:
    if page.photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB) or page.dtype.kind == "c":
        raise InputError("a deep TIFF that is neither grey nor RGB; save it as one of those")
    try:
        pixels = page.asarray()
    except (ValueError, ImportError, NotImplementedError):  # tifffile has few codecs of its own
        return _decode_with_opencv(content)
    if page.axes.startswith("S"):
        pixels = np.moveaxis(pixels, 0, -1)
    if page.photometric == _WHITE_IS_ZERO and pixels.dtype.kind == "u":
        pixels = ~pixels
    return upright(pixels, page.tags.valueof(ORIENTATION, 1))


def _tiff_metadata(page: Any) -> dict[str, Any]:
    exif = Image.Exif()
    exif.update({tag: page.tags[tag].value for tag in _TEXT_TAGS if tag in page.tags})
    metadata = {"icc_profile": page.iccprofile, "exif": exif.tobytes() if exif else None}
    if 282 in page.tags and page.resolutionunit > 1:
        metadata["dpi"] = page.get_resolution(unit=2)
    return {key: value for key, value in metadata.items() if value}


def encode(pixels: Array, kind: str, options: dict[str, Any]) -> bytes:
    """A deep PNG, PPM or TIFF file, with the metadata in Pillow's `options`."""
    if kind == "TIFF":
        return _encode_tiff(pixels, options)
    import cv2

    if pixels.shape[2] == 2:
        pixels = pixels[..., [0, 0, 0, 1]]
    content = cv2.imencode(f".{kind.lower()}", _swap_red_and_blue(pixels))[1].tobytes()
    if kind != "PNG":
        return content
    # Let Pillow write the metadata for a one-pixel file, and lift out its chunks.
    Image.new("RGB", (1, 1)).save(donor := io.BytesIO(), "PNG", **options)
    chunks = donor.getvalue()
    after_header, before_pixels = 33, chunks.rindex(b"IDAT") - 4
    return content[:after_header] + chunks[after_header:before_pixels] + content[after_header:]


def _encode_tiff(pixels: Array, options: dict[str, Any]) -> bytes:
    import tifffile

    exif, channels = Image.Exif(), pixels.shape[2]
    exif.load(options.get("exif", b""))
    texts = {tag: str(exif[tag]).encode() for tag in _TEXT_TAGS if tag in exif}
    if "no_data" in options:
        texts[_NO_DATA] = f"{options['no_data']:.17g}".encode()
    directories = [int(tag) for tag in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo) if tag in exif]
    tifffile.imwrite(
        file := io.BytesIO(),
        pixels[..., 0] if channels == 1 else pixels,
        photometric="rgb" if channels > 2 else "minisblack",
        extrasamples=["unassalpha"] if channels in (2, 4) else None,
        iccprofile=options.get("icc_profile"),
        resolution=options.get("dpi"),
        description=texts.pop(270, None),
        software=texts.pop(305, False),
        extratags=[(tag, "s", 0, text, True) for tag, text in texts.items()]
        + [(tag - 1, "I", 1, 0, True) for tag in directories],
        metadata=None,
        byteorder="<",
    )
    content = bytearray(file.getvalue())
    # tifffile will not write EXIF or GPS directories: append them, and repoint the stand-in tags.
    for tag in directories:
        directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II", group=tag)
        directory.update(exif.get_ifd(tag))
        content += bytes(len(content) % 2)
        stand_in = content.index(struct.pack("<HHII", tag - 1, 4, 1, 0))
        struct.pack_into("<HHII", content, stand_in, tag, 4, 1, len(content))
        content += directory.tobytes(len(content))
    return bytes(content)


def _decode_with_opencv(content: bytes) -> Array:
    import cv2

    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    pixels = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None:
        raise ValueError("OpenCV cannot decode it")
    return _swap_red_and_blue(np.atleast_3d(pixels))


def _swap_red_and_blue(pixels: Array) -> Array:
    return pixels[..., [2, 1, 0, 3][: pixels.shape[2]]] if pixels.shape[2] > 2 else pixels
