"""Orthogonal matching pursuit, and its order-recursive form."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.checks import Array
from solvers.core.codes import Codes, Stop, empty_codes, write_code
from solvers.core.dictionary import is_matrix_free
from solvers.core.interface import public
from solvers.core.iteration import ratio
from solvers.core.problem import Problem, meets_bound, squared, threshold
from solvers.core.reductions import solve_reduced
from solvers.core.result import Result
from solvers.core.structure import is_structured
from solvers.exact.active_set import solve_from
from solvers.greedy.simplex import solve_on_simplex
from solvers.kernels.gram import GramSource, add_rows, gram_row, masked
from solvers.kernels.jit import kernel, step
from solvers.kernels.simd import bits_of
from solvers.kernels.vectors import aligned_empty, copy, first_equal
from solvers.matching.groups import solve_groups
from solvers.matching.mpl import solve_task
from solvers.matching.plan import make_task


@public
def omp(
    A: Atoms,
    b: ArrayLike,
    *,
    n_nonzero: int | None = None,
    max_residual: ArrayLike | None = None,
    nonnegative: bool = False,
    sum_to: float | None = None,
    groups: ArrayLike | None = None,
    joint: bool = False,
    mask: ArrayLike | None = None,
    polish: bool = True,
    n_jobs: int | None = None,
) -> Result:
    """Code signals by orthogonal matching pursuit.

    Each step adds the atom at the least angle to the residual, then projects the signal on
    the support. This is the batch form: it updates Aᵀr from orthogonalised Gram rows, finds
    ‖r‖² by subtraction, and solves for the coefficients once, at the end. For a sparse
    matrix, an operator or `nonnegative`, it runs as `bmpl` with one atom per step and no penalty,
    which is the same algorithm on a Cholesky factor.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator of shape (n, m), or Dictionary
    b : array_like of shape (n,) or (n, p)
    n_nonzero : int, optional
        Stop at this many atoms.
    max_residual : float or array_like of shape (p,), optional
        Stop once ‖b − Ax‖ is at most this. With neither limit, stop at the best possible fit.
    nonnegative : bool, default False
        Keep x ≥ 0: an atom leaves when its coefficient reaches 0. With no limit, this is NNLS.
    sum_to : float, optional
        With `nonnegative` and no limit, find the best fit whose coefficients have this sum.
    groups, joint, mask, polish
        As for `mpl`. They make it block OMP and simultaneous OMP. A and b may be complex.
    n_jobs : int, optional
        Threads; by default, one per core.

    References
    ----------
    Pati, Rezaiifar and Krishnaprasad, "Orthogonal Matching Pursuit", 1993.
    doi:10.1109/ACSSC.1993.342465

    Tan, Tsang and Wang, "Matching Pursuit LASSO Part II", 2015, §III, for batches, where it is
    BOMP.

    Examples
    --------
    >>> omp([[1, 0, 1], [0, 1, 1]], [2, 2], n_nonzero=1).coef.round(6)
    array([0., 0., 2.])
    """
    options: dict[str, Any] = {"mask": mask, "polish": polish, "n_jobs": n_jobs}
    structure: dict[str, Any] = {"groups": groups, "joint": joint}
    has_groups = is_structured(A, b, structure)
    if sum_to is not None:
        if has_groups or not nonnegative or n_nonzero is not None or max_residual is not None:
            raise ValueError("sum_to needs nonnegative=True, real values, and no limit or groups")
        return solve_reduced(solve_on_simplex, A, b, sum_to=sum_to, **options)
    options |= {"n_nonzero": n_nonzero, "max_residual": max_residual}
    if has_groups:
        return solve_reduced(solve_groups, A, b, nonnegative=nonnegative, **structure, **options)
    if nonnegative or is_matrix_free(A):
        options |= {"nonnegative": nonnegative, "masks_products": not nonnegative}
        return solve_reduced(_solve_by_active_set, A, b, **options)
    return solve_reduced(_solve, A, b, masks_products=True, **options)


@public
def ormp(
    A: Atoms,
    b: ArrayLike,
    *,
    n_nonzero: int | None = None,
    max_residual: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    polish: bool = True,
    n_jobs: int | None = None,
) -> Result:
    """Code signals by order-recursive matching pursuit, which is what `spams.omp` computes.

    Each step adds the atom that lowers the residual most, where `omp` adds the best correlated. On
    coherent atoms, such as faces, that fits better with the same number.

    Parameters
    ----------
    A : array_like of shape (n, m), or Dictionary
    b, n_nonzero, max_residual, mask, polish, n_jobs
        As for `omp`.

    References
    ----------
    Cotter, Adler, Rao and Kreutz-Delgado, "Forward Sequential Algorithms for Best Basis
    Selection", 1999.

    Examples
    --------
    >>> ormp([[1, 0, 1], [0, 1, 1]], [2, 2], n_nonzero=1).coef.round(6)
    array([0., 0., 2.])
    """
    options: dict[str, Any] = {"mask": mask, "polish": polish, "n_jobs": n_jobs}
    options |= {"n_nonzero": n_nonzero, "max_residual": max_residual}
    return solve_reduced(_solve, A, b, masks_products=True, is_recursive=True, **options)


def _solve_by_active_set(A: Atoms, b: ArrayLike, *, n_jobs: int | None, **options: Any) -> Result:
    return solve_task(make_task(A, b, 1, stops_early=False, atoms_per_step=1, **options), n_jobs)


def _solve(
    A: Atoms,
    b: ArrayLike,
    *,
    n_nonzero: int | None,
    max_residual: float | None,
    polish: bool,
    n_jobs: int | None,
    is_recursive: bool = False,
) -> Result:
    batch = Batch.of(A, b)
    dictionary = batch.dictionary
    limit = batch.support_limit(n_nonzero)
    problem = Problem(
        limit=batch.asked_limit(n_nonzero),
        max_residual=threshold("max_residual", max_residual),
        fits_support=True,
        polisher=solve_from if polish else None,
    )
    rule = _Rule(
        squared(problem.max_residual),
        limit == n_nonzero,
        dictionary._rounding,
        dictionary._pivot_floor,
        is_recursive,
    )
    likely_steps = limit if n_nonzero is not None else max(1, limit // 8)
    gram = batch.gram_if_it_pays(dictionary, (len(batch) - 1) * likely_steps, n_jobs)

    def solve_chunk(chunk: Chunk) -> Codes:
        signals, squared_norms, _, observed = chunk
        m, dtype = dictionary.shape[1], dictionary.dtype
        codes = empty_codes(len(signals), limit, dtype)
        rows = aligned_empty((limit + 3, m), dtype)
        rows[-1] = dictionary._inverse_norms
        vectors = rows[-1], rows[-2], rows[-3].view(f"i{dtype.itemsize}"), np.arange(limit)
        scratch = _Scratch(
            rows[:-3], np.empty(limit, np.int64), np.empty(limit), *vectors, np.zeros(1, np.int64)
        )
        correlations = dictionary._correlate(signals)
        source, own_norms = masked(dictionary._gram_source(gram), observed), np.empty((0, m), dtype)
        if observed is not None:
            own_norms = ratio(1.0, np.sqrt(observed.astype(dtype) @ dictionary.matrix**2))
        _code_all(source, correlations, squared_norms, own_norms, rule, scratch, codes)
        return codes

    return batch.solve(problem, solve_chunk, n_jobs, is_costly=batch.observed is not None)


class _Rule(NamedTuple):
    bound: float
    limit_was_asked: bool
    rounding: float
    pivot_floor: float
    is_recursive: bool  # whether it is ORMP


class _Scratch(NamedTuple):
    basis: Array  # row i: every atom's product with the i-th orthonormalised atom of the support
    support: Array
    coef: Array
    inverse_norms: Array
    unspanned: Array  # the fraction of each atom's squared norm that is outside the support's span
    scores: Array
    slots: Array  # 0, 1, 2 and so on
    counted: Array  # its one entry is the size of the support that `unspanned` is for


@kernel
def _code_all(
    source: GramSource,
    correlations: Array,
    squared_norms: Array,
    own_inverse_norms: Array,
    rule: _Rule,
    scratch: _Scratch,
    codes: Codes,
) -> None:
    """With missing entries, each signal has a row of `own_inverse_norms` for the atoms."""
    for signal in range(squared_norms.size):
        source.current[0] = signal
        if len(own_inverse_norms):
            copy(scratch.inverse_norms, own_inverse_norms[signal])
        size, stop = _pursue(source, correlations[signal], squared_norms[signal], rule, scratch)
        support, coef, basis = scratch.support[:size], scratch.coef, scratch.basis
        for row in range(size - 1, -1, -1):
            for later in range(row + 1, size):
                coef[row] -= basis[row, support[later]] * coef[later]
            coef[row] /= basis[row, support[row]]
        write_code(codes, signal, support, coef, size, stop)


@step
def _pursue(
    source: GramSource, correlations: Array, squared_norm: float, rule: _Rule, scratch: _Scratch
) -> tuple[int, int]:
    """Grow one signal's support, leaving its coordinates on the orthonormal basis in `coef`."""
    basis, inverse_norms = scratch.basis, scratch.inverse_norms
    noise = rule.rounding * math.sqrt(squared_norm)
    residual, size, stale = squared_norm, 0, False
    while not source.interrupted[0]:
        if meets_bound(residual, squared_norm, rule.bound, rule.rounding):
            return size, Stop.MAX_RESIDUAL.value
        if size == len(basis):
            if rule.limit_was_asked:
                return size, Stop.N_NONZERO.value
            break
        if stale:  # put off until now, because the last atom needs none
            _project_out(source, correlations, scratch, size - 1)
            stale = False
        if rule.is_recursive:
            atom = _most_helpful_atom(correlations, scratch, size, noise, rule.pivot_floor)
        else:
            atom = _best_atom(correlations, inverse_norms, scratch.scores)
        if abs(correlations[atom]) * inverse_norms[atom] <= noise:
            break
        pivot = atom_squared_norm = 1 / np.float64(inverse_norms[atom]) ** 2
        for earlier in range(size):
            pivot -= basis[earlier, atom] ** 2
        if pivot > rule.pivot_floor * atom_squared_norm:
            basis[size, atom] = math.sqrt(pivot)
            scratch.support[size], scratch.coef[size] = atom, correlations[atom] / math.sqrt(pivot)
            residual -= scratch.coef[size] ** 2
            size, stale = size + 1, True
        else:
            correlations[atom] = 0  # it lies in the support's span
    return size, Stop.RANK.value


