"""Sparse reconstruction by separable approximation."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.calling import public
from solvers.core.lockstep import row_dots
from solvers.core.result import Result
from solvers.lasso.problem import LassoIteration, Options, curvature_along, solve_lasso

# The objective may rise, but never above its worst over this many steps.
_MEMORY = 10
_SUFFICIENT_FALL = 1e-4
# How far λ falls from stage to stage, and how loosely each is solved.
_COOLING = 0.4
_SLACK = 0.2


@public
def sparsa(A: Atoms, b: ArrayLike, **options: Unpack[Options]) -> Result:
    """Minimise ½‖b − Ax‖² + lam·‖x‖₁ by iterative shrinkage with Barzilai–Borwein steps.

    A non-monotone line search guards the steps, and the penalty falls to `lam` in stages.
    It takes the options of `fista`.

    References
    ----------
    Yang, Ganesh, Zhou, Sastry and Ma, "A Review of Fast ℓ1-Minimization Algorithms", §2.3.
    """
    return solve_lasso(_Sparsa, A, b, **options)


class _Sparsa(LassoIteration):
    def start(self) -> None:
        self.curvature = np.ones_like(self.energy)
        self.level = self.first_level(_COOLING)
        # Recent objectives less the current one: differences keep digits that totals would lose.
        self.history = np.zeros((len(self.x), _MEMORY))

    def step(self) -> None:
        x = self.proximal_step(self.x, self.pull, self.curvature, self.level)
        pull, change = self.pull_at(x), x - self.x
        rise = self.level * row_dots(np.abs(x) - np.abs(self.x), self.weights)
        rise -= row_dots(change, self.pull + pull) / 2
        margin = _SUFFICIENT_FALL / 2 * self.curvature * row_dots(change, change)
        accepted = rise <= self.history.max(axis=1, keepdims=True) - margin

        secant = np.clip(curvature_along(change, self.pull - pull), 1e-8, 1e8)
        self.curvature = np.where(accepted, secant, 2 * self.curvature)
        history = np.hstack([self.history[:, 1:] - rise, np.zeros_like(rise)])
        self.history = np.where(accepted, history, self.history)
        self.move(accepted, x, pull)
        level = self.cooled(self.level, _COOLING, _SLACK)
        self.history *= level == self.level
        self.level = level
