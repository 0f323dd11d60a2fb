"""MPL and OMP that choose whole groups of atoms, one signal or one joint problem at a time."""

from typing import Any

import numpy as np
from numpy.linalg import norm
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.checks import Array, amount, count
from solvers.core.codes import Codes, Stop, pack_codes
from solvers.core.dictionary import Dictionary
from solvers.core.elastic_net import without_ridge
from solvers.core.gaps import lasso_bounds
from solvers.core.iteration import ratio
from solvers.core.problem import Problem, penalties, threshold
from solvers.core.result import Result
from solvers.core.structure import unstacked
from solvers.core.threads import stop_if_interrupted
from solvers.exact.support import Support
from solvers.matching.group_master import GroupMaster

# A step adds this many groups, or as many as the support has. More takes fewer, costlier steps.
_MIN_NEW_GROUPS = 16
# A master problem is solved to this fraction of the largest violation before it.
_ACCURACY = 0.03
# The same, once every violating group is in the pool: sweeps cost far less than a pass over A.
_LAST_ACCURACY = 1e-3
# A larger pool has its Gram matrix in float32, until sweeps fail on it. That costs no accuracy:
# they only find a change, and the next residual is computed in float64.
_MIN_ROUGH_POOL = 512
# Master problems that may end unsolved, before rounding errors are blamed.
_MAX_FAILURES = 30
# The fraction of `tol` that the steps aim at, which leaves the rest for rounding.
_MARGIN = 0.9


def solve_groups(
    A: Atoms,
    b: ArrayLike,
    *,
    labels: Array,
    lam: ArrayLike = 0.0,
    nonnegative: bool = False,
    x0: ArrayLike | None = None,
    n_nonzero: int | None = None,
    max_residual: float | None = None,
    tol: float = 1e-8,
    polish: bool = True,
    max_iter: int = 100_000,
    n_jobs: int | None = None,
    **others: Any,
) -> Result:
    """Without a penalty, each step adds one group and fits by least squares, which is OMP."""
    for name in (name for name, value in others.items() if value):
        raise ValueError(f"{name} cannot be combined with groups, joint or complex values")
    batch = Batch.of(A, b, x0)
    lams, limit = penalties(lam, len(labels)), batch.support_limit(n_nonzero)
    if not (is_penalised := bool(lams.any())) and nonnegative:
        raise ValueError("nonnegative needs a lam above 0, with groups or joint")
    batch = batch if is_penalised else batch.with_true_norms()
    problem = Problem(
        convex="lasso" if is_penalised else None,
        lam=lams if is_penalised else None,
        labels=labels,
        nonnegative=bool(nonnegative),
        tol=amount("tol", tol),
        limit=None if n_nonzero is None else limit,
        max_residual=threshold("max_residual", max_residual),
        fits_support=True,
    )
    pursuit = _Pursuit(batch.dictionary, problem, count("max_iter", max_iter))

    def solve_chunk(chunk: Chunk) -> Codes:
        signal, start = chunk.signals[0], None if chunk.starts is None else chunk.starts[0]
        x, n_iter, stop = pursuit.lasso(signal, start) if is_penalised else pursuit.greedy(signal)
        return pack_codes(x.reshape(1, -1), np.array([n_iter]), np.array([stop], np.int8))

    return batch.solve(problem, solve_chunk, n_jobs, chunk_size=1, dictionary=pursuit.whole)


