"""FITS. A frame is a plane of a science image, and every other byte of the file is copied.

A file is a series of header and data units (HDUs), whose headers astropy parses. The science images
are the HDUs named SCI; or else the first image and its like, as the chips of a mosaic camera are.
Errors, weights and flags are not among them. A cube of three planes is one colour picture, unless
its header calls that axis something else.

FITS has no unsigned integers and no signed bytes. It stores them as the other kind, with BZERO as
an offset. Those become pixels of their true type; under any other scaling, pixels are as stored.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from astropy.io import fits

from imaging.errors import InputError
from imaging.files.formats import Target
from imaging.files.metadata.transfer import Part, metadata_for, source_metadata
from imaging.files.picture import Array, Picture, scaling_of
from imaging.files.planes import Planes, packing, require_length, spooled
from imaging.files.samples import require_size_limit
from imaging.files.stack import CHANNEL, Stack, coordinates_of

_BLOCK = 2880
_HEADERS = "the FITS headers, with their coordinates and scaling"
_CARD = 80
_VALUE_CARD = re.compile(rb"[A-Z0-9_ -]{8}= ")
_CHECKSUMS = {"CHECKSUM", "DATASUM"}
# The cards that say what a stored value means.
_SCALE = {"BSCALE", "BZERO", "BLANK"}
_MAX_HEADER_BLOCKS = 10_000
# What pipelines call the extensions that describe an image.
_AUXILIARY = re.compile(
    "ERR|VAR|SIG|RMS|UNC|NOISE|STAT|COV|WEIGHT|WHT|WGT|DQ|QUAL|MASK|MSK|FLAG|BPM|CON|CTX|EXP|TIME"
    "|SAMP|AREA|WAVE|BKG|BACKG|SKY|PSF|MODEL|RESID|BIAS|DARK|FLAT|SEG"
)
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


@dataclass(frozen=True, eq=False)
class _Hdu:
    """A header, and the offsets in the file of its start, its data and its end."""

    header: Any
    start: int
    data: int
    end: int

    @property
    def name(self) -> str:
        return str(self.header.get("EXTNAME", "")).strip().upper()

    @property
    def is_tiled(self) -> bool:
        return self.header.get("ZIMAGE") is True

    @property
    def bitpix(self) -> int:
        return int(self.header["ZBITPIX" if self.is_tiled else "BITPIX"])

    @property
    def is_image(self) -> bool:
        if self.is_tiled:
            return bool(self.header["ZNAXIS"] > 1)
        is_array = self.header.get("XTENSION", "IMAGE") == "IMAGE" and not self.header.get("GROUPS")
        return bool(is_array and self.header["NAXIS"] > 1 and self.end > self.data)


@dataclass(frozen=True, eq=False)
class _ScienceImage:
    """What a writer needs of an image whose frames were read, and of the file around it."""

    number: int  # among the science images
    planes: Planes
    dtype: np.dtype  # of its pixels, which may differ in sign from what is stored
    is_bottom_up: bool
    before: bytes  # the HDUs since the previous science image
    header: bytes
    after: bytes  # for the last science image, the HDUs that follow it


class _Opened(NamedTuple):
    header: Any
    header_bytes: bytes  # as it is to be written
    planes: Planes
    read: Callable[[int], Array]  # a frame's stored values


def read_frames(file: BinaryIO, name: str) -> Stack:
    hdus = _hdus_in(file)
    science = _science_images(hdus)
    others = [x.name or f"HDU {i}" for i, x in enumerate(hdus) if x.is_image and x not in science]
    axes, readers, copied = [], [], 0
    for number, hdu in enumerate(science):
        opened = _tiled(file, hdu) if hdu.is_tiled else _plain(file, hdu)
        before, header = _bytes_between(file, copied, hdu.start), opened.header
        after = _bytes_between(file, hdu.end, hdus[-1].end) if hdu is science[-1] else b""
        order = str(header.get("ROWORDER", hdus[0].header.get("ROWORDER", ""))).upper()
        form = opened.planes, _pixel_type(header), order == "BOTTOM-UP"
        image = _ScienceImage(number, *form, before, opened.header_bytes, after)
        parts = [Part(0, None, name=_HEADERS)]
        lost = ["its tile compression"] if hdu.is_tiled else []
        original = source_metadata("FITS", {}, parts, lost=lost, layout=image)
        metadata = {"original": original, "scaling": _scaling(header), "left_alone": others}
        metadata["row_order"] = order
        metadata["cfa"] = _pattern_of({**hdus[0].header, **header}) if not _is_rgb(header) else None
        frames = [[0, 1, 2]] if _is_rgb(header) else [[i] for i in range(image.planes.n_frames)]
        readers += [partial(_picture, opened, metadata, planes) for planes in frames]
        axes.append({} if _is_rgb(header) else image.planes.axes)
        copied = hdu.end
    return Stack(lambda index: readers[index](), coordinates_of(axes))


def _science_images(hdus: list[_Hdu]) -> list[_Hdu]:
    if not (images := [hdu for hdu in hdus if hdu.is_image]):
        raise InputError("it holds no image, only tables or spectra")
    names = [re.sub(r"\d+", "", hdu.name) for hdu in images]
    named = list(zip(images, names, strict=True))
    if "SCI" in names:
        return [hdu for hdu, name in named if name == "SCI"]
    first, its_name = next((each for each in named if not _AUXILIARY.search(each[1])), named[0])
    is_mosaic = not hdus[0].is_image  # then the primary HDU only describes the chips
    return [
        hdu
        for hdu, name in named
        if hdu.bitpix == first.bitpix
        and (name == its_name or (is_mosaic and not _AUXILIARY.search(name)))
    ]


def _is_rgb(header: Any) -> bool:
    sides = [header[f"NAXIS{i + 1}"] for i in range(header["NAXIS"])]
    is_unexplained = str(header.get("CTYPE3", "")).strip().upper() in ("", "RGB", "COLOR")
    return sides[2:] == [3] and min(sides) > 1 and is_unexplained


def _pattern_of(cards: dict[str, Any]) -> str | None:
    """A colour camera's mosaic, from the first pixel of the upright picture."""
    letters = str(cards.get("BAYERPAT", "")).strip().upper()
    if len(letters) not in (4, 36) or set(letters) != set("RGB"):
        return None
    offsets = [cards.get(f"{axis}BAYROFF") for axis in "YX"]
    shifts = [-int(each) if isinstance(each, int | float) else 0 for each in offsets]
    square = np.reshape(list(letters), (math.isqrt(len(letters)), -1))
    return "".join(np.roll(square, shifts, (0, 1)).flat)


