"""One folder for each person, of links to their photos.

Each folder has a hidden list of what was put there. So a later export removes only its own links,
and a scan does not take them for more photos.
"""

import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from facerec.library import names
from facerec.library.index import Index
from facerec.library.records import Export
from imaging.errors import InputError, explain
from imaging.files.atomic import replacing, require_writable, sweep, write_bytes

_LIST = ".sparsight-links"
# What some file system forbids in a name, or gives a meaning to.
_UNSAFE = re.compile(r'[<>:"/\\|?*]|^\.|[. ]$')
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
_MAX_NAME_BYTES = 200


def exported_in(folder: Path) -> dict[str, int]:
    """The names of the links and copies that an export put in a folder, and their photos' sizes."""
    try:
        listed = json.loads((folder / _LIST).read_bytes())
        return {name: size for name, size in listed.items() if Path(name).name == name}
    except (OSError, ValueError, AttributeError):
        return {}


def export_links(
    index: Index, root: Path, photos: Mapping[str, Sequence[Path]], report: Export
) -> None:
    """`photos` has each person's, by name."""
    root = root.absolute()
    with index.reading() as db:
        query = "SELECT path FROM exports WHERE kind = 'links'"
        recorded = [Path(os.fsdecode(path)) for (path,) in db.execute(query)]
    earlier = [folder for folder in recorded if folder.parent == root]
    if earlier and not root.parent.exists():
        raise InputError(f"{root.parent} is missing; is its drive plugged in?")
    require_writable(root)
    for folder in {*earlier, *(x for x in root.iterdir() if os.path.lexists(x / _LIST))}:
        remove_links(index, folder)
    taken: set[str] = set()
    for name, paths in photos.items():
        free = (each for each in _numbered(_folder_name(name), "") if each.casefold() not in taken)
        folder = root / next(free)
        taken.add(folder.name.casefold())
        with index.writing() as db:
            row = bytes(folder), names.known(db, name).id, name
            db.execute("INSERT INTO exports VALUES (?, 'links', ?, ?)", row)
        try:
            _fill(folder, paths, report)
        except OSError as error:
            report.errors.append(explain(error, folder))


def _folder_name(name: str) -> str:
    safe = _UNSAFE.sub("_", name.encode()[:_MAX_NAME_BYTES].decode(errors="ignore"))
    return f"_{safe}" if _DEVICES.fullmatch(safe) else safe


def _numbered(stem: str, suffix: str) -> Iterator[str]:
    yield stem + suffix
    yield from (f"{stem} ({number}){suffix}" for number in count(2))


def remove_links(index: Index, folder: Path) -> None:
    """Remove what an export put in a person's folder; and the folder, unless it holds more."""
    if not folder.is_symlink():
        for name, size in exported_in(folder).items():
            link = folder / name
            # A copy of another size has been edited, and is the user's own now.
            if link.is_symlink() or (link.is_file() and link.stat().st_size == size):
                link.unlink()
        sweep(folder)
        with suppress(FileNotFoundError, NotADirectoryError):
            (folder / _LIST).unlink()
        with suppress(OSError):
            folder.rmdir()
    with index.writing() as db:
        db.execute("DELETE FROM exports WHERE path = ?", [bytes(folder)])


def _fill(folder: Path, photos: Iterable[Path], report: Export) -> None:
    """The list is written first, so that a kill leaves no link that is not on it."""
    folder.mkdir(exist_ok=True)
    taken, planned = {each.name.casefold() for each in folder.iterdir()}, {}
    for photo in photos:
        name = next(x for x in _numbered(photo.stem, photo.suffix) if x.casefold() not in taken)
        taken.add(name.casefold())
        planned[name] = photo
    sizes = {
        name: photo.stat().st_size if photo.exists() else -1 for name, photo in planned.items()
    }
    write_bytes(folder / _LIST, json.dumps(sizes).encode())
    for name, photo in planned.items():
        _link(folder / name, photo)
        report.links += 1


def _link(link: Path, photo: Path) -> None:
    try:
        link.symlink_to(photo)
    except (OSError, NotImplementedError):
        with photo.open("rb") as source, replacing(link, made_from=[photo]) as copy:
            shutil.copyfileobj(source, copy)
