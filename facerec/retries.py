"""The further tries for a face that stays in doubt, in the order of `RETRIES`.

Each takes the doubtful attempts that it applies to, and makes a new attempt at each. The surer of
the old and the new is kept.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from facerec.alignment import views_around
from facerec.code.evidence import Evidence
from facerec.find.framing import FoundFace
from facerec.frames import as_floats, cut
from facerec.options import Query
from facerec.stages import Stages
from imaging.files.picture import Array
from solvers.running import thread_map

_GRAIN_BLUR = 0.8  # in pixels of the face. More removes more grain, and more of the face
# People to whose photos a doubtful face is aligned. More finds more, at a price in proportion.
_SHORTLIST = 4


class Attempt(NamedTuple):
    face: FoundFace
    evidence: Evidence


class Retry(NamedTuple):
    applies: Callable[[Stages, Attempt, Query], bool]
    attempt: Callable[[Stages, list[Attempt], Query], list[Attempt]]


def retried(stages: Stages, attempts: list[Attempt], query: Query) -> list[Attempt]:
    attempts, decider = list(attempts), stages.decider
    for retry in RETRIES:
        chosen = [
            i
            for i, attempt in enumerate(attempts)
            if not decider.is_sure(attempt.evidence) and retry.applies(stages, attempt, query)
        ]
        for i, new in zip(
            chosen, retry.attempt(stages, [attempts[i] for i in chosen], query), strict=True
        ):
            attempts[i] = max(attempts[i], new, key=lambda one: decider.confidence(one.evidence))
    return attempts


def _may_be_grainy(stages: Stages, attempt: Attempt, query: Query) -> bool:
    has_gradients = attempt.evidence.model in ("gradient", "joined")
    return query.occlusion == "auto" and has_gradients and stages.is_speckled(attempt.face)


def _smoothed(stages: Stages, attempts: list[Attempt], query: Query) -> list[Attempt]:
    def blurred(image: Array, face: FoundFace) -> Array:
        return cv2.GaussianBlur(image, (0, 0), _GRAIN_BLUR * image.shape[1] / face.pixels.shape[1])

    faces = [
        replace(f, pixels=blurred(f.pixels, f), chip=None if f.chip is None else blurred(f.chip, f))
        for f, _ in attempts
    ]
    # The face itself stays as it was: reweighting needs the pixels that are still sound.
    coded = zip(attempts, stages.evidence(faces, "none", query), strict=True)
    return [Attempt(old.face, evidence) for old, evidence in coded]


def _may_be_corrupted(stages: Stages, attempt: Attempt, query: Query) -> bool:
    """Gradients cope with all but speckle, and pixels with no occlusion at all."""
    is_of_pixels = query.occlusion == "auto" and attempt.evidence.model == "pixels"
    return is_of_pixels or _may_be_grainy(stages, attempt, query)


def _by_robust_models(stages: Stages, attempts: list[Attempt], query: Query) -> list[Attempt]:
    """Speckle is either a few sound pixels among wild ones, or grain in all: take the likelier."""
    faces = [attempt.face for attempt in attempts]
    found = stages.evidence(faces, "reweighted", query)
    speckled = [i for i, face in enumerate(faces) if stages.is_speckled(face)]
    as_grain = stages.evidence([faces[i] for i in speckled], "grainy", query)
    for i, evidence in zip(speckled, as_grain, strict=True):
        found[i] = min(found[i], evidence, key=lambda one: one.misfit)
    return list(map(Attempt, faces, found))


def _may_be_misaligned(stages: Stages, attempt: Attempt, query: Query) -> bool:
    """A face in a photo is framed only roughly. A crop is moved only if gradients can judge it."""
    face, evidence = attempt
    is_judged = query.occlusion == "auto" and evidence.model == "gradient"
    return face.surroundings is not None and (is_judged or not face.is_crop)


def _aligned(stages: Stages, attempts: list[Attempt], query: Query) -> list[Attempt]:
    return [_aligned_to_likely_people(stages, attempt, query) for attempt in attempts]


def _aligned_to_likely_people(stages: Stages, attempt: Attempt, query: Query) -> Attempt:
    """Align to each likely person, and keep the frame in which someone fits best."""
    (face, first), size = attempt, stages.contents.framing.size
    assert face.surroundings
    photo, frame = as_floats(face.surroundings.pixels), face.surroundings.frame
    if face.is_crop:
        starts = dict.fromkeys(first.ranking[:_SHORTLIST], frame)
    else:
        starts = _best_starts(stages, photo, frame)
    frames = thread_map(
        lambda person: stages.aligner(person).align(photo, starts[person]), [*starts], query.n_jobs
    )
    faces = [face, *(replace(face, pixels=cut(photo, moved, size)) for moved in frames)]
    tried = stages.evidence(faces, "none", query)
    residuals = np.array([evidence.residuals for evidence in tried])
    best = int(residuals.min(axis=1).argmin())
    if query.occlusion in ("cab", "reweighted"):
        return Attempt(faces[best], stages.evidence([faces[best]], query.occlusion, query)[0])
    # Each rival is judged in its own best frame too, or any stranger would gain a margin.
    evidence = replace(tried[best], residuals=residuals.min(axis=0), is_aligned=True)
    return Attempt(faces[best], evidence)


def _best_starts(stages: Stages, photo: Array, frame: Array) -> dict[int, Array]:
    """The people whose mean face is nearest in any frame about `frame`, each with that frame.

    Single photos would favour whoever was enrolled in the same light.
    """
    frames, views = views_around(photo, frame, stages.contents.framing.size)
    cosines = views @ stages.mean_gradients.T
    likely = np.argsort(-cosines.max(axis=0))[:_SHORTLIST]
    return {person: frames[cosines[:, person].argmax()] for person in likely}


RETRIES = (
    Retry(_may_be_grainy, _smoothed),
    Retry(_may_be_corrupted, _by_robust_models),
    Retry(_may_be_misaligned, _aligned),
)
