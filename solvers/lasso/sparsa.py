"""Sparse reconstruction by separable approximation."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.interface import public
from solvers.core.iteration import row_dots
from solvers.core.result import Result
from solvers.lasso.driver import LassoOptions, solve_lasso
from solvers.lasso.iteration import LassoIteration, curvature_along

# The objective may rise, but never above its worst over this many steps.
_MEMORY = 10
# The Armijo constant of the line search.
_SUFFICIENT_DECREASE = 1e-4
# The factor on λ from one stage of continuation to the next. Nearer 1 makes more, easier stages.
_LAM_DECAY = 0.4
# The KKT violation, relative to λ, at which a stage ends (δ of Xiao and Zhang).
_STAGE_TOL = 0.2


@public
def sparsa(A: Atoms, b: ArrayLike, **options: Unpack[LassoOptions]) -> Result:
    """Minimise ½‖b − Ax‖² + lam·‖x‖₁ by iterative shrinkage with Barzilai–Borwein steps.

    A non-monotone line search guards the steps, and the penalty falls to `lam` in stages.
    It takes the options of `fista`.

    References
    ----------
    Wright, Nowak and Figueiredo, "Sparse Reconstruction by Separable Approximation", 2009.
    doi:10.1109/TSP.2009.2016892

    Yang, Ganesh, Zhou, Sastry and Ma, "A Review of Fast ℓ1-Minimization Algorithms for Robust Face
    Recognition", 2010, §2.3. arXiv:1007.3753

    Examples
    --------
    >>> sparsa([[1, 0, 0.6], [0, 1, 0.8]], [3, 4], lam=0.5).coef.round(3)
    array([0. , 0. , 4.5])
    """
    return solve_lasso(_Sparsa, A, b, **options)


class _Sparsa(LassoIteration):
    def start(self) -> None:
        self.curvature = np.ones_like(self.squared_norm)
        self.lam_ratio = self.initial_lam_ratio(_LAM_DECAY)
        # Recent objectives less the current one: differences keep digits that totals would lose.
        self.history = np.zeros((len(self.x), _MEMORY))

    def step(self) -> None:
        x = self.proximal_step(self.x, self.correlations, self.curvature, self.lam_ratio)
        correlations, change = self.correlations_at(x), x - self.x
        terms = self.problem.penalty.terms
        rise = self.lam_ratio * row_dots(terms(x) - terms(self.x), self.weights)
        rise -= row_dots(change, self.correlations + correlations) / 2
        margin = _SUFFICIENT_DECREASE / 2 * self.curvature * row_dots(change, change)
        accepted = rise <= self.history.max(axis=1, keepdims=True) - margin

        secant = np.clip(curvature_along(change, self.correlations - correlations), 1e-8, 1e8)
        self.curvature = np.where(accepted, secant, 2 * self.curvature)
        history = np.hstack([self.history[:, 1:] - rise, np.zeros_like(rise)])
        self.history = np.where(accepted, history, self.history)
        self.move(accepted, x, correlations)
        lam_ratio = self.next_lam_ratio(self.lam_ratio, _LAM_DECAY, _STAGE_TOL)
        self.history *= lam_ratio == self.lam_ratio
        self.lam_ratio = lam_ratio
