"""The cross-and-bouquet model: a sparse code plus a sparse error."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.checks import Array
from solvers.core.dictionary import Dictionary, as_dictionary
from solvers.core.interface import options_of, public, quietly, require_known
from solvers.core.result import Result, split
from solvers.kernels.gram import GramSource
from solvers.registry import SOLVERS, load


class RobustResult(Result):
    """A `Result` that also has `error`, the estimate of e, shaped like b."""

    error: Array


@public
def cab(A: Atoms, b: ArrayLike, *, method: str = "dalm", **options: Any) -> RobustResult:
    """Explain b as Ax + e, with x and e both sparse.

    The solver runs on the dictionary [A, I], whose identity block is never built. Basis pursuit
    then minimises ‖x‖₁ + ‖e‖₁. Give the atoms unit norm, so that the two weigh alike.

    Parameters
    ----------
    A : array_like of shape (n, m), or Dictionary
    b : array_like of shape (n,) or (n, p)
    method : str
        A basis-pursuit or LASSO solver.
    **options
        That solver's own.

    Returns
    -------
    Result
        With x as `coef`, and e as `error`. Its `residual` is ‖b − Ax − e‖.

    References
    ----------
    Wright and Ma, "Dense Error Correction via ℓ1-Minimization", 2010.

    Yang, Ganesh, Zhou, Sastry and Ma, "A Review of Fast ℓ1-Minimization Algorithms for Robust Face
    Recognition", 2010, §4. arXiv:1007.3753

    Examples
    --------
    >>> cab([[0.5], [0.5], [0.5], [0.5]], [1, 1, 9, 1], method="homotopy").error.round(6)
    array([0., 0., 8., 0.])
    """
    if method not in (supported := [name for name, solver in SOLVERS.items() if solver.cab]):
        raise ValueError(f"method must be one of {', '.join(supported)}; not {method!r}")
    require_known("cab", options, ["method", *(options_of(load(method)) or [])])
    bouquet = as_dictionary(A)
    if bouquet._with_identity is None:
        bouquet._with_identity = CrossAndBouquet(bouquet)
    with quietly():
        joint = load(method)(bouquet._with_identity, b, **options)
    result, errors = split(joint, bouquet.shape[1], RobustResult)
    result.error = errors.coef
    return result


class CrossAndBouquet(Dictionary):
    """[A, I], known only by its products."""

    _is_stored = False

    def __init__(self, bouquet: Dictionary) -> None:
        n, self.split = bouquet.shape
        self.bouquet = bouquet
        self.shape, self.dtype = (n, self.split + n), bouquet.dtype
        self._given_dtype = bouquet._given_dtype
        self.norms = np.concatenate([bouquet.norms, np.ones(n, self.dtype)])

    def _gram_if_it_pays(self, n_products: float, n_jobs: int | None) -> None:
        """Never: it would hold the identity."""

    def _least_residuals(self, signals: Array) -> Array:
        return np.zeros(len(signals))

    def _multipliers(self, correlations: Array) -> Array:
        return correlations[:, self.split :]

    @property
    def _precise(self) -> Dictionary:
        return self._in_double()

    def _gram_source(self, gram: Array | None) -> GramSource:
        return self.bouquet._gram_source(None)

    def _correlate(self, signals: Array) -> Array:
        return np.hstack([self.bouquet._correlate(signals), signals])

    def _synthesize(self, codes: Array) -> Array:
        return self.bouquet._synthesize(codes[:, : self.split]) + codes[:, self.split :]

    def _atoms(self, indices: Array) -> Array:
        atoms = self.bouquet._atoms(np.minimum(indices, self.split - 1))
        spikes = indices >= self.split
        atoms[spikes] = 0
        atoms[(*spikes.nonzero(), indices[spikes] - self.split)] = 1
        return atoms

    @cached_property
    def _double(self) -> Dictionary:
        return CrossAndBouquet(self.bouquet._in_double())

    @cached_property
    def _unit(self) -> Dictionary:
        return CrossAndBouquet(self.bouquet._unit)

    @cached_property
    def _independent_rows(self) -> Dictionary:
        return self

    def _weighted_outer(self, weights: Array) -> Array:
        outer = self.bouquet._weighted_outer(weights[: self.split])
        outer[np.diag_indices_from(outer)] += weights[self.split :]
        return outer

    def _least_norm(self, signals: Array) -> Array:
        return self._project(np.hstack([np.zeros((len(signals), self.split), self.dtype), signals]))

    def _project(self, codes: Array) -> Array:
        bouquet, x, e = self.bouquet, codes[:, : self.split], codes[:, self.split :]
        if self.split > self.shape[0]:
            return self._correlate(self._synthesize(codes) @ self._inverse)
        # The null space is every (u, −Au), so Woodbury leaves a system of only m unknowns.
        u = (x - bouquet._correlate(e)) @ self._inverse
        return np.hstack([x - u, e + bouquet._synthesize(u)])

    @cached_property
    def _inverse(self) -> Array:
        """(I + AᵀA)⁻¹ or (I + AAᵀ)⁻¹, whichever is smaller."""
        matrix = self.bouquet.matrix.astype(np.float64, copy=False)
        system = matrix @ matrix.T if self.split > self.shape[0] else matrix.T @ matrix
        system[np.diag_indices_from(system)] += 1
        return np.linalg.inv(system).astype(self.dtype)
