"""The homotopy path in compiled code, on a Cholesky factor of the support's Gram matrix.

The penalties are λ·weights, and λ falls. Between breakpoints x and Aᵀr are linear in λ, and ‖r‖² is
linear in λ². An atom of weight 0 is on the support from the start, and has no sign to keep.
"""

import math
from typing import NamedTuple

import numpy as np

from solvers.core.checks import Array
from solvers.core.codes import Codes, Stop, empty_codes, trim_codes, write_code
from solvers.core.dictionary import Dictionary
from solvers.core.iteration import ratio
from solvers.core.problem import Problem, squared
from solvers.kernels.cholesky import (
    Factor,
    append,
    back_substitute,
    forward_substitute,
    gather_products,
    new_factor,
    remove,
)
from solvers.kernels.gram import GramSource, gram_product, gram_row
from solvers.kernels.jit import kernel, step
from solvers.kernels.simd import bits_of
from solvers.kernels.vectors import add_scaled, copy, dot, first_equal

# A path with more breakpoints than this is cycling on rounding errors.
MAX_STEPS = 100_000
# An atom whose correlation nears its penalty more slowly than this moves along the boundary.
_MIN_CLOSING_RATE = 1e-11
# The factor on the dictionary's smallest pivot. Rounding errors add up along a path.
_PIVOT_MARGIN = 100
# An atom is free to enter, on the support, or barred because the support spans it.
_FREE, _ACTIVE, _SPANNED = range(3)


class Rule(NamedTuple):
    """A problem as the kernel takes it."""

    weights: Array
    nonnegative: bool
    tol: float
    limit: int
    limit_was_asked: bool
    bound: float  # on the squared residual
    max_iter: int
    resolution: float  # the smallest λ that the data's precision can tell from 0, over ‖b‖
    pivot_floor: float


class _Path(NamedTuple):
    source: GramSource
    factor: Factor  # its targets are the signed weights, so that it solves for the direction of x
    direction: Array
    correlations: Array  # Aᵀr
    rates: Array  # how fast each correlation falls with λ
    falls: Array  # how far λ falls until each atom enters, as the bits of a float
    states: Array
    at: Array  # λ, ‖r‖², and λ at the last breakpoint


def make_rule(given: Dictionary, problem: Problem, max_iter: int) -> Rule:
    double = given._in_double()
    weights = np.ones(given.shape[1]) if problem.lam is None else problem.lam
    return Rule(
        weights=weights,
        nonnegative=problem.nonnegative,
        tol=problem.tol,
        limit=min(given.shape) if problem.limit is None else int(problem.limit),
        limit_was_asked=problem.limit is not None,
        bound=squared(problem.max_residual),
        max_iter=max_iter,
        resolution=given._given_rounding * float(ratio(double.norms, weights).max()),
        pivot_floor=_PIVOT_MARGIN * double._pivot_floor,
    )


def follow_paths(
    source: GramSource, Atb: Array, squared_norms: Array, lams: Array, rule: Rule
) -> tuple[Codes, Array, Array]:
    """The code at each of `lams`, −dx/dλ for each of its entries, and the last breakpoint's λ.

    There is one signal for each λ; or one for all of them, which must then be falling.
    """
    m, factor = Atb.shape[1], new_factor(rule.limit)
    vectors = np.empty(rule.limit), *np.empty((2, m)), *np.empty((2, m), np.int64), np.empty(3)
    codes = empty_codes(len(lams), rule.limit, Atb.dtype)
    slopes, last_lams = np.empty_like(codes.weights), np.empty(len(lams))
    _follow_all(
        _Path(source, factor, *vectors), Atb, squared_norms, lams, rule, codes, slopes, last_lams
    )
    return trim_codes(codes), slopes[: codes.starts[-1]], last_lams


@kernel
def _follow_all(
    path: _Path,
    Atb: Array,
    squared_norms: Array,
    lams: Array,
    rule: Rule,
    codes: Codes,
    slopes: Array,
    last_lams: Array,
) -> None:
    factor = path.factor
    for i in range(lams.size):
        path.source.current[0] = signal = min(i, len(Atb) - 1)
        if signal == i:
            _begin(path, Atb[i], squared_norms[i], lams[i], rule)
        n_iter, stop = 0, 0
        while not stop and n_iter < rule.max_iter and not path.source.interrupted[0]:
            stop = _advance(path, squared_norms[signal], lams[i], rule)
            n_iter += 1
        if not stop:
            stop = Stop.STALLED.value if n_iter == MAX_STEPS else Stop.MAX_ITER.value
        _refit(path, Atb[signal], rule)
        write_code(codes, i, factor.atoms[: factor.size[0]], factor.coef, n_iter, stop)
        back_substitute(factor, factor.rhs, slopes[codes.starts[i] :])
        last_lams[i] = path.at[2]


