"""Writing DNG: one uncompressed image of 16 bits, under a RAW file's tags. It has no preview.

Tags follow Adobe's Digital Negative Specification, version 1.4.
"""

import re
from collections.abc import Iterable
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from imaging.errors import InputError
from imaging.files.metadata import exif, ifd
from imaging.files.metadata.ifd import BYTE, LONG, RATIONAL, SHORT, TEXT, Field, TiffFormat
from imaging.files.metadata.previews import without_jpegs
from imaging.files.metadata.transfer import OutputMetadata
from imaging.files.picture import Array
from imaging.files.tiff.tags import DESCRIPTIVE, DNG_VERSION, IPTC, LAYOUT, SENSOR_DATA, XMP

XYZ_TO_SRGB = [[3.2405, -1.5371, -0.4985], [-0.9693, 1.8760, 0.0416], [0.0556, -0.2040, 1.0572]]

_SIGNED_RATIONAL = 10
_TYPES = {BYTE: "u1", SHORT: "u2", LONG: "u4", 13: "u4", RATIONAL: "u4", _SIGNED_RATIONAL: "i4"}
_SUBFILE, _COMPRESSION, _PHOTOMETRIC, _MAKE, _MODEL, _SUB_DIRECTORIES = 254, 259, 262, 271, 272, 330
_SAMPLE_FORMAT, _FLOAT, _LOSSY_JPEG, _D65 = 339, 3, 34892, 21
_MAKER_NOTE, _PRIVATE_DATA, _EXTRA_PROFILES, _OPCODES_2 = 37500, 50740, 50933, 51009
_BLACK_PATTERN, _BLACK, _WHITE = 50713, 50714, 50717
_LEVELS = {_BLACK, 50715, 50716, _WHITE}  # with the black of each column, and of each row
# What describes the old samples: their linearisation and layout; the original file; their digests,
# previews and noise; and their JPEG XL settings.
_OUTDATED = {50712, 50974, 50975, 52547, 50828, 50973, 50781, 50972, 51111, 51041}
_OUTDATED |= {*range(50966, 50972), *range(52553, 52556)}
# Canon's CR3 keeps each directory as a small TIFF file, in a box within this many bytes.
_CR3_BOXES = {b"CMT2": ifd.EXIF_DIRECTORY, b"CMT4": ifd.GPS_DIRECTORY}
_CR3_HEAD = 2**18


class Sensor(NamedTuple):
    """What LibRaw found."""

    samples: Array  # (H, W), or (H, W, 3) if they are linear RGB; with their margins
    visible: tuple[slice, slice]
    crop: tuple[int, ...]  # the camera's own: left, top, width and height, in the visible part
    pixel_aspect: float
    pattern: Any  # (p, p): 0, 1 and 2 for red, green and blue; None if it is no mosaic
    blacks: Array  # (p, p), or (1, 1, channels)
    white: int
    white_balance: Array
    from_xyz: Array


class Tags(NamedTuple):
    """All of a DNG's tags; or those of another RAW file that say who took it, and how."""

    fields: dict[int, Field]
    tiff_format: TiffFormat

    def numbers(self, tag: int) -> Array:
        return _numbers(self.fields[tag], self.tiff_format) if tag in self.fields else np.zeros(0)

    def portable(self) -> dict[str, Any]:
        described = [field for tag, field in self.fields.items() if tag in DESCRIPTIVE]
        packets = {"xmp": XMP, "iptc": IPTC}
        values = {key: self.fields[tag].value for key, tag in packets.items() if tag in self.fields}
        return values | {"exif": described and exif.block_of(described, self.tiff_format.order)}


class DngLayout(NamedTuple):
    """All that the writer needs but the new pixels."""

    tags: Tags
    samples: Array  # the old ones, for their margins
    visible: tuple[slice, slice] | None  # None if the margins are left out
    factor: int  # by which the counts were multiplied
    lost: list[str]


