"""The one writer of image files."""

import io
import os
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from imaging.errors import InputError, encoding
from imaging.files.atomic import replacing
from imaging.files.formats import FORMATS, RAW, TIFF, Format, Target, format_of_name
from imaging.files.metadata.transfer import PORTABLE, metadata_for
from imaging.files.picture import Picture, channels_of
from imaging.files.samples import as_stored_orientation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_image(path: str | os.PathLike[str], picture: Picture) -> None:
    """Write a picture atomically, in the format of the path's extension or else in its own.

    Metadata that the format cannot hold is named in a `UserWarning`.

    Raises
    ------
    InputError
        If that format cannot hold the picture's size, depth, bands or transparency.

    Examples
    --------
    >>> write_image("a.jpg", Picture(np.zeros((2, 3), np.float32)))
    Traceback (most recent call last):
    imaging.errors.InputError: a.jpg: JPEG cannot hold float32 pixels; use .tif
    >>> write_image("a.tif", Picture(np.zeros((2, 3), np.float32)))
    """
    kind = format_of_name(os.fspath(path)) or FORMATS[picture.format]
    _write([picture], Target(os.fspath(path), kind))


def write_stack(path: str | os.PathLike[str], pictures: Iterable[Picture]) -> None:
    """Write pictures atomically as the pages of one file, and hold only one at a time.

    The format is TIFF, unless the extension is that of FITS, NIfTI, PGM or PPM. Pictures that come
    from `read_stack`, all of them and in order, keep the file's axes and metadata.

    Examples
    --------
    >>> import tifffile
    >>> write_stack("video.tif", (Picture(np.full((8, 6), i, np.uint8)) for i in range(5)))
    >>> tifffile.imread("video.tif").shape
    (5, 8, 6)
    """
    if not (kind := format_of_name(os.fspath(path)) or TIFF).holds_stacks:
        raise InputError(f"{path}: {kind} cannot hold a stack; use .tif")
    _write(pictures, Target(os.fspath(path), kind))


def _write(pictures: Iterable[Picture], target: Target) -> None:
    with replacing(target.name) as file:
        warning = save_pictures(file, pictures, target)
    if warning:
        warnings.warn(warning, stacklevel=3)


def require_fit(picture: Picture, target: Target) -> None:
    """Refuse a format that would lose part of the pixels."""
    if target.format is RAW:
        if format_of_name(target.name) is RAW and not target.name.lower().endswith(".dng"):
            raise InputError(f"{target.name}: camera RAW can be written only as .dng")
        if not metadata_for(picture.metadata, "RAW").layout:
            raise InputError(f"{target.name}: only a camera RAW file makes a DNG; use .png or .tif")
    if not target.format.holds_any_samples and (refusal := _refusal(picture, target.format)):
        raise InputError(f"{target.name}: {target.format} cannot hold {refusal}")


def _refusal(picture: Picture, kind: Format) -> str | None:
    """What the format cannot hold, and the remedy."""
    dtype, (*sides, channels) = picture.pixels.dtype, np.atleast_3d(picture.pixels).shape
    is_deeper = dtype == np.uint16 and FORMATS.get(picture.format, TIFF).max_bits > kind.max_bits
    if dtype.name not in kind.types or is_deeper:
        return f"{dtype} pixels; use .tif"
    is_complex = picture.metadata.get("is_complex") and kind.name == picture.format
    if is_complex and dtype.kind != "f":
        return "complex integers; leave out --depth"
    if not is_complex and channels not in ((1, 3) if dtype.name in kind.colour_types else (1,)):
        return f"{channels} bands; use .tif"
    if picture.alpha is not None and not kind.holds_alpha:
        return "transparency; use .png or .tif"
    if max(sides) > kind.max_side:
        return f"over {kind.max_side} pixels a side; use .png or .tif"
    return None


def save_pictures(file: BinaryIO, pictures: Iterable[Picture], target: Target) -> str | None:
    """Write one picture, or to a stack format any number. Return a line on what was left out."""

    def checked() -> Iterator[Picture]:
        count = 0
        for picture in pictures:
            require_fit(picture, target)
            count += 1
            yield picture
        if not count:
            raise ValueError("a stack needs at least one picture")

    kind, name = target.format, target.name
    if kind.holds_stacks:
        lost = kind.load(kind.writer)(file, checked(), target)
    else:
        (picture,) = checked()
        with encoding(name, kind.name):
            content, lost = _encoded(picture, kind, target.quality or kind.quality)
        file.write(content)
    names = [each for each in dict.fromkeys(lost) if each]
    return f"{name} is written without {'; '.join(names)}" if names else None


def _encoded(picture: Picture, kind: Format, quality: int | None) -> tuple[bytes, list[str]]:
    metadata, samples = metadata_for(picture.metadata, kind.name), channels_of(picture)
    is_grey = samples.shape[2] == 1 and kind.holds_grey
    if metadata.values.get("icc_profile", b"")[16:20] == (b"RGB " if is_grey else b"GRAY"):
        if is_grey:
            samples = samples.repeat(3, axis=2)
        else:
            del metadata.values["icc_profile"]
            metadata.lost.append(PORTABLE["icc_profile"])
    if picture.no_data is not None:
        metadata.lost.append("the no-data value")
    samples = samples if picture.alpha is None else np.dstack([samples, picture.alpha])
    samples = as_stored_orientation(samples, metadata.orientation)
    options = [quality] if kind.quality else []
    return kind.load(kind.writer)(samples, metadata, *options), metadata.lost


def encode_image(picture: Picture, kind: str) -> bytes:
    """A file's content, for a picture with no metadata to lose."""
    save_pictures(file := io.BytesIO(), [picture], Target("the image", FORMATS[kind]))
    return file.getvalue()


def encode_figure(figure: "Figure", name: str) -> bytes:
    """A Matplotlib figure as PNG, or as whatever else its name's extension asks for."""
    suffix = name.rpartition(".")[2].lower()
    known = suffix in figure.canvas.get_supported_filetypes()
    figure.savefig(file := io.BytesIO(), format=suffix if known else "png")
    return file.getvalue()
