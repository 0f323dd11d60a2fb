"""Basis pursuit as its three solvers see it.

Ax = b holds exactly when x and the least-norm solution A⁺b have the same part in the row space
of A. Written that way the constraint is perfectly conditioned, and needs no independent rows.
"""

from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch
from solvers.core.checks import Array, amount, count
from solvers.core.dictionary import Dictionary
from solvers.core.lockstep import Iteration, row_dots, row_peaks
from solvers.core.result import Codes, Result, Stop


class Options(TypedDict, total=False):
    """The keywords of the family; `dalm` documents them."""

    tol: float
    max_iter: int
    n_jobs: int | None


class PursuitIteration(Iteration):
    """The state that every method has: a feasible `x`, and `dual`, which is Aᵀy."""

    needs_double = False
    signals_per_chunk: int | None = None

    def __init__(self, dictionary: Dictionary, least_norm: Array, tol: float) -> None:
        self.dictionary, self.least_norm, self.tol = dictionary, least_norm, tol
        self.x, self.dual = least_norm.copy(), np.zeros_like(least_norm)
        self.scale = np.abs(least_norm).mean(axis=1, keepdims=True)  # of a typical coefficient
        self.start()

    def start(self) -> None:
        """Add the method's own state."""

    def codes(self, rows: Array) -> Array:
        return self.x[rows]

    def stops(self) -> Array:
        upper = np.abs(self.x).sum(axis=1, keepdims=True)
        lower = row_dots(self.least_norm, self.dual) / np.maximum(row_peaks(self.dual), 1)
        return np.where(upper - lower <= self.tol * upper, Stop.OPTIMAL, Stop.RUNNING)[:, 0]


def solve_pursuit(
    name: str,
    method: type[PursuitIteration],
    A: Atoms,
    b: ArrayLike,
    *,
    tol: float = 1e-6,
    max_iter: int = 200_000,
    n_jobs: int | None = None,
) -> Result:
    batch = Batch.of(A, b)
    count("max_iter", max_iter)
    dictionary = batch.dictionary.in_double() if method.needs_double else batch.dictionary
    reachable = max(
        amount("tol", tol), (1 if method.needs_double else 200) * batch.dictionary.rounding
    )
    dictionary.least_norm(np.zeros((0, dictionary.shape[0]), dictionary.dtype))  # factorise once

    def solve_chunk(signals: Array, energies: Array) -> Codes:
        least_norm = dictionary.least_norm(signals)
        codes = method(dictionary, least_norm, reachable).run(max_iter)
        misfit = signals - dictionary.synthesize(least_norm)
        outside = row_dots(misfit, misfit)[:, 0] > batch.dictionary.rounding * energies
        codes.stops[outside] = Stop.INFEASIBLE
        return codes

    chunk_size = method.signals_per_chunk
    return batch.solve(name, solve_chunk, n_jobs, chunk_size=chunk_size, dictionary=dictionary)
