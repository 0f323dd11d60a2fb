"""The line from photos to matches: find, describe, code, decide."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

from numpy.typing import ArrayLike

from facerec.find.batches import batches, find_in_each
from facerec.frames import checked_image
from facerec.match import Match
from facerec.networks import require_models, serial_opencv
from facerec.options import Query
from facerec.retries import Attempt, retried
from facerec.stages import Stages
from imaging.files.picture import Array
from solvers.running import quietly, serial_blas


def identify(stages: Stages, images: Iterable[ArrayLike], query: Query) -> Iterator[list[Match]]:
    """The faces of each image, largest first."""
    if stages.contents.features == "learned":
        require_models()
    for batch in batches(map(checked_image, images), lambda image: image):
        # Solvers are cut short on purpose, once they have had time to settle the ranking.
        with quietly(), serial_opencv(), serial_blas():
            matches = _identify_batch(stages, batch, query)
        batch.clear()  # or it would be held while the next one is read
        yield from matches


def _identify_batch(stages: Stages, images: list[Array], query: Query) -> list[list[Match]]:
    found = find_in_each(stages.finder, images, query.crop, query.n_jobs)
    faces = list(chain(*found))
    attempts = list(map(Attempt, faces, stages.evidence(faces, query.occlusion, query)))
    settled = iter(retried(stages, attempts, query))
    return [
        [
            _match(stages, attempt, query)
            for attempt in islice(settled, len(own))
            if attempt.face.is_certain or stages.decider.proves_a_face(attempt.evidence)
        ]
        for own in found
    ]


def _match(stages: Stages, attempt: Attempt, query: Query) -> Match:
    face, evidence = attempt
    if query.occlusion == "auto" and evidence.model in ("gradient", "joined"):
        evidence = replace(evidence, occlusion=stages.occlusion(face, evidence))
    match = stages.decider.match(evidence, query)
    return replace(match, box=face.box, evidence=(face.pixels, evidence))
