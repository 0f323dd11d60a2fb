"""Classification under heavy noise, which drowns gradients but averages out over pixels.

This is basis pursuit denoising: the penalty follows the noise, so that few atoms fit only noise.
"""

import math

import numpy as np

import solvers
from facerec.classify.atoms import Atoms, fits_by_person
from facerec.classify.coders import codes_of, coding_options, default_solver
from facerec.classify.evidence import Evidence
from imaging.files.picture import Array

# λ, in standard deviations of the noise. Less fits the noise too; more leaves too few atoms.
_PENALTY = 0.4
# A squared norm, in variances of the noise, added to each residual. More distrusts faint faces.
_RESIDUAL_FLOOR = 200.0
# Clipped pixels' chance is spread over this much of white, which is as finely as reweighting sees.
_CLIPPED_WIDTH = 0.1


def code_noisy(
    atoms: Atoms, faces: Array, solver: str | None, n_jobs: int | None
) -> list[Evidence]:
    """The atoms are of pixels, and the faces have shape (N, H, W)."""
    dictionary, solver = atoms.dictionary, solver or default_solver(len(atoms.people))
    rows, sigmas = faces.reshape(len(faces), -1), _noise_sigmas(faces)
    signals = rows / sigmas[:, None]
    options = coding_options(solver, "gradient", dictionary.shape)
    options |= {"lam": _PENALTY} if "lam" in options else {}
    result = solvers.solve(dictionary, signals.T, method=solver, n_jobs=n_jobs, **options)
    coded = zip(rows, sigmas, codes_of(result), strict=True)
    return [_evidence(atoms, pixels, sigma, *code) for pixels, sigma, code in coded]


def _noise_sigmas(faces: Array) -> Array:
    """Each face's σ, from second differences, which multiply white noise's by 6."""
    finest = np.diff(np.diff(faces, n=2, axis=1), n=2, axis=2)
    return np.maximum(finest.std(axis=(1, 2)) / 6, 1e-3)


def _evidence(atoms: Atoms, pixels: Array, sigma: float, used: Array, x: Array) -> Evidence:
    """Each person's part is held against the whole fit, which is the face without its noise."""
    people, fits = fits_by_person(atoms.rows[used], atoms.people[used], x)
    face = fits.sum(axis=0)
    squares = np.full(atoms.n_people, face @ face + _RESIDUAL_FLOOR)
    whole = squares[0]
    squares[people] = np.square(face - fits).sum(axis=1) + _RESIDUAL_FLOOR
    residuals = np.sqrt(squares / whole, dtype=np.float32)
    # Some photo always fits flat grey best, so a margin counts only as far as the fit beats grey.
    gain = pixels.size * (pixels.var() - np.mean((pixels - sigma * face) ** 2)) / sigma**2
    baseline = min(1.0, float(residuals.min() * (1 + max(gain, 0) / _RESIDUAL_FLOOR)))
    perplexity = _perplexity(pixels, sigma * face)
    return Evidence("noisy", used, x, residuals, baseline=baseline, perplexity=perplexity)


def _perplexity(pixels: Array, fit: Array) -> float:
    """Under Gaussian errors. A pixel at black or white stands for every value beyond it."""
    from scipy.special import log_ndtr

    errors = pixels - fit
    rms = max(float(np.sqrt(np.mean(errors**2))), 1e-3)
    logs = -((errors / rms) ** 2) / 2 - math.log(rms * math.sqrt(2 * math.pi))
    beyond = log_ndtr(np.where(pixels == 0, errors, -errors) / rms) - math.log(_CLIPPED_WIDTH)
    return math.exp(-np.where((pixels == 0) | (pixels == 1), beyond, logs).mean())
