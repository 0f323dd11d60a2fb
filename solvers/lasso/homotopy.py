"""The homotopy method: the LASSO's piecewise-linear path, followed from x = 0."""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.calling import public
from solvers.core.checks import Array, amount, count, require_finite
from solvers.core.codes import (
    Codes,
    Stop,
    codes_from,
    dense_codes,
    empty_codes,
    keep_entries,
    owners,
    trim_codes,
)
from solvers.core.dictionary import Dictionary
from solvers.core.goal import Answer, Goal, penalties, squared, threshold
from solvers.core.result import Result
from solvers.exact.path import breakpoints, finish, follow
from solvers.kernels.cholesky import Factor, append, back_substitute, new_factor, refit, remove
from solvers.kernels.gram import GramSource, gram_product, gram_row
from solvers.kernels.jit import kernel, step
from solvers.kernels.output import write_code
from solvers.kernels.vectors import add_scaled, copy, dot

_MOST_STEPS = 100_000
# An atom is free to enter, on the support, or barred because the support spans it.
_FREE, _ACTIVE, _SPANNED = 0, 1, 2


@public
def homotopy(
    A: Atoms,
    b: ArrayLike,
    *,
    lam: ArrayLike = 0.0,
    nonnegative: bool = False,
    n_nonzero: int | None = None,
    max_residual: float | None = None,
    tol: float = 0.0,
    max_iter: int = _MOST_STEPS,
    n_jobs: int | None = None,
) -> Result:
    """Minimise ½‖b − Ax‖² + lam·‖x‖₁ exactly, by lowering the penalty from ‖Aᵀb‖∞.

    Between breakpoints x moves in a straight line. At each, one atom enters or leaves the
    support and its Cholesky factor. The path ends, at lam = 0, in basis pursuit.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator of shape (n, m), or Dictionary
    b : array_like, shape (n,) or (n, p)
    lam : float or array_like of shape (m,)
        With one an atom, they fall in proportion, and 0 leaves an atom free.
    nonnegative : bool
        Keep x ≥ 0.
    n_nonzero : int, optional
        Stop where the support would outgrow this.
    max_residual : float, optional
        Stop where ‖b − Ax‖ falls to this.
    tol : float
        Pass over breakpoints within this share of `lam`.
    max_iter, n_jobs : int
        The most breakpoints, and the threads.

    References
    ----------
    Yang, Ganesh, Zhou, Sastry and Ma, "A Review of Fast ℓ1-Minimization Algorithms", §2.2.
    """
    batch = Batch.of(A, b)
    dictionary, max_iter = batch.dictionary.in_double(), count("max_iter", max_iter)
    goal = _make_goal(batch, lam, nonnegative, n_nonzero, max_residual, tol)
    if nonnegative or dictionary.is_matrix_free or (goal.lam is not None and np.ptp(goal.lam)):

        def follow_each(chunk: Chunk) -> Answer:
            each = [follow(dictionary, signal, goal, max_iter) for signal in chunk.signals]
            return Answer(codes_from(each), np.array([code.dual for code in each]))

        return batch.solve(goal, follow_each, n_jobs, dictionary=dictionary)
    rule = _make_rule(batch, goal, max_iter)
    gram = dictionary.gram_if_it_pays((len(batch) - 1) * rule.limit / 2 + rule.limit / 8, n_jobs)

    def solve_chunk(chunk: Chunk) -> Answer:
        codes = empty_codes(len(chunk.signals), rule.limit, dictionary.dtype)
        path, slopes = _new_path(dictionary, gram, rule), np.empty_like(codes.weights)
        _code_all(path, dictionary.correlate(chunk.signals), chunk.energies, rule, codes, slopes)
        codes = trim_codes(codes)
        if rule.lam:
            return Answer(codes)
        # With no penalty the residual vanishes, and its last direction is the dual.
        slopes = dense_codes(
            codes._replace(weights=slopes[: len(codes.atoms)]), dictionary.shape[1]
        )
        specks = dictionary.given_noise / 4 * np.sqrt(chunk.energies)[owners(codes)]
        kept = np.abs(codes.weights) * dictionary.norms[codes.atoms] > specks
        return Answer(keep_entries(codes, kept), dictionary.synthesize(slopes))

    return batch.solve(goal, solve_chunk, n_jobs, dictionary=dictionary)


