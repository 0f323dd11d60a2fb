"""What a gallery holds; and the same as a list of faces, which is easy to change."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from facerec.classify.decision import Enrolled, calibrate
from facerec.describe import GRADIENT, JOINED, Features
from facerec.find.framing import Framing
from facerec.match import Label
from facerec.models import EMBEDDING_LENGTH
from imaging.files.picture import Array


@dataclass(frozen=True, eq=False)
class Contents(Enrolled):
    digests: Array  # of each face's photo, as uint64, to enrol it once; 0 where it is not known
    framing: Framing

    @property
    def first_features(self) -> Features:
        """Those on which a face is tried first."""
        return JOINED if self.framing.is_aligned else self.features

    @property
    def calibrated_features(self) -> list[Features]:
        has_both = self.features.uses_embeddings and self.framing.crop_size
        return [self.features, JOINED, GRADIENT] if has_both else [self.features]


class Entry(NamedTuple):
    face: Array
    embedding: Array
    quality: float
    digest: int
    label: Label
    source: str | None = None  # None for a face that was enrolled before
    is_clear: bool = False  # its embedding can be trusted to say who it is not


def entries_of(contents: Contents) -> list[Entry]:
    labels = [contents.names[person] for person in contents.people]
    columns = contents.faces, contents.embeddings, contents.qualities, contents.digests.tolist()
    return list(map(Entry, *columns, labels))


def contents_of(
    entries: list[Entry], features: Features, framing: Framing, n_jobs: int | None = None
) -> Contents:
    """Calibrated, and the same for any order of `entries`, which it empties."""
    names = tuple(sorted({entry.label for entry in entries}, key=lambda n: (isinstance(n, str), n)))
    number, count = {name: i for i, name in enumerate(names)}, len(entries)
    entries.sort(key=lambda entry: (number[entry.label], face_digest(entry)))
    length = EMBEDDING_LENGTH if features.uses_embeddings else 0
    contents = Contents(
        faces=np.array([e.face for e in entries], np.uint16).reshape(count, *framing.size[::-1]),
        embeddings=np.array([e.embedding for e in entries], np.float32).reshape(count, length),
        qualities=np.array([e.quality for e in entries], np.float32),
        people=np.array([number[e.label] for e in entries], np.int32),
        names=names,
        features=features,
        thresholds={},
        digests=np.array([e.digest for e in entries], np.uint64),
        framing=framing,
    )
    if not entries:
        return contents
    entries.clear()  # calibration needs the memory that they hold
    thresholds = {
        each.name: round(calibrate(contents.atoms(each, n_jobs), n_jobs), 6)
        for each in contents.calibrated_features
    }
    return replace(contents, thresholds=thresholds)


def without(
    contents: Contents, is_unwanted: Callable[[Entry], bool], n_jobs: int | None
) -> Contents:
    """Less the people of whose faces any is unwanted."""
    entries = entries_of(contents)
    gone = {entry.label for entry in entries if is_unwanted(entry)}
    entries = [entry for entry in entries if entry.label not in gone]
    return contents_of(entries, contents.features, contents.framing, n_jobs) if gone else contents


def renamed(contents: Contents, old: Label, new: Label, n_jobs: int | None) -> Contents:
    """If `new` is enrolled too, a photo that both have is kept once."""
    entries = entries_of(contents)
    known = {e.face.tobytes() for e in entries if e.label == new}
    moved = [
        e._replace(label=new) for e in entries if e.label == old and e.face.tobytes() not in known
    ]
    entries = [entry for entry in entries if entry.label != old] + moved
    return contents_of(entries, contents.features, contents.framing, n_jobs)


def face_digest(entry: Entry) -> bytes:
    return hashlib.sha1(entry.face.tobytes(), usedforsecurity=False).digest()
