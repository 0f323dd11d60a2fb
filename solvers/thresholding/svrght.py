"""Stochastic variance-reduced gradient hard thresholding."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.checks import Array
from solvers.core.interface import public
from solvers.core.iteration import row_dots
from solvers.core.result import Result
from solvers.core.threads import interruption_flag
from solvers.kernels.jit import kernel
from solvers.kernels.vectors import copy, dot, largest
from solvers.thresholding.search import Search, ThresholdingOptions, solve_sparse

# η times the squared norm that the longest row has on s atoms. A short step cannot lift a new
# atom over the threshold, and a long one diverges, so the search backs off when it has to.
_STEP = 0.8


@public
def svrght(A: Atoms, b: ArrayLike, **options: Unpack[ThresholdingOptions]) -> Result:
    """Minimise ‖b − Ax‖ over codes of `n_nonzero` atoms, by variance-reduced stochastic steps.

    Each round takes 2n steps, each from one random row of A corrected by the round's full
    gradient, and keeps the s largest coefficients after every one. That is three passes over
    the data. It takes the options of `srgsp`. It keeps both copies of a repeated atom, so there
    `n_nonzero` needs room to spare.

    References
    ----------
    Li, Zhao, Arora, Liu and Haupt, "Stochastic Variance Reduced Optimization for Nonconvex Sparse
    Learning", 2016. It is a baseline of the SRGSP paper, §1.1.

    Examples
    --------
    >>> import numpy as np
    >>> A = np.random.default_rng(0).normal(size=(40, 100))
    >>> svrght(A, 2 * A[:, 7] - A[:, 90], n_nonzero=2).coef.nonzero()
    (array([ 7, 90]),)
    """
    return solve_sparse(_Svrght, A, b, **options)


class _Svrght(Search):
    def improve(self, correlations: Array) -> None:
        (n, m), sparsity = self.unit.shape, self.settings.sparsity
        smoothness = row_dots(self.unit.matrix, self.unit.matrix).max() * sparsity / m
        step_sizes = self.step_scale * (_STEP / smoothness if smoothness else 0.0)
        work, kept = np.empty((3, m), self.unit.dtype), np.empty(sparsity, np.int64)
        rows = self.draw_rows(2 * n)
        _round(
            self.unit.matrix,
            correlations,
            self.x,
            rows,
            step_sizes,
            work,
            kept,
            interruption_flag(),
        )


@kernel
def _round(
    matrix: Array,
    correlations: Array,
    codes: Array,
    rows: Array,
    step_sizes: Array,
    work: Array,
    kept: Array,
    interrupted: Array,
) -> None:
    snapshot, moved, scores = work[0], work[1], work[2]
    real = work.dtype.type
    for signal in range(len(codes)):
        if interrupted[0]:
            return
        x, descent = codes[signal], correlations[signal]
        step_size, advance = real(step_sizes[signal]), real(step_sizes[signal] / len(matrix))
        copy(snapshot, x)
        for row in rows:
            sample = matrix[row]
            correction = step_size * (dot(sample, x) - dot(sample, snapshot))
            for j in range(x.size):
                moved[j] = x[j] + advance * descent[j] - correction * sample[j]
                scores[j], x[j] = abs(moved[j]), 0
            for atom in kept[: largest(scores, kept)]:
                x[atom] = moved[atom]
