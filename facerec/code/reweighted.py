"""Classification by reweighted coding, after regularised robust coding (Yang et al., 2013).

Each pixel is either the face's, with a small Gaussian error, or an outlier of any value. Fits
alternate with weights, which are each pixel's odds of being the face's: a logistic function of
its squared residual. The tolerated error narrows as the fit moves from a few eigenfaces to a
sparse code, and last to each likely person's own photos.
"""

import math
from dataclasses import replace

import cv2
import numpy as np

import solvers
from facerec.code.atoms import Atoms, principal_rows
from facerec.code.coders import coding_options
from facerec.code.evidence import Evidence
from imaging.files.picture import Array
from solvers.running import thread_map

# The deviation of a face pixel's error, where white is 1, falls by `_COOLING` each round. A wide,
# slow start finds a face under scattered corruption; a narrow end tells people apart.
_WIDEST, _NARROWEST, _COOLING = 0.35, 0.04, 0.92
_EIGENFACE_ROUNDS, _SPARSE_ROUNDS, _PERSON_ROUNDS = 16, 3, 8
# People are tried this many at a time, until one is clearly ahead or the most have been tried.
_SHORTLIST, _CLEAR_MARGIN, _MOST_PEOPLE = 8, 0.2, 32
_MOST_ATOMS, _PERSON_RANK = 300, 16
# Occlusion is contiguous: a pixel's prior is the mean weight within this share of the width.
_NEIGHBOURHOOD = 0.12
_GREY_SLACK = 1.02  # under the heaviest corruption, a face fits hardly better than flat grey


def code_reweighted(
    atoms: Atoms, faces: Array, hints: list[Array], solver: str | None, n_jobs: int | None
) -> list[Evidence]:
    """Each hint is a map, from 0 to 1, of where its face is already believed to be hidden."""
    dictionary, eigenfaces = atoms.dictionary, atoms.eigenfaces

    def code_one(number: int) -> Evidence:
        face, visible = faces[number], np.maximum(1 - hints[number].ravel(), 0.01)
        fit = _Fit(face, visible, visible, _WIDEST)
        for done in range(_EIGENFACE_ROUNDS):
            fit.refit(eigenfaces[: 1 + done * done // 8])
        used, weights = _sparse_code(fit, dictionary, solver or "mpl")
        shares = np.bincount(atoms.people[used], weights, atoms.n_people)
        likely, fits = np.argsort(-shares), {}
        residuals, baseline = np.ones(atoms.n_people, np.float32), _baseline(face)
        for first in range(0, min(_MOST_PEOPLE, len(likely)), _SHORTLIST):
            for person in likely[first : first + _SHORTLIST]:
                fits[person] = fit.narrowed(atoms, person)
                residuals[person] = min(fits[person].misfit(), 0.9999)
            hidden = 1 - fits[np.argmin(residuals)].weights.reshape(face.shape)
            evidence = Evidence("reweighted", used, weights, residuals, hidden, baseline=baseline)
            if evidence.margin >= _CLEAR_MARGIN:
                break
        # An outlier's density is 1 only if no value lies outside black and white.
        return replace(evidence, misfit=float(residuals.min()) * max(1.0, float(np.ptp(face))))

    return thread_map(code_one, range(len(faces)), n_jobs)


def _baseline(face: Array) -> float:
    """About the residual that one grey level leaves: noise is nobody, whoever fits it best."""
    everywhere = np.ones(face.size, np.float32)
    fit = _Fit(face, everywhere, everywhere, _WIDEST)
    for _ in range(_EIGENFACE_ROUNDS + _SPARSE_ROUNDS + _PERSON_ROUNDS):
        fit.refit(everywhere[None])
    return min(_GREY_SLACK * fit.misfit(), 1.0)


class _Fit:
    """A face, with the present belief about each of its pixels."""

    def __init__(self, face: Array, visible: Array, weights: Array, deviation: float) -> None:
        self.face, self.pixels, self.visible = face, face.ravel(), visible
        self.weights, self.deviation = weights, deviation
        self.likelihoods = np.ones_like(weights)

    def refit(self, basis: Array) -> None:
        weighted = basis * self.weights
        system = weighted @ basis.T + 1e-5 * np.eye(len(basis), dtype=np.float32)
        self.reweigh(np.linalg.solve(system, weighted @ self.pixels) @ basis)

    def reweigh(self, estimate: Array) -> None:
        squares = (self.pixels - estimate) ** 2
        self.deviation = max(_COOLING * self.deviation, _NARROWEST)
        reach = max(3, round(2 * _NEIGHBOURHOOD * self.face.shape[1]) | 1)
        prior = cv2.blur(self.weights.reshape(self.face.shape), (reach, reach)).ravel()
        prior = np.clip(prior, 0.04, 0.95) * self.visible
        density = np.exp(np.maximum(squares / (-2 * self.deviation**2), -30))
        inlier = prior * density / (self.deviation * math.sqrt(2 * math.pi))
        self.likelihoods = inlier + 1 - prior  # an outlier's density is 1
        self.weights = inlier / self.likelihoods

    def narrowed(self, atoms: Atoms, person: int) -> "_Fit":
        """The same face, explained by one person's photos alone."""
        own = _Fit(self.face, self.visible, self.weights, 1.5 * self.deviation)
        basis = principal_rows(atoms.faces_of(person).reshape(-1, self.face.size), _PERSON_RANK)
        for _ in range(_PERSON_ROUNDS):
            own.refit(basis)
        return own

    def misfit(self) -> float:
        """1 if the fit explains the pixels no better than chance, and less the better it does."""
        return math.exp(-np.log(self.likelihoods).mean())


def _sparse_code(fit: _Fit, dictionary: solvers.Dictionary, solver: str) -> tuple[Array, Array]:
    """Code the weighted face, over the atoms that are nearest to it under the first weights."""
    rows = dictionary.matrix.T
    energies = np.einsum("ij,ij,j->i", rows, rows, fit.weights) + 1e-12
    pool = np.argsort(-(rows @ (fit.weights * fit.pixels)) / np.sqrt(energies))[:_MOST_ATOMS]
    rows = rows[pool]
    for _ in range(_SPARSE_ROUNDS):
        trusted = np.flatnonzero(fit.weights >= 0.1 * fit.weights.max())
        root = np.sqrt(fit.weights[trusted])
        matrix, signal = rows[:, trusted] * root, fit.pixels[trusted] * root
        norms, length = np.linalg.norm(matrix, axis=1) + 1e-9, np.linalg.norm(signal) + 1e-9
        options = coding_options(solver, "gradient", matrix.T.shape)
        result = solvers.solve(
            matrix.T / norms, signal / length, method=solver, n_jobs=1, **options
        )
        code = result.coef * length / norms
        fit.reweigh(code @ rows)
    return pool[code != 0], code[code != 0]
