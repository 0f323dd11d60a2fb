"""Gradient projection for sparse reconstruction."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.calling import public
from solvers.core.checks import Array
from solvers.core.lockstep import ratio, row_dots
from solvers.core.result import Result
from solvers.lasso.problem import LassoIteration, Options, solve_lasso

# How far λ falls from stage to stage, and how loosely each is solved.
_COOLING = 0.4
_SLACK = 0.2


@public
def gpsr(A: Atoms, b: ArrayLike, **options: Unpack[Options]) -> Result:
    """Minimise ½‖b − Ax‖² + lam·‖x‖₁ as a quadratic program in x = u − v, with u, v ≥ 0.

    This is GPSR-BB: a Barzilai–Borwein gradient step is projected on the bounds, and an exact
    line search goes toward that point. It takes the options of `fista`.

    References
    ----------
    Yang, Ganesh, Zhou, Sastry and Ma, "A Review of Fast ℓ1-Minimization Algorithms", §2.1.
    """
    return solve_lasso(_Gpsr, A, b, **options)


class _Gpsr(LassoIteration):
    def start(self) -> None:
        self.length = np.ones_like(self.energy)
        self.level = self.first_level(_COOLING)

    def step(self) -> None:
        price = self.level * self.weights
        slope_u, slope_v = price - self.pull, price + self.pull
        du = np.maximum(-self.length * slope_u, np.minimum(-self.x, 0))
        dv = np.maximum(-self.length * slope_v, np.minimum(self.x, 0))
        if self.problem.nonnegative:
            dv[:] = 0
        change = du - dv
        pull_lost = self.problem.normal(change)
        bend = row_dots(change, pull_lost)
        share = np.clip(ratio(-row_dots(slope_u, du) - row_dots(slope_v, dv), bend, 1.0), 0, 1)
        self.x, self.pull = self.x + share * change, self.pull - share * pull_lost
        self.length = np.clip(ratio(row_dots(du, du) + row_dots(dv, dv), bend, 1.0), 1e-8, 1e8)
        self.level = self.cooled(self.level, _COOLING, _SLACK)

    def cooled(self, level: Array, cooling: float, slack: float) -> Array:
        """A partial step only nears a bound, so judge the stage by ‖Aᵀr‖∞ alone."""
        solved = self.overshoot() <= (1 + slack) * level
        return np.where(solved, np.maximum(cooling * level, 1), level)

    def codes(self, rows: Array) -> Array:
        return self.screened_codes(rows)
