"""The atoms that MPL has gathered for each signal of a chunk, with their small Gram matrices."""

from itertools import product
from typing import NamedTuple

import numpy as np

from solvers.core.checks import Array
from solvers.core.codes import Codes, Stop
from solvers.core.dictionary import Dictionary
from solvers.kernels.cholesky import Factor, new_factor
from solvers.kernels.jit import kernel, step
from solvers.kernels.vectors import add_scaled
from solvers.matching.plan import Plan, start_scores
from solvers.matching.steps import (
    Master,
    Workspace,
    atoms_to_add,
    choose_atoms,
    explained,
    gain_of_step,
    keep_strongest,
    new_workspace,
    solve_master,
    stop_after_step,
)

# One signal of at most this length gets room for a full support at once, to save reallocation.
_MAX_PREALLOCATED_LENGTH = 2048


class _Progress(NamedTuple):
    """One entry per signal."""

    positions: Array  # in the chunk
    signals: Array
    squared_norms: Array
    step_sizes: Array
    n_pool: Array
    n_new: Array
    n_iter: Array
    stops: Array


class _Gathered(NamedTuple):
    """One row per signal, and along it one entry for each atom gathered."""

    indices: Array  # its column in the dictionary
    Atb: Array
    lam: Array
    pool: Array  # the entries that the master problem may use
    taken: Array  # the pool's names
    atoms: Array
    gram: Array