class _Pursuit:
    """It works on A itself: a joint problem's signals are rows, and `l2` is kept apart."""

    def __init__(self, given: Dictionary, problem: Problem, max_iter: int) -> None:
        self.whole, self.problem, self.max_iter = given._precise, problem, max_iter
        plain, self.l2 = self.whole, 0.0
        if problem.lam is not None:
            plain, self.l2 = without_ridge(self.whole)
        self.dictionary, self.width = unstacked(plain)
        self.labels = np.asarray(problem.labels)[:: self.width]
        self.order, self.sizes = np.argsort(self.labels, kind="stable"), np.bincount(self.labels)
        self.rounding = given._given_rounding

    def _members(self, groups: ArrayLike) -> Array:
        """The atoms of these groups, which must be sorted, group by group."""
        return self.order[np.isin(self.labels[self.order], groups, kind="table")]

    def _norms(self, rows: Array) -> Array:
        return np.sqrt(np.bincount(self.labels, np.einsum("ij,ij->j", rows, rows)))

    def _signals(self, signal: Array) -> Array:
        return signal[: self.dictionary.shape[0] * self.width].reshape(-1, self.width).T

    def greedy(self, signal: Array) -> tuple[Array, int, Stop]:
        dictionary, problem, signals = self.dictionary, self.problem, self._signals(signal)
        support, residuals = Support(dictionary, signals[0]), signals
        is_taken, stop, n_iter = np.zeros(len(self.sizes), bool), Stop.RUNNING, 0
        while not stop:
            stop_if_interrupted()
            scores = self._norms(dictionary._correlate(residuals) * dictionary._inverse_norms)
            scores[is_taken] = 0
            if norm(residuals) <= problem.max_residual:
                stop = Stop.MAX_RESIDUAL
            elif n_iter in (problem.limit, self.max_iter):
                stop = Stop.N_NONZERO if n_iter == problem.limit else Stop.MAX_ITER
            elif scores.max() <= self.rounding / 4 * norm(signals):
                stop = Stop.RANK
            else:
                is_taken[group := scores.argmax()], size = True, len(support)
                for atom in self._members(group):
                    support.add(atom, 1, self.rounding)
                residuals = residuals - residuals @ support.q[:, size:] @ support.q[:, size:].T
                n_iter += len(support) > size
        x = np.zeros((dictionary.shape[1], self.width))
        x[support.atoms] = np.column_stack([support.fit(each)[0] for each in signals])
        return x, n_iter, stop

    def lasso(self, signal: Array, start: Array | None) -> tuple[Array, int, Stop]:
        dictionary, problem, signals = self.dictionary, self.problem, self._signals(signal)
        lam = np.zeros(len(self.sizes))
        lam[self.labels] = np.asarray(problem.lam)[:: self.width]
        scales = np.sqrt(np.bincount(self.labels, dictionary.norms**2) / self.sizes + self.l2)
        fits_float32 = bool(np.all((scales < 1e12) & ((scales > 1e-12) | (scales == 0))))
        x = np.zeros((self.width, len(self.labels)))
        if start is not None:
            x[:] = self._feasible(start.reshape(-1, self.width).T * (dictionary.norms > 0))
        pool, groups = np.flatnonzero(x.any(axis=0)), np.arange(0)
        atoms, n_failures, stop = dictionary._atoms(pool), 0, Stop.MAX_ITER
        stops_early = problem.limit is not None or problem.max_residual >= 0
        for n_iter in range(self.max_iter + 1):
            residuals, sizes = signals - x[:, pool] @ atoms, self._norms(x)
            correlations = dictionary._correlate(residuals) - self.l2 * x
            support, magnitudes = np.flatnonzero(sizes), self._norms(self._feasible(correlations))
            room = len(lam) if problem.limit is None else problem.limit - len(support)
            if self._is_optimal(signal, x, residuals, correlations, sizes, magnitudes, lam):
                stop = Stop.OPTIMAL
            elif room <= 0 or norm(residuals) <= problem.max_residual:
                stop = Stop.N_NONZERO if room <= 0 else Stop.MAX_RESIDUAL
            elif n_failures == _MAX_FAILURES:
                stop = Stop.STALLED
            if stop != Stop.MAX_ITER or n_iter == self.max_iter:
                break
            violations = ratio(magnitudes - lam, scales)
            worst = max(violations.max(), -violations[support].min(initial=0))
            violations[support] = 0
            n_new = 1 if stops_early else max(_MIN_NEW_GROUPS, len(support))
            violators = np.flatnonzero(violations > 0)
            wanted = np.union1d(support, violators[np.argsort(-violations[violators])[:n_new]])
            is_last = stops_early or len(violators) <= n_new
            accuracy = worst * (_LAST_ACCURACY if is_last else _ACCURACY)
            rounding = dictionary._rounding / 8 * float(norm(signals))
            can_keep_pool = n_iter and not (stops_early or n_failures)
            if not (can_keep_pool and np.isin(wanted, groups).all()):
                atoms = dictionary._atoms(pool := self._members(groups := wanted))
                is_rough = len(pool) > _MIN_ROUGH_POOL and fits_float32 and not n_failures
                rounded = atoms.astype(np.float32) if is_rough else atoms
                gram = rounded @ rounded.T
                gram[np.diag_indices_from(gram)] += self.l2
                starts = np.cumsum([0, *self.sizes[groups]])
                master = GroupMaster(gram, starts, lam[groups], problem.nonnegative)
            code, own = x.take(pool, axis=1), correlations.take(pool, axis=1)
            n_failures += (
                not master.solve(code, own, max(accuracy, rounding)) or accuracy < rounding
            )
            x[:, pool] = code
        return x.T, n_iter, stop

    def _feasible(self, rows: Array) -> Array:
        return np.maximum(rows, 0) if self.problem.nonnegative else rows

    def _is_optimal(
        self,
        signal: Array,
        x: Array,
        residuals: Array,
        correlations: Array,
        sizes: Array,
        magnitudes: Array,
        lam: Array,
    ) -> bool:
        """By the duality gap, which is computed only once the dual point is nearly feasible."""
        problem = self.problem
        if np.any((magnitudes > (1 + 10 * problem.tol**0.5) * lam) & (lam > 0)):
            return False
        dual = residuals.T.ravel()
        if self.l2:
            dual = np.concatenate([dual, -(self.l2**0.5) * x.T.ravel()])
        lams, flat = np.asarray(problem.lam), correlations.T.reshape(1, -1)
        bound = lasso_bounds(
            self.whole, signal[None], dual[None], lams, problem.penalty, None, flat
        )
        return bool(bound[0] >= (1 - _MARGIN * problem.tol) * (dual @ dual / 2 + lam @ sizes))
