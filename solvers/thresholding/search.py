"""The outer loop that SRGSP, GraSP and SVRGHT share.

Each seeks min ‖b − Ax‖ with ‖x‖₀ ≤ s by rounds that start from a full gradient. They work on
unit atoms, so that a large coefficient is an important one. A round may make things worse, above
all on coherent atoms. The next then starts from the best code so far, with a shorter step.
"""

from abc import abstractmethod
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.checks import Array, amount, count
from solvers.core.codes import Code, Codes, Stop
from solvers.core.dictionary import Dictionary, map_of
from solvers.core.iteration import Iteration, row_dots
from solvers.core.operators import Scaled, SparseMatrix
from solvers.core.problem import Problem, squared, threshold
from solvers.core.result import Result
from solvers.exact.active_set import refit, solve_from
from solvers.kernels.cholesky import Factor, append, back_substitute, new_factor
from solvers.kernels.jit import kernel, step
from solvers.kernels.vectors import clear, dot, largest

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Rounds in a row without progress before a search ends. More gives chance more tries.
_PATIENCE = 5
# The factor on the step size after a round that gained. More tries long steps again sooner.
_STEP_GROWTH = 1.15
# The fraction of the support that is dropped for each idle round. More explores, and settles later.
_DROP_FRACTION = 0.15
# At a restart, an atom is dropped if its relative pivot is below this. Less keeps near-duplicates.
_RESTART_PIVOT = 0.01
# Above this step scale, a round that doubles the loss only overshot, and is no sign of a minimum.
_MIN_STEP_SCALE = 1e-6


class ThresholdingOptions(TypedDict, total=False):
    """The keywords of the family; `srgsp` documents them."""

    n_nonzero: int | None
    max_residual: float | None
    debias: bool
    tol: float
    polish: bool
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

    backoff = 0.5  # the factor on the step size after a round that made things worse

    def __init__(self, dictionary: Dictionary, signals: Array, settings: Settings) -> None:
        self.dictionary, self.unit, self.settings = dictionary, dictionary._unit, settings
        self.signals = self.residual = signals
        self.x = np.zeros((len(signals), dictionary.shape[1]), dictionary.dtype)
        self.best, self.best_loss = self.x.copy(), row_dots(signals, signals)[:, 0]
        self.noise = (4 * dictionary._rounding) ** 2 * self.best_loss
        self.idle = np.zeros(len(signals), np.int64)
        self.rng = np.random.default_rng(settings.seed)
        self.step_scale = np.full(len(signals), self.initial_step_scale())

    @abstractmethod
    def improve(self, correlations: Array) -> None:
        """Replace `x`, in place, given Aᵀr."""

    def initial_step_scale(self) -> float:
        return 1.0

    def draw_rows(self, number: int) -> Array:
        """Random rows of A. All signals share them, so a code does not depend on its batch."""
        return self.rng.integers(self.unit.shape[0], size=number)

    def step(self) -> None:
        self.improve(self.unit._correlate(self.residual))
        with np.errstate(over="ignore", invalid="ignore"):
            self.residual = self.signals - self.unit._synthesize(self.x)
            loss = row_dots(self.residual, self.residual)[:, 0]
        self.idle = np.where(loss < (1 - self.settings.tol) * self.best_loss, 0, self.idle + 1)
        better = loss < self.best_loss
        self.best[better], self.best_loss[better] = self.x[better], loss[better]
        self.step_scale = np.minimum(
            self.step_scale * np.where(better, _STEP_GROWTH, self.backoff), 1
        )
        self.idle[~(loss < 2 * self.best_loss) & (self.step_scale > _MIN_STEP_SCALE)] = 0
        if (rows := np.flatnonzero(~better | (self.idle > 0))).size:
            self.x[rows] = self.restart(rows)
            self.residual[rows] = self.signals[rows] - self.unit._synthesize(self.x[rows])

    def restart(self, rows: Array) -> Array:
        """Where these signals go on from, after a round that gained little or nothing.

        Short steps cannot lift a new atom over the threshold. So after each idle round less of
        the support is kept, which makes room, and what is kept is fitted.
        """
        codes, sparsity = self.best[rows], self.settings.sparsity
        kept = (sparsity * (1 - _DROP_FRACTION * self.idle[rows])).astype(int)
        ranks = np.argsort(np.argsort(-np.abs(codes), axis=1), axis=1)
        codes[ranks >= kept[:, None]] = 0
        fit_supports(self.unit, self.signals[rows], codes, sparsity, _RESTART_PIVOT)
        return codes

    def stops(self) -> Array:
        stops = np.where(self.idle >= _PATIENCE, Stop.LOCAL_MINIMUM, Stop.RUNNING)
        stops[self.best_loss <= self.noise] = Stop.OPTIMAL
        stops[self.best_loss <= self.settings.bound] = Stop.MAX_RESIDUAL
        return stops

    def codes(self, rows: Array) -> Array:
        codes = self.best[rows]
        if self.settings.debias:
            fit_supports(
                self.unit, self.signals[rows], codes, self.settings.sparsity, self.unit._pivot_floor
            )
        return codes * self.dictionary._inverse_norms