def homotopy_path(
    A: Atoms, b: ArrayLike, *, lam: float = 0.0, n_nonzero: int | None = None
) -> tuple[Array, Array]:
    """The breakpoints that `homotopy` passes for one signal, and the code at each.

    Returns
    -------
    lams : ndarray, shape (k,)
        From ‖Aᵀb‖∞ downward.
    coefs : ndarray, shape (m, k)
        Between two breakpoints, the code is linear in the penalty.

    Examples
    --------
    >>> homotopy_path([[1, 0], [0, 1]], [3, 1])[0]
    array([3., 1., 0.])
    """
    batch = Batch.of(A, b)
    if not batch.single:
        raise ValueError("b must be one signal: each has its own breakpoints")
    dictionary, signal = batch.dictionary.in_double(), batch.signals[0].astype(np.float64)
    require_finite("b", signal @ signal)
    goal = _make_goal(batch, amount("lam", lam), False, n_nonzero, None, 0.0)
    points = {}
    for t, code in islice(breakpoints(dictionary, signal, goal), _MOST_STEPS):
        points[t * (lam or 1)] = coef = np.zeros(dictionary.shape[1], batch.dictionary.dtype)
        coef[code.atoms] = code.weights
    return np.array(list(points)), np.column_stack(list(points.values()))


class _Rule(NamedTuple):
    lam: float
    last_breakpoint: float
    limit: int
    limit_was_asked: bool
    bound: float
    max_iter: int
    rounding: float
    pivot_floor: float
    longest_atom: float


class _Path(NamedTuple):
    source: GramSource
    factor: Factor  # its targets are the signs, so that it solves for the direction of x
    direction: Array
    pulls: Array  # Aᵀr
    rates: Array  # how fast each pull falls with λ
    states: Array
    at: Array  # λ and ‖r‖²


def _make_goal(
    batch: Batch,
    lam: ArrayLike,
    nonnegative: bool,
    n_nonzero: int | None,
    max_residual: float | None,
    tol: float,
) -> Goal:
    lams = penalties(lam, batch.dictionary.shape[1])
    return Goal(
        convex="lasso" if lams.any() else "shortest",
        lam=lams if lams.any() else None,
        nonnegative=bool(nonnegative),
        tol=amount("tol", tol),
        limit=batch.asked_limit(n_nonzero),
        max_residual=threshold("max_residual", max_residual),
        refine=finish,
    )


def _make_rule(batch: Batch, goal: Goal, max_iter: int) -> _Rule:
    double, lam = batch.dictionary.in_double(), 0.0 if goal.lam is None else float(goal.lam[0])
    return _Rule(
        lam=lam,
        last_breakpoint=lam * (1 + goal.tol),
        limit=batch.support_limit(goal.limit),
        limit_was_asked=goal.limit is not None,
        bound=squared(goal.max_residual),
        max_iter=max_iter,
        rounding=batch.dictionary.rounding,
        pivot_floor=100 * double.pivot_floor,
        longest_atom=float(double.norms.max()),
    )


def _new_path(dictionary: Dictionary, gram: Array | None, rule: _Rule) -> _Path:
    m = dictionary.shape[1]
    return _Path(
        source=dictionary.gram_source(gram),
        factor=new_factor(rule.limit),
        direction=np.empty(rule.limit),
        pulls=np.empty(m),
        rates=np.empty(m),
        states=np.empty(m, np.int8),
        at=np.empty(2),
    )


@kernel
def _code_all(
    path: _Path, correlations: Array, energies: Array, rule: _Rule, codes: Codes, slopes: Array
) -> None:
    factor = path.factor
    for signal in range(energies.size):
        _begin(path, correlations[signal], energies[signal], rule)
        n_iter, stop = 0, 0
        while not stop and n_iter < rule.max_iter and not path.source.interrupted[0]:
            stop = _advance(path, energies[signal], rule)
            n_iter += 1
        refit(factor, correlations[signal], path.at[0])  # sheds the steps' rounding errors
        support = factor.atoms[: factor.size[0]]
        if not stop:  # so long a path is cycling on rounding errors
            stop = Stop.STALLED.value if n_iter == _MOST_STEPS else Stop.MAX_ITER.value
        write_code(codes, signal, support, factor.coef, n_iter, stop)
        back_substitute(factor, factor.rhs, slopes[codes.starts[signal] :])


