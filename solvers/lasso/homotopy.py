"""The homotopy method: the LASSO's piecewise-linear path, followed from x = 0."""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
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
from solvers.core.interface import public
from solvers.core.problem import Candidate, Problem, penalties, squared, threshold
from solvers.core.result import Result
from solvers.exact.path import breakpoints, follow, polish_path
from solvers.kernels.cholesky import Factor, append, back_substitute, new_factor, refit, remove
from solvers.kernels.gram import GramSource, gram_product, gram_row
from solvers.kernels.jit import kernel, step
from solvers.kernels.output import write_code
from solvers.kernels.vectors import add_scaled, copy, dot

_MAX_STEPS = 100_000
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
    max_iter: int = _MAX_STEPS,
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
        With one per atom, they fall in proportion, and 0 leaves an atom free.
    nonnegative : bool
        Keep x ≥ 0.
    n_nonzero : int, optional
        Stop where the support would outgrow this.
    max_residual : float, optional
        Stop where ‖b − Ax‖ falls to this.
    tol : float
        Pass over breakpoints within this fraction of `lam`.
    max_iter, n_jobs : int
        The most breakpoints, and the threads.

    References
    ----------
    Yang, Ganesh, Zhou, Sastry and Ma, "A Review of Fast ℓ1-Minimization Algorithms", §2.2.
    """
    batch = Batch.of(A, b)
    dictionary, max_iter = batch.dictionary.in_double(), count("max_iter", max_iter)
    problem = _make_problem(batch, lam, nonnegative, n_nonzero, max_residual, tol)
    if (
        nonnegative
        or dictionary.is_matrix_free
        or (problem.lam is not None and np.ptp(problem.lam))
    ):

        def follow_each(chunk: Chunk) -> Candidate:
            each = [follow(dictionary, signal, problem, max_iter) for signal in chunk.signals]
            return Candidate(codes_from(each), np.array([code.dual for code in each]))

        return batch.solve(problem, follow_each, n_jobs, dictionary=dictionary)
    rule = _make_rule(batch, problem, max_iter)
    gram = dictionary.gram_if_it_pays((len(batch) - 1) * rule.limit / 2 + rule.limit / 8, n_jobs)

    def solve_chunk(chunk: Chunk) -> Candidate:
        codes = empty_codes(len(chunk.signals), rule.limit, dictionary.dtype)
        path, slopes = _new_path(dictionary, gram, rule), np.empty_like(codes.weights)
        _code_all(
            path, dictionary.correlate(chunk.signals), chunk.squared_norms, rule, codes, slopes
        )
        codes = trim_codes(codes)
        if rule.lam:
            return Candidate(codes)
        # With no penalty the residual vanishes, and its last direction is the dual.
        slopes = dense_codes(
            codes._replace(weights=slopes[: len(codes.atoms)]), dictionary.shape[1]
        )
        negligible = dictionary.given_noise / 4 * np.sqrt(chunk.squared_norms)[owners(codes)]
        kept = np.abs(codes.weights) * dictionary.norms[codes.atoms] > negligible
        return Candidate(keep_entries(codes, kept), dictionary.synthesize(slopes))

    return batch.solve(problem, solve_chunk, n_jobs, dictionary=dictionary)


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
    problem = _make_problem(batch, amount("lam", lam), False, n_nonzero, None, 0.0)
    points = {}
    for t, code in islice(breakpoints(dictionary, signal, problem), _MAX_STEPS):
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
    max_atom_norm: float


class _Path(NamedTuple):
    source: GramSource
    factor: Factor  # its targets are the signs, so that it solves for the direction of x
    direction: Array
    correlations: Array  # Aᵀr
    rates: Array  # how fast each correlation falls with λ
    states: Array
    at: Array  # λ and ‖r‖²


def _make_problem(
    batch: Batch,
    lam: ArrayLike,
    nonnegative: bool,
    n_nonzero: int | None,
    max_residual: float | None,
    tol: float,
) -> Problem:
    lams = penalties(lam, batch.dictionary.shape[1])
    return Problem(
        convex="lasso" if lams.any() else "min_l1_fit",
        lam=lams if lams.any() else None,
        nonnegative=bool(nonnegative),
        tol=amount("tol", tol),
        limit=batch.asked_limit(n_nonzero),
        max_residual=threshold("max_residual", max_residual),
        polisher=polish_path,
    )


def _make_rule(batch: Batch, problem: Problem, max_iter: int) -> _Rule:
    double, lam = (
        batch.dictionary.in_double(),
        0.0 if problem.lam is None else float(problem.lam[0]),
    )
    return _Rule(
        lam=lam,
        last_breakpoint=lam * (1 + problem.tol),
        limit=batch.support_limit(problem.limit),
        limit_was_asked=problem.limit is not None,
        bound=squared(problem.max_residual),
        max_iter=max_iter,
        rounding=batch.dictionary.rounding,
        pivot_floor=100 * double.pivot_floor,
        max_atom_norm=float(double.norms.max()),
    )


def _new_path(dictionary: Dictionary, gram: Array | None, rule: _Rule) -> _Path:
    m = dictionary.shape[1]
    return _Path(
        source=dictionary.gram_source(gram),
        factor=new_factor(rule.limit),
        direction=np.empty(rule.limit),
        correlations=np.empty(m),
        rates=np.empty(m),
        states=np.empty(m, np.int8),
        at=np.empty(2),
    )


@kernel
def _code_all(
    path: _Path, Atb: Array, squared_norms: Array, rule: _Rule, codes: Codes, slopes: Array
) -> None:
    factor = path.factor
    for signal in range(squared_norms.size):
        _begin(path, Atb[signal], squared_norms[signal], rule)
        n_iter, stop = 0, 0
        while not stop and n_iter < rule.max_iter and not path.source.interrupted[0]:
            stop = _advance(path, squared_norms[signal], rule)
            n_iter += 1
        refit(factor, Atb[signal], path.at[0])  # sheds the steps' rounding errors
        support = factor.atoms[: factor.size[0]]
        if not stop:  # so long a path is cycling on rounding errors
            stop = Stop.STALLED.value if n_iter == _MAX_STEPS else Stop.MAX_ITER.value
        write_code(codes, signal, support, factor.coef, n_iter, stop)
        back_substitute(factor, factor.rhs, slopes[codes.starts[signal] :])


@step
def _begin(path: _Path, Atb: Array, squared_norm: float, rule: _Rule) -> None:
    copy(path.correlations, Atb)
    path.factor.size[0] = 0
    path.at[0], path.at[1] = rule.lam, squared_norm
    for atom in range(Atb.size):
        path.states[atom] = _FREE
        path.at[0] = max(path.at[0], abs(Atb[atom]))


@step
def _advance(path: _Path, squared_norm: float, rule: _Rule) -> int:
    """Go to the next breakpoint and change the support there, or go to the end and stop."""
    factor, size, lam = path.factor, path.factor.size[0], path.at[0]
    if path.at[1] <= rule.bound:
        return Stop.MAX_RESIDUAL.value
    back_substitute(factor, factor.rhs, path.direction)
    gram_product(path.source, factor.atoms[:size], path.direction, path.rates)
    entering, to_entry = _next_entry(path, lam)
    leaving, to_exit = _next_exit(path)
    next_lam, stop = lam - min(to_entry, to_exit), 0
    noise = max(rule.rounding, 1e-12) * rule.max_atom_norm * math.sqrt(squared_norm)
    if next_lam <= max(rule.last_breakpoint, noise):
        next_lam, stop = rule.lam, Stop.OPTIMAL.value

    slope = dot(factor.rhs[:size], factor.rhs)  # of ‖r‖² against λ²
    residual = path.at[1] - slope * (lam * lam - next_lam * next_lam)
    if residual < rule.bound:
        next_lam = math.sqrt(next_lam * next_lam + (rule.bound - residual) / slope)
        residual, stop = rule.bound, Stop.MAX_RESIDUAL.value
    add_scaled(factor.coef[:size], lam - next_lam, path.direction)
    add_scaled(path.correlations, next_lam - lam, path.rates)
    path.at[0], path.at[1] = next_lam, residual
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
    """The free atom whose correlation first reaches ±λ, and how far λ falls until then."""
    best, nearest = -1, lam
    for atom in range(path.correlations.size):
        correlation, rate = path.correlations[atom], path.rates[atom]
        ahead = correlation - nearest * rate
        if abs(ahead) > lam - nearest and path.states[atom] == _FREE:
            sign = math.copysign(1.0, ahead)
            closing = 1 - sign * rate
            if closing > 1e-11:  # else it moves along the boundary, and need not enter
                best, nearest = atom, min(max(lam - sign * correlation, 0.0) / closing, nearest)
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
    sign = math.copysign(1.0, path.correlations[atom])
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
