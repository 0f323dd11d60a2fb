"""The proximal-gradient homotopy method."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.calling import public
from solvers.core.result import Result
from solvers.lasso.problem import LassoIteration, Options, curvature_along, solve_lasso

# η and δ of Xiao and Zhang: how far λ falls from stage to stage, and how loosely each is solved.
_COOLING = 0.7
_SLACK = 0.2
_LEAST_CURVATURE = 1e-8


@public
def pgh(A: Atoms, b: ArrayLike, **options: Unpack[Options]) -> Result:
    """Minimise ½‖b − Ax‖² + lam·‖x‖₁ by proximal gradients on a falling penalty.

    Each stage starts from the last one's answer. The step length doubles after a success and
    halves after a failure, as in Nesterov's line search. It takes the options of `fista`.

    References
    ----------
    Xiao and Zhang, 2013; the baseline of "Matching Pursuit LASSO Part I", §I-A.
    """
    return solve_lasso(_Pgh, A, b, **options)


class _Pgh(LassoIteration):
    def start(self) -> None:
        self.curvature = np.ones_like(self.energy)
        self.level = self.first_level(_COOLING)

    def step(self) -> None:
        x = self.proximal_step(self.x, self.pull, self.curvature, self.level)
        pull = self.pull_at(x)
        accepted = curvature_along(x - self.x, self.pull - pull) <= self.curvature
        self.curvature = np.maximum(self.curvature * np.where(accepted, 0.5, 2), _LEAST_CURVATURE)
        self.move(accepted, x, pull)
        self.level = self.cooled(self.level, _COOLING, _SLACK)
