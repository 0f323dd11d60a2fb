"""Writing pages: tifffile stores the pixels, and then each page is given its tags."""

import io
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import PurePath
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile

from imaging.errors import InputError, encoding
from imaging.files.formats import Target
from imaging.files.metadata import exif
from imaging.files.metadata.ifd import (
    LONG,
    LONG8,
    Field,
    TiffFormat,
    directory_bytes,
    first_offset,
    link_offset,
    read_directory,
)
from imaging.files.metadata.transfer import OutputMetadata, metadata_for
from imaging.files.picture import Array, Picture, channels_of
from imaging.files.samples import as_stored_orientation
from imaging.files.tiff import ome, tags
from imaging.files.tiff.layout import (
    ALPHA,
    BAND,
    MAX_CLASSIC_BYTES,
    PageLayout,
    Photometric,
    SampleFormat,
)

_NONE, _DEFLATE, _PACKBITS = 1, 8, 32773
_LOSSLESS = (_NONE, 5, _DEFLATE, _PACKBITS, 32946, 34925, 50000)  # also LZW, LZMA and Zstandard
_STRIP_OFFSETS = 273


class _Page(NamedTuple):
    """A picture as it is to be stored."""

    samples: Array
    sample_format: SampleFormat
    layout: PageLayout
    fields: list[Field]


class _WithoutDescriptor:
    """A file that tifffile cannot hand to NumPy, whose error would not say that a disk is full."""

    def __init__(self, file: BinaryIO) -> None:
        self.write, self.seek, self.tell, self.flush = file.write, file.seek, file.tell, file.flush

    def fileno(self) -> int:
        raise io.UnsupportedOperation


def write_pages(file: BinaryIO, pictures: Iterable[Picture], target: Target) -> list[str]:
    """Write each picture as it comes. Return what was lost."""
    lost: dict[str, None] = {}
    pages = _prepared(pictures, PurePath(target.name).name, target.renamed, lost)
    first = next(pages)
    is_imagej = any(tags.structure_of(field.value) == tags.IMAGEJ for field in first.fields)
    write = _write_large_imagej if first.layout.is_large_imagej and is_imagej else _write_standard
    tiff_format, pages = first.layout.tiff_format, chain([first], pages)
    del first
    write(file, pages, tiff_format, target.name)
    return list(lost)


def _prepared(
    pictures: Iterable[Picture], name: str, renamed: Mapping[str, str], lost: dict[str, None]
) -> Iterator[_Page]:
    """All pages get the first one's byte order. What they lose is added to `lost`."""
    tiff_format = None
    for picture in pictures:
        metadata = metadata_for(picture.metadata, "TIFF")
        layout = metadata.layout or PageLayout(_variant_for(metadata))
        tiff_format = tiff_format or layout.tiff_format
        if layout.tiff_format.order != tiff_format.order:
            metadata.parts = []
            metadata.lost.append("the tags of a page from another file")
        samples, sample_format = _samples(picture, metadata.orientation, layout)
        no_data = None if picture.no_data is None else sample_format.no_data_stored(picture.no_data)
        fields = tags.fields_for(metadata, tiff_format, no_data)
        fields = _with_valid_description(fields, samples, layout, name, renamed, metadata.lost)
        lost |= dict.fromkeys(metadata.lost)
        yield _Page(samples, sample_format, layout, fields)


def _write_standard(
    file: BinaryIO, pages: Iterator[_Page], tiff_format: TiffFormat, name: str
) -> None:
    """The pixels go into a BigTIFF, which becomes a classic one in the end if they fit."""
    handle = tifffile.FileHandle(_WithoutDescriptor(file), "wb", name="output.tif")
    writer = tifffile.TiffWriter(handle, bigtiff=True, byteorder=tiff_format.order, ome=False)
    directories: list[list[Field] | None] = []
    previous = None
    for samples, sample_format, layout, fields in pages:
        options = _options(samples, sample_format, layout)
        # ImageJ expects the pixels of an uncompressed stack to follow each other with no gap.
        form = samples.shape, sample_format, replace(layout, has_directory=True)
        is_plain = options["compression"] == _NONE and not layout.tile and not sample_format.bits
        with encoding(name, "TIFF"):
            writer.write(**options, contiguous=is_plain and form == previous)
        directories.append(fields if layout.has_directory or form != previous else None)
        previous = form
    with encoding(name, "TIFF"):
        writer.close()
        is_large = file.seek(0, io.SEEK_END) > MAX_CLASSIC_BYTES
        _attach(file, directories, tiff_format._replace(big=tiff_format.big or is_large))


def _write_large_imagej(
    file: BinaryIO, pages: Iterator[_Page], tiff_format: TiffFormat, name: str
) -> None:
    """As ImageJ, which opens no BigTIFF, does past 4 GB: one directory, and then raw pixels."""
    first, classic = next(pages), tiff_format._replace(big=False)
    options = _options(first.samples, first.sample_format, PageLayout())
    options |= {"byteorder": classic.order, "rowsperstrip": len(first.samples)}
    tifffile.imwrite(model := io.BytesIO(), **options)
    written = read_directory(model, first_offset(model, classic), classic).fields
    fields = [field for field in _merged(written, first.fields) if field.tag != _STRIP_OFFSETS]

    def header(start: int) -> bytes:
        strip = Field(_STRIP_OFFSETS, LONG, classic.offset.pack(start))
        return classic.header + directory_bytes([*fields, strip], len(classic.header), classic)

    file.write(header(len(header(0))))
    for samples, *_ in chain([first], pages):
        if (samples.shape, samples.dtype) != (first.samples.shape, first.samples.dtype):
            raise InputError(f"{name}: the pages of an ImageJ stack must have one size and type")
        file.write(samples.astype(classic.order + samples.dtype.char).tobytes())


