"""Which files there are, and which have gone."""

import fnmatch
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from facerec.library.export.links import exported_in
from facerec.library.index import Db, Index
from facerec.library.records import Scan
from imaging.errors import explain
from imaging.files.formats import RAW, VIDEO, files_under, format_of_name, is_image
from imaging.files.metadata.companions import Folder

# The folders of an Apple Photos library that hold the user's own files. The rest are derived.
_APPLE_ORIGINALS = "originals", "masters"


class File(NamedTuple):
    """A row of `files`, but for its photo. Paths are absolute, in the file system's own bytes."""

    path: bytes
    stamp: str
    sidecar_stamp: str  # of all its companions; empty if it has none
    root: bytes  # the folder that was scanned
    mount: bytes  # of its drive


class Exclusions(NamedTuple):
    """Each pattern, with the folder that was being scanned when it was given."""

    patterns: list[tuple[Path, str]]

    @classmethod
    def updated(
        cls, index: Index, roots: Sequence[Path], added: Iterable[str], removed: Iterable[str]
    ) -> "Exclusions":
        rows = [(bytes(root), os.fsencode(x.strip("/"))) for x in added for root in roots]
        if (gone := [[os.fsencode(pattern.strip("/"))] for pattern in removed]) or rows:
            with index.writing() as db:
                db.executemany("DELETE FROM exclusions WHERE pattern = ?", gone)
                db.executemany("INSERT OR IGNORE INTO exclusions VALUES (?, ?)", rows)
        with index.reading() as db:
            rows = db.execute("SELECT root, pattern FROM exclusions").fetchall()
        return cls([(Path(os.fsdecode(root)), os.fsdecode(pattern)) for root, pattern in rows])

    def match(self, path: Path) -> bool:
        """By its name or by its path from that folder; or by those of a folder that it is in."""
        for root, pattern in self.patterns:
            if root in path.parents:
                below = path.relative_to(root)
                names = [*below.parts, *(each.as_posix() for each in [below, *below.parents[:-1]])]
                if fnmatch.filter(names, pattern):
                    return True
        return False


def stamp_of(*paths: Path) -> str:
    """Files' sizes and times of modification, which tell whether they must be read again."""
    return ", ".join(f"{x.st_size} {x.st_mtime_ns}" for x in map(Path.stat, paths))


def files_in(
    inputs: Sequence[Path], exclusions: Exclusions, report: Scan, on_error: Callable[[str], None]
) -> Iterator[tuple[File, list[Path]]]:
    """The images among absolute paths and under them, each with its companions."""
    exported, mount_of = functools.cache(exported_in), functools.cache(_mount_of)
    listed = functools.lru_cache(32)(Folder)

    def is_wanted(path: Path) -> bool:
        if exclusions.match(path) or path.name in exported(path.parent):
            return False
        if path.parent.suffix == ".photoslibrary":
            return path.name.lower() in _APPLE_ORIGINALS
        if (kind := format_of_name(path)) is RAW:
            if listed(path.parent).has_stand_in(path.name):
                return False
            report.raw += not RAW.is_installed
            return RAW.is_installed
        if kind:
            return True
        report.videos += path.suffix[1:].lower() in VIDEO.suffixes.split()
        report.pdfs += path.suffix.lower() == ".pdf"
        report.linked_folders += path.is_symlink() and path.is_dir()
        return not _has_no_media(path)

    for given in inputs:
        root, paths = given.parent, iter([given])
        if given.is_dir():
            root = given
            found = files_under(
                given, recursive=True, on_error=lambda e: on_error(explain(e)), is_wanted=is_wanted
            )
            paths = filter(is_image, found)
        for path in paths:
            try:
                stamp, companions = stamp_of(path), listed(path.parent).companions(path.name)
                stamps = stamp, stamp_of(*companions)
            except OSError as error:
                on_error(explain(error, path))
            else:
                yield (
                    File(bytes(path), *stamps, bytes(root), bytes(mount_of(path.parent))),
                    companions,
                )


def replaced_twins(new: Iterable[bytes], unseen: Iterable[bytes]) -> dict[bytes, bytes]:
    """For a new file, the path of the same photo that it now stands in for: its RAW file, or the
    JPEG that was deleted beside it."""

    def stem(path: bytes) -> bytes:
        return path.rpartition(b".")[0].lower()

    def is_raw(path: bytes) -> bool:
        return format_of_name(os.fsdecode(path)) is RAW

    by_stem = {stem(path): path for path in unseen}
    pairs = ((path, by_stem.get(stem(path))) for path in new)
    return {path: old for path, old in pairs if old and (is_raw(path) or is_raw(old))}


def _has_no_media(folder: Path) -> bool:
    """Android's sign for a folder of caches, stickers and the like."""
    return os.path.lexists(folder / ".nomedia")


def _mount_of(folder: Path) -> Path:
    real = folder.resolve()
    return next(filter(os.path.ismount, [real, *real.parents]), Path(real.anchor))


def is_known_folder(db: Db, folder: Path) -> bool:
    """Whether the library has files from under it."""
    prefix = bytes(folder / "_")[:-1]
    query = "SELECT 1 FROM files WHERE substr(path, 1, ?) = ?"
    return bool(db.execute(query, [len(prefix), prefix]).fetchone())


def has_a_file(db: Db, photo: int) -> bool:
    """Whether any of the paths that the library has for a photo is still there."""
    paths = db.execute("SELECT path FROM files WHERE photo = ?", [photo]).fetchall()
    return not all(_is_missing(path) for (path,) in paths)


def gone_and_offline(
    index: Index, seen: set[bytes], scanned: Sequence[Path], exclusions: Exclusions
) -> tuple[list[bytes], int]:
    """Of the files that are gone or now excluded: those to drop, and the number to keep.

    A file is kept if its drive is not mounted, or if the folder that it was scanned in is missing
    or empty, as an unplugged drive's is. It is dropped all the same if its photo is elsewhere.
    """
    with index.reading() as db:
        rows = db.execute("SELECT path, photo, root, mount FROM files").fetchall()
    missing = {path for path, *_ in rows if path not in seen and _is_missing(path)}
    present = {photo for path, photo, *_ in rows if path not in missing}

    @functools.cache
    def is_online(root: bytes, mount: bytes) -> bool:
        folder = Path(os.fsdecode(root))
        around = [folder, *(each for each in scanned if each in folder.parents)]
        return os.path.ismount(mount) and any(map(_has_entries, around))

    gone = [
        path
        for path, photo, root, mount in rows
        if path in missing and (photo in present or is_online(root, mount))
    ]
    unseen = (path for path, *_ in rows if path not in seen and path not in missing)
    excluded = [path for path in unseen if exclusions.match(Path(os.fsdecode(path)))]
    return gone + excluded, len(missing) - len(gone)


def _is_missing(path: bytes) -> bool:
    try:
        Path(os.fsdecode(path)).stat()
    except OSError as error:  # any other error says nothing of whether it is there
        return isinstance(error, FileNotFoundError | NotADirectoryError)
    return False


def _has_entries(folder: Path) -> bool:
    try:
        return any(folder.iterdir())
    except OSError:
        return False
