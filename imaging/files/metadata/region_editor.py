"""Adding and removing face regions in an XMP packet, and the keywords that repeat their names.

The packet is edited as text, so every other byte of it stays. What is inserted declares its own
namespaces, and so holds whatever prefixes the packet uses.
"""

import codecs
import html
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element
from xml.parsers import expat

from imaging.errors import InputError
from imaging.files.metadata import regions, xmp
from imaging.files.metadata.regions import (
    AREA,
    DIGIKAM_TAGS,
    DIMENSIONS,
    DRAWN_ON,
    IPTC,
    LIGHTROOM_TAGS,
    MICROSOFT,
    MICROSOFT_LIST,
    MWG,
    OWN,
    RDF,
    FaceRegion,
    Size,
    Tag,
)

_EMPTY = f"""<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?>
<x:xmpmeta xmlns:x="adobe:ns:meta/">
<rdf:RDF xmlns:rdf="{RDF[1:-1]}">
</rdf:RDF>
</x:xmpmeta>
<?xpacket end="w"?>
"""
_NAMESPACES = " ".join(
    f'xmlns:{prefix}="{name[1:-1]}"'
    for prefix, name in {"rdf": RDF, "mwg-rs": MWG, "stArea": AREA, "stDim": DIMENSIONS}.items()
)
_DESCRIPTION = """<rdf:Description rdf:about="{about}" {namespaces}>
 <mwg-rs:Regions rdf:parseType="Resource">
  {dimensions}
  <mwg-rs:RegionList>
   <rdf:Bag>
{items}   </rdf:Bag>
  </mwg-rs:RegionList>
 </mwg-rs:Regions>
</rdf:Description>
"""
_ITEM = """    <rdf:li rdf:parseType="Resource"{namespaces}>
     <mwg-rs:Name>{0}</mwg-rs:Name>
     <mwg-rs:Type>Face</mwg-rs:Type>
     <mwg-rs:Area stArea:x="{1:.6f}" stArea:y="{2:.6f}" stArea:w="{3:.6f}" stArea:h="{4:.6f}" \
stArea:unit="normalized"/>
    </rdf:li>
"""
_DIMENSIONS = '<mwg-rs:AppliedToDimensions{} stDim:w="{}" stDim:h="{}" stDim:unit="pixel"/>'
_MICROSOFT_ITEM = (
    f'<rdf:li xmlns:rdf="{RDF[1:-1]}" xmlns:MPReg="{MICROSOFT[1:-1]}"'
    ' MPReg:PersonDisplayName="{}" MPReg:Rectangle="{:.6f}, {:.6f}, {:.6f}, {:.6f}"/>\n'
)
_MARK = (
    f'<rdf:Description rdf:about="{{}}" xmlns:rdf="{RDF[1:-1]}" xmlns:sparsight="{OWN[1:-1]}"'
    f' sparsight:{DRAWN_ON}="{{}}"/>\n'
)
_OLD_MARK = re.compile(re.escape(_MARK).replace(r"\{\}", '[^"]*').encode())
# The lists in which programs repeat a name, alone or at the end of a path.
_KEYWORD_LISTS = (
    DIGIKAM_TAGS,
    LIGHTROOM_TAGS,
    f"{IPTC}PersonInImage",
    "{http://purl.org/dc/elements/1.1/}subject",
    "{http://ns.microsoft.com/photo/1.0/}LastKeywordXMP",
    "{http://ns.microsoft.com/photo/1.0}LastKeywordXMP",
    "{http://ns.iview-multimedia.com/mediapro/1.0/}CatalogSets",
)
# ACDSee's categories, which digiKam writes too, are XML within the XML.
_CATEGORY = re.compile(rb"(&lt;Category\b[^<>]*?(?:&gt;|>))([^<>]*?)(&lt;/Category(?:&gt;|>))")
_TAG = re.compile(rb"""<(/?[^\s/>]+)(?:[^>"']|"[^"]*"|'[^']*')*>""")
_DECLARATION = re.compile(r"""\A\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)[^>]*>""")


class _Edit(NamedTuple):
    start: int
    end: int
    text: bytes = b""