def _variant_for(metadata: OutputMetadata) -> TiffFormat:
    """That of the EXIF, whose values can then be copied as they are."""
    return exif.contents(metadata.values["exif"])[1] if "exif" in metadata.values else TiffFormat()


def _samples(picture: Picture, orientation: int, layout: PageLayout) -> tuple[Array, SampleFormat]:
    pixels, sample_format = channels_of(picture), layout.sample_format
    has_alpha = picture.alpha is not None
    if not (sample_format and sample_format.fits(pixels, has_alpha)):
        is_rgb = pixels.shape[2] == 3 or (pixels.shape[2] > 3 and layout.begins_with_rgb)
        colours = Photometric.RGB if is_rgb else Photometric.GREY
        extras = (BAND,) * (pixels.shape[2] - colours.n_samples)
        if has_alpha:
            extras += (ALPHA,)
        sample_format = SampleFormat(colours, extras, pixels.dtype)
    if sample_format.needs_integers and pixels.dtype.kind == "f":
        raise InputError(f"a TIFF in {sample_format.photometric.name} cannot hold floats")
    sample_format = sample_format.of_type(pixels.dtype)
    if picture.alpha is not None:
        pixels = np.insert(pixels, sample_format.alpha_at or 0, picture.alpha, axis=2)
    pixels = as_stored_orientation(pixels, orientation)
    return sample_format.stored(pixels, picture.no_data), sample_format


def _options(samples: Array, sample_format: SampleFormat, layout: PageLayout) -> dict[str, Any]:
    """tifffile's arguments. A lossy compression gives way to Deflate."""
    many, is_packed = samples.shape[2] > 1, (sample_format.bits or 0) > 1
    compression = layout.compression if layout.compression in _LOSSLESS else _DEFLATE
    compression = _NONE if is_packed else compression
    can_predict = compression not in (_NONE, _PACKBITS) and not sample_format.bits
    can_predict &= samples.dtype.kind == "f" or samples.itemsize < 8
    table = sample_format.colour_map
    data = np.moveaxis(samples, 2, 0) if layout.planar else samples
    return {
        "data": data if many else samples[..., 0],
        "photometric": int(sample_format.photometric),
        "planarconfig": ("separate" if layout.planar else "contig") if many else None,
        "extrasamples": sample_format.extras or None,
        "bitspersample": sample_format.bits if is_packed else None,
        "colormap": table and np.frombuffer(table, np.uint16).reshape(3, -1),
        "subfiletype": 4 if sample_format.photometric == Photometric.MASK else None,
        "compression": compression,
        "predictor": layout.predictor and can_predict,
        "tile": None if is_packed else layout.tile,
        "software": False,
        "metadata": None,
        "maxworkers": 1,
    }


def _with_valid_description(
    fields: list[Field],
    samples: Array,
    layout: PageLayout,
    name: str,
    renamed: Mapping[str, str],
    lost: list[str],
) -> list[Field]:
    """Drop a description of another shape, and have OME-XML name the new files and their type."""
    kept = []
    for field in fields:
        structure = tags.structure_of(field.value) if field.tag == tags.DESCRIPTION else None
        if structure and samples.shape != layout.shape:
            if structure != tags.SHAPE:
                lost.append(structure)
        elif structure == tags.OME:
            xml = ome.relinked(field.value, layout.file_name, name, renamed, lost)
            if layout.sample_format and layout.sample_format.dtype != samples.dtype != bool:
                xml = ome.retyped(xml, samples.dtype)
            kept += [field._replace(value=xml)] if xml else []
        else:
            kept.append(field)
    return kept


def _merged(written: list[Field], own: list[Field]) -> list[Field]:
    """tifffile's fields and a page's own, whose resolution replaces tifffile's default."""
    has_scale = any(field.tag in tags.RESOLUTION for field in own)
    return [field for field in written if not (has_scale and field.tag in tags.RESOLUTION)] + own


def _fitted(field: Field, tiff_format: TiffFormat) -> Field:
    """A classic TIFF has no 64-bit numbers."""
    if tiff_format.big or field.kind != LONG8:
        return field
    numbers = np.frombuffer(field.value, tiff_format.order + "u8").astype(tiff_format.order + "u4")
    return field._replace(kind=LONG, value=numbers.tobytes())


def _attach(file: BinaryIO, pages: list[list[Field] | None], tiff_format: TiffFormat) -> None:
    """Replace tifffile's directories with ones that also hold these fields. None leaves one out.

    tifffile itself writes no EXIF directory, and no tags that differ within a gapless stack.
    """
    big = tiff_format._replace(big=True)
    offset, link_at = first_offset(file, big), tiff_format.offset.size
    if not tiff_format.big:
        file.seek(0)
        file.write(tiff_format.header.ljust(2 * big.offset.size, b"\0"))
    for own in pages:
        written = read_directory(file, offset, big)
        offset = written.following
        if own is None:
            continue
        fields = _merged([_fitted(field, tiff_format) for field in written.fields], own)
        file.write(bytes(file.seek(0, io.SEEK_END) % 2))
        at = file.tell()
        file.write(directory_bytes(fields, at, tiff_format))
        file.seek(link_at)
        file.write(tiff_format.offset.pack(at))
        link_at = at + link_offset(len(fields), tiff_format)
