"""Confirmed names as face regions, in the XMP sidecar beside each photo."""

import functools
import os
import sqlite3
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from facerec.library import names
from facerec.library.faces import box_of, overlap, region_of
from facerec.library.index import Db, Index
from facerec.library.records import Export
from facerec.library.scan.files import stamp_of
from facerec.library.scan.tags import Placed, file_at, placed, read_tags, record_tags
from imaging.errors import InputError, explain
from imaging.files.atomic import replacing, sweep
from imaging.files.metadata.companions import Folder
from imaging.files.metadata.region_editor import RegionEditor, is_bare
from imaging.files.metadata.regions import MWG, Tag, stored_size


def export_sidecars(index: Index, report: Export, only_to_forget: bool) -> None:
    """Write the decisions; then clean sidecars that lost their photo or hold a forgotten name."""
    with index.reading() as db:
        query = "SELECT path, name IS NULL FROM exports WHERE kind = 'sidecar'"
        recorded = [(Path(os.fsdecode(path)), is_due) for path, is_due in db.execute(query)]
        query = """SELECT path, EXISTS (SELECT 1 FROM faces WHERE photo = files.photo AND decided)
            FROM files ORDER BY path"""
        files = [(Path(os.fsdecode(path)), is_decided) for path, is_decided in db.execute(query)]
    left = {path for path, is_due in recorded if is_due or not only_to_forget}
    folders, unreachable, listed = (
        {path.parent for path in left},
        Counter[Path](),
        functools.cache(_listing),
    )
    for photo, is_decided in files:
        is_wanted = is_decided and not only_to_forget
        if not (is_wanted or photo.parent in folders):
            continue
        folder = listed(photo.parent)
        sidecars = folder.editable_sidecars(photo.name) if folder else []
        if not folder:
            unreachable[photo.parent] += 1
        elif photo.exists() and (is_wanted or left.intersection(sidecars)):
            _attempt(
                report, photo, functools.partial(_export, index, photo, folder, only_to_forget)
            )
            left -= set(sidecars)
    for sidecar in sorted(x for x in left if x.parent not in unreachable):
        _attempt(report, sidecar, functools.partial(_clean_orphan, index, sidecar))
    for path in unreachable:
        report.errors.append(f"{path}: its sidecars were not updated, since it is missing or empty")


def _listing(folder: Path) -> Folder | None:
    """None where a drive seems to be unplugged."""
    sweep(folder)
    try:
        return Folder(folder) if any(folder.iterdir()) else None
    except OSError:
        return None


def _attempt(report: Export, path: Path, write: Callable[[], int]) -> None:
    try:
        report.sidecars += write()
    except (InputError, OSError) as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else explain(error)
        report.errors.append(f"{path}: no sidecar was written: {cause}")


def _export(index: Index, photo: Path, folder: Folder, only_to_forget: bool) -> int:
    """First take in what other programs changed since the last scan, so as not to undo it."""
    companions, n_written = folder.companions(photo.name), 0
    sidecars = folder.editable_sidecars(photo.name)
    with index.reading() as db:
        file = file_at(db, bytes(photo))
    if stamp_of(*companions) != file["sidecar_stamp"] and stamp_of(photo) == file["stamp"]:
        with index.writing() as db:
            read_tags(db, bytes(photo), companions, None)
    for sidecar in sidecars:
        old = sidecar.read_bytes() if sidecar.exists() else b""
        with index.reading() as db:
            new, people = _updated(db, file, sidecar, old, only_to_forget)
            is_recorded = _written_to(db, sidecar) == people
        if new is not None:
            if (stamp_of(photo), bool(file["pixels"])) != (file["stamp"], True):
                raise InputError(
                    "it has changed since the last scan, or the library has; scan again"
                )
            with index.writing() as db:  # first, so that a kill leaves no name unaccounted for
                _record(db, sidecar, people)
            _write(sidecar, new, photo)
            n_written += 1
        if new is not None or not is_recorded:
            with index.writing() as db:
                _record(db, sidecar, people, is_all=True)
                if new is not None:
                    record_tags(db, file, sidecar, new)
    return n_written


