"""Least squares, with an optional ℓ2 penalty."""

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch
from solvers.core.checks import Array, amount
from solvers.core.result import Codes, Result, Stop, pack_codes


def ridge(A: Atoms, b: ArrayLike, *, lam: float = 0.0, n_jobs: int | None = None) -> Result:
    """Minimise ‖b − Ax‖² + lam·‖x‖², in closed form. The codes are not sparse.

    With lam = 0 the answer is the least-squares fit of least norm.

    References
    ----------
    The L2 and L2-L2 baselines of "Matching Pursuit LASSO Part II", §I-A.
    """
    batch = Batch.of(A, b)
    left, values, right = batch.dictionary.svd
    gains = values / (values**2 + amount("lam", lam))

    def solve_chunk(signals: Array, _: Array) -> Codes:
        steps = np.ones(len(signals), np.int64)
        stops = np.full(len(signals), Stop.OPTIMAL, np.int8)
        return pack_codes((signals @ left * gains) @ right, steps, stops)

    return batch.solve("ridge", solve_chunk, n_jobs)
