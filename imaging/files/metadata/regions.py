"""Who XMP says is in a photo: as regions, in three schemas, or as keywords."""

import hashlib
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from imaging.errors import InputError
from imaging.files.picture import Picture

RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
MWG = "{http://www.metadataworkinggroup.com/schemas/regions/}"
AREA = "{http://ns.adobe.com/xmp/sType/Area#}"
DIMENSIONS = "{http://ns.adobe.com/xap/1.0/sType/Dimensions#}"
MICROSOFT_LIST = "{http://ns.microsoft.com/photo/1.2/t/RegionInfo#}"
MICROSOFT = "{http://ns.microsoft.com/photo/1.2/t/Region#}"
IPTC = "{http://iptc.org/std/Iptc4xmpExt/2008-02-29/}"
DIGIKAM_TAGS = "{http://www.digikam.org/ns/1.0/}TagsList"
LIGHTROOM_TAGS = "{http://ns.adobe.com/lightroom/1.0/}hierarchicalSubject"
# Our own property. For each region it has "x,y,digest": its centre, and the pixels that it marks.
OWN, DRAWN_ON = "{urn:sparsight:xmp:1/}", "RegionsDrawnOn"
# Two frames have one shape if their aspects are within this fraction, as rounding leaves them.
_ASPECT_TOLERANCE = 0.015
# Other programs round the centre of a region that they write back.
_CENTRE_TOLERANCE = 0.01

Size = tuple[int, int]


class FaceRegion(NamedTuple):
    """A face's centre and size, as fractions of the image's width and height."""

    name: str
    x: float
    y: float
    width: float
    height: float

    def box(self, size: tuple[int, int]) -> tuple[float, float, float, float]:
        """Left, top, width and height, in an image of this width and height."""
        width, height = self.width * size[0], self.height * size[1]
        return self.x * size[0] - width / 2, self.y * size[1] - height / 2, width, height

    def upright(self, orientation: int) -> "FaceRegion":
        """In the image as it displays, from pixels that are stored in an EXIF orientation."""
        name, x, y, width, height = self
        if orientation > 4:
            x, y, width, height = y, x, height, width
        x = 1 - x if orientation in (2, 3, 6, 7) else x
        y = 1 - y if orientation in (3, 4, 7, 8) else y
        return FaceRegion(name, x, y, width, height)

    def as_stored(self, orientation: int) -> "FaceRegion":
        """The inverse of `upright`."""
        return self.upright({6: 8, 8: 6}.get(orientation, orientation))


class Tag(NamedTuple):
    region: FaceRegion  # as it is written, which as a rule is on the stored pixels
    schema: str = MWG
    element: Element | None = None
    drawn_on: str = ""  # the `pixel_digest` that our own property gives for it


class Regions(NamedTuple):
    tags: Sequence[Tag] = ()
    frame: tuple[float, float] | None = None  # the width and height that they were drawn on

    def orientations(self, size: Size, orientation: int) -> list[int]:
        """What the tags may have to be turned from, for an upright image of this size, the likelier
        first. Some programs tag the image as it displays, and only some then swap the dimensions.

        There is none if they were drawn on a frame of another shape, as before a crop.
        """
        both = list(dict.fromkeys([orientation, 1]))
        if self.frame is None or _have_one_shape(self.frame, stored_size(size, orientation)):
            return both
        return both[::-1] if _have_one_shape(self.frame, size) else []


def stored_size(size: Size, orientation: int) -> Size:
    return (size[1], size[0]) if orientation > 4 else size


def stored_orientation(picture: Picture) -> int:
    """That of the pixels to which regions refer. A HEIC's are turned as they are decoded."""
    original = picture.metadata["original"]
    return int(original.turned_from or original.orientation)


def pixel_digest(picture: Picture) -> str:
    """It stays the same when only the metadata is edited."""
    pixels = np.ascontiguousarray(picture.pixels)
    hashed = hashlib.sha256(f"{pixels.shape}{pixels.dtype}".encode())
    hashed.update(pixels.data)
    return hashed.hexdigest()[:32]


def face_regions(packet: bytes, size: Size, orientation: int) -> list[FaceRegion]:
    """The faces of a packet, in an upright image of this size that was stored in `orientation`.

    Raises
    ------
    InputError
        If the packet speaks of regions, but is not well-formed XML or declares entities.
    """
    if not mentions(packet, b"Region"):
        return []
    regions = regions_in(parsed(packet), stored_size(size, orientation))
    turns = regions.orientations(size, orientation)[:1]
    return [tag.region.upright(turn) for turn in turns for tag in regions.tags]


def mentions(packet: bytes, pattern: bytes) -> bool:
    return bool(re.search(pattern, packet.replace(b"\0", b"")))  # UTF-16 has zeros between letters


def parsed(packet: bytes) -> Element:
    from defusedxml.ElementTree import ParseError, fromstring

    is_utf8 = b"\0" not in packet[:4]
    try:
        return fromstring(packet.strip(b"\0 \t\r\n") if is_utf8 else packet)
    except (ParseError, ValueError, LookupError):  # the last is for an unknown encoding
        raise InputError("its XMP is not well-formed") from None