def _updated(
    db: Db, file: sqlite3.Row, sidecar: Path, packet: bytes, only_to_forget: bool
) -> tuple[bytes | None, dict[str, int | None]]:
    """The packet with the user's decisions, or None if it has them; and our names in it."""
    size, ours = (file["width"], file["height"]), _written_to(db, sidecar)
    editor = RegionEditor(packet, stored_size(size, file["orientation"]))
    tags, turn = placed(db, file, sidecar, editor.regions)
    rows = db.execute(
        """SELECT faces.*, hidden, CASE WHEN status != 'open' THEN name END AS name
        FROM faces LEFT JOIN people ON people.id = person WHERE photo = ?""",
        [file["photo"]],
    )
    faces = {face["id"]: face for face in rows}
    named = {i: x for i, x in faces.items() if x["name"] and not (x["hidden"] or only_to_forget)}
    wanted = {i: region_of(box_of(face), size, face["name"]) for i, face in named.items()}

    def stays(tag: Placed) -> bool:
        name, face = names.imported_name(tag.region.name), faces.get(tag.face)
        if names.is_forgotten(db, tag.region.name) or (face and face["status"] == "forgotten"):
            return False
        if only_to_forget:
            return True
        if not tag.fits:
            return name not in ours and all(overlap(tag.region, x) < 0.5 for x in wanted.values())
        if face is None or not face["decided"]:
            return True
        if face["hidden"] and face["name"]:
            return name not in ours
        return name == face["name"] or not (name or tag.tag.schema == MWG)

    kept = [tag for tag in tags if stays(tag)]
    there = {tag.face for tag in kept if tag.tag.schema == MWG}
    added = [
        Tag(x.as_stored(turn), drawn_on=file["frame"]) for i, x in wanted.items() if i not in there
    ]
    listed = {x.region.name for x in kept} | {x.region.name for x in added}
    successors = {
        tag.region.name: wanted[tag.face].name if tag.face in wanted else None
        for tag in tags
        if tag.region.name not in listed
    }

    def respelled(name: str) -> str | None:
        return successors.get(name, None if names.is_forgotten(db, name) else name)

    fits = editor.regions.frame and editor.regions.orientations(size, file["orientation"])
    frame = None if fits else stored_size(size, turn)
    new = editor.edited([tag.tag for tag in kept], added, frame, respelled)
    ids = {face["name"]: face["person"] for face in faces.values() if face["name"]}
    written = {x.region.name for x in added} | {
        x.region.name for x in kept if x.region.name in ours
    }
    return new, {name: ids.get(name, ours.get(name)) for name in written}


def _clean_orphan(index: Index, sidecar: Path) -> int:
    """Take our names, and any forgotten one, out of a sidecar that is no photo's own."""
    new = None
    if sidecar.is_file():
        editor = RegionEditor(sidecar.read_bytes(), (1, 1))
        with index.reading() as db:
            ours = _written_to(db, sidecar)

            def respelled(name: str) -> str | None:
                return None if names.is_forgotten(db, name) else name

            kept = [
                x
                for x in editor.regions.tags
                if respelled(x.region.name) is not None and x.region.name not in ours
            ]
            new = editor.edited(kept, [], None, respelled)
    if new is not None:
        _write(sidecar, new, sidecar)
    with index.writing() as db:
        _record(db, sidecar, {}, is_all=True)
    return int(new is not None)


def _write(sidecar: Path, packet: bytes, photo: Path) -> None:
    if is_bare(packet):
        sidecar.unlink()
        return
    with replacing(sidecar, made_from=[photo], keep_owner=True) as file:
        file.write(packet)


def _written_to(db: Db, sidecar: Path) -> dict[str, int | None]:
    return dict(db.execute("SELECT name, person FROM exports WHERE path = ?", [bytes(sidecar)]))


def _record(db: Db, sidecar: Path, people: dict[str, int | None], is_all: bool = False) -> None:
    if is_all:
        db.execute("DELETE FROM exports WHERE path = ?", [bytes(sidecar)])
    rows = ([bytes(sidecar), person, name] for name, person in people.items())
    db.executemany("INSERT INTO exports VALUES (?, 'sidecar', ?, ?)", rows)
