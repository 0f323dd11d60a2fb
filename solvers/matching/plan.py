"""The options that MPL, SMPL and BMPL share, and their checked form."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.checks import Array, amount, count
from solvers.core.codes import (
    Codes,
    Stop,
    dense_codes,
    owners,
    reorder_codes,
    replace_codes,
    sum_by_signal,
    trim_codes,
)
from solvers.core.dictionary import Dictionary
from solvers.core.measurement import ROUGH_TOL
from solvers.core.problem import Problem, penalties, squared, threshold
from solvers.core.reductions import Reductions, solve_reduced
from solvers.core.result import Result
from solvers.exact.active_set import refit, solve_from

# The early stop of Part II, equation 13.
PAPER_MIN_GAIN = 1e-5
# By default, a step that seems to fit only noise stops the solver at up to this many times that.
_NOISE_GAIN_FACTOR = 10
# An atom seems to fit only noise if it explains at most this many dimensions of the residual.
NOISE_DIMENSIONS = 4.0
# r in ϱ = n / (r·log m), Part I, equation 23. More means more passes but fewer wrong atoms.
_STEPS_TO_FILL = 5
# On the way to the optimum, a wrong atom costs only a little time, and a pass over A much more.
# So steps are this many times as large.
_STEP_SIZE_FACTOR = 4
# The fraction of `tol` that the steps aim at, which leaves the rest for rounding.
TOL_MARGIN = 0.9


class MplOptions(Reductions, total=False):
    """The keywords of the family; `mpl` documents them."""

    lam: ArrayLike
    nonnegative: bool
    x0: ArrayLike | None
    n_nonzero: int | None
    max_residual: float | None
    max_correlation: float | None
    min_gain: float | None
    atoms_per_step: int | Literal["size", "correlation"] | None
    eta: float
    debias: bool
    tol: float
    polish: bool
    max_iter: int


class Plan(NamedTuple):
    """Checked options, as kernels take them. A negative threshold is off."""

    lam: Array
    entry_thresholds: Array  # the |aᵀr| that each atom must pass to be chosen
    penalised: bool
    nonnegative: bool
    limit: int  # the most atoms in a support
    limit_was_asked: bool
    bound: float  # on the squared residual
    max_correlation: float
    min_gain: float
    noise_gain: float  # up to which a step may be taken to have fitted only noise
    length: int  # of a signal
    atoms_per_step: int  # ϱ, or 0 to count it for each signal with `eta`
    eta: float
    breadth: int  # ω of the subspace search; 1 is none
    tol: float
    max_iter: int
    rounding: float
    pivot_floor: float
    inverse_norms: Array


def atoms_per_step_by_size(n: int, m: int) -> int:
    """Part I, equation 23."""
    return math.ceil(n / (_STEPS_TO_FILL * math.log(max(m, 2))))


class Task(NamedTuple):
    batch: Batch
    dictionary: Dictionary  # in the precision to work in
    problem: Problem
    plan: Plan
    wider_limit: int  # how far past `n_nonzero` to go before pruning; 0 is not at all


def solve_matching(solve: Callable[..., Result], A: Atoms, b: ArrayLike, **options: Any) -> Result:
    """`solve_reduced`, for a `solve` that calls `make_task`. A ridge regression has an optimum to
    reach, so it gets no early stop."""
    return solve_reduced(partial(solve, stops_early=not options.get("l2")), A, b, **options)


def make_task(
    A: Atoms,
    b: ArrayLike,
    breadth: int,
    max_per_step: int | None = None,
    *,
    stops_early: bool = True,
    lam: ArrayLike = 0.0,
    nonnegative: bool = False,
    x0: ArrayLike | None = None,
    n_nonzero: int | None = None,
    max_residual: float | None = None,
    max_correlation: float | None = None,
    min_gain: float | None = None,
    atoms_per_step: int | Literal["size", "correlation"] | None = None,
    eta: float = 0.6,
    debias: bool = False,
    tol: float = 1e-8,
    polish: bool = True,
    max_iter: int = 100_000,
) -> Task:
    """Check the options. `stops_early` gives a greedy run with no other stop the paper's."""
    batch = Batch.of(A, b, x0)
    shape = batch.dictionary.shape
    lams = penalties(lam, shape[1])
    penalised = bool(np.count_nonzero(lams))
    no_other_stop = n_nonzero is None and max_residual is None and max_correlation is None
    noise_gain = -1.0
    if stops_early and no_other_stop and min_gain is None and not (penalised or nonnegative):
        min_gain, noise_gain = PAPER_MIN_GAIN, _NOISE_GAIN_FACTOR * PAPER_MIN_GAIN
    if amount("eta", eta, positive=True) > 1:
        raise ValueError(f"eta must be at most 1, not {eta}")
    if atoms_per_step is None:
        size, to_optimum = atoms_per_step_by_size(*shape), no_other_stop and min_gain is None
        factor = _STEP_SIZE_FACTOR if to_optimum and breadth == 1 else 1
        atoms_per_step = min(max_per_step, size) if max_per_step else factor * size
    step_size = _step_size(atoms_per_step, *shape)
    batch = batch if penalised else batch.with_true_norms()
    problem = Problem(
        convex="lasso" if penalised else None,
        lam=lams if penalised else None,
        nonnegative=bool(nonnegative),
        tol=amount("tol", tol),
        limit=batch.asked_limit(n_nonzero),
        max_residual=threshold("max_residual", max_residual),
        max_correlation=threshold("max_correlation", max_correlation),
        min_gain=threshold("min_gain", min_gain),
        atoms_per_step=step_size or 1,
        fits_support=True,
        polisher=solve_from if polish else None,
        debiaser=refit if debias and penalised else None,
    )
    dictionary = _working_dictionary(batch.dictionary, problem)
    plan = Plan(
        lam=lams,
        entry_thresholds=(lams * (1 + TOL_MARGIN * problem.tol)).astype(
            dictionary.dtype, copy=False
        ),
        penalised=penalised,
        nonnegative=problem.nonnegative,
        limit=batch.support_limit(n_nonzero),
        limit_was_asked=problem.limit is not None,
        bound=squared(problem.max_residual),
        max_correlation=problem.max_correlation,
        min_gain=problem.min_gain,
        noise_gain=noise_gain,
        length=shape[0],
        atoms_per_step=step_size,
        eta=float(eta),
        breadth=breadth,
        tol=TOL_MARGIN * problem.tol,
        max_iter=count("max_iter", max_iter),
        rounding=dictionary._rounding if penalised or nonnegative else batch.dictionary._rounding,
        pivot_floor=dictionary._pivot_floor,
        inverse_norms=dictionary._inverse_norms,
    )
    prunes = plan.limit_was_asked and not penalised and step_size != 1 and min_gain is None
    has_room = 0 < plan.limit < min(shape)
    wider_limit = min(2 * plan.limit + step_size, *shape) if prunes and has_room else 0
    return Task(batch, dictionary, problem, plan, wider_limit)


