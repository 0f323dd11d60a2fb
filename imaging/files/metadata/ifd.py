"""The directories of tags that TIFF files and EXIF blocks are made of. Values stay bytes."""

import io
import struct
from collections.abc import Iterable
from typing import BinaryIO, NamedTuple

BYTE, TEXT, SHORT, LONG, RATIONAL, UNDEFINED, LONG8 = 1, 2, 3, 4, 5, 7, 16
POINTER_KINDS = (13, 18)
EXIF_DIRECTORY, GPS_DIRECTORY, _INTEROPERABILITY, _MAKER_NOTE = 34665, 34853, 40965, 37500
_BYTES_OF_KIND = dict(enumerate([1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4], 1)) | {16: 8, 17: 8, 18: 8}
# The lengths of the names that makers put before the directory in their notes.
_MAKER_NOTE_HEADERS = (0, 6, 8, 12)


class TiffFormat(NamedTuple):
    order: str = "<"
    big: bool = False

    @classmethod
    def of(cls, head: bytes) -> "TiffFormat":
        return cls("<" if head[:2] == b"II" else ">", b"+" in head[2:4])

    @property
    def length(self) -> struct.Struct:
        return struct.Struct(self.order + "HQ"[self.big])

    @property
    def offset(self) -> struct.Struct:
        return struct.Struct(self.order + "IQ"[self.big])

    @property
    def entry(self) -> struct.Struct:
        return struct.Struct(self.order + ("HHQ8s" if self.big else "HHI4s"))

    @property
    def header(self) -> bytes:
        """Of a classic file whose first directory comes next."""
        return (b"II" if self.order == "<" else b"MM") + struct.pack(self.order + "HI", 42, 8)


class Field(NamedTuple):
    tag: int
    kind: int
    value: bytes
    at: int = 0  # where the value was read from
    children: tuple["Field", ...] | None = None  # of the directory that it points to

    def number(self, tiff_format: TiffFormat) -> float | None:
        """The value, if it is one whole number or fraction."""
        code = {SHORT: "H", LONG: "I", RATIONAL: "II"}.get(self.kind)
        if code is None or len(self.value) != _BYTES_OF_KIND[self.kind]:
            return None
        top, bottom = (*struct.unpack(tiff_format.order + code, self.value), 1)[:2]
        return top / bottom if bottom else None


class Directory(NamedTuple):
    fields: list[Field]
    link_at: int  # where the next directory's offset stands
    following: int  # that offset, or 0
    is_whole: bool  # no field had to be passed over as damaged


def first_offset(file: BinaryIO, tiff_format: TiffFormat) -> int:
    file.seek(tiff_format.offset.size)
    return int(tiff_format.offset.unpack(file.read(tiff_format.offset.size))[0])


def read_directory(
    file: BinaryIO,
    offset: int,
    tiff_format: TiffFormat,
    pointers: tuple[int, ...] = (EXIF_DIRECTORY, GPS_DIRECTORY),
) -> Directory:
    """Read a directory, and those that its `pointers` lead to. Damage raises nothing."""
    size, entry, word = file.seek(0, io.SEEK_END), tiff_format.entry, tiff_format.offset
    if not 0 < offset <= size - tiff_format.length.size:
        return Directory([], 0, 0, False)
    file.seek(offset)
    (count,), start = tiff_format.length.unpack(file.read(tiff_format.length.size)), file.tell()
    table = file.read(min(count, 0xFFFF, (size - start) // entry.size) * entry.size)
    (following,) = word.unpack(file.read(word.size).ljust(word.size, b"\0"))
    fields, room, is_whole = [], size, len(table) == count * entry.size
    for i, (tag, kind, n_values, inline) in enumerate(entry.iter_unpack(table), 1):
        length = n_values * _BYTES_OF_KIND.get(kind, 0)
        at = start + i * entry.size - word.size if length <= word.size else word.unpack(inline)[0]
        if kind not in _BYTES_OF_KIND or length > min(room, size - at):
            is_whole = False
            continue
        file.seek(at)
        field, room = Field(tag, kind, file.read(length), at), room - length
        if tag in pointers:
            pointers = tuple(other for other in pointers if other != tag)
            target = int.from_bytes(
                field.value[:8], "little" if tiff_format.order == "<" else "big"
            )
            deeper = (_INTEROPERABILITY,) if tag == EXIF_DIRECTORY else ()
            child = read_directory(file, target, tiff_format, deeper)
            field = field._replace(children=tuple(child.fields))
            is_whole &= child.is_whole
        fields.append(field)
    return Directory(fields, start + len(table), following, is_whole)


def first_fields(file: BinaryIO) -> tuple[list[Field], TiffFormat]:
    """Those of a TIFF file's first directory; none, if the file is too short to have one."""
    file.seek(0)
    tiff_format = TiffFormat.of(head := file.read(16))
    offset = first_offset(file, tiff_format) if len(head) == 16 else 0
    return read_directory(file, offset, tiff_format, ()).fields, tiff_format


def link_offset(n_fields: int, tiff_format: TiffFormat) -> int:
    """How far into a directory the next one's offset stands."""
    return tiff_format.length.size + n_fields * tiff_format.entry.size


def directory_bytes(fields: Iterable[Field], offset: int, tiff_format: TiffFormat) -> bytes:
    """A directory and its values, to stand at an even `offset`. No directory follows it."""
    ordered, word = sorted(fields, key=lambda field: field.tag), tiff_format.offset
    table, values = bytearray(tiff_format.length.pack(len(ordered))), bytearray()
    for tag, kind, value, was_at, children in ordered:
        at = offset + link_offset(len(ordered), tiff_format) + word.size + len(values)
        if children is not None:
            values += directory_bytes(children, at, tiff_format)
            kind, value = LONG8 if tiff_format.big else LONG, word.pack(at)
        n_values = len(value) // _BYTES_OF_KIND[kind]
        if len(value) > word.size:
            values += (
                _moved_note(value, was_at, at, tiff_format.order) if tag == _MAKER_NOTE else value
            )
            values += bytes(len(values) % 2)
            value = word.pack(at)
        table += tiff_format.entry.pack(tag, kind, n_values, value)
    return bytes(table + word.pack(0) + values)


def _moved_note(note: bytes, old: int, new: int, order: str) -> bytes:
    """A maker note for another place. Some makers count offsets from the start of the file."""
    classic = TiffFormat(order)
    if new + len(note) >= 2**32:
        return note
    for heading in _MAKER_NOTE_HEADERS:
        (count,) = classic.length.unpack(note[heading : heading + 2].ljust(2, b"\0"))
        end, offsets = heading + link_offset(count, classic), {}
        if end > len(note):
            continue
        for place in range(heading + 2, end, 12):
            _, kind, n_values, inline = classic.entry.unpack_from(note, place)
            if n_values * _BYTES_OF_KIND.get(kind, 0) > 4:
                offsets[place + 8] = classic.offset.unpack(inline)[0]
        if offsets and all(end <= offset - old < len(note) for offset in offsets.values()):
            if note[-8:] == classic.header[:4] + classic.offset.pack(old % 2**32):
                offsets[len(note) - 4] = old  # Canon ends its note with the note's own offset
            moved = bytearray(note)
            for place, offset in offsets.items():
                classic.offset.pack_into(moved, place, offset - old + new)
            return bytes(moved)
    return note
