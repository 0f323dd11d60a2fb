"""Least absolute deviations."""

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.checks import Array, amount, count, read_only
from solvers.core.codes import Stop, pack_codes
from solvers.core.interface import public
from solvers.core.problem import Candidate, Problem
from solvers.core.result import Result
from solvers.core.threads import interruption_flag
from solvers.kernels.jit import kernel, step
from solvers.kernels.vectors import add_scaled, clear, copy, dot

# 1/μ, as a fraction of the mean absolute residual. Less is faster where most errors are zero.
_THRESHOLD = 0.5
# The fraction of `tol` that the steps aim at, which leaves the rest for rounding.
_MARGIN = 0.9


@public
def lad(
    A: Atoms,
    b: ArrayLike,
    *,
    tol: float = 1e-6,
    polish: bool = True,
    max_iter: int = 200_000,
    n_jobs: int | None = None,
) -> Result:
    """Minimise ‖b − Ax‖₁ for a tall A, by the primal augmented Lagrangian method.

    With e = b − Ax as a constraint, each step shrinks e, fits x by least squares, and updates
    the multiplier. Gross errors in a minority of b's entries leave the answer untouched.

    Parameters
    ----------
    A : array_like of shape (n, m), or Dictionary
    b : array_like of shape (n,) or (n, p)
    tol : float
        The duality gap to reach, relative to the objective.
    polish : bool
        Taken as by every convex solver. There is no exact step for this problem, so the result
        is never polished.
    max_iter, n_jobs : int
        The most steps, and the threads.

    References
    ----------
    Yang, Ganesh, Zhou, Sastry and Ma, "A Review of Fast ℓ1-Minimization Algorithms for Robust Face
    Recognition", 2010, §5. arXiv:1007.3753

    Examples
    --------
    >>> lad([[1], [1], [1]], [1, 2, 100]).coef.round(3)
    array([2.])
    """
    batch = Batch.of(A, b)
    dictionary = batch.dictionary._in_double()
    basis = read_only(np.ascontiguousarray(dictionary._unit._svd[0].T))
    tol, max_iter = amount("tol", tol), count("max_iter", max_iter)

    def solve_chunk(chunk: Chunk) -> Candidate:
        errors, duals = chunk.signals.copy(), np.empty_like(chunk.signals)
        n_iter, stops = np.zeros(len(errors), np.int64), np.zeros(len(errors), np.int8)
        scratch = np.empty(errors.shape[1])
        _fit_all(
            basis,
            errors,
            duals,
            _MARGIN * tol,
            max_iter,
            scratch,
            interruption_flag(),
            n_iter,
            stops,
        )
        codes = dictionary._unit._least_norm(chunk.signals - errors) * dictionary._inverse_norms
        return Candidate(pack_codes(codes, n_iter, stops), duals)

    problem = Problem("lad", tol=tol)
    return batch.solve(problem, solve_chunk, n_jobs, chunk_size=16, dictionary=dictionary)


@kernel
def _fit_all(
    basis: Array,
    errors: Array,
    duals: Array,
    tol: float,
    max_iter: int,
    change: Array,
    interrupted: Array,
    n_iter: Array,
    stops: Array,
) -> None:
    """Turn each row of `errors` from b into b − Ax. `basis` has orthonormal rows that span A."""
    for signal in range(len(errors)):
        error, dual = errors[signal], duals[signal]
        noise = 1e-13 * _l1_norm(error)
        copy(change, error)
        for row in basis:
            add_scaled(error, -dot(row, change), row)
        clear(dual)
        threshold = _THRESHOLD * _l1_norm(error) / error.size
        stops[signal] = Stop.MAX_ITER.value
        for taken in range(max_iter + 1):
            n_iter[signal] = taken
            if _is_certified(error, dual, (1 - tol) * _l1_norm(error) - noise):
                stops[signal] = Stop.OPTIMAL.value
                break
            if interrupted[0]:
                return
            _step(basis, error, dual, change, threshold)


@step
def _step(basis: Array, error: Array, dual: Array, change: Array, threshold: float) -> None:
    for i in range(error.size):  # what shrinking b − Ax + y/μ removes
        change[i] = min(max(error[i] / threshold + dual[i], -1.0), 1.0)
    copy(dual, change)
    for row in basis:
        along = dot(row, change)
        add_scaled(error, -threshold * along, row)
        add_scaled(dual, -along, row)


@step
def _is_certified(error: Array, dual: Array, wanted: float) -> bool:
    """Whether the dual bound eᵀy / max(1, ‖y‖∞) reaches `wanted`. Counting vectorises; max not."""
    overlap, violations = dot(error, dual), 0
    if overlap < wanted:
        return wanted <= 0
    for i in range(dual.size):
        violations += wanted * abs(dual[i]) > overlap
    return violations == 0 or wanted <= 0


@step
def _l1_norm(values: Array) -> float:
    total = 0.0
    for i in range(values.size):
        total += abs(values[i])
    return total
