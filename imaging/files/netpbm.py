"""PBM, PGM and PPM, as text or binary, with any maxval and any number of images."""

import io
import math
import re
from collections.abc import Iterable
from typing import BinaryIO, NamedTuple

import numpy as np

from imaging.files.formats import Target
from imaging.files.metadata.transfer import metadata_for, source_metadata
from imaging.files.picture import Array, Picture, channels_of, picture_of
from imaging.files.samples import from_full_range, require_size_limit, to_full_range
from imaging.files.stack import FRAME, Stack

_COMMENT = rb"#[^\r\n]*+"
_NUMBER = rb"(?:\s|%s)*+(\d{1,18}+)" % _COMMENT
_HEADER = re.compile(rb"\s*P(?:([14])|([2356]))%s%s(?(2)%s)(?:%s)?\s" % (*[_NUMBER] * 3, _COMMENT))
_MAX_HEADER_BYTES = 2**16


class _Image(NamedTuple):
    magic: int  # 1 to 3 are text, and 4 to 6 binary; of each, bits, grey and colour
    shape: tuple[int, int, int]
    maxval: int
    start: int
    n_bytes: int


def declared_size(file: BinaryIO) -> tuple[int, ...]:
    header = _HEADER.match(file.read(_MAX_HEADER_BYTES))
    return (int(header[3]), int(header[4])) if header else (0, 0)


def read_frames(file: BinaryIO, name: str) -> Stack:
    images, end = [_image_at(file, 0)], file.seek(0, io.SEEK_END)
    while (following := images[-1].start + images[-1].n_bytes) < end:
        file.seek(following)
        if not re.match(rb"\s*P[1-6]", file.read(64)):
            break
        images.append(_image_at(file, following))
    if following > end:
        raise ValueError("the pixels are cut short")

    def read(index: int) -> Picture:
        image = images[index]
        file.seek(image.start)
        pixels = to_full_range(_levels(file.read(image.n_bytes), image), image.maxval)
        maxval = None if image.magic in (1, 4) else image.maxval  # bits are written as grey
        picture = picture_of(pixels, None, source_metadata("PPM", {}, layout=maxval))
        if maxval:
            picture.metadata["scaling"] = maxval / np.iinfo(pixels.dtype).max, 0.0
        return picture

    return Stack(read, [{FRAME: index} for index in range(len(images))])


def _image_at(file: BinaryIO, offset: int) -> _Image:
    file.seek(offset)
    if not (header := _HEADER.match(file.read(_MAX_HEADER_BYTES))):
        raise ValueError("the header is damaged")
    magic, width, height = int(header[1] or header[2]), int(header[3]), int(header[4])
    maxval = int(header[5] or 1)  # a bitmap states none
    require_size_limit(width, height)
    if not (width and height and 0 < maxval < 2**16):
        raise ValueError("the header is damaged")
    shape, start = (height, width, 3 if magic in (3, 6) else 1), offset + header.end()
    if magic < 4:
        file.seek(start)
        n_bytes = _text_length(file)
    else:
        n_bytes = height * -(-width // 8) if magic == 4 else math.prod(shape) * (1 + (maxval > 255))
    return _Image(magic, shape, maxval, start, n_bytes)


def _text_length(file: BinaryIO) -> int:
    """The bytes up to the next image's header, or to the end."""
    length = 0
    for line in file:
        if (at := line.partition(b"#")[0].find(b"P")) >= 0:
            return length + at
        length += len(line)
    return length


def _levels(content: bytes, image: _Image) -> Array:
    height, width, _ = image.shape
    if image.magic == 4:
        rows = np.frombuffer(content, np.uint8).reshape(height, -1)
        levels = np.unpackbits(rows, axis=1, count=width)
    elif image.magic > 4:
        levels = np.frombuffer(content, ">u2" if image.maxval > 255 else "u1")
    elif image.magic == 1:
        levels = np.frombuffer(re.sub(_COMMENT + rb"|\s", b"", content), np.uint8) - ord("0")
    else:
        levels = np.array(re.sub(_COMMENT, b" ", content).split()[: math.prod(image.shape)], int)
    levels = levels.ravel()[: math.prod(image.shape)].reshape(image.shape)
    return levels == 0 if image.magic in (1, 4) else levels  # a set bit is black


def write_frames(file: BinaryIO, pictures: Iterable[Picture], target: Target) -> list[str]:
    """Write each picture as a binary image, with the maxval that it had. Return what was lost."""
    lost: list[str] = []
    for picture in pictures:
        metadata, samples = metadata_for(picture.metadata, "PPM"), channels_of(picture)
        metadata.take()
        lost += metadata.lost
        if picture.no_data is not None:
            lost.append("the no-data value")
        keeps_maxval = metadata.layout and np.min_scalar_type(metadata.layout) == samples.dtype
        maxval = metadata.layout if keeps_maxval else np.iinfo(samples.dtype).max
        height, width, channels = samples.shape
        file.write(f"P{5 if channels == 1 else 6}\n{width} {height}\n{maxval}\n".encode())
        file.write(from_full_range(samples, maxval).astype(f">u{samples.itemsize}").tobytes())
    return lost