@step
def _begin(path: _Path, Atb: Array, squared_norm: float, lam: float, rule: Rule) -> None:
    """Start at the fit by the atoms of weight 0, where the first other one is about to enter."""
    factor, correlations = path.factor, path.correlations
    copy(correlations, Atb)
    factor.size[0], path.at[0], path.at[1] = 0, lam, squared_norm
    for atom in range(Atb.size):
        path.states[atom] = _FREE
        if rule.weights[atom] == 0:
            _enter(path, atom, rule)
    size = factor.size[0]
    if size:
        _refit(path, Atb, rule)
        gram_product(path.source, factor.atoms[:size], factor.coef, path.rates)
        add_scaled(correlations, -1.0, path.rates)
        for slot in range(size):
            factor.signs[slot] = 0.0
            path.at[1] -= factor.coef[slot] * Atb[factor.atoms[slot]]
    for atom in range(Atb.size):
        magnitude = correlations[atom] if rule.nonnegative else abs(correlations[atom])
        if magnitude > path.at[0] * rule.weights[atom] and rule.weights[atom] > 0:
            path.at[0] = magnitude / rule.weights[atom]


@step
def _advance(path: _Path, squared_norm: float, last_lam: float, rule: Rule) -> int:
    """Go to the next breakpoint and change the support there, or go to the end and stop."""
    factor, size, lam = path.factor, path.factor.size[0], path.at[0]
    path.at[2] = lam
    if path.at[1] <= rule.bound:
        return Stop.MAX_RESIDUAL.value
    back_substitute(factor, factor.rhs, path.direction)
    gram_product(path.source, factor.atoms[:size], path.direction, path.rates)
    leaving, to_exit = _next_exit(path)
    entering, to_entry = _next_entry(path, lam, min(to_exit, lam - last_lam), rule)
    next_lam, stop = lam - to_entry, 0
    is_last = entering < 0 and to_exit >= lam - last_lam
    floor = max(last_lam * (1 + rule.tol), rule.resolution * math.sqrt(squared_norm))
    if is_last or next_lam <= floor:
        next_lam, stop = last_lam, Stop.OPTIMAL.value

    slope = dot(factor.rhs[:size], factor.rhs)  # of ‖r‖² against λ²
    residual = path.at[1] - slope * (lam * lam - next_lam * next_lam)
    if residual < rule.bound and rule.bound > 0:
        next_lam = math.sqrt(next_lam * next_lam + (rule.bound - residual) / slope)
        residual, stop = rule.bound, Stop.MAX_RESIDUAL.value
    add_scaled(factor.coef[:size], lam - next_lam, path.direction)
    add_scaled(path.correlations, next_lam - lam, path.rates)
    path.at[0], path.at[1] = next_lam, residual
    if stop:
        return stop
    if entering < 0:
        _leave(path, leaving)
    elif size == rule.limit and rule.limit_was_asked:
        return Stop.N_NONZERO.value
    else:
        _enter(path, entering, rule)
    return Stop.RUNNING.value


@step
def _next_entry(path: _Path, lam: float, nearest: float, rule: Rule) -> tuple[int, float]:
    """The free atom that first meets its penalty before λ falls by `nearest`, and that fall."""
    correlations, rates, weights, falls = path.correlations, path.rates, rule.weights, path.falls
    smallest = beyond = bits_of(nearest)
    for atom in range(falls.size):  # no branch, and floats compared by their bits: it vectorises
        ahead = correlations[atom] - nearest * rates[atom]
        sign = 1.0 if rule.nonnegative else math.copysign(1.0, ahead)
        closing = weights[atom] - sign * rates[atom]
        fall = max(lam * weights[atom] - sign * correlations[atom], 0.0) / closing
        can_enter = (closing > _MIN_CLOSING_RATE * weights[atom]) & (path.states[atom] == _FREE)
        falls[atom] = bits_of(abs(fall)) if can_enter & (weights[atom] > 0) else beyond
        smallest = min(smallest, falls[atom])
    if smallest == beyond:
        return -1, nearest
    best = first_equal(falls, smallest)
    return best, falls.view(np.float64)[best]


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
def _enter(path: _Path, atom: int, rule: Rule) -> None:
    factor, size, row = path.factor, path.factor.size[0], path.rates
    if path.source.gram.size:
        gather_products(factor, path.source.gram[atom])
        squared_norm = path.source.gram[atom, atom]
    else:
        gram_row(path.source, atom, row)
        gather_products(factor, row)
        squared_norm = row[atom]
    sign = 1.0 if rule.nonnegative else math.copysign(1.0, path.correlations[atom])
    if append(factor, atom, squared_norm, sign * rule.weights[atom], rule.pivot_floor):
        factor.signs[size], path.states[atom] = sign, _ACTIVE
    else:
        path.states[atom] = _SPANNED


@step
def _leave(path: _Path, slot: int) -> None:
    states = path.states
    for atom in range(states.size):
        states[atom] = _ACTIVE if states[atom] == _ACTIVE else _FREE
    states[path.factor.atoms[slot]] = _FREE
    remove(path.factor, slot)


@step
def _refit(path: _Path, Atb: Array, rule: Rule) -> None:
    """Solve for the coefficients afresh, which sheds the steps' rounding errors."""
    factor = path.factor
    for slot in range(factor.size[0]):
        atom = factor.atoms[slot]
        factor.coef[slot] = Atb[atom] - path.at[0] * rule.weights[atom] * factor.signs[slot]
    forward_substitute(factor, factor.coef)
    back_substitute(factor, factor.coef, factor.coef)
    for slot in range(factor.size[0]):
        if rule.nonnegative and factor.coef[slot] < 0:
            factor.coef[slot] = 0.0
