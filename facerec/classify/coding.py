"""Sparse-representation classification: the person whose atoms leave the least residual wins.

The enrolled faces are the `Atoms` of a dictionary, and what a face's code shows is `Evidence`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise
from typing import Any

import numpy as np

import solvers
from facerec.describe import Features, principal_rows, unit_rows
from facerec.images import as_floats, subsample
from imaging.files.picture import Array
from solvers import SOLVERS, Dictionary, Result
from solvers.runtime import cheap_gram, packed, spans, thread_map

# The eigenfaces are taken from at most this many faces, evenly spread.
_MAX_SAMPLE = 600
# More fit a face better, and its occlusions too.
_EIGENFACES = 40

_SIGNALS_AT_ONCE = 128  # enough for a fast matrix product, and few enough to share among threads

# The paper allows 600, but past this a dark face's code fits only noise: slower, and less accurate.
_MAX_ATOMS = 256
# A first-order method takes 100,000 steps to close its gap on faces; the ranking settles sooner.
_MAX_STEPS = 2000
# The same for the outer iterations of hard thresholding.
_MAX_ROUNDS = 30
# The Gram matrix grows as the square of the gallery. Past this many atoms, `mpl` takes the same
# steps as `bmpl` without one.
_MAX_GRAM_ATOMS = 4096


@dataclass(frozen=True, eq=False)
class Atoms:
    features: Features
    dictionary: Dictionary  # a unit column for each face
    people: Array  # the number of each atom's person
    faces: Array  # (N, H, W), for the models of occlusion
    basis: Array | None = None  # rows onto which the atoms were projected, and signals must be

    @property
    def rows(self) -> Array:
        """The atoms, one per row."""
        return self.dictionary.matrix.T

    @cached_property
    def n_people(self) -> int:
        return int(self.people.max()) + 1

    def faces_of(self, person: int) -> Array:
        return as_floats(self.faces[self.people == person])

    @cached_property
    def eigenfaces(self) -> Array:
        """Orthonormal rows that span most of the faces' variation, the strongest first."""
        sample = as_floats(subsample(self.faces, _MAX_SAMPLE))
        return principal_rows(sample.reshape(len(sample), -1), _EIGENFACES)


def fits_by_person(vectors: Array, people: Array, weights: Array) -> tuple[Array, Array]:
    """The people that a code uses, and the part of the fit that each one's atoms make."""
    used, place = np.unique(people, return_inverse=True)
    by_person = np.zeros((len(used), len(weights)), vectors.dtype)
    by_person[place, np.arange(len(weights))] = weights
    return used, by_person @ vectors


def residuals_by_person(signal: Array, used: Array, fits: Array, n_people: int) -> Array:
    """‖signal − fit‖ / ‖signal‖ for each person."""
    residuals = np.ones(n_people, np.float32)
    residuals[used] = np.linalg.norm(signal - fits, axis=1) / max(np.linalg.norm(signal), 1e-12)
    return residuals


@dataclass(frozen=True, eq=False)
class Evidence:
    features: Features
    atoms: Array  # the gallery faces that the code uses
    weights: Array
    residuals: Array  # one per person, from 0 for a perfect fit to about 1 for none
    model: str = "plain"  # or one of occlusion: "cab", "reweighted" or "noisy"
    occlusion: Array | None = None  # shaped like the face, from 0 to 1
    cosines: Array | None = None  # with each person's nearest atom; it orders equal residuals
    baseline: float = 1.0  # the residual that needs nobody's photos
    perplexity: float = 1.0  # one over a pixel's typical likelihood, under a model that has one
    handicap: float = 1.0  # a factor on the threshold, for a face that could match by chance

    @cached_property
    def ranking(self) -> Array:
        if self.cosines is None:
            return np.argsort(self.residuals, kind="stable")
        return np.lexsort((-self.cosines, self.residuals))

    @property
    def strength(self) -> float:
        """How well the best person fits. Embeddings of two people are nearly orthogonal, so the fit
        itself counts; any face's pixels or gradients fit in part, so only a margin does."""
        return self.explained if self.features.uses_embeddings else self.margin

    @property
    def margin(self) -> float:
        """How far the best residual is below the next, and below the baseline."""
        best, *second = self.residuals[self.ranking[:2]]
        runner_up = min([*second, self.baseline])
        if self.model == "reweighted":  # as a fraction of the fit, which corruption makes small
            return max(0.0, float((runner_up - best) / (1.01 - best)))
        return max(0.0, float(1 - best / max(runner_up, 1e-9)))

    @property
    def explained(self) -> float:
        """The fraction of the signal's squared norm that the best person's atoms explain."""
        return max(0.0, 1 - float(self.residuals.min()) ** 2)


def code_plain(
    atoms: Atoms, signals: Array, solver: str | None, n_jobs: int | None
) -> list[Evidence]:
    """Code unit signals, one per row."""
    dictionary, solver = atoms.dictionary, solver or default_solver(len(atoms.people))
    signals = signals if atoms.basis is None else unit_rows(signals @ atoms.basis.T)
    options = coding_options(solver, atoms.features, dictionary.shape)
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
    if atoms.features.uses_embeddings:  # an embedding's opposite is nobody's face
        gains = gains * (np.bincount(owners, x, atoms.n_people) > 0)
    nearest = np.full(atoms.n_people, -1, cosines.dtype)
    np.maximum.at(nearest, atoms.people, cosines)
    residuals = np.sqrt(np.maximum(1 - gains, 0), dtype=np.float32)
    return Evidence(atoms.features, used, x, residuals, cosines=nearest)


def default_solver(n_atoms: int) -> str:
    return "bmpl" if n_atoms <= _MAX_GRAM_ATOMS else "mpl"


def coding_options(solver: str, features: Features, shape: tuple[int, int]) -> dict[str, Any]:
    """Embeddings get non-negative codes where the solver has them. With both signs, many photos of
    one person could add up to any stranger."""
    options = _stopping_options(solver, features, shape)
    is_signed = SOLVERS[solver].family in ("thresholding", "dense") or solver in ("l1ls", "ormp")
    if not (is_signed or features.uses_pixels):
        options["nonnegative"] = True
    return options


def _stopping_options(solver: str, features: Features, shape: tuple[int, int]) -> dict[str, Any]:
    family, lam = SOLVERS[solver].family, features.penalty
    if family == "matching" and features.is_greedy:
        return {
            "n_nonzero": min(_MAX_ATOMS, shape[0] // 2),
            "min_gain": 1e-5,
            "atoms_per_step": 16,
        }
    if family == "matching":
        return {"lam": lam, "tol": 0.02, "atoms_per_step": 16}
    if family == "lasso":
        return (
            {"lam": lam}
            if solver == "homotopy"
            else {"lam": lam, "tol": 1e-2, "max_iter": _MAX_STEPS}
        )
    if family == "dense":
        return {"lam": 20 * lam}
    sparsity = min(features.n_atoms, max(1, min(shape) // 2))
    if family == "thresholding":
        return {"n_nonzero": min(sparsity, 30), "max_iter": _MAX_ROUNDS}
    return {"n_nonzero": sparsity}


def codes_of(result: Result) -> Iterator[tuple[Array, Array]]:
    """Each signal's atoms and weights."""
    codes = packed(result)
    for start, end in pairwise(codes.starts):
        yield codes.atoms[start:end], codes.weights[start:end]
