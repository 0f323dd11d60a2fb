"""The strength of evidence that a name needs, on a scale that the gallery itself sets."""

import math

import numpy as np

from facerec.classify.atoms import Atoms
from facerec.classify.plain import code_plain
from solvers import Dictionary

_FALSE_ACCEPT_RATE = 0.012  # the fraction of strangers whose evidence may pass the threshold
_MAX_TRIALS = 800  # about ten of them then pass; more is slower
_MAX_FOLDS = 8
_LARGE_GALLERY = 8000  # faces, from which two folds give trials enough
# A few people cannot stand in for all strangers, so the gallery's own estimate is averaged with
# the prior threshold, and is not used at all below this many.
_MIN_PEOPLE = 6
# That estimate is kept within these multiples of the prior.
_LIMITS = {"pixels": (0.7, 1.6), "gradient": (0.7, 1.6), "joined": (1.0, 1.6)}
# The prior on a margin is a + b / people^c, for (a, b, c): with few people, the runner-up is far.
_PRIOR_MARGIN = {"gradient": (0.1, 0.25, 0.75), "pixels": (0.3, 0.55, 0.45)}
# That on the fraction of a joined vector that is explained is a + b·log(faces), for (a, b).
_PRIOR_EXPLAINED = (0.2, 0.004)


def calibrate(atoms: Atoms, n_jobs: int | None) -> float:
    """The strength that few strangers reach. Enrolled people, left out in turn, play them."""
    prior = _prior_threshold(atoms)
    if atoms.n_people < _MIN_PEOPLE:
        return prior
    rows, folds = atoms.rows, min(_MAX_FOLDS, atoms.n_people)
    strengths: list[float] = []
    for fold in range(folds if len(rows) < _LARGE_GALLERY else 2):
        left_out = atoms.people % folds == fold
        trials = np.flatnonzero(left_out)
        trials = trials[:: -(-len(trials) * folds // _MAX_TRIALS)]
        kept = Atoms(
            atoms.kind, Dictionary(rows[~left_out].T), atoms.people[~left_out], atoms.faces[:0]
        )
        strengths += (each.strength for each in code_plain(kept, rows[trials], None, n_jobs))
    # A photo that is enrolled under two names would pass for a stranger with a perfect match.
    low, high = (prior * factor for factor in _LIMITS[atoms.kind])
    own = np.clip(np.quantile(strengths, 1 - _FALSE_ACCEPT_RATE), low, high)
    return float(np.sqrt(own * prior))


def _prior_threshold(atoms: Atoms) -> float:
    """The strength that about 1% of strangers reach, in most galleries of that size."""
    if atoms.kind == "joined":
        return _PRIOR_EXPLAINED[0] + _PRIOR_EXPLAINED[1] * math.log(len(atoms.people))
    base, extra, power = _PRIOR_MARGIN[atoms.kind]
    return base + extra / atoms.n_people**power
