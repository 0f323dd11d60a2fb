"""Editing an XMP packet as text, so that all the rest of it stays byte for byte."""

import hashlib
import re

_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))([1-8])""")
GAIN_MAP, MOTION_VIDEO = "the HDR gain map", "the motion video"
_HAS_EXTENSION = rb"xmpNote:HasExtendedXMP"
_LINK = (
    b'<rdf:Description rdf:about="" xmlns:xmpNote="http://ns.adobe.com/xmp/note/"'
    b' xmpNote:HasExtendedXMP="%s"/>'
)
_DESCRIPTION = re.compile(rb"""<(/?)rdf:Description\b(?:[^<>"']|"[^"<]*"|'[^'<]*')*+>""")
_NAMESPACE = re.compile(rb"""\s(xmlns:[\w.-]+)\s*=\s*(?:"[^"<]*"|'[^'<]*')""")
_WRAPPER = re.compile(rb"\s*<\?xpacket[^<>]*>\s*")
# Properties that speak of data elsewhere in the file, by what a warning calls that data.
_REFERENCES = {
    GAIN_MAP: rb"(?:hdrgm|HDRGainMap):\w+",
    MOTION_VIDEO: rb"G?Camera:(?:MotionPhoto|MicroVideo)\w*",
    "the extended XMP": _HAS_EXTENSION,
    "": rb"G?Container(?:_\d_)?:Directory",
}
# Properties that hold an image themselves.
_IMAGES = {"the images in the XMP": rb"(?:xmp:Thumbnails|xap:Thumbnails|G(?:Image|Depth):Data)"}


def orientation(packet: bytes) -> int | None:
    return int(found[2]) if (found := _ORIENTATION.search(packet)) else None


def for_upright_pixels(packet: bytes) -> bytes:
    return _ORIENTATION.sub(rb"\g<1>1", packet)


def without_attachments(packet: bytes) -> tuple[bytes, list[str]]:
    """The packet for a file of the image alone, and what it no longer announces."""
    return _without_each(packet, _REFERENCES)


def without_images(packet: bytes) -> tuple[bytes, list[str]]:
    """As `without_attachments`, and without the thumbnails and depth maps in the packet too."""
    return _without_each(packet, _REFERENCES | _IMAGES)


def _without_each(packet: bytes, patterns: dict[str, bytes]) -> tuple[bytes, list[str]]:
    gone = []
    for name, pattern in patterns.items():
        shorter = without(packet, pattern)
        if shorter != packet:
            gone.append(name)
        packet = shorter
    return packet, gone


def extension_id(packet: bytes) -> bytes | None:
    """Of the second packet, in which a JPEG keeps what does not fit its first."""
    found = re.search(_HAS_EXTENSION + rb"""\s*(?:=\s*["']|>)\s*(\w{32})""", packet)
    return found[1] if found else None


def joined(packet: bytes, extension: bytes) -> bytes | None:
    """One packet with the properties of both; None if either has no description."""
    head, own, tail = _descriptions(without(packet, _HAS_EXTENSION))
    its_head, more, _ = _descriptions(extension)
    inherited = {found[1]: found[0] for found in _NAMESPACE.finditer(its_head)}

    def declaring(description: bytes) -> bytes:
        opening, at = description.partition(b">")[0], len(b"<rdf:Description")
        declared = _NAMESPACE.findall(opening)
        missing = [
            text for name, text in inherited.items() if name not in declared and text not in head
        ]
        return b"".join([description[:at], *missing, description[at:]])

    return b"".join([head, *own, *map(declaring, more), tail]) if own and more else None


def split(packet: bytes, room: int) -> tuple[bytes, bytes]:
    """A packet that links to an extension, with as many descriptions as fit; and that extension."""
    head, descriptions, tail = _descriptions(packet)
    head, tail = _WRAPPER.sub(b"", head), _WRAPPER.sub(b"", tail)
    kept, moved, room = [], [], room - len(head + tail + _LINK % bytes(32))
    for description in descriptions:
        if len(description) <= room:
            kept.append(description)
            room -= len(description)
        else:
            moved.append(description)
    if not moved:  # only its padding was too long
        return b"".join([head, *kept, tail]), b""
    extension = b"".join([head, *moved, tail])
    digest = hashlib.md5(extension, usedforsecurity=False).hexdigest().upper().encode()
    return b"".join([head, *kept, _LINK % digest, tail]), extension


def _descriptions(packet: bytes) -> tuple[bytes, list[bytes], bytes]:
    """What comes before the outermost descriptions, those, and what comes after."""
    spans, depth, start = [], 0, 0
    for tag in _DESCRIPTION.finditer(packet):
        start = start if depth else tag.start()
        depth += -1 if tag[1] else not tag[0].endswith(b"/>")
        if not depth:
            spans.append((start, tag.end()))
    if not spans:
        return packet, [], b""
    return packet[: spans[0][0]], [packet[slice(*span)] for span in spans], packet[spans[-1][1] :]


def without(packet: bytes, pattern: bytes) -> bytes:
    """A property may be an attribute or an element."""
    packet = re.sub(rb"""\s%s\s*=\s*(?:"[^"<]*"|'[^'<]*')""" % pattern, b"", packet)
    opening, pieces, done = re.compile(rb"<(%s)(?!\w)[^<>]*>" % pattern), [], 0
    while found := opening.search(packet, done):
        closing = b"" if found[0].endswith(b"/>") else b"</%s>" % found[1]
        if (end := packet.find(closing, found.end())) < 0:
            break
        pieces.append(packet[done : found.start()])
        done = end + len(closing)
    return b"".join(pieces) + packet[done:]
