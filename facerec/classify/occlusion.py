"""Three models of a damaged face. Each codes (N, H, W) faces over atoms of pixels."""

import math
from dataclasses import replace

import cv2
import numpy as np

import solvers
from facerec.classify.coding import (
    Atoms,
    Evidence,
    codes_of,
    coding_options,
    default_solver,
    fits_by_person,
    residuals_by_person,
)
from facerec.describe import GRADIENT, PIXELS, principal_rows
from imaging.files.picture import Array
from solvers.runtime import thread_map

# The ranking settles long before the duality gap closes, so the iterative solvers are cut short.
_MAX_ITERATIONS = {"dalm": 300, "palm": 60, "pdipa": 25, "l1ls": 20}
_MAX_FIRST_ORDER_ITERATIONS = 2000
# λ of the LASSO solvers, as a fraction of a typical pixel: errors below that count as noise.
_RELATIVE_PENALTY = 0.03
# An error of this many typical pixels is surely occlusion.
_GROSS_ERROR = 0.5

# λ, in standard deviations of the noise. Less fits the noise too; more leaves too few atoms.
_NOISE_PENALTY = 0.4
# A squared norm, in variances of the noise, added to each residual. More distrusts faint faces.
_RESIDUAL_FLOOR = 200.0
# Clipped pixels' chance is spread over this much of white, which is as finely as reweighting sees.
_CLIPPED_WIDTH = 0.1

# The σ of a face pixel's error, where white is 1, shrinks each round. A wide, slow start finds a
# face under scattered corruption; a narrow end tells people apart.
_MAX_SIGMA = 0.35
_MIN_SIGMA = 0.04
_SIGMA_DECAY = 0.92
# Rounds of each stage. Together they take σ from its maximum to its minimum.
_EIGENFACE_ROUNDS = 16
_SPARSE_ROUNDS = 3
_PERSON_ROUNDS = 8
# People are tried this many at a time, until one leads by the margin or the maximum is reached.
_SHORTLIST = 8
_CLEAR_MARGIN = 0.2
_MAX_PEOPLE = 32
_MAX_ATOMS = 300  # that a face is coded over; the time is in proportion
_PERSON_RANK = 16  # light needs about nine dimensions (Basri and Jacobs, 2003), and pose a few more
# Occlusion is contiguous: a pixel's prior is the mean weight within this fraction of the width.
_NEIGHBOURHOOD = 0.12
_GREY_SLACK = 1.02  # under the heaviest corruption, a face fits hardly better than flat grey


def code_cab(atoms: Atoms, faces: Array, solver: str | None, n_jobs: int | None) -> list[Evidence]:
    """Under the cross-and-bouquet model, a face is Ax plus a sparse error."""
    signals = PIXELS.vectors_of(faces, n_jobs)
    solver, dictionary = solver or "dalm", atoms.dictionary
    family, typical = solvers.SOLVERS[solver].family, signals.shape[1] ** -0.5
    options: dict[str, float] = {"tol": 1e-3}
    if family != "pursuit":
        options["lam"] = _RELATIVE_PENALTY * typical
    if family != "matching" and solver != "homotopy":
        options["max_iter"] = _MAX_ITERATIONS.get(solver, _MAX_FIRST_ORDER_ITERATIONS)
    result = solvers.cab(dictionary, signals.T, method=solver, n_jobs=n_jobs, **options)

    evidence, errors = [], result.error.T
    for signal, error, code in zip(signals, errors, codes_of(result), strict=True):
        fits = fits_by_person(atoms.rows[code[0]], atoms.people[code[0]], code[1])
        residuals = residuals_by_person(signal - error, *fits, atoms.n_people)
        hidden = np.minimum(np.abs(error) / (_GROSS_ERROR * typical), 1).reshape(
            atoms.faces.shape[1:]
        )
        evidence.append(Evidence(PIXELS, *code, residuals, "cab", hidden))
    return evidence


