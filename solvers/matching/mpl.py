"""Matching pursuit LASSO over a dictionary too large for its Gram matrix."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch
from solvers.core.checks import Array, count
from solvers.core.dictionary import Dictionary
from solvers.core.result import Codes, Result, Stop, join_codes
from solvers.matching.plan import Options, Plan, make_plan, step_sizes
from solvers.matching.working_sets import WorkingSets

# The room for one chunk's copies of its chosen atoms. More signals make Aᵀr a faster product.
_CHUNK_BYTES = 2**27


def mpl(A: Atoms, b: ArrayLike, *, n_jobs: int | None = None, **options: Unpack[Options]) -> Result:
    """Minimise ½‖b − Ax‖² + lam·‖x‖₁ by matching pursuit LASSO.

    Each step takes one product Aᵀr, adds the ϱ atoms that break |aᵀr| ≤ lam most, and solves
    the problem exactly over all the atoms added so far. It neither copies A nor forms AᵀA.
    With lam = 0 it is greedy, and with ϱ = 1 as well it is `omp`.

    Parameters
    ----------
    A : array_like of shape (n, m), or Dictionary
    b : array_like, shape (n,) or (n, p)
    lam : float, default 0
        Above 0, the solver runs to optimality unless one of the next four stops it sooner.
    n_nonzero : int, optional
        Stop at this many atoms.
    max_residual : float, optional
        Stop once ‖b − Ax‖ is at most this.
    max_correlation : float, optional
        Stop once ‖Aᵀr‖∞ is at most this.
    min_gain : float, optional
        Stop once a step lowers the objective by at most min_gain·ϱ·‖b‖². It is the paper's
        1e-5 when lam is 0 and nothing else would stop the solver.
    atoms_per_step : int, "size" or "correlation", optional
        ϱ. "size" is ⌈n / (5·log m)⌉. "correlation" counts the atoms whose correlation with
        the signal is at least `eta` times the largest. The default is "size", or four times
        that where the solver runs to optimality.
    eta : float, default 0.6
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
    batch = Batch.of(A, b)
    return solve_without_gram("mpl", batch, make_plan(batch, 1, **options), n_jobs)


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
    batch = Batch.of(A, b)
    plan = make_plan(batch, count("omega", omega), **options)
    return solve_without_gram("smpl", batch, plan, n_jobs)


def solve_without_gram(name: str, batch: Batch, plan: Plan, n_jobs: int | None) -> Result:
    n, m = batch.dictionary.shape
    per_signal = (m + n * plan.breadth * min(plan.limit, 320)) * batch.dictionary.dtype.itemsize
    return batch.solve(
        name,
        lambda signals, energies: _pursue(batch.dictionary, signals, energies, plan),
        n_jobs,
        chunk_size=int(np.clip(_CHUNK_BYTES // per_signal, 1, 512)),
    )


def _pursue(dictionary: Dictionary, signals: Array, energies: Array, plan: Plan) -> Codes:
    """Step a chunk's signals together, so that their Aᵀr is one matrix product."""
    pulls = dictionary.correlate(signals)
    sets = WorkingSets(signals, energies, step_sizes(plan, pulls), plan)
    finished: dict[int, Codes] = {}
    for n_iter in range(plan.max_iter + 1):
        chosen = sets.choose(pulls)
        if n_iter == plan.max_iter:
            sets.stops[sets.stops == Stop.RUNNING] = Stop.MAX_ITER
        if not sets.stops.all():
            sets.add(chosen, dictionary.atoms(chosen))
        finished |= sets.retire()
        if not len(sets):
            break
        pulls = dictionary.correlate(sets.residuals())
    return join_codes([finished[signal] for signal in range(len(signals))])
