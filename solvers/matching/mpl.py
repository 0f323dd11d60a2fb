"""Matching pursuit LASSO: plain, with a subspace search, and in batch mode."""

from functools import partial
from typing import Any, Unpack

from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.checks import count
from solvers.core.interface import public
from solvers.core.products import SMALL_FLOPS
from solvers.core.reductions import solve_reduced
from solvers.core.result import Result
from solvers.core.structure import is_structured
from solvers.matching.groups import solve_groups
from solvers.matching.plan import MplOptions, Task, make_task, solve_matching
from solvers.matching.with_gram import solve_with_gram
from solvers.matching.without_gram import solve_without_gram

# ϱ. The paper takes 10 for faces; 16 is as accurate, and fills a block of the Cholesky update.
_ATOMS_PER_STEP = 16
# Only a guess at the passes that a signal takes, to judge whether the Gram matrix pays.
_LIKELY_PASSES = 10


@public
def mpl(
    A: Atoms, b: ArrayLike, *, n_jobs: int | None = None, **options: Unpack[MplOptions]
) -> Result:
    """Minimise ½‖b − Ax‖² + lam·‖x‖₁ by matching pursuit LASSO.

    Each step takes one product Aᵀr, adds the ϱ atoms that violate |aᵀr| ≤ lam most, and solves
    the problem over those and the atoms that it holds. It does not copy A, and forms AᵀA only
    for a tiny A. With lam = 0 it is greedy, and with ϱ = 1 as well it is `omp`.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator of shape (n, m), or Dictionary
    b : array_like of shape (n,) or (n, p)
        If A or b is complex, so is the code, and the penalty is on each coefficient's modulus.
    lam : float or array_like of shape (m,), default 0
        Above 0, the solver runs to optimality unless one of the next four stops it sooner. With
        one per atom, 0 leaves an atom free, and infinity excludes it.
    l2 : float, default 0
        Adds ½·l2·‖x‖² to the objective, which makes it the elastic net.
    mask : array_like of bool, shaped like b, optional
        True marks a missing entry, which the fit and `residual` leave out. It may be NaN in b.
        A masked array as b is its own mask.
    groups : array_like of shape (m,), optional
        A label for each atom. The penalty becomes Σ lam·‖x_g‖₂, `lam` may hold one value for each
        label in sorted order, and `n_nonzero` counts groups.
    joint : bool, default False
        Give all signals one support: the penalty is on the norms of the rows of X.
    n_nonzero : int, optional
        Stop at this many atoms. Without lam or min_gain, it goes on to twice as many, keeps those
        that weigh most, and returns whichever of the two codes fits better.
    max_residual : float or array_like of shape (p,), optional
        Stop once ‖b − Ax‖ is at most this.
    max_correlation : float, optional
        Stop once ‖Aᵀr‖∞ is at most this.
    min_gain : float, optional
        Stop once a step lowers the objective by at most min_gain·ϱ·‖b‖². When lam and l2 are 0,
        signs are free and nothing else would stop the solver, it is the paper's 1e-5, or up to
        1e-4 for a step that explains little more of the residual than random atoms would.
    atoms_per_step : int, "size" or "correlation", optional
        ϱ. "size" is ⌈n / (5·log m)⌉. "correlation" counts the atoms whose correlation with
        the signal is at least `eta` times the largest. The default is "size", or four times
        that where the solver runs to optimality. There, a sparse matrix, or one signal over long
        atoms, takes steps that grow with the support.
    eta : float, default 0.6
    nonnegative : bool, default False
        Keep x ≥ 0. With lam = 0 and no limit, this is non-negative least squares.
    x0 : array_like, shape (m,) or (m, p), optional
        A code whose atoms are taken as the first step.
    debias : bool, default False
        Finish with a least-squares fit on the support, which keeps the `l2` term.
    tol : float, default 1e-8
        The duality gap to reach, relative to the objective.
    polish : bool, default True
        Let the exact active-set step finish a code that fails verification.
    max_iter, n_jobs : int, optional
        The most steps, and the threads.

    References
    ----------
    Tan, Tsang and Wang, "Matching Pursuit LASSO Part I", 2015, §III. doi:10.1109/TSP.2014.2385036

    Examples
    --------
    >>> result = mpl([[1, 0], [0, 1]], [3, 0.5], lam=1)
    >>> result.coef, result.reason
    (array([2., 0.]), 'optimal')
    """
    if is_structured(A, b, dict(options)):
        return solve_reduced(solve_groups, A, b, n_jobs=n_jobs, **options)
    return solve_matching(partial(_solve, breadth=1), A, b, n_jobs=n_jobs, **options)


@public
def smpl(
    A: Atoms,
    b: ArrayLike,
    *,
    omega: int = 3,
    n_jobs: int | None = None,
    **options: Unpack[MplOptions],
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
    Tan, Tsang and Wang, "Matching Pursuit LASSO Part II", 2015, §II-B.

    Examples
    --------
    >>> smpl([[1, 0, 0.6], [0, 1, 0.8]], [3, 4], lam=0.5).coef.round(3)
    array([0. , 0. , 4.5])
    """
    solve = partial(_solve, breadth=count("omega", omega))
    return solve_matching(solve, A, b, n_jobs=n_jobs, **options)


def _solve(A: Atoms, b: ArrayLike, *, breadth: int, n_jobs: int | None, **options: Any) -> Result:
    task = make_task(A, b, breadth, **options)
    n, m = task.dictionary.shape
    is_tiny = breadth == 1 and n * m * m <= SMALL_FLOPS
    if is_tiny and (gram := task.batch.gram_if_it_pays(task.dictionary, 1, n_jobs)) is not None:
        return solve_with_gram(task, gram, n_jobs)
    return solve_without_gram(task, n_jobs)


@public
def bmpl(
    A: Atoms, b: ArrayLike, *, n_jobs: int | None = None, **options: Unpack[MplOptions]
) -> Result:
    """Code a batch by matching pursuit LASSO on the Gram matrix.

    It takes the steps of `mpl`, but finds Aᵀr as Aᵀb − (AᵀA)x, which costs one Gram row for
    each atom of the support, however long the signals are. Where the Gram matrix would not
    pay for itself or would pass 1 GiB, the batch's residuals are multiplied by A instead.

    Parameters
    ----------
    A, b, n_jobs, **options
        As for `mpl`, except that `atoms_per_step` is at most 16 by default.

    References
    ----------
    Tan, Tsang and Wang, "Matching Pursuit LASSO Part II", 2015, §III.

    Examples
    --------
    >>> signals = [[3, 2], [4, 0]]  # two, as columns
    >>> bmpl([[1, 0, 0.6], [0, 1, 0.8]], signals, lam=0.5).coef.T.round(3)
    array([[0. , 0. , 4.5],
           [1.5, 0. , 0. ]])
    """
    return solve_matching(_solve_batch, A, b, n_jobs=n_jobs, **options)


def _solve_batch(A: Atoms, b: ArrayLike, *, n_jobs: int | None, **options: Any) -> Result:
    return solve_task(make_task(A, b, 1, _ATOMS_PER_STEP, **options), n_jobs)


def solve_task(task: Task, n_jobs: int | None) -> Result:
    """Use the Gram matrix if it pays."""
    batch, dictionary, *_ = task
    gram = batch.gram_if_it_pays(dictionary, (len(batch) - 1) * _LIKELY_PASSES, n_jobs)
    return solve_without_gram(task, n_jobs) if gram is None else solve_with_gram(task, gram, n_jobs)