def solve_sparse(
    method: type[Search],
    A: Atoms,
    b: ArrayLike,
    *,
    n_nonzero: int | None = None,
    max_residual: float | None = None,
    debias: bool = True,
    tol: float = 1e-3,
    polish: bool = True,
    max_iter: int = 10_000,
    rng: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
) -> Result:
    batch = Batch.of(A, b).with_true_norms()
    dictionary = batch.dictionary
    dictionary = dictionary._in_double() if dictionary._is_matrix_free else dictionary
    limit = batch.support_limit(n_nonzero)
    sparsity = max(1, limit // 4) if n_nonzero is None else limit
    seed = int(np.random.default_rng(rng).integers(2**63))
    bound = threshold("max_residual", max_residual)
    settings = Settings(sparsity, squared(bound), bool(debias), amount("tol", tol), seed)
    count("max_iter", max_iter)
    # With a bound and no limit, the polisher adds atoms to a code that is short of the bound.
    open_ended = polish and bound >= 0 and n_nonzero is None
    polisher = solve_from if open_ended else _refit
    problem = Problem(
        max_residual=bound, fits_support=bool(debias), polisher=polisher if polish else None
    )

    def solve_chunk(chunk: Chunk) -> Codes:
        codes = method(dictionary, chunk.signals, settings).run(max_iter)
        if open_ended:
            codes.stops[codes.stops == Stop.LOCAL_MINIMUM] = Stop.RUNNING
        return codes

    return batch.solve(problem, solve_chunk, n_jobs, dictionary=dictionary)


def _refit(dictionary: Dictionary, signal: Array, code: Code, problem: Problem) -> Code:
    """Refit the coefficients on the support that the search ended with."""
    better = refit(dictionary, signal, code, problem)
    met = better.dual is not None and np.linalg.norm(better.dual) <= problem.max_residual
    return better._replace(stop=Stop.MAX_RESIDUAL if met else Stop.LOCAL_MINIMUM)


class Scratch(NamedTuple):
    scores: Array  # one per atom
    support: Array
    kept: Array  # as long as the sparsity


def new_scratch(unit: Dictionary, sparsity: int) -> Scratch:
    m = unit.shape[1]
    support, kept = np.empty(min(3 * sparsity, m), np.int64), np.empty(sparsity, np.int64)
    return Scratch(np.empty(m, unit.dtype), support, kept)


@step
def merge_support(x: Array, correlations: Array, n_new: int, scratch: Scratch) -> int:
    """List the support of x, then the `n_new` steepest atoms outside it. Return how many."""
    support, size = scratch.support, 0
    for atom in range(x.size):
        scratch.scores[atom] = abs(correlations[atom])
    for atom in range(x.size):
        if x[atom] != 0:
            support[size], scratch.scores[atom] = atom, 0
            size += 1
    size += largest(scratch.scores, support[size : size + n_new])
    return size


@step
def prune(x: Array, support: Array, values: Array, scratch: Scratch) -> None:
    """Hard thresholding: x becomes the s largest of `values`, which lie on `support`."""
    for place in range(support.size):
        scratch.scores[place] = abs(values[place])
    found = largest(scratch.scores[: support.size], scratch.kept)
    clear(x)
    for place in scratch.kept[:found]:
        x[support[place]] = values[place]


@step
def fit(atoms: Array, signal: Array, support: Array, factor: Factor, floor: float) -> None:
    """Least squares on those atoms of `support` that are independent, left in `factor`."""
    factor.size[0] = 0
    for atom in support:
        for slot in range(factor.size[0]):
            factor.work[slot] = dot(atoms[atom], atoms[factor.atoms[slot]])
        squared_norm, target = dot(atoms[atom], atoms[atom]), dot(atoms[atom], signal)
        append(factor, atom, np.float64(squared_norm), np.float64(target), floor)
    back_substitute(factor, factor.rhs, factor.coef)


def sparse_atoms(unit: Dictionary, indices: Array) -> "csr_array":
    """These columns of a matrix-free dictionary of unit atoms. Sparse ones are never made dense."""
    from scipy.sparse import csr_array

    scaled = map_of(unit)
    if isinstance(scaled, Scaled) and isinstance(matrix := scaled.source, SparseMatrix):
        return csr_array(matrix.columns[:, indices].multiply(scaled.factors[indices]))
    return csr_array(unit._atoms(indices).T)


def fit_supports(
    unit: Dictionary, signals: Array, codes: Array, sparsity: int, floor: float
) -> None:
    """Refit each code on its own support, in place."""
    if unit._is_matrix_free:
        for signal, x in zip(signals, codes, strict=True):
            atoms = sparse_atoms(unit, support := np.flatnonzero(x))
            x[support] = np.linalg.lstsq((atoms.T @ atoms).toarray(), atoms.T @ signal, floor)[0]
        return
    scratch, factor = new_scratch(unit, sparsity), new_factor(sparsity)
    _fit_all(unit._by_atom, signals, codes, scratch, factor, floor)


@kernel
def _fit_all(
    atoms: Array, signals: Array, codes: Array, scratch: Scratch, factor: Factor, floor: float
) -> None:
    for signal in range(len(signals)):
        fit_own_support(atoms, signals[signal], codes[signal], scratch, factor, floor)


@step
def fit_own_support(
    atoms: Array, signal: Array, x: Array, scratch: Scratch, factor: Factor, floor: float
) -> None:
    for atom in range(x.size):
        scratch.scores[atom] = abs(x[atom])
    support = scratch.kept[: largest(scratch.scores, scratch.kept)]
    fit(atoms, signal, support, factor, floor)
    prune(x, factor.atoms[: factor.size[0]], factor.coef, scratch)
