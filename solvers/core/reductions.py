"""Missing entries, the elastic net and excluded atoms, each reduced to a plain problem.

A solver then gets fewer rows, more rows, or some atoms set to zero.
"""

import math
from functools import partial
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch
from solvers.core.checks import Array, amount
from solvers.core.dictionary import Dictionary, MatrixFree, as_dictionary, map_of
from solvers.core.elastic_net import with_ridge
from solvers.core.measurement import compute_residuals
from solvers.core.missing import Solve, solve_incomplete
from solvers.core.operators import Scaled, SparseMatrix
from solvers.core.problem import penalties
from solvers.core.result import Result, packed, with_residuals


class Reductions(TypedDict, total=False):
    """The keywords that `solve_reduced` handles; `mpl` documents them."""

    l2: float
    mask: ArrayLike | None


def solve_reduced(
    solve: Solve,
    A: Atoms,
    b: ArrayLike,
    *,
    l2: float = 0.0,
    mask: ArrayLike | None = None,
    masks_products: bool = False,
    **options: Any,
) -> Result:
    """Call `solve(A, b, **options)` on the plain problem that is equivalent to the given one.

    A solver takes `Incomplete` signals if every penalty is above 0, or if it `masks_products`.
    """
    if amount("l2", l2) and options.get("max_residual") is not None:
        raise ValueError("l2 cannot be combined with max_residual; give lam instead")
    lam = options.get("lam", 0.0)
    if lam == math.inf if isinstance(lam, float) else np.ndim(lam) == 1:
        A, options["lam"] = _exclude_atoms(as_dictionary(A), lam)
    if mask is not None or (isinstance(b, np.ma.MaskedArray) and np.ma.is_masked(b)):
        batched = (masks_products or bool(np.all(lam))) and not (l2 or options.get("debias"))
        solve_complete = partial(solve_reduced, solve, l2=l2)
        return solve_incomplete(solve_complete, A, b, mask, batched, **options)
    return _solve_elastic_net(solve, A, b, l2, **options) if l2 else solve(A, b, **options)


def _exclude_atoms(dictionary: Dictionary, lam: ArrayLike) -> tuple[Dictionary, Array]:
    """Set the atoms of infinite penalty to zero. Any finite penalty then keeps them out."""
    m = dictionary.shape[1]
    lams = np.full(m, lam) if isinstance(lam, float) else penalties(lam, m)
    if (kept := np.isfinite(lams)).all():
        return dictionary, lams
    lams = np.where(kept, lams, lams[kept].max(initial=0) or 1)
    if dictionary._is_stored:
        return Dictionary(dictionary.matrix * kept), lams
    if isinstance(matrix := map_of(dictionary), SparseMatrix):
        return MatrixFree(matrix.columns.multiply(kept), dictionary.dtype), lams
    return MatrixFree(Scaled(dictionary._precise, kept), dictionary.dtype), lams


def _solve_elastic_net(solve: Solve, A: Atoms, b: ArrayLike, l2: float, **options: Any) -> Result:
    batch = Batch.of(A, b)
    dictionary, signals = batch.dictionary, np.ascontiguousarray(batch.signals)
    padded = np.pad(signals, ((0, 0), (0, dictionary.shape[1])))
    result = solve(with_ridge(dictionary, l2), padded[0] if batch.single else padded.T, **options)
    residuals = compute_residuals(dictionary, signals, packed(result), vectors=False)
    return with_residuals(result, residuals.norms, Result)
