"""Least squares over x ≥ 0 with Σx = s: the nearest point of a polytope (Wolfe, 1976).

With P = sA − b1ᵀ, that is the least ‖Pw‖ over weights that sum to 1. They are u / Σu, where u ≥ 0
minimises ‖Pu‖² + ρ(Σu − 1)² for any ρ > 0. So non-negative least squares finds them exactly, with
no large weight on the sum. The Gram matrix of that problem differs by signal, and is never stored.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.checks import Array, amount
from solvers.core.codes import Code, Codes, Stop, empty_codes, write_code
from solvers.core.dictionary import Dictionary
from solvers.core.problem import Problem
from solvers.core.result import Result
from solvers.exact.active_set import solve_from
from solvers.kernels.cholesky import Factor, append, descend, new_factor
from solvers.kernels.gram import GramSource, gram_product, gram_row
from solvers.kernels.jit import kernel, step

_TOL = 1e-7
# Only a guess at the atoms that a signal tries, to judge whether the Gram matrix pays.
_LIKELY_STEPS = 20
# Steps per atom that the support can hold, before the search is taken to be cycling.
_MAX_STEPS_PER_ATOM = 100


def solve_on_simplex(
    A: Atoms, b: ArrayLike, *, sum_to: float, polish: bool, n_jobs: int | None
) -> Result:
    batch, total = Batch.of(A, b), amount("sum_to", sum_to, positive=True)
    dictionary, (n, m) = batch.dictionary._in_double(), batch.dictionary.shape
    polisher = _polish if polish else None
    problem = Problem("simplex", nonnegative=True, tol=_TOL, total=total, polisher=polisher)
    gram = batch.gram_if_it_pays(dictionary, len(batch) * _LIKELY_STEPS, n_jobs)
    if dictionary._is_matrix_free:
        gram = dictionary._build_gram(n_jobs)
    rule = _Rule(total, dictionary.norms**2, dictionary._rounding, dictionary._pivot_floor)

    def solve_chunk(chunk: Chunk) -> Codes:
        limit, source = min(n + 1, m), dictionary._gram_source(gram)
        codes = empty_codes(len(chunk.signals), limit, dictionary.dtype)
        Atb, squared_norms = dictionary._correlate(chunk.signals), chunk.squared_norms
        scratch = new_factor(limit), np.empty(m)
        _code_all(source, Atb / total, squared_norms / total**2, rule, *scratch, codes)
        return codes

    return batch.solve(problem, solve_chunk, n_jobs, is_costly=True, dictionary=dictionary)


def _polish(dictionary: Dictionary, signal: Array, code: Code, problem: Problem) -> Code:
    """Solve the same problem in u, on a QR factor."""
    offsets = problem.total * dictionary._atoms(np.arange(dictionary.shape[1])) - signal
    weight = np.linalg.norm(offsets, axis=1).min() or 1.0
    atoms = Dictionary(np.column_stack([offsets, np.full(len(offsets), weight)]).T)
    found = solve_from(atoms, np.append(0 * signal, weight), code, Problem(nonnegative=True))
    weights = found.weights * (problem.total / found.weights.sum())
    residual = signal - weights @ dictionary._atoms(found.atoms)
    return Code(found.atoms, weights, found.n_iter, Stop.OPTIMAL, residual)


class _Rule(NamedTuple):
    total: float
    squared_norms: Array  # of the atoms
    rounding: float
    pivot_floor: float


@kernel
def _code_all(
    source: GramSource,
    Atb: Array,
    squared_norms: Array,
    rule: _Rule,
    factor: Factor,
    products: Array,
    codes: Codes,
) -> None:
    """The signals have been divided by the total."""
    for i in range(squared_norms.size):
        n_iter, stop = _pursue(source, Atb[i], squared_norms[i], rule, factor, products)
        u, scale = factor.coef[: factor.size[0]], 0.0
        for value in u:
            scale += value
        for slot in range(u.size):
            u[slot] *= rule.total / scale
        write_code(codes, i, factor.atoms[: u.size], u, n_iter, stop)


@step
def _pursue(
    source: GramSource,
    Atb: Array,
    squared_norm: float,
    rule: _Rule,
    factor: Factor,
    products: Array,
) -> tuple[int, int]:
    """Start from the nearest atom. Its squared distance is ρ, which keeps Σu between ½ and 1."""
    atom, nearest = 0, np.inf
    for j in range(Atb.size):
        distance = rule.squared_norms[j] - 2 * Atb[j] + squared_norm
        if distance < nearest:
            atom, nearest = j, distance
    scale = squared_norm + rule.squared_norms[atom]
    rho, factor.size[0] = max(nearest, 1e-6 * scale) if scale else 1.0, 0
    for n_iter in range(1, _MAX_STEPS_PER_ATOM * factor.atoms.size):
        size, offset = factor.size[0], squared_norm + rho - Atb[atom]
        if not source.gram.size:
            gram_row(source, atom, products)
        for slot in range(size):
            other = factor.atoms[slot]
            product = source.gram[atom, other] if source.gram.size else products[other]
            factor.work[slot] = product - Atb[other] + offset
        own = rule.squared_norms[atom] - Atb[atom] + offset
        if source.interrupted[0] or not append(factor, atom, own, rho, rule.pivot_floor):
            return n_iter, Stop.OPTIMAL.value  # as far as rounding lets it tell
        factor.signs[size] = 1.0
        descend(factor)
        support, u = factor.atoms[: factor.size[0]], factor.coef
        gram_product(source, support, u, products)
        total = overlap = 0.0
        for slot in range(support.size):
            total, overlap = total + u[slot], overlap + u[slot] * Atb[support[slot]]
            products[support[slot]] = np.inf
        level = (squared_norm + rho) * total - overlap - rho  # of each aᵀ(Σu·b − Au) on the support
        entered, atom, best = atom, -1, level + rule.rounding * scale
        for j in range(Atb.size):
            correlation = total * Atb[j] - products[j]
            if correlation > best:
                atom, best = j, correlation
        if atom < 0 or atom == entered:
            return n_iter, Stop.OPTIMAL.value
    return n_iter, Stop.STALLED.value
