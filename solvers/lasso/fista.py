"""The fast iterative shrinkage-thresholding algorithm."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.calling import public
from solvers.core.lockstep import next_momentum, row_dots
from solvers.core.result import Result
from solvers.lasso.problem import LassoIteration, Options, curvature_along, either, solve_lasso

# β of the continuation. Nearer 1 keeps the iterates sparser, and takes longer to reach λ.
_COOLING = 0.95


@public
def fista(A: Atoms, b: ArrayLike, **options: Unpack[Options]) -> Result:
    """Minimise ½‖b − Ax‖² + lam·‖x‖₁ by accelerated proximal gradients.

    The step length comes from backtracking, and the penalty falls geometrically to `lam`.
    The momentum restarts whenever it points uphill (O'Donoghue and Candès, 2015).

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator of shape (n, m), or Dictionary
    b : array_like, shape (n,) or (n, p)
    lam : float or array_like of shape (m,), optional
        Above 0, or one an atom, where 0 leaves an atom free. By default 0.005·‖Aᵀb‖∞.
    nonnegative : bool, default False
        Keep x ≥ 0.
    x0 : array_like, shape (m,) or (m, p), optional
        Where to start.
    tol : float, default 1e-7
        The duality gap to reach, relative to the objective.
    max_iter : int, optional
        The most steps. Left out, an active set finishes the work after 10,000.
    n_jobs : int, optional

    References
    ----------
    Yang, Ganesh, Zhou, Sastry and Ma, "A Review of Fast ℓ1-Minimization Algorithms", §2.4.
    """
    return solve_lasso(_Fista, A, b, **options)


class _Fista(LassoIteration):
    def start(self) -> None:
        self.ahead, self.pull_ahead = self.x, self.pull  # the extrapolated point
        self.momentum, self.curvature = np.ones_like(self.energy), np.ones_like(self.energy)
        self.level = self.first_level(1)

    def step(self) -> None:
        self.level = np.maximum(_COOLING * self.level, 1)
        x = self.proximal_step(self.ahead, self.pull_ahead, self.curvature, self.level)
        pull, change, advance = self.pull_at(x), x - self.ahead, x - self.x
        accepted = curvature_along(change, self.pull_ahead - pull) <= self.curvature
        self.curvature = self.curvature * np.where(accepted, 0.98, 2)

        momentum = np.where(row_dots(change, advance) < 0, 1, self.momentum)
        following = next_momentum(momentum)
        reach = (momentum - 1) / following
        self.ahead = either(accepted, x + reach * advance, self.ahead)
        self.pull_ahead = either(accepted, pull + reach * (pull - self.pull), self.pull_ahead)
        self.momentum = np.where(accepted, following, self.momentum)
        self.move(accepted, x, pull)
