"""Labelled photos: whose photo each file of an untidy folder is, and where XMP puts their face.

What is ambiguous, or left out, gets a warning.
"""

import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from imaging.errors import InputError, explain
from imaging.files.metadata.regions import face_regions, stored_orientation
from imaging.files.picture import Array, Picture
from imaging.files.reader import decode_image, visible_pixels

TaggedBox = tuple[float, float, float, float]  # x, y, width and height, in pixels

_DATE = re.compile(r"(19|20)\d\d(\d{4}|[-_. ].*)?")
_NUMBERING = re.compile(r"([-_. ]*(\(\d+\)|\d))+$")
# What cameras, phones and scanners call a file, once its number is gone.
_NAMELESS = re.compile(
    r"[\W\d_]*((img|mvimg|dsc[fn]?|dcim|pxl|gopr|pict?|p|image|photo|scan|screenshot|untitled)"
    r"([\W\d_].*)?)?",
    re.IGNORECASE,
)
_MAX_LISTED = 5

Parts = dict[str, tuple[str, ...]]  # for each file, the part of its path that is still to be read


class LabelledPhoto(NamedTuple):
    pixels: Array
    label: str
    path: str
    shot: str = ""  # what a database's file name says of the pose or the light
    fraction_read: float = 1.0  # of its folder or database, up to this photo
    box: TaggedBox | None = None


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


def _tagged_box(picture: Picture, packet: bytes, label: str) -> TaggedBox | None:
    """The face that has this name; or a longer or shorter form of it; or that alone has a tag."""
    size = picture.pixels.shape[1], len(picture.pixels)
    found = face_regions(packet, size, stored_orientation(picture))
    once_by_name = {region.name or region: region for region in reversed(found)}
    regions = list(once_by_name.values())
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


def people_of(paths: Iterable[str], source: Path) -> dict[str, str]:
    """The name for each file: that of its person's folder, or if there are none, of the file."""
    parts, wrappers = _unwrapped({path: PurePosixPath(path).parts for path in paths})
    labels = {path: own[0] for path, own in parts.items() if len(own) > 1}
    if labels:
        _warn_of_ambiguity(parts, set(labels.values()), wrappers, source)
    else:
        labels = _named_by_files(parts, source)
    if not labels:
        raise InputError(f"{source}: no named photos; it needs one subfolder for each person")
    if unnamed := [path for path in parts if path not in labels]:
        _warn(f"{source}: skipped what is in no person's folder: {_listed(unnamed)}")
    return _merged(labels)


def _unwrapped(parts: Parts) -> tuple[Parts, list[str]]:
    """Step through a lone folder that holds the people, and through years that each hold them."""
    wrappers: list[str] = []
    while parts and all(len(own) > 2 for own in parts.values()):
        outer, inner = ({own[level] for own in parts.values()} for level in (0, 1))
        if _are_dates(inner) and not _are_dates(outer):  # the folder is a person, sorted by year
            break
        if len(outer) > 1 and not _are_dates(outer):
            break
        parts, wrappers = {path: own[1:] for path, own in parts.items()}, sorted(outer)
    return parts, wrappers


def _are_dates(names: Iterable[str]) -> bool:
    return all(_DATE.fullmatch(name) for name in names)


def _warn_of_ambiguity(parts: Parts, names: set[str], wrappers: list[str], source: Path) -> None:
    dates = [name for name in names if _DATE.fullmatch(name)]
    if dates and not any(name.isdigit() for name in names.difference(dates)):
        _warn(f"{source}: enrolled as people, though they look like dates: {_listed(dates)}")
    elif wrappers and source.is_dir():
        _warn(
            f"{source}: the subfolders of {_listed(wrappers)} are taken as people: {_listed(names)}"
        )
    elif len(names) == 1:
        inner = {own[1] for own in parts.values() if len(own) > 2}
        if len(inner) > 1 and not _are_dates(inner):
            _warn(f"{source}: {_listed(inner)} are all taken as one person, {min(names)}")


def _named_by_files(parts: Parts, source: Path) -> dict[str, str]:
    stems = {path: PurePosixPath(path).stem for path in parts}
    labels = {path: _NUMBERING.sub("", stem) for path, stem in stems.items()}
    labels = {path: label for path, label in labels.items() if not _NAMELESS.fullmatch(label)}
    if len(labels) > 1 and len(names := set(labels.values())) == 1:
        _warn(f"{source}: the files differ only by number, so all are taken as {min(names)}")
    return labels


def _merged(labels: dict[str, str]) -> dict[str, str]:
    """Names that differ only in case or spacing become the spelling that has the most photos."""
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    for label in labels.values():
        spellings[name_key(label)][unicodedata.normalize("NFC", label)] += 1
    chosen = {}
    for key, counts in spellings.items():
        *_, best = max((count, name == name.strip(), name) for name, count in counts.items())
        chosen[key] = best.strip() or best
        if len(counts) > 1:
            _warn(f"{' and '.join(map(repr, counts))} are taken as one person, {chosen[key]}")
    return {path: chosen[name_key(label)] for path, label in labels.items()}


def _listed(names: Iterable[str]) -> str:
    ordered = sorted(names)
    rest = len(ordered) - _MAX_LISTED
    return ", ".join(ordered[:_MAX_LISTED]) + (f" and {rest:,} more" if rest > 0 else "")


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)