@step
def _begin(path: _Path, correlations: Array, energy: float, rule: _Rule) -> None:
    copy(path.pulls, correlations)
    path.factor.size[0] = 0
    path.at[0], path.at[1] = rule.lam, energy
    for atom in range(correlations.size):
        path.states[atom] = _FREE
        path.at[0] = max(path.at[0], abs(correlations[atom]))


@step
def _advance(path: _Path, energy: float, rule: _Rule) -> int:
    """Go to the next breakpoint and change the support there, or go to the end and stop."""
    factor, size, lam = path.factor, path.factor.size[0], path.at[0]
    if path.at[1] <= rule.bound:
        return Stop.MAX_RESIDUAL.value
    back_substitute(factor, factor.rhs, path.direction)
    gram_product(path.source, factor.atoms[:size], path.direction, path.rates)
    entering, to_entry = _next_entry(path, lam)
    leaving, to_exit = _next_exit(path)
    goal, stop = lam - min(to_entry, to_exit), 0
    noise = max(rule.rounding, 1e-12) * rule.longest_atom * math.sqrt(energy)
    if goal <= max(rule.last_breakpoint, noise):
        goal, stop = rule.lam, Stop.OPTIMAL.value

    slope = dot(factor.rhs[:size], factor.rhs)  # of ‖r‖² against λ²
    residual = path.at[1] - slope * (lam * lam - goal * goal)
    if residual < rule.bound:
        goal = math.sqrt(goal * goal + (rule.bound - residual) / slope)
        residual, stop = rule.bound, Stop.MAX_RESIDUAL.value
    add_scaled(factor.coef[:size], lam - goal, path.direction)
    add_scaled(path.pulls, goal - lam, path.rates)
    path.at[0], path.at[1] = goal, residual
    if stop:
        return stop
    if to_exit <= to_entry:
        _leave(path, leaving)
    elif size == rule.limit and rule.limit_was_asked:
        return Stop.N_NONZERO.value
    else:
        _enter(path, entering, rule)
    return Stop.RUNNING.value


@step
def _next_entry(path: _Path, lam: float) -> tuple[int, float]:
    """The free atom whose pull first reaches ±λ, and how far λ falls until then."""
    best, nearest = -1, lam
    for atom in range(path.pulls.size):
        pull, rate = path.pulls[atom], path.rates[atom]
        ahead = pull - nearest * rate
        if abs(ahead) > lam - nearest and path.states[atom] == _FREE:
            sign = math.copysign(1.0, ahead)
            closing = 1 - sign * rate
            if closing > 1e-11:  # else it moves along the boundary, and need not enter
                best, nearest = atom, min(max(lam - sign * pull, 0.0) / closing, nearest)
    return best, nearest


@step
def _next_exit(path: _Path) -> tuple[int, float]:
    """The slot whose coefficient first reaches 0, and how far λ falls until then."""
    factor = path.factor
    best, nearest = -1, math.inf
    for slot in range(factor.size[0]):
        if path.direction[slot] * factor.signs[slot] < 0:
            distance = max(-factor.coef[slot] / path.direction[slot], 0.0)
            if distance < nearest:
                best, nearest = slot, distance
    return best, nearest


@step
def _enter(path: _Path, atom: int, rule: _Rule) -> None:
    factor, size, row = path.factor, path.factor.size[0], path.rates
    gram_row(path.source, atom, row)
    for slot in range(size):
        factor.work[slot] = row[factor.atoms[slot]]
    sign = math.copysign(1.0, path.pulls[atom])
    if append(factor, atom, row[atom], sign, rule.pivot_floor):
        factor.signs[size], path.states[atom] = sign, _ACTIVE
    else:
        path.states[atom] = _SPANNED


@step
def _leave(path: _Path, slot: int) -> None:
    for atom in range(path.states.size):
        if path.states[atom] == _SPANNED:
            path.states[atom] = _FREE
    path.states[path.factor.atoms[slot]] = _FREE
    remove(path.factor, slot)
