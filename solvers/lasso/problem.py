"""The LASSO as the gradient and interior-point methods see it.

They work in float64 on unit atoms, where min ½‖b − Ax‖² + λ‖x‖₁ becomes the same problem with
a weight λ/‖atom‖ on each coefficient. That changes no answer, and makes their speed independent
of the atoms' norms.
"""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.checks import Array, amount, count
from solvers.core.codes import Stop
from solvers.core.dictionary import Dictionary
from solvers.core.goal import Answer, Goal, penalties
from solvers.core.lockstep import Iteration, own_steps, ratio, row_dots, row_peaks, shrink
from solvers.core.result import Result
from solvers.exact.active_set import go_on

# Without `lam`, this share of ‖Aᵀb‖∞, as in the MPL papers.
_DEFAULT_SHARE = 0.005
# Only a guess, to judge whether the Gram matrix pays.
_LIKELY_STEPS = 100
# Atoms that enter at each step of the active set that may finish the work.
_FINISHING_STEP = 16


class BarrierOptions(TypedDict, total=False):
    """The keywords of the whole family; `fista` documents them."""

    lam: ArrayLike | None
    tol: float
    max_iter: int | None
    n_jobs: int | None


class Options(BarrierOptions, total=False):
    """Those of its gradient methods."""

    nonnegative: bool
    x0: ArrayLike | None


@dataclass(frozen=True)
class Problem:
    """What the signals of a batch share."""

    unit: Dictionary
    gram: Array | None
    inverse_norms: Array
    tol: float
    nonnegative: bool
    has_free_atoms: bool

    def normal(self, codes: Array) -> Array:
        """AᵀAx for each row x."""
        if self.gram is not None:
            return codes @ self.gram
        return self.unit.correlate(self.unit.synthesize(codes))


class LassoIteration(Iteration):
    """The state that every method has: the iterate `x`, and `pull`, which is Aᵀ(b − Ax)."""

    steps_per_check = 5
    most_own_steps: int | None = None

    def __init__(
        self, problem: Problem, correlations: Array, energy: Array, weights: Array, x0: Array | None
    ):
        self.problem = problem
        self.correlations, self.energy, self.weights = correlations, energy, weights
        self.x, self.pull = np.zeros_like(correlations), correlations.copy()
        # The scale of each atom's breach of optimality. A free atom takes the least of the others'.
        self.units = weights
        if problem.has_free_atoms:
            least = np.min(weights, axis=1, keepdims=True, where=weights > 0, initial=np.inf)
            self.units = np.maximum(weights, least)
        self.warm = x0 is not None
        if x0 is not None:
            self.x = np.maximum(x0, 0) if problem.nonnegative else x0
            self.pull = self.pull_at(self.x)
        self.start()

    def start(self) -> None:
        """Add the method's own state."""

    def first_level(self, cooling: float) -> Array:
        """Where continuation starts, over λ. It would undo a warm start."""
        return np.maximum((not self.warm) * cooling * self.overshoot(), 1)

    def codes(self, rows: Array) -> Array:
        return self.x[rows] * self.problem.inverse_norms

    def stops(self) -> Array:
        gap, objective = self.duality_gap()
        closed = gap <= self.problem.tol * objective
        if self.problem.has_free_atoms:  # shrinking r does not make it feasible for those
            closed &= self.overshoot() <= 1 + self.problem.tol
        return np.where(closed, Stop.OPTIMAL, Stop.RUNNING)[:, 0]

    def duality_gap(self) -> tuple[Array, Array]:
        """The gap to the dual point r / max(1, overshoot), and the objective."""
        shrinkage = 1 / np.maximum(self.overshoot(), 1)
        penalty, overlap = row_dots(np.abs(self.x), self.weights), row_dots(self.x, self.pull)
        misfit = np.maximum(self.energy - row_dots(self.x, self.correlations) - overlap, 0) / 2
        return (1 - shrinkage) ** 2 * misfit + penalty - shrinkage * overlap, misfit + penalty

    def overshoot(self) -> Array:
        """‖Aᵀr‖∞ / λ, which is at most 1 at the optimum."""
        breaches = (self.strengths(self.pull) - self.weights) / self.units
        return 1 + breaches.max(axis=1, keepdims=True)

    def strengths(self, pull: Array) -> Array:
        return pull if self.problem.nonnegative else np.abs(pull)

    def proximal_step(self, x: Array, pull: Array, curvature: Array, level: Array) -> Array:
        """A gradient step from `x` of length 1/curvature, shrunk at `level` times λ."""
        moved, threshold = x + pull / curvature, self.weights * (level / curvature)
        if self.problem.nonnegative:
            return np.maximum(moved - threshold, 0)
        return shrink(moved, threshold)

    def pull_at(self, x: Array) -> Array:
        return self.correlations - self.problem.normal(x)

    def move(self, accepted: Array, x: Array, pull: Array) -> None:
        """Take the new iterate in the accepted rows. The others backtrack, and try again."""
        self.x, self.pull = either(accepted, x, self.x), either(accepted, pull, self.pull)

    def cooled(self, level: Array, cooling: float, slack: float) -> Array:
        """Continuation: lower `level` toward 1 where optimality at it holds to `slack`."""
        if level.max() == 1:
            return level
        price = self.weights * level
        outside, inside = self.strengths(self.pull) - price, self.pull - price * np.sign(self.x)
        breach = np.where(self.x == 0, outside, np.abs(inside)) / self.units
        solved = breach.max(axis=1, keepdims=True) <= slack * level
        return np.where(solved, np.maximum(cooling * level, 1), level)

    def screened_codes(self, rows: Array) -> Array:
        """The codes of a method that nears zeros but never lands on them, made sparse.

        A coefficient is cleared if 0 is its best value while the others stay as they are.
        """
        needed = np.abs(self.x[rows] + self.pull[rows]) >= self.weights[rows]
        return np.where(needed, LassoIteration.codes(self, rows), 0)


