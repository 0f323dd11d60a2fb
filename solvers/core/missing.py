"""Signals with missing entries. Each is coded over the rows of A that it has."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Incomplete
from solvers.core.checks import Array, real_array, require_finite
from solvers.core.dictionary import Dictionary, MatrixFree, map_of
from solvers.core.operators import SparseMatrix
from solvers.core.result import Result, gather
from solvers.core.threads import serial_blas

Solve = Callable[..., Result]

# Signals that miss the same entries are worth a dictionary of their own from this many on.
_MIN_GROUP_SIZE = 64


def solve_incomplete(
    solve: Solve, A: Atoms, b: ArrayLike, mask: ArrayLike | None, batched: bool, **options: Any
) -> Result:
    """Call `solve` once for each group of signals that miss the same entries.

    A `batched` solver can mask its products instead. It gets all signals at once if the groups are
    small, and only those that it fails on, which may need the polisher, go by groups.
    """
    filled, missing = fill_missing(b, mask)
    batch = Batch.of(A, filled, options.get("x0"))
    if not missing.any():
        return solve(batch.dictionary, filled, **options)
    if options.get("callback") and not batch.single:
        raise ValueError("callback cannot follow a batch with missing entries; give one signal")
    missing = np.atleast_2d(missing.T)
    groups, results, solved = _groups(missing, np.arange(len(batch))), [], []
    if (
        batched
        and batch.dictionary._is_stored
        and len(groups) > max(1, len(batch) / _MIN_GROUP_SIZE)
    ):
        signals = Incomplete(filled, np.ascontiguousarray(~missing))
        results.append(solve(batch.dictionary, signals, **options | {"polish": False}))
        solved.append(np.arange(len(batch)))
        groups = _groups(missing, np.flatnonzero(~results[0].converged))
    with serial_blas():
        for group in groups:
            rows = _observed_rows(missing[group[0]])
            if batch.starts is not None:
                options["x0"] = batch.starts[group].T
            atoms, part = _select_rows(batch.dictionary, rows), batch.signals[group][:, rows]
            results.append(solve(atoms, part.T, **options))
    return gather(results, np.concatenate([*solved, *groups]), batch.single)


def _groups(missing: Array, signals: Array) -> list[list[int]]:
    groups: dict[bytes, list[int]] = {}
    for signal in signals.tolist():
        groups.setdefault(missing[signal].tobytes(), []).append(signal)
    return list(groups.values())


def drop_missing(A: Atoms, b: ArrayLike, mask: ArrayLike | None) -> tuple[Dictionary, Array]:
    """The observed entries of one signal, in float64, and their rows of A."""
    filled, missing = fill_missing(b, mask)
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


def fill_missing(b: ArrayLike, mask: ArrayLike | None) -> tuple[Array, Array]:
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
    if dictionary._is_stored:
        return Dictionary(dictionary.matrix[rows])
    if isinstance(matrix := map_of(dictionary), SparseMatrix):
        return MatrixFree(matrix.columns[rows], dictionary.dtype)
    (n, m), whole = dictionary.shape, dictionary._precise
    operator = SimpleNamespace(
        shape=(len(rows), m),
        matvec=lambda x: whole._synthesize(x[None])[0, rows],
        rmatvec=lambda r: whole._correlate(np.bincount(rows, r, n)[None])[0],
    )
    return MatrixFree(operator, dictionary.dtype)
