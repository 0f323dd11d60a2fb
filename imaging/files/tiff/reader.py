"""Finding the full-size images of a TIFF file, and decoding them one at a time."""

from dataclasses import replace
from functools import partial
from pathlib import PurePath
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile

from imaging.errors import InputError
from imaging.files.metadata.ifd import Field, TiffFormat, first_fields, read_directory
from imaging.files.picture import ONE_FRAME_ADVICE, Array, Picture, picture_of, white_level
from imaging.files.samples import require_size_limit, upright
from imaging.files.stack import FRAME, Coordinates, Stack, StackError
from imaging.files.tiff import axes, tags
from imaging.files.tiff.layout import MAX_CLASSIC_BYTES, PageLayout, Photometric
from imaging.files.tiff.pixels import (
    as_displayed,
    by_libtiff,
    lerc_planes,
    needs_libtiff,
    sample_format_of,
    through_palette,
)

_BEGIN_WITH_RGB = (Photometric.RGB, Photometric.PALETTE, Photometric.CMYK)
_WIDTH, _HEIGHT = 256, 257  # tags
_MAX_SAMPLES = 2**31
# Compressing noise with LZW can make it this many times as large.
_MAX_EXPANSION = 1.5


class _Plane(NamedTuple):
    page: int
    child: int | None  # among its SubIFDs
    plane: int  # of a volume, or of a stack behind one directory
    width: int
    height: int
    is_mask: bool


class Pages:
    """The images of a file, less its previews. The file must stay open."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        file.seek(0)
        self.file, self.name = file, PurePath(name).name
        # These kinds would have tifffile open other files, or guess where the pages are.
        kinds = dict.fromkeys(("is_ome", "is_scanimage", "is_mmstack", "is_ndtiff"), False)
        self.tiff = tifffile.TiffFile(file, name=self.name, **kinds)
        self.tiff_format = TiffFormat(self.tiff.byteorder, self.tiff.is_bigtiff)
        self.lost = ["the microscope's file header"] if self.tiff.is_micromanager else []
        self.n_bytes, self.volume = 0, (-1, np.empty(0))
        self.places = self._find(skip_previews=True) or self._find(skip_previews=False)
        self.structure = tags.structure_of(self.tiff.pages.first.description.encode())

    def coordinates(self) -> list[Coordinates]:
        """Of each page, along the axes that the file describes, or else along one."""
        images = [place for place in self.places if not place.is_mask] or self.places[:1]
        if self.structure == tags.OME:
            found = axes.of_ome(self.tiff, [place.page for place in images])
        else:
            found = axes.of_series(self.tiff, len(images))
        by_place = dict(zip(images, found or [{FRAME: i} for i in range(len(images))], strict=True))
        return [by_place.get(place, {}) for place in self.places]

    def main_image(self) -> int | None:
        """The one image that all the others are masks or smaller copies of, if there is one."""
        images = [place for place in self.places if not place.is_mask] or self.places
        main, *others = sorted(images, key=lambda place: -place.width)

        def is_copy(other: _Plane) -> bool:
            height = main.height * other.width / main.width
            return 2 * other.width <= main.width + 1 and abs(other.height - height) <= 2

        return self.places.index(main) if all(map(is_copy, others)) else None

    def _find(self, skip_previews: bool) -> list[_Plane]:
        behind, places = self._stacks_behind_one_directory(), []
        for index in range(len(self.tiff.pages)):
            top = self.tiff.pages[index]
            family = [top.keyframe, *(child.keyframe for child in top.pages or ())]
            _require_supported(family)
            best = max(
                range(len(family)), key=lambda i: family[i].imagewidth * family[i].imagelength
            )
            page = family[best]
            is_preview = skip_previews and page.is_reduced
            if is_preview or len(family) > 1:
                self.lost.append("the previews and overviews")
            if not is_preview:
                size, child = (page.imagewidth, page.imagelength), best - 1 if best else None
                planes = range(behind.get(index, page.imagedepth))
                places += [_Plane(index, child, i, *size, page.is_mask) for i in planes]
                self.n_bytes += page.nbytes * behind.get(index, 1)
        promised = (self.tiff.imagej_metadata or {}).get("images", 0)
        is_cut = (
            not behind and read_directory(self.file, top.offset, self.tiff_format, ()).following
        )
        if is_cut or (places and len(places) < promised and not self.tiff.is_micromanager):
            raise ValueError("some pages are missing")
        return places

    def _stacks_behind_one_directory(self) -> dict[int, int]:
        first = self.tiff.pages.first
        if not (first.is_imagej or first.is_stk or first.is_shaped):
            return {}
        stacks = [series for series in self.tiff.series if series.is_truncated]
        if any(s.dataoffset + s.nbytes > self.tiff.filehandle.size for s in stacks):
            raise ValueError("the stack is cut short")
        return {series.keyframe.index: series.size // series.keyframe.size for series in stacks}

    def picture(self, index: int, as_stored: bool) -> Picture:
        """With `as_stored`, CMYK, Lab and premultiplied colours are not turned into plain RGB."""
        place = self.places[index]
        top = self.tiff.pages[place.page]
        frame = top if place.child is None else top.pages[place.child]
        page, samples = frame.keyframe, self._samples(frame, place)
        fields, lost = self._fields([top, frame]) if not place.plane else ([], [])
        layout = self._layout(page, samples.shape, place)
        sample_format = sample_format_of(page, samples)
        no_data = tags.no_data_in(fields if not place.plane else self._fields([top])[0])
        # In a microscope's file the samples are measurements, and a palette only displays them.
        holds_measurements = self.structure in (tags.IMAGEJ, tags.OME)
        if page.photometric == Photometric.PALETTE and not holds_measurements:
            samples, sample_format = through_palette(samples, sample_format, no_data)
            fields, no_data = [field for field in fields if field.tag != tags.NO_DATA], None
        no_data = None if no_data is None else sample_format.no_data_of_pixels(no_data)
        pixels, alpha = sample_format.pixels_of(samples), None
        if (at := sample_format.alpha_at) is not None:
            pixels, alpha = np.delete(pixels, at, 2), pixels[..., at]
        if as_stored:
            layout = replace(layout, sample_format=sample_format)
        else:
            pixels, fields = as_displayed(pixels, alpha, sample_format, fields, lost)
        if index == 0:  # what the whole file loses is reported once
            lost = self.lost + lost
        original = tags.metadata_of(fields, self.tiff_format, lost, layout)
        upright_alpha = None if alpha is None else upright(alpha, original.orientation)
        picture = picture_of(upright(pixels, original.orientation), upright_alpha, original)
        marks: dict[str, Any] = {"is_mask": True} if place.is_mask else {}
        if sample_format.needs_integers and as_stored:
            marks["needs_integers"] = True
        if (sample_format.bits or 0) > 1:
            marks["scaling"] = (2 ** (sample_format.bits or 0) - 1) / white_level(pixels), 0.0
        return replace(picture, no_data=no_data, metadata=picture.metadata | marks)

    def _fields(self, frames: list[Any]) -> tuple[list[Field], list[str]]:
        """An image behind a thumbnail also has those of the thumbnail's tags that it lacks."""
        fields: list[Field] = []
        is_whole = True
        for offset in dict.fromkeys(frame.offset for frame in reversed(frames)):
            directory = read_directory(self.file, offset, self.tiff_format)
            own = {field.tag for field in fields}
            fields += [field for field in directory.fields if field.tag not in own]
            is_whole &= directory.is_whole
        return fields, [] if is_whole else ["some damaged tags"]

    def _samples(self, frame: Any, place: _Plane) -> Array:
        """One plane, as (height, width, samples)."""
        page, handle = frame.keyframe, self.tiff.filehandle
        ends = map(sum, zip(frame.dataoffsets, frame.databytecounts, strict=True))
        if max(ends) > handle.size and not page.is_contiguous:
            raise ValueError("the pixels are cut short")
        if needs_libtiff(page):
            return by_libtiff(self.file, page, place.page)
        if page.compression == tifffile.COMPRESSION.LERC and page.imagedepth == 1:
            planes = lerc_planes(frame, handle)
        elif page.imagedepth > 1:
            if self.volume[0] != place.page:
                self.volume = place.page, frame.asarray(maxworkers=1).reshape(page.shaped)
            planes = self.volume[1][:, place.plane]
        elif place.plane:
            handle.seek(frame.dataoffsets[0] + place.plane * page.nbytes)
            planes = handle.read_array(self.tiff.byteorder + page.dtype.char, page.size)
        else:
            planes = frame.asarray(maxworkers=1)
        planes = planes.reshape(page.shaped[0], *page.shaped[2:])
        return np.moveaxis(planes, 0, -1).reshape(*page.shaped[2:4], -1)

    def _layout(self, page: Any, shape: tuple[int, ...], place: _Plane) -> PageLayout:
        expansion = 1 if page.compression == tifffile.COMPRESSION.NONE else _MAX_EXPANSION
        is_large = self.n_bytes * expansion > MAX_CLASSIC_BYTES
        is_tiled = page.is_tiled and not (page.tilelength % 16 or page.tilewidth % 16)
        return PageLayout(
            self.tiff_format,
            shape,
            begins_with_rgb=page.photometric in _BEGIN_WITH_RGB,
            planar=page.planarconfig == 2,
            compression=page.compression,
            predictor=page.predictor > 1,
            tile=(page.tilelength, page.tilewidth) if is_tiled else None,
            has_directory=not place.plane or page.imagedepth > 1 or page.is_stk,
            is_large_imagej=is_large and self.structure == tags.IMAGEJ,
            file_name=self.name,
        )


