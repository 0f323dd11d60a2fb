"""The primal-dual interior-point algorithm."""

from typing import Unpack

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.checks import Array
from solvers.core.interface import public
from solvers.core.iteration import row_dots, step_to_boundary
from solvers.core.result import Result
from solvers.pursuit.iteration import BasisPursuitOptions, PursuitIteration, solve_pursuit

# Each step aims at this fraction of the present gap. Less nears the boundary, so shortens steps.
_CENTRING = 0.15


@public
def pdipa(A: Atoms, b: ArrayLike, **options: Unpack[BasisPursuitOptions]) -> Result:
    """Minimise ‖x‖₁ subject to Ax = b, as a linear program in x = u − v with u, v ≥ 0.

    It takes Newton steps along the central path. They are few, but each factorises an n×n
    matrix for each signal. It takes the options of `dalm`, with `tol` 1e-8 and 200 steps by
    default.

    References
    ----------
    Yang, Ganesh, Zhou, Sastry and Ma, "A Review of Fast ℓ1-Minimization Algorithms for Robust Face
    Recognition", 2010, §1.2. arXiv:1007.3753

    Examples
    --------
    >>> pdipa([[1, 0, 0.6], [0, 1, 0.8]], [3, 4]).coef.round(3)
    array([0., 0., 5.])
    """
    options.setdefault("tol", 1e-8)
    return solve_pursuit(_Pdipa, A, b, **options)


class _Pdipa(PursuitIteration):
    needs_double = True
    signals_per_chunk = 8
    default_max_iter = 200

    def start(self) -> None:
        self.rows = self.dictionary._independent_rows
        self.parts = np.maximum(np.hstack([self.x, -self.x]), 0) + self.scale  # u, then v

    def step(self) -> None:
        slacks = np.maximum(1 - np.hstack([self.dual, -self.dual]), 1e-16)
        barrier = _CENTRING * row_dots(self.parts, slacks) / slacks.shape[1]
        central, scaling = barrier / slacks, self.parts / slacks
        target = self.rows._synthesize(self.least_norm - _difference(central))
        weights = np.add(*np.hsplit(scaling, 2))
        dy = np.stack([self._newton(*system) for system in zip(weights, target, strict=True)])
        d_dual = self.rows._correlate(dy)
        d_slacks = np.hstack([-d_dual, d_dual])
        d_parts = central - self.parts - scaling * d_slacks
        self.parts = self.parts + _step_inside(self.parts, d_parts) * d_parts
        self.dual = self.dual + _step_inside(slacks, d_slacks) * d_dual
        x = _difference(self.parts)
        self.x = x + self.least_norm - self.dictionary._project(x)

    def _newton(self, weights: Array, target: Array) -> Array:
        system = self.rows._weighted_outer(weights)
        system[np.diag_indices_from(system)] *= 1 + 1e-13  # it is singular at a sparse optimum
        try:
            return scipy.linalg.cho_solve(scipy.linalg.cho_factor(system), target)
        except np.linalg.LinAlgError:
            return np.linalg.lstsq(system, target)[0]


def _difference(parts: Array) -> Array:
    return np.subtract(*np.hsplit(parts, 2))


def _step_inside(values: Array, changes: Array) -> Array:
    return np.minimum(0.99 * step_to_boundary(values, changes), 1)
