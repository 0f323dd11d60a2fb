"""The enrolled faces, as the classifier needs them."""

from dataclasses import dataclass

from facerec.classify.atoms import Atoms
from facerec.describe.vectors import vectors_of
from facerec.images import as_floats
from facerec.match import Label
from imaging.files.picture import Array
from solvers import Dictionary


@dataclass(frozen=True, eq=False)
class Enrolled:
    faces: Array  # (N, H, W), grey, where white is 65535
    embeddings: Array  # a unit row per face; it has no columns unless the features are learned
    qualities: Array  # from 0 to 1; 1 where it is not known
    people: Array  # each face's index into the names
    names: tuple[Label, ...]
    features: str  # "learned", "gradient" or "pixels"
    threshold: float  # the calibrated strength that has a confidence of ½; embeddings need none

    def faces_of(self, person: int) -> Array:
        return as_floats(self.faces[self.people == person])

    def atoms(self, kind: str, n_jobs: int | None) -> Atoms:
        vectors = vectors_of(self.faces, kind, n_jobs, self.embeddings)
        return Atoms(kind, Dictionary(vectors.T), self.people, self.faces)
