"""MPL to the optimum with an inexact master problem, which needs no Gram matrix and no factor.

The master problem is solved by coordinate descent. Every few sweeps, the last iterates are
extrapolated (Anderson acceleration; Bertrand and Massias, 2021). That is the fastest way where the
atoms are far from parallel, and the only one where thousands of sparse atoms are chosen. Where it
is slow, the code comes back still RUNNING, for an exact method to go on from.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from solvers.core.checks import Array
from solvers.core.codes import Code, Stop
from solvers.core.dictionary import Dictionary, map_of
from solvers.core.gaps import lasso_bounds
from solvers.core.iteration import anderson_weights
from solvers.core.operators import SparseMatrix
from solvers.core.problem import Problem
from solvers.core.threads import stop_if_interrupted
from solvers.matching.plan import Plan
from solvers.matching.sweeps import DensePool, SparsePool

# Sweeps between extrapolations: K of Bertrand and Massias.
_SWEEPS_PER_RUN = 5
# A master problem is solved to this fraction of the largest KKT violation before it.
# Less takes more sweeps and fewer passes over A.
_ACCURACY = 0.03
# The same, once every violating atom is in the pool.
_LAST_ACCURACY = 0.01
# An atom that is within this fraction of the largest violation from violating joins the pool too,
# if there is room: it may well be needed once the others have moved.
_MARGIN = 0.5


class _Schedule(NamedTuple):
    min_new: int  # atoms in a step. More takes fewer, costlier steps.
    growth: float  # a step adds at least this many times the support
    max_runs: int  # per step
    slow_steps: int  # that use all of those runs, before an exact method takes over


# No exact method is fast on thousands of sparse atoms, so the sweeps get many tries.
_SPARSE_SCHEDULE = _Schedule(min_new=200, growth=1, max_runs=200, slow_steps=20)
# Here the exact master problem is a close second, so it soon takes over.
_DENSE_SCHEDULE = _Schedule(min_new=1, growth=0.5, max_runs=6, slow_steps=1)


def pursue_by_sweeps(
    dictionary: Dictionary, signal: Array, start: Array | None, problem: Problem, plan: Plan
) -> Code:
    pool: SparsePool | DensePool
    if isinstance(matrix := map_of(dictionary), SparseMatrix):
        pool, schedule = SparsePool(matrix, problem.nonnegative), _SPARSE_SCHEDULE
    else:
        pool = DensePool(dictionary, problem.nonnegative)
        schedule = _DENSE_SCHEDULE._replace(min_new=plan.atoms_per_step)
    lam = np.asarray(problem.lam)
    x = np.zeros(len(lam)) if start is None else start * (dictionary.norms > 0)
    x, slow_steps, stop = np.maximum(x, 0) if problem.nonnegative else x, 0, Stop.MAX_ITER
    pool.hold(indices := np.flatnonzero(x))
    for n_iter in range(plan.max_iter + 1):
        support = np.flatnonzero(x)
        residual = signal - pool.synthesize(x[indices])
        correlations = dictionary._correlate(residual[None])[0]
        objective = residual @ residual / 2 + lam[support] @ np.abs(x[support])
        rows = signal[None], residual[None]
        bound = lasso_bounds(dictionary, *rows, lam, problem.penalty, None, correlations[None])
        if objective - bound[0] <= plan.tol * objective:
            stop = Stop.OPTIMAL
        elif slow_steps >= schedule.slow_steps and n_iter < plan.max_iter:
            stop = Stop.RUNNING
        if stop != Stop.MAX_ITER or n_iter == plan.max_iter:
            break
        violations = (correlations if problem.nonnegative else np.abs(correlations)) - lam
        violations[support] = np.abs(correlations[support] - lam[support] * np.sign(x[support]))
        violations *= dictionary._inverse_norms
        max_new = max(schedule.min_new, int(schedule.growth * len(support)))
        pool.hold(indices := _next_pool(violations, dictionary.norms > 0, support, max_new))
        fraction = _ACCURACY if len(indices) == len(support) + max_new else _LAST_ACCURACY
        # The master problem is over unit atoms, in units of the largest violation.
        norms, unit = dictionary.norms[indices], violations.max() if violations.max() > 0 else 1.0
        start, divisors = x[indices] * norms / unit, norms * unit
        scaled = start, correlations[indices] / divisors, lam[indices] / divisors
        code, solved = _solve_master(pool, *scaled, fraction, schedule)
        x[indices] = code * unit / norms
        slow_steps += not solved
    return Code(support, x[support], n_iter, stop)


def _next_pool(violations: Array, is_nonzero: Array, support: Array, max_new: int) -> Array:
    """The support, and the atoms outside it that violate optimality most, or nearly do."""
    outside = (violations > -_MARGIN * violations.max()) & is_nonzero
    outside[support] = False
    others = np.flatnonzero(outside)
    if len(others) > max_new:
        others = others[np.argpartition(violations[others], -max_new)[-max_new:]]
    return np.sort(np.concatenate([support, others]))


def _solve_master(
    pool: SparsePool | DensePool,
    x: Array,
    correlations: Array,
    lam: Array,
    accuracy: float,
    schedule: _Schedule,
) -> tuple[Array, bool]:
    """Sweep until no coefficient moves by more than `accuracy`, and say if that came."""
    iterates, change = np.empty((_SWEEPS_PER_RUN + 1, len(x))), pool.synthesize_change(0 * x)
    for _ in range(schedule.max_runs):
        stop_if_interrupted()
        iterates[0] = x
        pool.sweep(correlations, lam, change, iterates)
        x, moves = iterates[-1].copy(), np.diff(iterates, axis=0)
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            guess = anderson_weights(moves) @ iterates[1:]
            guess = np.maximum(guess, 0) if pool.nonnegative else guess
            extra = pool.synthesize_change(guess - x)
            gain = correlations @ (guess - x) - extra @ (change + extra / 2)
            if lam @ (np.abs(guess) - np.abs(x)) < gain:
                x, change = guess, change + extra
        if np.abs(moves[-1]).max(initial=0) <= accuracy:
            return x, True
    return x, False
