"""Batch-mode matching pursuit LASSO."""

from typing import NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Chunk
from solvers.core.calling import public
from solvers.core.checks import Array
from solvers.core.codes import Codes, Stop, empty_codes
from solvers.core.result import Result
from solvers.kernels.cholesky import Factor, new_factor
from solvers.kernels.gram import add_rows
from solvers.kernels.jit import kernel, step
from solvers.kernels.output import write_code
from solvers.kernels.vectors import aligned_empty, copy
from solvers.matching.master import Master, Room, new_room, solve_master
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
    batch, dictionary, goal, plan = task = make_task(A, b, 1, _ATOMS_PER_STEP, **options)
    m, dtype = dictionary.shape[1], dictionary.dtype
    gram = dictionary.gram_if_it_pays((len(batch) - 1) * _LIKELY_PASSES, n_jobs)
    if gram is None or batch.starts is not None:
        from solvers.matching.mpl import solve_without_gram

        return solve_without_gram(task, n_jobs)

    def solve_chunk(chunk: Chunk) -> Codes:
        signals, energies, _ = chunk
        correlations = dictionary.correlate(signals)
        codes = empty_codes(len(signals), plan.limit, dtype)
        factor, pulls = new_factor(plan.limit), aligned_empty((m,), dtype)
        scratch = _Scratch(factor, np.empty(m, np.int64), pulls, new_room(m, factor))
        _code_all(
            gram, correlations, energies, step_sizes(plan, correlations), plan, scratch, codes
        )
        return codes

    return batch.solve(goal, solve_chunk, n_jobs, dictionary=dictionary)


class _Scratch(NamedTuple):
    factor: Factor
    pool: Array
    pulls: Array
    room: Room


@kernel
def _code_all(
    gram: Array,
    correlations: Array,
    energies: Array,
    steps: Array,
    plan: Plan,
    scratch: _Scratch,
    codes: Codes,
) -> None:
    factor = scratch.factor
    for signal in range(energies.size):
        master = Master(
            gram, correlations[signal], plan.lam, energies[signal], factor, scratch.room
        )
        n_iter, stop = _pursue(master, steps[signal], plan, scratch.pool, scratch.pulls)
        write_code(codes, signal, factor.atoms[: factor.size[0]], factor.coef, n_iter, stop)


@step
def _pursue(
    master: Master, step_size: int, plan: Plan, pool: Array, pulls: Array
) -> tuple[int, int]:
    factor, energy = master.factor, master.energy
    factor.size[0] = 0
    n_pool, gain = 0, np.inf
    for n_iter in range(plan.max_iter + 1):
        stop = stop_after_step(factor, energy, plan.lam, gain, plan)
        if stop:
            return n_iter, stop
        copy(pulls, master.correlations)
        add_rows(pulls, -1.0, master.gram, factor.atoms[: factor.size[0]], factor.coef)
        places = pool[n_pool : n_pool + atoms_to_add(factor, step_size, plan)]
        n_new, stop = choose_atoms(pulls, pool[:n_pool], energy, plan, places)
        if stop:
            return n_iter, stop
        if n_iter == plan.max_iter or master.room.interrupted[0]:
            break
        n_pool += n_new
        before, size = explained(factor), factor.size[0]
        if not solve_master(master, pool[:n_pool], n_new, plan):
            return n_iter + 1, Stop.STALLED.value
        gain = gain_of_step(factor, before, size, step_size, plan)
    return plan.max_iter, Stop.MAX_ITER.value
