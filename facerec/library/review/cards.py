"""What the page shows: views, each a list of cards, each a grid of faces; and their pictures.

A picture is asked for by a face's id, and never by a path.
"""

import io
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from facerec.find.photo import SearchedPhoto, thumbnail
from facerec.images import within_side
from facerec.library import names
from facerec.library.faces import box_of, unpacked
from facerec.library.index import Db, Index
from facerec.library.queries import face_of
from facerec.library.scan.files import stamp_of
from imaging.commands.terminal import printable
from imaging.errors import InputError
from imaging.files.reader import read_image, visible_pixels

_MAX_SIDE = 2048  # of a photo as it is shown


class _View(NamedTuple):
    condition: str  # on `shown`, for the faces that it holds
    card_order: str = "n_faces DESC, name, cluster"
    face_order: str = "quality DESC, id"


_VIEWS = {
    "groups": _View("cluster IS NOT NULL AND NOT hidden"),
    "suggestions": _View(
        "name IS NOT NULL AND NOT confirmed AND NOT hidden",
        "min(confidence), name",
        "confidence, id",
    ),
    "people": _View("confirmed AND NOT hidden"),
    "ungrouped": _View("name IS NULL AND cluster IS NULL AND status != 'ignored'"),
    "ignored": _View("status = 'ignored'", face_order="id DESC"),
    "hidden": _View("hidden"),
}


def overview(db: Db) -> dict[str, Any]:
    """Every view's cards, without their faces; and the names to complete."""
    db.execute("CREATE TEMP TABLE shown AS SELECT * FROM main.shown")  # to be read six times
    named = db.execute(
        "SELECT name FROM people WHERE name IS NOT NULL"
        " AND NOT hidden AND id IN (SELECT person FROM faces) ORDER BY name COLLATE NOCASE"
    )
    views = {key: _cards(db, view) for key, view in _VIEWS.items()}
    completions = [name for (name,) in named]
    db.execute("DROP TABLE temp.shown")
    return {"names": completions, "views": views}


def _cards(db: Db, view: _View) -> list[dict[str, Any]]:
    """A card's version changes when its faces do."""
    rows = db.execute(
        f"""SELECT name, cluster, count(*) AS n_faces, total(id * id) FROM shown
        WHERE {view.condition} GROUP BY name, cluster ORDER BY {view.card_order}"""
    )
    return [
        {"name": name or names.group_name(cluster) or "", "count": count, "version": version}
        for name, cluster, count, version in rows
    ]


def faces_of(db: Db, key: str, name: str, limit: int) -> list[dict[str, Any]]:
    """The first faces of a card. Of a group or a person, they are a sample."""
    if key not in _VIEWS:
        raise InputError(f"there is no view {key}")
    if key == "hidden":
        return []
    view, who = _VIEWS[key], names.known(db, name) if name else None
    rows = db.execute(
        f"""SELECT id, confidence, vector FROM shown LEFT JOIN embeddings ON face = id
        WHERE {view.condition} AND {f"{who.column} = {who.id}" if who else "1"}
        ORDER BY {view.face_order} LIMIT ?""",
        [-1 if key in ("groups", "people") else limit],
    ).fetchall()
    if key in ("groups", "people"):
        rows = _by_typicality(rows)
        # Mistakes are among the least typical, so those are always in the sample.
        rows[limit - limit // 2 : max(len(rows) - limit // 2, 0)] = []
    return [{"id": row["id"], "confidence": row["confidence"]} for row in rows]


def _by_typicality(rows: list[Any]) -> list[Any]:
    """The face nearest to the mean comes first, and any that has no embedding last."""
    described = [row for row in rows if row["vector"] is not None]
    vectors = unpacked(row["vector"] for row in described)
    order = np.argsort(-vectors @ vectors.sum(axis=0), kind="stable")
    return [described[i] for i in order] + [row for row in rows if row["vector"] is None]


def thumbnail_of(index: Index, face: int) -> bytes:
    with index.reading() as db:
        row = _face(db, face)
        stored = db.execute("SELECT thumbnail FROM pictures WHERE face = ?", [face]).fetchone()
    return stored[0] if stored else thumbnail(_photo(index, face), box_of(row))


def photo_of(index: Index, face: int) -> bytes:
    """Upright and as a JPEG, whatever its own format."""
    pixels = within_side(_photo(index, face).colour, _MAX_SIDE)
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=88)
    return file.getvalue()


def details_of(index: Index, face: int) -> dict[str, Any]:
    """The path and size of a face's photo, and the faces in it if it is as it was scanned."""
    with index.reading() as db:
        photo = _face(db, face)["photo"]
        size = db.execute("SELECT width, height FROM photos WHERE id = ?", [photo]).fetchone()
        faces = list(
            map(face_of, db.execute("SELECT * FROM shown WHERE photo = ? AND NOT hidden", [photo]))
        )
    path, is_changed = file_of(index, face)
    details = {"path": printable(path), "size": list(size), "changed": is_changed}
    return details | {"faces": [] if is_changed else faces}


def _face(db: Db, face: int) -> Any:
    if row := db.execute("SELECT * FROM shown WHERE id = ?", [face]).fetchone():
        return row
    raise InputError(f"there is no face {face}")


def file_of(index: Index, face: int) -> tuple[Path, bool]:
    """Its path, and whether it has changed since the scan. Of several copies, the best."""
    with index.reading() as db:
        rows = db.execute(
            "SELECT path, stamp FROM files WHERE photo = ?", [_face(db, face)["photo"]]
        )
        stamps = {Path(os.fsdecode(path)): stamp for path, stamp in rows}
    present = [(path, stamp_of(path) != stamp) for path, stamp in stamps.items() if path.is_file()]
    return min(present, key=lambda each: each[1], default=(next(iter(stamps)), False))


def _photo(index: Index, face: int) -> SearchedPhoto:
    path = file_of(index, face)[0]
    return SearchedPhoto(visible_pixels(read_image(path), str(path)))
