"""Gradient projection for sparse reconstruction."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.checks import Array
from solvers.core.interface import public
from solvers.core.iteration import ratio, row_dots
from solvers.core.result import Result
from solvers.lasso.driver import LassoOptions, solve_lasso
from solvers.lasso.iteration import LassoIteration

# The factor on λ from one stage of continuation to the next. Nearer 1 makes more, easier stages.
_LAM_DECAY = 0.4
# The KKT violation, relative to λ, at which a stage ends (δ of Xiao and Zhang).
_STAGE_TOL = 0.2


@public
def gpsr(A: Atoms, b: ArrayLike, **options: Unpack[LassoOptions]) -> Result:
    """Minimise ½‖b − Ax‖² + lam·‖x‖₁ as a quadratic program in x = u − v, with u, v ≥ 0.

    This is GPSR-BB: a Barzilai–Borwein gradient step is projected on the bounds, and an exact
    line search goes toward that point. It takes the options of `fista`.

    References
    ----------
    Figueiredo, Nowak and Wright, "Gradient Projection for Sparse Reconstruction", 2007.
    doi:10.1109/JSTSP.2007.910281

    Yang, Ganesh, Zhou, Sastry and Ma, "A Review of Fast ℓ1-Minimization Algorithms for Robust Face
    Recognition", 2010, §2.1. arXiv:1007.3753

    Examples
    --------
    >>> gpsr([[1, 0, 0.6], [0, 1, 0.8]], [3, 4], lam=0.5).coef.round(3)
    array([0. , 0. , 4.5])
    """
    return solve_lasso(_Gpsr, A, b, **options)


class _Gpsr(LassoIteration):
    is_sparse = False

    def start(self) -> None:
        self.step_size = np.ones_like(self.squared_norm)
        self.lam_ratio = self.initial_lam_ratio(_LAM_DECAY)

    def step(self) -> None:
        penalties = self.lam_ratio * self.weights
        slope_u, slope_v = penalties - self.correlations, penalties + self.correlations
        du = np.maximum(-self.step_size * slope_u, np.minimum(-self.x, 0))
        dv = np.maximum(-self.step_size * slope_v, np.minimum(self.x, 0))
        if self.problem.penalty.nonnegative:
            dv[:] = 0
        change = du - dv
        correlation_drop = self.normal(change)
        curvature = row_dots(change, correlation_drop)
        fraction = np.clip(
            ratio(-row_dots(slope_u, du) - row_dots(slope_v, dv), curvature, 1.0), 0, 1
        )
        self.x = self.x + fraction * change
        self.correlations = self.correlations - fraction * correlation_drop
        self.step_size = np.clip(
            ratio(row_dots(du, du) + row_dots(dv, dv), curvature, 1.0), 1e-8, 1e8
        )
        self.lam_ratio = self.next_lam_ratio(self.lam_ratio, _LAM_DECAY, _STAGE_TOL)

    def next_lam_ratio(self, lam_ratio: Array, decay: float, stage_tol: float) -> Array:
        """A partial step only nears a bound, so judge the stage by ‖Aᵀr‖∞ alone."""
        solved = self.dual_norm() <= (1 + stage_tol) * lam_ratio
        return np.where(solved, np.maximum(decay * lam_ratio, 1), lam_ratio)
