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
from solvers.core.goal import Goal
from solvers.exact.active_set import ActiveSet
from solvers.exact.support import LEAST_NEW, Support

# The penalties to try, over ‖Aᵀb‖∞. A higher first one throws away more of the start.
_PENALTIES = np.geomspace(1e-6, 1e-24, 10)
# After this many, the signal is taken as exact: what rounding hides may decide the optimum.
_TRIES_WITHIN_ROUNDING = 3
_LEAST_TOL = 1e-9


def to_vertex(dictionary: Dictionary, signal: Array, code: Code, goal: Goal) -> Code:
    """The code of least ‖x‖₁ among those that fit the signal best."""
    tol = max(goal.tol, _LEAST_TOL, dictionary.given_noise)
    search = ActiveSet(dictionary, signal, Goal(goal.convex, None, goal.nonnegative, _LEAST_TOL))
    ones = np.ones(dictionary.shape[1])
    if min(len(code.atoms), *dictionary.shape) > search.support.room:
        return code._replace(stop=Stop.STALLED)

    def is_optimal(dual: Array | None) -> bool:
        x, rest = search.support.fit(signal)
        if dual is None or not _is_beyond_reach(search, rest):
            return False
        target = signal - rest if goal.nonnegative else signal
        bound = pursuit_bounds(dictionary, target[None], dual[None], goal.nonnegative)[0]
        length = np.abs(x).sum()
        return bool(length - bound <= tol / 2 * length)

    search.start(code)
    search.support.signs = np.where(search.x < 0, -1.0, 1.0)
    dual, top = code.dual, np.abs(dictionary.correlate(signal[None])).max()
    for share in _PENALTIES:
        if is_optimal(dual):
            break
        if share == _PENALTIES[_TRIES_WITHIN_ROUNDING]:
            search.noise, search.least_new = 1e-15 * float(norm(signal)), LEAST_NEW
        search.with_penalty(share * top * ones)
        search.run()
        dual = search.residual if goal.nonnegative else search.support.shrinkage(ones)[1]
    atoms, x = _without_specks(search.support, goal.nonnegative)
    return Code(atoms, x, code.n_iter + search.steps, Stop.OPTIMAL, dual)


def _is_beyond_reach(search: ActiveSet, rest: Array) -> bool:
    """Whether no atom could fit any more of the signal."""
    if norm(rest) <= 4 * search.noise:
        return True
    pulls = search.dictionary.correlate(rest[None])[0] * search.dictionary.inverse_norms
    strongest = (pulls if search.goal.nonnegative else np.abs(pulls)).max()
    return bool(strongest <= search.least_new / 4 * norm(rest))


def _without_specks(support: Support, nonnegative: bool) -> tuple[Array, Array]:
    """The fit, less the atoms that hold only rounding errors."""
    dictionary, signal = support.dictionary, support.signal
    x, noise = support.fit(signal)[0], dictionary.given_noise * norm(signal)
    specks = np.abs(x) * dictionary.norms[support.atoms] <= noise / 4
    for slot in np.flatnonzero(specks | (nonnegative & (x < 0)))[::-1]:
        support.remove(slot)
    x = support.fit(signal)[0]
    return support.atoms, np.maximum(x, 0) if nonnegative else x
