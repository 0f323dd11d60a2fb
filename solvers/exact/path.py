"""The homotopy path on a QR factorisation, for any dictionary, penalties and signs.

The penalties are t·weights, and t falls. On one segment of the path, x = fit − t·shrinkage and
r = ls_residual + t·residual_shift. All four are recomputed on each, so errors do not accumulate.
"""

from collections.abc import Iterator

import numpy as np
from numpy.linalg import norm

from solvers.core.checks import Array
from solvers.core.codes import Code, Stop
from solvers.core.dictionary import Dictionary
from solvers.core.iteration import ratio
from solvers.core.problem import Problem, squared
from solvers.core.threads import stop_if_interrupted
from solvers.exact.active_set import MIN_INDEPENDENCE, Support, solve_from
from solvers.exact.vertex import to_vertex


def breakpoints(
    dictionary: Dictionary, signal: Array, problem: Problem
) -> Iterator[tuple[float, Code]]:
    """Each t where the support changes, and the code there. It ends at 1, or with no `lam` at 0."""
    weights = np.ones(dictionary.shape[1]) if problem.lam is None else problem.lam
    last = float(problem.lam is not None)
    support, barred = Support(dictionary, signal), np.zeros(len(weights), bool)
    signal_rounding = dictionary._given_rounding / 4 * norm(signal)
    min_independence = max(MIN_INDEPENDENCE, dictionary._given_rounding / 4 * (problem.lam is None))
    t, n_iter, moved = np.inf, 0, -1
    while True:
        stop_if_interrupted()
        fit, ls_residual = support.fit(signal)
        shrinkage, residual_shift = support.shrinkage(weights)
        ls_residual = ls_residual * (norm(ls_residual) > signal_rounding)
        correlations, rates = dictionary._correlate(np.array([ls_residual, residual_shift]))
        signs = np.ones(len(correlations)) if problem.nonnegative else np.sign(correlations)
        rounding = min_independence / 4 * norm(ls_residual) * dictionary.norms
        magnitudes = signs * correlations - rounding
        entries = ratio(magnitudes, weights - signs * rates, t)
        events = np.where((magnitudes > 0) & ~barred, entries, 0)
        flipping = (fit * support.signs < 0) & (problem.nonnegative | (weights[support.atoms] > 0))
        exits = ratio(np.abs(fit), -shrinkage * support.signs, t)
        events[support.atoms] = np.where(flipping, exits, 0)
        if moved >= 0 and events[moved] >= t * (1 - 1e-12):  # rounding, which would cycle
            events[moved] = 0
        moved = int(events.argmax())
        t_before, t, stop, n_iter = t, min(events[moved], t), Stop.RUNNING, n_iter + 1
        if t <= last * (1 + problem.tol):
            t, stop = last, Stop.OPTIMAL
        spare = squared(problem.max_residual) - ls_residual @ ls_residual
        slope = residual_shift[None] @ residual_shift  # of ‖r‖² against t²
        if spare >= 0 and (reached := np.sqrt(ratio(spare, slope, np.inf)[0])) >= t:
            t, stop = reached, Stop.MAX_RESIDUAL
        elif not stop and len(support) == problem.limit and moved not in support.atoms:
            stop = Stop.N_NONZERO
        x = fit - t * shrinkage if np.isfinite(t) else fit
        leaving = (support.atoms == moved) & (not stop)
        kept = ~leaving
        if t == 0:  # drop the atoms whose coefficients are only rounding errors
            kept = np.abs(x) * dictionary.norms[support.atoms] > signal_rounding
        if 0 < t < np.inf:
            dual = ls_residual + t * residual_shift
        else:
            dual = residual_shift + problem.nonnegative * ls_residual / t_before
        yield t, Code(support.atoms[kept], x[kept], n_iter, stop, dual)
        if stop:
            return
        if leaving.any():
            support.remove(int(leaving.argmax()))
            barred[:] = False
        elif not support.add(moved, signs[moved], min_independence):
            barred[moved] = True


def follow(dictionary: Dictionary, signal: Array, problem: Problem, max_iter: int) -> Code:
    for _, code in breakpoints(dictionary, signal, problem):
        if code.n_iter == max_iter:
            break
    return code._replace(stop=code.stop or Stop.MAX_ITER)


def polish_path(dictionary: Dictionary, signal: Array, code: Code, problem: Problem) -> Code:
    """Polish a path's last code. One that should have stopped early needs the path again."""
    if problem.max_residual >= 0 or problem.limit is not None:
        code = follow(dictionary, signal, problem, max(100 * min(dictionary.shape), 1000))
        if code.stop != Stop.OPTIMAL:
            return code._replace(stop=Stop.STALLED) if code.stop == Stop.MAX_ITER else code
    whole = problem._replace(limit=None, max_residual=-1.0)
    return (to_vertex if problem.lam is None else solve_from)(dictionary, signal, code, whole)
