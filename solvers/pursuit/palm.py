"""The primal augmented Lagrangian method."""

from typing import Unpack

from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.interface import public
from solvers.core.iteration import next_momentum, shrink
from solvers.core.result import Result
from solvers.pursuit.iteration import BasisPursuitOptions, PursuitIteration, solve_pursuit

# FISTA steps for each update of the multiplier. More solve the inner problem better.
_INNER_STEPS = 10


@public
def palm(A: Atoms, b: ArrayLike, **options: Unpack[BasisPursuitOptions]) -> Result:
    """Minimise ‖x‖₁ subject to Ax = b, by the method of multipliers.

    Each step lowers ‖x‖₁ + yᵀ(b − Ax) + μ/2·‖b − Ax‖² by FISTA, with the rows of A made
    orthonormal, then adds μ(b − Ax) to y. It takes the options of `dalm`.

    References
    ----------
    Yang, Ganesh, Zhou, Sastry and Ma, "A Review of Fast ℓ1-Minimization Algorithms for Robust Face
    Recognition", 2010, §2.5. arXiv:1007.3753

    Examples
    --------
    >>> palm([[1, 0, 0.6], [0, 1, 0.8]], [3, 4]).coef.round(3)
    array([0., 0., 5.])
    """
    return solve_pursuit(_Palm, A, b, **options)


class _Palm(PursuitIteration):
    def start(self) -> None:
        self.inner = 0 * self.x

    def step(self) -> None:
        project, threshold = self.dictionary._project, self.scale  # 1/μ
        target = self.least_norm + threshold * self.dual
        ahead, momentum = self.inner, 1.0
        for _ in range(_INNER_STEPS):
            inner = shrink(ahead + target - project(ahead), threshold)
            previous, momentum = momentum, float(next_momentum(momentum))
            ahead = inner + (previous - 1) / momentum * (inner - self.inner)
            self.inner = inner
        shortfall = self.least_norm - project(self.inner)
        self.dual = project(self.dual) + shortfall / threshold
        self.x = self.inner + shortfall
