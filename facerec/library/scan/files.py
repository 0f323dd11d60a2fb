"""Which files there are, and which have gone."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from facerec.library.export.links import exported_in
from facerec.library.index import Db, Index
from facerec.library.records import Scan
from imaging.errors import explain
from imaging.files.formats import RAW, format_of_name, images_in
from imaging.files.metadata.regions import sidecar_of


class File(NamedTuple):
    """A row of `files`, but for its photo. Paths are absolute, in the file system's own bytes."""

    path: bytes
    stamp: str
    sidecar_stamp: str  # empty if it has no sidecar
    root: bytes  # the folder that was scanned
    mount: bytes  # of its drive


def stamp_of(path: Path | None) -> str:
    """A file's size and time of modification, which tell whether it must be read again."""
    if path is None:
        return ""
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns}"


def files_in(
    inputs: Sequence[Path], report: Scan, on_error: Callable[[str], None]
) -> Iterator[File]:
    """The images among absolute paths and under them, less the links that an export made."""
    exported, mount_of = functools.cache(exported_in), functools.cache(_mount_of)
    for given in inputs:
        root, paths = given.parent, iter([given])
        if is_folder := given.is_dir():
            root = given
            paths = images_in(given, recursive=True, on_error=lambda e: on_error(explain(e)))
        for path in paths:
            if is_folder and format_of_name(path) is RAW:
                report.raw += 1
            elif path.name not in exported(folder := path.parent):
                try:
                    stamps = stamp_of(path), stamp_of(sidecar_of(path))
                except OSError as error:
                    on_error(explain(error, path))
                else:
                    yield File(bytes(path), *stamps, bytes(root), bytes(mount_of(folder)))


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
    index: Index, seen: set[bytes], scanned: Sequence[Path]
) -> tuple[list[bytes], int]:
    """Of the files that are no longer there: those to drop, and the number to keep.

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
    return gone, len(missing) - len(gone)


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
