"""What a user decides. Each function that a user calls returns a sentence on what it did."""

import sqlite3
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from facerec.library import names
from facerec.library.faces import Faces, crop_fingerprint
from facerec.library.index import Db
from facerec.library.names import Who
from imaging.commands.terminal import counted
from imaging.errors import InputError

# An ignored face is forgotten with a person if its mean cosine with their faces is this.
_SAME_PERSON_COSINE = 0.45


def name(db: Db, old: str, new: str) -> str:
    """Name a group, or rename a person. Between a group and a person, the person's name stays."""
    source, new = names.known(db, old), names.checked_name(new)
    target, old = names.exactly(db, new), names.name_of(db, source)
    if source.is_person and target in (None, source):
        names.unforget(db, new)
        db.execute("UPDATE people SET name = ? WHERE id = ?", [new, source.id])
        _confirm_faces_of(db, source)
        return f"Renamed {old} to {new}."
    if source == target:
        return f"{old} is {new} already."
    if source.is_person and target and not target.is_person:
        source, target = target, source
    old, is_merger = names.name_of(db, source), target is not None and _has_faces(db, target)
    target = target or names.known_or_new(db, new)
    n_left = (
        _merge_person(db, source, target) if source.is_person else _merge_group(db, source, target)
    )
    _hand_over(db, source, target)
    new = names.name_of(db, target)
    done = f"Merged {old} into {new}" if is_merger else f"Named {old} {new}"
    return (
        f"{done}, but for {counted(n_left, 'face')} that you took out of {new}."
        if n_left
        else f"{done}."
    )


def _has_faces(db: Db, who: Who) -> bool:
    return bool(db.execute(f"SELECT 1 FROM shown WHERE {who.column} = ?", [who.id]).fetchone())


def _merge_group(db: Db, group: Who, target: Who) -> int:
    """A face that was rejected as the target stays out, unless all were. Return how many do."""
    members = _column(db, "SELECT id FROM shown WHERE cluster = ?", group.id)
    rejected = set(_column(db, f"SELECT face FROM rejections WHERE {target.column} = ?", target.id))
    accepted = [face for face in members if face not in rejected] or members
    n_left = len(members) - len(accepted)
    if not target.is_person:  # the user has vouched for both halves
        accepted += _column(db, "SELECT id FROM shown WHERE cluster = ?", target.id)
    _copy_rejections(db, group, target)
    confirm(db, accepted, target)
    return n_left


def _merge_person(db: Db, source: Who, target: Who) -> int:
    _copy_rejections(db, source, target)
    query = "SELECT id FROM faces WHERE person = ? AND status != 'open'"
    confirm(db, _column(db, query, source.id), target)
    db.execute("DELETE FROM rejections WHERE person = ?", [source.id])
    db.execute("UPDATE people SET name = NULL, stale = stale + 1 WHERE id = ?", [source.id])
    for table, column in ("faces", "former_person"), ("keywords", "person"), ("exports", "person"):
        db.execute(f"UPDATE {table} SET {column} = ? WHERE {column} = ?", [target.id, source.id])
    return 0


def _hand_over(db: Db, source: Who, target: Who) -> None:
    """Whoever was not the source is not the target either."""
    for column in ("first", "second"):
        db.execute(f"UPDATE apart SET {column} = ? WHERE {column} = ?", [target.key, source.key])
    db.execute("DELETE FROM apart WHERE first = second")


def _confirm_faces_of(db: Db, person: Who) -> None:
    """The name is now the user's own, and later than any tag."""
    query = (
        "UPDATE faces SET status = 'confirmed', decided = ? WHERE person = ? AND status != 'open'"
    )
    db.execute(query, [time.time_ns(), person.id])


def keep_apart(db: Db, first: str, second: str) -> str:
    one, other = names.known(db, first), names.known(db, second)
    if one == other:
        raise InputError(f"{first} and {second} are the same one")
    db.execute("INSERT INTO apart VALUES (?, ?)", [one.key, other.key])
    return f"{names.name_of(db, one)} and {names.name_of(db, other)} are two people."


def hide(db: Db, name: str, is_hidden: bool) -> str:
    who = names.known(db, name)
    db.execute(f"UPDATE {who.table} SET hidden = ? WHERE id = ?", [is_hidden, who.id])
    return f"{'Hid' if is_hidden else 'No longer hiding'} {names.name_of(db, who)}."


def _copy_rejections(db: Db, source: Who, target: Who) -> None:
    rejected = _column(db, f"SELECT face FROM rejections WHERE {source.column} = ?", source.id)
    for face in rejected:
        db.execute(
            f"INSERT INTO rejections (face, {target.column}) VALUES (?, ?)", [face, target.id]
        )
        db.execute(
            f"UPDATE faces SET {target.column} = NULL, stale = stale + 1"
            f" WHERE id = ? AND status = 'open' AND {target.column} = ?",
            [face, target.id],
        )


def assign(db: Db, faces: Iterable[int], to: str | None, reject: bool, ignore: bool) -> str:
    if (to is not None) + reject + ignore != 1:
        raise InputError("give one of: a name to assign the faces to, reject, ignore")
    faces = list(dict.fromkeys(_checked_face(db, face) for face in faces))
    count = counted(len(faces), "face")
    if to is not None:
        target = names.known_or_new(db, names.checked_name(to))
        for group in _mostly_among(db, faces):
            if group != target:
                _copy_rejections(db, group, target)
        confirm(db, faces, target)
        return f"Assigned {count} to {names.name_of(db, target)}."
    were_ignored = all(_shown(db, face)["status"] == "ignored" for face in faces)
    for face in faces:
        if reject:
            reject_face(db, face)
        else:
            db.execute(
                "UPDATE faces SET former_person = ifnull(person, former_person) WHERE id = ?",
                [face],
            )
            set_status(db, face, "ignored")
    return f"{'Ignored' if ignore else 'Restored' if were_ignored else 'Took out'} {count}."


