"""Describing faces and coding them over one gallery. Each dictionary is made when first used."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from facerec.classify.alignment import Aligner
from facerec.classify.atoms import Atoms
from facerec.classify.cab import code_cab
from facerec.classify.decision import Decider
from facerec.classify.enrolled import Enrolled
from facerec.classify.evidence import Evidence
from facerec.classify.noisy import code_noisy
from facerec.classify.plain import best_fit, code_plain
from facerec.classify.reweighted import code_reweighted
from facerec.describe.vectors import describe, disagreement, unit_rows
from facerec.find.framing import FoundFace
from facerec.images import as_floats, subsample
from facerec.options import Query
from imaging.files.picture import Array

# A face is noisy if its second differences are this many times those of the gallery's roughest.
_NOISY_ROUGHNESS = 2.0


class Classifier:
    def __init__(self, enrolled: Enrolled) -> None:
        self.enrolled, self.decider = enrolled, Decider(enrolled)
        self.aligner = lru_cache(256)(lambda person: Aligner(enrolled.faces_of(person)))
        self._atoms: dict[str, Atoms] = {}

    def atoms(self, kind: str, n_jobs: int | None) -> Atoms:
        if kind not in self._atoms:
            self._atoms[kind] = self.enrolled.atoms(kind, n_jobs)
        return self._atoms[kind]

    def evidence(self, faces: Sequence[FoundFace], model: str, query: Query) -> list[Evidence]:
        """Code faces under "cab", "reweighted" or "noisy"; or plainly, as vectors of that kind."""
        if not faces:
            return []
        solver, n_jobs = query.solver, query.n_jobs
        if model == "reweighted":
            pixels, hints = np.array([face.pixels for face in faces]), self._hints(faces, n_jobs)
            return code_reweighted(self.atoms("pixels", n_jobs), pixels, hints, solver, n_jobs)
        if model == "noisy":
            pixels = np.array([face.pixels for face in faces])
            return code_noisy(self.atoms("pixels", n_jobs), pixels, solver, n_jobs)
        if model == "cab":
            signals = describe(faces, "pixels", n_jobs)
            return code_cab(self.atoms("pixels", n_jobs), signals, solver, n_jobs)
        solver = None if query.occlusion == "cab" else solver
        coded = code_plain(
            self.atoms(model, n_jobs), describe(faces, model, n_jobs), solver, n_jobs
        )
        return [
            self.decider.allowing_for(e, face.quality) for e, face in zip(coded, faces, strict=True)
        ]

    def occlusion(self, face: FoundFace, evidence: Evidence) -> Array:
        """Where a face departs from its best person, for evidence that rests on gradients."""
        return disagreement(face.pixels, best_fit(self.atoms(evidence.model, 1), evidence))

    def is_noisy(self, face: FoundFace) -> bool:
        return _roughness(face.pixels) > _NOISY_ROUGHNESS * self._usual_roughness

    @cached_property
    def mean_gradients(self) -> Array:
        """One unit row per person."""
        rows, people = self.atoms("gradient", None).rows, self.enrolled.people
        sums = np.array([rows[people == i].sum(axis=0) for i in range(len(self.enrolled.names))])
        return unit_rows(sums)

    def _hints(self, faces: Sequence[FoundFace], n_jobs: int | None) -> list[Array]:
        """What the gradients find hidden, for reweighting to start from. Noise blinds them."""
        hints = [np.zeros_like(face.pixels) for face in faces]
        if smooth := [i for i, face in enumerate(faces) if not self.is_noisy(face)]:
            signals = describe([faces[i] for i in smooth], "gradient", n_jobs)
            coded = code_plain(self.atoms("gradient", n_jobs), signals, None, n_jobs)
            for i, evidence in zip(smooth, coded, strict=True):
                hints[i] = self.occlusion(faces[i], evidence)
        return hints

    @cached_property
    def _usual_roughness(self) -> float:
        sample = as_floats(subsample(self.enrolled.faces, 100))
        return float(np.quantile([_roughness(face) for face in sample], 0.9))


def _roughness(face: Array) -> float:
    return float(np.quantile(np.abs(np.diff(face, n=2, axis=0)), 0.7))
