"""The options that the gradient and interior-point methods share, and the call that runs one."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.checks import Array, amount
from solvers.core.dictionary import Dictionary, MatrixFree
from solvers.core.iteration import Callback, ratio, row_peaks, step_limit
from solvers.core.operators import Scaled
from solvers.core.problem import Candidate, Problem, group_scales, penalties, threshold
from solvers.core.reductions import Reductions, solve_reduced
from solvers.core.result import Result
from solvers.exact.active_set import solve_from
from solvers.exact.path import polish_path
from solvers.lasso.iteration import LassoIteration, UnitProblem
from solvers.lasso.root_finding import find_root

# Without `lam`, this fraction of ‖Aᵀb‖∞, as in the MPL papers.
_DEFAULT_LAM_FRACTION = 0.005
# Only a guess, to judge whether the Gram matrix pays.
_LIKELY_STEPS = 100
# Atoms that enter at each step of the active set that polishes the result.
_POLISH_ATOMS_PER_STEP = 16


class BarrierOptions(Reductions, total=False):
    """The keywords of the whole family; `fista` documents them."""

    lam: ArrayLike | None
    tol: float
    polish: bool
    max_iter: int | None
    callback: Callback | None
    n_jobs: int | None


class LassoOptions(BarrierOptions, total=False):
    """Those of its gradient methods."""

    max_residual: float | None
    nonnegative: bool
    x0: ArrayLike | None


def solve_lasso(method: type[LassoIteration], A: Atoms, b: ArrayLike, **options: Any) -> Result:
    return solve_reduced(partial(_solve, method), A, b, **options)


def _solve(
    method: type[LassoIteration],
    A: Atoms,
    b: ArrayLike,
    *,
    lam: ArrayLike | None = None,
    max_residual: float | None = None,
    nonnegative: bool = False,
    x0: ArrayLike | None = None,
    tol: float = 1e-7,
    polish: bool = True,
    max_iter: int | None = None,
    callback: Callback | None = None,
    labels: Array | None = None,
    n_jobs: int | None = None,
) -> Result:
    batch, bound = Batch.of(A, b, x0), threshold("max_residual", max_residual)
    double = batch.dictionary._in_double()
    (unit, norms), (n, m) = _normalised(double, labels), double.shape
    lams = penalties(1.0 if lam is None else lam, m)
    if bound < 0 and not lams.any():
        raise ValueError("lam must be above 0; without a penalty, use homotopy or omp")
    is_penalised = bound < 0 or (lam is not None and lams.any())
    lams = lams if is_penalised else np.ones(m)
    polisher = solve_from if bound < 0 else polish_path
    problem = Problem(
        convex="lasso" if is_penalised else "min_l1_fit",
        lam=lams if is_penalised else None,
        nonnegative=bool(nonnegative),
        tol=amount("tol", tol),
        max_residual=bound,
        atoms_per_step=_POLISH_ATOMS_PER_STEP,
        polisher=polisher if polish and labels is None else None,
        labels=labels,
    )
    steps = step_limit(max_iter, method.default_max_iter, double.shape)
    gram = batch.gram_if_it_pays(unit, len(batch) * _LIKELY_STEPS, n_jobs) if m < 2 * n else None
    shared = UnitProblem(
        unit, gram, ratio(1.0, norms), problem.tol, problem.penalty, not lams.all()
    )
    weights = lams * ratio(1.0, norms, 1.0)  # for a zero atom, any penalty will do
    on_rows = batch.on_rows(callback)

    def solve_chunk(chunk: Chunk) -> Candidate:
        Atb, squared_norms = unit._correlate(chunk.signals), chunk.squared_norms[:, None]
        starts = None if chunk.starts is None else chunk.starts * norms
        begin = partial(method, shared, Atb, squared_norms, chunk.observed)
        if bound >= 0:
            search = find_root(begin, chunk, Atb, weights, starts, problem)
            codes = search.run(*steps, on_rows)
            return Candidate(codes, search.inner.duals(chunk.signals, chunk.observed))
        scales = np.ones_like(squared_norms)
        if lam is None:
            peaks = row_peaks(problem.penalty.pooled(Atb * norms))
            scales = np.where(peaks > 0, _DEFAULT_LAM_FRACTION * peaks, 1.0)
        codes = (iteration := begin(scales * weights, starts)).run(*steps, on_rows)
        return Candidate(codes, iteration.duals(chunk.signals, chunk.observed), scales[:, 0])

    chunk_size = len(batch) if callback else None
    return batch.solve(problem, solve_chunk, n_jobs, chunk_size=chunk_size, dictionary=double)


def _normalised(dictionary: Dictionary, labels: Array | None) -> tuple[Dictionary, Array]:
    """The atoms over their norms, or over their group's root mean square; and those divisors."""
    if labels is None:
        return dictionary._unit, dictionary.norms
    norms = group_scales(labels, dictionary.norms)[labels]
    if dictionary._is_stored:
        return Dictionary(dictionary.matrix * ratio(1.0, norms)), norms
    return MatrixFree(Scaled(dictionary, ratio(1.0, norms)), np.float64), norms
