"""Sparse-representation classification: the person whose atoms leave the least residual wins."""

from itertools import chain

import numpy as np

import solvers
from facerec.classify.atoms import Atoms
from facerec.classify.coders import codes_of, coding_options, default_solver
from facerec.classify.evidence import Evidence
from imaging.files.picture import Array
from solvers.runtime import cheap_gram, spans, thread_map

_SIGNALS_AT_ONCE = 128  # enough for a fast matrix product, and few enough to share among threads


def code_plain(
    atoms: Atoms, signals: Array, solver: str | None, n_jobs: int | None
) -> list[Evidence]:
    """Code unit signals, one per row."""
    dictionary, solver = atoms.dictionary, solver or default_solver(len(atoms.people))
    options = coding_options(solver, atoms.kind, dictionary.shape)
    result = solvers.solve(dictionary, signals.T, method=solver, n_jobs=n_jobs, **options)
    codes, gram = list(codes_of(result)), cheap_gram(dictionary, n_jobs)

    def compare(span: slice) -> list[Evidence]:
        pairs = zip(signals[span] @ dictionary.matrix, codes[span], strict=True)
        return [_evidence(atoms, gram, cosines, *code) for cosines, code in pairs]

    return list(chain(*thread_map(compare, spans(len(signals), _SIGNALS_AT_ONCE), n_jobs)))


def best_fit(atoms: Atoms, evidence: Evidence) -> Array:
    """The best person's part of a code, as a vector."""
    own = atoms.people[evidence.atoms] == evidence.ranking[0]
    return evidence.weights[own] @ atoms.rows[evidence.atoms[own]]


def _evidence(atoms: Atoms, gram: Array | None, cosines: Array, used: Array, x: Array) -> Evidence:
    """‖b − Ax‖ over each person's atoms is √(1 − 2xᵀAᵀb + xᵀAᵀAx), for a unit b."""
    owners = atoms.people[used]
    if gram is None:
        own_products = np.empty_like(x)
        for person in np.unique(owners):
            rows = atoms.rows[used[own := owners == person]]
            own_products[own] = rows @ (x[own] @ rows)
    else:
        own_products = (gram[np.ix_(used, used)] * (owners[:, None] == owners)) @ x
    gains = np.bincount(owners, x * (2 * cosines[used] - own_products), atoms.n_people)
    if atoms.kind in ("learned", "joined"):  # an embedding's opposite is nobody's face
        gains = gains * (np.bincount(owners, x, atoms.n_people) > 0)
    nearest = np.full(atoms.n_people, -1, cosines.dtype)
    np.maximum.at(nearest, atoms.people, cosines)
    residuals = np.sqrt(np.maximum(1 - gains, 0), dtype=np.float32)
    return Evidence(atoms.kind, used, x, residuals, cosines=nearest)
