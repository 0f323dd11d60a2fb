"""The homotopy method: the LASSO's piecewise-linear path, followed from x = 0."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, residual_bound
from solvers.core.checks import Array, amount, count, require_finite
from solvers.core.dictionary import Dictionary
from solvers.core.result import Codes, Result, Stop, empty_codes
from solvers.kernels.cholesky import Factor, append, back_substitute, new_factor, refit, remove
from solvers.kernels.gram import GramSource, gram_product, gram_row
from solvers.kernels.jit import kernel, step
from solvers.kernels.output import exhausted, write_code
from solvers.kernels.vectors import add_scaled, copy, dot

_MOST_STEPS = 100_000
# An atom is free to enter, on the support, or barred because the support spans it.
_FREE, _ACTIVE, _SPANNED = 0, 1, 2


def homotopy(
    A: Atoms,
    b: ArrayLike,
    *,
    lam: float = 0.0,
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
    A : array_like of shape (n, m), or Dictionary
    b : array_like, shape (n,) or (n, p)
    lam : float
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
    dictionary = batch.dictionary.in_double()
    rule = _make_rule(batch, lam, n_nonzero, max_residual, tol, max_iter)
    gram = dictionary.gram_if_it_pays((len(batch) - 1) * rule.limit / 2 + rule.limit / 8, n_jobs)

    def solve_chunk(signals: Array, energies: Array) -> Codes:
        codes = empty_codes(len(signals), rule.limit, dictionary.dtype)
        path = _new_path(dictionary, gram, rule)
        _code_all(path, dictionary.correlate(signals), energies, rule, codes)
        return codes

    return batch.solve("homotopy", solve_chunk, n_jobs, dictionary=dictionary)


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
    require_finite("b", energy := signal @ signal)
    rule = _make_rule(batch, lam, n_nonzero, None, 0.0, _MOST_STEPS)
    path = _new_path(dictionary, dictionary.gram_if_it_pays(rule.limit / 8, None), rule)
    _begin(path, dictionary.correlate(signal[None])[0], energy, rule)
    points = {}
    for _ in range(_MOST_STEPS):
        stop = _advance(path, energy, rule)
        size, coef = path.factor.size[0], np.zeros(dictionary.shape[1], batch.dictionary.dtype)
        coef[path.factor.atoms[:size]] = path.factor.coef[:size]
        points[path.at[0]] = coef
        if stop:
            break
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


def _make_rule(
    batch: Batch,
    lam: float,
    n_nonzero: int | None,
    max_residual: float | None,
    tol: float,
    max_iter: int,
) -> _Rule:
    double, limit = batch.dictionary.in_double(), batch.support_limit(n_nonzero)
    return _Rule(
        lam=amount("lam", lam),
        last_breakpoint=float(lam) * (1 + amount("tol", tol)),
        limit=limit,
        limit_was_asked=limit == n_nonzero,
        bound=residual_bound(max_residual),
        max_iter=count("max_iter", max_iter),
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
def _code_all(path: _Path, correlations: Array, energies: Array, rule: _Rule, codes: Codes) -> None:
    factor = path.factor
    for signal in range(energies.size):
        _begin(path, correlations[signal], energies[signal], rule)
        n_iter, stop = 0, 0
        while not stop and n_iter < rule.max_iter:
            stop = _advance(path, energies[signal], rule)
            n_iter += 1
        refit(factor, correlations[signal], path.at[0])  # sheds the steps' rounding errors
        support = factor.atoms[: factor.size[0]]
        write_code(codes, signal, support, factor.coef, n_iter, stop or Stop.MAX_ITER.value)


@kernel
def _begin(path: _Path, correlations: Array, energy: float, rule: _Rule) -> None:
    copy(path.pulls, correlations)
    path.factor.size[0] = 0
    path.at[0], path.at[1] = rule.lam, energy
    for atom in range(correlations.size):
        path.states[atom] = _FREE
        path.at[0] = max(path.at[0], abs(correlations[atom]))


@kernel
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
    if residual < rule.bound and rule.bound > rule.rounding * energy:
        goal = math.sqrt(goal * goal + (rule.bound - residual) / slope)
        residual, stop = rule.bound, Stop.MAX_RESIDUAL.value
    elif stop and rule.lam == 0 and rule.bound >= 0:
        stop = exhausted(residual, energy, rule.bound, rule.rounding)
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
