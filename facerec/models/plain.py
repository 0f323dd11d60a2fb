"""Sparse-representation classification: the person whose atoms leave the least residual wins."""

import cv2
import numpy as np

import solvers
from facerec.features import describe, orientation_fields
from facerec.geometry.frames import resized
from facerec.models.atoms import Atoms, Evidence, fits_by_person, residuals_by_person
from facerec.models.coders import codes_of, coding_options
from imaging.picture import Array
from solvers.core.threads import serial_blas

# Local cosines between a face's directions and its fit's: surely hidden, and surely not.
_AGREEMENT = (0.1, 0.4)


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
    compared, n_people = [], people.max() + 1
    with serial_blas():
        for signal, (used, weights) in zip(signals, codes_of(result), strict=True):
            fits = fits_by_person(dictionary.atoms(used), people[used], weights)
            compared.append((used, weights, residuals_by_person(signal, *fits, n_people)))
    return compared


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
