"""Stage 4: evidence in, a name or "unknown" out. It knows nothing of pixels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from facerec.code.evidence import Evidence
from facerec.match import Candidate, Label, Match
from facerec.options import DEFAULT_THRESHOLD, Query
from imaging.files.picture import Array

# The robust models are too slow to calibrate at training, so their thresholds are fixed.
_FIXED_THRESHOLDS = {"reweighted": 0.15, "cab": 0.35, "grainy": 0.42}
# Alignment lets a stranger look more like someone too, so its evidence must be this much stronger.
_ALIGNED_HANDICAP = 1.25
# The multiples of the threshold that things which are not faces seldom reach. They leave almost
# no margin, but SFace gives anything the embedding of some face.
_FACE_MARGIN, _FACE_EXPLAINED = 0.5, 1.7
# The usual threshold on a margin is a + b / people^c, for (a, b, c): few rivals leave a wide one.
_USUAL_MARGIN = {"gradient": (0.1, 0.25, 0.75), "pixels": (0.3, 0.55, 0.45)}
# That on the energy explained is a + b·log(faces), for (a, b). More faces give a stranger more
# chances, but also spread the code thinner. More names fewer strangers, and fewer others.
_USUAL_EXPLAINED = {"learned": (0.16, 0.004), "joined": (0.2, 0.004)}


def strength(evidence: Evidence) -> float:
    """How well the best person fits. Embeddings of two people are all but orthogonal, so the fit
    speaks for itself; any face's pixels or gradients fit in part, so only a margin counts."""
    return evidence.explained if evidence.model in _USUAL_EXPLAINED else evidence.margin


def usual_threshold(kind: str, n_people: int, n_faces: int) -> float:
    """The strength that about 1% of strangers reach, in most galleries of that size."""
    if kind in _USUAL_EXPLAINED:
        base, growth = _USUAL_EXPLAINED[kind]
        return base + growth * math.log(n_faces)
    base, extra, power = _USUAL_MARGIN[kind]
    return base + extra / n_people**power


@dataclass(frozen=True, eq=False)
class Decider:
    names: Sequence[Label]
    people: Array  # each atom's index into the names
    threshold: float  # the strength that has a confidence of ½, under plain coding

    def confidence(self, evidence: Evidence) -> float:
        threshold = _FIXED_THRESHOLDS.get(evidence.model, self.threshold)
        if evidence.is_aligned:
            threshold *= _ALIGNED_HANDICAP
        odds = (strength(evidence) / threshold) ** 2
        return odds / (1 + odds)

    def is_sure(self, evidence: Evidence) -> bool:
        return self.confidence(evidence) >= DEFAULT_THRESHOLD

    def proves_a_face(self, evidence: Evidence) -> bool:
        """Whether something that the detector doubted is enough like someone to be a face."""
        share = _FACE_EXPLAINED if evidence.model in _USUAL_EXPLAINED else _FACE_MARGIN
        return strength(evidence) >= share * _FIXED_THRESHOLDS.get(evidence.model, self.threshold)

    def match(self, evidence: Evidence, query: Query) -> Match:
        """All of a match but the face's place."""
        scores, confidence = np.clip(1 - evidence.residuals, 0, 1), self.confidence(evidence)
        best = evidence.ranking[: query.top]
        candidates = tuple(Candidate(self.names[i], float(scores[i])) for i in best)
        return Match(
            label=candidates[0].label if confidence >= query.threshold else None,
            confidence=confidence,
            occluded=None if evidence.occlusion is None else float(evidence.occlusion.mean()),
            candidates=candidates,
            sci=self._concentration(evidence),
        )

    def _concentration(self, evidence: Evidence) -> float:
        """1 if one person has all of ‖x‖₁, and 0 if all share alike."""
        n_people = len(self.names)
        shares = np.bincount(self.people[evidence.atoms], np.abs(evidence.weights), n_people)
        if n_people == 1 or not shares.any():
            return float(shares.any())
        return float((n_people * shares.max() / shares.sum() - 1) / (n_people - 1))
