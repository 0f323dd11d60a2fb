"""Batch-mode matching pursuit LASSO."""

from typing import Any, Unpack

from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.interface import public
from solvers.core.result import Result
from solvers.matching.plan import Options, Task, make_task, solve_pursuit
from solvers.matching.with_gram import solve_with_gram
from solvers.matching.without_gram import solve_without_gram

# ϱ. The paper takes 10 for faces; 16 is as accurate, and fills a block of the Cholesky update.
_ATOMS_PER_STEP = 16
# Only a guess at the passes that a signal takes, to judge whether the Gram matrix pays.
_LIKELY_PASSES = 10


@public
def bmpl(
    A: Atoms, b: ArrayLike, *, n_jobs: int | None = None, **options: Unpack[Options]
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
    return solve_pursuit(_solve, A, b, n_jobs=n_jobs, **options)


def _solve(A: Atoms, b: ArrayLike, *, n_jobs: int | None, **options: Any) -> Result:
    return solve_task(make_task(A, b, 1, _ATOMS_PER_STEP, **options), n_jobs)


def solve_task(task: Task, n_jobs: int | None) -> Result:
    """Use the Gram matrix if it pays."""
    batch, dictionary, *_ = task
    gram = batch.gram_if_it_pays(dictionary, (len(batch) - 1) * _LIKELY_PASSES, n_jobs)
    return solve_without_gram(task, n_jobs) if gram is None else solve_with_gram(task, gram, n_jobs)
