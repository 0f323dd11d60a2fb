"""Coding faces over one gallery: plainly, and then under each fallback while the confidence is low.

A fallback makes a new attempt at a face, and the more confident of the old and the new is kept.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from facerec.classify.alignment import Aligner, views_around
from facerec.classify.coding import Atoms, Evidence, best_fit, code_plain
from facerec.classify.decision import Decider, Enrolled
from facerec.classify.occlusion import code_cab, code_noisy, code_reweighted
from facerec.describe import (
    GRADIENT,
    JOINED,
    LEARNED,
    PIXELS,
    Features,
    disagreement,
    unit_rows,
)
from facerec.find.framing import FoundFace
from facerec.images import as_floats, cut, subsample
from facerec.options import Query
from imaging.files.picture import Array
from solvers.runtime import thread_map

# A face is noisy if its second differences are this many times those of the gallery's roughest.
_NOISY_ROUGHNESS = 2.0

_DENOISING_BLUR = 0.8  # in pixels of the face. More removes more noise, and more of the face
# People to whose photos a face is aligned. More finds more, in proportionally more time.
_SHORTLIST = 4
# A second alignment is a second chance for a stranger too, so it needs this much more evidence.
_REALIGNED_HANDICAP = 1.25
# The same for a try with other features, or under another model.
_RETRY_HANDICAP = 1.1


class Attempt(NamedTuple):
    face: FoundFace
    evidence: Evidence


class Classifier:
    """Each dictionary is made when it is first used."""

    def __init__(self, enrolled: Enrolled) -> None:
        self.enrolled, self.decider = enrolled, Decider(enrolled)
        self.aligner = lru_cache(256)(lambda person: Aligner(enrolled.faces_of(person)))
        self._atoms: dict[Features, Atoms] = {}

    def atoms(self, features: Features, n_jobs: int | None) -> Atoms:
        if features not in self._atoms:
            self._atoms[features] = self.enrolled.atoms(features, n_jobs)
        return self._atoms[features]

    def attempts(self, faces: Sequence[FoundFace], first: Features, query: Query) -> list[Attempt]:
        """The most confident attempt at each face. Plain coding starts on the `first` features."""
        if query.occlusion in ("auto", "none"):
            attempts = list(map(Attempt, faces, self.plainly(faces, first, query)))
        else:
            attempts = list(map(Attempt, faces, self.under(query.occlusion, faces, query)))
        excess = self.decider.excess
        for applies, attempt in map(FALLBACKS.__getitem__, self.enrolled.features.fallbacks):
            chosen = [
                i
                for i, old in enumerate(attempts)
                if excess(old.evidence) < 1 and applies(self, old, query)
            ]
            for i, new in zip(
                chosen, attempt(self, [attempts[i] for i in chosen], query), strict=True
            ):
                attempts[i] = max(attempts[i], new, key=lambda one: excess(one.evidence))
        return attempts

    def plainly(
        self, faces: Sequence[FoundFace], features: Features, query: Query
    ) -> list[Evidence]:
        if not faces:
            return []
        solver, n_jobs = None if query.occlusion == "cab" else query.solver, query.n_jobs
        coded = code_plain(
            self.atoms(features, n_jobs), features.describe(faces, n_jobs), solver, n_jobs
        )
        return list(map(self.decider.allowing_for, coded, (face.quality for face in faces)))

    def under(self, model: str, faces: Sequence[FoundFace], query: Query) -> list[Evidence]:
        """Code the faces' pixels under "cab", "reweighted" or "noisy"."""
        if not faces:
            return []
        atoms, pixels = self.atoms(PIXELS, query.n_jobs), np.array([face.pixels for face in faces])
        if model == "reweighted":
            hints = self._hints(faces, query.n_jobs)
            return code_reweighted(atoms, pixels, hints, query.solver, query.n_jobs)
        code = code_noisy if model == "noisy" else code_cab
        return code(atoms, pixels, query.solver, query.n_jobs)

    def occlusion(self, face: FoundFace, evidence: Evidence) -> Array:
        """Where a face departs from its best person, for evidence that rests on gradients."""
        return disagreement(face.pixels, best_fit(self.atoms(evidence.features, 1), evidence))

    def is_noisy(self, face: FoundFace) -> bool:
        return _roughness(face.pixels) > _NOISY_ROUGHNESS * self._usual_roughness

    @cached_property
    def mean_gradients(self) -> Array:
        """One unit row per person."""
        rows, people = self.atoms(GRADIENT, None).rows, self.enrolled.people
        sums = np.array([rows[people == i].sum(axis=0) for i in range(len(self.enrolled.names))])
        return unit_rows(sums)

    def _hints(self, faces: Sequence[FoundFace], n_jobs: int | None) -> list[Array]:
        """What the gradients find hidden, for reweighting to start from. Noise blinds them."""
        hints = [np.zeros_like(face.pixels) for face in faces]
        if smooth := [i for i, face in enumerate(faces) if not self.is_noisy(face)]:
            signals = GRADIENT.describe([faces[i] for i in smooth], n_jobs)
            coded = code_plain(self.atoms(GRADIENT, n_jobs), signals, None, n_jobs)
            for i, evidence in zip(smooth, coded, strict=True):
                hints[i] = self.occlusion(faces[i], evidence)
        return hints

    @cached_property
    def _usual_roughness(self) -> float:
        sample = as_floats(subsample(self.enrolled.faces, 100))
        return float(np.quantile([_roughness(face) for face in sample], 0.9))


