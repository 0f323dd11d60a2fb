"""The enrolled faces in the forms that the classifiers need, each made when it is first used."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from facerec.features import as_floats, describe
from imaging.picture import Array
from solvers import Dictionary

# Statistics of the gallery are taken from at most this many faces, evenly spread.
_SAMPLE = 600


@dataclass(frozen=True, eq=False)
class Evidence:
    """What one model made of one face."""

    face: Array
    model: str
    atoms: Array  # the gallery faces that the code uses
    weights: Array
    residuals: Array  # one a person, from 0 for a perfect fit to about 1 for none
    occlusion: Array | None = None  # shaped like the face, from 0 to 1
    handicap: float = 1.0  # on the bar, for evidence that was searched for

    @cached_property
    def ranking(self) -> Array:
        return np.argsort(self.residuals, kind="stable")

    @property
    def margin(self) -> float:
        """How far the best residual is below the next, or below 1 where no one else is enrolled."""
        best, rival = np.append(self.residuals[self.ranking[:2]], 1.0)[:2]
        if self.model == "reweighted":  # as a share of the fit, which corruption makes small
            return float((rival - best) / (1.01 - best))
        return max(0.0, float(1 - best / max(rival, 1e-9)))


class Atoms:
    """Faces of shape (N, H, W), and the number of each one's person."""

    def __init__(self, faces: Array, people: Array) -> None:
        self.faces, self.people = faces, people
        self.size = faces.shape[2], faces.shape[1]
        self.n_people = int(people.max()) + 1
        self._dictionaries: dict[str, Dictionary] = {}

    def dictionary(self, features: str, n_jobs: int | None) -> Dictionary:
        if features not in self._dictionaries:
            self._dictionaries[features] = Dictionary(describe(self.faces, features, n_jobs).T)
        return self._dictionaries[features]

    def faces_of(self, person: int) -> Array:
        return as_floats(self.faces[self.people == person])

    @cached_property
    def sample(self) -> Array:
        return as_floats(self.faces[:: -(-len(self.faces) // _SAMPLE)])

    @cached_property
    def mean_gradients(self) -> Array:
        """One unit row a person."""
        rows = self.dictionary("gradient", None).matrix.T
        sums = np.array([rows[self.people == i].sum(axis=0) for i in range(self.n_people)])
        return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-12)

    @cached_property
    def eigenfaces(self) -> Array:
        """Orthonormal rows that span most of the faces' variation, the strongest first."""
        return principal_rows(self.sample.reshape(len(self.sample), -1), 40)


def principal_rows(rows: Array, most: int) -> Array:
    """An orthonormal basis for the strongest directions of a few long rows."""
    values, vectors = np.linalg.eigh((rows @ rows.T).astype(np.float64))
    kept = np.flatnonzero(values > 1e-5 * values[-1])[::-1][:most]
    return (vectors[:, kept] / np.sqrt(values[kept])).T.astype(np.float32) @ rows


def fits_by_person(vectors: Array, people: Array, weights: Array) -> tuple[Array, Array]:
    """The people that a code uses, and the part of the fit that each one's atoms make."""
    used, place = np.unique(people, return_inverse=True)
    shares = np.zeros((len(used), len(weights)), vectors.dtype)
    shares[place, np.arange(len(weights))] = weights
    return used, shares @ vectors


def residuals_by_person(signal: Array, used: Array, fits: Array, n_people: int) -> Array:
    """‖signal − fit‖ / ‖signal‖ for each person."""
    residuals = np.ones(n_people, np.float32)
    residuals[used] = np.linalg.norm(signal - fits, axis=1) / max(np.linalg.norm(signal), 1e-12)
    return residuals
