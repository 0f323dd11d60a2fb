"""Basis pursuit as its three solvers see it.

Ax = b holds exactly when x and the least-norm solution A⁺b have the same part in the row space
of A. Written that way the constraint is perfectly conditioned, and needs no independent rows.
"""

from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.checks import Array, amount
from solvers.core.codes import Stop
from solvers.core.dictionary import Dictionary
from solvers.core.iteration import Callback, Iteration, row_dots, row_peaks, step_limit
from solvers.core.measurement import ROUGH_TOL
from solvers.core.problem import Candidate, Problem
from solvers.core.result import Result
from solvers.exact.vertex import to_vertex

# The fraction of `tol` that the steps aim at, which leaves the rest for the move to a vertex.
_MARGIN = 0.4
# The same where there is no such move, and the rest is for rounding.
_ROUGH_MARGIN = 0.95


class BasisPursuitOptions(TypedDict, total=False):
    """The keywords of the family; `dalm` documents them."""

    tol: float
    polish: bool
    max_iter: int | None
    callback: Callback | None
    n_jobs: int | None


class PursuitIteration(Iteration):
    """The state that every method has: a feasible `x`, and `dual`, which is Aᵀy."""

    needs_double = False
    signals_per_chunk: int | None = None
    default_max_iter: int | None = None

    def __init__(self, dictionary: Dictionary, least_norm: Array, tol: float) -> None:
        self.dictionary, self.least_norm, self.tol = dictionary, least_norm, tol
        self.x, self.dual = least_norm.copy(), np.zeros_like(least_norm)
        self.scale = np.abs(least_norm).mean(axis=1, keepdims=True)  # of a typical coefficient
        self.last_duals: dict[int, Array] = {}
        self.start()

    def start(self) -> None:
        """Add the method's own state."""

    def codes(self, rows: Array) -> Array:
        return self.x[rows]

    def on_finish(self, rows: Array, signals: Array) -> None:
        self.last_duals.update(zip(signals.tolist(), self.dual[rows], strict=True))

    def stops(self) -> Array:
        upper = np.abs(self.x).sum(axis=1, keepdims=True)
        lower = row_dots(self.least_norm, self.dual) / np.maximum(row_peaks(self.dual), 1)
        return np.where(upper - lower <= self.tol * upper, Stop.OPTIMAL, Stop.RUNNING)[:, 0]


def solve_pursuit(
    method: type[PursuitIteration],
    A: Atoms,
    b: ArrayLike,
    *,
    tol: float = 1e-6,
    polish: bool = True,
    max_iter: int | None = None,
    callback: Callback | None = None,
    n_jobs: int | None = None,
) -> Result:
    batch = Batch.of(A, b)
    problem = Problem("pursuit", tol=amount("tol", tol), polisher=to_vertex if polish else None)
    rough = problem.tol >= ROUGH_TOL
    as_given = rough and not method.needs_double
    dictionary = batch.dictionary if as_given else batch.dictionary._in_double()
    steps = step_limit(max_iter, method.default_max_iter, dictionary.shape)
    dictionary._least_norm(np.zeros((0, dictionary.shape[0]), dictionary.dtype))  # factorise once

    def solve_chunk(chunk: Chunk) -> Candidate:
        target_gap = max(
            problem.tol * (_ROUGH_MARGIN if rough else _MARGIN), dictionary._given_rounding
        )
        iteration = method(dictionary, dictionary._least_norm(chunk.signals), target_gap)
        codes = iteration.run(*steps, batch.on_rows(callback))
        if polish and not rough:
            codes.stops[codes.stops == Stop.OPTIMAL] = Stop.RUNNING
        correlations = np.array([iteration.last_duals[i] for i in range(len(chunk.signals))])
        return Candidate(codes, dictionary._multipliers(correlations).astype(np.float64))

    chunk_size = len(batch) if callback else method.signals_per_chunk
    return batch.solve(problem, solve_chunk, n_jobs, chunk_size=chunk_size, dictionary=dictionary)
