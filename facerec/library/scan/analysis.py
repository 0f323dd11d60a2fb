"""From a photo's bytes to its faces."""

from typing import NamedTuple

import cv2
import numpy as np

from facerec.describe import embeddings_of
from facerec.find.finder import Finder
from facerec.find.framing import FoundFace, Framing
from facerec.find.photo import SearchedPhoto, thumbnail
from facerec.gallery.setup import CHIP_IN_FRAME
from facerec.images import Box, grey
from facerec.library.faces import fingerprint
from facerec.library.scan.tags import date_in, iso_date
from imaging.errors import InputError
from imaging.files.metadata import exif
from imaging.files.metadata.regions import pixel_digest, stored_orientation
from imaging.files.picture import Array, Picture
from imaging.files.reader import decode_image, visible_pixels

# As in a gallery of whole photos, so that a library's faces can be saved as one.
FRAMING = Framing((49, 61), square=CHIP_IN_FRAME)
_FINDER = Finder(FRAMING, examples=np.empty(0))


class NewFace(NamedTuple):
    box: Box
    quality: float
    embedding: Array
    thumbnail: bytes  # a JPEG file
    crop: bytes  # a grey PNG file, in `FRAMING`


class Analysis(NamedTuple):
    size: tuple[int, int]  # as it displays
    orientation: int
    xmp: bytes
    faces: list[NewFace]
    pixels: str  # their digest
    fingerprint: bytes | None = None
    taken: str | None = None


def analyse(name: str, content: bytes, with_faces: bool = True) -> Analysis:
    picture = decode_image(content, name)
    photo = SearchedPhoto(visible_pixels(picture, name))
    found = [face for face in (_FINDER.find(photo) if with_faces else ()) if face.is_certain]
    pairs = zip(found, embeddings_of(found, 1), strict=True)
    faces = [_new_face(photo, face, embedding) for face, embedding in pairs]
    step, xmp = 1 + max(photo.size) // 512, picture.metadata.get("xmp", b"")
    details = (
        pixel_digest(picture),
        fingerprint(grey(photo.pixels[::step, ::step])),
        _taken(picture),
    )
    return Analysis(photo.size, stored_orientation(picture), xmp, faces, *details)


def _taken(picture: Picture) -> str | None:
    try:
        from_exif = iso_date(exif.taken(picture.metadata.get("exif", b"")))
        return from_exif or date_in(picture.metadata.get("xmp", b""))
    except InputError:  # the XMP is damaged
        return None


def _new_face(photo: SearchedPhoto, face: FoundFace, embedding: Array) -> NewFace:
    return NewFace(
        face.box, face.quality, embedding, thumbnail(photo, face.box), packed_crop(face.pixels)
    )


def packed_crop(pixels: Array) -> bytes:
    """From grey floats, where white is 1."""
    return bytes(cv2.imencode(".png", np.rint(255 * pixels.clip(0, 1)).astype(np.uint8))[1])
