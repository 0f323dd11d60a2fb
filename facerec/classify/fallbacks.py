"""The further attempts at a low-confidence face, in the order of `FALLBACKS`.

Each takes the attempts that it applies to, and makes a new one for each. The more confident of the
old and the new is kept.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from facerec.classify.alignment import views_around
from facerec.classify.classifier import Classifier
from facerec.classify.evidence import Evidence
from facerec.find.framing import FoundFace
from facerec.frames import cut
from facerec.images import as_floats
from facerec.options import Query
from imaging.files.picture import Array
from solvers.runtime import thread_map

_DENOISING_BLUR = 0.8  # in pixels of the face. More removes more noise, and more of the face
# People to whose photos a face is aligned. More finds more, in proportionally more time.
_SHORTLIST = 4
# A second alignment is a second chance for a stranger too, so it needs this much more evidence.
_REALIGNED_HANDICAP = 1.25


class Attempt(NamedTuple):
    face: FoundFace
    evidence: Evidence


class Fallback(NamedTuple):
    applies: Callable[[Classifier, Attempt, Query], bool]
    attempt: Callable[[Classifier, list[Attempt], Query], list[Attempt]]


def with_fallbacks(classifier: Classifier, attempts: list[Attempt], query: Query) -> list[Attempt]:
    attempts, decider = list(attempts), classifier.decider
    for fallback in FALLBACKS:
        chosen = [
            i
            for i, attempt in enumerate(attempts)
            if decider.excess(attempt.evidence) < 1 and fallback.applies(classifier, attempt, query)
        ]
        for i, new in zip(
            chosen, fallback.attempt(classifier, [attempts[i] for i in chosen], query), strict=True
        ):
            attempts[i] = max(attempts[i], new, key=lambda one: decider.excess(one.evidence))
    return attempts


def _is_registered_crop(classifier: Classifier, attempt: Attempt, query: Query) -> bool:
    return attempt.evidence.model == "learned" and attempt.face.registered_chip is not None


def _joined(classifier: Classifier, attempts: list[Attempt], query: Query) -> list[Attempt]:
    """Shadow and disguise mislead the landmarks. A crop can do without, and has gradients too."""
    faces = [replace(face, chip=face.registered_chip) for face, _ in attempts]
    coded = zip(faces, classifier.evidence(faces, "joined", query), strict=True)
    return [
        Attempt(face, replace(e, handicap=_REALIGNED_HANDICAP * e.handicap)) for face, e in coded
    ]


def _may_be_noisy(classifier: Classifier, attempt: Attempt, query: Query) -> bool:
    has_gradients = attempt.evidence.model in ("gradient", "joined")
    return query.occlusion == "auto" and has_gradients and classifier.is_noisy(attempt.face)


def _smoothed(classifier: Classifier, attempts: list[Attempt], query: Query) -> list[Attempt]:
    def blurred(image: Array, face: FoundFace) -> Array:
        return cv2.GaussianBlur(
            image, (0, 0), _DENOISING_BLUR * image.shape[1] / face.pixels.shape[1]
        )

    faces = [
        replace(f, pixels=blurred(f.pixels, f), chip=None if f.chip is None else blurred(f.chip, f))
        for f, _ in attempts
    ]
    # The face itself stays as it was: reweighting needs the pixels that are still intact.
    model = "joined" if classifier.enrolled.features == "learned" else "gradient"
    coded = zip(attempts, classifier.evidence(faces, model, query), strict=True)
    return [Attempt(old.face, evidence) for old, evidence in coded]


def _may_be_corrupted(classifier: Classifier, attempt: Attempt, query: Query) -> bool:
    """Gradients cope with all but noise, and pixels with no occlusion at all."""
    is_of_pixels = query.occlusion == "auto" and attempt.evidence.model == "pixels"
    return is_of_pixels or _may_be_noisy(classifier, attempt, query)


def _by_robust_models(
    classifier: Classifier, attempts: list[Attempt], query: Query
) -> list[Attempt]:
    """Noise is either outliers among intact pixels, or Gaussian in all: take the likelier."""
    faces = [attempt.face for attempt in attempts]
    found = classifier.evidence(faces, "reweighted", query)
    noisy = [i for i, face in enumerate(faces) if classifier.is_noisy(face)]
    as_gaussian = classifier.evidence([faces[i] for i in noisy], "noisy", query)
    for i, evidence in zip(noisy, as_gaussian, strict=True):
        found[i] = min(found[i], evidence, key=lambda one: one.perplexity)
    return list(map(Attempt, faces, found))


def _may_be_misaligned(classifier: Classifier, attempt: Attempt, query: Query) -> bool:
    """A face in a photo is framed only roughly. A crop is moved only if gradients can judge it."""
    face, evidence = attempt
    is_judged = query.occlusion == "auto" and evidence.model == "gradient"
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
    tried = classifier.evidence(faces, classifier.enrolled.features, query)
    residuals = np.array([evidence.residuals for evidence in tried])
    best = int(residuals.min(axis=1).argmin())
    if query.occlusion in ("cab", "reweighted"):
        return Attempt(faces[best], classifier.evidence([faces[best]], query.occlusion, query)[0])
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


FALLBACKS = (
    Fallback(_is_registered_crop, _joined),
    Fallback(_may_be_noisy, _smoothed),
    Fallback(_may_be_corrupted, _by_robust_models),
    Fallback(_may_be_misaligned, _aligned),
)
