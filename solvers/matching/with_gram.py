"""MPL on the whole Gram matrix, where one compiled loop codes every signal of a chunk."""

from functools import partial
from typing import NamedTuple

import numpy as np

from solvers.core.batch import Chunk
from solvers.core.checks import Array
from solvers.core.codes import Codes, Stop, empty_codes, write_code
from solvers.core.result import Result
from solvers.kernels.cholesky import Factor, new_factor
from solvers.kernels.gram import add_rows
from solvers.kernels.jit import kernel, step
from solvers.kernels.vectors import copy, largest
from solvers.matching.plan import Plan, Task, pursue_and_prune, start_scores, step_sizes
from solvers.matching.steps import (
    Master,
    Workspace,
    atoms_to_add,
    choose_atoms,
    explained,
    gain_of_step,
    new_workspace,
    solve_master,
    stop_after_step,
)

_NO_STARTS = np.empty((0, 0))


def solve_with_gram(task: Task, gram: Array, n_jobs: int | None) -> Result:
    batch, dictionary, problem, plan, _ = task
    m, dtype = dictionary.shape[1], dictionary.dtype

    def pursue(chunk: Chunk, plan: Plan) -> Codes:
        signals, squared_norms, starts, _ = chunk
        Atb, factor = dictionary._correlate(signals), new_factor(plan.limit)
        codes = empty_codes(len(signals), plan.limit, dtype)
        scores = _NO_STARTS if starts is None else start_scores(starts, dictionary, plan)
        pool, correlations = np.empty(m, np.int64), np.empty(m, dtype)
        scratch = _Scratch(factor, pool, correlations, new_workspace(m, factor))
        _code_all(gram, Atb, squared_norms, scores, step_sizes(plan, Atb), plan, scratch, codes)
        return codes

    is_costly = plan.penalised or plan.nonnegative
    solve_chunk = partial(pursue_and_prune, pursue, task)
    return batch.solve(problem, solve_chunk, n_jobs, is_costly=is_costly, dictionary=dictionary)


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
    start_scores: Array,
    steps: Array,
    plan: Plan,
    scratch: _Scratch,
    codes: Codes,
) -> None:
    factor, pool, correlations, workspace = scratch
    for i in range(squared_norms.size):
        master = Master(gram, Atb[i], plan.lam, squared_norms[i], factor, workspace)
        n_started = largest(start_scores[i], pool[: plan.limit]) if len(start_scores) else 0
        n_iter, stop = _pursue(master, n_started, steps[i], plan, pool, correlations)
        write_code(codes, i, factor.atoms[: factor.size[0]], factor.coef, n_iter, stop)


@step
def _pursue(
    master: Master, n_pool: int, step_size: int, plan: Plan, pool: Array, correlations: Array
) -> tuple[int, int]:
    """The first `n_pool` atoms of the pool are a warm start, which counts as a step."""
    factor, squared_norm = master.factor, master.squared_norm
    factor.size[0], gain = 0, np.inf
    if n_pool and not solve_master(master, pool[:n_pool], n_pool, plan):
        return 1, Stop.STALLED.value
    for n_iter in range(min(n_pool, 1), plan.max_iter + 1):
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
