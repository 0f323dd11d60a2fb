"""Turning a margin into a confidence, on a scale that the gallery itself sets."""

import numpy as np

from facerec.models.atoms import Atoms, Evidence
from facerec.models.plain import code_and_compare
from solvers import Dictionary

# The share of strangers whose margin may pass the bar.
_STRANGERS_PASSED = 0.012
_MOST_TRIALS, _MOST_FOLDS = 800, 8
# The usual bar, a + b / people^c, for (a, b, c). A few people cannot stand in for all strangers,
# so the gallery's own estimate is averaged with this, and is not used at all below six people.
_USUAL_BAR = {"gradient": (0.1, 0.25, 0.75), "pixels": (0.3, 0.55, 0.45)}
_FEWEST_PEOPLE = 6
# The robust models are too slow to calibrate at training; their bars are fixed.
_REWEIGHTED_BAR, _CAB_BAR = 0.15, 0.35


def calibrate(atoms: Atoms, features: str, n_jobs: int | None) -> float:
    """The margin that few strangers reach. Enrolled people, left out in turn, play them."""
    base, extra, power = _USUAL_BAR[features]
    usual = base + extra / atoms.n_people**power
    if atoms.n_people < _FEWEST_PEOPLE:
        return usual
    rows, margins = atoms.dictionary(features, n_jobs).matrix.T, []
    folds = min(_MOST_FOLDS, atoms.n_people)
    for fold in range(folds if len(rows) < 8000 else 2):
        strange = atoms.people % folds == fold
        trials = np.flatnonzero(strange)
        trials = trials[:: -(-len(trials) * folds // _MOST_TRIALS)]
        others, people = Dictionary(rows[~strange].T), atoms.people[~strange]
        codes = code_and_compare(others, people, rows[trials], features, None, n_jobs)
        margins += [Evidence(rows[:0], features, *code).margin for code in codes]
    # A photo that is enrolled under two names would pass for a stranger with a perfect match.
    own = np.clip(np.quantile(margins, 1 - _STRANGERS_PASSED), 0.7 * usual, 1.6 * usual)
    return float(np.sqrt(own * usual))


def confidence(evidence: Evidence, bar: float) -> float:
    """From 0 to 1, and ½ at the bar."""
    bar = {"reweighted": _REWEIGHTED_BAR, "cab": _CAB_BAR}.get(evidence.model, bar)
    odds = (evidence.margin / (bar * evidence.handicap)) ** 2
    return odds / (1 + odds)


def concentration(evidence: Evidence, atoms: Atoms) -> float:
    """The sparsity concentration index: 1 if one person has all of ‖x‖₁, 0 if all share alike."""
    shares = np.bincount(atoms.people[evidence.atoms], np.abs(evidence.weights), atoms.n_people)
    if atoms.n_people == 1 or not shares.any():
        return float(shares.any())
    return float((atoms.n_people * shares.max() / shares.sum() - 1) / (atoms.n_people - 1))
