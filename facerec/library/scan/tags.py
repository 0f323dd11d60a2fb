"""Taking names and dates from what other programs have written in a photo and beside it.

The index keeps what each source last said. A tag counts when it changes, and only if the change is
later than the user's last decision on that face. A region that was drawn on other pixels, as before
a crop or under a reused file name, names nobody.
"""

import os
import re
import sqlite3
import warnings
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from facerec.library import decisions, names
from facerec.library.faces import box_in, box_of, matched, region_of
from facerec.library.index import Db
from facerec.library.scan.files import stamp_of
from facerec.library.scan.store import add_box
from imaging.errors import InputError, explain
from imaging.files.metadata import regions
from imaging.files.metadata.companions import picasa_faces, takeout_notes
from imaging.files.metadata.regions import FaceRegion, Regions, Tag

# A file's time can lag the clock by a tick of the system's timer.
_TICK_NANOSECONDS = 10**7
_XMP_DATES = (
    "{http://ns.adobe.com/exif/1.0/}DateTimeOriginal",
    "{http://ns.adobe.com/photoshop/1.0/}DateCreated",
)
# In place of a digest, for pixels of which it is only known that they are not these.
OTHER_PIXELS = "0"


class Placed(NamedTuple):
    tag: Tag  # with what it is `drawn_on`, as far as that is known
    region: FaceRegion  # in the photo as it displays
    fits: bool  # it was drawn on this photo
    face: int | None


class _Source(NamedTuple):
    """What one file says of a photo. That file may be the photo's own."""

    path: Path
    regions: Regions = Regions()
    people: Sequence[str] = ()  # with no region
    taken: str | None = None


def placed(db: Db, file: sqlite3.Row, source: Path, found: Regions) -> tuple[list[Placed], int]:
    """Each tag's face; and the orientation in which the tags land on faces.

    `file` is a row of `files` joined with its photo's.
    """
    size, own = (file["width"], file["height"]), {file["pixels"], file["frame"]}
    query = "SELECT name, x, y, drawn_on FROM tags WHERE path = ? AND source = ?"
    seen = {tuple(row[:3]): row[3] for row in db.execute(query, [file["path"], bytes(source)])}
    turns = found.orientations(size, file["orientation"])
    unless_known = file["frame"] if turns else OTHER_PIXELS
    tags = [
        x._replace(drawn_on=x.drawn_on or seen.get(_key(x)) or unless_known) for x in found.tags
    ]
    faces = db.execute("SELECT * FROM faces WHERE photo = ?", [file["photo"]]).fetchall()
    boxes = [region_of(box_of(face), size) for face in faces]

    def reading(turn: int) -> list[Placed]:
        upright, ids = [tag.region.upright(turn) for tag in tags], dict[int, int]()
        for schema in {tag.schema for tag in tags}:  # each may mark the same faces
            some = [i for i, tag in enumerate(tags) if tag.schema == schema and tag.drawn_on in own]
            pairs = matched([upright[i] for i in some], boxes)
            ids |= {some[i]: faces[j]["id"] for i, j in pairs.items()}
        return [Placed(x, upright[i], x.drawn_on in own, ids.get(i)) for i, x in enumerate(tags)]

    detected = {face["id"] for face in faces if face["quality"]}
    readings = [(reading(turn), turn) for turn in turns or [file["orientation"]]]
    return max(readings, key=lambda each: sum(x.face in detected for x in each[0]))


def _key(tag: Tag) -> tuple[str | None, float, float]:
    return names.imported_name(tag.region.name), round(tag.region.x, 2), round(tag.region.y, 2)


def read_tags(db: Db, path: bytes, companions: Sequence[Path], xmp: bytes | None) -> None:
    """Follow what has changed in a file's companions; and in its own `xmp`, if that was read."""
    file, photo = file_at(db, path), Path(os.fsdecode(path))
    stored = regions.stored_size((file["width"], file["height"]), file["orientation"])
    sources, settled = [], set[int]()
    for each in [*companions, *([] if xmp is None else [photo])]:
        try:
            content = each.read_bytes() if each != photo else xmp or b""
            sources.append(source := _source(each, content, photo.name, stored))
            settled |= _follow(db, file, source, settled)
        except (InputError, OSError) as error:
            warnings.warn(f"{photo}: a face tag may be missed: {explain(error)}", stacklevel=2)
    _follow_deleted_files(db, file, [photo, *companions])
    # Takeout's date may be that of the upload, so the photo's own comes before it.
    dated = (x.taken for x in sources if x.path != photo and (_is_xmp(x.path) or not file["taken"]))
    db.execute("UPDATE files SET dated = ? WHERE path = ?", [next(filter(None, dated), None), path])


