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
from solvers.core.dictionary import Dictionary
from solvers.core.gaps import lasso_bounds
from solvers.core.goal import Goal
from solvers.core.interruption import stop_if_interrupted
from solvers.core.operators import SparseMatrix
from solvers.matching.plan import Plan
from solvers.matching.sweeps import DensePool, SparsePool

_SWEEPS_A_RUN = 5
# A master problem is solved to this share of the worst breach of optimality before it; or to the
# second, once every atom that breaks it is in the pool. Less takes more sweeps and fewer passes.
_ACCURACY, _LAST_ACCURACY = 0.03, 0.01


class _Pace(NamedTuple):
    fewest_new: int  # atoms in a step. More takes fewer, dearer steps.
    growth: float  # a step adds at least this many times the support
    runs_a_step: int  # the most
    slow_steps: int  # that use all of those runs, before an exact method takes over


def pursue_by_sweeps(
    dictionary: Dictionary, signal: Array, start: Array | None, goal: Goal, plan: Plan
) -> Code:
    pool: SparsePool | DensePool
    if isinstance(dictionary, SparseMatrix):
        pool, pace = SparsePool(dictionary, goal), _Pace(200, 1, 200, 20)
    else:  # here the exact master problem is a close second, so it is soon given its turn
        pool, pace = DensePool(dictionary, goal), _Pace(plan.atoms_per_step, 0.5, 6, 1)
    lam = np.asarray(goal.lam)
    x = np.zeros(len(lam)) if start is None else start * (dictionary.norms > 0)
    x, slow_steps, stop = np.maximum(x, 0) if goal.nonnegative else x, 0, Stop.MAX_ITER
    pool.hold(names := np.flatnonzero(x))
    for n_iter in range(plan.max_iter + 1):
        support = np.flatnonzero(x)
        residual = signal - pool.synthesize(x[names])
        pulls = dictionary.correlate(residual[None])[0]
        objective = residual @ residual / 2 + lam[support] @ np.abs(x[support])
        bound = lasso_bounds(dictionary, signal[None], residual[None], lam, goal.nonnegative, pulls)
        if objective - bound[0] <= plan.tol * objective:
            stop = Stop.OPTIMAL
        elif slow_steps >= pace.slow_steps and n_iter < plan.max_iter:
            stop = Stop.RUNNING
        if stop != Stop.MAX_ITER or n_iter == plan.max_iter:
            break
        breaches = (pulls if goal.nonnegative else np.abs(pulls)) - lam
        breaches[support] = np.abs(pulls[support] - lam[support] * np.sign(x[support]))
        breaches *= dictionary.inverse_norms
        most_new = max(pace.fewest_new, int(pace.growth * len(support)))
        pool.hold(names := _next_pool(breaches, support, most_new))
        share = _ACCURACY if len(names) == len(support) + most_new else _LAST_ACCURACY
        x[names], solved = _solve_master(pool, x[names], residual, share * breaches.max(), pace)
        slow_steps += not solved
    return Code(support, x[support], n_iter, stop)


def _next_pool(breaches: Array, support: Array, most_new: int) -> Array:
    """The support, and the atoms outside it that break optimality most."""
    outside = breaches > 0
    outside[support] = False
    others = np.flatnonzero(outside)
    if len(others) > most_new:
        others = others[np.argpartition(breaches[others], -most_new)[-most_new:]]
    return np.sort(np.concatenate([support, others]))


def _solve_master(
    pool: SparsePool | DensePool, x: Array, residual: Array, accuracy: float, pace: _Pace
) -> tuple[Array, bool]:
    """Sweep until no coefficient moves the fit by more than `accuracy`, and say if that came."""
    iterates = np.empty((_SWEEPS_A_RUN + 1, len(x)))
    for _ in range(pace.runs_a_step):
        stop_if_interrupted()
        iterates[0] = x
        pool.sweep(residual, iterates)
        x = iterates[-1].copy()
        changes = np.diff(iterates, axis=0) * pool.norms
        if np.abs(changes[-1]).max(initial=0) <= accuracy:
            return x, True
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            shares = np.linalg.solve(changes @ changes.T, np.ones(_SWEEPS_A_RUN))
            guess = shares / shares.sum() @ iterates[1:]
            guess = np.maximum(guess, 0) if pool.goal.nonnegative else guess
            lost = pool.synthesize(guess - x)
            if pool.lam @ (np.abs(guess) - np.abs(x)) < lost @ (residual - lost / 2):
                x, residual = guess, residual - lost
    return x, False
