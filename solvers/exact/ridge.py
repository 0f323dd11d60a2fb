"""Least squares, with an optional ℓ2 penalty."""

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.checks import amount
from solvers.core.codes import Codes, Stop, pack_codes
from solvers.core.interface import public
from solvers.core.problem import Problem
from solvers.core.result import Result
from solvers.exact.active_set import solve_from


@public
def ridge(
    A: Atoms, b: ArrayLike, *, lam: float = 0.0, polish: bool = True, n_jobs: int | None = None
) -> Result:
    """Minimise ‖b − Ax‖² + lam·‖x‖², in closed form. The codes are not sparse.

    With lam = 0 the answer is the least-squares fit of least norm. If rounding spoils that fit,
    `polish` lets the exact active-set step finish it.

    References
    ----------
    Tan, Tsang and Wang, "Matching Pursuit LASSO Part II", 2015, §I-A: the L2 and L2-L2 baselines.

    Examples
    --------
    >>> ridge([[1, 0], [0, 2]], [4, 5], lam=1).coef.round(3)
    array([2., 2.])
    """
    batch = Batch.of(A, b)
    dictionary = batch.dictionary._in_double()
    left, values, right = dictionary._svd
    gains = values / (values**2 + amount("lam", lam))

    def solve_chunk(chunk: Chunk) -> Codes:
        steps = np.ones(len(chunk.signals), np.int64)
        stops = np.full(len(chunk.signals), Stop.OPTIMAL, np.int8)
        return pack_codes((chunk.signals @ left * gains) @ right, steps, stops)

    problem = (
        Problem() if lam else Problem(fits_support=True, polisher=solve_from if polish else None)
    )
    return batch.solve(problem, solve_chunk, n_jobs, dictionary=dictionary)