def _picture(opened: _Opened, metadata: dict[str, Any], planes: list[int]) -> Picture:
    image = metadata["original"].layout
    stored = np.dstack([opened.read(index) for index in planes])[:: -1 if image.is_bottom_up else 1]
    pixels = np.ascontiguousarray(_converted(stored if planes[1:] else stored[..., 0], image.dtype))
    return Picture(pixels, None, "FITS", dict(metadata), no_data=_blank_of(opened.header))


def _plain(file: BinaryIO, hdu: _Hdu) -> _Opened:
    planes = _planes_of(hdu.header, hdu.data)
    header_bytes = _bytes_between(file, hdu.start, hdu.data)
    return _Opened(hdu.header, header_bytes, planes, partial(planes.read, file))


def _tiled(file: BinaryIO, hdu: _Hdu) -> _Opened:
    """A tile-compressed image, which astropy decodes a frame at a time."""
    alone = fits.PrimaryHDU().header.tostring().encode() + _bytes_between(file, hdu.start, hdu.end)
    image = fits.HDUList.fromstring(alone, do_not_scale_image_data=True)[1]
    header, planes = _as_extension(image.header), _planes_of(image.header, 0)
    prefixes = (image.shape[:count] for count in range(len(image.shape)))
    across_frames = next(shape for shape in prefixes if math.prod(shape) == planes.n_frames)

    def read(index: int) -> Array:
        frame = image.section[(*map(int, np.unravel_index(index, across_frames)), ...)]
        return np.reshape(frame, planes.shape).astype(planes.dtype.newbyteorder("="))

    return _Opened(header, header.tostring().encode(), planes, read)


def _as_extension(header: Any) -> Any:
    """A tile-compressed image may have been a primary HDU, but it now follows one."""
    header = header.copy()
    if "SIMPLE" in header:
        for key in ("SIMPLE", "EXTEND"):
            header.remove(key, ignore_missing=True)
        header.set("XTENSION", "IMAGE", before=0)
        header.set("PCOUNT", 0, after=f"NAXIS{header['NAXIS']}")
        header.set("GCOUNT", 1, after="PCOUNT")
    return header


