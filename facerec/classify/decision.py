"""Evidence in, a name or "unknown" out, on a scale that the gallery itself calibrates.

`python -m benchmarks watchlists` measures what these thresholds give, on people whom they were
not set on; `recognition` does so for the studio databases.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from facerec.classify.coding import Atoms, Evidence, code_plain
from facerec.describe import Features, unit_rows
from facerec.images import as_floats
from facerec.match import Candidate, Label, Match
from facerec.options import Query
from imaging.files.picture import Array
from solvers import Dictionary

# The robust models are too slow to calibrate at training, so their thresholds are fixed.
_FIXED_THRESHOLDS = {"reweighted": 0.15, "cab": 0.35, "noisy": 0.42}
# For embeddings alone, it rises by this times the log of the best person's number of faces.
_PER_OWN_FACE = 0.003
_FALSE_ACCEPT_RATE = 0.012  # the fraction of strangers whose evidence may pass the threshold
_STRANGERS_COSINE = 0.1  # the mean between the embeddings of unrelated adults; relatives have 0.2
_MAX_TRIALS = 800  # about ten of them then pass; more is slower
_MAX_FOLDS = 8
_LARGE_GALLERY = 8000  # faces, from which two folds give trials enough
# For pixels and gradients, a few people cannot stand in for all strangers. So the gallery's own
# estimate is averaged with the prior threshold, and is not used at all below this many.
_MIN_PEOPLE = 6
# A face of no quality needs this much more evidence, even against good photos.
_POOR_FACE_PENALTY = 0.2
# The multiples of the threshold that things which are not faces seldom reach. They leave almost
# no margin, but SFace gives anything the embedding of some face.
_FACE_MARGIN = 0.5
_FACE_EXPLAINED = 1.7
# A name goes to a second face in one photo only if that one is nearly as good as the first, or is
# this far above the threshold, as most true matches are and few relatives.
_SECOND_FACE_RATIO = 0.9
_SECOND_FACE_EXCESS = 2.8


@dataclass(frozen=True, eq=False)
class Enrolled:
    faces: Array  # (N, H, W), grey, where white is 65535
    embeddings: Array  # a unit row per face; it has no columns unless the features are learned
    qualities: Array  # from 0 to 1; 1 where it is not known
    people: Array  # each face's index into the names
    names: tuple[Label, ...]
    features: Features
    thresholds: Mapping[str, float]  # by the name of some features: what `calibrate` gave

    def faces_of(self, person: int) -> Array:
        return as_floats(self.faces[self.people == person])

    def atoms(self, features: Features, n_jobs: int | None) -> Atoms:
        vectors = features.vectors_of(self.faces, n_jobs, self.embeddings)
        basis = features.basis_for(vectors) if features.dimensions else None
        vectors = vectors if basis is None else unit_rows(vectors @ basis.T)
        return Atoms(features, Dictionary(vectors.T), self.people, self.faces, basis)


def calibrate(atoms: Atoms, n_jobs: int | None) -> float:
    """The strength that few strangers reach. Enrolled people, left out in turn, play them.

    So a gallery of people who are alike, as relatives are, or who share a studio, needs more.
    """
    features, rows, folds = atoms.features, atoms.rows, min(_MAX_FOLDS, atoms.n_people)
    prior = features.prior_threshold(atoms.n_people, len(rows))
    if atoms.n_people < (_MIN_PEOPLE if features.uses_pixels else 2):
        return prior
    strengths: list[float] = []
    for fold in range(folds if len(rows) < _LARGE_GALLERY else 2):
        left_out = atoms.people % folds == fold
        trials = np.flatnonzero(left_out)
        trials = trials[:: -(-len(trials) * folds // _MAX_TRIALS)]
        others = Dictionary(rows[~left_out].T)
        kept = Atoms(features, others, atoms.people[~left_out], atoms.faces[:0])
        strengths += (each.strength for each in code_plain(kept, rows[trials], None, n_jobs))
    # A photo that is enrolled under two names would pass for a stranger with a perfect match.
    low, high = (prior * factor for factor in features.threshold_limits)
    own = np.clip(np.quantile(strengths, 1 - _FALSE_ACCEPT_RATE), low, high)
    if features.uses_pixels:
        return float(np.sqrt(own * prior))
    # A few people give few trials, and their mean likeness is then the surer sign.
    shift = max(_cosine_between_people(atoms) - _STRANGERS_COSINE, 0)
    return float(np.clip((math.sqrt(prior) + shift) ** 2, own, high))


def _cosine_between_people(atoms: Atoms) -> float:
    sums, counts = np.zeros((atoms.n_people, atoms.rows.shape[1])), np.bincount(atoms.people)
    np.add.at(sums, atoms.people, atoms.rows)
    products = np.square(sums.sum(axis=0)).sum() - np.square(sums).sum()
    return float(products / (counts.sum() ** 2 - counts @ counts))


def confidence_of(excess: float) -> float:
    """From 0 to 1, for evidence of this strength over its threshold."""
    return float(excess**2 / (1 + excess**2))


@dataclass(frozen=True, eq=False)
class Decider:
    enrolled: Enrolled
    _calibrated: dict[str, float] = field(default_factory=dict)  # what an older gallery lacks

    def excess(self, evidence: Evidence) -> float:
        """The evidence's strength over its threshold. At 1, the confidence is ½."""
        return evidence.strength / (self._threshold(evidence) * evidence.handicap)

    def allowing_for(self, evidence: Evidence, quality: float) -> Evidence:
        """A poor face needs more evidence, above all if the photos that fit it are poor too."""
        if quality == 1 or not evidence.features.uses_embeddings:
            return evidence
        own = self.enrolled.people[evidence.atoms] == evidence.ranking[0]
        weights = np.abs(evidence.weights[own])
        theirs = (1 - self.enrolled.qualities[evidence.atoms[own]]) @ weights / (weights.sum() or 1)
        return replace(
            evidence, handicap=1 + (1 - quality) * (_POOR_FACE_PENALTY + float(theirs) ** 2)
        )

    def proves_a_face(self, evidence: Evidence) -> bool:
        """Whether a weak detection is enough like someone to be a face."""
        needed = _FACE_EXPLAINED if evidence.features.uses_embeddings else _FACE_MARGIN
        return self.excess(evidence) >= needed

    def matches(self, photo: Sequence[Evidence], query: Query) -> list[Match]:
        """For the faces of one photo, all of each match but its place."""
        excesses = np.array([self.excess(evidence) for evidence in photo])
        people = np.array([evidence.ranking[0] for evidence in photo])
        for person in np.unique(people):
            faces = np.flatnonzero(people == person)
            best = faces[excesses[faces].argmax()]
            needed = np.clip(_SECOND_FACE_RATIO * excesses[best], 1, _SECOND_FACE_EXCESS)
            excesses[faces[(faces != best) & (excesses[faces] < needed)]] /= needed
        return [self._match(*pair, query) for pair in zip(photo, excesses, strict=True)]

    def _threshold(self, evidence: Evidence) -> float:
        if evidence.model in _FIXED_THRESHOLDS:
            return _FIXED_THRESHOLDS[evidence.model]
        enrolled, features = self.enrolled, evidence.features
        if not (threshold := {**enrolled.thresholds, **self._calibrated}.get(features.name)):
            threshold = self._calibrated[features.name] = calibrate(enrolled.atoms(features, 1), 1)
        if features.uses_pixels:
            return threshold
        own_faces = np.count_nonzero(enrolled.people == evidence.ranking[0])
        return threshold + _PER_OWN_FACE * math.log(own_faces)

    def _match(self, evidence: Evidence, excess: float, query: Query) -> Match:
        scores = np.clip(1 - evidence.residuals, 0, 1)
        confidence = confidence_of(excess)
        best = evidence.ranking[: query.top]
        candidates = tuple(Candidate(self.enrolled.names[i], float(scores[i])) for i in best)
        return Match(
            label=candidates[0].label if confidence >= query.threshold else None,
            confidence=confidence,
            occluded=None if evidence.occlusion is None else float(evidence.occlusion.mean()),
            candidates=candidates,
            sci=self._concentration(evidence),
        )

    def _concentration(self, evidence: Evidence) -> float:
        """The SCI of Wright et al.: 1 if one person has all of ‖x‖₁, and 0 if all have as much."""
        n_people = len(self.enrolled.names)
        norms = np.bincount(
            self.enrolled.people[evidence.atoms], np.abs(evidence.weights), n_people
        )
        if n_people == 1 or not norms.any():
            return float(norms.any())
        return float((n_people * norms.max() / norms.sum() - 1) / (n_people - 1))
