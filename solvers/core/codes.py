"""Sparse codes in packed form, each with the reason that its solver stopped."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from solvers.core.checks import Array
from solvers.kernels.jit import step


class Stop(IntEnum):
    """Why a solver stopped; `Result.reason` is the name in lower case."""

    RUNNING = 0  # in a candidate, it is left for the polisher
    OPTIMAL = 1  # the optimality conditions hold, to `tol`
    N_NONZERO = 2
    MAX_RESIDUAL = 3
    MAX_CORRELATION = 4
    MIN_GAIN = 5  # the last step lowered the objective too little
    RANK = 6  # no atom is left that could lower the residual
    LOCAL_MINIMUM = 7  # none of the solver's moves lowers its objective
    # From here on, the solver gave up.
    MAX_ITER = 8
    STALLED = 9  # rounding errors block further progress
    INFEASIBLE = 10  # no code fits the signal as closely as was asked


class Codes(NamedTuple):
    """The codes of some signals, packed end to end, with each signal's steps and stop."""

    starts: Array
    atoms: Array
    weights: Array
    n_iter: Array
    stops: Array


class Code(NamedTuple):
    """The code of one signal."""

    atoms: Array
    weights: Array
    n_iter: int
    stop: int
    dual: Array | None = None


def code_at(codes: Codes, signal: int) -> Code:
    part = slice(codes.starts[signal], codes.starts[signal + 1])
    return Code(codes.atoms[part], codes.weights[part], codes.n_iter[signal], codes.stops[signal])


def codes_from(each: list[Code]) -> Codes:
    atoms, weights, n_iter, stops, _ = zip(*each, strict=True)
    starts = np.cumsum([0, *map(len, atoms)])
    packed = np.concatenate(atoms).astype(np.int32), np.concatenate(weights)
    return Codes(starts, *packed, np.array(n_iter, np.int64), np.array(stops, np.int8))


def owners(codes: Codes) -> Array:
    """The signal that each packed entry belongs to."""
    return np.arange(len(codes.stops)).repeat(codes.starts[1:] - codes.starts[:-1])


def sum_by_signal(codes: Codes, values: Array) -> Array:
    return np.bincount(owners(codes), values, len(codes.stops)).astype(np.float64, copy=False)


def dense_codes(codes: Codes, n_atoms: int) -> Array:
    """The codes as a matrix, one per row."""
    rows = np.zeros((len(codes.stops), n_atoms), codes.weights.dtype)
    rows[owners(codes), codes.atoms] = codes.weights
    return rows


def keep_entries(codes: Codes, kept: Array) -> Codes:
    starts = np.concatenate([[0], np.cumsum(kept)])[codes.starts]
    return codes._replace(starts=starts, atoms=codes.atoms[kept], weights=codes.weights[kept])


def replace_codes(codes: Codes, signals: Array, others: Codes) -> Codes:
    """With `others` in place of the codes of these signals."""
    old = keep_entries(codes, ~np.isin(owners(codes), signals))
    all_owners = np.concatenate([owners(old), signals[owners(others)]])
    order = np.argsort(all_owners, kind="stable")
    n_iter, stops = codes.n_iter.copy(), codes.stops.copy()
    n_iter[signals], stops[signals] = others.n_iter, others.stops
    return Codes(
        np.searchsorted(all_owners[order], np.arange(len(stops) + 1)),
        np.concatenate([old.atoms, others.atoms])[order],
        np.concatenate([old.weights, others.weights])[order],
        n_iter,
        stops,
    )


def empty_codes(n_signals: int, max_atoms: int, dtype: np.dtype[Any]) -> Codes:
    """Buffers for a kernel to write codes into, in order. Untouched pages use no memory."""
    return Codes(
        starts=np.zeros(n_signals + 1, np.int64),
        atoms=np.empty(n_signals * max_atoms, np.int32),
        weights=np.empty(n_signals * max_atoms, dtype),
        n_iter=np.zeros(n_signals, np.int64),
        stops=np.zeros(n_signals, np.int8),
    )


@step
def write_code(
    codes: Codes, signal: int, atoms: Array, weights: Array, n_iter: int, stop: int
) -> None:
    """Append the code of `signal`; those before it have been written."""
    end = codes.starts[signal]
    for i in range(atoms.size):
        codes.atoms[end + i] = atoms[i]
        codes.weights[end + i] = weights[i]
    codes.starts[signal + 1] = end + atoms.size
    codes.n_iter[signal] = n_iter
    codes.stops[signal] = stop


def pack_codes(rows: Array, n_iter: Array, stops: Array) -> Codes:
    """Pack dense codes, one per row."""
    used = rows != 0
    starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
    return Codes(starts, used.nonzero()[1].astype(np.int32), rows[used], n_iter, stops)


def trim_codes(codes: Codes) -> Codes:
    """Release the part of the buffers that a kernel did not use."""
    end = codes.starts[-1]
    atoms, weights = codes.atoms[:end].copy(), codes.weights[:end].copy()
    return Codes(codes.starts, atoms, weights, codes.n_iter, codes.stops)


def join_codes(parts: Sequence[Codes]) -> Codes:
    """Join trimmed codes, in order."""
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum(np.concatenate([[0], *(np.diff(part.starts) for part in parts)]))
    _, *fields = zip(*parts, strict=True)
    return Codes(starts, *(np.concatenate(field) for field in fields))


def reorder_codes(codes: Codes, order: Array) -> Codes:
    """The codes of the signals that `order` lists."""
    counts = np.diff(codes.starts)[order]
    starts = np.concatenate([[0], np.cumsum(counts)])
    entries = np.repeat(codes.starts[order] - starts[:-1], counts) + np.arange(starts[-1])
    atoms, weights = codes.atoms[entries], codes.weights[entries]
    return Codes(starts, atoms, weights, codes.n_iter[order], codes.stops[order])


def split_codes(codes: Codes, cut: int) -> tuple[Codes, Codes]:
    """The codes over the atoms before `cut`, and over the rest, numbered from 0."""
    rest = keep_entries(codes, codes.atoms >= cut)
    return keep_entries(codes, codes.atoms < cut), rest._replace(atoms=rest.atoms - cut)