def _planes_of(header: Any, offset: int) -> Planes:
    axes = {}
    for number in range(header["NAXIS"], 0, -1):
        is_polarisation = header.get(f"CTYPE{number}") == "STOKES"
        axes[CHANNEL if is_polarisation else f"axis {number}"] = header[f"NAXIS{number}"]
    return Planes.of(axes, _stored_type(header), offset)


def write_frames(file: BinaryIO, pictures: Iterable[Picture], target: Target) -> list[str]:
    """From the first image whose shape has changed, the headers are new ones."""
    lost: list[str] = []
    is_intact = True
    by_image = itertools.groupby(pictures, lambda x: metadata_for(x.metadata, "FITS").layout)
    with packing(file, target.name) as output:
        for number, (image, its_pictures) in enumerate(by_image):
            with spooled(_planes_in(its_pictures), target.name) as (spool, planes, picture):
                metadata = metadata_for(picture.metadata, "FITS")
                metadata.take()
                is_intact = is_intact and _is_unchanged(image, number, planes)
                if not is_intact:
                    if image:
                        metadata.lost.append(_HEADERS)
                    image = _new_image(number, planes, picture, metadata.lost)
                elif image.dtype != planes.dtype or scaling_of(picture) != _scaling(
                    _parsed(image.header)
                ):
                    image = _retyped(image, planes.dtype, picture, metadata.lost)
                history = picture.metadata.get("history")
                added = [fits.Card("HISTORY", history)] if history else []
                output.write(image.before + _edited(image.header, _CHECKSUMS, added))
                for index in range(planes.n_frames):
                    plane = planes.read(spool, index)[:: -1 if image.is_bottom_up else 1]
                    output.write(_converted(plane, image.planes.dtype).tobytes())
                output.write(bytes(-planes.end % _BLOCK) + image.after)
                lost += metadata.lost
    return lost


def _planes_in(pictures: Iterable[Picture]) -> Iterator[Picture]:
    """FITS stores the colours one after another."""
    for picture in pictures:
        colours = np.moveaxis(np.atleast_3d(picture.pixels), 2, 0)
        metadata = picture.metadata | {"is_rgb": len(colours) == 3}
        yield from (replace(picture, pixels=plane, metadata=metadata) for plane in colours)


def _is_unchanged(image: _ScienceImage | None, number: int, planes: Planes) -> bool:
    return image is not None and image.number == number and image.planes.matches(planes)


def _new_image(number: int, planes: Planes, picture: Picture, lost: list[str]) -> _ScienceImage:
    count, is_rgb = planes.n_frames, picture.metadata["is_rgb"]
    across = [count // 3, 3] if is_rgb else [count]
    shape = *(length for length in across if length > 1), *planes.shape[:2]
    kind = fits.ImageHDU if number else fits.PrimaryHDU
    header = kind(np.broadcast_to(np.uint8(0), shape)).header
    if is_rgb or count == 3:
        header["CTYPE3"] = "RGB" if is_rgb else "FRAME"
    if order := picture.metadata.get("row_order"):
        header["ROWORDER"] = order
    content = header.tostring().encode()
    image = _ScienceImage(number, planes, planes.dtype, order == "BOTTOM-UP", b"", content, b"")
    return _retyped(image, planes.dtype.newbyteorder("="), picture, lost)


def _retyped(
    image: _ScienceImage, dtype: np.dtype, picture: Picture, lost: list[str]
) -> _ScienceImage:
    """The image, with a header for pixels of this type and for the picture's scaling."""
    bitpix = 8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1)
    stored, no_data = np.dtype(_TYPES[bitpix]), picture.no_data
    factor, offset = scaling_of(picture)
    zero = 0 if dtype.kind == "f" else _zero_offset(stored, dtype)
    cards: dict[str, float] = {"BITPIX": bitpix}
    if (factor, offset) != (1, 0):
        cards |= {"BSCALE": factor, "BZERO": offset + factor * zero}
    elif zero:
        cards |= {"BSCALE": 1, "BZERO": zero}
    if no_data is not None and dtype.kind != "f" and no_data % 1 == 0:
        cards["BLANK"] = int(no_data) - zero
    elif no_data is not None and not np.isnan(no_data):
        lost.append("the no-data value")
    header = _edited(image.header, _SCALE, [fits.Card(*each) for each in cards.items()])
    return replace(image, planes=image.planes._replace(dtype=stored), dtype=dtype, header=header)


