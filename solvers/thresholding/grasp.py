"""Gradient support pursuit."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.checks import Array
from solvers.core.interface import public
from solvers.core.result import Result
from solvers.kernels.cholesky import Factor, new_factor
from solvers.kernels.jit import kernel
from solvers.thresholding.search import (
    Scratch,
    Search,
    ThresholdingOptions,
    fit,
    fit_own_support,
    merge_support,
    new_scratch,
    prune,
    solve_sparse,
)

# The smallest relative Cholesky pivot. A smaller one gives coefficients that only cancel.
_MIN_PIVOT = 1e-8


@public
def grasp(A: Atoms, b: ArrayLike, **options: Unpack[ThresholdingOptions]) -> Result:
    """Minimise ‖b − Ax‖ over codes of `n_nonzero` atoms, by gradient support pursuit.

    Each round merges the support with the 2s steepest atoms, solves least squares on them
    exactly, keeps the s largest and fits those. After a round that fails it merges fewer, since
    near-parallel atoms take large coefficients that cancel. It takes the options of `srgsp`, but
    uses no randomness.

    References
    ----------
    Bahmani, Raj and Boufounos, "Greedy Sparsity-Constrained Optimization", 2013. It is a baseline
    of the SRGSP paper, §1.1.

    Examples
    --------
    >>> import numpy as np
    >>> A = np.random.default_rng(0).normal(size=(40, 100))
    >>> grasp(A, 2 * A[:, 7] - A[:, 90], n_nonzero=2).coef.nonzero()
    (array([ 7, 90]),)
    """
    return solve_sparse(_Grasp, A, b, **options)


class _Grasp(Search):
    backoff = 0.3

    def restart(self, rows: Array) -> Array:
        return self.best[rows]

    def improve(self, correlations: Array) -> None:
        unit, scratch = self.unit, new_scratch(self.unit, self.settings.sparsity)
        factor = new_factor(min(scratch.support.size, unit.shape[0]))
        n_new = np.ceil(2 * self.settings.sparsity * self.step_scale).astype(np.int64)
        floor = max(unit._pivot_floor, _MIN_PIVOT)
        _round(unit._by_atom, self.signals, correlations, self.x, n_new, scratch, factor, floor)


@kernel
def _round(
    atoms: Array,
    signals: Array,
    correlations: Array,
    codes: Array,
    n_new: Array,
    scratch: Scratch,
    factor: Factor,
    floor: float,
) -> None:
    for signal in range(len(signals)):
        merged = scratch.support[
            : merge_support(codes[signal], correlations[signal], n_new[signal], scratch)
        ]
        fit(atoms, signals[signal], merged, factor, floor)
        prune(codes[signal], factor.atoms[: factor.size[0]], factor.coef, scratch)
        fit_own_support(atoms, signals[signal], codes[signal], scratch, factor, floor)
