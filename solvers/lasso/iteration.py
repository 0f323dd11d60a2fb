"""The LASSO as the gradient and interior-point methods see it.

They work in float64 on unit atoms, where min ½‖b − Ax‖² + λ‖x‖₁ becomes the same problem with
a weight λ/‖atom‖ on each coefficient. That changes no answer, and makes their speed independent
of the atoms' norms. The atoms of a group share one scale.
"""

from dataclasses import dataclass

import numpy as np

from solvers.core.checks import Array
from solvers.core.codes import Stop
from solvers.core.dictionary import Dictionary
from solvers.core.iteration import Iteration, ratio, row_dots
from solvers.core.problem import Penalty


@dataclass(frozen=True)
class UnitProblem:
    """What the signals of a batch share."""

    unit: Dictionary
    gram: Array | None
    inverse_norms: Array
    tol: float
    penalty: Penalty
    has_free_atoms: bool


class LassoIteration(Iteration):
    """The state that every method has: the iterate `x`, and `correlations`, which is Aᵀ(b − Ax)."""

    steps_per_check = 5
    default_max_iter: int | None = None
    # Whether iterates land on exact zeros. If they only near them, the codes are screened.
    is_sparse = True

    def __init__(
        self,
        problem: UnitProblem,
        Atb: Array,
        squared_norm: Array,
        observed: Array | None,
        weights: Array,
        x0: Array | None,
    ):
        self.problem, self.observed = problem, observed
        self.Atb, self.squared_norm, self.weights = Atb, squared_norm, weights
        self.x, self.correlations = np.zeros_like(Atb), Atb.copy()
        # The scale of each atom's KKT violation. A free atom takes the smallest of the others.
        self.violation_scales = weights
        if problem.has_free_atoms:
            smallest = np.min(weights, axis=1, keepdims=True, where=weights > 0, initial=np.inf)
            self.violation_scales = np.maximum(weights, smallest)
        self.last_iterates: dict[int, Array] = {}
        self.warm = x0 is not None
        if x0 is not None:
            self.x = np.maximum(x0, 0) if problem.penalty.nonnegative else x0
            self.correlations = self.correlations_at(self.x)
        self.start()

    def start(self) -> None:
        """Add the method's own state."""

    def initial_lam_ratio(self, decay: float) -> Array:
        """Where continuation starts, as a multiple of λ. A warm start skips it."""
        if self.warm:
            return np.ones_like(self.squared_norm)
        return np.maximum(decay * self.dual_norm(), 1)

    def codes(self, rows: Array) -> Array:
        """Screening clears a coefficient if 0 is its best value while the others stay."""
        x = self.x[rows]
        if not self.is_sparse:
            x[np.abs(x + self.correlations[rows]) < self.weights[rows]] = 0
        return x * self.problem.inverse_norms

    def on_finish(self, rows: Array, signals: Array) -> None:
        if not self.is_sparse:
            self.last_iterates.update(zip(signals.tolist(), self.x[rows], strict=True))

    def duals(self, signals: Array, observed: Array | None) -> Array | None:
        """The residuals before screening, which certify a far smaller gap than those after it."""
        if not self.last_iterates:
            return None
        iterates = np.array([self.last_iterates[i] for i in range(len(signals))])
        residuals = signals - self.problem.unit._synthesize(iterates)
        return residuals if observed is None else residuals * observed

    def stops(self) -> Array:
        gap, loss, penalty = self.duality_gap()
        closed = (gap <= self.problem.tol * (loss + penalty)) & self.free_atoms_are_fitted()
        return np.where(closed, Stop.OPTIMAL, Stop.RUNNING)[:, 0]

    def free_atoms_are_fitted(self) -> Array | bool:
        """The duality gap holds only then: shrinking r does not make it feasible for them."""
        return not self.problem.has_free_atoms or self.dual_norm() <= 1 + self.problem.tol

    def duality_gap(self) -> tuple[Array, Array, Array]:
        """The gap to the dual point r / max(1, dual_norm), and the objective's two terms."""
        shrinkage = 1 / np.maximum(self.dual_norm(), 1)
        penalty = row_dots(self.problem.penalty.terms(self.x), self.weights)
        overlap = row_dots(self.x, self.correlations)
        loss = np.maximum(self.squared_norm - row_dots(self.x, self.Atb) - overlap, 0) / 2
        return (1 - shrinkage) ** 2 * loss + penalty - shrinkage * overlap, loss, penalty

    def scale_penalties(self, factors: Array) -> None:
        self.weights = self.weights * factors
        has_free_atoms = self.problem.has_free_atoms
        self.violation_scales = self.violation_scales * factors if has_free_atoms else self.weights

    def dual_norm(self) -> Array:
        """‖Aᵀr‖∞ / λ, which is at most 1 at the optimum."""
        violations = (self.magnitudes(self.correlations) - self.weights) / self.violation_scales
        return 1 + violations.max(axis=1, keepdims=True)

    def magnitudes(self, correlations: Array) -> Array:
        return self.problem.penalty.magnitudes(correlations)

    def proximal_step(
        self, x: Array, correlations: Array, curvature: Array, lam_ratio: Array
    ) -> Array:
        """A gradient step from `x` of length 1/curvature, shrunk at `lam_ratio` times λ."""
        moved, threshold = x + correlations / curvature, self.weights * (lam_ratio / curvature)
        return self.problem.penalty.proximal(moved, threshold)

    def normal(self, codes: Array) -> Array:
        """AᵀAx for each row x, over its signal's observed rows of A."""
        if self.problem.gram is not None:
            return codes @ self.problem.gram
        fits = self.problem.unit._synthesize(codes)
        return self.problem.unit._correlate(fits if self.observed is None else fits * self.observed)

    def correlations_at(self, x: Array) -> Array:
        return self.Atb - self.normal(x)

    def move(self, accepted: Array, x: Array, correlations: Array) -> None:
        """Take the new iterate in the accepted rows. The others backtrack, and try again."""
        self.x = either(accepted, x, self.x)
        self.correlations = either(accepted, correlations, self.correlations)

    def next_lam_ratio(self, lam_ratio: Array, decay: float, stage_tol: float) -> Array:
        """Continuation: lower `lam_ratio` toward 1 where optimality at it holds to `stage_tol`."""
        if lam_ratio.max() == 1:
            return lam_ratio
        lams = self.weights * lam_ratio
        outside = self.magnitudes(self.correlations) - lams
        inside = self.correlations - lams * self.problem.penalty.signs(self.x)
        violation = np.where(self.x == 0, outside, np.abs(inside)) / self.violation_scales
        solved = violation.max(axis=1, keepdims=True) <= stage_tol * lam_ratio
        return np.where(solved, np.maximum(decay * lam_ratio, 1), lam_ratio)


def either(accepted: Array, new: Array, old: Array) -> Array:
    return new if accepted.all() else np.where(accepted, new, old)


def curvature_along(change: Array, correlation_drop: Array) -> Array:
    """‖A·change‖² / ‖change‖², from the change in Aᵀr; 1, an atom's own, for no change."""
    return ratio(row_dots(change, correlation_drop), row_dots(change, change), 1.0)
