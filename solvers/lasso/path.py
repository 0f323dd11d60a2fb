"""The LASSO at a falling sequence of penalties."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.linalg import norm
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.checks import Array, amount, count, real_array
from solvers.core.codes import Stop, pack_codes
from solvers.core.dictionary import Dictionary
from solvers.core.gaps import lasso_bounds, lasso_gaps
from solvers.core.interface import quietly, warn_of_failures
from solvers.core.missing import drop_missing
from solvers.core.problem import Candidate, GroupPenalty, Penalty, Problem
from solvers.core.result import Result, gather, with_residuals
from solvers.core.structure import RealProblem, is_structured
from solvers.core.threads import interruptibly, serial_blas, stop_if_interrupted
from solvers.exact.active_set import solve_from
from solvers.lasso.path_kernel import MAX_STEPS, follow_paths, make_rule
from solvers.matching.group_master import GroupMaster
from solvers.matching.mpl import mpl

# The last default penalty over the first, as in scikit-learn.
_LAM_RANGE = 1e-3
# The same for a wide A, as in glmnet: below that, codes only interpolate the noise.
_LAM_RANGE_IF_WIDE = 1e-2
# The smallest eigenvalue that a tall problem's correlation matrix may have, if its Gram matrix is
# to stand in for it. The objective's relative error is about 1e-16 over this.
_MIN_EIGENVALUE = 1e-6
# Sweeps for each penalty. Where these do not suffice, the exact steps of `mpl` are faster.
_MAX_SWEEPS = 40
_MAX_SWEPT_ATOMS = 4096  # whose Gram matrix takes 128 MiB


class LassoPath(Result):
    """A `Result` with one code per penalty. It also has `lams`, which are falling."""

    lams: Array


def lasso_path(
    A: Atoms,
    b: ArrayLike,
    lams: ArrayLike | None = None,
    n_lams: int = 100,
    *,
    l2: ArrayLike = 0.0,
    mask: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    joint: bool = False,
    nonnegative: bool = False,
    tol: float = 1e-8,
    polish: bool = True,
    progress: Callable[[float], None] | None = None,
    n_jobs: int | None = None,
) -> LassoPath:
    """Minimise ½‖b − Ax‖² + lam·‖x‖₁ for each of many penalties.

    One homotopy passes through them all. Where its breakpoints would cost too many products with
    A, for groups and for the elastic net, `mpl` solves each from the code before it. The elastic
    net of a tall A tries coordinate descent on its Gram matrix first.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator of shape (n, m), or Dictionary
    b : array_like of shape (n,), or with `joint` (n, p)
    lams : array_like, optional
        Penalties above 0, in any order.
    n_lams : int
        Without `lams`, this many fall geometrically from ‖Aᵀb‖∞, where the code is 0, to a
        thousandth of that, or to a hundredth if A is wide.
    l2 : float, or array_like shaped like `lams`
        Adds ½·l2·‖x‖² to the objective.
    mask, groups, joint, nonnegative, tol, polish, n_jobs
        As for `mpl`.
    progress : callable, optional
        Called with the fraction of the work that is done.

    Returns
    -------
    Result
        With `lams`, falling, and `coef` of shape (m, len(lams)). With `joint`, the p codes of each
        penalty are neighbours, so `coef.reshape(m, -1, p)` parts them.

    References
    ----------
    Osborne, Presnell and Turlach, "A New Approach to Variable Selection in Least Squares Problems",
    2000. doi:10.1093/imanum/20.3.389

    Examples
    --------
    >>> path = lasso_path([[1, 0], [0, 1]], [3, 1], lams=[0.5, 2])
    >>> path.lams, path.coef.tolist()
    (array([2. , 0.5]), [[1.0, 2.5], [0.0, 0.5]])
    """
    report = progress or (lambda fraction: None)
    options: dict[str, Any] = {"nonnegative": nonnegative, "tol": tol, "polish": polish}
    structure: dict[str, Any] = {"groups": groups, "joint": joint}
    if is_structured(A, b, structure):
        layout = RealProblem(A, b, mask, groups, joint)
        dictionary, signal = drop_missing(layout.dictionary, layout.signals, layout.missing)
        penalty: Penalty = GroupPenalty(layout.labels, nonnegative)
    else:
        dictionary, signal = compressed(*drop_missing(A, b, mask), n_jobs)
        penalty = Penalty(nonnegative)
    if lams is None:
        lams = _default_lams(dictionary, signal, count("n_lams", n_lams), penalty)
    falling, ridges = _sorted_penalties(lams, l2)
    solve = partial(mpl, dictionary, signal, n_jobs=n_jobs, **options)
    weights, polisher = np.ones(dictionary.shape[1]), solve_from if polish else None
    problem = Problem("lasso", weights, bool(nonnegative), amount("tol", tol), polisher=polisher)
    if isinstance(penalty, GroupPenalty):
        solve = partial(mpl, A, b, mask=mask, n_jobs=n_jobs, **structure, **options)
        result = _warm_starts(solve, falling, ridges, report)
    elif not ridges.any() and _homotopy_pays(dictionary, len(falling), n_jobs):
        result = interruptibly(lambda: _follow(dictionary, signal, falling, problem))
    elif _is_tall_and_small(dictionary):
        with serial_blas():
            result = _descend(solve, dictionary, signal, falling, ridges, problem, report)
    else:
        result = _warm_starts(solve, falling, ridges, report)
    report(1.0)
    path = with_residuals(result, result.residual, LassoPath)
    path.lams = falling
    warn_of_failures("lasso_path", path)
    return path


def compressed(dictionary: Dictionary, b: Array, n_jobs: int | None) -> tuple[Dictionary, Array]:
    """For a tall A, a problem of m + 1 rows with the same objective: a Cholesky factor of [A, b].

    Neither the path nor its verification then takes another pass over A.
    """
    n, m = dictionary.shape
    if n <= 2 * m or not dictionary._is_stored or dictionary.dtype != np.float64:
        return dictionary, b
    if (gram := dictionary._gram_if_it_pays(m, n_jobs)) is None:
        return dictionary, b
    Atb = dictionary._correlate(b[None])
    joint = np.block([[gram, Atb.T], [Atb, b @ b]])
    try:
        np.linalg.cholesky(joint - _MIN_EIGENVALUE * np.diag(joint.diagonal()))
    except np.linalg.LinAlgError:
        return dictionary, b
    factor = np.linalg.cholesky(joint).T
    return Dictionary(factor[:, :m]), factor[:, m]


def max_penalty(dictionary: Dictionary, signal: Array, penalty: Penalty) -> float:
    """Where the path starts: the code is 0 at this penalty and above."""
    return float(penalty.magnitudes(dictionary._precise._correlate(signal[None])).max())


def _default_lams(dictionary: Dictionary, signal: Array, number: int, penalty: Penalty) -> Array:
    top = max_penalty(dictionary, signal, penalty)
    lowest = _LAM_RANGE if dictionary.shape[0] > dictionary.shape[1] else _LAM_RANGE_IF_WIDE
    return (top if top > 0 else 1.0) * np.geomspace(1, lowest, number)


def _sorted_penalties(lams: ArrayLike, l2: ArrayLike) -> tuple[Array, Array]:
    """The ℓ1 penalties, falling, and the ℓ2 penalty that goes with each."""
    values, ridges = real_array("lams", lams).astype(np.float64), real_array("l2", l2)
    if values.ndim != 1 or not values.size or not np.all((values > 0) & (values < np.inf)):
        raise ValueError("lams must be a list of finite numbers above 0")
    if ridges.shape not in ((), values.shape) or not np.all((ridges >= 0) & (ridges < np.inf)):
        raise ValueError(f"l2 must be one finite number that is at least 0, or {values.size}")
    order = np.argsort(-values, kind="stable")
    return values[order], np.broadcast_to(ridges, values.shape)[order]


def _homotopy_pays(dictionary: Dictionary, n_lams: int, n_jobs: int | None) -> bool:
    """It needs the Gram matrix, unless there are likely fewer breakpoints than penalties."""
    max_rank = min(dictionary.shape)
    if dictionary._in_double()._gram_if_it_pays(max_rank / 8, n_jobs) is not None:
        return True
    return dictionary._is_stored and max_rank <= n_lams


def _warm_starts(
    solve: Callable[..., Result], lams: Array, ridges: Array, report: Callable[[float], None]
) -> Result:
    results, start = [], None
    for lam, l2 in zip(lams.tolist(), ridges.tolist(), strict=True):
        with quietly():
            results.append(solve(lam=lam, l2=l2, x0=start))
        start = results[-1].sparse.toarray()  # unlike `coef`, it is not kept
        if len(results) < len(lams):
            report(len(results) / len(lams))
    return gather(results, np.arange(len(results) * np.size(results[0].residual)), single=False)


def _is_tall_and_small(dictionary: Dictionary) -> bool:
    n, m = dictionary.shape
    return (
        dictionary._is_stored and dictionary.dtype == np.float64 and m <= min(n, _MAX_SWEPT_ATOMS)
    )


def _descend(
    solve: Callable[..., Result],
    dictionary: Dictionary,
    signal: Array,
    lams: Array,
    ridges: Array,
    problem: Problem,
    report: Callable[[float], None],
) -> Result:
    """Coordinate descent from each code to the next. `solve` goes on where a gap stays open."""
    m, gram, Atb = dictionary.shape[1], dictionary.gram.copy(), dictionary._correlate(signal[None])
    diagonal, x, codes = gram.diagonal().copy(), np.zeros((1, m)), np.empty((len(lams), m))
    for i, (lam, l2) in enumerate(zip(lams, ridges, strict=True)):
        stop_if_interrupted()
        report(i / len(lams))
        np.fill_diagonal(gram, diagonal + l2)
        master = GroupMaster(gram, np.arange(m + 1), np.full(m, lam), problem.nonnegative)
        accuracy = problem.tol / 4 * lam / (np.sqrt(gram.diagonal().max()) or 1)
        master.sweep(x, Atb - x @ gram, accuracy, _MAX_SWEEPS)
        codes[i] = x[0]
    residuals, shrinkage = signal - dictionary._synthesize(codes), np.sqrt(ridges)[:, None] * codes
    correlations = dictionary._correlate(residuals) - ridges[:, None] * codes
    duals = np.hstack([residuals, -shrinkage])
    signals = np.tile(np.pad(signal, (0, m)), (len(lams), 1))
    bounds = lasso_bounds(
        dictionary, signals, duals, np.ones(m), problem.penalty, lams, correlations
    )
    gaps = lasso_gaps(norm(duals, axis=1), lams * np.abs(codes).sum(axis=1), bounds)
    steps, stops = np.ones(len(lams), np.int64), np.full(len(lams), Stop.OPTIMAL, np.int8)
    results = [Result(pack_codes(codes, steps, stops), m, False, norm(residuals, axis=1), gaps)]
    unsolved = np.flatnonzero(gaps > problem.tol)
    with quietly():
        results += [solve(lam=lams[i], l2=ridges[i], x0=codes[i]) for i in unsolved]
    return gather(results, np.concatenate([np.arange(len(lams)), unsolved]), single=False)


def _follow(dictionary: Dictionary, signal: Array, lams: Array, problem: Problem) -> Result:
    """The path is verified as a batch that has one copy of the signal per penalty."""
    double = dictionary._in_double()
    source = double._gram_source(double._gram_if_it_pays(0, 1))
    rule = make_rule(dictionary, problem._replace(tol=0.0), MAX_STEPS)

    def solve_chunk(chunk: Chunk) -> Candidate:
        Atb = double._correlate(chunk.signals[:1])
        codes = follow_paths(source, Atb, chunk.squared_norms, lams, rule)[0]
        return Candidate(codes, lam_scales=lams)

    batch = Batch(dictionary, np.tile(signal, (len(lams), 1)), single=False)
    return batch.solve(problem, solve_chunk, 1, chunk_size=len(lams), dictionary=double)
