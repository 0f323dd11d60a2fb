"""One labelled photo, with the place of its person's face if XMP gives it."""

import re
import unicodedata
import warnings
from collections.abc import Callable
from typing import NamedTuple

from imaging.errors import InputError, explain
from imaging.files.metadata.regions import face_regions, stored_orientation
from imaging.files.picture import Array, Picture
from imaging.files.reader import decode_image, visible_pixels

Place = tuple[float, float, float, float]  # x, y, width and height, in pixels


class LabelledPhoto(NamedTuple):
    pixels: Array
    label: str
    path: str
    shot: str = ""  # what a database's file name says of the pose or the light
    fraction_read: float = 1.0  # of its folder or database, up to this photo
    box: Place | None = None


def name_key(name: str) -> str:
    """What is left of a name without its case, and with any run of spaces or underscores as one."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().replace("_", " ").split())


def labelled_photo(
    content: bytes, label: str, path: str, read_sidecar: Callable[[], bytes] | None
) -> LabelledPhoto:
    """A tag in the sidecar comes before one in the photo, since programs edit the sidecar."""
    picture, box = decode_image(content, path), None
    for read in filter(None, [read_sidecar, lambda: picture.metadata.get("xmp", b"")]):
        try:
            box = box or _tagged_box(picture, read(), label)
        except (InputError, OSError) as error:
            warnings.warn(f"{path}: a face tag may be missed: {explain(error)}", stacklevel=2)
    return LabelledPhoto(visible_pixels(picture, path), label, path, box=box)


def _tagged_box(picture: Picture, packet: bytes, label: str) -> Place | None:
    """The face that has this name; or a longer or shorter form of it; or that alone has a tag."""
    size = picture.pixels.shape[1], len(picture.pixels)
    found = face_regions(packet, size, stored_orientation(picture))
    regions = list(
        {region.name or region: region for region in reversed(found)}.values()
    )  # each name once
    own, names = _words(label), [_words(region.name) for region in regions]
    if own in names:
        return regions[names.index(own)].box(size)
    similar = [
        r for r, name in zip(regions, names, strict=True) if name and (name < own or own < name)
    ]
    if len(similar) == 1 or names == [set()]:
        return (similar or regions)[0].box(size)
    return None


def _words(name: str) -> set[str]:
    return set(re.findall(r"\w+", name_key(name)))
