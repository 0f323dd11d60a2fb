"""The one reader of image files."""

import gzip
import io
import logging
import os
import struct
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

import numpy as np

from imaging.errors import InputError, explain, is_full_disk
from imaging.files.formats import (
    GZIP,
    HEAD_BYTES,
    RAW,
    TIFF,
    Format,
    conversion_advice,
    convertible,
    format_of_content,
    format_of_name,
)
from imaging.files.metadata import ifd
from imaging.files.picture import ONE_FRAME_ADVICE, Array, Picture, picture_of
from imaging.files.samples import pillow_allowing, require_size_limit, upright
from imaging.files.stack import Stack, StackError
from imaging.files.tiff.tags import DNG_VERSION

# Past this many bytes, a file may not expand to more than this many times its size. Images with any
# noise expand two to ten times, and a decompression bomb a thousand.
_FREE_BYTES = 2**27
_MAX_EXPANSION = 100
_CHUNK_BYTES = 2**20

_decoding = ContextVar("decoding", default=False)
for _library in ("tifffile", "imagecodecs"):  # they log what our one line will say
    logging.getLogger(_library).addFilter(lambda _: not _decoding.get())


def read_image(path: str | os.PathLike[str]) -> Picture:
    """Read an image at its full depth and upright, whatever its extension says.

    Of a camera RAW file, that is its preview; `read_stack` gives what its sensor counted.

    Raises
    ------
    InputError
        If the file is missing, damaged, too large, or not one still image.

    Examples
    --------
    >>> from imaging import write_image
    >>> write_image("deep.png", Picture(np.full((2, 3), 40_000, np.uint16)))
    >>> picture = read_image("deep.png")
    >>> picture.format, int(picture.pixels.max())
    ('PNG', 40000)
    """
    with open_image(name := os.fspath(path)) as file:
        return one_picture(file, name)


def read_stack(path: str | os.PathLike[str]) -> Iterator[Picture]:
    """Read the pages of a TIFF, FITS, NIfTI, PGM or PPM file one at a time, for `write_stack`.

    Any other image is a stack of one. Samples keep their meaning, so CMYK, Lab and premultiplied
    colours are not turned into RGB.

    Examples
    --------
    >>> import tifffile
    >>> tifffile.imwrite("video.tif", np.zeros((5, 8, 6), np.float32))
    >>> [page.pixels.shape for page in read_stack("video.tif")][:2]
    [(8, 6), (8, 6)]
    """
    with open_image(name := os.fspath(path)) as file:
        yield from stored_frames(file, name)


@contextmanager
def open_image(name: str, content: bytes | None = None) -> Iterator[BinaryIO]:
    """The file of this name, or else one with this content. A gzipped image is unpacked."""
    with open_file(name) if content is None else io.BytesIO(content) as file:
        head = file.read(HEAD_BYTES)
        if not (head.startswith(GZIP) and format_of_content(head)):
            yield file
            return
        with _explained(name, "gzip"):
            plain = _unpacked(file)
        with plain:
            yield plain


def _unpacked(file: BinaryIO) -> BinaryIO:
    """A temporary copy, in which pages can be read in any order."""
    file.seek(0)
    with ExitStack() as on_failure, gzip.GzipFile(fileobj=file, mode="rb") as stream:
        copy = on_failure.enter_context(tempfile.TemporaryFile())
        while chunk := stream.read(_CHUNK_BYTES):
            copy.write(chunk)
            if copy.tell() > _FREE_BYTES + _MAX_EXPANSION * file.tell():
                raise InputError(
                    f"it unpacks to over {_MAX_EXPANSION} times its size, as a gzip bomb does;"
                    " if you trust it, unpack it first"
                )
        copy.flush()
        on_failure.pop_all()
    return copy


def open_file(path: str | os.PathLike[str]) -> BinaryIO:
    """The file, with random access even if it is a pipe."""
    try:
        if (file := Path(path).open("rb")).seekable():  # noqa: SIM115
            return file
        with file:
            return io.BytesIO(file.read())
    except OSError as error:
        raise InputError(explain(error, path)) from None


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """An image file's content. Of anything else, only enough for `decode_image` to refuse it."""
    with open_file(path) as file:
        if not (kind := format_of_content(head := file.read(HEAD_BYTES))):
            return head + file.read() if format_of_name(os.fspath(path)) is RAW else head
        with _explained(os.fspath(path), kind):
            _checked_size(file, kind)
        file.seek(0)
        return file.read()