def pursue_and_prune(pursue: Callable[[Chunk, Plan], Codes], task: Task, chunk: Chunk) -> Codes:
    """Steps of several atoms fill a support before all the right ones have been found.

    So go on past the limit, keep the atoms that weigh most, and take that code if it fits better.
    """
    codes, (_, dictionary, _, plan, wider_limit) = pursue(chunk, task.plan), task
    if not wider_limit or Stop.N_NONZERO not in codes.stops:
        return codes
    codes = pruned = trim_codes(codes)
    for limit in (wider_limit, plan.limit):
        starts, n_iter = dense_codes(pruned, dictionary.shape[1]), pruned.n_iter
        pruned = trim_codes(pursue(chunk._replace(starts=starts), plan._replace(limit=limit)))
        pruned.n_iter[:] += n_iter
    Atb = dictionary._correlate(chunk.signals)
    old, new = (sum_by_signal(x, x.weights * Atb[owners(x), x.atoms]) for x in (codes, pruned))
    rows = np.flatnonzero((codes.stops == Stop.N_NONZERO) & (new > old))
    return replace_codes(codes, rows, reorder_codes(pruned, rows))


def _working_dictionary(given: Dictionary, problem: Problem) -> Dictionary:
    """float32 cannot close a narrow gap, and going on from it would cost more than it saved."""
    has_other_stop = problem.limit is not None or problem.max_residual >= 0
    is_nnls = problem.nonnegative and problem.lam is None and not has_other_stop
    tight = (problem.lam is not None or is_nnls) and problem.tol < ROUGH_TOL
    return given._in_double() if given._is_matrix_free or (tight and given._is_small) else given


def step_sizes(plan: Plan, correlations: Array) -> Array:
    """ϱ for each signal. The correlation rule is Part I, equation 24."""
    if plan.atoms_per_step:
        return np.array(plan.atoms_per_step).repeat(len(correlations))
    scores = np.abs(correlations) * plan.inverse_norms
    strong = scores >= plan.eta * scores.max(axis=1, keepdims=True)
    return np.clip(strong.sum(axis=1), 1, max(plan.limit, 1))


def start_scores(starts: Array, dictionary: Dictionary, plan: Plan) -> Array:
    """How much each atom adds to the fit of each warm start."""
    sizes = np.maximum(starts, 0) if plan.nonnegative else np.abs(starts)
    return np.multiply(sizes, dictionary.norms, dtype=np.float64, order="C")


def _step_size(rule: int | str, n: int, m: int) -> int:
    if not isinstance(rule, str):
        return min(count("atoms_per_step", rule), m)
    if rule not in ("size", "correlation"):
        raise ValueError(f"atoms_per_step must be a number, 'size' or 'correlation', not {rule!r}")
    return min(atoms_per_step_by_size(n, m), m) if rule == "size" else 0
