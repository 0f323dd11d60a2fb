"""Classification under the cross-and-bouquet model: a face is Ax plus a sparse error."""

import numpy as np

import solvers
from facerec.classify.atoms import Atoms, fits_by_person, residuals_by_person
from facerec.classify.coders import codes_of
from facerec.classify.evidence import Evidence
from imaging.files.picture import Array

# The ranking settles long before the duality gap closes, so the iterative solvers are cut short.
_MAX_ITERATIONS = {"dalm": 300, "palm": 60, "pdipa": 25, "l1ls": 20}
_MAX_FIRST_ORDER_ITERATIONS = 2000
# λ of the LASSO solvers, as a fraction of a typical pixel: errors below that count as noise.
_RELATIVE_PENALTY = 0.03
# An error of this many typical pixels is surely occlusion.
_GROSS_ERROR = 0.5


def code_cab(
    atoms: Atoms, signals: Array, solver: str | None, n_jobs: int | None
) -> list[Evidence]:
    """The atoms and the signals, one per row, are of pixels."""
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
        evidence.append(Evidence("cab", *code, residuals, hidden))
    return evidence