class RegionEditor:
    """For an image whose pixels are stored at this size. An empty packet will do."""

    def __init__(self, packet: bytes, stored: Size) -> None:
        self._packet = _as_utf8(packet) if packet.strip() else _EMPTY.encode()
        self._root = root = regions.parsed(self._packet)
        if (rdf := next(root.iter(f"{RDF}RDF"), None)) is None:
            raise InputError("its XMP has no RDF in it")
        self._rdf, self._offsets = rdf, _offsets_of(root, self._packet)
        self._about = html.escape(next((each.get(f"{RDF}about", "") for each in rdf), ""))
        self.regions = regions.regions_in(root, stored)

    def edited(
        self,
        kept: Sequence[Tag],
        added: Sequence[Tag],
        frame: Size | None,
        respelled: Callable[[str], str | None] = str,
    ) -> bytes | None:
        """The packet with only these of its tags, and some more; None if that changes nothing.

        Each tag says what it is `drawn_on`. `frame` is the size to declare, if the list has none
        that fits. `respelled` gives what a name among the keywords becomes; None removes it.
        """
        staying = {tag.element for tag in kept}
        gone = [
            x.element
            for x in self.regions.tags
            if x.element is not None and x.element not in staying
        ]
        edits = [*map(self._removal, gone), *self._keywords(respelled, gone)]
        if added:
            edits += self._additions([tag.region for tag in added], kept, frame)
        packet = self._packet
        for start, end, text in sorted(edits, reverse=True):
            packet = packet[:start] + text + packet[end:]
        packet = _CATEGORY.sub(lambda found: _category(found, respelled), packet)
        return None if packet == self._packet else self._marked(packet, [*kept, *added])

    def _additions(
        self, faces: Sequence[FaceRegion], kept: Sequence[Tag], frame: Size | None
    ) -> list[_Edit]:
        """They go first, since some programs stop reading at a region that has no name."""
        edits = []
        if (bag := self._root.find(f".//{MICROSOFT_LIST}Regions/*")) is not None:
            there = {tag.region.name for tag in kept if tag.schema == MICROSOFT}
            items = (_microsoft_item(face) for face in faces if face.name not in there)
            edits.append(self._prepending(bag, "".join(items)))
        present = next(self._root.iter(f"{MWG}Regions"), None)
        if present is None or (listed := present.find(f".//{MWG}RegionList[{RDF}Bag]")) is None:
            description = _DESCRIPTION.format(
                about=self._about,
                namespaces=_NAMESPACES,
                dimensions=_DIMENSIONS.format("", *(frame or self.regions.frame or ())),
                items=_items(faces, ""),
            )
            if present is not None and present.find(f".//{RDF}li") is not None:
                raise InputError("its regions are not in a bag, as the standard has them")
            without_list = [] if present is None else [self._removal(present)]
            return [*edits, *without_list, self._appending(self._rdf, description)]
        if frame:
            edits += map(self._removal, present.iter(f"{MWG}AppliedToDimensions"))
            at = self._tags(listed)[1].end()
            dimensions = _DIMENSIONS.format(f" {_NAMESPACES}", *frame)
            edits.append(_Edit(at, at, dimensions.encode()))
        return [*edits, self._prepending(listed[0], _items(faces, f" {_NAMESPACES}"))]

    def _keywords(self, respelled: Callable[[str], str | None], gone: list[Element]) -> list[_Edit]:
        edits, removed = [], {each for element in gone for each in element.iter()}
        for listed in (each for each in self._root.iter() if each.tag in _KEYWORD_LISTS):
            items = [item for item in listed.iter(f"{RDF}li") if item.text and item not in removed]
            for item in items:
                name = re.split("[/|]", item.text or "")[-1]
                if (new := respelled(name)) == name:
                    continue
                text = (item.text or "").removesuffix(name) + (new or "")
                if new is None or text in (other.text for other in items):
                    edits.append(self._removal(item))
                else:
                    opening, closing = self._tags(item)
                    edits.append(
                        _Edit(opening.end(), closing.start(), html.escape(text, False).encode())
                    )
        return edits

    def _marked(self, packet: bytes, tags: Sequence[Tag]) -> bytes:
        packet = xmp.without(_OLD_MARK.sub(b"", packet), rb"[\w.-]+:" + DRAWN_ON.encode())
        marks = {f"{x.region.x:.4f},{x.region.y:.4f},{x.drawn_on}" for x in tags if x.drawn_on}
        if not marks:
            return packet
        end = packet.rindex(b"</" + self._tags(self._rdf)[0][1])
        return (
            packet[:end]
            + _MARK.format(self._about, " ".join(sorted(marks))).encode()
            + packet[end:]
        )

    def _prepending(self, parent: Element, text: str) -> _Edit:
        opening, closing = self._tags(parent)
        if opening is closing:
            return self._appending(parent, text)
        return _Edit(opening.end(), opening.end(), b"\n" + text.encode())

    def _removal(self, element: Element) -> _Edit:
        opening, closing = self._tags(element)
        return _Edit(opening.start(), closing.end())

    def _appending(self, parent: Element, text: str) -> _Edit:
        opening, closing = self._tags(parent)
        if opening is closing:
            return _Edit(
                opening.end() - 2, opening.end(), b">\n%s</%s>" % (text.encode(), opening[1])
            )
        return _Edit(closing.start(), closing.start(), text.encode())

    def _tags(self, element: Element) -> tuple[re.Match[bytes], re.Match[bytes]]:
        """An element's first tag and its last, which are one if it is empty."""
        opening, closing = (_TAG.match(self._packet, at) for at in self._offsets[element])
        if opening and opening[0].endswith(b"/>"):
            closing = opening
        if not (opening and closing):
            raise InputError("its XMP is not well-formed")
        return opening, closing