def copy_own_tags(db: Db, content: bytes, path: bytes) -> None:
    """A file that was moved or copied is not decoded again, and says what it said before."""
    if row := db.execute("SELECT path FROM files WHERE content = ?", [content]).fetchone():
        for table, columns in ("tags", "name, face, x, y, drawn_on"), ("keywords", "person"):
            db.execute(f"DELETE FROM {table} WHERE path = :new AND source = :new", {"new": path})
            db.execute(
                f"""INSERT INTO {table} SELECT :new, :new, {columns} FROM {table}
                WHERE path = :old AND source = :old""",
                {"new": path, "old": row["path"]},
            )


def record_tags(db: Db, file: sqlite3.Row, sidecar: Path, packet: bytes) -> None:
    """What an export has just written is no change to follow."""
    stored = regions.stored_size((file["width"], file["height"]), file["orientation"])
    found = _source(sidecar, packet, "", stored).regions
    _store(db, file, sidecar, placed(db, file, sidecar, found)[0])


def file_at(db: Db, path: bytes) -> sqlite3.Row:
    query = "SELECT * FROM files JOIN photos ON id = photo WHERE path = ?"
    return db.execute(query, [path]).fetchone()


def iso_date(text: str) -> str | None:
    """From a date as EXIF or XMP writes it; None if it is blank or no date."""
    try:
        return datetime.fromisoformat(re.sub(r"^(\d{4}):(\d\d):", r"\1-\2-", text)).isoformat()
    except ValueError:
        return None


def date_in(xmp: bytes) -> str | None:
    if not regions.mentions(xmp, rb"DateTimeOriginal|DateCreated"):
        return None
    root = regions.parsed(xmp)
    return next(filter(None, (iso_date(regions.field(root, name)) for name in _XMP_DATES)), None)


def _is_xmp(path: Path) -> bool:
    return path.suffix.lower() == ".xmp"


def _source(path: Path, content: bytes, photo: str, stored: tuple[int, int]) -> _Source:
    if path.suffix.lower() == ".json":
        return _Source(path, Regions(), *takeout_notes(content))
    if path.suffix.lower() == ".ini":
        return _Source(path, Regions(list(map(Tag, picasa_faces(content, photo)))))
    # A sidecar is always parsed: one that is cut short must not pass for one with no tags.
    if not regions.mentions(content, rb"\S" if _is_xmp(path) else rb"Region|Person|People"):
        return _Source(path)
    root = regions.parsed(content)
    return _Source(
        path, regions.regions_in(root, stored), regions.people_in(root), date_in(content)
    )


def _follow(db: Db, file: sqlite3.Row, source: _Source, settled: set[int]) -> set[int]:
    """Return the faces that this source names. The `settled` ones were named by a weightier one."""
    size, status, now = (file["width"], file["height"]), source.path.stat(), dict[int, str]()
    before = _last_said(db, file, source.path)
    tags = placed(db, file, source.path, source.regions)[0]
    if any(
        names.is_forgotten(db, name) for name in [*(x.region.name for x in tags), *source.people]
    ):
        decisions.mark_for_scrubbing(db, [source.path])
    for i, tag in enumerate(tags):
        if tag.fits and (name := _usable(db, tag.region.name)):
            if tag.face is None and name not in now.values():  # where no face was found
                tags[i] = tag = tag._replace(
                    face=add_box(db, file["photo"], box_in(tag.region, size))
                )
            if tag.face is not None:
                now.setdefault(tag.face, name)
    for face, name in now.items():
        is_known = db.execute(
            "SELECT 1 FROM tags WHERE face = ? AND name = ?", [face, name]
        ).fetchone()
        if face in before and before[face] != name and face not in settled:
            _tag(db, face, name, max(status.st_mtime_ns, status.st_ctime_ns))
        elif face not in before and not is_known and face not in settled:
            _tag(db, face, name, status.st_mtime_ns)
    still_listed = {_key(tag.tag)[0] for tag in tags if not tag.fits}
    for face, name in before.items():
        if face not in now and face not in settled and name not in still_listed:
            _untag(db, face, name, max(status.st_mtime_ns, status.st_ctime_ns))
    _store(db, file, source.path, tags)
    with_region = {_key(tag.tag)[0] for tag in tags}
    _store_keywords(db, file, source.path, {_usable(db, x) for x in source.people} - with_region)
    return set(now)


def _last_said(db: Db, file: sqlite3.Row, source: Path) -> dict[int, str]:
    return dict(
        db.execute(
            """SELECT face, name FROM tags JOIN faces ON id = face
            WHERE path = ? AND source = ? AND photo = ? ORDER BY tags.rowid DESC""",
            [file["path"], bytes(source), file["photo"]],
        )
    )


