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
from solvers.core.iteration import Iteration, default_max_iter, ratio, row_dots, row_peaks, shrink
from solvers.core.problem import Candidate, Problem, penalties
from solvers.core.result import Result
from solvers.exact.active_set import solve_from

# Without `lam`, this fraction of ‖Aᵀb‖∞, as in the MPL papers.
_DEFAULT_LAM_FRACTION = 0.005
# Only a guess, to judge whether the Gram matrix pays.
_LIKELY_STEPS = 100
# Atoms that enter at each step of the active set that polishes the result.
_POLISH_ATOMS_PER_STEP = 16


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
class UnitProblem:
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
    """The state that every method has: the iterate `x`, and `correlations`, which is Aᵀ(b − Ax)."""

    steps_per_check = 5
    default_max_iter: int | None = None

    def __init__(
        self,
        problem: UnitProblem,
        Atb: Array,
        squared_norm: Array,
        weights: Array,
        x0: Array | None,
    ):
        self.problem = problem
        self.Atb, self.squared_norm, self.weights = Atb, squared_norm, weights
        self.x, self.correlations = np.zeros_like(Atb), Atb.copy()
        # The scale of each atom's KKT violation. A free atom takes the smallest of the others.
        self.violation_scales = weights
        if problem.has_free_atoms:
            smallest = np.min(weights, axis=1, keepdims=True, where=weights > 0, initial=np.inf)
            self.violation_scales = np.maximum(weights, smallest)
        self.warm = x0 is not None
        if x0 is not None:
            self.x = np.maximum(x0, 0) if problem.nonnegative else x0
            self.correlations = self.correlations_at(self.x)
        self.start()

    def start(self) -> None:
        """Add the method's own state."""

    def initial_lam_ratio(self, decay: float) -> Array:
        """Where continuation starts, as a multiple of λ. A warm start skips it."""
        return np.maximum((not self.warm) * decay * self.dual_norm(), 1)

    def codes(self, rows: Array) -> Array:
        return self.x[rows] * self.problem.inverse_norms

    def stops(self) -> Array:
        gap, objective = self.duality_gap()
        closed = gap <= self.problem.tol * objective
        if self.problem.has_free_atoms:  # shrinking r does not make it feasible for those
            closed &= self.dual_norm() <= 1 + self.problem.tol
        return np.where(closed, Stop.OPTIMAL, Stop.RUNNING)[:, 0]

    def duality_gap(self) -> tuple[Array, Array]:
        """The gap to the dual point r / max(1, dual_norm), and the objective."""
        shrinkage = 1 / np.maximum(self.dual_norm(), 1)
        penalty, overlap = (
            row_dots(np.abs(self.x), self.weights),
            row_dots(self.x, self.correlations),
        )
        loss = np.maximum(self.squared_norm - row_dots(self.x, self.Atb) - overlap, 0) / 2
        return (1 - shrinkage) ** 2 * loss + penalty - shrinkage * overlap, loss + penalty

    def dual_norm(self) -> Array:
        """‖Aᵀr‖∞ / λ, which is at most 1 at the optimum."""
        violations = (self.magnitudes(self.correlations) - self.weights) / self.violation_scales
        return 1 + violations.max(axis=1, keepdims=True)

    def magnitudes(self, correlations: Array) -> Array:
        return correlations if self.problem.nonnegative else np.abs(correlations)

    def proximal_step(
        self, x: Array, correlations: Array, curvature: Array, lam_ratio: Array
    ) -> Array:
        """A gradient step from `x` of length 1/curvature, shrunk at `lam_ratio` times λ."""
        moved, threshold = x + correlations / curvature, self.weights * (lam_ratio / curvature)
        if self.problem.nonnegative:
            return np.maximum(moved - threshold, 0)
        return shrink(moved, threshold)

    def correlations_at(self, x: Array) -> Array:
        return self.Atb - self.problem.normal(x)

    def move(self, accepted: Array, x: Array, correlations: Array) -> None:
        """Take the new iterate in the accepted rows. The others backtrack, and try again."""
        self.x, self.correlations = (
            either(accepted, x, self.x),
            either(accepted, correlations, self.correlations),
        )

    def next_lam_ratio(self, lam_ratio: Array, decay: float, stage_tol: float) -> Array:
        """Continuation: lower `lam_ratio` toward 1 where optimality at it holds to `stage_tol`."""
        if lam_ratio.max() == 1:
            return lam_ratio
        lams = self.weights * lam_ratio
        outside, inside = (
            self.magnitudes(self.correlations) - lams,
            self.correlations - lams * np.sign(self.x),
        )
        violation = np.where(self.x == 0, outside, np.abs(inside)) / self.violation_scales
        solved = violation.max(axis=1, keepdims=True) <= stage_tol * lam_ratio
        return np.where(solved, np.maximum(decay * lam_ratio, 1), lam_ratio)

    def screened_codes(self, rows: Array) -> Array:
        """The codes of a method that nears zeros but never lands on them, made sparse.

        A coefficient is cleared if 0 is its best value while the others stay as they are.
        """
        needed = np.abs(self.x[rows] + self.correlations[rows]) >= self.weights[rows]
        return np.where(needed, LassoIteration.codes(self, rows), 0)


def either(accepted: Array, new: Array, old: Array) -> Array:
    return new if accepted.all() else np.where(accepted, new, old)


def curvature_along(change: Array, correlation_drop: Array) -> Array:
    """‖A·change‖² / ‖change‖², from the change in Aᵀr; 1, an atom's own, for no change."""
    return ratio(row_dots(change, correlation_drop), row_dots(change, change), 1.0)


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
    problem = Problem(
        "lasso",
        lams,
        bool(nonnegative),
        amount("tol", tol),
        atoms_per_step=_POLISH_ATOMS_PER_STEP,
        polisher=solve_from,
    )
    own = method.default_max_iter or default_max_iter(double.shape)
    steps = (
        (own, Stop.RUNNING) if max_iter is None else (count("max_iter", max_iter), Stop.MAX_ITER)
    )
    gram = unit.gram_if_it_pays(len(batch) * _LIKELY_STEPS, n_jobs) if m < 2 * n else None
    unit_problem = UnitProblem(
        unit, gram, double.inverse_norms, problem.tol, problem.nonnegative, not lams.all()
    )
    unit_lams = lams * ratio(
        1.0, double.norms, 1.0
    )  # a zero atom has no correlation: any penalty will do

    def solve_chunk(chunk: Chunk) -> Candidate:
        Atb, scales = unit.correlate(chunk.signals), np.ones((len(chunk.signals), 1))
        if lam is None:
            peaks = row_peaks(Atb * double.norms)
            scales = np.where(peaks > 0, _DEFAULT_LAM_FRACTION * peaks, 1.0)
        starts = None if chunk.starts is None else chunk.starts * double.norms
        iteration = method(
            unit_problem, Atb, chunk.squared_norms[:, None], scales * unit_lams, starts
        )
        return Candidate(iteration.run(*steps), lam_scales=scales[:, 0] if lam is None else None)

    return batch.solve(problem, solve_chunk, n_jobs, dictionary=double)