def is_bare(packet: bytes) -> bool:
    """Whether it is a packet that was made here, with every region taken out again."""
    start, end = (part.encode() for part in _EMPTY.split("</rdf:RDF>"))
    dimensions = _DIMENSIONS.format("", "", "")
    skeleton = _DESCRIPTION.format(
        about="", namespaces=_NAMESPACES, dimensions=dimensions, items=""
    )
    bare = (
        re.sub(rb"[\s\d]", b"", x)
        for x in (packet, start + skeleton.encode() + b"</rdf:RDF>" + end)
    )
    return len(set(bare)) == 1


def _items(faces: Iterable[FaceRegion], namespaces: str) -> str:
    return "".join(
        _ITEM.format(html.escape(name, quote=False), *area, namespaces=namespaces)
        for name, *area in faces
    )


def _microsoft_item(face: FaceRegion) -> str:
    return _MICROSOFT_ITEM.format(html.escape(face.name), *face.box((1, 1)))


def _category(found: re.Match[bytes], respelled: Callable[[str], str | None]) -> bytes:
    name = html.unescape(found[2].decode())
    if (new := respelled(name)) == name:
        return found[0]
    return b"" if new is None else found[1] + html.escape(html.escape(new)).encode() + found[3]


def _as_utf8(packet: bytes) -> bytes:
    declared = _DECLARATION.match(packet[:200].decode("latin-1"))
    is_wide = packet.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if is_wide else declared[1] if declared else "utf-8"
    try:
        if codecs.lookup(encoding).name != "utf-8":
            packet = _DECLARATION.sub("", packet.decode(encoding)).encode()
    except (LookupError, UnicodeError):
        raise InputError("its XMP is not well-formed") from None
    return packet.lstrip().rstrip(b"\0")


def _offsets_of(root: Element, packet: bytes) -> dict[Element, list[int]]:
    """Where each element starts, and where its closing tag does. `root` is the parsed packet."""
    parser, elements = expat.ParserCreate(), root.iter()
    offsets: dict[Element, list[int]] = {}
    unclosed: list[list[int]] = []

    def opened(*_: object) -> None:
        unclosed.append(offsets.setdefault(next(elements), [parser.CurrentByteIndex]))

    parser.StartElementHandler = opened
    parser.EndElementHandler = lambda _: unclosed.pop().append(parser.CurrentByteIndex)
    parser.Parse(packet, True)
    return offsets
