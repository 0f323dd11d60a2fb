"""The LASSO as the gradient and interior-point methods see it.

They work in float64 on unit atoms, where min ½‖b − Ax‖² + λ‖x‖₁ becomes the same problem with
a weight λ/‖atom‖ on each coefficient. That changes no answer, and makes their speed independent
of the atoms' norms.
"""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch
from solvers.core.checks import Array, amount, count
from solvers.core.dictionary import Dictionary
from solvers.core.lockstep import Iteration, ratio, row_dots, row_peaks, shrink
from solvers.core.result import Codes, Result, Stop

# Without `lam`, this share of ‖Aᵀb‖∞, as in the MPL papers.
_DEFAULT_SHARE = 0.005
# Only a guess, to judge whether the Gram matrix pays.
_LIKELY_STEPS = 100


class Options(TypedDict, total=False):
    """The keywords of the family; `fista` documents them."""

    lam: float | None
    tol: float
    max_iter: int
    n_jobs: int | None


@dataclass(frozen=True)
class Problem:
    """What the signals of a batch share."""

    unit: Dictionary
    gram: Array | None
    inverse_norms: Array
    tol: float

    def normal(self, codes: Array) -> Array:
        """AᵀAx for each row x."""
        if self.gram is not None:
            return codes @ self.gram
        return self.unit.correlate(self.unit.synthesize(codes))


class LassoIteration(Iteration):
    """The state that every method has: the iterate `x`, and `pull`, which is Aᵀ(b − Ax)."""

    steps_per_check = 5

    def __init__(self, problem: Problem, correlations: Array, energy: Array, weights: Array):
        self.problem = problem
        self.correlations, self.energy, self.weights = correlations, energy, weights
        self.x, self.pull = np.zeros_like(correlations), correlations.copy()
        self.start()

    def start(self) -> None:
        """Add the method's own state."""

    def codes(self, rows: Array) -> Array:
        return self.x[rows] * self.problem.inverse_norms

    def stops(self) -> Array:
        gap, objective = self.duality_gap()
        return np.where(gap <= self.problem.tol * objective, Stop.OPTIMAL, Stop.RUNNING)[:, 0]

    def duality_gap(self) -> tuple[Array, Array]:
        """The gap to the dual point r / max(1, overshoot), and the objective."""
        shrinkage = 1 / np.maximum(self.overshoot(), 1)
        penalty, overlap = row_dots(np.abs(self.x), self.weights), row_dots(self.x, self.pull)
        misfit = np.maximum(self.energy - row_dots(self.x, self.correlations) - overlap, 0) / 2
        return (1 - shrinkage) ** 2 * misfit + penalty - shrinkage * overlap, misfit + penalty

    def overshoot(self) -> Array:
        """‖Aᵀr‖∞ / λ, which is at most 1 at the optimum."""
        return row_peaks(self.pull / self.weights)

    def proximal_step(self, x: Array, pull: Array, curvature: Array, level: Array) -> Array:
        """A gradient step from `x` of length 1/curvature, shrunk at `level` times λ."""
        return shrink(x + pull / curvature, self.weights * (level / curvature))

    def pull_at(self, x: Array) -> Array:
        return self.correlations - self.problem.normal(x)

    def move(self, accepted: Array, x: Array, pull: Array) -> None:
        """Take the new iterate in the accepted rows. The others backtrack, and try again."""
        self.x, self.pull = np.where(accepted, x, self.x), np.where(accepted, pull, self.pull)

    def cooled(self, level: Array, cooling: float, slack: float) -> Array:
        """Continuation: lower `level` toward 1 where optimality at it holds to `slack`."""
        if level.max() == 1:
            return level
        scaled = self.pull / (self.weights * level)
        breach = np.where(self.x == 0, np.abs(scaled) - 1, np.abs(scaled - np.sign(self.x)))
        solved = breach.max(axis=1, keepdims=True) <= slack
        return np.where(solved, np.maximum(cooling * level, 1), level)

    def screened_codes(self, rows: Array) -> Array:
        """The codes of a method that nears zeros but never lands on them, made sparse.

        A coefficient is cleared if 0 is its best value while the others stay as they are.
        """
        needed = np.abs(self.x[rows] + self.pull[rows]) >= self.weights[rows]
        return np.where(needed, LassoIteration.codes(self, rows), 0)


def curvature_along(change: Array, pull_lost: Array) -> Array:
    """‖A·change‖² / ‖change‖², from the change in Aᵀr; 1, an atom's own, for no change."""
    return ratio(row_dots(change, pull_lost), row_dots(change, change), 1.0)


def solve_lasso(
    name: str,
    method: type[LassoIteration],
    A: Atoms,
    b: ArrayLike,
    *,
    lam: float | None = None,
    tol: float = 1e-7,
    max_iter: int = 200_000,
    n_jobs: int | None = None,
) -> Result:
    batch = Batch.of(A, b)
    if lam is not None:
        amount("lam", lam, positive=True)
    count("max_iter", max_iter)
    double = batch.dictionary.in_double()
    unit, (n, m) = double.unit, double.shape
    gram = unit.gram_if_it_pays(len(batch) * _LIKELY_STEPS, n_jobs) if m < 2 * n else None
    problem = Problem(unit, gram, double.inverse_norms, amount("tol", tol))
    prices = ratio(1.0, double.norms, 1.0)  # a zero atom has no pull, so any price will do

    def solve_chunk(signals: Array, energies: Array) -> Codes:
        correlations = unit.correlate(signals)
        lams = np.full((len(signals), 1), lam or 0.0)
        if lam is None:
            lams = _DEFAULT_SHARE * row_peaks(correlations * double.norms)
        weights = np.where(lams > 0, lams, 1.0) * prices
        return method(problem, correlations, energies[:, None], weights).run(max_iter)

    return batch.solve(name, solve_chunk, n_jobs, dictionary=double)