def _require_supported(family: list[Any]) -> None:
    for page in family:
        if page.photometric in tags.SENSOR_DATA:
            raise InputError("a camera RAW file; give it its own extension, such as .nef")
        require_size_limit(page.imagewidth, page.imagelength)
        if page.size > _MAX_SAMPLES:
            raise InputError(
                f"a page of {page.size:,} samples is past the limit of {_MAX_SAMPLES:,}"
            )
        if page.dtype is None or page.dtype.kind == "c":
            kind = "complex" if page.dtype else f"{page.bitspersample}-bit"
            raise InputError(f"{kind} samples are not supported; save them as floats")
        if not page.size:
            raise ValueError("a page has no pixels")


def declared_size(file: BinaryIO) -> tuple[int, ...]:
    fields, tiff_format = first_fields(file)
    numbers = {field.tag: int(field.number(tiff_format) or 0) for field in fields}
    return numbers.get(_WIDTH, 0), numbers.get(_HEIGHT, 0)


def read_main_image(file: BinaryIO, name: str) -> Picture:
    """The image as it displays, without its masks and overviews. A stack is refused."""
    pages = Pages(file, name)
    if (index := pages.main_image()) is None:
        raise StackError(
            f"a multi-page TIFF, a stack of {len(pages.places)} images; {ONE_FRAME_ADVICE}"
        )
    picture = pages.picture(index, as_stored=False)
    if len(pages.places) == 1:
        return picture
    original = picture.metadata["original"]
    lost = (*original.lost, "the other pages")
    return replace(picture, metadata=picture.metadata | {"original": replace(original, lost=lost)})


def read_pages(file: BinaryIO, name: str) -> Stack:
    pages = Pages(file, name)
    return Stack(partial(pages.picture, as_stored=True), pages.coordinates())
