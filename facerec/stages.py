"""The four stages, set up for one gallery's contents. Each part is made when it is first used."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from facerec.alignment import Aligner
from facerec.code.atoms import Atoms
from facerec.code.cab import code_cab
from facerec.code.evidence import Evidence
from facerec.code.grainy import code_grainy
from facerec.code.plain import best_fit, code_plain
from facerec.code.reweighted import code_reweighted
from facerec.contents import Contents
from facerec.decide import Decider
from facerec.describe.vectors import describe, disagreement, unit_rows, vectors_of
from facerec.find.finder import Finder
from facerec.find.framing import FoundFace
from facerec.frames import as_floats, spread
from facerec.options import Query
from imaging.files.picture import Array
from solvers import Dictionary

# A face is speckled if its pixels jump this many times as much as the gallery's roughest do.
_SPECKLED = 2.0


class Stages:
    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self.finder = Finder(contents.framing, contents.faces)
        self.decider = Decider(contents.names, contents.people, contents.threshold)
        self.aligner = lru_cache(256)(lambda person: Aligner(contents.faces_of(person)))
        self._atoms: dict[str, Atoms] = {}

    def atoms(self, kind: str, n_jobs: int | None) -> Atoms:
        if kind not in self._atoms:
            self._atoms[kind] = atoms_of(self.contents, kind, n_jobs)
        return self._atoms[kind]

    def evidence(self, faces: Sequence[FoundFace], occlusion: str, query: Query) -> list[Evidence]:
        """Describe faces and code them, under one model of damage; "auto" is the plain one."""
        if not faces:
            return []
        solver, n_jobs = query.solver, query.n_jobs
        if occlusion == "reweighted":
            pixels, hints = np.array([face.pixels for face in faces]), self._hints(faces, n_jobs)
            return code_reweighted(self.atoms("pixels", n_jobs), pixels, hints, solver, n_jobs)
        if occlusion == "grainy":
            pixels = np.array([face.pixels for face in faces])
            return code_grainy(self.atoms("pixels", n_jobs), pixels, solver, n_jobs)
        if occlusion == "cab":
            signals = describe(faces, "pixels", n_jobs)
            return code_cab(self.atoms("pixels", n_jobs), signals, solver, n_jobs)
        kind, solver = self.contents.kind, None if query.occlusion == "cab" else solver
        return code_plain(self.atoms(kind, n_jobs), describe(faces, kind, n_jobs), solver, n_jobs)

    def occlusion(self, face: FoundFace, evidence: Evidence) -> Array:
        """Where a face departs from its best person, for evidence that rests on gradients."""
        return disagreement(face.pixels, best_fit(self.atoms(evidence.model, 1), evidence))

    def is_speckled(self, face: FoundFace) -> bool:
        return _roughness(face.pixels) > _SPECKLED * self._usual_roughness

    @cached_property
    def mean_gradients(self) -> Array:
        """One unit row a person."""
        rows, people = self.atoms("gradient", None).dictionary.matrix.T, self.contents.people
        sums = np.array([rows[people == i].sum(axis=0) for i in range(len(self.contents.names))])
        return unit_rows(sums)

    def _hints(self, faces: Sequence[FoundFace], n_jobs: int | None) -> list[Array]:
        """What the gradients find hidden, for reweighting to start from. Speckle blinds them."""
        hints = [np.zeros_like(face.pixels) for face in faces]
        if smooth := [i for i, face in enumerate(faces) if not self.is_speckled(face)]:
            signals = describe([faces[i] for i in smooth], "gradient", n_jobs)
            coded = code_plain(self.atoms("gradient", n_jobs), signals, None, n_jobs)
            for i, evidence in zip(smooth, coded, strict=True):
                hints[i] = self.occlusion(faces[i], evidence)
        return hints

    @cached_property
    def _usual_roughness(self) -> float:
        sample = as_floats(spread(self.contents.faces, 100))
        return float(np.quantile([_roughness(face) for face in sample], 0.9))


def atoms_of(contents: Contents, kind: str, n_jobs: int | None) -> Atoms:
    vectors = vectors_of(contents.faces, kind, n_jobs, contents.embeddings)
    return Atoms(kind, Dictionary(vectors.T), contents.people, contents.faces)


def _roughness(face: Array) -> float:
    return float(np.quantile(np.abs(np.diff(face, n=2, axis=0)), 0.7))
