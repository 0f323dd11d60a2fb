"""The links in OME-XML, by name and by UUID, between the files that hold one image.

The XML is edited as text, so that all the rest of it stays byte for byte.
"""

import html
import re
import uuid
from collections.abc import Mapping
from typing import BinaryIO

import numpy as np

from imaging.files.metadata.ifd import first_fields
from imaging.files.tiff import tags

_OTHER_PLANES = "the planes in the other files that the OME-XML names"
_FILE_NAME = re.compile(rb"""\b(FileName|MetadataFile)\s*=\s*("[^"<]*"|'[^'<]*')""")
_OWN_UUID = re.compile(rb"""<(?:\w+:)?OME\b[^<>]*?\bUUID\s*=\s*["']([^"'<]+)""")
_UUID = re.compile(rb"urn:uuid:[\w-]+")
# An element that says where some planes are, or where the rest of the metadata is.
_LINK = re.compile(
    rb"<((?:\w+:)?TiffData)\b[^<>]*(?<!/)>\s*<(?:\w+:)?UUID\b[^<>]*>[^<]*(?:</[\w:]+>\s*)?</\1\s*>"
    rb"|<(?:\w+:)?BinaryOnly\b[^<>]*>"
)


def linked_files(file: BinaryIO) -> set[str]:
    """The names that a TIFF's OME-XML links to, relative to its folder. Damage raises nothing."""
    return {
        _name_in(found)
        for field in first_fields(file)[0]
        if field.tag == tags.DESCRIPTION and tags.structure_of(field.value) == tags.OME
        for found in _FILE_NAME.finditer(field.value)
    }


def relinked(
    xml: bytes, old_name: str, new_name: str, renamed: Mapping[str, str], lost: list[str]
) -> bytes:
    """The XML for a file's new copy, linked to the copies in `renamed` and to no other file.

    It is empty if its metadata was all in a file that has no copy. That, and any planes that it no
    longer names, are added to `lost`.
    """
    own_uuid = found[1] if (found := _OWN_UUID.search(xml)) else None
    uuids = {own_uuid}
    without: set[str] = set()

    def relink(link: re.Match[bytes]) -> bytes:
        named, identified = _FILE_NAME.search(link[0]), _UUID.search(link[0])
        name, its_uuid = named and _name_in(named), identified and identified[0]
        is_own = name == old_name or (own_uuid is not None and its_uuid == own_uuid)
        uuids.add(own_uuid if is_own else its_uuid)
        if not (new := new_name if is_own else renamed.get(name or "")):
            without.add(_OTHER_PLANES if link[1] else tags.OME)
            return b""
        quoted = html.escape(new, quote=False).replace('"', "&quot;").encode(errors="replace")
        return _FILE_NAME.sub(lambda found: b'%s="%s"' % (found[1], quoted), link[0])

    xml = _LINK.sub(relink, xml)
    lost += without
    if len(uuids) > 1:  # readers follow UUIDs before names, so a set's copies need their own
        xml = _UUID.sub(lambda found: _derived(found[0]) if found[0] in uuids else found[0], xml)
    return b"" if tags.OME in without else xml


def retyped(xml: bytes, dtype: np.dtype) -> bytes:
    """The XML for pixels of another type."""
    name = {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name).encode()

    def retype(pixels: re.Match[bytes]) -> bytes:
        tag = re.sub(rb"""\sSignificantBits\s*=\s*["']\d+["']""", b"", pixels[0])
        return re.sub(rb"""(\s(?:Pixel)?Type\s*=\s*["'])\w+""", rb"\g<1>" + name, tag)

    return re.sub(rb"<(?:\w+:)?Pixels\b[^<>]*>", retype, xml)


def _name_in(attribute: re.Match[bytes]) -> str:
    return html.unescape(attribute[2][1:-1].decode(errors="replace")).replace("\0", "")


def _derived(old: bytes) -> bytes:
    """A new UUID that every file of the set arrives at by itself."""
    return uuid.uuid5(uuid.NAMESPACE_URL, old.decode()).urn.encode()
