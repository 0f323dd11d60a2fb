"""The enrolled faces as a dictionary, and the sums that every model takes over it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from facerec.images import as_floats, subsample
from imaging.files.picture import Array
from solvers import Dictionary

# The eigenfaces are taken from at most this many faces, evenly spread.
_MAX_SAMPLE = 600
# More fit a face better, and its occlusions too.
_EIGENFACES = 40


@dataclass(frozen=True, eq=False)
class Atoms:
    kind: str  # of the vectors: "pixels", "gradient", "learned" or "joined"
    dictionary: Dictionary  # a unit column for each face
    people: Array  # the number of each atom's person
    faces: Array  # (N, H, W), for the models of occlusion

    @property
    def rows(self) -> Array:
        """The atoms, one per row."""
        return self.dictionary.matrix.T

    @cached_property
    def n_people(self) -> int:
        return int(self.people.max()) + 1

    def faces_of(self, person: int) -> Array:
        return as_floats(self.faces[self.people == person])

    @cached_property
    def eigenfaces(self) -> Array:
        """Orthonormal rows that span most of the faces' variation, the strongest first."""
        sample = as_floats(subsample(self.faces, _MAX_SAMPLE))
        return principal_rows(sample.reshape(len(sample), -1), _EIGENFACES)


def principal_rows(rows: Array, rank: int) -> Array:
    """An orthonormal basis for the strongest directions of a few long rows."""
    values, vectors = np.linalg.eigh((rows @ rows.T).astype(np.float64))
    kept = np.flatnonzero(values > 1e-5 * values[-1])[::-1][:rank]
    return (vectors[:, kept] / np.sqrt(values[kept])).T.astype(np.float32) @ rows


def fits_by_person(vectors: Array, people: Array, weights: Array) -> tuple[Array, Array]:
    """The people that a code uses, and the part of the fit that each one's atoms make."""
    used, place = np.unique(people, return_inverse=True)
    by_person = np.zeros((len(used), len(weights)), vectors.dtype)
    by_person[place, np.arange(len(weights))] = weights
    return used, by_person @ vectors


def residuals_by_person(signal: Array, used: Array, fits: Array, n_people: int) -> Array:
    """‖signal − fit‖ / ‖signal‖ for each person."""
    residuals = np.ones(n_people, np.float32)
    residuals[used] = np.linalg.norm(signal - fits, axis=1) / max(np.linalg.norm(signal), 1e-12)
    return residuals
