"""Matching pursuit LASSO over a dictionary too large for its Gram matrix."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Chunk
from solvers.core.checks import count
from solvers.core.codes import Codes, Stop, codes_from, dense_codes, join_codes
from solvers.core.dictionary import Dictionary, map_of
from solvers.core.interface import public
from solvers.core.interruption import stop_if_interrupted
from solvers.core.operators import SparseMatrix
from solvers.core.result import Result
from solvers.matching.coordinate_descent import pursue_by_sweeps
from solvers.matching.plan import Options, Plan, Task, make_task, step_sizes
from solvers.matching.working_sets import WorkingSets

# The memory for one chunk's copies of its chosen atoms. More signals make Aᵀr a faster product.
_CHUNK_BYTES = 2**27
# The shorter side of a dense dictionary from which supports are large enough for sweeps to pay.
_MIN_SIDE_FOR_SWEEPS = 1000


@public
def mpl(A: Atoms, b: ArrayLike, *, n_jobs: int | None = None, **options: Unpack[Options]) -> Result:
    """Minimise ½‖b − Ax‖² + lam·‖x‖₁ by matching pursuit LASSO.

    Each step takes one product Aᵀr, adds the ϱ atoms that violate |aᵀr| ≤ lam most, and solves
    the problem over those and the atoms that it holds. It neither copies A nor forms AᵀA.
    With lam = 0 it is greedy, and with ϱ = 1 as well it is `omp`.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator of shape (n, m), or Dictionary
    b : array_like, shape (n,) or (n, p)
    lam : float or array_like of shape (m,), default 0
        Above 0, the solver runs to optimality unless one of the next four stops it sooner. With
        one per atom, 0 leaves an atom free.
    n_nonzero : int, optional
        Stop at this many atoms.
    max_residual : float, optional
        Stop once ‖b − Ax‖ is at most this.
    max_correlation : float, optional
        Stop once ‖Aᵀr‖∞ is at most this.
    min_gain : float, optional
        Stop once a step lowers the objective by at most min_gain·ϱ·‖b‖². When lam is 0 and
        nothing else would stop the solver, it is the paper's 1e-5, or up to 1e-4 for a step that
        explains little more of the residual than random atoms would.
    atoms_per_step : int, "size" or "correlation", optional
        ϱ. "size" is ⌈n / (5·log m)⌉. "correlation" counts the atoms whose correlation with
        the signal is at least `eta` times the largest. The default is "size", or four times
        that where the solver runs to optimality. There, a sparse matrix, or one signal over a
        large matrix, takes steps that grow with the support.
    eta : float, default 0.6
    nonnegative : bool, default False
        Keep x ≥ 0.
    x0 : array_like, shape (m,) or (m, p), optional
        A code whose atoms are taken as the first step.
    debias : bool, default False
        Finish with a least-squares fit on the support.
    tol : float, default 1e-8
        The duality gap to reach, relative to the objective.
    max_iter, n_jobs : int, optional
        The most steps, and the threads.

    References
    ----------
    Tan, Tsang and Wang, "Matching Pursuit LASSO Part I", §III.

    Examples
    --------
    >>> result = mpl([[1, 0], [0, 1]], [3, 0.5], lam=1)
    >>> result.coef, result.reason
    (array([2., 0.]), 'optimal')
    """
    return solve_without_gram(make_task(A, b, 1, **options), n_jobs)


@public
def smpl(
    A: Atoms, b: ArrayLike, *, omega: int = 3, n_jobs: int | None = None, **options: Unpack[Options]
) -> Result:
    """Matching pursuit LASSO with a subspace search.

    Each step tries `omega` times ϱ atoms and keeps the ϱ that weigh most in the joint fit.
    Fewer wrong atoms get in, so it recovers denser signals than `mpl`, in fewer passes over A.

    Parameters
    ----------
    A, b, n_jobs, **options
        As for `mpl`.
    omega : int
        The breadth of the search. Little is gained above 3.

    References
    ----------
    Tan, Tsang and Wang, "Matching Pursuit LASSO Part II", §II-B.
    """
    return solve_without_gram(make_task(A, b, count("omega", omega), **options), n_jobs)


def solve_without_gram(task: Task, n_jobs: int | None) -> Result:
    batch, dictionary, problem, plan = task
    if _sweeps_pay(task):
        return batch.solve(
            problem, lambda chunk: _sweep(task, chunk), n_jobs, chunk_size=1, dictionary=dictionary
        )
    n, m = dictionary.shape
    per_signal = (m + n * plan.breadth * min(plan.limit, 320)) * dictionary.dtype.itemsize
    return batch.solve(
        problem,
        lambda chunk: _pursue(dictionary, chunk, plan),
        n_jobs,
        chunk_size=int(np.clip(_CHUNK_BYTES // per_signal, 1, 512)),
        dictionary=dictionary,
    )


def _sweeps_pay(task: Task) -> bool:
    """Coordinate descent keeps no rule but the optimum's, and shares no pass between signals."""
    batch, dictionary, _, plan = task
    other_rule = plan.limit_was_asked or max(plan.bound, plan.max_correlation, plan.min_gain) >= 0
    if other_rule or not plan.penalised:
        return False
    if isinstance(map_of(dictionary), SparseMatrix):
        return True
    large = dictionary.is_stored and min(dictionary.shape) >= _MIN_SIDE_FOR_SWEEPS
    plain_steps = plan.breadth == 1 and plan.atoms_per_step > 0
    return large and plain_steps and len(batch) == 1 and dictionary.dtype == np.float64


def _sweep(task: Task, chunk: Chunk) -> Codes:
    """Solve one signal by coordinate descent, and go on exactly where that is slow."""
    _, dictionary, problem, plan = task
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
    signals, squared_norms, starts = chunk
    correlations = dictionary.correlate(signals)
    sets = WorkingSets(signals, squared_norms, step_sizes(plan, correlations), plan)
    if starts is not None:
        sets.start_from(starts, dictionary)
        correlations = dictionary.correlate(sets.residuals())
    finished: dict[int, Codes] = {}
    for n_iter in range(plan.max_iter + 1):
        stop_if_interrupted()
        chosen = sets.choose(correlations)
        if n_iter == plan.max_iter:
            sets.stops[sets.stops == Stop.RUNNING] = Stop.MAX_ITER
        if not sets.stops.all():
            sets.add(chosen, dictionary.atoms(chosen))
        finished |= sets.retire()
        if not len(sets):
            break
        correlations = dictionary.correlate(sets.residuals())
    return join_codes([finished[signal] for signal in range(len(signals))])
