"""The dual augmented Lagrangian method."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.interface import public
from solvers.core.result import Result
from solvers.pursuit.iteration import BasisPursuitOptions, PursuitIteration, solve_pursuit


@public
def dalm(A: Atoms, b: ArrayLike, **options: Unpack[BasisPursuitOptions]) -> Result:
    """Minimise ‖x‖₁ subject to Ax = b, by an augmented Lagrangian on the dual problem.

    The dual is max bᵀy with Aᵀy = z and ‖z‖∞ ≤ 1, and x is its multiplier. Each step solves
    for z and then for y in closed form. Every iterate satisfies Ax = b, and polishing moves the
    last to a vertex, which has exact zeros. If no x fits, the answer is the least-squares fit of
    least ℓ1 norm, and the reason is "infeasible".

    Parameters
    ----------
    A : array_like of shape (n, m), or Dictionary
    b : array_like of shape (n,) or (n, p)
    tol : float, default 1e-6
        The duality gap to reach, relative to ‖x‖₁. In float32 it is at least 1e-4. From 1e-3 up,
        the last iterate is returned as it is, which is much faster on large problems.
    polish : bool, default True
        Move the last iterate to a vertex, and finish by pivots if it is short of the optimum.
    max_iter : int, optional
        The most steps. Left out, it is 10,000, and polishing then goes on from there.
    callback : callable, optional
        As for `fista`.
    n_jobs : int, optional

    References
    ----------
    Yang, Ganesh, Zhou, Sastry and Ma, "A Review of Fast ℓ1-Minimization Algorithms for Robust Face
    Recognition", 2010, §2.5. arXiv:1007.3753

    Examples
    --------
    >>> dalm([[1, 0, 0.6], [0, 1, 0.8]], [3, 4]).coef.round(3)
    array([0., 0., 5.])
    """
    return solve_pursuit(_Dalm, A, b, **options)


class _Dalm(PursuitIteration):
    steps_per_check = 10

    def step(self) -> None:
        beta = self.scale
        z = np.clip(self.dual + self.x / beta, -1, 1)
        self.dual = self.dictionary._project(z - self.x / beta) + self.least_norm / beta
        self.x = self.x - beta * (z - self.dual)
