"""Faces as unit vectors: the atoms of the gallery, and the signals to be coded.

There are four kinds: "pixels", "gradient", "learned", and "joined", which is the last two side by
side. They fail on different faces, so a crop that the embedding cannot name is tried with both.
"""

import math
from collections.abc import Sequence

import cv2
import numpy as np

from facerec.describe.embeddings import embed
from facerec.describe.gradients import orientation_fields
from facerec.find.framing import FoundFace
from facerec.images import as_floats, resized
from imaging.files.picture import Array
from solvers.runtime import spans, thread_map

# The norm of a joined vector's gradient part. More suits frontal studio crops; less, turned heads.
_GRADIENT_WEIGHT = 0.55
_FACES_AT_ONCE = 24  # their maps fit in the cache
# Local cosines between a face's directions and its fit's: surely hidden, and surely not.
_AGREEMENT = (0.1, 0.4)


def describe(faces: Sequence[FoundFace], kind: str, n_jobs: int | None = None) -> Array:
    """One unit row per face."""
    embeddings = embeddings_of(faces, n_jobs) if kind in ("learned", "joined") else None
    return vectors_of(np.array([face.pixels for face in faces]), kind, n_jobs, embeddings)


def embeddings_of(faces: Sequence[FoundFace], n_jobs: int | None) -> Array:
    return embed([np.asarray(face.chip) for face in faces], n_jobs)


def vectors_of(
    pixels: Array, kind: str, n_jobs: int | None = None, embeddings: Array | None = None
) -> Array:
    """The same for (N, H, W) faces, as floats or as stored, whose embeddings are already known."""
    if embeddings is not None and kind == "learned":
        return embeddings

    def rows_of(span: slice) -> Array:
        some = as_floats(pixels[span])
        rows = (some if kind == "pixels" else orientation_fields(some)).reshape(len(some), -1)
        rows = unit_rows(rows)
        if embeddings is None or kind != "joined":
            return rows
        rest = math.sqrt(1 - _GRADIENT_WEIGHT**2)
        return np.hstack([rest * embeddings[span], _GRADIENT_WEIGHT * rows])

    out = np.empty((len(pixels), rows_of(slice(1)).shape[1]), np.float32)
    thread_map(lambda s: np.copyto(out[s], rows_of(s)), spans(len(pixels), _FACES_AT_ONCE), n_jobs)
    return out


def unit_rows(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)


def disagreement(face: Array, fit: Array) -> Array:
    """From 0 to 1 at each pixel: how unrelated a face's directions are to those of a vector,
    which is of the gradient or the joined kind."""
    seen = orientation_fields(face[None])[0]
    fit = fit[-seen.size :].reshape(seen.shape)
    shared, first, second = (
        cv2.GaussianBlur((left * right).sum(axis=0), (0, 0), 1.5)
        for left, right in ((seen, fit), (seen, seen), (fit, fit))
    )
    cosines = shared / np.sqrt(first * second + 1e-20)
    hidden = np.interp(cosines, _AGREEMENT, (1, 0)).astype(np.float32)
    return resized(hidden, (face.shape[1], len(face)))
