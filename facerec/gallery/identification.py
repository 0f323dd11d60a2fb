"""From photos to matches: find, describe, classify."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

from numpy.typing import ArrayLike

from facerec.classify.classifier import Classifier
from facerec.classify.fallbacks import Attempt, with_fallbacks
from facerec.find.batches import batches, find_in_each
from facerec.find.finder import Finder
from facerec.images import checked_image
from facerec.match import Match
from facerec.models.networks import require_models, serial_opencv
from facerec.options import Query
from imaging.files.picture import Array
from solvers.runtime import quietly, serial_blas


def identify(
    finder: Finder, classifier: Classifier, images: Iterable[ArrayLike], query: Query
) -> Iterator[list[Match]]:
    """The faces of each image, largest first."""
    if classifier.enrolled.features == "learned":
        require_models()
    for batch in batches(map(checked_image, images), lambda image: image):
        # Solvers are cut short on purpose, once they have had time to settle the ranking.
        with quietly(), serial_opencv(), serial_blas():
            matches = _identify_batch(finder, classifier, batch, query)
        batch.clear()  # or it would be held while the next one is read
        yield from matches


def _identify_batch(
    finder: Finder, classifier: Classifier, images: list[Array], query: Query
) -> list[list[Match]]:
    found = find_in_each(finder, images, query.crop, query.n_jobs)
    faces, is_plain = list(chain(*found)), query.occlusion in ("auto", "none")
    kind = "joined" if finder.framing.is_aligned else classifier.enrolled.features
    model = kind if is_plain else query.occlusion
    attempts = list(map(Attempt, faces, classifier.evidence(faces, model, query)))
    final = iter(with_fallbacks(classifier, attempts, query))
    return [_matches(classifier, islice(final, len(own)), query) for own in found]


def _matches(classifier: Classifier, attempts: Iterable[Attempt], query: Query) -> list[Match]:
    """For the faces of one photo."""
    kept = [
        _with_occlusion(classifier, attempt, query)
        for attempt in attempts
        if attempt.face.is_certain or classifier.decider.proves_a_face(attempt.evidence)
    ]
    matches = classifier.decider.matches([attempt.evidence for attempt in kept], query)
    return [
        replace(match, box=face.box, evidence=(face.pixels, evidence))
        for match, (face, evidence) in zip(matches, kept, strict=True)
    ]


def _with_occlusion(classifier: Classifier, attempt: Attempt, query: Query) -> Attempt:
    face, evidence = attempt
    if query.occlusion != "auto" or evidence.model not in ("gradient", "joined"):
        return attempt
    return Attempt(face, replace(evidence, occlusion=classifier.occlusion(face, evidence)))