def code_noisy(
    atoms: Atoms, faces: Array, solver: str | None, n_jobs: int | None
) -> list[Evidence]:
    """Heavy noise drowns gradients, but averages out over pixels. This is basis pursuit denoising:
    the penalty follows the noise, so that few atoms fit only noise."""
    dictionary, solver = atoms.dictionary, solver or default_solver(len(atoms.people))
    rows, sigmas = faces.reshape(len(faces), -1), _noise_sigmas(faces)
    signals = rows / sigmas[:, None]
    options = coding_options(solver, GRADIENT, dictionary.shape)
    options |= {"lam": _NOISE_PENALTY} if "lam" in options else {}
    result = solvers.solve(dictionary, signals.T, method=solver, n_jobs=n_jobs, **options)
    coded = zip(rows, sigmas, codes_of(result), strict=True)
    return [_evidence_under_noise(atoms, pixels, sigma, *code) for pixels, sigma, code in coded]


def _noise_sigmas(faces: Array) -> Array:
    """Each face's σ, from second differences, which multiply white noise's by 6."""
    finest = np.diff(np.diff(faces, n=2, axis=1), n=2, axis=2)
    return np.maximum(finest.std(axis=(1, 2)) / 6, 1e-3)


def _evidence_under_noise(
    atoms: Atoms, pixels: Array, sigma: float, used: Array, x: Array
) -> Evidence:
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
    return Evidence(PIXELS, used, x, residuals, "noisy", baseline=baseline, perplexity=perplexity)


def _perplexity(pixels: Array, fit: Array) -> float:
    """Under Gaussian errors. A pixel at black or white stands for every value beyond it."""
    from scipy.special import log_ndtr

    errors = pixels - fit
    rms = max(float(np.sqrt(np.mean(errors**2))), 1e-3)
    logs = -((errors / rms) ** 2) / 2 - math.log(rms * math.sqrt(2 * math.pi))
    beyond = log_ndtr(np.where(pixels == 0, errors, -errors) / rms) - math.log(_CLIPPED_WIDTH)
    return math.exp(-np.where((pixels == 0) | (pixels == 1), beyond, logs).mean())


