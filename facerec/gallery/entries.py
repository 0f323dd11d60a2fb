"""A gallery's contents as a list of faces, which is easy to change; and back."""

import hashlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from facerec.classify.calibration import calibrate
from facerec.find.framing import Framing
from facerec.gallery.audit import warn_about_misfiled
from facerec.gallery.contents import Contents
from facerec.gallery.photos import RepeatedPhotoWarning, warn_about_photo
from facerec.match import Label
from facerec.models.networks import EMBEDDING_LENGTH
from imaging.files.picture import Array


class Entry(NamedTuple):
    face: Array
    embedding: Array
    quality: float
    digest: int
    label: Label
    source: str | None = None  # None for a face that was enrolled before


def entries_of(contents: Contents) -> list[Entry]:
    labels = [contents.names[person] for person in contents.people]
    columns = contents.faces, contents.embeddings, contents.qualities, contents.digests.tolist()
    return list(map(Entry, *columns, labels))


def contents_of(
    entries: list[Entry], features: str, framing: Framing, n_jobs: int | None = None
) -> Contents:
    """Calibrated, and the same for any order of `entries`, which it empties."""
    entries[:] = _without_repeats(entries)
    names = tuple(sorted({entry.label for entry in entries}, key=lambda n: (isinstance(n, str), n)))
    number, count = {name: i for i, name in enumerate(names)}, len(entries)
    entries.sort(key=lambda entry: (number[entry.label], _face_digest(entry)))
    length = EMBEDDING_LENGTH if features == "learned" else 0
    contents = Contents(
        faces=np.array([e.face for e in entries], np.uint16).reshape(count, *framing.size[::-1]),
        embeddings=np.array([e.embedding for e in entries], np.float32).reshape(count, length),
        qualities=np.array([e.quality for e in entries], np.float32),
        people=np.array([number[e.label] for e in entries], np.int32),
        names=names,
        features=features,
        threshold=1.0,
        digests=np.array([e.digest for e in entries], np.uint64),
        framing=framing,
    )
    if not entries:
        return contents
    sources = [entry.source for entry in entries]
    entries.clear()  # calibration needs the memory that they hold
    atoms = contents.atoms(kind, n_jobs) if (kind := contents.calibrated_kind) else None
    warn_about_misfiled(contents, atoms, sources)
    return replace(contents, threshold=round(calibrate(atoms, n_jobs), 6)) if atoms else contents


def _without_repeats(entries: list[Entry]) -> list[Entry]:
    """A new face is a repeat if its person has the same photo, or the very same face."""
    seen: set[tuple[Label, object]] = set()
    kept = []
    for entry in entries:
        keys = {(entry.label, entry.digest), (entry.label, _face_digest(entry))}
        if entry.source is not None and keys & seen:
            message = f"skipped {entry.source}: {entry.label} has this photo already"
            warn_about_photo(message, RepeatedPhotoWarning)
        else:
            kept.append(entry)
            seen |= keys
    return kept


def _face_digest(entry: Entry) -> bytes:
    return hashlib.sha1(entry.face.tobytes(), usedforsecurity=False).digest()
