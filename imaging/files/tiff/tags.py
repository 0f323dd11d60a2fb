"""Which of a page's tags are metadata, and the tags that portable metadata becomes."""

import re
import struct
from fractions import Fraction
from typing import Any

from imaging.files.metadata import exif, ifd, iptc
from imaging.files.metadata.ifd import Field, TiffFormat
from imaging.files.metadata.transfer import (
    THUMBNAIL,
    OutputMetadata,
    Part,
    SourceMetadata,
    source_metadata,
)

DESCRIPTION, PROFILE, NO_DATA, DNG_VERSION = 270, 34675, 42113, 50706
RESOLUTION = (282, 283, 296)
SENSOR_DATA = (32803, 34892)  # the photometric interpretations of a mosaic, and of linear RAW
XMP, IPTC, _PHOTOSHOP = 700, 33723, 34377
# How the pixels were stored. The writer says that afresh.
LAYOUT = {254, 255, 256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 284, 288, 289, 292, 293, 317}
LAYOUT |= {320, 322, 323, 324, 325, 330, 338, 339, 347, 32995, 32996, 32997, 32998, 50674}
LAYOUT |= {*range(512, 522), *range(529, 533)}
# Who made the picture, and how: what an EXIF block's first directory holds.
DESCRIPTIVE = {269, DESCRIPTION, 271, 272, exif.ORIENTATION, 285, 305, 306, 315, 316, 18246, 33432}
DESCRIPTIVE |= {*range(40091, 40096), ifd.EXIF_DIRECTORY, ifd.GPS_DIRECTORY}
_KEYS = {PROFILE: "icc_profile", XMP: "xmp", IPTC: "iptc"} | dict.fromkeys(DESCRIPTIVE, "exif")
IMAGEJ, OME, SHAPE = "ImageJ's calibration", "the OME-XML", "tifffile's description"
_NAMES = {
    **dict.fromkeys((33550, 33920, 33922, 34264, 34735, 34736, 34737, 50844), "the GeoTIFF tags"),
    **dict.fromkeys((50838, 50839), IMAGEJ),
    42112: "GDAL's metadata",
    NO_DATA: "",  # the picture has its own
    297: "",  # the page's number
}
# These hold offsets into the old file, in layouts of their makers' own.
_WITH_FILE_OFFSETS = {
    **dict.fromkeys(range(33628, 33632), "MetaMorph's calibration"),
    **dict.fromkeys((33471, 33560), "Olympus's calibration"),
    **dict.fromkeys(range(65420, 65460), "Hamamatsu's tags"),
    34412: "Zeiss's LSM calibration",
    400: "TIFF tag 400",
}
# Photoshop shows its layers in place of the page, and they hold the old pixels.
_NOT_COPIED = _WITH_FILE_OFFSETS | {37724: "Photoshop's layers"}


def structure_of(description: bytes) -> str | None:
    """The name of a description that gives the shape of the images, which is no caption."""
    if description.startswith((b"ImageJ=", b"SCIFIO=")):
        return IMAGEJ
    if description.rstrip(b"\0 \r\n\t").endswith(b"OME>"):
        return OME
    return SHAPE if description.startswith(b"{") and b'"shape":' in description else None


def metadata_of(
    fields: list[Field], tiff_format: TiffFormat, lost: list[str], layout: Any
) -> SourceMetadata:
    parts = []
    for field in fields:
        is_pointer = field.kind in ifd.POINTER_KINDS and field.children is None
        if field.tag in _NOT_COPIED or (is_pointer and field.tag not in LAYOUT):
            lost.append(_NOT_COPIED.get(field.tag, f"TIFF tag {field.tag}"))
        elif field.tag not in LAYOUT:
            parts.append(_labelled(field))
    by_tag = {part.code: part.data for part in reversed(parts)}
    values: dict[str, Any] = {
        p.key: p.data.value for p in parts if p.key in ("icc_profile", "xmp", "iptc")
    }
    if "iptc" not in values and _PHOTOSHOP in by_tag:
        values["iptc"] = iptc.records_in(by_tag[_PHOTOSHOP].value)
    if described := [part.data for part in parts if part.key == "exif"]:
        values["exif"] = exif.block_of(described, tiff_format.order)
    x, y, unit = (by_tag[tag].number(tiff_format) if tag in by_tag else None for tag in RESOLUTION)
    if x and y and (scale := {None: 1, 2: 1, 3: 2.54}.get(unit)):
        values["dpi"] = x * scale, y * scale
        parts = [part._replace(key="dpi") if part.code in RESOLUTION else part for part in parts]
    orientation = exif.orientation_in(fields, tiff_format) or 1
    return source_metadata("TIFF", values, parts, orientation=orientation, lost=lost, layout=layout)


def _labelled(field: Field) -> Part:
    tag = field.tag
    if tag == DESCRIPTION and (structure := structure_of(field.value)):
        says_no_more = re.fullmatch(rb'\{"shape": \[[\d, ]*\]\}\0*', field.value)
        return Part(tag, field, name="" if says_no_more else structure)
    if tag in _KEYS or tag in RESOLUTION:
        return Part(tag, field, _KEYS.get(tag))
    if tag == _PHOTOSHOP:
        has_more = iptc.holds_more(field.value)
        return Part(tag, field, None, "Photoshop's resources" if has_more else "")
    return Part(tag, field, name=_NAMES.get(tag, f"TIFF tag {tag}"))


def fields_for(
    metadata: OutputMetadata, tiff_format: TiffFormat, no_data: float | None
) -> list[Field]:
    """The metadata as tags. An EXIF block in it must be of the file's byte order."""
    values, fields = metadata.take("icc_profile", "exif", "xmp", "iptc", "dpi"), []
    for key, tag, kind in [
        ("icc_profile", PROFILE, ifd.UNDEFINED),
        ("xmp", XMP, ifd.BYTE),
        ("iptc", IPTC, ifd.UNDEFINED),
    ]:
        fields += [Field(tag, kind, values[key])] if key in values else []
    if "dpi" in values:
        for tag, side in zip(RESOLUTION, values["dpi"], strict=False):
            fraction = Fraction(side).limit_denominator(200).as_integer_ratio()
            fields.append(
                Field(tag, ifd.RATIONAL, struct.pack(tiff_format.order + "II", *fraction))
            )
        fields.append(Field(RESOLUTION[2], ifd.SHORT, struct.pack(tiff_format.order + "H", 2)))
    if "exif" in values:
        directory, own = exif.contents(values["exif"])
        taken = LAYOUT | {field.tag for field in fields} | {DNG_VERSION}
        fields += [
            f for f in directory.fields if f.tag not in taken and own.order == tiff_format.order
        ]
        if directory.following:
            metadata.lost.append(THUMBNAIL)
        if not directory.is_whole or own.order != tiff_format.order:
            metadata.lost.append("some EXIF")
    taken = {field.tag for field in fields} - {DESCRIPTION}
    fields = [part.data for part in metadata.parts if part.code not in taken] + fields
    if repr(no_data_in(fields)) != repr(no_data if no_data is None else float(no_data)):
        fields = [field for field in fields if field.tag != NO_DATA]
        fields += [] if no_data is None else [Field(NO_DATA, ifd.TEXT, b"%.17g\0" % no_data)]
    return fields


def no_data_in(fields: list[Field]) -> float | None:
    """The value that stands for a missing pixel, as GDAL declares it."""
    try:
        return next(float(field.value.rstrip(b"\0")) for field in fields if field.tag == NO_DATA)
    except (StopIteration, ValueError):
        return None
