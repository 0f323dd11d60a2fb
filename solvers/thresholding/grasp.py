"""Gradient support pursuit."""

from typing import Unpack

from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.checks import Array
from solvers.core.result import Result
from solvers.kernels.cholesky import Factor, new_factor
from solvers.kernels.jit import kernel
from solvers.thresholding.search import Options, Search, solve_sparse
from solvers.thresholding.supports import Scratch, fit, merge_support, new_scratch, prune


def grasp(A: Atoms, b: ArrayLike, **options: Unpack[Options]) -> Result:
    """Minimise ‖b − Ax‖ over codes of `n_nonzero` atoms, by gradient support pursuit.

    Each round merges the support with the 2s steepest atoms, solves least squares on them
    exactly, and keeps the s largest. It takes the options of `srgsp`, but uses no randomness.

    References
    ----------
    Bahmani, Raj and Boufounos, 2013; a baseline of the SRGSP paper, §1.1.
    """
    return solve_sparse("grasp", _Grasp, A, b, **options)


class _Grasp(Search):
    def improve(self, pulls: Array) -> None:
        unit, scratch = self.unit, new_scratch(self.unit, self.goal.sparsity)
        factor = new_factor(min(scratch.support.size, unit.shape[0]))
        _round(unit.by_atom, self.signals, pulls, self.x, scratch, factor, unit.pivot_floor)


@kernel
def _round(
    atoms: Array,
    signals: Array,
    pulls: Array,
    codes: Array,
    scratch: Scratch,
    factor: Factor,
    floor: float,
) -> None:
    for signal in range(len(signals)):
        merged = scratch.support[: merge_support(codes[signal], pulls[signal], scratch)]
        fit(atoms, signals[signal], merged, factor, floor)
        prune(codes[signal], factor.atoms[: factor.size[0]], factor.coef, scratch)