def code_reweighted(
    atoms: Atoms, faces: Array, hints: list[Array], solver: str | None, n_jobs: int | None
) -> list[Evidence]:
    """After regularised robust coding (Yang et al., 2013).

    Each pixel is either the face's, with a small Gaussian error, or an outlier of any value. Fits
    alternate with weights, which are each pixel's odds of being the face's: a logistic function of
    its squared residual. The tolerated error narrows as the fit moves from a few eigenfaces to a
    sparse code, and last to each likely person's own photos.

    Each hint is a map, from 0 to 1, of where its face is already believed to be hidden.
    """
    dictionary, eigenfaces = atoms.dictionary, atoms.eigenfaces

    def code_one(number: int) -> Evidence:
        face, visible = faces[number], np.maximum(1 - hints[number].ravel(), 0.01)
        fit = _Fit(face, visible, visible, _MAX_SIGMA)
        for done in range(_EIGENFACE_ROUNDS):
            fit.refit(eigenfaces[: 1 + done * done // 8])
        used, weights = _sparse_code(fit, dictionary, solver or "mpl")
        totals = np.bincount(atoms.people[used], weights, atoms.n_people)
        likely, fits = np.argsort(-totals), {}
        residuals, baseline = np.ones(atoms.n_people, np.float32), _baseline(face)
        for first in range(0, min(_MAX_PEOPLE, len(likely)), _SHORTLIST):
            for person in likely[first : first + _SHORTLIST]:
                fits[person] = fit.narrowed(atoms, person)
                residuals[person] = min(fits[person].perplexity(), 0.9999)
            hidden = 1 - fits[np.argmin(residuals)].weights.reshape(face.shape)
            evidence = Evidence(
                PIXELS, used, weights, residuals, "reweighted", hidden, baseline=baseline
            )
            if evidence.margin >= _CLEAR_MARGIN:
                break
        # An outlier's density is 1 only if no value lies outside black and white.
        return replace(evidence, perplexity=float(residuals.min()) * max(1.0, float(np.ptp(face))))

    return thread_map(code_one, range(len(faces)), n_jobs)


def _baseline(face: Array) -> float:
    """About the residual that one grey level leaves: noise is nobody, whoever fits it best."""
    everywhere = np.ones(face.size, np.float32)
    fit = _Fit(face, everywhere, everywhere, _MAX_SIGMA)
    for _ in range(_EIGENFACE_ROUNDS + _SPARSE_ROUNDS + _PERSON_ROUNDS):
        fit.refit(everywhere[None])
    return min(_GREY_SLACK * fit.perplexity(), 1.0)


class _Fit:
    """A face, with the present belief about each of its pixels."""

    def __init__(self, face: Array, visible: Array, weights: Array, sigma: float) -> None:
        self.face, self.pixels, self.visible = face, face.ravel(), visible
        self.weights, self.sigma = weights, sigma
        self.likelihoods = np.ones_like(weights)

    def refit(self, basis: Array) -> None:
        weighted = basis * self.weights
        system = weighted @ basis.T + 1e-5 * np.eye(len(basis), dtype=np.float32)
        self.reweigh(np.linalg.solve(system, weighted @ self.pixels) @ basis)

    def reweigh(self, estimate: Array) -> None:
        squares = (self.pixels - estimate) ** 2
        self.sigma = max(_SIGMA_DECAY * self.sigma, _MIN_SIGMA)
        reach = max(3, round(2 * _NEIGHBOURHOOD * self.face.shape[1]) | 1)
        prior = cv2.blur(self.weights.reshape(self.face.shape), (reach, reach)).ravel()
        prior = np.clip(prior, 0.04, 0.95) * self.visible
        density = np.exp(np.maximum(squares / (-2 * self.sigma**2), -30))
        inlier = prior * density / (self.sigma * math.sqrt(2 * math.pi))
        self.likelihoods = inlier + 1 - prior  # an outlier's density is 1
        self.weights = inlier / self.likelihoods

    def narrowed(self, atoms: Atoms, person: int) -> "_Fit":
        """The same face, explained by one person's photos alone."""
        own = _Fit(self.face, self.visible, self.weights, 1.5 * self.sigma)
        basis = principal_rows(atoms.faces_of(person).reshape(-1, self.face.size), _PERSON_RANK)
        for _ in range(_PERSON_ROUNDS):
            own.refit(basis)
        return own

    def perplexity(self) -> float:
        """1 if the fit explains the pixels no better than chance, and less the better it does."""
        return math.exp(-np.log(self.likelihoods).mean())


def _sparse_code(fit: _Fit, dictionary: solvers.Dictionary, solver: str) -> tuple[Array, Array]:
    """Code the weighted face, over the atoms that are nearest to it under the first weights."""
    rows = dictionary.matrix.T
    squared_norms = np.einsum("ij,ij,j->i", rows, rows, fit.weights) + 1e-12
    pool = np.argsort(-(rows @ (fit.weights * fit.pixels)) / np.sqrt(squared_norms))[:_MAX_ATOMS]
    rows = rows[pool]
    for _ in range(_SPARSE_ROUNDS):
        inliers = np.flatnonzero(fit.weights >= 0.1 * fit.weights.max())
        root = np.sqrt(fit.weights[inliers])
        matrix, signal = rows[:, inliers] * root, fit.pixels[inliers] * root
        norms, signal_norm = np.linalg.norm(matrix, axis=1) + 1e-9, np.linalg.norm(signal) + 1e-9
        options = coding_options(solver, GRADIENT, matrix.T.shape)
        result = solvers.solve(
            matrix.T / norms, signal / signal_norm, method=solver, n_jobs=1, **options
        )
        code = result.coef * signal_norm / norms
        fit.reweigh(code @ rows)
    return pool[code != 0], code[code != 0]
