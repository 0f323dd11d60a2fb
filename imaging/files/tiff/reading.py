"""Finding the full-size images of a TIFF file, and decoding them one at a time."""

from dataclasses import replace
from pathlib import PurePath
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile

from imaging.errors import InputError
from imaging.files.metadata.directories import Dialect, Field, read_directory
from imaging.files.picture import RAW_ADVICE, Array, Picture, picture_of, require_sane_size
from imaging.files.samples import rgb_of_inks, rgb_of_lab, stretched, unmultiplied, upright
from imaging.files.tiff import tags
from imaging.files.tiff.layout import ALPHA, BAND, PREMULTIPLIED, Colours, Layout, Meaning

_SENSOR_DATA = (32803, 34892)  # photometric interpretations
_PHOTOMETRIC = 262
_JPEG = (6, 7, 33003, 33005, 33007, 34892)
_OLD_CODECS = (2, 3, 4, 32766, 32771, 32809, 32909)  # fax, and others that only libtiff has
_MOST_SAMPLES = 2**31
# More pixels than this need BigTIFF, and noise can swell under LZW by this much.
_MOST_PLAIN_BYTES, _MOST_SWELLING = 2**32 - 2**27, 1.5


class _Place(NamedTuple):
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
        self.dialect = Dialect(self.tiff.byteorder, self.tiff.is_bigtiff)
        self.lost = ["the microscope's file header"] * self.tiff.is_micromanager
        self.n_bytes, self.volume = 0, (-1, np.empty(0))
        self.places = self._find(skip_previews=True) or self._find(skip_previews=False)
        first = self.tiff.pages.first.description.encode()
        self.is_measured = tags.structure_of(first) in (tags.IMAGEJ, tags.OME)

    def main_image(self) -> int | None:
        """The one image that all the others are masks or smaller copies of, if there is one."""
        images = [place for place in self.places if not place.is_mask] or self.places
        main, *others = sorted(images, key=lambda place: -place.width)

        def is_copy(other: _Place) -> bool:
            height = main.height * other.width / main.width
            return 2 * other.width <= main.width + 1 and abs(other.height - height) <= 2

        return self.places.index(main) if all(map(is_copy, others)) else None

    def _find(self, skip_previews: bool) -> list[_Place]:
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
            self.lost += ["the previews and overviews"] * (is_preview or len(family) > 1)
            if not is_preview:
                size, child = (page.imagewidth, page.imagelength), best - 1 if best else None
                planes = range(behind.get(index, page.imagedepth))
                places += [_Place(index, child, i, *size, page.is_mask) for i in planes]
                self.n_bytes += page.nbytes * behind.get(index, 1)
        promised = (self.tiff.imagej_metadata or {}).get("images", 0)
        is_cut = not behind and read_directory(self.file, top.offset, self.dialect, ()).following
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
        """With `as_stored`, inks, Lab and premultiplied colours are not turned into plain RGB."""
        place = self.places[index]
        top = self.tiff.pages[place.page]
        frame = top if place.child is None else top.pages[place.child]
        page, samples = frame.keyframe, self._samples(frame, place)
        fields, lost = self._fields([top, frame]) if not place.plane else ([], [])
        layout, meaning = self._layout(page, samples.shape, place), _meaning(page, samples)
        no_data = tags.no_data_in(fields if not place.plane else self._fields([top])[0])
        if page.photometric == Colours.PALETTE and not self.is_measured:
            samples, meaning, no_data = *_through_palette(samples, meaning), None
            fields = [field for field in fields if field.tag != tags.NO_DATA]
        pixels, alpha = meaning.pixels_of(samples), None
        if (at := meaning.alpha_at) is not None:
            pixels, alpha = np.delete(pixels, at, 2), pixels[..., at]
        if as_stored:
            layout = replace(layout, meaning=meaning)
        else:
            pixels, fields = _shown(pixels, alpha, meaning, fields, lost)
        original = tags.original_of(fields, self.dialect, self.lost * (not index) + lost, layout)
        turned = None if alpha is None else upright(alpha, original.orientation)
        picture = picture_of(upright(pixels, original.orientation), turned, original)
        marks = {"is_mask": True} if place.is_mask else {}
        return replace(picture, no_data=no_data, metadata=picture.metadata | marks)

    def _fields(self, frames: list[Any]) -> tuple[list[Field], list[str]]:
        """An image behind a thumbnail also has those of the thumbnail's tags that it lacks."""
        fields: list[Field] = []
        is_whole = True
        for offset in dict.fromkeys(frame.offset for frame in reversed(frames)):
            directory = read_directory(self.file, offset, self.dialect)
            own = {field.tag for field in fields}
            fields += [field for field in directory.fields if field.tag not in own]
            is_whole &= directory.is_whole
        return fields, ["some damaged tags"] * (not is_whole)

    def _samples(self, frame: Any, place: _Place) -> Array:
        """One plane, as (height, width, samples)."""
        page, handle = frame.keyframe, self.tiff.filehandle
        ends = map(sum, zip(frame.dataoffsets, frame.databytecounts, strict=True))
        if max(ends) > handle.size and not page.is_contiguous:
            raise ValueError("the pixels are cut short")
        if _needs_libtiff(page):
            return self._by_libtiff(page, place.page)
        if page.imagedepth > 1:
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

    def _by_libtiff(self, page: Any, index: int) -> Array:
        from imagecodecs import tiff_decode

        self.file.seek(0)
        is_luma = page.photometric == Colours.YCBCR
        pixels = np.atleast_3d(tiff_decode(self.file.read(), index, asrgb=is_luma))
        return pixels[..., :3] if is_luma else pixels

    def _layout(self, page: Any, shape: tuple[int, ...], place: _Place) -> Layout:
        most = _MOST_PLAIN_BYTES if page.compression == 1 else _MOST_PLAIN_BYTES / _MOST_SWELLING
        is_tiled = page.is_tiled and not (page.tilelength % 16 or page.tilewidth % 16)
        return Layout(
            self.dialect._replace(big=self.dialect.big or self.n_bytes > most),
            shape,
            begins_with_rgb=page.photometric in (Colours.RGB, Colours.PALETTE, Colours.INKS),
            planar=page.planarconfig == 2,
            compression=page.compression,
            predictor=page.predictor > 1,
            tile=(page.tilelength, page.tilewidth) if is_tiled else None,
            has_directory=not place.plane or page.imagedepth > 1 or page.is_stk,
            file_name=self.name,
        )


