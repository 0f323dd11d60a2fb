"""Missing entries, the elastic net, excluded atoms and many bounds, as plain problems.

A solver then gets fewer rows, more rows, or some atoms set to zero. The elastic net's
½‖b − Ax‖² + ½·l2·‖x‖² is the least-squares loss of [b; 0] over [A; √l2·I] (Zou and Hastie, 2005).
"""

import math
from functools import partial
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch
from solvers.core.checks import Array, amount, real_array
from solvers.core.dictionary import Dictionary, MatrixFree, as_dictionary, map_of
from solvers.core.measurement import compute_residuals
from solvers.core.missing import Solve, solve_incomplete
from solvers.core.operators import LinearMap, Scaled, SparseMatrix
from solvers.core.problem import penalties
from solvers.core.products import PRODUCT_SPEEDUP
from solvers.core.result import Result, packed, scaled, with_residuals
from solvers.core.structure import is_structured, solve_structured


class Reductions(TypedDict, total=False):
    """The keywords that `solve_reduced` handles; `mpl` documents them."""

    l2: float
    mask: ArrayLike | None
    groups: ArrayLike | None
    joint: bool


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
    For groups, joint supports and complex values, it is given `labels`.
    """
    if is_structured(A, b, options):
        return solve_structured(partial(solve_reduced, solve), A, b, l2=l2, mask=mask, **options)
    options = {name: options[name] for name in options.keys() - {"groups", "joint"}}
    if amount("l2", l2) and options.get("max_residual") is not None:
        raise ValueError("l2 cannot be combined with max_residual; give lam instead")
    lam = options.get("lam", 0.0)
    if lam == math.inf if isinstance(lam, float) else np.ndim(lam) == 1:
        A, options["lam"] = _exclude_atoms(as_dictionary(A), lam)
    if mask is not None or (isinstance(b, np.ma.MaskedArray) and np.ma.is_masked(b)):
        batched = (masks_products or bool(np.all(lam))) and "labels" not in options
        batched &= not (l2 or options.get("debias"))
        solve_complete = partial(solve_reduced, solve, l2=l2)
        return solve_incomplete(solve_complete, A, b, mask, batched, **options)
    return _solve_elastic_net(solve, A, b, l2, **options) if l2 else solve(A, b, **options)


def solve_within_bounds(
    solve: Solve, A: Atoms, b: ArrayLike, *, max_residual: ArrayLike, **options: Any
) -> Result:
    """For one bound per signal: divide each by its bound, which then is 1 for all."""
    signals, bounds = np.asanyarray(b), real_array("max_residual", max_residual).astype(float)
    if bounds.shape != signals.shape[1:] or not np.all((bounds >= 0) & (bounds < np.inf)):
        raise ValueError(
            "max_residual must be one number, or one per signal; finite and at least 0"
        )
    for name in ("lam", "max_correlation", "joint"):
        if np.any(options.get(name)):
            raise ValueError(f"{name} cannot be combined with a max_residual for each signal")
    peaks = np.abs(np.nan_to_num(np.ma.filled(signals, 0), posinf=0, neginf=0)).max(axis=0)
    scales = np.maximum(bounds, np.finfo(float).eps * peaks)
    scales[scales == 0] = 1
    if options.get("x0") is not None:
        options["x0"] = np.reshape(options["x0"], (len(options["x0"]), -1)) / scales
    if callback := options.get("callback"):
        options["callback"] = lambda x: callback(x * scales)
    return scaled(solve(A, signals / scales, max_residual=1.0, **options), scales)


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


def with_ridge(dictionary: Dictionary, l2: float) -> Dictionary:
    """[A; √l2·I]. A sparse matrix stays sparse, and a dense one is not copied."""
    if isinstance(matrix := map_of(dictionary), SparseMatrix):
        return MatrixFree(matrix.with_diagonal_below(math.sqrt(l2)), dictionary.dtype)
    return MatrixFree(_Ridged(dictionary._precise, l2), dictionary.dtype)


def without_ridge(dictionary: Dictionary) -> tuple[Dictionary, float]:
    """A and l2, for a solver that can add l2 to a Gram matrix instead of storing long atoms."""
    ridged = map_of(dictionary)
    return (ridged.source, ridged.l2) if isinstance(ridged, _Ridged) else (dictionary, 0.0)


class _Ridged(LinearMap):
    def __init__(self, source: Dictionary, l2: float) -> None:
        self.source, self.l2, self.n_rows = source, l2, source.shape[0]
        self.shape, self.norms = (sum(source.shape), source.shape[1]), np.sqrt(source.norms**2 + l2)
        self._is_thread_safe = source._is_thread_safe

    def _correlate(self, signals: Array) -> Array:
        top, bottom = signals[:, : self.n_rows], signals[:, self.n_rows :]
        return self.source._correlate(top) + math.sqrt(self.l2) * bottom

    def _synthesize(self, codes: Array) -> Array:
        return np.hstack([self.source._synthesize(codes), math.sqrt(self.l2) * codes])

    def _atoms(self, indices: Array) -> Array:
        bottom = math.sqrt(self.l2) * (indices[..., None] == np.arange(self.shape[1]))
        return np.concatenate([self.source._atoms(indices), bottom], axis=-1)

    def gram_cost(self) -> float:
        """By symmetry, only half of the product is computed."""
        per_entry = 1 + self.n_rows / (2 * PRODUCT_SPEEDUP)
        return self.shape[1] ** 2 * per_entry if self.source._is_stored else math.inf

    def gram(self, n_jobs: int | None) -> Array:
        gram = self.source._build_gram(n_jobs).copy()
        gram[np.diag_indices_from(gram)] += self.l2
        return gram
