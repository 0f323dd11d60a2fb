"""Sparse-representation classification: the person whose atoms leave the least residual wins."""

from itertools import chain

import cv2
import numpy as np

import solvers
from facerec.features import describe, orientation_fields
from facerec.geometry.frames import resized
from facerec.models.atoms import Atoms, Evidence, fits_by_person, residuals_by_person
from facerec.models.coders import codes_of, coding_options
from imaging.picture import Array
from solvers.core.threads import spans, thread_map

# Local cosines between a face's directions and its fit's: surely hidden, and surely not.
_AGREEMENT = (0.1, 0.4)
_SIGNALS_AT_ONCE = 128


def classify_plain(
    atoms: Atoms, faces: Array, features: str, solver: str | None, n_jobs: int | None
) -> list[Evidence]:
    signals = describe(faces, features, n_jobs)
    dictionary = atoms.dictionary(features, n_jobs)
    codes = code_and_compare(dictionary, atoms.people, signals, features, solver, n_jobs)
    return [Evidence(face, features, *code) for face, code in zip(faces, codes, strict=True)]


def code_and_compare(
    dictionary: solvers.Dictionary,
    people: Array,
    signals: Array,
    features: str,
    solver: str | None,
    n_jobs: int | None,
) -> list[tuple[Array, Array, Array]]:
    """Each signal's atoms, their weights, and every person's residual."""
    options = coding_options(solver or "bmpl", features, dictionary.shape)
    result = solvers.solve(dictionary, signals.T, method=solver or "bmpl", n_jobs=n_jobs, **options)
    codes, gram = list(codes_of(result)), dictionary.gram_if_it_pays(0, n_jobs)
    n_people = people.max() + 1

    def by_atoms(signal: Array, used: Array, weights: Array) -> Array:
        fits = fits_by_person(dictionary.atoms(used), people[used], weights)
        return residuals_by_person(signal, *fits, n_people)

    def compare(span: slice) -> list[Array]:
        if gram is None:
            return [by_atoms(b, *code) for b, code in zip(signals[span], codes[span], strict=True)]
        pairs = zip(dictionary.correlate(signals[span]), codes[span], strict=True)
        return [_residuals_by_gram(gram, pulls, people, *code) for pulls, code in pairs]

    residuals = chain(*thread_map(compare, spans(len(signals), _SIGNALS_AT_ONCE), n_jobs))
    return [(*code, own) for code, own in zip(codes, residuals, strict=True)]


def _residuals_by_gram(gram: Array, pulls: Array, people: Array, used: Array, x: Array) -> Array:
    """‖b − Ax‖ over each person's atoms, for a unit b, as √(1 − 2xᵀAᵀb + xᵀAᵀAx)."""
    owners = people[used]
    overlaps = gram[np.ix_(used, used)] * (owners[:, None] == owners)
    gains = np.bincount(owners, x * (2 * pulls[used] - overlaps @ x), people.max() + 1)
    return np.sqrt(np.maximum(1 - gains, 0), dtype=np.float32)


def occlusion_by_gradients(atoms: Atoms, evidence: Evidence) -> Array:
    """Where a face's directions are unrelated to those of the best person's part of its code."""
    own = atoms.people[evidence.atoms] == evidence.ranking[0]
    seen = orientation_fields(evidence.face[None])[0]
    fit = evidence.weights[own] @ atoms.dictionary("gradient", 1).atoms(evidence.atoms[own])
    fit = fit.reshape(seen.shape)
    shared, first, second = (
        cv2.GaussianBlur((left * right).sum(axis=0), (0, 0), 1.5)
        for left, right in ((seen, fit), (seen, seen), (fit, fit))
    )
    cosines = shared / np.sqrt(first * second + 1e-20)
    return resized(np.interp(cosines, _AGREEMENT, (1, 0)).astype(np.float32), atoms.size)