def _require_supported(family: list[Any]) -> None:
    for page in family:
        if tags.DNG_VERSION in page.tags or page.photometric in _SENSOR_DATA:
            raise InputError(RAW_ADVICE)
        require_sane_size(page.imagewidth, page.imagelength)
        if page.size > _MOST_SAMPLES:
            raise InputError(
                f"a page of {page.size:,} samples is past the limit of {_MOST_SAMPLES:,}"
            )
        if page.dtype is None or page.dtype.kind == "c":
            kind = "complex" if page.dtype else f"{page.bitspersample}-bit"
            raise InputError(f"{kind} samples are not supported; save them as floats")
        if not page.size:
            raise ValueError("a page has no pixels")


def _needs_libtiff(page: Any) -> bool:
    if page.photometric == Colours.YCBCR and page.samplesperpixel == 3:
        return page.compression not in _JPEG or page.planarconfig == 2
    if page.compression in tifffile.TIFF.DECOMPRESSORS:
        return False
    if page.compression in _OLD_CODECS:
        return True
    name = getattr(page.compression, "name", page.compression)
    raise InputError(f"TIFF compression {name} is not supported; save it with LZW or Deflate")


def _meaning(page: Any, samples: Array) -> Meaning:
    count, said = samples.shape[2], page.photometric if _PHOTOMETRIC in page.tags else None
    colours = Colours(said) if said in list(Colours) else Colours.GREY
    if colours == Colours.YCBCR or (said is None and count in (3, 4)):  # the decoders give RGB
        colours = Colours.RGB
    colours = colours if colours.n_samples <= count else Colours.GREY
    # OpenCV writes RGBA, and does not say what the fourth sample is.
    extras = page.extrasamples or [ALPHA] * ((colours, count) == (Colours.RGB, 4))
    extras = (*map(int, extras), *[BAND] * count)[: count - colours.n_samples]
    bits = page.bitspersample
    is_packed = samples.dtype.kind in "bu" and isinstance(bits, int) and bits < 8 * samples.itemsize
    dtype = np.dtype(np.uint8 if samples.dtype == bool else samples.dtype)
    colour_map = page.colormap.astype(np.uint16).tobytes() if colours == Colours.PALETTE else None
    return Meaning(colours, extras, dtype, bits if is_packed else None, colour_map)


def _through_palette(samples: Array, meaning: Meaning) -> tuple[Array, Meaning]:
    table: Array = np.frombuffer(meaning.colour_map or b"", np.uint16).reshape(3, -1).T
    table = table >> 8 if table.max() > 255 else table  # some writers store only 8 bits
    colours = table.astype(np.uint8)[samples[..., 0].astype(np.intp)]
    others = stretched(samples[..., 1:], 2 ** (meaning.bits or 8 * samples.itemsize) - 1)
    others = others >> 8 * (others.itemsize - 1)
    shown = np.dstack([colours, others.astype(np.uint8)])
    return shown, Meaning(Colours.RGB, meaning.extras, shown.dtype)


def _shown(
    pixels: Array, alpha: Array | None, meaning: Meaning, fields: list[Field], lost: list[str]
) -> tuple[Array, list[Field]]:
    """Straight grey or RGB and any further bands, and the fields that still hold of them."""
    if alpha is not None and PREMULTIPLIED in meaning.extras:
        pixels = unmultiplied(pixels, alpha)
    if meaning.colours not in (Colours.INKS, Colours.SIGNED_LAB, Colours.LAB):
        return pixels, fields
    profile = next((field.value for field in fields if field.tag == tags.PROFILE), None)
    is_inks = meaning.colours == Colours.INKS
    colours = rgb_of_inks(pixels[..., :4], profile) if is_inks else rgb_of_lab(pixels[..., :3])
    lost += [f"the {'CMYK' if is_inks else 'Lab'} profile"] * bool(profile)
    of_inks = (tags.PROFILE, *range(332, 338))
    kept = [field for field in fields if field.tag not in of_inks]
    return np.dstack([colours, pixels[..., 3 + is_inks :]]), kept
