"""Stochastic variance-reduced gradient hard thresholding."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.checks import Array
from solvers.core.result import Result
from solvers.kernels.jit import kernel
from solvers.kernels.vectors import copy, dot, largest
from solvers.thresholding.search import Options, Search, solve_sparse

# η times a row's squared norm on its 3s largest entries, which bounds the restricted smoothness.
_STEP = 1.0


def svrght(A: Atoms, b: ArrayLike, **options: Unpack[Options]) -> Result:
    """Minimise ‖b − Ax‖ over codes of `n_nonzero` atoms, by variance-reduced stochastic steps.

    Each round takes 2n steps, each from one random row of A corrected by the round's full
    gradient, and keeps the s largest coefficients after every one. That is three passes over
    the data. It takes the options of `srgsp`.

    References
    ----------
    Li, Zhao, Arora, Liu and Haupt, 2016; a baseline of the SRGSP paper, §1.1.
    """
    return solve_sparse("svrght", _Svrght, A, b, **options)


class _Svrght(Search):
    length: float | None = None

    def improve(self, pulls: Array) -> None:
        (n, m), sparsity = self.unit.shape, self.goal.sparsity
        if self.length is None:
            smoothness = max(np.sort(row**2)[-3 * sparsity :].sum() for row in self.unit.matrix)
            self.length = _STEP / float(smoothness) if smoothness else 0.0
        work, kept = np.empty((3, m), self.unit.dtype), np.empty(sparsity, np.int64)
        _round(self.unit.matrix, pulls, self.x, self.draw_rows(2 * n), self.length, work, kept)


@kernel
def _round(
    matrix: Array, pulls: Array, codes: Array, rows: Array, length: float, work: Array, kept: Array
) -> None:
    snapshot, moved, scores = work[0], work[1], work[2]
    real = work.dtype.type
    advance = real(length / len(matrix))
    for signal in range(len(codes)):
        x, pull = codes[signal], pulls[signal]
        copy(snapshot, x)
        for row in rows:
            sample = matrix[row]
            drift = real(length) * (dot(sample, x) - dot(sample, snapshot))
            for j in range(x.size):
                moved[j] = x[j] + advance * pull[j] - drift * sample[j]
                scores[j], x[j] = abs(moved[j]), 0
            for atom in kept[: largest(scores, kept)]:
                x[atom] = moved[atom]
