"""Taking a gallery's faces into a library, and saving a library's confirmed faces as a gallery."""

import functools
import hashlib
from pathlib import Path

import cv2
import numpy as np

from facerec.describe import LEARNED
from facerec.find.photo import SearchedPhoto, thumbnail
from facerec.gallery.contents import Entry, contents_of, entries_of
from facerec.gallery.storage import (
    backup_of,
    keep_backup,
    read_gallery,
    remove_people,
    require_replaceable,
    write_gallery,
)
from facerec.images import as_floats, resized
from facerec.library import decisions, names
from facerec.library.faces import Faces, packed
from facerec.library.index import Db, Index
from facerec.library.scan.analysis import FRAMING, NewFace, packed_crop
from facerec.library.scan.store import add_face
from facerec.library.suggestions import training_faces
from imaging.errors import InputError
from imaging.files.atomic import locked, require_writable, sweep
from solvers.runtime import spans

# A face with this cosine to an enrolled one is that very face. Other shots reach about 0.9.
_SAME_SHOT_COSINE = 0.99
_FACES_AT_ONCE = 1024


def import_gallery(index: Index, path: Path) -> None:
    """Each face becomes a confirmed one, of a photo that has no file. None is added twice."""
    contents = read_gallery(path)
    if not contents.features.uses_embeddings:
        raise InputError(
            f"{path} has {contents.features.name} features; train it again with --features learned"
        )
    with index.writing() as db:
        for entry in entries_of(contents):
            digest = hashlib.sha256(packed(entry.embedding)).digest()
            is_there = db.execute("SELECT 1 FROM photos WHERE digest = ?", [digest]).fetchone()
            name = names.imported_name(entry.label)
            if name and not is_there and not names.is_forgotten(db, name):
                query = (
                    "INSERT INTO photos (state, width, height, digest) VALUES ('enrolled', ?, ?, ?)"
                )
                added = db.execute(query, [*FRAMING.size, digest])
                face = add_face(db, added.lastrowid or 0, _new_face(entry))
                decisions.confirm(db, [face], names.known_or_new(db, name))


def _new_face(entry: Entry) -> NewFace:
    pixels, box = resized(as_floats(entry.face), FRAMING.size), (0, 0, *FRAMING.size)
    small = thumbnail(SearchedPhoto(pixels), box)
    return NewFace(box, float(entry.quality), entry.embedding, small, packed_crop(pixels))


def confirm_enrolled_shots(db: Db) -> None:
    """The photos that a gallery was trained on are as certain as the gallery."""
    enrolled = Faces.where(
        db, "person AND photo IN (SELECT id FROM photos WHERE state = 'enrolled')"
    )
    faces = Faces.where(db, "status = 'open' AND id NOT IN (SELECT face FROM rejections)")
    for span in spans(len(faces) if len(enrolled) else 0, _FACES_AT_ONCE):
        cosines = faces.embeddings[span] @ enrolled.embeddings.T
        for i in np.flatnonzero(cosines.max(axis=1) > _SAME_SHOT_COSINE):
            person = names.Who("person", int(enrolled.people[cosines[i].argmax()]))
            decisions.confirm(db, [int(faces.ids[span][i])], person)


def export_gallery(index: Index, path: Path, n_jobs: int | None) -> int:
    """Return the number of faces. A gallery that is there already is kept as a backup."""
    require_replaceable(path)
    with index.reading() as db:
        shown = "status != 'open' AND person IN (SELECT id FROM people WHERE NOT hidden)"
        faces = training_faces(Faces.where(db, shown))
        entries = [_entry(db, faces[i : i + 1]) for i in range(len(faces))]
        is_ours = db.execute("SELECT 1 FROM exports WHERE path = ?", [bytes(path)]).fetchone()
        has_forgotten = db.execute("SELECT 1 FROM faces WHERE status = 'forgotten'").fetchone()
    if not (entries or is_ours or has_forgotten):
        raise InputError("no face is confirmed yet, so there is no gallery to save; name a group")
    require_writable(path.parent)
    people = set(zip(faces.people.tolist(), (entry.label for entry in entries), strict=True))
    with index.writing() as db:  # the backup holds those who were exported before
        rows = ([bytes(path), *person] for person in people)
        db.executemany("INSERT INTO exports VALUES (?, 'gallery', ?, ?)", rows)
    with locked(path):
        if entries:
            contents = contents_of(entries, LEARNED, FRAMING, n_jobs)
            keep_backup(path)
            write_gallery(path, contents)
        elif is_ours and keep_backup(path):
            path.unlink()
    remove_forgotten(index, path, n_jobs)
    return len(faces)


def remove_forgotten(index: Index, path: Path, n_jobs: int | None) -> None:
    """From an exported gallery, and from its backup."""
    sweep(path.parent)
    with index.reading() as db:
        has_forgotten = db.execute("SELECT 1 FROM forgotten").fetchone()

    @functools.cache
    def is_forgotten(label: object) -> bool:
        with index.reading() as db:
            return names.is_forgotten(db, label)

    if has_forgotten and path.parent.is_dir():
        with locked(path):
            for each in path, backup_of(path):
                remove_people(each, lambda entry: is_forgotten(entry.label), n_jobs)
    with index.writing() as db:
        db.execute("DELETE FROM exports WHERE path = ? AND name IS NULL", [bytes(path)])


def _entry(db: Db, face: Faces) -> Entry:
    crop, name = db.execute(
        "SELECT crop, name FROM pictures, people WHERE face = ? AND id = ?",
        [face.ids.item(), face.people.item()],
    ).fetchone()
    pixels = cv2.imdecode(np.frombuffer(crop, np.uint8), cv2.IMREAD_GRAYSCALE)
    if pixels is None or pixels.shape[::-1] != FRAMING.size:
        raise InputError(f"the library is damaged: face {face.ids.item()} has no picture")
    return Entry(257 * pixels.astype(np.uint16), face.embeddings[0], face.qualities.item(), 0, name)
