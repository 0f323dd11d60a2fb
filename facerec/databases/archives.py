"""The files of a folder or a zip archive, as one kind of thing. Nothing is ever unpacked."""

import functools
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from imaging.errors import InputError
from imaging.files.formats import is_clutter
from imaging.files.reading import read_bytes

MOST_UNPACKED_BYTES = 16 * 2**30
MOST_MEMBER_BYTES = 2**29
_DEEPEST = 4

Members = dict[str, Callable[[], bytes]]


@contextmanager
def members_of(source: Path) -> Iterator[Members]:
    """Each file's path, with forward slashes, and a function that reads it."""
    if source.is_dir():
        yield dict(_walk(source, "", _DEEPEST))
        return
    with open_zip(source) as archive:
        yield {
            name: functools.partial(_read_member, archive, member)
            for member in archive.infolist()
            if not (name := member.filename.replace("\\", "/")).endswith("/")
            and not any(map(is_clutter, PurePosixPath(name).parts))
        }


def open_zip(path: Path) -> zipfile.ZipFile:
    """Open an archive, unless it points outside itself or claims an absurd size."""
    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise InputError(f"{path}: not a zip archive, or a truncated one") from None
    sizes = [member.file_size for member in archive.infolist()]
    paths = [PurePosixPath(name.replace("\\", "/")) for name in archive.namelist()]
    if any(member.is_absolute() or ".." in member.parts for member in paths):
        fault = "a member's path leads outside the archive"
    elif sum(sizes) > MOST_UNPACKED_BYTES or max(sizes, default=0) > MOST_MEMBER_BYTES:
        fault = "it unpacks to more than 16 GiB, or holds a file of more than 512 MiB"
    else:
        return archive
    archive.close()
    raise InputError(f"{path}: refused: {fault}")


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    try:
        return archive.read(member)
    except Exception as error:  # zlib, bz2 and lzma each have their own
        raise InputError(f"{archive.filename}: {member.filename} is damaged") from error


def _walk(folder: Path, prefix: str, depth: int) -> Iterator[tuple[str, Callable[[], bytes]]]:
    with os.scandir(folder) as entries:
        found = sorted((entry.name, entry.is_dir()) for entry in entries)
    for name, is_folder in found:
        if is_clutter(name):
            continue
        if not is_folder:
            yield prefix + name, functools.partial(read_bytes, folder / name)
        elif depth:
            yield from _walk(folder / name, f"{prefix}{name}/", depth - 1)