def _usable(db: Db, written: str) -> str | None:
    return None if names.is_forgotten(db, written) else names.imported_name(written)


def _may_change(face: sqlite3.Row, written: int) -> bool:
    is_later = written + _TICK_NANOSECONDS > face["decided"]
    return face["status"] != "forgotten" and (face["status"] == "tagged" or is_later)


def _tag(db: Db, face: int, name: str, written: int) -> None:
    known = db.execute("SELECT * FROM faces WHERE id = ?", [face]).fetchone()
    if _may_change(known, written):
        person = names.known_or_new(db, name)
        if known["status"] == "open" or known["person"] != person.id:
            decisions.confirm(db, [face], person, "tagged", max(written, 1))


def _untag(db: Db, face: int, name: str, written: int) -> None:
    """The name was taken off the face, and is not to be suggested for it either."""
    known = db.execute("SELECT * FROM faces WHERE id = ?", [face]).fetchone()
    person = names.exactly(db, name)
    if _may_change(known, written) and person and known["person"] == person.id:
        decisions.reject_face(db, face)
        if not known["quality"]:  # the box came with the tag
            db.execute("DELETE FROM faces WHERE id = ?", [face])


def _follow_deleted_files(db: Db, file: sqlite3.Row, present: Iterable[Path]) -> None:
    """A name that only a deleted sidecar gave goes with it. What the user confirmed stays."""
    query = """SELECT source FROM tags WHERE path = :path
        UNION SELECT source FROM keywords WHERE path = :path"""
    sources = {source for (source,) in db.execute(query, {"path": file["path"]})}
    for source in (Path(os.fsdecode(x)) for x in sources - set(map(bytes, present))):
        named = _last_said(db, file, source)
        _store(db, file, source, [])
        _store_keywords(db, file, source, set())
        query = """SELECT 1 FROM faces WHERE id = ? AND status = 'tagged'
            AND NOT EXISTS (SELECT 1 FROM tags WHERE face = id AND length(path))"""
        for face in named:
            if db.execute(query, [face]).fetchone():
                decisions.set_status(db, face, "open", decided=0)


def _store(db: Db, file: sqlite3.Row, source: Path, tags: Sequence[Placed]) -> None:
    place = file["path"], bytes(source)
    query = "SELECT id FROM faces WHERE photo = ? AND status = 'forgotten'"
    forgotten = {face for (face,) in db.execute(query, [file["photo"]])}
    db.execute("DELETE FROM tags WHERE path = ? AND source = ?", place)
    for tag in tags:
        name, x, y = _key(tag.tag)
        if name and _usable(db, name) and tag.face not in forgotten:
            row = *place, name, tag.face, x, y, tag.tag.drawn_on
            db.execute("INSERT INTO tags VALUES (?, ?, ?, ?, ?, ?, ?)", row)


def _store_keywords(db: Db, file: sqlite3.Row, source: Path, listed: set[str | None]) -> None:
    place = file["path"], bytes(source)
    people = {names.known_or_new(db, name).id for name in sorted(filter(None, listed))}
    query = "DELETE FROM keywords WHERE path = ? AND source = ? RETURNING person"
    changed = people ^ {person for (person,) in db.execute(query, place).fetchall()}
    db.executemany("INSERT INTO keywords VALUES (?, ?, ?)", ([*place, x] for x in people))
    db.executemany("UPDATE people SET stale = stale + 1 WHERE id = ?", ([x] for x in changed))


def tag_box(db: Db, image: Path, name: str, box: Sequence[int]) -> str:
    """The user's own tag. If a face was found there after all, that one gets the name."""
    if not (file := file_at(db, bytes(image))):
        raise InputError(f"{image} is not in the library; scan it first")
    if stamp_of(image) != file["stamp"]:
        raise InputError(f"{image} has changed since the last scan; scan it again")
    size = file["width"], file["height"]
    if not (len(box) == 4 and all(0 <= box[i] < box[i] + box[i + 2] <= size[i] for i in (0, 1))):
        raise InputError("the box must be x, y, width and height, within {}×{}".format(*size))
    faces = db.execute("SELECT * FROM shown WHERE photo = ?", [file["photo"]]).fetchall()
    found = matched([region_of(box, size)], [region_of(box_of(face), size) for face in faces], 0.4)
    x, y, width, height = map(round, box)
    face = faces[found[0]]["id"] if found else add_box(db, file["photo"], (x, y, width, height))
    return decisions.assign(db, [face], name, reject=False, ignore=False)
