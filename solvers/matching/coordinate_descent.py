"""MPL to the optimum with an inexact master problem, which needs no Gram matrix and no factor.

The master problem is solved by coordinate descent. Every few sweeps, the last iterates are
extrapolated (Anderson acceleration; Bertrand and Massias, 2021). That is the fastest way where the
atoms are far from parallel, and the only one where thousands of sparse atoms are chosen. Where it
is slow, the code comes back still RUNNING, for an exact method to go on from.

A sweep sets each coefficient in turn to its best value. The pool's atoms count as of unit norm.
Their `correlations` with the residual are those at the start of the master problem, and `change`
is what the sweeps have added to the fit since. Each later row of `iterates` is filled with a sweep
from the row before.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from solvers.core.checks import Array, read_only
from solvers.core.codes import Code, Stop
from solvers.core.dictionary import Dictionary, map_of
from solvers.core.gaps import lasso_bounds
from solvers.core.iteration import anderson_weights
from solvers.core.operators import SparseMatrix
from solvers.core.problem import Problem
from solvers.core.threads import stop_if_interrupted
from solvers.kernels.gram import add_rows
from solvers.kernels.jit import kernel, step
from solvers.kernels.vectors import add_scaled, dot
from solvers.matching.plan import Plan

# Room for dense atoms is this many times what is needed. More is reserved, and less is moved.
_ROOM_TO_GROW = 8

# Sweeps between extrapolations: K of Bertrand and Massias.
_SWEEPS_PER_RUN = 5
# A master problem is solved to this fraction of the largest KKT violation before it.
# Less takes more sweeps and fewer passes over A.
_ACCURACY = 0.03
# The same, once every violating atom is in the pool.
_LAST_ACCURACY = 0.01
# An atom that is within this fraction of the largest violation from violating joins the pool too,
# if there is room: it may well be needed once the others have moved.
_MARGIN = 0.5


class SparsePool:
    def __init__(self, matrix: SparseMatrix, nonnegative: bool) -> None:
        self.matrix, self.nonnegative = matrix, nonnegative

    def hold(self, indices: Array) -> None:
        """Make these columns of the dictionary the pool."""
        self.atoms, self.norms = self.matrix.columns[:, indices], self.matrix.norms[indices]
        starts, rows = self.atoms.indptr.astype(np.int64), self.atoms.indices.astype(np.uint32)
        values = self.atoms.data / self.norms.repeat(np.diff(starts))
        self.entries = starts, rows, values, self.matrix.offsets[indices] / self.norms

    def synthesize(self, x: Array) -> Array:
        """Ax, over the atoms as they were given."""
        return self.matrix.centred(self.atoms @ x)

    def synthesize_change(self, x: Array) -> Array:
        return self.synthesize(x / self.norms)

    def sweep(self, correlations: Array, lam: Array, change: Array, iterates: Array) -> None:
        _sweep_sparse(*self.entries, correlations, lam, self.nonnegative, change, iterates)
        change[:] = self.matrix.centred(change)


class DensePool:
    """Sweeps read copies in float32, which halves their memory traffic.

    That costs no accuracy: they only find a change, and the next residual is computed in float64.
    An atom that is not contiguous in the matrix is copied for that too, when it is first held.
    """

    def __init__(self, dictionary: Dictionary, nonnegative: bool) -> None:
        n, m = dictionary.shape
        self.dictionary, self.nonnegative = dictionary, nonnegative
        self.is_contiguous = dictionary.matrix.flags.f_contiguous
        self.exact = dictionary._by_atom if self.is_contiguous else np.empty((0, n))
        self.units, self.used, self.row_of = np.empty((0, n), np.float32), 0, np.full(m, -1)

    def hold(self, indices: Array) -> None:
        """Make these columns of the dictionary the pool."""
        new = indices[self.row_of[indices] < 0]
        self.row_of[new] = np.arange(self.used, end := self.used + len(new))
        self.units = self._with_room(self.units, end)
        if not self.is_contiguous:
            self.exact = self._with_room(self.exact, end)
            self.exact[self.used : end] = self.dictionary._atoms(new)
        exact_row_of = np.arange(len(self.row_of)) if self.is_contiguous else self.row_of
        factors, out = self.dictionary._inverse_norms[new], self.units[self.used : end]
        _scale_rows(read_only(self.exact), exact_row_of[new], factors, out)
        self.rows, self.exact_rows, self.used = self.row_of[indices], exact_row_of[indices], end

    def _with_room(self, rows: Array, needed: int) -> Array:
        if needed <= len(rows):
            return rows
        larger = np.empty(
            (min(_ROOM_TO_GROW * needed, len(self.row_of)), rows.shape[1]), rows.dtype
        )
        larger[: self.used] = rows[: self.used]
        return larger

    def synthesize(self, x: Array) -> Array:
        """Ax, over the atoms as they were given."""
        return _combine(self.exact, self.exact_rows, x)

    def synthesize_change(self, x: Array) -> Array:
        return _combine(self.units, self.rows, x)

    def sweep(self, correlations: Array, lam: Array, change: Array, iterates: Array) -> None:
        _sweep_dense(self.units, self.rows, correlations, lam, self.nonnegative, change, iterates)


def _combine(atoms: Array, rows: Array, x: Array) -> Array:
    fit, used = np.zeros(atoms.shape[1], atoms.dtype), np.flatnonzero(x)
    _add_atoms(read_only(atoms), rows[used], x[used], fit)
    return fit


@step
def _soft_threshold(value: float, lam: float, nonnegative: bool) -> float:
    return max(value - lam, 0.0) + (0.0 if nonnegative else min(value + lam, 0.0))


@kernel
def _sweep_sparse(
    starts: Array,
    rows: Array,
    values: Array,
    offsets: Array,
    correlations: Array,
    lam: Array,
    nonnegative: bool,
    change: Array,
    iterates: Array,
) -> None:
    """For centred atoms, the true change is `change` less `shift` times the centre."""
    shift = 0.0
    for sweep in range(1, len(iterates)):
        for atom in range(lam.size):
            own = slice(starts[atom], starts[atom + 1])
            places, entries, old = rows[own], values[own], iterates[sweep - 1, atom]
            best = old + correlations[atom] + shift * offsets[atom]
            for i in range(places.size):
                best -= entries[i] * change[places[i]]
            iterates[sweep, atom] = new = _soft_threshold(best, lam[atom], nonnegative)
            if new != old:
                shift += (new - old) * offsets[atom]
                for i in range(places.size):
                    change[places[i]] += (new - old) * entries[i]


@kernel
def _sweep_dense(
    units: Array,
    rows: Array,
    correlations: Array,
    lam: Array,
    nonnegative: bool,
    change: Array,
    iterates: Array,
) -> None:
    """An atom's update of `change` waits for the next atom's product, to share its pass."""
    last, pending = change, 0.0
    for sweep in range(1, len(iterates)):
        for atom in range(lam.size):
            entries, old = units[rows[atom]], iterates[sweep - 1, atom]
            lost = _add_and_dot(change, pending, last, entries) if pending else dot(entries, change)
            new = _soft_threshold(old + correlations[atom] - lost, lam[atom], nonnegative)
            iterates[sweep, atom], last, pending = new, entries, new - old
    if pending:
        add_scaled(change, pending, last)


@step
def _add_and_dot(target: Array, scale: float, added: Array, other: Array) -> float:
    factor, total = target.dtype.type(scale), target.dtype.type(0)
    for i in range(target.size):
        target[i] += factor * added[i]
        total += target[i] * other[i]
    return total


@kernel
def _add_atoms(atoms: Array, rows: Array, weights: Array, fit: Array) -> None:
    add_rows(fit, 1.0, atoms, rows, weights)


@kernel
def _scale_rows(atoms: Array, rows: Array, factors: Array, out: Array) -> None:
    for i in range(rows.size):
        source, target = atoms[rows[i]], out[i]
        for j in range(source.size):
            target[j] = factors[i] * source[j]


class _Schedule(NamedTuple):
    min_new: int  # atoms in a step. More takes fewer, costlier steps.
    growth: float  # a step adds at least this many times the support
    max_runs: int  # per step
    slow_steps: int  # that use all of those runs, before an exact method takes over


# No exact method is fast on thousands of sparse atoms, so the sweeps get many tries.
_SPARSE_SCHEDULE = _Schedule(min_new=200, growth=1, max_runs=200, slow_steps=20)
# Here the exact master problem is a close second, so it soon takes over.
_DENSE_SCHEDULE = _Schedule(min_new=1, growth=0.5, max_runs=6, slow_steps=1)


def pursue_by_sweeps(
    dictionary: Dictionary, signal: Array, start: Array | None, problem: Problem, plan: Plan
) -> Code:
    pool: SparsePool | DensePool
    if isinstance(matrix := map_of(dictionary), SparseMatrix):
        pool, schedule = SparsePool(matrix, problem.nonnegative), _SPARSE_SCHEDULE
    else:
        pool = DensePool(dictionary, problem.nonnegative)
        schedule = _DENSE_SCHEDULE._replace(min_new=plan.atoms_per_step)
    lam = np.asarray(problem.lam)
    x = np.zeros(len(lam)) if start is None else start * (dictionary.norms > 0)
    x, slow_steps, stop = np.maximum(x, 0) if problem.nonnegative else x, 0, Stop.MAX_ITER
    pool.hold(indices := np.flatnonzero(x))
    for n_iter in range(plan.max_iter + 1):
        support = np.flatnonzero(x)
        residual = signal - pool.synthesize(x[indices])
        correlations = dictionary._correlate(residual[None])[0]
        objective = residual @ residual / 2 + lam[support] @ np.abs(x[support])
        rows = signal[None], residual[None]
        bound = lasso_bounds(dictionary, *rows, lam, problem.penalty, None, correlations[None])
        if objective - bound[0] <= plan.tol * objective:
            stop = Stop.OPTIMAL
        elif slow_steps >= schedule.slow_steps and n_iter < plan.max_iter:
            stop = Stop.RUNNING
        if stop != Stop.MAX_ITER or n_iter == plan.max_iter:
            break
        violations = (correlations if problem.nonnegative else np.abs(correlations)) - lam
        violations[support] = np.abs(correlations[support] - lam[support] * np.sign(x[support]))
        violations *= dictionary._inverse_norms
        max_new = max(schedule.min_new, int(schedule.growth * len(support)))
        pool.hold(indices := _next_pool(violations, dictionary.norms > 0, support, max_new))
        fraction = _ACCURACY if len(indices) == len(support) + max_new else _LAST_ACCURACY
        # The master problem is over unit atoms, in units of the largest violation.
        norms, unit = dictionary.norms[indices], violations.max() if violations.max() > 0 else 1.0
        start, divisors = x[indices] * norms / unit, norms * unit
        scaled = start, correlations[indices] / divisors, lam[indices] / divisors
        code, solved = _solve_master(pool, *scaled, fraction, schedule)
        x[indices] = code * unit / norms
        slow_steps += not solved
    return Code(support, x[support], n_iter, stop)


def _next_pool(violations: Array, is_nonzero: Array, support: Array, max_new: int) -> Array:
    """The support, and the atoms outside it that violate optimality most, or nearly do."""
    outside = (violations > -_MARGIN * violations.max()) & is_nonzero
    outside[support] = False
    others = np.flatnonzero(outside)
    if len(others) > max_new:
        others = others[np.argpartition(violations[others], -max_new)[-max_new:]]
    return np.sort(np.concatenate([support, others]))


def _solve_master(
    pool: SparsePool | DensePool,
    x: Array,
    correlations: Array,
    lam: Array,
    accuracy: float,
    schedule: _Schedule,
) -> tuple[Array, bool]:
    """Sweep until no coefficient moves by more than `accuracy`, and say if that came."""
    iterates, change = np.empty((_SWEEPS_PER_RUN + 1, len(x))), pool.synthesize_change(0 * x)
    for _ in range(schedule.max_runs):
        stop_if_interrupted()
        iterates[0] = x
        pool.sweep(correlations, lam, change, iterates)
        x, moves = iterates[-1].copy(), np.diff(iterates, axis=0)
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            guess = anderson_weights(moves) @ iterates[1:]
            guess = np.maximum(guess, 0) if pool.nonnegative else guess
            extra = pool.synthesize_change(guess - x)
            gain = correlations @ (guess - x) - extra @ (change + extra / 2)
            if lam @ (np.abs(guess) - np.abs(x)) < gain:
                x, change = guess, change + extra
        if np.abs(moves[-1]).max(initial=0) <= accuracy:
            return x, True
    return x, False
