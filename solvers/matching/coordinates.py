"""MPL on a sparse matrix, where thousands of atoms can be chosen and no factor of them would fit.

The master problem is solved by coordinate descent on the stored entries. Every few sweeps, the
last iterates are extrapolated (Anderson acceleration; Bertrand and Massias, 2021).
"""

from contextlib import suppress

import numpy as np

from solvers.core.checks import Array, read_only
from solvers.core.codes import Code, Stop
from solvers.core.gaps import lasso_bounds
from solvers.core.goal import Goal
from solvers.core.interruption import stop_if_interrupted
from solvers.core.operators import SparseMatrix
from solvers.kernels.jit import kernel

_SWEEPS = 5
# A step adds this many atoms, or as many as the support has. More takes fewer, dearer steps.
_FEWEST_NEW = 200
# A master problem is solved to this share of the worst breach of optimality before it.
_MASTER_ACCURACY = 0.1
# Runs of sweeps, in one step and in all, before the ending takes over. Coherent atoms need that.
_MOST_RUNS_A_STEP, _MOST_RUNS = 200, 4000


def pursue_sparse(
    dictionary: SparseMatrix, signal: Array, start: Array | None, goal: Goal, max_iter: int
) -> Code:
    lam, columns = np.asarray(goal.lam), dictionary.columns
    x = np.zeros(len(lam)) if start is None else start * (dictionary.norms > 0)
    x, runs, stop = np.maximum(x, 0) if goal.nonnegative else x, 0, Stop.MAX_ITER
    for n_iter in range(max_iter + 1):
        support = np.flatnonzero(x)
        residual = signal - columns[:, support] @ x[support]
        pulls = columns.T @ residual
        objective = residual @ residual / 2 + lam[support] @ np.abs(x[support])
        bound = lasso_bounds(dictionary, signal[None], residual[None], lam, goal.nonnegative, pulls)
        if objective - bound[0] <= goal.tol * objective:
            stop = Stop.OPTIMAL
        elif runs >= _MOST_RUNS:
            stop = Stop.RUNNING
        if stop != Stop.MAX_ITER or n_iter == max_iter:
            break
        breaches = (pulls if goal.nonnegative else np.abs(pulls)) - lam
        breaches[support] = np.abs(pulls[support] - lam[support] * np.sign(x[support]))
        breaches *= dictionary.inverse_norms
        pool = _next_pool(breaches, support)
        master = _Master(dictionary, pool, x[pool], residual, goal)
        runs += master.solve(_MASTER_ACCURACY * breaches.max())
        x[pool] = master.x
    return Code(support, x[support], n_iter, stop)


def _next_pool(breaches: Array, support: Array) -> Array:
    """The support, and the atoms outside it that break optimality most."""
    others = np.setdiff1d(np.flatnonzero(breaches > 0), support, assume_unique=True)
    if len(others) > (count := max(_FEWEST_NEW, len(support))):
        others = others[np.argpartition(breaches[others], -count)[-count:]]
    return np.sort(np.concatenate([support, others]))


class _Master:
    def __init__(
        self, dictionary: SparseMatrix, pool: Array, x: Array, residual: Array, goal: Goal
    ) -> None:
        self.atoms, self.x, self.residual = dictionary.columns[:, pool], x, residual
        self.norms, self.lam = dictionary.norms[pool], np.asarray(goal.lam)[pool]
        self.nonnegative = goal.nonnegative

    def solve(self, accuracy: float) -> int:
        """Sweep until no coefficient moves the fit by more than `accuracy`. Return the runs."""
        iterates = np.empty((_SWEEPS + 1, len(self.x)))
        starts, rows = self.atoms.indptr.astype(np.int64), self.atoms.indices.astype(np.uint32)
        entries = starts, rows, read_only(self.atoms.data), self.norms**2, self.lam
        for run in range(1, _MOST_RUNS_A_STEP + 1):  # noqa: B007
            stop_if_interrupted()
            iterates[0] = self.x
            _sweep(*entries, self.nonnegative, self.residual, iterates)
            self.x = iterates[-1].copy()
            changes = np.diff(iterates, axis=0) * self.norms
            if np.abs(changes[-1]).max(initial=0) <= accuracy:
                break
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                shares = np.linalg.solve(changes @ changes.T, np.ones(_SWEEPS))
                self._try(shares / shares.sum() @ iterates[1:])
        return run

    def _try(self, x: Array) -> None:
        x = np.maximum(x, 0) if self.nonnegative else x
        lost = self.atoms @ (x - self.x)
        if self.lam @ (np.abs(x) - np.abs(self.x)) < lost @ (self.residual - lost / 2):
            self.x, self.residual = x, self.residual - lost


@kernel
def _sweep(
    starts: Array,
    rows: Array,
    values: Array,
    energies: Array,
    lam: Array,
    nonnegative: bool,
    residual: Array,
    iterates: Array,
) -> None:
    """Fill each later row of `iterates` with a sweep from the one before."""
    for sweep in range(1, len(iterates)):
        for atom in range(energies.size):
            own = slice(starts[atom], starts[atom + 1])
            places, entries, old = rows[own], values[own], iterates[sweep - 1, atom]
            pull = old * energies[atom]
            for i in range(places.size):
                pull += entries[i] * residual[places[i]]
            shrunk = max(pull - lam[atom], 0.0) + (
                0.0 if nonnegative else min(pull + lam[atom], 0.0)
            )
            iterates[sweep, atom] = new = shrunk / energies[atom]
            if new != old:
                for i in range(places.size):
                    residual[places[i]] -= (new - old) * entries[i]
