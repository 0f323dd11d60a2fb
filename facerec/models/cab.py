"""Classification under the cross-and-bouquet model: a face is Ax plus a sparse error."""

import numpy as np

import solvers
from facerec.features import describe
from facerec.models.atoms import Atoms, Evidence, fits_by_person, residuals_by_person
from facerec.models.coders import codes_of
from imaging.picture import Array

# The ranking settles long before the duality gap closes, so the iterative solvers are cut short.
_LIMITS = {"dalm": 300, "palm": 60, "pdipa": 25, "l1ls": 20}
_FIRST_ORDER_LIMIT = 2000
# λ of the LASSO solvers, as a share of a typical pixel: errors below that count as noise.
_NOISE_SHARE = 0.03
# An error of this many typical pixels is surely occlusion.
_GROSS_ERROR = 0.5


def classify_cab(
    atoms: Atoms, faces: Array, solver: str | None, n_jobs: int | None
) -> list[Evidence]:
    solver = solver or "dalm"
    signals, dictionary = describe(faces, "pixels", n_jobs), atoms.dictionary("pixels", n_jobs)
    family, typical = solvers.SOLVERS[solver].family, signals.shape[1] ** -0.5
    options: dict[str, float] = {"tol": 1e-3}
    if family != "pursuit":
        options["lam"] = _NOISE_SHARE * typical
    if family != "matching" and solver != "homotopy":
        options["max_iter"] = _LIMITS.get(solver, _FIRST_ORDER_LIMIT)
    result = solvers.cab(dictionary, signals.T, method=solver, n_jobs=n_jobs, **options)

    evidence, errors = [], result.error.T
    for face, signal, error, code in zip(faces, signals, errors, codes_of(result), strict=True):
        fits = fits_by_person(dictionary.atoms(code[0]), atoms.people[code[0]], code[1])
        residuals = residuals_by_person(signal - error, *fits, atoms.n_people)
        hidden = np.minimum(np.abs(error) / (_GROSS_ERROR * typical), 1).reshape(face.shape)
        evidence.append(Evidence(face, "cab", *code, residuals, hidden))
    return evidence
