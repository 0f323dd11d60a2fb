"""Who is in a library, and in which photos."""

import os
import sqlite3
from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from pathlib import Path

import numpy as np

from facerec.library.faces import NONE, Faces, box_of
from facerec.library.index import Db, Index
from facerec.library.names import Who, group_name
from facerec.library.records import Face, Person, Photo
from imaging.errors import InputError
from imaging.files.reader import read_bytes


def people(db: Db, hidden: bool = False) -> list[Person]:
    """Named people and then groups, each with the most faces first."""
    rows = db.execute(
        """SELECT name, cluster, count(*) AS n_faces, count(DISTINCT photo), sum(confirmed)
        FROM shown WHERE (name IS NOT NULL OR cluster IS NOT NULL) AND hidden = ?
        GROUP BY name, cluster ORDER BY name IS NULL, n_faces DESC, name, cluster""",
        [hidden],
    )
    return [Person(name, group_name(cluster), *counts) for name, cluster, *counts in rows]


def photos_with(db: Db, everyone: Sequence[Who], among: Sequence[int] | None = None) -> list[Photo]:
    """The photos that hold all of these people, by path; or those of `among`, in its order."""
    holds = [f"photo IN (SELECT photo FROM shown WHERE {who.column} = ?)" for who in everyone]
    condition, numbers = " AND ".join(holds) or "1", [who.id for who in everyone]
    faces = defaultdict(list)
    for row in db.execute(
        f"SELECT * FROM shown WHERE status != 'ignored' AND {condition}"
        " ORDER BY width * height DESC, id",
        numbers,
    ):
        faces[row["photo"]].append(face_of(row))
    files = db.execute(
        f"""SELECT path, photo, ifnull(dated, taken) FROM files JOIN photos ON id = photo
        WHERE {condition} ORDER BY path""",
        numbers,
    ).fetchall()
    if among is not None:
        ranks = {photo: rank for rank, photo in enumerate(among)}
        files = sorted((row for row in files if row[1] in ranks), key=lambda row: ranks[row[1]])
    return [
        Photo(Path(os.fsdecode(path)), tuple(faces[photo]), taken) for path, photo, taken in files
    ]


def checked_day(day: date | str | None) -> str:
    """A day, a month or a year, as a date in ISO 8601 starts; empty for None."""
    text = day.isoformat()[:10] if isinstance(day, date) else day or ""
    try:
        whole = text + "0001-01-01"[len(text) :]
        if len(text) in (0, 4, 7, 10) and date.fromisoformat(whole).isoformat() == whole:
            return text
    except ValueError:
        pass
    raise InputError(f"a date must look like 2015-06-30, 2015-06 or 2015; not {day!r}")


def face_of(row: sqlite3.Row) -> Face:
    """From a row of `shown`."""
    label, group, confidence = row["name"], group_name(row["cluster"]), float(row["confidence"])
    return Face(row["id"], box_of(row), label, group, bool(row["confirmed"]), confidence)


def photos_like(index: Index, image: str | os.PathLike[str]) -> list[int]:
    """Those with a face like the image's largest, the most alike first.

    If the nearest face has a name or a group, all of that person's photos are among them.
    """
    from facerec.grouping import MIN_COSINE  # these are slow to import
    from facerec.library.scan.analysis import analyse
    from facerec.networks import require_models

    require_models()
    if not (found := analyse(os.fspath(image), read_bytes(image)).faces):
        raise InputError(f"{image}: no face found")
    with index.reading() as db:
        faces = Faces.where(db, "status != 'ignored'")
    cosines = faces.embeddings @ found[0].embedding
    if (alike := cosines >= MIN_COSINE).any():
        alike |= (faces.owners == faces.owners[cosines.argmax()]) & (faces.owners != NONE)
    return list(dict.fromkeys(faces.photos[alike][np.argsort(-cosines[alike])].tolist()))
