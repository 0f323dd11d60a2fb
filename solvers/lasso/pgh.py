"""The proximal-gradient homotopy method."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.interface import public
from solvers.core.result import Result
from solvers.lasso.driver import LassoOptions, solve_lasso
from solvers.lasso.iteration import LassoIteration, curvature_along

# η of Xiao and Zhang: the factor on λ from one stage of continuation to the next.
_LAM_DECAY = 0.7
# Their δ: the KKT violation, relative to λ, at which a stage ends.
_STAGE_TOL = 0.2
# Their L_min, which caps the step size.
_MIN_CURVATURE = 1e-8


@public
def pgh(A: Atoms, b: ArrayLike, **options: Unpack[LassoOptions]) -> Result:
    """Minimise ½‖b − Ax‖² + lam·‖x‖₁ by proximal gradients on a falling penalty.

    Each stage starts from the last one's answer. The step length doubles after a success and
    halves after a failure, as in Nesterov's line search. It takes the options of `fista`.

    References
    ----------
    Xiao and Zhang, "A Proximal-Gradient Homotopy Method for the Sparse Least-Squares Problem",
    2013.

    Tan, Tsang and Wang, "Matching Pursuit LASSO Part I", 2015, §I-A, where it is the baseline.
    doi:10.1109/TSP.2014.2385036

    Examples
    --------
    >>> pgh([[1, 0, 0.6], [0, 1, 0.8]], [3, 4], lam=0.5).coef.round(3)
    array([0. , 0. , 4.5])
    """
    return solve_lasso(_Pgh, A, b, **options)


class _Pgh(LassoIteration):
    def start(self) -> None:
        self.curvature = np.ones_like(self.squared_norm)
        self.lam_ratio = self.initial_lam_ratio(_LAM_DECAY)

    def step(self) -> None:
        x = self.proximal_step(self.x, self.correlations, self.curvature, self.lam_ratio)
        correlations = self.correlations_at(x)
        accepted = curvature_along(x - self.x, self.correlations - correlations) <= self.curvature
        self.curvature = np.maximum(self.curvature * np.where(accepted, 0.5, 2), _MIN_CURVATURE)
        self.move(accepted, x, correlations)
        self.lam_ratio = self.next_lam_ratio(self.lam_ratio, _LAM_DECAY, _STAGE_TOL)
