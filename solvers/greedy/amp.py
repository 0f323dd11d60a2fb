"""Adaptive matching pursuit, for the spike-and-slab prior."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.calling import public
from solvers.core.checks import Array, amount, count, real_array
from solvers.core.codes import Codes, Stop, empty_codes
from solvers.core.goal import Goal
from solvers.core.result import Result
from solvers.exact.active_set import refit
from solvers.kernels.cholesky import Factor, append, back_substitute, descend, new_factor, remove
from solvers.kernels.gram import GramSource, gram_product, gram_row
from solvers.kernels.jit import kernel, step
from solvers.kernels.output import write_code

# Without `rho`, an atom must explain this share of the signal's energy to be worth its place.
_DEFAULT_PRICE = 1e-5
# The share of an atom's energy that must be new. Less lets rounding errors steer the search.
_LEAST_PIVOT = 1e-9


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
    max_iter: int = 100_000,
    n_jobs: int | None = None,
) -> Result:
    """Seek the MAP code under a spike-and-slab prior, by adaptive matching pursuit.

    The cost is ‖b − Ax‖² + lam·‖x‖² + Σ rho[i] over the support. The support starts as the
    atoms of negative price. Each step adds or removes the one atom that is sure to lower the
    cost most, and the search ends at a local minimum, where no such atom is left.

    Parameters
    ----------
    A : array_like of shape (n, m), or Dictionary
    b : array_like, shape (n,) or (n, p)
    rho : float or array_like of shape (m,), optional
        The price of using an atom; by default 1e-5·‖b‖². For noise of deviation σ, 2σ²·log(m)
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
    max_iter, n_jobs : int
        The most steps, and the threads.

    References
    ----------
    Vu, Mousavi and Monga, "Adaptive Matching Pursuit for Sparse Signal Recovery", §2.
    """
    batch = Batch.of(A, b)
    dictionary = batch.dictionary.in_double() if batch.dictionary.is_small else batch.dictionary
    n, m = dictionary.shape
    prices = np.full(m, _DEFAULT_PRICE) if rho is None else _checked_prices(rho, m)
    limit = batch.support_limit(n_nonzero)
    if amount("lam", lam) > 0 and n_nonzero is None:  # the slab makes any atoms independent
        limit = min(m, 4 * n + int(np.sum(prices < 0)))
    rule = _Rule(
        prices=prices,
        relative=rho is None,
        energies=dictionary.norms.astype(np.float64) ** 2 + lam,
        lam=float(lam),
        nonnegative=bool(nonnegative),
        restarts=count("restarts", restarts, least=0),
        max_iter=count("max_iter", max_iter),
        rounding=batch.dictionary.rounding,
        pivot_floor=max(dictionary.pivot_floor, _LEAST_PIVOT),
    )
    gram = dictionary.gram_if_it_pays((len(batch) - 1) * limit / 4, n_jobs)

    def solve_chunk(chunk: Chunk) -> Codes:
        signals, energies, _ = chunk
        codes = empty_codes(len(signals), limit, dictionary.dtype)
        search = _Search(
            dictionary.gram_source(gram),
            new_factor(limit),
            np.empty(m, dictionary.dtype),
            np.empty(m, np.bool_),
        )
        _code_all(search, dictionary.correlate(signals), energies, rule, codes)
        return codes

    goal = Goal(nonnegative=rule.nonnegative, fits_support=not lam, refine=None if lam else refit)
    return batch.solve(goal, solve_chunk, n_jobs, dictionary=dictionary)


def _checked_prices(rho: ArrayLike, m: int) -> Array:
    prices = real_array("rho", rho)
    if prices.shape not in ((), (m,)) or not np.isfinite(prices).all():
        raise ValueError(f"rho must be one finite number, or {m} of them")
    return np.full(m, prices, np.float64)


class _Rule(NamedTuple):
    prices: Array
    relative: bool  # prices are shares of the signal's energy
    energies: Array  # ‖atom‖² + lam
    lam: float
    nonnegative: bool
    restarts: int
    max_iter: int
    rounding: float
    pivot_floor: float


class _Search(NamedTuple):
    source: GramSource
    factor: Factor
    products: Array  # scratch, one entry an atom
    dependent: Array  # atoms that were found to lie in the support's span


@kernel
def _code_all(
    search: _Search, correlations: Array, energies: Array, rule: _Rule, codes: Codes
) -> None:
    factor = search.factor
    for signal in range(energies.size):
        unit = energies[signal] if rule.relative else 1.0
        factor.size[0], least = 0, math.inf
        for attempt in range(rule.restarts + 1):
            if attempt:
                _keep_strongest(factor, factor.size[0] // (2 + attempt % 4), rule)
            n_iter, stop = _minimise(search, correlations[signal], energies[signal], rule)
            cost = _cost(factor, unit, rule)
            if cost < least:
                least = cost
                write_code(codes, signal, factor.atoms[: factor.size[0]], factor.coef, n_iter, stop)


@step
def _cost(factor: Factor, unit: float, rule: _Rule) -> float:
    """The cost, less the part that no choice of support changes."""
    cost = 0.0
    for slot in range(factor.size[0]):
        cost += unit * max(rule.prices[factor.atoms[slot]], 0.0) - factor.rhs[slot] ** 2
    return cost


@step
def _keep_strongest(factor: Factor, number: int, rule: _Rule) -> None:
    while factor.size[0] > number:
        weakest, least = 0, math.inf
        for slot in range(factor.size[0]):
            weight = rule.energies[factor.atoms[slot]] * factor.coef[slot] ** 2
            if weight < least:
                weakest, least = slot, weight
        remove(factor, weakest)


@step
def _minimise(search: _Search, correlations: Array, energy: float, rule: _Rule) -> tuple[int, int]:
    factor = search.factor
    unit = energy if rule.relative else 1.0
    for atom in range(correlations.size):
        search.dependent[atom] = False
    for atom in factor.atoms[: factor.size[0]]:
        search.dependent[atom] = True
    for atom in range(correlations.size):
        if rule.prices[atom] < 0 and not search.dependent[atom]:
            _insert(search, atom, correlations[atom], rule)
    for n_iter in range(rule.max_iter + 1):
        if rule.nonnegative:
            descend(factor)
        else:
            back_substitute(factor, factor.rhs, factor.coef)
        atom, gain = _best_insertion(search, correlations, unit, rule)
        slot, saving = _best_removal(factor, unit, rule)
        if max(gain, saving) <= rule.rounding**2 * energy:
            return n_iter, Stop.LOCAL_MINIMUM.value
        if gain > saving and factor.size[0] == factor.atoms.size:
            if saving <= 0:
                return n_iter, Stop.N_NONZERO.value
            gain = 0.0
        if n_iter == rule.max_iter or search.source.interrupted[0]:
            break
        if gain > saving:
            _insert(search, atom, correlations[atom], rule)
        else:
            remove(factor, slot)
            for other in range(correlations.size):
                search.dependent[other] = False
    return rule.max_iter, Stop.MAX_ITER.value


@step
def _insert(search: _Search, atom: int, correlation: float, rule: _Rule) -> None:
    factor, size = search.factor, search.factor.size[0]
    gram_row(search.source, atom, search.products)
    for slot in range(size):
        factor.work[slot] = search.products[factor.atoms[slot]]
    energy = search.products[atom] + rule.lam
    if append(factor, atom, energy, np.float64(correlation), rule.pivot_floor):
        factor.signs[size] = 1.0
    else:
        search.dependent[atom] = True


@step
def _best_insertion(
    search: _Search, correlations: Array, unit: float, rule: _Rule
) -> tuple[int, float]:
    """Lemma 2: the atom whose arrival is sure to lower the cost most, and by how much."""
    factor, fitted = search.factor, search.products
    support = factor.atoms[: factor.size[0]]
    gram_product(search.source, support, factor.coef, fitted)
    for atom in support:
        fitted[atom] = correlations[atom]
    best, best_gain = -1, 0.0
    for atom in range(correlations.size):
        pull = np.float64(correlations[atom] - fitted[atom])
        if search.dependent[atom] or pull == 0 or (rule.nonnegative and pull < 0):
            continue
        # An atom of negative price is always paid for, even while its coefficient rests at 0.
        gain = pull * pull / rule.energies[atom] - unit * max(rule.prices[atom], 0.0)
        if gain > best_gain:
            best, best_gain = atom, gain
    return best, best_gain


@step
def _best_removal(factor: Factor, unit: float, rule: _Rule) -> tuple[int, float]:
    """Lemma 3: the slot whose removal is sure to lower the cost most, and by how much."""
    best, best_saving = -1, 0.0
    for slot in range(factor.size[0]):
        atom = factor.atoms[slot]
        saving = unit * rule.prices[atom] - rule.energies[atom] * factor.coef[slot] ** 2
        if saving > best_saving:
            best, best_saving = slot, saving
    return best, best_saving
