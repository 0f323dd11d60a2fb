"""Batch-mode matching pursuit LASSO."""

from typing import NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Chunk
from solvers.core.checks import Array
from solvers.core.codes import Codes, Stop, empty_codes
from solvers.core.interface import public
from solvers.core.result import Result
from solvers.kernels.cholesky import Factor, new_factor
from solvers.kernels.gram import add_rows
from solvers.kernels.jit import kernel, step
from solvers.kernels.output import write_code
from solvers.kernels.vectors import aligned_empty, copy
from solvers.matching.master import Master, Workspace, new_workspace, solve_master
from solvers.matching.plan import (
    Options,
    Plan,
    make_task,
    step_sizes,
)
from solvers.matching.steps import (
    atoms_to_add,
    choose_atoms,
    explained,
    gain_of_step,
    stop_after_step,
)

# ϱ. The paper takes 10 for faces; 16 is as accurate, and fills a block of the Cholesky update.
_ATOMS_PER_STEP = 16
# Only a guess at the passes that a signal takes, to judge whether the Gram matrix pays.
_LIKELY_PASSES = 10


@public
def bmpl(
    A: Atoms, b: ArrayLike, *, n_jobs: int | None = None, **options: Unpack[Options]
) -> Result:
    """Code a batch by matching pursuit LASSO on the Gram matrix.

    It takes the steps of `mpl`, but finds Aᵀr as Aᵀb − (AᵀA)x, which costs one Gram row for
    each atom of the support, however long the signals are. Where the Gram matrix would not
    pay for itself or would pass 1 GiB, the batch's residuals are multiplied by A instead.

    Parameters
    ----------
    A, b, n_jobs, **options
        As for `mpl`, except that `atoms_per_step` is at most 16 by default.

    References
    ----------
    Tan, Tsang and Wang, "Matching Pursuit LASSO Part II", §III.
    """
    batch, dictionary, problem, plan = task = make_task(A, b, 1, _ATOMS_PER_STEP, **options)
    m, dtype = dictionary.shape[1], dictionary.dtype
    gram = dictionary.gram_if_it_pays((len(batch) - 1) * _LIKELY_PASSES, n_jobs)
    if gram is None or batch.starts is not None:
        from solvers.matching.mpl import solve_without_gram

        return solve_without_gram(task, n_jobs)

    def solve_chunk(chunk: Chunk) -> Codes:
        signals, squared_norms, _ = chunk
        Atb = dictionary.correlate(signals)
        codes = empty_codes(len(signals), plan.limit, dtype)
        factor, correlations = new_factor(plan.limit), aligned_empty((m,), dtype)
        scratch = _Scratch(factor, np.empty(m, np.int64), correlations, new_workspace(m, factor))
        _code_all(gram, Atb, squared_norms, step_sizes(plan, Atb), plan, scratch, codes)
        return codes

    return batch.solve(problem, solve_chunk, n_jobs, dictionary=dictionary)


class _Scratch(NamedTuple):
    factor: Factor
    pool: Array
    correlations: Array
    workspace: Workspace


@kernel
def _code_all(
    gram: Array,
    Atb: Array,
    squared_norms: Array,
    steps: Array,
    plan: Plan,
    scratch: _Scratch,
    codes: Codes,
) -> None:
    factor = scratch.factor
    for signal in range(squared_norms.size):
        master = Master(
            gram, Atb[signal], plan.lam, squared_norms[signal], factor, scratch.workspace
        )
        n_iter, stop = _pursue(master, steps[signal], plan, scratch.pool, scratch.correlations)
        write_code(codes, signal, factor.atoms[: factor.size[0]], factor.coef, n_iter, stop)


@step
def _pursue(
    master: Master, step_size: int, plan: Plan, pool: Array, correlations: Array
) -> tuple[int, int]:
    factor, squared_norm = master.factor, master.squared_norm
    factor.size[0] = 0
    n_pool, gain = 0, np.inf
    for n_iter in range(plan.max_iter + 1):
        stop = stop_after_step(factor, squared_norm, plan.lam, gain, plan)
        if stop:
            return n_iter, stop
        copy(correlations, master.Atb)
        add_rows(correlations, -1.0, master.gram, factor.atoms[: factor.size[0]], factor.coef)
        places = pool[n_pool : n_pool + atoms_to_add(factor, step_size, plan)]
        n_new, stop = choose_atoms(correlations, pool[:n_pool], squared_norm, plan, places)
        if stop:
            return n_iter, stop
        if n_iter == plan.max_iter or master.workspace.interrupted[0]:
            break
        n_pool += n_new
        before, size = explained(factor), factor.size[0]
        if not solve_master(master, pool[:n_pool], n_new, plan):
            return n_iter + 1, Stop.STALLED.value
        gain = gain_of_step(factor, before, size, step_size, plan)
    return plan.max_iter, Stop.MAX_ITER.value