def decode_image(content: bytes, name: str) -> Picture:
    """Decode a file's content. `name` is for messages, and for telling camera RAW from TIFF."""
    with open_image(name, content) as file:
        return one_picture(file, name)


def decode_pixels(content: bytes, name: str) -> Array:
    return visible_pixels(decode_image(content, name), name)


def visible_pixels(picture: Picture, name: str) -> Array:
    """Grey or RGB pixels, for work that needs every one of them and no further band."""
    pixels = picture.pixels
    if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
        raise InputError(f"{name}: it has NaN or infinite pixels")
    if picture.alpha is not None and picture.alpha.any() and not picture.alpha.all():
        pixels = pixels.copy()
        pixels[picture.alpha == 0] = 0  # what is wholly transparent is no part of the picture
    if pixels.dtype.kind == "i" and pixels.min() < 0:  # then black is the bottom of the range
        pixels = pixels.view(f"u{pixels.itemsize}") ^ (np.iinfo(pixels.dtype).max + 1)
    if pixels.ndim == 3 and pixels.shape[2] != 3:
        return np.ascontiguousarray(pixels[..., :3] if pixels.shape[2] > 3 else pixels[..., 0])
    return pixels


def format_of_file(file: BinaryIO, name: str) -> Format:
    file.seek(0)
    kind = format_of_content(head := file.read(HEAD_BYTES))
    if head and kind in (TIFF, None) and (format_of_name(name) is RAW or (kind and _is_dng(file))):
        return RAW
    if kind is None and head and (other := convertible(name, head)):
        raise InputError(conversion_advice(name, other))
    if kind is None:
        raise InputError(
            f"{name}: {'not an image in a known format' if head else 'the file is empty'}"
        )
    return kind


def _is_dng(tiff: BinaryIO) -> bool:
    return any(field.tag == DNG_VERSION for field in ifd.first_fields(tiff)[0])


def one_picture(file: BinaryIO, name: str) -> Picture:
    """The image as it displays. A stack is refused."""
    kind = format_of_file(file, name)
    with _explained(name, kind):
        if kind.main_image_reader:
            return kind.load(kind.main_image_reader)(file, name)
        if kind.holds_stacks:
            if len(pages := kind.load(kind.reader)(file, name)) > 1:
                raise StackError(f"a stack of {len(pages)} images; {ONE_FRAME_ADVICE}")
            return pages[0]
        with pillow_allowing(_checked_size(file, kind)):
            file.seek(0)
            samples, original = kind.load(kind.reader)(file.read())
        samples = np.atleast_3d(upright(samples, original.orientation))
        if samples.shape[2] in (2, 4):
            return picture_of(samples[..., :-1], samples[..., -1].copy(), original)
        return picture_of(samples, None, original)


def stored_frames(file: BinaryIO, name: str) -> Stack:
    """What `read_stack` yields."""
    if not (kind := format_of_file(file, name)).holds_stacks and kind is not RAW:
        return Stack.of(one_picture(file, name))
    with _explained(name, kind):
        pages = kind.load(kind.reader)(file, name)
    return Stack(_explained(name, kind)(pages.read), pages.coordinates)


def _checked_size(file: BinaryIO, kind: Format) -> int:
    """The number of pixels that a file declares, or 0 if its header does not say."""
    file.seek(0)
    try:
        width, height = kind.load(kind.size_reader)(file) if kind.size_reader else (0, 0)
    except (struct.error, OSError):
        return 0
    require_size_limit(width, height)
    return int(width * height)


@contextmanager
def _explained(name: str, kind: Format | str) -> Iterator[None]:
    token = _decoding.set(True)
    try:
        yield
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None
    except MemoryError:
        raise InputError(f"{name}: not enough memory to read it") from None
    except Exception as error:  # decoders raise anything at all on damaged data
        if is_full_disk(error):
            raise InputError(f"{name}: no room in the temporary folder to unpack it") from error
        raise InputError(f"{name}: a damaged or truncated {kind} file") from error
    finally:
        _decoding.reset(token)