class WorkingSets:
    """The state of the signals that are still running. Its arrays grow as atoms arrive."""

    def __init__(
        self,
        signals: Array,
        squared_norms: Array,
        step_sizes: Array,
        plan: Plan,
        l2: float,
        observed: Array | None,
    ) -> None:
        p, n = signals.shape
        counters = (np.zeros(p, np.int64) for _ in range(4))
        self.plan, self.l2, self.observed = plan, l2, observed
        self.progress = _Progress(np.arange(p), signals, squared_norms, step_sizes, *counters)
        self.gathered = _new_gathered(p, 0, n, signals.dtype)
        self.factors = new_factor(0, p)
        self.used = 0

    def __len__(self) -> int:
        return len(self.stops)

    @property
    def stops(self) -> Array:
        return self.progress.stops

    def choose(self, correlations: Array) -> Array:
        """The worst-case analysis: each signal's next atoms, padded with atom 0."""
        width = self.plan.breadth * self.progress.step_sizes.max()
        chosen = np.zeros((len(self), min(width, correlations.shape[1])), np.int64)
        _choose_all(
            correlations, self.progress, self.gathered.taken, self.factors, self.plan, chosen
        )
        return np.ascontiguousarray(chosen[:, : self.progress.n_new.max()])

    def start_from(self, starts: Array, dictionary: Dictionary) -> None:
        """Warm start: add the atoms of some codes as a first step, the largest first."""
        scores = start_scores(starts, dictionary, self.plan)
        counts = np.minimum(np.count_nonzero(scores, axis=1), self.plan.limit)
        if counts.any():
            indices = np.argsort(-scores, axis=1)[:, : counts.max()]
            usual, self.progress.n_new[:] = self.progress.step_sizes.copy(), counts
            self.progress.step_sizes[:] = counts
            self.add(indices, dictionary._atoms(indices))
            self.progress.step_sizes[:] = usual

    def add(self, indices: Array, atoms: Array) -> None:
        """Take in the chosen atoms, shaped (signals, width, n), and solve the master problems."""
        new = slice(self.used, self.used + indices.shape[1])
        self._reserve(new.stop)
        gathered = self.gathered
        gathered.indices[:, new], gathered.lam[:, new] = indices, self.plan.lam[indices]
        gathered.atoms[:, new] = atoms
        atoms = gathered.atoms[:, new]
        if self.observed is not None:
            atoms *= self.observed[self.progress.positions, None]
        gathered.Atb[:, new] = (atoms @ self.progress.signals[:, :, None])[:, :, 0]
        products = gathered.atoms[:, : new.stop] @ atoms.transpose(0, 2, 1)
        np.einsum("ijj->ij", products[:, new])[:] += self.l2
        gathered.gram[:, : new.stop, new] = products
        gathered.gram[:, new, : new.stop] = products.transpose(0, 2, 1)
        workspace = new_workspace(new.stop, self.factors)
        _solve_all(self.progress, gathered, self.factors, workspace, self.used, self.plan)
        self.used = new.stop

    def residuals(self) -> Array:
        residuals = self.progress.signals.copy()
        _subtract_fits(self.gathered.atoms, self.factors, residuals)
        return residuals

    def retire(self) -> dict[int, Codes]:
        """Drop the signals that have stopped, and return their codes by position."""
        progress, factors = self.progress, self.factors
        if not self.stops.any():
            return {}
        done = {}
        for i in np.flatnonzero(self.stops):
            size, only = factors.size[i, 0], slice(i, i + 1)
            atoms = self.gathered.indices[i, factors.atoms[i, :size]].astype(np.int32)
            coef = factors.coef[i, :size].copy()
            code = Codes(np.array([0, size]), atoms, coef, progress.n_iter[only], self.stops[only])
            done[int(progress.positions[i])] = code
        self._close_gaps()
        return done

    def _close_gaps(self) -> None:
        """Move the last signals into the rows of those that stopped: a copy would double memory."""
        running = np.flatnonzero(self.stops == Stop.RUNNING)
        order = np.arange(kept := len(running))
        gaps = np.flatnonzero(self.stops[:kept])
        order[gaps] = running[running >= kept]
        for field, gap in product(self.gathered + self.factors, gaps):
            field[gap] = field[order[gap]]
        self.progress = _Progress(*(field[order] for field in self.progress))
        self.gathered = _Gathered(*(field[:kept] for field in self.gathered))
        self.factors = Factor(*(field[:kept] for field in self.factors))

    def _reserve(self, needed: int) -> None:
        p, capacity, n = self.gathered.atoms.shape
        if needed <= capacity:
            return
        # Odd, for rows that do not collide in the cache. A lone signal can afford to grow seldom.
        capacity = (needed * 3 // 2 + (n if p == 1 and n <= _MAX_PREALLOCATED_LENGTH else 32)) | 1
        gathered = _new_gathered(p, capacity, n, self.gathered.atoms.dtype)
        # A subspace search overshoots a limit that was asked for, until it drops its extra atoms.
        overshoots = self.plan.breadth > 1 and not self.plan.penalised
        slots = self.plan.length if overshoots else self.plan.limit
        factors = new_factor(min(capacity, slots), p)
        for old, new in zip(self.gathered + self.factors, gathered + factors, strict=True):
            new[tuple(map(slice, old.shape))] = old
        self.gathered, self.factors = gathered, factors


def _new_gathered(p: int, capacity: int, n: int, dtype: np.dtype) -> _Gathered:
    shape = (p, capacity)
    return _Gathered(
        indices=np.zeros(shape, np.int64),
        Atb=np.zeros(shape, dtype),
        lam=np.zeros(shape),
        pool=np.zeros(shape, np.int64),
        taken=np.zeros(shape, np.int64),
        atoms=np.empty((*shape, n), dtype),
        gram=np.empty((*shape, capacity), dtype),
    )


@step
def _factor_of(stack: Factor, i: int) -> Factor:
    upper, rhs, atoms, signs, coef, work, size = stack
    return Factor(upper[i], rhs[i], atoms[i], signs[i], coef[i], work[i], size[i])


@kernel
def _choose_all(
    correlations: Array,
    progress: _Progress,
    taken: Array,
    factors: Factor,
    plan: Plan,
    chosen: Array,
) -> None:
    for i in range(len(correlations)):
        factor, squared_norm = _factor_of(factors, i), progress.squared_norms[i]
        n_new, stop = 0, progress.stops[i]
        if progress.n_iter[i] == 0:
            stop = stop_after_step(factor, squared_norm, plan.lam, np.inf, plan)
        if not stop:
            places = chosen[i, : plan.breadth * atoms_to_add(factor, progress.step_sizes[i], plan)]
            pool = taken[i, : progress.n_pool[i]]
            n_new, stop = choose_atoms(correlations[i], pool, squared_norm, plan, places)
        progress.n_new[i], progress.stops[i] = n_new, stop


@kernel
def _solve_all(
    progress: _Progress,
    gathered: _Gathered,
    factors: Factor,
    workspace: Workspace,
    first_new: int,
    plan: Plan,
) -> None:
    for i in range(progress.stops.size):
        if progress.stops[i]:
            continue
        factor, pool = _factor_of(factors, i), gathered.pool[i]
        squared_norm = progress.squared_norms[i]
        master = Master(
            gathered.gram[i], gathered.Atb[i], gathered.lam[i], squared_norm, factor, workspace
        )
        n_old, n_new, step_size = progress.n_pool[i], progress.n_new[i], progress.step_sizes[i]
        n_pool, n_kept = n_old + n_new, atoms_to_add(factor, step_size, plan)
        for place in range(n_new):
            pool[n_old + place] = first_new + place
        before, size = explained(factor), factor.size[0]
        solved = solve_master(master, pool[:n_pool], n_new, plan)
        if n_new > n_kept:
            n_pool = keep_strongest(master, pool[:n_pool], n_new, n_kept)
            solved = solve_master(master, pool[:n_pool], int(np.int64(0)), plan)
        for place in range(n_old, n_pool):
            gathered.taken[i, place] = gathered.indices[i, pool[place]]
        progress.n_pool[i] = n_pool
        progress.n_iter[i] += 1
        gain = gain_of_step(factor, before, size, step_size, plan) if n_new else np.inf
        stop = stop_after_step(factor, squared_norm, master.lam, gain, plan)
        progress.stops[i] = stop if solved else Stop.STALLED.value


@kernel
def _subtract_fits(atoms: Array, factors: Factor, residuals: Array) -> None:
    for i in range(len(residuals)):
        for slot in range(factors.size[i, 0]):
            add_scaled(residuals[i], -factors.coef[i, slot], atoms[i, factors.atoms[i, slot]])
