"""Adaptive matching pursuit, for the spike-and-slab prior."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.checks import Array, amount, count, real_array
from solvers.core.codes import Codes, Stop, empty_codes, write_code
from solvers.core.interface import public
from solvers.core.problem import Problem
from solvers.core.result import Result
from solvers.exact.active_set import refit
from solvers.kernels.cholesky import (
    Factor,
    append,
    back_substitute,
    descend,
    gather_products,
    new_factor,
    remove,
)
from solvers.kernels.gram import GramSource, gram_product, gram_row
from solvers.kernels.jit import kernel, step

# Without `rho`, an atom must explain this fraction of ‖b‖² to be worth its place.
_DEFAULT_RHO = 1e-5
# The smallest relative Cholesky pivot. A smaller one lets rounding errors steer the search.
_MIN_PIVOT = 1e-9


@public
def amp(
    A: Atoms,
    b: ArrayLike,
    *,
    rho: ArrayLike | None = None,
    lam: float = 0.0,
    nonnegative: bool = False,
    n_nonzero: int | None = None,
    restarts: int = 0,
    polish: bool = True,
    max_iter: int = 100_000,
    n_jobs: int | None = None,
) -> Result:
    """Seek the MAP code under a spike-and-slab prior, by adaptive matching pursuit.

    The cost is ‖b − Ax‖² + lam·‖x‖² + Σ rho[i] over the support. The support starts as the
    atoms of negative `rho`. Each step adds or removes the one atom that is certain to lower the
    cost most, and the search ends at a local minimum, where no such atom is left.

    Parameters
    ----------
    A : array_like of shape (n, m), or Dictionary
    b : array_like of shape (n,) or (n, p)
    rho : float or array_like of shape (m,), optional
        The penalty for using an atom; by default 1e-5·‖b‖². For noise of variance σ², 2σ²·log(m)
        keeps out most atoms that would fit only noise.
    lam : float
        The weight of the slab's ℓ2 penalty.
    nonnegative : bool
        Keep x ≥ 0. Each fit is then an exact active-set solve, where the paper suggests ADMM.
    n_nonzero : int, optional
        Add no atom to a support of this size.
    restarts : int
        Not in the paper. This many times, drop the weaker part of the support and search again;
        keep the code of least cost. It escapes nearly all poor local minima.
    polish : bool
        Refit exactly a code that is not the least-squares fit on its support.
    max_iter, n_jobs : int
        The most steps, and the threads.

    References
    ----------
    Vu, Mousavi and Monga, "Adaptive Matching Pursuit for Sparse Signal Recovery", 2017, §2.
    arXiv:1610.08495

    Examples
    --------
    >>> amp([[1, 0, 0.6], [0, 1, 0.8]], [3, 4.1], rho=0.1).coef.round(1)
    array([0. , 0. , 5.1])
    """
    batch = Batch.of(A, b)
    dictionary = batch.dictionary._in_double() if batch.dictionary._is_small else batch.dictionary
    n, m = dictionary.shape
    rhos = np.full(m, _DEFAULT_RHO) if rho is None else _checked_rho(rho, m)
    limit = batch.support_limit(n_nonzero)
    if amount("lam", lam) > 0 and n_nonzero is None:  # the slab makes any atoms independent
        limit = min(m, 4 * n + int(np.sum(rhos < 0)))
    rule = _Rule(
        rho=rhos,
        relative=rho is None,
        squared_norms=dictionary.norms.astype(np.float64) ** 2 + lam,
        lam=float(lam),
        nonnegative=bool(nonnegative),
        restarts=count("restarts", restarts, minimum=0),
        max_iter=count("max_iter", max_iter),
        rounding=batch.dictionary._rounding,
        pivot_floor=max(dictionary._pivot_floor, _MIN_PIVOT),
    )
    gram = dictionary._gram_if_it_pays((len(batch) - 1) * limit / 4, n_jobs)

    def solve_chunk(chunk: Chunk) -> Codes:
        signals, squared_norms = chunk.signals, chunk.squared_norms
        codes = empty_codes(len(signals), limit, dictionary.dtype)
        search = _Search(
            dictionary._gram_source(gram),
            new_factor(limit),
            np.empty(m, dictionary.dtype),
            np.empty(m, np.bool_),
        )
        _code_all(search, dictionary._correlate(signals), squared_norms, rule, codes)
        return codes

    problem = Problem(
        nonnegative=rule.nonnegative,
        fits_support=not lam,
        polisher=refit if polish and not lam else None,
    )
    return batch.solve(problem, solve_chunk, n_jobs, dictionary=dictionary)


def _checked_rho(rho: ArrayLike, m: int) -> Array:
    rho = real_array("rho", rho)
    if rho.shape not in ((), (m,)) or not np.isfinite(rho).all():
        raise ValueError(f"rho must be one finite number, or {m} of them")
    return np.full(m, rho, np.float64)


class _Rule(NamedTuple):
    rho: Array
    relative: bool  # rho is a fraction of ‖b‖²
    squared_norms: Array  # ‖atom‖² + lam
    lam: float
    nonnegative: bool
    restarts: int
    max_iter: int
    rounding: float
    pivot_floor: float


class _Search(NamedTuple):
    source: GramSource
    factor: Factor
    products: Array  # scratch, one entry per atom
    dependent: Array  # atoms that were found to lie in the support's span


@kernel
def _code_all(search: _Search, Atb: Array, squared_norms: Array, rule: _Rule, codes: Codes) -> None:
    factor = search.factor
    for signal in range(squared_norms.size):
        unit = squared_norms[signal] if rule.relative else 1.0
        factor.size[0], minimum = 0, math.inf
        for attempt in range(rule.restarts + 1):
            if attempt:
                _keep_strongest(factor, factor.size[0] // (2 + attempt % 4), rule)
            n_iter, stop = _minimise(search, Atb[signal], squared_norms[signal], rule)
            cost = _cost(factor, unit, rule)
            if cost < minimum:
                minimum = cost
                write_code(codes, signal, factor.atoms[: factor.size[0]], factor.coef, n_iter, stop)


@step
def _cost(factor: Factor, unit: float, rule: _Rule) -> float:
    """The cost, less the part that no choice of support changes."""
    cost = 0.0
    for slot in range(factor.size[0]):
        cost += unit * max(rule.rho[factor.atoms[slot]], 0.0) - factor.rhs[slot] ** 2
    return cost


@step
def _keep_strongest(factor: Factor, number: int, rule: _Rule) -> None:
    while factor.size[0] > number:
        weakest, minimum = 0, math.inf
        for slot in range(factor.size[0]):
            weight = rule.squared_norms[factor.atoms[slot]] * factor.coef[slot] ** 2
            if weight < minimum:
                weakest, minimum = slot, weight
        remove(factor, weakest)


@step
def _minimise(search: _Search, Atb: Array, squared_norm: float, rule: _Rule) -> tuple[int, int]:
    factor = search.factor
    unit = squared_norm if rule.relative else 1.0
    for atom in range(Atb.size):
        search.dependent[atom] = False
    for atom in factor.atoms[: factor.size[0]]:
        search.dependent[atom] = True
    for atom in range(Atb.size):
        if rule.rho[atom] < 0 and not search.dependent[atom]:
            _insert(search, atom, Atb[atom], rule)
    for n_iter in range(rule.max_iter + 1):
        if rule.nonnegative:
            descend(factor)
        else:
            back_substitute(factor, factor.rhs, factor.coef)
        atom, gain = _best_insertion(search, Atb, unit, rule)
        slot, saving = _best_removal(factor, unit, rule)
        if max(gain, saving) <= rule.rounding**2 * squared_norm:
            return n_iter, Stop.LOCAL_MINIMUM.value
        if gain > saving and factor.size[0] == factor.atoms.size:
            if saving <= 0:
                return n_iter, Stop.N_NONZERO.value
            gain = 0.0
        if n_iter == rule.max_iter or search.source.interrupted[0]:
            break
        if gain > saving:
            _insert(search, atom, Atb[atom], rule)
        else:
            remove(factor, slot)
            for other in range(Atb.size):
                search.dependent[other] = False
    return rule.max_iter, Stop.MAX_ITER.value


@step
def _insert(search: _Search, atom: int, correlation: float, rule: _Rule) -> None:
    factor, size = search.factor, search.factor.size[0]
    gram_row(search.source, atom, search.products)
    gather_products(factor, search.products)
    squared_norm = search.products[atom] + rule.lam
    if append(factor, atom, squared_norm, np.float64(correlation), rule.pivot_floor):
        factor.signs[size] = 1.0
    else:
        search.dependent[atom] = True


@step
def _best_insertion(search: _Search, Atb: Array, unit: float, rule: _Rule) -> tuple[int, float]:
    """Lemma 2: the atom whose arrival is sure to lower the cost most, and by how much."""
    factor, fitted = search.factor, search.products
    support = factor.atoms[: factor.size[0]]
    gram_product(search.source, support, factor.coef, fitted)
    for atom in support:
        fitted[atom] = Atb[atom]
    best, best_gain = -1, 0.0
    for atom in range(Atb.size):
        correlation = np.float64(Atb[atom] - fitted[atom])
        if search.dependent[atom] or correlation == 0 or (rule.nonnegative and correlation < 0):
            continue
        # An atom of negative rho is always counted, even while its coefficient is 0.
        gain = correlation * correlation / rule.squared_norms[atom] - unit * max(
            rule.rho[atom], 0.0
        )
        if gain > best_gain:
            best, best_gain = atom, gain
    return best, best_gain


@step
def _best_removal(factor: Factor, unit: float, rule: _Rule) -> tuple[int, float]:
    """Lemma 3: the slot whose removal is sure to lower the cost most, and by how much."""
    best, best_saving = -1, 0.0
    for slot in range(factor.size[0]):
        atom = factor.atoms[slot]
        saving = unit * rule.rho[atom] - rule.squared_norms[atom] * factor.coef[slot] ** 2
        if saving > best_saving:
            best, best_saving = slot, saving
    return best, best_saving
