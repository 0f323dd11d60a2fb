"""IPTC records, which JPEG files hold inside a list of Photoshop's resources."""

import struct

_RECORDS, _DIGEST = 0x404, 0x425


def _resources(block: bytes) -> dict[int, bytes]:
    found, at = {}, 0
    while block[at : at + 4] == b"8BIM" and at + 12 <= len(block):
        number, name_length = struct.unpack_from(">HB", block, at + 4)
        start = at + 12 + name_length // 2 * 2
        size = int.from_bytes(block[start - 4 : start])
        found[number], at = block[start : start + size], start + size + size % 2
    return found


def records_in(block: bytes) -> bytes:
    return _resources(block).get(_RECORDS, b"")


def holds_more(block: bytes) -> bool:
    return bool(_resources(block).keys() - {_RECORDS, _DIGEST})


def as_resources(records: bytes) -> bytes:
    head = struct.pack(">4sHHI", b"8BIM", _RECORDS, 0, len(records))
    return head + records + bytes(len(records) % 2)
