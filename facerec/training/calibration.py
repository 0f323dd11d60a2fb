"""The strength of evidence that a name needs, on a scale that the gallery itself sets."""

import numpy as np

from facerec.code.atoms import Atoms
from facerec.code.plain import code_plain
from facerec.decide import strength, usual_threshold
from solvers import Dictionary

_STRANGERS_PASSED = 0.012  # the share of strangers whose evidence may pass the threshold
_MOST_TRIALS, _MOST_FOLDS = 800, 8
_LARGE_GALLERY = 8000  # faces, from which two folds give trials enough
# A few people cannot stand in for all strangers, so the gallery's own estimate is averaged with
# the usual threshold, and is not used at all below this many.
_FEWEST_PEOPLE = 6
# That estimate is kept within these multiples of the usual threshold.
_OWN_LIMITS = {"pixels": (0.7, 1.6), "gradient": (0.7, 1.6), "joined": (1.0, 1.6)}


def calibrate(atoms: Atoms, n_jobs: int | None) -> float:
    """The strength that few strangers reach. Enrolled people, left out in turn, play them.

    Embeddings alone need no such trial: one threshold suits any people, and a trial would be
    thrown by each relative and each misfiled photo.
    """
    usual = usual_threshold(atoms.kind, atoms.n_people, len(atoms.people))
    if atoms.kind == "learned" or atoms.n_people < _FEWEST_PEOPLE:
        return usual
    rows = atoms.dictionary.matrix.T
    strengths: list[float] = []
    folds = min(_MOST_FOLDS, atoms.n_people)
    for fold in range(folds if len(rows) < _LARGE_GALLERY else 2):
        left_out = atoms.people % folds == fold
        trials = np.flatnonzero(left_out)
        trials = trials[:: -(-len(trials) * folds // _MOST_TRIALS)]
        kept = Dictionary(rows[~left_out].T), atoms.people[~left_out], atoms.faces[:0]
        strengths += map(strength, code_plain(Atoms(atoms.kind, *kept), rows[trials], None, n_jobs))
    # A photo that is enrolled under two names would pass for a stranger with a perfect match.
    least, most = (usual * share for share in _OWN_LIMITS[atoms.kind])
    own = np.clip(np.quantile(strengths, 1 - _STRANGERS_PASSED), least, most)
    return float(np.sqrt(own * usual))
