"""What a file's metadata becomes in memory, and which of it goes into another file.

A format that is written as it was read gets its own parts back, byte for byte. Any other gets the
portable values, which are the keys of `PORTABLE`; whatever else there was is named as lost.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from imaging.files.metadata import exif, xmp

PORTABLE = {
    "icc_profile": "the colour profile",
    "cicp": "the colour space's code points",  # the primaries and the transfer curve
    "exif": "EXIF",
    "xmp": "XMP",
    "iptc": "IPTC",
    "dpi": "the resolution",
    "comment": "the comment",
}
THUMBNAIL = "the EXIF thumbnail"


class Part(NamedTuple):
    """A segment, chunk or tag, as its format stores it."""

    code: Any
    data: Any
    key: str | None = None  # the portable value that it holds
    name: str = ""  # what is lost with it, beyond that value


@dataclass(frozen=True)
class SourceMetadata:
    """What a reader found."""

    format: str
    values: dict[str, Any]  # portable, and true of the upright pixels
    parts: tuple[Part, ...] = ()
    orientation: int = 1
    lost: tuple[str, ...] = ()  # what no output can have
    layout: Any = None  # how the format stored the pixels
    turned_from: int | None = None  # the stored orientation, if the decoder has undone it


@dataclass
class OutputMetadata:
    """What a writer is to store. It adds to `lost` whatever turns out not to fit."""

    values: dict[str, Any]
    parts: list[Part] = field(default_factory=list)
    lost: list[str] = field(default_factory=list)
    orientation: int = 1
    layout: Any = None

    def take(self, *keys: str) -> dict[str, Any]:
        """The values that a format can hold. The others are lost."""
        self.lost += [PORTABLE[key] for key in self.values if key not in keys]
        return {key: value for key, value in self.values.items() if key in keys}


def source_metadata(
    kind: str,
    values: Mapping[str, Any],
    parts: Iterable[Part] = (),
    *,
    orientation: int | None = None,
    lost: Iterable[str] = (),
    layout: Any = None,
) -> SourceMetadata:
    """Unless it is given, the orientation is that of the EXIF, or else of the XMP."""
    kept, parts, lost = {key: value for key, value in values.items() if value}, [*parts], [*lost]
    block, packet = kept.get("exif", b""), kept.get("xmp", b"")
    stored = orientation or exif.orientation(block) or xmp.orientation(packet) or 1
    if not all(0 < side < 2**24 for side in kept.get("dpi", ())):
        del kept["dpi"]
    if stored > 4 and "dpi" in kept:
        kept["dpi"] = kept["dpi"][::-1]
    if block and (stored > 1 or (exif.orientation(block) or 1) > 1):
        kept["exif"] = exif.for_upright_pixels(block, stored)
        if exif.has_thumbnail(block) and parts:
            parts = [
                part._replace(name=THUMBNAIL) if part.key == "exif" else part for part in parts
            ]
        elif exif.has_thumbnail(block):
            lost.append(THUMBNAIL)
    if packet:
        kept["xmp"] = xmp.for_upright_pixels(packet)
    return SourceMetadata(kind, kept, tuple(parts), stored, tuple(lost), layout)


def metadata_for(metadata: Mapping[str, Any], kind: str) -> OutputMetadata:
    values = {key: metadata[key] for key in PORTABLE if metadata.get(key)}
    original = metadata.get("original") or SourceMetadata(kind, {})
    parts, lost, is_same = [*original.parts], [*original.lost], original.format == kind
    layout = original.layout if is_same else None
    if is_same and parts and values == original.values:
        return OutputMetadata({}, parts, lost, original.orientation, layout)
    kept = [part for part in parts if is_same and part.key is None]
    lost += [part.name for part in parts if not is_same or part.key]
    if "xmp" in values and not kept and original.format in ("JPEG", "HEIF", "AVIF"):
        values["xmp"], gone = xmp.without_attachments(values["xmp"])
        lost += gone
    if "exif" in values:
        block = values["exif"]
        block = block if isinstance(block, bytes) else block.tobytes()  # one of Pillow's
        values["exif"] = exif.PREFIX + block.removeprefix(exif.PREFIX)
    return OutputMetadata(values, kept, lost, 1, layout)
