"""Classification under heavy grain, which drowns gradients but averages out over pixels.

This is basis pursuit denoising: the penalty follows the grain, so that few atoms fit only noise.
"""

import math

import numpy as np

import solvers
from facerec.code.atoms import Atoms, fits_by_person
from facerec.code.coders import codes_of, coding_options, default_solver
from facerec.code.evidence import Evidence
from imaging.files.picture import Array

# λ, in deviations of the grain. Less fits the grain too; more leaves too few atoms to tell by.
_PENALTY = 0.4
# The energy, in variances of the grain, that stays unexplained. More distrusts faint faces.
_DOUBT = 200.0
# Clipped pixels' chance is spread over this much of white, which is as finely as reweighting sees.
_CLIPPED_WIDTH = 0.1


def code_grainy(
    atoms: Atoms, faces: Array, solver: str | None, n_jobs: int | None
) -> list[Evidence]:
    """The atoms are of pixels, and the faces have shape (N, H, W)."""
    dictionary, solver = atoms.dictionary, solver or default_solver(len(atoms.people))
    rows, grains = faces.reshape(len(faces), -1), _grain(faces)
    signals = rows / grains[:, None]
    options = coding_options(solver, "gradient", dictionary.shape)
    options |= {"lam": _PENALTY} if "lam" in options else {}
    result = solvers.solve(dictionary, signals.T, method=solver, n_jobs=n_jobs, **options)
    coded = zip(rows, grains, codes_of(result), strict=True)
    return [_evidence(atoms, pixels, grain, *code) for pixels, grain, code in coded]


def _grain(faces: Array) -> Array:
    """Each face's deviation, from second differences, which multiply white noise's by 6."""
    finest = np.diff(np.diff(faces, n=2, axis=1), n=2, axis=2)
    return np.maximum(finest.std(axis=(1, 2)) / 6, 1e-3)


def _evidence(atoms: Atoms, pixels: Array, grain: float, used: Array, x: Array) -> Evidence:
    """Each person's part is held against the whole fit, which is the face without its grain."""
    people, fits = fits_by_person(atoms.dictionary.atoms(used), atoms.people[used], x)
    face = fits.sum(axis=0)
    squares = np.full(atoms.n_people, face @ face + _DOUBT)
    whole = squares[0]
    squares[people] = np.square(face - fits).sum(axis=1) + _DOUBT
    residuals = np.sqrt(squares / whole, dtype=np.float32)
    # Some photo always fits flat grey best, so a margin counts only as far as the fit beats grey.
    lead = pixels.size * (pixels.var() - np.mean((pixels - grain * face) ** 2)) / grain**2
    baseline = min(1.0, float(residuals.min() * (1 + max(lead, 0) / _DOUBT)))
    misfit = _misfit(pixels, grain * face)
    return Evidence("grainy", used, x, residuals, baseline=baseline, misfit=misfit)


def _misfit(pixels: Array, fit: Array) -> float:
    """Under Gaussian errors. A pixel at black or white stands for every value beyond it."""
    from scipy.special import log_ndtr

    errors = pixels - fit
    deviation = max(float(np.sqrt(np.mean(errors**2))), 1e-3)
    logs = -((errors / deviation) ** 2) / 2 - math.log(deviation * math.sqrt(2 * math.pi))
    beyond = log_ndtr(np.where(pixels == 0, errors, -errors) / deviation) - math.log(_CLIPPED_WIDTH)
    return math.exp(-np.where((pixels == 0) | (pixels == 1), beyond, logs).mean())
