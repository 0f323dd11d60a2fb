"""The files beside a photo that describe it: XMP sidecars, Picasa's list and Takeout's notes."""

import configparser
import functools
import json
import os
import re
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath

from imaging.errors import InputError
from imaging.files.formats import RAW, format_of_name
from imaging.files.metadata.regions import FaceRegion

_PICASA = ".picasa.ini", "picasa.ini"
# Takeout cuts the name of its notes to this many characters, before the extension.
_MAX_TAKEOUT_NAME = 46
_OWNER = re.compile(rb"""SidecarForExtension\s*(?:=\s*["']|[^<>]*>)\s*(\w+)""")


class Folder:
    """One listing, since asking for every name that a companion might have is slow."""

    def __init__(self, path: Path) -> None:
        self.path, names = path, sorted(os.listdir(path))  # noqa: PTH208
        self._spelled = {name.lower(): name for name in names}
        self._images_by_stem = defaultdict(list)
        for name in filter(format_of_name, names):
            self._images_by_stem[Path(name).stem.lower()].append(name)

    def companions(self, photo: str) -> list[Path]:
        """The one that counts most comes first."""
        others = self._first(*_PICASA), self._first(*_takeout_names(photo))
        raws = [name for name in self._namesakes(photo) if format_of_name(name) is RAW]
        of_raws = [self._first(sidecar_names(name)[0]) for name in raws]
        return [*self.sidecars(photo), *filter(None, [*of_raws, *others])]

    def has_stand_in(self, raw: str) -> bool:
        """Whether a RAW file's photo is here as a JPEG or the like, or as an earlier RAW file."""
        return any(format_of_name(name) is not RAW or name < raw for name in self._namesakes(raw))

    def sidecars(self, photo: str) -> list[Path]:
        """`STEM.xmp` counts if it says that it is for this file, or if no other could be meant.

        A RAW file is taken to show the same picture.
        """
        long, short = (self._first(name) for name in sidecar_names(photo))
        if short and short != long:
            others = [name for name in self._namesakes(photo) if format_of_name(name) is not RAW]
            if others and _owner_of(short) != Path(photo).suffix[1:].lower():
                short = None
        return list(dict.fromkeys(filter(None, [long, short])))

    def editable_sidecars(self, photo: str) -> list[Path]:
        """All that are this photo's alone, as programs differ in which they read; or a new one."""
        long, short = (self.path / name for name in sidecar_names(photo))
        own = [
            x
            for x in self.sidecars(photo)
            if x.name.lower() == long.name.lower() or not self._namesakes(photo)
        ]
        return own or [long if len(os.fsencode(long.name)) <= 255 else short]

    def _namesakes(self, photo: str) -> list[str]:
        return [name for name in self._images_by_stem[Path(photo).stem.lower()] if name != photo]

    def _first(self, *names: str) -> Path | None:
        found = next(filter(None, (self._spelled.get(name.lower()) for name in names)), None)
        return self.path / found if found else None


def sidecar_names(photo: str) -> list[str]:
    """Where a photo's XMP may be kept beside it, in order of preference."""
    return [f"{photo}.xmp", str(PurePosixPath(photo).with_suffix(".xmp"))]


def _owner_of(sidecar: Path) -> str | None:
    try:
        found = _OWNER.search(sidecar.read_bytes())
    except OSError:
        return None
    return found[1].decode().lower() if found else None


def _takeout_names(photo: str) -> list[str]:
    """`a(1).jpg` has its number at the end, and `a-edited.jpg` has the notes of `a.jpg`."""
    path = PurePosixPath(photo)
    stems = [(path.stem, ""), (path.stem.removesuffix("-edited"), "")]
    if numbered := re.fullmatch(r"(.*)(\(\d+\))", path.stem):
        stems.append((numbered[1], numbered[2]))
    names = []
    for stem, number in dict.fromkeys(stems):
        whole = f"{stem}{path.suffix}.supplemental-metadata"
        shortest = min(len(stem + path.suffix), _MAX_TAKEOUT_NAME)
        names += [f"{whole[:n]}{number}.json" for n in range(len(whole), shortest - 1, -1)]
    return [*names, f"{path.stem}.json"]


def takeout_notes(content: bytes) -> tuple[list[str], str | None]:
    """Who is in a photo, and when it was taken. Any other JSON says nothing."""
    try:
        notes = json.loads(content)
        names = [person["name"] for person in notes.get("people", ())]
        seconds = int(notes.get("photoTakenTime", {}).get("timestamp", 0))
        return names, datetime.fromtimestamp(seconds, UTC).isoformat() if seconds else None
    except (ValueError, TypeError, AttributeError, LookupError, OverflowError, OSError):
        return [], None


def picasa_faces(content: bytes, photo: str) -> list[FaceRegion]:
    """One photo's named faces in a folder's list."""
    sections, faces = _sections(content), []
    contacts = sections.get("contacts2", {})
    listed = sections.get(photo.lower(), {}).get("faces") or ""
    for digits, contact in re.findall(r"rect64\(([0-9a-f]{1,16})\),(\w+)", listed.lower()):
        left, top, right, bottom = (int(digits, 16) >> shift & 0xFFFF for shift in (48, 32, 16, 0))
        area = (left + right) / 2, (top + bottom) / 2, right - left, bottom - top
        if name := (contacts.get(contact) or "").partition(";")[0]:
            faces.append(FaceRegion(name, *(side / 0xFFFF for side in area)))
    return faces


@functools.lru_cache(1)
def _sections(content: bytes) -> dict[str, dict[str, str]]:
    parser = configparser.ConfigParser(strict=False, interpolation=None, allow_no_value=True)
    try:
        parser.read_string(content.decode("utf-8-sig"))
    except (configparser.Error, UnicodeError):
        raise InputError("its Picasa list is not well-formed UTF-8") from None
    return {name.lower(): dict(section) for name, section in parser.items()}
