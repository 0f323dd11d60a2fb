"""Suggesting names: by the classifier of `identify` over the confirmed faces, and by keywords."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from facerec.classify.coding import Evidence, code_plain
from facerec.classify.decision import Decider, Enrolled, confidence_of
from facerec.describe import LEARNED, unit_rows
from facerec.find.framing import MIN_QUALITY
from facerec.grouping import MIN_COSINE as SAME_PERSON_COSINE
from facerec.library.faces import NONE, Faces
from facerec.options import DEFAULT_THRESHOLD
from imaging.files.picture import Array
from solvers.runtime import quietly, serial_blas, spans, thread_map

# A face that has no greater cosine with any of a person's faces is never given their name.
_MIN_COSINE = 0.25
# From this confidence on, a suggestion stands by itself. Most true matches reach it.
_STANDALONE_CONFIDENCE = 0.9
# A weaker one needs this median confidence among the faces that look like its own. More suggests
# fewer look-alikes, and fewer true faces. It was chosen on LFW and AR; see the library benchmark.
_MIN_MEDIAN_CONFIDENCE = 0.7
# A keyword names a face that is in this fraction of the photos that carry it, and in two at least.
_MIN_KEYWORD_FRACTION = 0.6
_MAX_KEYWORD_PHOTOS = 64  # whose faces are tried as that one
KEYWORD_CONFIDENCE = 0.75
_FACES_AT_ONCE = 1024


def training_faces(faces: Faces) -> Faces:
    """The confirmed faces, less the poor ones of a person who has better."""
    confirmed = faces[~faces.is_open & (faces.people != NONE)]
    best = np.zeros(confirmed.people.max(initial=0) + 1)
    np.maximum.at(best, confirmed.people, confirmed.qualities)
    return confirmed[confirmed.qualities >= np.minimum(MIN_QUALITY, best[confirmed.people] / 2)]


def resembling(faces: Faces, examples: Faces, n_jobs: int | None) -> Array:
    """Which faces are near enough to any example that they could get its name."""

    def of_some(span: slice) -> Array:
        cosines = faces.embeddings[span] @ examples.embeddings.T
        return np.asarray(cosines.max(axis=1, initial=0) > _MIN_COSINE)

    parts = thread_map(of_some, spans(len(faces), _FACES_AT_ONCE), n_jobs)
    return np.concatenate([np.zeros(0, bool), *parts])


def suggested(
    faces: Faces, examples: Faces, ruled_out: Mapping[int, set[int]], n_jobs: int | None
) -> tuple[Array, Array]:
    """Each face's person, or `NONE`, and the confidence.

    `ruled_out` has the people whom a face, by its id, is known not to show.
    """
    people, confidences = np.full(len(faces), NONE), np.zeros(len(faces))
    if not len(examples):
        return people, confidences
    ids, numbers = np.unique(examples.people, return_inverse=True)
    no_pixels = np.empty((len(examples), 0, 0), np.uint16)
    names = tuple(ids.tolist())
    prior = {LEARNED.name: LEARNED.prior_threshold(len(ids), len(examples))}
    enrolled = Enrolled(
        no_pixels, examples.embeddings, examples.qualities, numbers, names, LEARNED, prior
    )
    atoms, decider = enrolled.atoms(LEARNED, n_jobs), Decider(enrolled)
    candidates = np.flatnonzero(resembling(faces, examples, n_jobs))
    for span in spans(len(candidates), _FACES_AT_ONCE):
        with quietly(), serial_blas():
            coded = code_plain(atoms, faces.embeddings[candidates[span]], None, n_jobs)
        for i, evidence in zip(candidates[span], coded, strict=True):
            if excluded := ruled_out.get(faces.ids[i]):
                evidence = _without(evidence, np.isin(ids, list(excluded)))
            evidence = decider.allowing_for(evidence, faces.qualities[i])
            if (confidence := confidence_of(decider.excess(evidence))) >= DEFAULT_THRESHOLD:
                people[i], confidences[i] = ids[evidence.ranking[0]], confidence
    return people, confidences


def unsupported(faces: Faces, among: Array) -> list[int]:
    """The weak suggestions, of those marked in `among`, that the similar faces do not bear out.

    The classifier names about 1% of strangers. A stranger who is in many photos would pass by
    chance in some of them, and a look-alike narrowly in most. Their faces belong in a group.
    """
    confidences = np.where(faces.is_open, faces.confidences, 1)
    weak = np.flatnonzero(among & (faces.people != NONE) & (confidences < _STANDALONE_CONFIDENCE))
    found = []
    for span in spans(len(weak), _FACES_AT_ONCE):
        are_alike = faces.embeddings[weak[span]] @ faces.embeddings.T >= SAME_PERSON_COSINE
        for i, alike in zip(weak[span].tolist(), map(np.flatnonzero, are_alike), strict=True):
            support = confidences[alike] * (faces.people[alike] == faces.people[i])
            if len(alike) > 1 and np.median(support) < _MIN_MEDIAN_CONFIDENCE:
                found.append(i)
    return found


def _without(evidence: Evidence, people: Array) -> Evidence:
    return replace(evidence, residuals=np.where(people, 1, evidence.residuals))


def repeated(faces: Faces, among: Array, confirmed: Mapping[int, set[int]]) -> list[int]:
    """The weak suggestions of someone who is in their photo already. A collage's are strong.

    `confirmed` has the people who are known to be in each photo.
    """
    taken, found = defaultdict(set, {photo: {*people} for photo, people in confirmed.items()}), []
    suggested = np.flatnonzero(among & (faces.people != NONE))
    for i in suggested[np.argsort(-faces.confidences[suggested], kind="stable")].tolist():
        there = taken[faces.photos[i]]
        if faces.people[i] in there and faces.confidences[i] < _STANDALONE_CONFIDENCE:
            found.append(i)
        there.add(faces.people[i])
    return found


def by_keywords(
    faces: Faces,
    keywords: Mapping[int, set[int]],
    examples: Faces,
    ruled_out: Mapping[int, set[int]],
) -> Iterator[tuple[int, Array]]:
    """For people who are only listed in some photos: the ids of the one face that those agree on.

    Two people who are together in all of them cannot be told apart, and get no face.
    """
    claims = {}
    for person in keywords.keys() - set(examples.people.tolist()):
        own = faces[np.isin(faces.photos, list(keywords[person]))]
        own = own[np.array([person not in ruled_out.get(i, ()) for i in own.ids.tolist()], bool)]
        found = _recurring(own)
        if len(found) >= max(2, _MIN_KEYWORD_FRACTION * len(keywords[person])):
            claims[person] = found
    counts = Counter(face for found in claims.values() for face in found.tolist())
    for person, found in claims.items():
        if np.mean([counts[face] > 1 for face in found.tolist()]) < 0.5:
            yield person, found


def _recurring(faces: Faces) -> Array:
    """The ids of the face that is in the most photos, in each of them; none, if two are level."""
    photos, places = np.unique(faces.photos, return_inverse=True)
    tried = faces.embeddings[places % (1 + len(photos) // _MAX_KEYWORD_PHOTOS) == 0]
    if not len(tried):
        return faces.ids
    cosines, best = faces.embeddings @ tried.T, np.zeros((len(photos), len(tried)), np.float32)
    np.maximum.at(best, places, cosines)
    support = np.count_nonzero(best >= SAME_PERSON_COSINE, axis=0)
    winner = support.argmax()
    if (support[tried @ tried[winner] < _MIN_COSINE] == support[winner]).any():
        return faces.ids[:0]
    # Their mean finds the rest. Less likeness will do, as the person is known to be in the photo.
    sure = faces.embeddings[cosines[:, winner] >= SAME_PERSON_COSINE]
    to_mean = faces.embeddings @ unit_rows(sure.sum(axis=0, keepdims=True))[0]
    nearest = np.full(len(photos), _MIN_COSINE, np.float32)
    np.maximum.at(nearest, places, to_mean)
    return faces.ids[to_mean >= nearest[places]]
