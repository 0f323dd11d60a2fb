"""The outer loop that SRGSP, GraSP and SVRGHT share.

Each seeks min ‖b − Ax‖ with ‖x‖₀ ≤ s by rounds that start from a full gradient. They work on
unit atoms, so that a large coefficient is an important one. A round may make things worse, above
all on coherent atoms. The next then starts from the best code so far, and is less bold.
"""

from abc import abstractmethod
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.checks import Array, amount, count
from solvers.core.codes import Code, Codes, Stop
from solvers.core.dictionary import Dictionary
from solvers.core.goal import Goal, squared, threshold
from solvers.core.lockstep import Iteration, row_dots
from solvers.core.result import Result
from solvers.exact.active_set import go_on, refit
from solvers.thresholding.supports import fit_supports

# Rounds in a row without progress before a search ends. More gives chance more tries.
_PATIENCE = 5
# The factor on the boldness after a round that gained. More tries long steps again sooner.
_BOLDER = 1.15
# The share of the support that is dropped for each idle round. More explores, and settles later.
_DROPPED = 0.15
# At a restart, an atom is dropped unless this share of its energy is new. Less keeps clumps.
_CLEARLY_NEW = 0.01
# A round that doubles the misfit only overshot, and is no sign of a minimum, above this boldness.
_LEAST_BOLDNESS = 1e-6


class Options(TypedDict, total=False):
    """The keywords of the family; `srgsp` documents them."""

    n_nonzero: int | None
    max_residual: float | None
    debias: bool
    tol: float
    max_iter: int
    rng: int | np.random.Generator | None
    n_jobs: int | None


class Settings(NamedTuple):
    sparsity: int
    bound: float
    debias: bool
    tol: float
    seed: int


class Search(Iteration):
    """A subclass supplies `improve`, which is one round."""

    caution = 0.5  # the factor on the boldness after a round that made things worse

    def __init__(self, dictionary: Dictionary, signals: Array, settings: Settings) -> None:
        self.dictionary, self.unit, self.settings = dictionary, dictionary.unit, settings
        self.signals = self.residual = signals
        self.x = np.zeros((len(signals), dictionary.shape[1]), dictionary.dtype)
        self.best, self.least = self.x.copy(), row_dots(signals, signals)[:, 0]
        self.noise = (4 * dictionary.rounding) ** 2 * self.least
        self.idle = np.zeros(len(signals), np.int64)
        self.rng = np.random.default_rng(settings.seed)
        self.boldness = np.full(len(signals), self.first_boldness())  # scales each signal's step

    @abstractmethod
    def improve(self, pulls: Array) -> None:
        """Replace `x`, in place, given Aᵀr."""

    def first_boldness(self) -> float:
        return 1.0

    def draw_rows(self, number: int) -> Array:
        """Random rows of A. All signals share them, so a code does not depend on its batch."""
        return self.rng.integers(self.unit.shape[0], size=number)

    def step(self) -> None:
        self.improve(self.unit.correlate(self.residual))
        with np.errstate(over="ignore", invalid="ignore"):
            self.residual = self.signals - self.unit.synthesize(self.x)
            misfit = row_dots(self.residual, self.residual)[:, 0]
        self.idle = np.where(misfit < (1 - self.settings.tol) * self.least, 0, self.idle + 1)
        better = misfit < self.least
        self.best[better], self.least[better] = self.x[better], misfit[better]
        self.boldness = np.minimum(self.boldness * np.where(better, _BOLDER, self.caution), 1)
        self.idle[~(misfit < 2 * self.least) & (self.boldness > _LEAST_BOLDNESS)] = 0
        if (rows := np.flatnonzero(~better | (self.idle > 0))).size:
            self.x[rows] = self.restart(rows)
            self.residual[rows] = self.signals[rows] - self.unit.synthesize(self.x[rows])

    def restart(self, rows: Array) -> Array:
        """Where these signals go on from, after a round that gained little or nothing.

        Short steps cannot lift a new atom over the threshold. So after each idle round less of
        the support is kept, which makes room, and what is kept is fitted.
        """
        codes, sparsity = self.best[rows], self.settings.sparsity
        kept = (sparsity * (1 - _DROPPED * self.idle[rows])).astype(int)
        ranks = np.argsort(np.argsort(-np.abs(codes), axis=1), axis=1)
        codes[ranks >= kept[:, None]] = 0
        fit_supports(self.unit, self.signals[rows], codes, sparsity, _CLEARLY_NEW)
        return codes

    def stops(self) -> Array:
        stops = np.where(self.idle >= _PATIENCE, Stop.LOCAL_MINIMUM, Stop.RUNNING)
        stops[self.least <= self.noise] = Stop.OPTIMAL
        stops[self.least <= self.settings.bound] = Stop.MAX_RESIDUAL
        return stops

    def codes(self, rows: Array) -> Array:
        codes = self.best[rows]
        if self.settings.debias:
            fit_supports(
                self.unit, self.signals[rows], codes, self.settings.sparsity, self.unit.pivot_floor
            )
        return codes * self.dictionary.inverse_norms


def solve_sparse(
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
    bound = threshold("max_residual", max_residual)
    settings = Settings(sparsity, squared(bound), bool(debias), amount("tol", tol), seed)
    count("max_iter", max_iter)
    # With a bound and no limit, a code that falls short of the bound takes more atoms.
    open_ended = bound >= 0 and n_nonzero is None
    refine = go_on if open_ended else _refit
    goal = Goal(max_residual=bound, fits_support=bool(debias), refine=refine)

    def solve_chunk(chunk: Chunk) -> Codes:
        codes = method(batch.dictionary, chunk.signals, settings).run(max_iter)
        if open_ended:
            codes.stops[codes.stops == Stop.LOCAL_MINIMUM] = Stop.RUNNING
        return codes

    return batch.solve(goal, solve_chunk, n_jobs)


def _refit(dictionary: Dictionary, signal: Array, code: Code, goal: Goal) -> Code:
    """Mend the coefficients. Whatever the search took them to reach, it has ended here."""
    better = refit(dictionary, signal, code, goal)
    met = better.dual is not None and np.linalg.norm(better.dual) <= goal.max_residual
    return better._replace(stop=Stop.MAX_RESIDUAL if met else Stop.LOCAL_MINIMUM)
