"""The fast iterative shrinkage-thresholding algorithm."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.interface import public
from solvers.core.iteration import next_momentum, row_dots
from solvers.core.result import Result
from solvers.lasso.driver import LassoOptions, solve_lasso
from solvers.lasso.iteration import LassoIteration, curvature_along, either

# β of the continuation. Nearer 1 keeps the iterates sparser, and takes longer to reach λ.
_LAM_DECAY = 0.95


@public
def fista(A: Atoms, b: ArrayLike, **options: Unpack[LassoOptions]) -> Result:
    """Minimise ½‖b − Ax‖² + lam·‖x‖₁ by accelerated proximal gradients.

    The step length comes from backtracking, and the penalty falls geometrically to `lam`.
    The momentum restarts whenever it points uphill (O'Donoghue and Candès, 2015).

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator of shape (n, m), or Dictionary
    b : array_like of shape (n,) or (n, p)
    lam : float or array_like of shape (m,), optional
        Above 0, or one per atom, where 0 leaves an atom free and infinity excludes it.
        By default 0.005·‖Aᵀb‖∞.
    max_residual : float, optional
        Find the least ‖x‖₁ with ‖b − Ax‖ at most this, by root finding on the penalty. If `lam`
        is given too, the penalty falls no lower than that.
    l2, mask, groups, joint, polish
        As for `mpl`.
    nonnegative : bool, default False
        Keep x ≥ 0.
    x0 : array_like, shape (m,) or (m, p), optional
        Where to start.
    tol : float, default 1e-7
        The duality gap to reach, relative to the objective.
    max_iter : int, optional
        The most steps. Left out, it is 10,000, and polishing then goes on from there.
    callback : callable, optional
        Called after each step with the codes so far, which are shaped like `coef`.
    n_jobs : int, optional

    References
    ----------
    Beck and Teboulle, "A Fast Iterative Shrinkage-Thresholding Algorithm for Linear Inverse
    Problems", 2009. doi:10.1137/080716542

    Yang, Ganesh, Zhou, Sastry and Ma, "A Review of Fast ℓ1-Minimization Algorithms for Robust Face
    Recognition", 2010, §2.4. arXiv:1007.3753

    Examples
    --------
    >>> fista([[1, 0, 0.6], [0, 1, 0.8]], [3, 4], lam=0.5).coef.round(3)
    array([0. , 0. , 4.5])
    """
    return solve_lasso(_Fista, A, b, **options)


class _Fista(LassoIteration):
    def start(self) -> None:
        self.ahead, self.correlations_ahead = self.x, self.correlations  # the extrapolated point
        self.momentum = np.ones_like(self.squared_norm)
        self.curvature = np.ones_like(self.squared_norm)
        self.lam_ratio = self.initial_lam_ratio(1)

    def step(self) -> None:
        self.lam_ratio = np.maximum(_LAM_DECAY * self.lam_ratio, 1)
        x = self.proximal_step(self.ahead, self.correlations_ahead, self.curvature, self.lam_ratio)
        correlations, change, advance = self.correlations_at(x), x - self.ahead, x - self.x
        accepted = curvature_along(change, self.correlations_ahead - correlations) <= self.curvature
        self.curvature = self.curvature * np.where(accepted, 0.98, 2)

        momentum = np.where(row_dots(change, advance) < 0, 1, self.momentum)
        following = next_momentum(momentum)
        extrapolation = (momentum - 1) / following
        self.ahead = either(accepted, x + extrapolation * advance, self.ahead)
        self.correlations_ahead = either(
            accepted,
            correlations + extrapolation * (correlations - self.correlations),
            self.correlations_ahead,
        )
        self.momentum = np.where(accepted, following, self.momentum)
        self.move(accepted, x, correlations)
