"""The outer loop that SRGSP, GraSP and SVRGHT share.

Each seeks min ‖b − Ax‖ with ‖x‖₀ ≤ s by rounds that start from a full gradient. They work on
unit atoms, so that a large coefficient is an important one. A round may make things worse, so
the best code so far is kept.
"""

from abc import abstractmethod
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, residual_bound
from solvers.core.checks import Array, amount, count
from solvers.core.dictionary import Dictionary
from solvers.core.lockstep import Iteration, row_dots
from solvers.core.result import Codes, Result, Stop
from solvers.thresholding.supports import fit_supports

# Rounds in a row without progress before a search ends. More gives chance more tries.
_PATIENCE = 5


class Options(TypedDict, total=False):
    """The keywords of the family; `srgsp` documents them."""

    n_nonzero: int | None
    max_residual: float | None
    debias: bool
    tol: float
    max_iter: int
    rng: int | np.random.Generator | None
    n_jobs: int | None


class Goal(NamedTuple):
    sparsity: int
    bound: float
    debias: bool
    tol: float
    seed: int


class Search(Iteration):
    """A subclass supplies `improve`, which is one round."""

    def __init__(self, dictionary: Dictionary, signals: Array, goal: Goal) -> None:
        self.dictionary, self.unit, self.goal = dictionary, dictionary.unit, goal
        self.signals = self.residual = signals
        self.x = np.zeros((len(signals), dictionary.shape[1]), dictionary.dtype)
        self.best, self.least = self.x.copy(), row_dots(signals, signals)[:, 0]
        self.noise = (4 * dictionary.rounding) ** 2 * self.least
        self.idle = np.zeros(len(signals), np.int64)
        self.rng = np.random.default_rng(goal.seed)

    @abstractmethod
    def improve(self, pulls: Array) -> None:
        """Replace `x`, in place, given Aᵀr."""

    def draw_rows(self, number: int) -> Array:
        """Random rows of A. All signals share them, so a code does not depend on its batch."""
        return self.rng.integers(self.unit.shape[0], size=number)

    def step(self) -> None:
        self.improve(self.unit.correlate(self.residual))
        self.residual = self.signals - self.unit.synthesize(self.x)
        misfit = row_dots(self.residual, self.residual)[:, 0]
        self.idle = np.where(misfit < (1 - self.goal.tol) * self.least, 0, self.idle + 1)
        better = misfit < self.least
        self.best[better], self.least[better] = self.x[better], misfit[better]

    def stops(self) -> Array:
        stops = np.where(self.idle >= _PATIENCE, Stop.LOCAL_MINIMUM, Stop.RUNNING)
        stops[self.least <= self.noise] = Stop.OPTIMAL
        stops[self.least <= self.goal.bound] = Stop.MAX_RESIDUAL
        return stops

    def codes(self, rows: Array) -> Array:
        codes = self.best[rows]
        if self.goal.debias:
            fit_supports(self.unit, self.signals[rows], codes, self.goal.sparsity)
        return codes * self.dictionary.inverse_norms


def solve_sparse(
    name: str,
    method: type[Search],
    A: Atoms,
    b: ArrayLike,
    *,
    n_nonzero: int | None = None,
    max_residual: float | None = None,
    debias: bool = True,
    tol: float = 1e-3,
    max_iter: int = 10_000,
    rng: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
) -> Result:
    batch = Batch.of(A, b)
    most = batch.support_limit(n_nonzero)
    sparsity = max(1, most // 4) if n_nonzero is None else most
    seed = int(np.random.default_rng(rng).integers(2**63))
    goal = Goal(sparsity, residual_bound(max_residual), bool(debias), amount("tol", tol), seed)
    count("max_iter", max_iter)

    def solve_chunk(signals: Array, _: Array) -> Codes:
        return method(batch.dictionary, signals, goal).run(max_iter)

    return batch.solve(name, solve_chunk, n_jobs)