def _hdus_in(file: BinaryIO) -> list[_Hdu]:
    """Walk the headers, and check that the data which each declares is there."""
    hdus: list[_Hdu] = []
    start = 0
    while not hdus or _bytes_between(file, start, start + 8) == b"XTENSION":
        header_bytes = _header_at(file, start)
        header = _parsed(header_bytes)
        data, n_bytes = start + len(header_bytes), header.data_size
        if n_bytes < 0:
            raise ValueError("an axis has a negative length")
        hdus.append(_Hdu(header, start, data, data + _padded(n_bytes)))
        if hdus[-1].is_image:
            require_size_limit(header["NAXIS1"], header["NAXIS2"])
        require_length(file, data + n_bytes, is_all=False)
        start = hdus[-1].end
    require_length(file, data + n_bytes)
    return hdus


def _header_at(file: BinaryIO, start: int) -> bytes:
    file.seek(start)
    blocks: list[bytes] = []
    while len(blocks) < _MAX_HEADER_BLOCKS and len(block := file.read(_BLOCK)) == _BLOCK:
        blocks.append(block)
        if any(_keyword(card) == "END" for card in _cards(block)):
            return b"".join(blocks)
    raise ValueError("a header has no end")


def _bytes_between(file: BinaryIO, start: int, stop: int) -> bytes:
    file.seek(start)
    return file.read(stop - start)


def _parsed(header: bytes) -> Any:
    """The cards that have values, as astropy repairs them. The others are only ever copied."""
    cards = filter(_VALUE_CARD.match, _cards(header.replace(b"\0", b" ")))
    parsed = fits.Header.fromstring(b"".join(cards))
    for card in parsed.cards:
        card.verify("silentfix+ignore")
    return parsed


def _edited(header: bytes, dropped: set[str], added: list[Any]) -> bytes:
    """A header without some keywords, and with more cards at its end. BITPIX keeps its place."""
    images = {card.keyword: card.image.encode() for card in added}
    own = itertools.takewhile(lambda card: _keyword(card) != "END", _cards(header))
    kept = [
        images.pop("BITPIX", card) if _keyword(card) == "BITPIX" else card
        for card in own
        if _keyword(card) not in dropped
    ]
    content = b"".join([*kept, *images.values(), b"END"])
    return content.ljust(_padded(len(content)))


def _keyword(card: bytes) -> str:
    return card[:8].rstrip(b" \0").decode("latin-1")


def _cards(header: bytes) -> list[bytes]:
    return [header[at : at + _CARD] for at in range(0, len(header), _CARD)]


def _padded(n_bytes: int) -> int:
    return n_bytes + -n_bytes % _BLOCK


def _stored_type(header: Any) -> np.dtype:
    return np.dtype(_TYPES[header["BITPIX"]])


def _pixel_type(header: Any) -> np.dtype:
    stored = _stored_type(header).newbyteorder("=")
    if stored.kind == "f":
        return stored
    other = np.dtype(f"{'i' if stored.kind == 'u' else 'u'}{stored.itemsize}")
    is_offset = (header.get("BSCALE", 1), header.get("BZERO")) == (1, _zero_offset(stored, other))
    return other if is_offset else stored


def _scaling(header: Any) -> tuple[float, float]:
    """The factor and the offset that turn pixels into physical values."""
    scaling = header.get("BSCALE", 1), header.get("BZERO", 0)
    is_applied = _pixel_type(header).kind != _stored_type(header).kind
    is_usable = scaling[0] and all(isinstance(each, int | float) for each in scaling)
    return (float(scaling[0]), float(scaling[1])) if is_usable and not is_applied else (1.0, 0.0)


def _zero_offset(stored: np.dtype, pixels: np.dtype) -> int:
    """What is added to a stored integer to give a pixel."""
    return int(np.iinfo(pixels).min) - int(np.iinfo(stored).min)


def _blank_of(header: Any) -> float | None:
    """The value of a missing pixel. Floats need none, since they have NaN."""
    stored, blank = _stored_type(header), header.get("BLANK")
    if stored.kind == "f" or not isinstance(blank, int):
        return None
    return float(blank + _zero_offset(stored, _pixel_type(header)))


def _converted(values: Array, dtype: np.dtype) -> Array:
    """In either direction: adding the offset is the same as flipping the top bit."""
    if values.dtype.kind != dtype.kind:
        values = values.view(f"u{values.itemsize}") ^ (1 << 8 * values.itemsize - 1)
    return values.astype(dtype, copy=False)