def regions_in(root: Element, stored: Size) -> Regions:
    """Of an image whose pixels are stored at this size."""
    listed = list(root.iter(f"{MWG}Regions"))
    width, height = (_number(field(listed[0], DIMENSIONS + key)) if listed else 0 for key in "wh")
    frame = (width, height) if 0 < width < math.inf and 0 < height < math.inf else None
    marks = re.findall(r"([\d.]+),([\d.]+),(\w+)", field(root, OWN + DRAWN_ON))
    tags = []
    for tag in [*_mwg(root, frame or stored), *_microsoft(root), *_iptc(root, stored)]:
        _, x, y, *sides = tag.region
        near = (d for *at, d in marks if math.dist(map(_number, at), (x, y)) < _CENTRE_TOLERANCE)
        if 0 <= x <= 1 and 0 <= y <= 1 and all(0 < side <= 2 for side in sides):
            tags.append(tag._replace(drawn_on=next(near, "")))
    return Regions(tags, frame)


def people_in(root: Element) -> list[str]:
    """Those who are listed with no region."""
    within_regions = {x for part in root.iter(f"{IPTC}ImageRegion") for x in part.iter()}
    lists = (each for each in root.iter(f"{IPTC}PersonInImage") if each not in within_regions)
    names = [item.text or "" for each in lists for item in _items(each)]
    for tag, separator in (DIGIKAM_TAGS, "/"), (LIGHTROOM_TAGS, "|"):
        paths = ((x.text or "").split(separator) for each in root.iter(tag) for x in _items(each))
        names += [path[-1] for path in paths if len(path) > 1 and path[0].strip() == "People"]
    return names


def _have_one_shape(first: tuple[float, float], second: tuple[float, float]) -> bool:
    return math.isclose(first[0] * second[1], first[1] * second[0], rel_tol=_ASPECT_TOLERANCE)


def _mwg(root: Element, frame: tuple[float, float]) -> Iterator[Tag]:
    for item in (item for items in root.iter(f"{MWG}RegionList") for item in _items(items)):
        x, y, w, h, diameter = (_number(field(item, AREA + key)) for key in "xywhd")
        in_pixels = field(item, f"{AREA}unit") == "pixel"
        if diameter > 0:  # a circle's is a fraction of the shorter side
            w, h = (diameter * (1 if in_pixels else min(frame) / side) for side in frame)
        if in_pixels:
            x, y, w, h = x / frame[0], y / frame[1], w / frame[0], h / frame[1]
        if field(item, f"{MWG}Type").lower() in ("face", ""):
            yield Tag(FaceRegion(field(item, f"{MWG}Name"), x, y, w, h), MWG, item)


def _microsoft(root: Element) -> Iterator[Tag]:
    for item in (x for items in root.iter(f"{MICROSOFT_LIST}Regions") for x in _items(items)):
        if len(sides := field(item, f"{MICROSOFT}Rectangle").split(",")) == 4:
            left, top, width, height = map(_number, sides)
            name = field(item, f"{MICROSOFT}PersonDisplayName")
            region = FaceRegion(name, left + width / 2, top + height / 2, width, height)
            yield Tag(region, MICROSOFT, item)


def _iptc(root: Element, stored: Size) -> Iterator[Tag]:
    """A region may be anything, such as a crop. It names a person unless it has another use."""
    for item in (item for items in root.iter(f"{IPTC}ImageRegion") for item in _items(items)):
        x, y, w, h, radius = (
            _number(field(item, f"{IPTC}rb{k}")) for k in ("X", "Y", "W", "H", "Rx")
        )
        across, down = stored if field(item, f"{IPTC}rbUnit") == "pixel" else (1, 1)
        x, y, w, h = x / across, y / down, w / across, h / down
        if radius > 0:
            w, h = (2 * radius / across * stored[0] / side for side in stored)
        else:
            x, y = x + w / 2, y + h / 2
        uses = [*item.iter(f"{IPTC}rCtype"), *item.iter(f"{IPTC}rRole")]
        may_be_human = not uses or any("human" in "".join(use.itertext()).lower() for use in uses)
        of_uses = {each for use in uses for each in use.iter()}
        label = next((field(x, x.tag) for x in item.iter(f"{IPTC}Name") if x not in of_uses), "")
        if name := field(item, f"{IPTC}PersonInImage") or (label if may_be_human else ""):
            yield Tag(FaceRegion(name, x, y, w, h), IPTC, item)


def _items(array: Element) -> list[Element]:
    return array.findall(f"*/{RDF}li")


def field(structure: Element, name: str) -> str:
    """XMP writes a field as an attribute or as an element, perhaps within an rdf:Description."""
    for element in structure.iter():
        if name in element.attrib:
            return element.attrib[name].strip()
        if element.tag == name:
            return next(filter(None, map(str.strip, element.itertext())), "")
    return ""


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