def _roughness(face: Array) -> float:
    return float(np.quantile(np.abs(np.diff(face, n=2, axis=0)), 0.7))


class Fallback(NamedTuple):
    applies: Callable[[Classifier, Attempt, Query], bool]
    attempt: Callable[[Classifier, list[Attempt], Query], list[Attempt]]


def _is_registered_crop(classifier: Classifier, attempt: Attempt, query: Query) -> bool:
    return attempt.evidence.features is LEARNED and attempt.face.registered_chip is not None


def _joined(classifier: Classifier, attempts: list[Attempt], query: Query) -> list[Attempt]:
    """Shadow and disguise mislead the landmarks. A crop can do without, and has gradients too."""
    faces = [replace(face, chip=face.registered_chip) for face, _ in attempts]
    coded = zip(faces, classifier.plainly(faces, JOINED, query), strict=True)
    return [Attempt(face, _handicapped(evidence)) for face, evidence in coded]


def _handicapped(evidence: Evidence) -> Evidence:
    return replace(evidence, handicap=_RETRY_HANDICAP * evidence.handicap)


def _has_pixels(classifier: Classifier, attempt: Attempt, query: Query) -> bool:
    """Whether the face's pixels line up with the gallery's, as those of turned heads do not."""
    lines_up = classifier.enrolled.features.uses_pixels or attempt.face.registered_chip is not None
    return query.occlusion == "auto" and lines_up


def _may_be_noisy(classifier: Classifier, attempt: Attempt, query: Query) -> bool:
    return _has_pixels(classifier, attempt, query) and classifier.is_noisy(attempt.face)


def _may_be_hidden(classifier: Classifier, attempt: Attempt, query: Query) -> bool:
    """If the detector sees a face clearly and its embedding is nobody's, it is a stranger."""
    is_hidden = not attempt.face.is_clear or classifier.is_noisy(attempt.face)
    return _has_pixels(classifier, attempt, query) and is_hidden


def _by_gradients(classifier: Classifier, attempts: list[Attempt], query: Query) -> list[Attempt]:
    faces = [attempt.face for attempt in attempts]
    return list(map(Attempt, faces, map(_handicapped, classifier.plainly(faces, GRADIENT, query))))


