"""MPL where each step takes a product with A: on working sets, by sweeps, or in the dual.

The dual is for an elastic net whose code has more atoms than the signal has entries. Each step
takes every atom with |aᵀr| > λ, and solves for the residual, in a system of n unknowns. It is
Newton's method on min ½‖r‖² − bᵀr + ‖shrink(Aᵀr, λ)‖² / (2·l2); the code is shrink(Aᵀr, λ) / l2.
"""

from functools import partial

import numpy as np

from solvers.core.batch import Chunk
from solvers.core.checks import Array
from solvers.core.codes import Code, Codes, Stop, codes_from, dense_codes, join_codes
from solvers.core.dictionary import Dictionary, map_of
from solvers.core.operators import SparseMatrix
from solvers.core.problem import Problem, penalties
from solvers.core.reductions import without_ridge
from solvers.core.result import Result
from solvers.core.threads import stop_if_interrupted
from solvers.matching.coordinate_descent import pursue_by_sweeps
from solvers.matching.plan import Plan, Task, pursue_and_prune, step_sizes
from solvers.matching.working_sets import WorkingSets

# The memory for one chunk's copies of its chosen atoms. More signals make Aᵀr a faster product.
_CHUNK_BYTES = 2**27
# From this length of dense atoms on, their Gram matrix costs more than sweeps over them do.
_MIN_LENGTH_FOR_SWEEPS = 1000

# Newton's method in the dual hands over to the polisher after this many steps.
_MAX_STEPS = 200
_STEP_LENGTHS = 0.5 ** np.arange(40)


