"""From an iterate of basis pursuit to a vertex, which has exact zeros: the crossover step.

The iterate's largest atoms give a basis. Mostly the solver's own dual then proves it optimal. If
not, pivots go on under a vanishing penalty, which keeps a degenerate vertex from cycling.
"""

import numpy as np
from numpy.linalg import norm

from solvers.core.checks import Array
from solvers.core.codes import Code, Stop
from solvers.core.dictionary import Dictionary
from solvers.core.gaps import pursuit_bounds
from solvers.core.problem import Problem
from solvers.exact.active_set import MIN_INDEPENDENCE, ActiveSet, Support

# The penalties to try, over ‖Aᵀb‖∞. A higher first one throws away more of the start.
_PENALTIES = np.geomspace(1e-6, 1e-24, 10)
# After this many, the signal is taken as exact: what rounding hides may decide the optimum.
_TRIES_WITHIN_ROUNDING = 3
# The smallest relative duality gap that pivoting aims at.
_MIN_TOL = 1e-9


def to_vertex(dictionary: Dictionary, signal: Array, code: Code, problem: Problem) -> Code:
    """The code of least ‖x‖₁ among those that fit the signal best."""
    tol = max(problem.tol, _MIN_TOL, dictionary._given_rounding)
    search = ActiveSet(
        dictionary, signal, Problem(problem.convex, None, problem.nonnegative, _MIN_TOL)
    )
    ones = np.ones(dictionary.shape[1])
    if min(len(code.atoms), *dictionary.shape) > search.support.capacity:
        return code._replace(stop=Stop.STALLED)

    def is_optimal(dual: Array | None) -> bool:
        x, residual = search.support.fit(signal)
        if dual is None or not _is_best_fit(search, residual):
            return False
        target = signal - residual if problem.nonnegative else signal
        bound = pursuit_bounds(dictionary, target[None], dual[None], problem.penalty)[0]
        l1_norm = np.abs(x).sum()
        return bool(l1_norm - bound <= tol / 2 * l1_norm)

    search.start(code)
    search.support.signs = np.where(search.x < 0, -1.0, 1.0)
    dual, max_lam = code.dual, np.abs(dictionary._correlate(signal[None])).max()
    for fraction in _PENALTIES:
        if is_optimal(dual):
            break
        if fraction == _PENALTIES[_TRIES_WITHIN_ROUNDING]:
            search.signal_rounding = 1e-15 * float(norm(signal))
            search.min_independence = MIN_INDEPENDENCE
        search.with_penalty(fraction * max_lam * ones)
        search.run()
        dual = search.residual if problem.nonnegative else search.support.shrinkage(ones)[1]
    atoms, x = _prune(search.support, problem.nonnegative)
    return Code(atoms, x, code.n_iter + search.steps, Stop.OPTIMAL, dual)


def _is_best_fit(search: ActiveSet, residual: Array) -> bool:
    """Whether no atom could fit any more of the signal."""
    if norm(residual) <= 4 * search.signal_rounding:
        return True
    correlations = (
        search.dictionary._correlate(residual[None])[0] * search.dictionary._inverse_norms
    )
    strongest = (correlations if search.problem.nonnegative else np.abs(correlations)).max()
    return bool(strongest <= search.min_independence / 4 * norm(residual))


def _prune(support: Support, nonnegative: bool) -> tuple[Array, Array]:
    """The fit without the atoms whose coefficients are only rounding errors."""
    dictionary, signal = support.dictionary, support.signal
    x, signal_rounding = support.fit(signal)[0], dictionary._given_rounding * norm(signal)
    negligible = np.abs(x) * dictionary.norms[support.atoms] <= signal_rounding / 4
    for slot in np.flatnonzero(negligible | (nonnegative & (x < 0)))[::-1]:
        support.remove(slot)
    x = support.fit(signal)[0]
    return support.atoms, np.maximum(x, 0) if nonnegative else x
