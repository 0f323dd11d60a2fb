"""Missing entries, the elastic net and excluded atoms, each reduced to a plain problem.

So no solver needs to know of them: it gets fewer rows, more rows, or some atoms set to zero.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch
from solvers.core.checks import Array, amount, real_array, require_finite
from solvers.core.dictionary import Dictionary, MatrixFree, as_dictionary, map_of
from solvers.core.elastic_net import with_ridge
from solvers.core.operators import Scaled, SparseMatrix
from solvers.core.parallel.blas import serial_blas
from solvers.core.problem import penalties
from solvers.core.result import Result, gather, packed, with_residuals
from solvers.core.verification.residuals import compute_residuals

Solve = Callable[..., Result]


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
    **options: Any,
) -> Result:
    """Call `solve(A, b, **options)` on the plain problem that is equivalent to the given one."""
    if amount("l2", l2) and options.get("max_residual") is not None:
        raise ValueError("l2 cannot be combined with max_residual; give lam instead")
    if type(lam := options.get("lam", 0.0)) is not float and np.ndim(lam) == 1:
        A, options["lam"] = _exclude_atoms(as_dictionary(A), lam)
    if mask is not None or (isinstance(b, np.ma.MaskedArray) and np.ma.is_masked(b)):
        return _solve_observed(solve, A, b, mask, l2=l2, **options)
    return _solve_elastic_net(solve, A, b, l2, **options) if l2 else solve(A, b, **options)


def _exclude_atoms(dictionary: Dictionary, lam: ArrayLike) -> tuple[Dictionary, Array]:
    """Set the atoms of infinite penalty to zero. Any finite penalty then keeps them out."""
    lams = penalties(lam, dictionary.shape[1])
    if (kept := np.isfinite(lams)).all():
        return dictionary, lams
    lams = np.where(kept, lams, lams[kept].max(initial=0) or 1)
    if dictionary.is_stored:
        return Dictionary(dictionary.matrix * kept), lams
    if isinstance(matrix := map_of(dictionary), SparseMatrix):
        return MatrixFree(matrix.columns.multiply(kept), dictionary.dtype), lams
    return MatrixFree(Scaled(dictionary.precise, kept), dictionary.dtype), lams


def _solve_elastic_net(solve: Solve, A: Atoms, b: ArrayLike, l2: float, **options: Any) -> Result:
    batch = Batch.of(A, b)
    dictionary, signals = batch.dictionary, np.ascontiguousarray(batch.signals)
    padded = np.pad(signals, ((0, 0), (0, dictionary.shape[1])))
    result = solve(with_ridge(dictionary, l2), padded[0] if batch.single else padded.T, **options)
    residuals = compute_residuals(dictionary, signals, packed(result), vectors=False)
    return with_residuals(result, residuals.norms, Result)


def _solve_observed(
    solve: Solve, A: Atoms, b: ArrayLike, mask: ArrayLike | None, **options: Any
) -> Result:
    """Solve the signals that miss the same entries together, over the rows of A that they have."""
    filled, missing = _fill_missing(b, mask)
    batch = Batch.of(A, filled, options.get("x0"))
    if not missing.any():
        return solve_reduced(solve, batch.dictionary, filled, **options)
    missing = np.atleast_2d(missing.T)
    groups: dict[bytes, list[int]] = {}
    for signal, pattern in enumerate(missing):
        groups.setdefault(pattern.tobytes(), []).append(signal)
    results = []
    with serial_blas():
        for signals in groups.values():
            rows = _observed_rows(missing[signals[0]])
            if batch.starts is not None:
                options["x0"] = batch.starts[signals].T
            atoms, part = _select_rows(batch.dictionary, rows), batch.signals[signals][:, rows]
            results.append(solve_reduced(solve, atoms, part.T, **options))
    return gather(results, np.concatenate(list(groups.values())), batch.single)


def drop_missing(A: Atoms, b: ArrayLike, mask: ArrayLike | None) -> tuple[Dictionary, Array]:
    """The observed entries of one signal, in float64, and their rows of A."""
    filled, missing = _fill_missing(b, mask)
    batch = Batch.of(A, filled)
    if not batch.single:
        raise ValueError(f"b must be one signal, not shape {filled.shape}")
    signal, rows = filled.astype(np.float64), _observed_rows(missing)
    require_finite("b", signal @ signal)
    if not missing.any():
        return batch.dictionary, signal
    return _select_rows(batch.dictionary, rows), signal[rows]


def _observed_rows(missing: Array) -> Array:
    """If there is none, any will do: the signal was filled with zeros, so its code is zero."""
    return np.arange(1) if missing.all() else np.flatnonzero(~missing)


def _fill_missing(b: ArrayLike, mask: ArrayLike | None) -> tuple[Array, Array]:
    """`b` with zeros where it or `mask` marks an entry as missing, and those places."""
    values = real_array("b", b.data if isinstance(b, np.ma.MaskedArray) else b)
    missing = np.broadcast_to(np.ma.getmask(b), values.shape)
    if mask is not None:
        given = np.asarray(mask)
        if given.dtype != bool or given.shape != values.shape:
            raise ValueError(
                f"mask must be boolean and of b's shape {values.shape}, "
                f"not {given.dtype} of shape {given.shape}"
            )
        missing = missing | given
    return np.where(missing, 0, values), missing


def _select_rows(dictionary: Dictionary, rows: Array) -> Dictionary:
    if dictionary.is_stored:
        return Dictionary(dictionary.matrix[rows])
    if isinstance(matrix := map_of(dictionary), SparseMatrix):
        return MatrixFree(matrix.columns[rows], dictionary.dtype)
    (n, m), whole = dictionary.shape, dictionary.precise
    operator = SimpleNamespace(
        shape=(len(rows), m),
        matvec=lambda x: whole.synthesize(x[None])[0, rows],
        rmatvec=lambda r: whole.correlate(np.bincount(rows, r, n)[None])[0],
    )
    return MatrixFree(operator, dictionary.dtype)
