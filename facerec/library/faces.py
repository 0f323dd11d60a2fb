"""Faces as the index stores them: embeddings, boxes and fingerprints."""

import io
import sqlite3
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from facerec.library.index import Db
from imaging.errors import InputError
from imaging.files.metadata.regions import FaceRegion
from imaging.files.picture import Array

_STORED = np.dtype(("<f4", 128))
NONE = 0  # in place of a person or a cluster; their ids start at 1

# Two programs' boxes around one face overlap by at least this, however tight or loose they are.
_MIN_OVERLAP = 0.15


def packed(embedding: Array) -> bytes:
    return embedding.astype(_STORED.base).tobytes()


def unpacked(blobs: Iterable[bytes]) -> Array:
    blobs = list(blobs)
    if all(isinstance(blob, bytes) and len(blob) == _STORED.itemsize for blob in blobs):
        rows = np.frombuffer(b"".join(blobs), _STORED).astype(np.float32)
        if np.abs(rows).max(initial=0) < 1.01:  # and not NaN
            return rows
    raise InputError("the library is damaged: it holds an embedding that is not one")


@dataclass(frozen=True)
class Faces:
    """Some faces that have embeddings, as columns."""

    ids: Array
    photos: Array
    people: Array
    clusters: Array
    stale: Array
    is_open: Array
    qualities: Array
    confidences: Array
    embeddings: Array

    @classmethod
    def where(cls, db: Db, condition: str, parameters: Sequence[object] = ()) -> "Faces":
        rows = db.execute(
            f"""SELECT id, photo, ifnull(person, {NONE}), ifnull(cluster, {NONE}), stale,
            status = 'open', quality, confidence, vector
            FROM faces JOIN embeddings ON face = id WHERE {condition} ORDER BY id""",
            parameters,
        ).fetchall()
        *columns, blobs = zip(*rows, strict=True) if rows else [()] * len(fields(cls))
        kinds = int, int, int, int, int, bool, np.float32, float
        return cls(*map(np.array, columns, kinds), embeddings=unpacked(blobs))  # type: ignore[misc]

    @property
    def owners(self) -> Array:
        """One number for whoever each face is, as `Who.key` gives it. A name hides its group."""
        return np.where(self.people != NONE, self.people, -self.clusters)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, chosen: Array | slice) -> "Faces":
        return Faces(*(getattr(self, column.name)[chosen] for column in fields(self)))


def box_of(row: sqlite3.Row) -> tuple[int, int, int, int]:
    return row["x"], row["y"], row["width"], row["height"]


def box_in(region: FaceRegion, size: tuple[int, int]) -> tuple[int, int, int, int]:
    x, y, width, height = map(round, region.box(size))
    return x, y, max(width, 1), max(height, 1)


def region_of(box: Sequence[float], size: tuple[int, int], name: str = "") -> FaceRegion:
    (x, y, width, height), (across, down) = box, size
    return FaceRegion(
        name, (x + width / 2) / across, (y + height / 2) / down, width / across, height / down
    )


def overlap(first: FaceRegion, second: FaceRegion) -> float:
    """The area of their intersection over that of their union."""
    centres, sides = (np.array([first[i : i + 2], second[i : i + 2]]) for i in (1, 3))
    shared = np.maximum((centres + sides / 2).min(axis=0) - (centres - sides / 2).max(axis=0), 0)
    return float(shared.prod() / max(sides.prod(axis=1).sum() - shared.prod(), 1e-12))


def matched(
    tags: Sequence[FaceRegion], faces: Sequence[FaceRegion], min_overlap: float = _MIN_OVERLAP
) -> dict[int, int]:
    """For each tag that marks one of the faces, that face's index."""
    overlaps = np.array([[overlap(tag, face) for face in faces] for tag in tags])
    return dict(pairs_above(overlaps.reshape(len(tags), len(faces)), min_overlap))


def pairs_above(scores: Array, threshold: float) -> list[tuple[int, int]]:
    """Rows and columns that reach the threshold, the best first, each in one pair at most."""
    pairs: list[tuple[int, int]] = []
    for row, column in sorted(
        np.argwhere(scores >= threshold).tolist(), key=lambda at: -scores[*at]
    ):
        if all(row != i and column != j for i, j in pairs):
            pairs.append((row, column))
    return pairs


def fingerprint(grey: Array) -> bytes:
    """A picture's 35 lowest frequencies. They tell it from others after an edit, and are too few to
    show who is in it."""
    import cv2

    small = cv2.resize(grey.astype(np.float32), (32, 32), interpolation=cv2.INTER_AREA)
    frequencies = np.hypot(*np.indices(small.shape)).ravel()
    lowest = np.argsort(frequencies, kind="stable")[1:36]
    values = cv2.dct(small).ravel()[lowest] * frequencies[lowest]
    return np.rint(127 * values / (np.abs(values).max() + 1e-9)).astype(np.int8).tobytes()


def crop_fingerprint(crop: bytes) -> bytes:
    from PIL import Image

    return fingerprint(np.asarray(Image.open(io.BytesIO(crop))))


def fingerprint_cosine(first: bytes, second: bytes) -> float:
    one, other = (np.frombuffer(each, np.int8).astype(float) for each in (first, second))
    return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-9))
