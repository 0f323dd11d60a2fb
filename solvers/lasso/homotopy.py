"""The homotopy method: the LASSO's piecewise-linear path, followed from x = 0."""

from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.checks import Array, amount, count, require_finite
from solvers.core.codes import Codes, codes_from, dense_codes, keep_entries, owners
from solvers.core.dictionary import Dictionary
from solvers.core.interface import public
from solvers.core.iteration import ratio
from solvers.core.problem import Candidate, Problem, penalties, threshold
from solvers.core.reductions import solve_reduced
from solvers.core.result import Result
from solvers.exact.path import breakpoints, follow, polish_path
from solvers.kernels.gram import masked
from solvers.lasso.path_kernel import MAX_STEPS, follow_paths, make_rule


@public
def homotopy(
    A: Atoms,
    b: ArrayLike,
    *,
    lam: ArrayLike = 0.0,
    l2: float = 0.0,
    mask: ArrayLike | None = None,
    nonnegative: bool = False,
    n_nonzero: int | None = None,
    max_residual: float | None = None,
    tol: float = 0.0,
    polish: bool = True,
    max_iter: int = MAX_STEPS,
    n_jobs: int | None = None,
) -> Result:
    """Minimise ½‖b − Ax‖² + lam·‖x‖₁ exactly, by lowering the penalty from ‖Aᵀb‖∞.

    Between breakpoints x moves in a straight line. At each, one atom enters or leaves the
    support and its Cholesky factor. The path ends, at lam = 0, in basis pursuit.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator of shape (n, m), or Dictionary
    b : array_like of shape (n,) or (n, p)
    lam : float or array_like of shape (m,)
        With one per atom, they fall in proportion; 0 leaves an atom free, and infinity excludes it.
    l2, mask, polish
        As for `mpl`.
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
    Osborne, Presnell and Turlach, "A New Approach to Variable Selection in Least Squares Problems",
    2000. doi:10.1093/imanum/20.3.389

    Yang, Ganesh, Zhou, Sastry and Ma, "A Review of Fast ℓ1-Minimization Algorithms for Robust Face
    Recognition", 2010, §2.2. arXiv:1007.3753

    Examples
    --------
    >>> homotopy([[1, 0, 0.6], [0, 1, 0.8]], [3, 4], lam=0.5).coef.round(3)
    array([0. , 0. , 4.5])
    """

    def solve(A: Atoms, b: ArrayLike, **options: Any) -> Result:
        batch = Batch.of(A, b)
        problem = _make_problem(batch, nonnegative, n_nonzero, tol, **options)
        return _solve(batch, problem, count("max_iter", max_iter), n_jobs)

    return solve_reduced(
        solve, A, b, l2=l2, mask=mask, lam=lam, max_residual=max_residual, polish=polish
    )


def homotopy_path(
    A: Atoms, b: ArrayLike, *, lam: float = 0.0, n_nonzero: int | None = None
) -> tuple[Array, Array]:
    """The breakpoints that `homotopy` passes for one signal, and the code at each.

    Returns
    -------
    lams : ndarray of shape (k,)
        From ‖Aᵀb‖∞ downward.
    coefs : ndarray of shape (m, k)
        Between two breakpoints, the code is linear in the penalty.

    References
    ----------
    Osborne, Presnell and Turlach, "A New Approach to Variable Selection in Least Squares Problems",
    2000. doi:10.1093/imanum/20.3.389

    Examples
    --------
    >>> homotopy_path([[1, 0], [0, 1]], [3, 1])[0]
    array([3., 1., 0.])
    """
    batch = Batch.of(A, b)
    if not batch.single:
        raise ValueError("b must be one signal: each has its own breakpoints")
    dictionary, signal = batch.dictionary._in_double(), batch.signals[0].astype(np.float64)
    require_finite("b", signal @ signal)
    problem = _make_problem(batch, False, n_nonzero, 0.0, lam=amount("lam", lam))
    points = {}
    for t, code in islice(breakpoints(dictionary, signal, problem), MAX_STEPS):
        points[t * (lam or 1)] = coef = np.zeros(dictionary.shape[1], batch.dictionary.dtype)
        coef[code.atoms] = code.weights
    return np.array(list(points)), np.column_stack(list(points.values()))


def _make_problem(
    batch: Batch,
    nonnegative: bool,
    n_nonzero: int | None,
    tol: float,
    *,
    lam: ArrayLike,
    max_residual: float | None = None,
    polish: bool = False,
) -> Problem:
    lams = penalties(lam, batch.dictionary.shape[1])
    return Problem(
        convex="lasso" if lams.any() else "min_l1_fit",
        lam=lams if lams.any() else None,
        nonnegative=bool(nonnegative),
        tol=amount("tol", tol),
        limit=batch.asked_limit(n_nonzero),
        max_residual=threshold("max_residual", max_residual),
        polisher=polish_path if polish else None,
    )


def _solve(batch: Batch, problem: Problem, max_iter: int, n_jobs: int | None) -> Result:
    """Follow the path in compiled code; or on a QR factor, if there are no Gram rows, or if free
    atoms must keep their signs."""
    dictionary, limit = batch.dictionary._in_double(), batch.support_limit(problem.limit)
    gram = batch.gram_if_it_pays(dictionary, (len(batch) - 1) * limit / 2 + limit / 8, n_jobs)
    has_free_atoms = problem.lam is not None and not problem.lam.all()
    if (has_free_atoms and problem.nonnegative) or (dictionary._is_matrix_free and gram is None):

        def follow_each(chunk: Chunk) -> Candidate:
            each = [follow(dictionary, signal, problem, max_iter) for signal in chunk.signals]
            return Candidate(codes_from(each), np.array([code.dual for code in each]))

        return batch.solve(problem, follow_each, n_jobs, dictionary=dictionary)
    rule = make_rule(batch.dictionary, problem, max_iter)

    def solve_chunk(chunk: Chunk) -> Candidate:
        signals, squared_norms, _, observed = chunk
        lams = np.full(len(signals), float(problem.lam is not None))
        source = masked(dictionary._gram_source(gram), observed)
        Atb = dictionary._correlate(signals)
        codes, slopes, last_lams = follow_paths(source, Atb, squared_norms, lams, rule)
        if problem.lam is not None:
            return Candidate(codes)
        # With no penalty the residual vanishes, and its last direction is the dual.
        duals = dictionary._synthesize(dense_codes(codes._replace(weights=slopes), Atb.shape[1]))
        if problem.nonnegative:  # it may not vanish: then r/λ keeps the other atoms out
            residuals = signals - dictionary._synthesize(dense_codes(codes, Atb.shape[1]))
            duals += ratio(residuals, last_lams[:, None])
        return Candidate(_prune(codes, dictionary, np.sqrt(squared_norms)), duals)

    return batch.solve(problem, solve_chunk, n_jobs, is_costly=True, dictionary=dictionary)


def _prune(codes: Codes, dictionary: Dictionary, signal_norms: Array) -> Codes:
    """Drop the atoms whose coefficients are only rounding errors."""
    negligible = dictionary._given_rounding / 4 * signal_norms[owners(codes)]
    return keep_entries(codes, np.abs(codes.weights) * dictionary.norms[codes.atoms] > negligible)