def _smoothed(classifier: Classifier, attempts: list[Attempt], query: Query) -> list[Attempt]:
    """The face itself stays as it was: reweighting needs the pixels that are still intact."""
    faces = [attempt.face for attempt in attempts]
    blurred = [
        replace(f, pixels=cv2.GaussianBlur(f.pixels, (0, 0), _DENOISING_BLUR)) for f in faces
    ]
    return list(map(Attempt, faces, classifier.plainly(blurred, GRADIENT, query)))


def _by_robust_models(
    classifier: Classifier, attempts: list[Attempt], query: Query
) -> list[Attempt]:
    """Noise is either outliers among intact pixels, or Gaussian in all: take the likelier."""
    faces = [attempt.face for attempt in attempts]
    found = classifier.under("reweighted", faces, query)
    noisy = [i for i, face in enumerate(faces) if classifier.is_noisy(face)]
    as_gaussian = classifier.under("noisy", [faces[i] for i in noisy], query)
    for i, evidence in zip(noisy, as_gaussian, strict=True):
        found[i] = min(found[i], evidence, key=lambda one: one.perplexity)
    return list(map(Attempt, faces, map(_handicapped, found)))


def _may_be_misaligned(classifier: Classifier, attempt: Attempt, query: Query) -> bool:
    """A face in a photo is framed only roughly. A crop is moved only if gradients can judge it."""
    face, evidence = attempt
    is_judged = query.occlusion == "auto" and evidence.features.has_directions
    return face.surroundings is not None and (is_judged or not face.is_crop)


def _aligned(classifier: Classifier, attempts: list[Attempt], query: Query) -> list[Attempt]:
    return [_aligned_to_likely_people(classifier, attempt, query) for attempt in attempts]


def _aligned_to_likely_people(classifier: Classifier, attempt: Attempt, query: Query) -> Attempt:
    """Align to each likely person, and keep the frame in which someone fits best."""
    (face, first), size = attempt, classifier.enrolled.faces.shape[:0:-1]
    assert face.surroundings
    photo, frame = as_floats(face.surroundings.pixels), face.surroundings.frame
    if face.is_crop:
        starts = dict.fromkeys(first.ranking[:_SHORTLIST], frame)
    else:
        starts = _best_starts(classifier, photo, frame)
    frames = thread_map(
        lambda person: classifier.aligner(person).align(photo, starts[person]),
        [*starts],
        query.n_jobs,
    )
    faces = [face, *(replace(face, pixels=cut(photo, moved, size)) for moved in frames)]
    tried = classifier.plainly(faces, classifier.enrolled.features, query)
    residuals = np.array([evidence.residuals for evidence in tried])
    best = int(residuals.min(axis=1).argmin())
    if query.occlusion in ("cab", "reweighted"):
        return Attempt(faces[best], classifier.under(query.occlusion, [faces[best]], query)[0])
    # Each person is judged in its own best frame too, or any stranger would gain a margin.
    evidence = replace(tried[best], residuals=residuals.min(axis=0), handicap=_REALIGNED_HANDICAP)
    return Attempt(faces[best], evidence)


def _best_starts(classifier: Classifier, photo: Array, frame: Array) -> dict[int, Array]:
    """The people whose mean face is nearest in any frame about `frame`, each with that frame.

    Single photos would favour whoever was enrolled in the same light.
    """
    frames, views = views_around(photo, frame, classifier.enrolled.faces.shape[:0:-1])
    cosines = views @ classifier.mean_gradients.T
    likely = np.argsort(-cosines.max(axis=0))[:_SHORTLIST]
    return {person: frames[cosines[:, person].argmax()] for person in likely}


FALLBACKS = {
    "joined": Fallback(_is_registered_crop, _joined),
    "gradient": Fallback(_may_be_hidden, _by_gradients),
    "smoothed": Fallback(_may_be_noisy, _smoothed),
    "robust": Fallback(_may_be_hidden, _by_robust_models),
    "robust to noise": Fallback(_may_be_noisy, _by_robust_models),
    "aligned": Fallback(_may_be_misaligned, _aligned),
}
