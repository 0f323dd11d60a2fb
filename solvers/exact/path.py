"""The homotopy path on a QR factorisation, for any dictionary, penalties and signs.

The penalties are t·weights, and t falls. On one stretch of the path x = fit − t·lost and
r = rest + t·added, and all four are found afresh, so that no error is carried to the next.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.linalg import norm

from solvers.core.checks import Array
from solvers.core.codes import Code, Stop
from solvers.core.dictionary import Dictionary
from solvers.core.goal import Goal
from solvers.core.interruption import stop_if_interrupted
from solvers.core.lockstep import ratio
from solvers.exact.active_set import go_on
from solvers.exact.support import LEAST_NEW, Support
from solvers.exact.vertex import to_vertex


def breakpoints(dictionary: Dictionary, signal: Array, goal: Goal) -> Iterator[tuple[float, Code]]:
    """Each t where the support changes, and the code there. It ends at 1, or with no `lam` at 0."""
    weights, last = (np.ones(dictionary.shape[1]), 0.0) if goal.lam is None else (goal.lam, 1.0)
    support, barred = Support(dictionary, signal), np.zeros(len(weights), bool)
    noise = dictionary.given_noise / 4 * norm(signal)
    least_new = max(LEAST_NEW, dictionary.given_noise / 4 * (goal.lam is None))
    t, n_iter, moved = np.inf, 0, -1
    while True:
        stop_if_interrupted()
        (fit, rest), (lost, added) = support.fit(signal), support.shrinkage(weights)
        rest = rest * (norm(rest) > noise)
        pulls, rates = dictionary.correlate(np.array([rest, added]))
        signs = np.ones(len(pulls)) if goal.nonnegative else np.sign(pulls)
        pulls = signs * pulls - least_new / 4 * norm(rest) * dictionary.norms
        events = np.where((pulls > 0) & ~barred, ratio(pulls, weights - signs * rates, t), 0)
        flipping = (fit * support.signs < 0) & (goal.nonnegative | (weights[support.atoms] > 0))
        exits = ratio(np.abs(fit), -lost * support.signs, t)
        events[support.atoms] = np.where(flipping, exits, 0)
        if moved >= 0 and events[moved] >= t * (1 - 1e-12):  # rounding, which would cycle
            events[moved] = 0
        moved = int(events.argmax())
        t_before, t, stop, n_iter = t, min(events[moved], t), Stop.RUNNING, n_iter + 1
        if t <= last * (1 + goal.tol):
            t, stop = last, Stop.OPTIMAL
        spare = goal.max_residual * abs(goal.max_residual) - rest @ rest
        if spare >= 0 and (reached := np.sqrt(ratio(spare, added[None] @ added, np.inf)[0])) >= t:
            t, stop = reached, Stop.MAX_RESIDUAL
        elif not stop and len(support) == goal.limit and moved not in support.atoms:
            stop = Stop.N_NONZERO
        x = fit - t * lost if np.isfinite(t) else fit
        leaving = (support.atoms == moved) & (not stop)
        dual = rest + t * added if 0 < t < np.inf else added + goal.nonnegative * rest / t_before
        yield t, Code(support.atoms[~leaving], x[~leaving], n_iter, stop, dual)
        if stop:
            return
        if leaving.any():
            support.remove(int(leaving.argmax()))
            barred[:] = False
        elif not support.add(moved, signs[moved], least_new):
            barred[moved] = True


def follow(dictionary: Dictionary, signal: Array, goal: Goal, max_iter: int) -> Code:
    for _, code in breakpoints(dictionary, signal, goal):
        if code.n_iter == max_iter:
            break
    return code._replace(stop=code.stop or Stop.MAX_ITER)


def finish(dictionary: Dictionary, signal: Array, code: Code, goal: Goal) -> Code:
    """Mend a path's last code. One that should have stopped early needs the path again."""
    if goal.max_residual >= 0 or goal.limit is not None:
        code = follow(dictionary, signal, goal, max(100 * min(dictionary.shape), 1000))
        if code.stop != Stop.OPTIMAL:
            return code._replace(stop=Stop.STALLED) if code.stop == Stop.MAX_ITER else code
    whole = replace(goal, limit=None, max_residual=-1.0)
    return (to_vertex if goal.lam is None else go_on)(dictionary, signal, code, whole)
