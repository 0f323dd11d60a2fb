"""What a solver returns: the codes, and why it stopped."""

from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from solvers.core.checks import Array

if TYPE_CHECKING:
    from scipy.sparse import csc_array


class ConvergenceWarning(UserWarning):
    """A solver gave up before it met its stopping rule."""


class Stop(IntEnum):
    """Why a solver stopped; `Result.reason` is the name in lower case."""

    RUNNING = 0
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


def empty_codes(n_signals: int, most_atoms: int, dtype: np.dtype[Any]) -> Codes:
    """Room for a kernel to write codes into, in order. Pages it leaves alone cost nothing."""
    return Codes(
        starts=np.zeros(n_signals + 1, np.int64),
        atoms=np.empty(n_signals * most_atoms, np.int32),
        weights=np.empty(n_signals * most_atoms, dtype),
        n_iter=np.zeros(n_signals, np.int64),
        stops=np.zeros(n_signals, np.int8),
    )


def pack_codes(rows: Array, n_iter: Array, stops: Array) -> Codes:
    """Pack dense codes, one a row."""
    used = rows != 0
    starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
    return Codes(starts, used.nonzero()[1].astype(np.int32), rows[used], n_iter, stops)


def trim_codes(codes: Codes) -> Codes:
    """Let go of the room that a kernel did not use."""
    end = codes.starts[-1]
    return codes._replace(atoms=codes.atoms[:end].copy(), weights=codes.weights[:end].copy())


def join_codes(parts: list[Codes]) -> Codes:
    """Join trimmed codes, in order."""
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum(np.concatenate([[0], *(np.diff(part.starts) for part in parts)]))
    _, *fields = zip(*parts, strict=True)
    return Codes(starts, *(np.concatenate(field) for field in fields))


def split_codes(codes: Codes, cut: int) -> tuple[Codes, Codes]:
    """The codes over the atoms before `cut`, and over the rest, numbered from 0."""

    def part(kept: Array, first: int) -> Codes:
        starts = np.concatenate([[0], np.cumsum(kept)])[codes.starts]
        atoms, weights = codes.atoms[kept] - first, codes.weights[kept]
        return codes._replace(starts=starts, atoms=atoms, weights=weights)

    return part(codes.atoms < cut, 0), part(codes.atoms >= cut, cut)


class Result:
    """The codes of one signal or of a batch.

    Attributes
    ----------
    coef : ndarray, shape (m,) or (m, p)
        The codes. They are made dense when this is first read.
    sparse : scipy.sparse.csc_array, shape (m, p)
        The same codes, never made dense. One signal gives one column.
    n_iter : int, or ndarray of shape (p,)
        The steps taken.
    converged : bool, or ndarray of shape (p,)
        False where the solver gave up; it then also issues a `ConvergenceWarning`.
    reason : str, or ndarray of shape (p,)
        Why it stopped. It converged if that is "optimal", "n_nonzero", "max_residual",
        "max_correlation", "min_gain", "rank" or "local_minimum", and gave up if it is
        "max_iter", "stalled" or "infeasible".
    """

    def __init__(self, codes: Codes, n_atoms: int, single: bool) -> None:
        self._codes = codes
        self._shape = (n_atoms, len(codes.stops))
        self._single = single

    def __repr__(self) -> str:
        reasons = ", ".join(np.unique(self.reason))
        nonzeros = np.count_nonzero(self._codes.weights)
        return f"{type(self).__name__}({self._shape[1]} coded, {nonzeros} nonzeros, {reasons})"

    @cached_property
    def coef(self) -> Array:
        codes = self._codes
        dense = np.zeros(self._shape, codes.weights.dtype, order="F")
        signals = np.repeat(np.arange(self._shape[1]), np.diff(codes.starts))
        dense[codes.atoms, signals] = codes.weights
        return dense[:, 0] if self._single else dense

    @cached_property
    def sparse(self) -> "csc_array":
        from scipy.sparse import csc_array

        codes = self._codes
        return csc_array((codes.weights, codes.atoms, codes.starts), self._shape, copy=True)

    @property
    def n_iter(self) -> Any:
        return self._for_each_signal(self._codes.n_iter)

    @property
    def converged(self) -> Any:
        return self._for_each_signal(self._codes.stops < Stop.MAX_ITER)

    @property
    def reason(self) -> Any:
        names = np.array([stop.name.lower() for stop in Stop])
        return self._for_each_signal(names[self._codes.stops])

    def _for_each_signal(self, values: Array) -> Any:
        return values.item() if self._single else values


def packed(result: Result) -> Codes:
    """The codes as kernels take them, for the applications: `sparse` costs a copy and SciPy."""
    return result._codes