def solve_without_gram(task: Task, n_jobs: int | None) -> Result:
    batch, dictionary, problem, plan, _ = task
    for pays, solve_one in (_sweeps_pay, _sweep), (_may_be_dense, _pursue_dense):
        if pays(task):
            solve_chunk = partial(solve_one, task)
            return batch.solve(problem, solve_chunk, n_jobs, chunk_size=1, dictionary=dictionary)
    n, m = without_ridge(dictionary)[0].shape
    per_signal = (m + n * plan.breadth * min(plan.limit, 320)) * dictionary.dtype.itemsize
    return batch.solve(
        problem,
        partial(pursue_and_prune, partial(_pursue, dictionary), task),
        n_jobs,
        chunk_size=int(np.clip(_CHUNK_BYTES // per_signal, 1, 512)),
        dictionary=dictionary,
    )


def _has_other_rule(plan: Plan) -> bool:
    return plan.limit_was_asked or max(plan.bound, plan.max_correlation, plan.min_gain) >= 0


def _may_be_dense(task: Task) -> bool:
    """The elastic net's code over a wide A may have more atoms than A has rows."""
    plain, l2 = without_ridge(task.dictionary)
    is_wide = bool(l2) and 2 * plain.shape[0] < plain.shape[1]
    return is_wide and plain._is_stored and not _has_other_rule(task.plan)


def _pursue_dense(task: Task, chunk: Chunk) -> Codes:
    """Go on in the dual, once the support is as large as the signal."""
    _, dictionary, problem, plan, _ = task
    plain, l2 = without_ridge(dictionary)
    (n, m), starts, n_iter = plain.shape, chunk.starts, 0
    if starts is None or np.count_nonzero(starts) < n:
        codes = _pursue(dictionary, chunk, plan._replace(limit=n, limit_was_asked=True))
        if codes.stops[0] != Stop.N_NONZERO:
            return codes
        starts, n_iter = dense_codes(codes, m), int(codes.n_iter[0])
    signal, steps_left = chunk.signals[0, :n], plan.max_iter - n_iter
    code = _solve_in_the_dual(plain, l2, signal, starts[0], problem, max(steps_left, 0))
    return codes_from([code._replace(n_iter=code.n_iter + n_iter)])


def _sweeps_pay(task: Task) -> bool:
    """Coordinate descent keeps no rule but the optimum's, and shares no pass between signals."""
    batch, dictionary, _, plan, _ = task
    if _has_other_rule(plan) or not plan.penalised:
        return False
    if isinstance(map_of(dictionary), SparseMatrix):
        return True
    large = dictionary._is_stored and dictionary.shape[0] >= _MIN_LENGTH_FOR_SWEEPS
    plain_steps = plan.breadth == 1 and plan.atoms_per_step > 0
    return large and plain_steps and len(batch) == 1 and dictionary.dtype == np.float64


def _sweep(task: Task, chunk: Chunk) -> Codes:
    """Solve one signal by coordinate descent, and go on exactly where that is slow."""
    _, dictionary, problem, plan, _ = task
    start = None if chunk.starts is None else chunk.starts[0]
    code = pursue_by_sweeps(dictionary, chunk.signals[0], start, problem, plan)
    codes = codes_from([code])
    if code.stop != Stop.RUNNING or isinstance(map_of(dictionary), SparseMatrix):
        return codes  # for a sparse matrix, the polisher continues
    chunk = chunk._replace(starts=dense_codes(codes, dictionary.shape[1]))
    steps_left = plan.max_iter - code.n_iter - 1  # taking in the start is a step
    exact = _pursue(dictionary, chunk, plan._replace(max_iter=steps_left))
    return exact._replace(n_iter=exact.n_iter + code.n_iter)


def _pursue(dictionary: Dictionary, chunk: Chunk, plan: Plan) -> Codes:
    """Step a chunk's signals together, so that their Aᵀr is one matrix product."""
    signals, squared_norms, starts, observed = chunk
    dictionary, l2 = without_ridge(dictionary)
    signals = np.ascontiguousarray(signals[:, : dictionary.shape[0]])
    correlations = dictionary._correlate(signals)
    sets = WorkingSets(signals, squared_norms, step_sizes(plan, correlations), plan, l2, observed)
    if starts is not None:
        sets.start_from(starts, dictionary)
        correlations = dictionary._correlate(sets.residuals())
    finished: dict[int, Codes] = {}
    for n_iter in range(plan.max_iter + 1):
        stop_if_interrupted()
        chosen = sets.choose(correlations)
        if n_iter == plan.max_iter:
            sets.stops[sets.stops == Stop.RUNNING] = Stop.MAX_ITER
        if not sets.stops.all():
            sets.add(chosen, dictionary._atoms(chosen))
        finished |= sets.retire()
        if not len(sets):
            break
        correlations = dictionary._correlate(sets.residuals())
    return join_codes([finished[signal] for signal in range(len(signals))])


def _solve_in_the_dual(
    dictionary: Dictionary, l2: float, signal: Array, start: Array, problem: Problem, max_iter: int
) -> Code:
    """A code that is still RUNNING is for the polisher to go on from."""
    (n, m), penalty = dictionary.shape, problem.penalty
    lam = penalties(0.0, m) if problem.lam is None else problem.lam

    def shrunk(correlations: Array) -> Array:
        return penalty.proximal(correlations, lam)

    residual = signal - dictionary._synthesize(start[None])[0]
    correlations = dictionary._correlate(residual[None])[0]
    outer, signs, length, stop = np.zeros((n, n)), np.zeros(m), 0.0, Stop.RUNNING
    for n_iter in range(min(max_iter, _MAX_STEPS) + 1):
        stop_if_interrupted()
        x, before = shrunk(correlations), signs
        signs = np.sign(x)
        if length == 1 and np.array_equal(signs, before):  # the step stayed on one quadratic
            stop = Stop.RANK if problem.lam is None else Stop.OPTIMAL
        elif n_iter == max_iter:
            stop = Stop.MAX_ITER
        if stop:
            break
        for sign, changed in (1, abs(signs) > abs(before)), (-1, abs(signs) < abs(before)):
            atoms = dictionary._atoms(np.flatnonzero(changed))
            outer += sign * (atoms.T @ atoms)
        descent = signal - residual - dictionary._synthesize(x[None])[0] / l2
        direction = np.linalg.solve(np.eye(n) + outer / l2, descent)
        rates = dictionary._correlate(direction[None])[0]
        for length in _STEP_LENGTHS:
            new = shrunk(correlations + length * rates)
            rise = length * direction @ (residual - signal + length / 2 * direction)
            if rise + (new - x) @ (new + x) / (2 * l2) < 0 or np.array_equal(np.sign(new), signs):
                break
        residual, correlations = residual + length * direction, correlations + length * rates
    support = np.flatnonzero(x)
    return Code(support, x[support] / l2, n_iter, stop)