@step
def _project_out(source: GramSource, correlations: Array, scratch: _Scratch, slot: int) -> None:
    """Fill in the basis row of the newest atom, and take that direction out of Aᵀr."""
    basis, atom, row = scratch.basis, scratch.support[slot], scratch.basis[slot]
    pivot = row[atom]
    gram_row(source, atom, row)
    add_rows(row, -1.0, basis, scratch.slots[:slot], basis[:slot, atom])
    scale, coordinate = row.dtype.type(1 / pivot), row.dtype.type(scratch.coef[slot])
    for j in range(row.size):
        row[j] *= scale
        correlations[j] -= coordinate * row[j]
    row[atom], correlations[atom] = pivot, 0


@step
def _best_atom(correlations: Array, inverse_norms: Array, scores: Array) -> int:
    """The first atom with the top score, in two branch-free passes that both vectorise.

    Scores are kept as their bits, which sort the same way: a maximum of floats would be scalar.
    """
    top = scores.dtype.type(0)
    for j in range(scores.size):
        scores[j] = bits_of(abs(correlations[j]) * inverse_norms[j])
        top = max(top, scores[j])
    return first_equal(scores, top)


@step
def _most_helpful_atom(
    correlations: Array, scratch: _Scratch, size: int, noise: float, floor: float
) -> int:
    """The same for the fall in ‖r‖² that each atom would give, after a support of this size."""
    basis, inverse_norms, unspanned = scratch.basis, scratch.inverse_norms, scratch.unspanned
    real, scores, top = correlations.dtype.type, scratch.scores, scratch.scores.dtype.type(0)
    least, smallest = real(noise), real(floor)
    if size == 0:
        for j in range(scores.size):
            unspanned[j] = 1
    elif scratch.counted[0] < size:
        row = basis[size - 1]
        for j in range(scores.size):
            unspanned[j] -= (row[j] * inverse_norms[j]) * (row[j] * inverse_norms[j])
    scratch.counted[0] = size
    for j in range(scores.size):
        cosine = abs(correlations[j]) * inverse_norms[j]
        fall = cosine * cosine / max(unspanned[j], smallest)
        scores[j] = bits_of(fall if cosine > least else real(0))
        top = max(top, scores[j])
    return first_equal(scores, top)