def either(accepted: Array, new: Array, old: Array) -> Array:
    return new if accepted.all() else np.where(accepted, new, old)


def curvature_along(change: Array, pull_lost: Array) -> Array:
    """‖A·change‖² / ‖change‖², from the change in Aᵀr; 1, an atom's own, for no change."""
    return ratio(row_dots(change, pull_lost), row_dots(change, change), 1.0)


def solve_lasso(
    method: type[LassoIteration],
    A: Atoms,
    b: ArrayLike,
    *,
    lam: ArrayLike | None = None,
    nonnegative: bool = False,
    x0: ArrayLike | None = None,
    tol: float = 1e-7,
    max_iter: int | None = None,
    n_jobs: int | None = None,
) -> Result:
    batch = Batch.of(A, b, x0)
    double = batch.dictionary.in_double()
    unit, (n, m), lams = (
        double.unit,
        double.shape,
        penalties(1 if lam is None else lam, double.shape[1]),
    )
    if not lams.any():
        raise ValueError("lam must be above 0; without a penalty, use homotopy or omp")
    goal = Goal(
        "lasso",
        lams,
        bool(nonnegative),
        amount("tol", tol),
        atoms_per_step=_FINISHING_STEP,
        refine=go_on,
    )
    own = method.most_own_steps or own_steps(double.shape)
    steps = (
        (own, Stop.RUNNING) if max_iter is None else (count("max_iter", max_iter), Stop.MAX_ITER)
    )
    gram = unit.gram_if_it_pays(len(batch) * _LIKELY_STEPS, n_jobs) if m < 2 * n else None
    problem = Problem(unit, gram, double.inverse_norms, goal.tol, goal.nonnegative, not lams.all())
    prices = lams * ratio(1.0, double.norms, 1.0)  # a zero atom has no pull, so any price will do

    def solve_chunk(chunk: Chunk) -> Answer:
        correlations, scales = unit.correlate(chunk.signals), np.ones((len(chunk.signals), 1))
        if lam is None:
            peaks = row_peaks(correlations * double.norms)
            scales = np.where(peaks > 0, _DEFAULT_SHARE * peaks, 1.0)
        starts = None if chunk.starts is None else chunk.starts * double.norms
        iteration = method(problem, correlations, chunk.energies[:, None], scales * prices, starts)
        return Answer(iteration.run(*steps), lam_scales=scales[:, 0] if lam is None else None)

    return batch.solve(goal, solve_chunk, n_jobs, dictionary=double)