def _mostly_among(db: Db, faces: Sequence[int]) -> list[Who]:
    """The groups and people that have most of their faces among these, and so are being named."""
    rows = [_shown(db, face) for face in faces]
    owners = Counter(
        Who("person", x["person"]) if x["name"] else Who("cluster", x["cluster"]) for x in rows
    )
    query = "SELECT id FROM shown WHERE {} = ?"
    return [
        who
        for who, n in owners.items()
        if who.id and 2 * n > len(_column(db, query.format(who.column), who.id))
    ]


def confirm(
    db: Db, faces: Iterable[int], who: Who, status: str = "confirmed", decided: int | None = None
) -> None:
    """It overrules any earlier rejection."""
    for face in faces:
        db.execute(f"DELETE FROM rejections WHERE face = ? AND {who.column} = ?", [face, who.id])
        set_status(db, face, status, decided=decided, **{who.column: who.id})


def reject_face(db: Db, face: int) -> None:
    row = _shown(db, face)
    person = None if row["name"] is None else row["person"]
    if person or row["cluster"]:
        db.execute("INSERT INTO rejections VALUES (?, ?, ?)", [face, person, row["cluster"]])
    set_status(db, face, "open")


def set_status(
    db: Db,
    face: int,
    status: str,
    person: int | None = None,
    cluster: int | None = None,
    decided: int | None = None,
) -> None:
    db.execute(
        """UPDATE faces SET status = ?, person = ?, cluster = ?, decided = ?, stale = stale + 1
        WHERE id = ?""",
        [status, person, cluster, time.time_ns() if decided is None else decided, face],
    )


def forget(db: Db, name: str) -> int:
    """Erase a person or a group, and return their number of faces.

    Only the faces' boxes and fingerprints stay, so that a later scan knows to pass over them.
    """
    who = names.known(db, name)
    source = "faces" if who.is_person else "shown"
    faces = _column(db, f"SELECT id FROM {source} WHERE {who.column} = ?", who.id)
    faces += _ignored_faces_of(db, who)
    spellings = {
        x for face in faces for x in _column(db, "SELECT name FROM tags WHERE face = ?", face)
    }
    if who.is_person:
        spellings |= {
            names.name_of(db, who),
            *_column(db, "SELECT name FROM exports WHERE person = ?", who.id),
        }
        mark_for_scrubbing(db, _column(db, "SELECT source FROM keywords WHERE person = ?", who.id))
        db.execute("DELETE FROM keywords WHERE person = ?", [who.id])
        db.execute("UPDATE exports SET person = NULL, name = NULL WHERE person = ?", [who.id])
        db.execute("UPDATE people SET name = NULL WHERE id = ?", [who.id])
    for spelling in spellings:
        if spelling and not names.exactly(db, spelling):  # a wrong tag may be someone else's name
            names.forget(db, spelling)
    for row, source, tagged_as in db.execute("SELECT rowid, source, name FROM tags").fetchall():
        if names.is_forgotten(db, tagged_as):
            mark_for_scrubbing(db, [source])
            db.execute("DELETE FROM tags WHERE rowid = ?", [row])
    for face in faces:
        erase(db, face)
        set_status(db, face, "forgotten")
    return len(faces)


def _ignored_faces_of(db: Db, who: Who) -> list[int]:
    theirs = Faces.where(db, f"{who.column} = ?", [who.id]).embeddings
    ignored = Faces.where(
        db,
        f"status = 'ignored' AND id NOT IN (SELECT face FROM rejections WHERE {who.column} = ?)",
        [who.id],
    )
    are_alike = ignored.embeddings @ theirs.sum(axis=0) > _SAME_PERSON_COSINE * len(theirs)
    query = "SELECT id FROM faces WHERE status = 'ignored' AND former_person = ?"
    return np.union1d(ignored.ids[are_alike], _column(db, query, who.key)).astype(int).tolist()


def mark_for_scrubbing(db: Db, sources: Iterable[bytes | Path]) -> None:
    """The next export takes the forgotten names out of those that are sidecars."""
    for path in map(bytes, sources):
        if path.lower().endswith(b".xmp"):
            db.execute("INSERT INTO exports VALUES (?, 'sidecar', NULL, NULL)", [path])


def erase(db: Db, face: int) -> None:
    """Delete all that a face could be recognised by in another photo."""
    for (crop,) in db.execute(
        "DELETE FROM pictures WHERE face = ? RETURNING crop", [face]
    ).fetchall():
        db.execute("UPDATE faces SET fingerprint = ? WHERE id = ?", [crop_fingerprint(crop), face])
    db.execute("DELETE FROM embeddings WHERE face = ?", [face])


def _shown(db: Db, face: int) -> sqlite3.Row:
    return db.execute("SELECT * FROM shown WHERE id = ?", [face]).fetchone()


def _checked_face(db: Db, face: object) -> int:
    number = int(face) if isinstance(face, Integral) and 0 < int(face) < 2**63 else 0
    if not db.execute("SELECT 1 FROM shown WHERE id = ?", [number]).fetchone():
        raise InputError(f"there is no face {face}; `facerec library find --json` lists their ids")
    return number


def _column(db: Db, query: str, parameter: int) -> list[Any]:
    return [value for (value,) in db.execute(query, [parameter])]