def tags_in(file: BinaryIO, preview: bytes | None) -> Tags:
    file.seek(0)
    head = file.read(_CR3_HEAD)
    if re.match(rb"II\*\0|MM\0\*|IIR[OS]|MMOR|IIU\0", head):
        tiff_format = TiffFormat.of(head[:2])
        fields = ifd.read_directory(file, ifd.first_offset(file, tiff_format), tiff_format).fields
    elif b"ftypcrx " in head[:16]:
        fields, tiff_format = _directory_after(b"CMT1", head)
        for box, tag in _CR3_BOXES.items():
            if children := _directory_after(box, head)[0]:
                fields.append(Field(tag, LONG, b"", children=tuple(children)))
    else:
        fields, tiff_format = _directory_after(exif.PREFIX, preview or b"")
    tags = Tags({field.tag: _without_previews(field) for field in fields}, tiff_format)
    if DNG_VERSION in tags.fields:
        return Tags(tags.fields | _sensor_directory(file, tags), tiff_format)
    kept = tags.fields.keys() & {*DESCRIPTIVE, XMP, IPTC}
    return Tags({tag: tags.fields[tag] for tag in sorted(kept)}, tiff_format)


def _directory_after(marker: bytes, content: bytes) -> tuple[list[Field], TiffFormat]:
    directory, tiff_format = exif.contents(content.partition(marker)[2])
    return directory.fields, tiff_format


def _sensor_directory(file: BinaryIO, first: Tags) -> dict[int, Field]:
    """The first directory is mostly a preview's, which points to the sensor's."""
    for offset in first.numbers(_SUB_DIRECTORIES):
        fields = ifd.read_directory(file, int(offset), first.tiff_format, ()).fields
        tags = Tags({field.tag: field for field in fields}, first.tiff_format)
        if not tags.numbers(_SUBFILE).any() and set(tags.numbers(_PHOTOMETRIC)) & set(SENSOR_DATA):
            return tags.fields
    return {}


def _without_previews(field: Field) -> Field:
    if field.children:
        return field._replace(children=tuple(map(_without_previews, field.children)))
    has_any = field.tag in (_MAKER_NOTE, _PRIVATE_DATA)
    return field._replace(value=without_jpegs(field.value)) if has_any else field


def layout_of(sensor: Sensor, tags: Tags, orientation: int) -> DngLayout:
    """A DNG keeps its own tags and margins. Any other file gets tags from what LibRaw found."""
    if _FLOAT in tags.numbers(_SAMPLE_FORMAT):
        raise InputError("a DNG of floats, which LibRaw would round; develop it to TIFF first")
    factor = 2 ** (16 - max(sensor.white, int(sensor.samples.max()), 1).bit_length())
    dropped, is_dng = LAYOUT | _OUTDATED | {_EXTRA_PROFILES}, DNG_VERSION in tags.fields
    new: dict[int, Any] = {exif.ORIENTATION: (SHORT, orientation)}
    new |= {} if is_dng else _description(sensor, tags)
    if is_lossy := _LOSSY_JPEG in tags.numbers(_COMPRESSION):  # LibRaw has applied its curve
        dropped |= _LEVELS | {_OPCODES_2}
    if is_dng and not is_lossy:
        for tag in _LEVELS & tags.fields.keys():
            new[tag] = tags.fields[tag].kind, factor * tags.numbers(tag)
    else:
        new[_BLACK_PATTERN] = SHORT, sensor.blacks.shape[:2]
        new[_BLACK] = LONG, factor * sensor.blacks
    if _WHITE not in new:
        new[_WHITE] = LONG, np.full(np.atleast_3d(sensor.samples).shape[2], factor * sensor.white)
    is_mosaic = sensor.pattern is not None
    new[_PHOTOMETRIC] = SHORT, SENSOR_DATA[0] if is_mosaic else SENSOR_DATA[1]
    fields = {tag: field for tag, field in tags.fields.items() if tag not in dropped}
    fields |= {field.tag: field for field in _fields(new, tags.tiff_format)}
    lost = ["its extra camera profiles"] if _EXTRA_PROFILES in tags.fields else []
    samples, visible = sensor.samples * np.uint16(factor), sensor.visible if is_dng else None
    return DngLayout(Tags(fields, tags.tiff_format), samples, visible, factor, lost)


def _description(sensor: Sensor, tags: Tags) -> dict[int, Any]:
    names = [tags.fields[tag].value.rstrip(b"\0 ") for tag in (_MAKE, _MODEL) if tag in tags.fields]
    left, top, width, height = sensor.crop
    rows, columns = sensor.samples[sensor.visible].shape[:2]
    new: dict[int, Any] = {
        DNG_VERSION: (BYTE, (1, 4, 0, 0)),
        50707: (BYTE, (1, 1, 0, 0)),  # DNGBackwardVersion
        50708: (TEXT, b" ".join(names) or b"Unknown"),  # UniqueCameraModel
        50718: (RATIONAL, (max(sensor.pixel_aspect, 1), max(1 / sensor.pixel_aspect, 1))),  # scale
    }
    if 0 <= left < left + width <= columns and 0 <= top < top + height <= rows:
        new |= {50719: (LONG, (left, top)), 50720: (LONG, (width, height))}  # DefaultCrop
    if sensor.pattern is not None:  # CFARepeatPatternDim and CFAPattern
        new |= {33421: (SHORT, sensor.pattern.shape), 33422: (BYTE, sensor.pattern)}
    if sensor.blacks.size > 1:  # ColorMatrix1, its illuminant, and AsShotNeutral
        new |= {50721: (_SIGNED_RATIONAL, sensor.from_xyz), 50778: (SHORT, _D65)}
        if np.all(sensor.white_balance > 0):
            new[50728] = RATIONAL, sensor.white_balance[1] / sensor.white_balance
    return new


def encode(samples: Array, metadata: OutputMetadata) -> bytes:
    """From (h, w, channels) samples as they are stored."""
    tags, whole, visible, *_ = metadata.layout
    if visible:
        samples, new = np.atleast_3d(whole).copy(), samples
        samples[visible] = new
    (height, width, channels), tiff_format = samples.shape, tags.tiff_format
    header_length = len(tiff_format.header)
    layout = {
        _SUBFILE: (LONG, 0),
        256: (LONG, width),
        257: (LONG, height),
        258: (SHORT, [16] * channels),  # BitsPerSample
        _COMPRESSION: (SHORT, 1),
        273: (LONG, 0),  # StripOffsets, once the directory's length is known
        277: (SHORT, channels),
        278: (LONG, height),  # RowsPerStrip
        279: (LONG, samples.nbytes),
        284: (SHORT, 1),  # PlanarConfiguration
    }

    def directory() -> bytes:
        fields = [*tags.fields.values(), *_fields(layout, tiff_format)]
        return ifd.directory_bytes(fields, header_length, tiff_format)

    layout[273] = LONG, header_length + len(directory())
    return tiff_format.header + directory() + samples.astype(f"{tiff_format.order}u2").tobytes()


def _fields(values: dict[int, Any], tiff_format: TiffFormat) -> Iterable[Field]:
    """From each tag's kind, and its text or numbers."""
    for tag, (kind, value) in values.items():
        if kind == TEXT:
            yield Field(tag, kind, value + b"\0")
            continue
        numbers = np.ravel(value).astype(float)
        if kind in (RATIONAL, _SIGNED_RATIONAL):
            bottom = min(10**6, 2**30 // (1 + int(np.abs(numbers).max())))
            numbers = np.c_[numbers * bottom, np.full(len(numbers), bottom)]
        yield Field(tag, kind, numbers.round().astype(tiff_format.order + _TYPES[kind]).tobytes())


def _numbers(field: Field, tiff_format: TiffFormat) -> Array:
    numbers = np.frombuffer(field.value, tiff_format.order + _TYPES[field.kind]).astype(float)
    return numbers[::2] / numbers[1::2] if field.kind in (RATIONAL, _SIGNED_RATIONAL) else numbers
