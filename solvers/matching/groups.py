"""MPL and OMP that choose whole groups of atoms, one signal or one joint problem at a time."""

from typing import Any

import numpy as np
from numpy.linalg import norm
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch, Chunk
from solvers.core.checks import Array, amount, count
from solvers.core.codes import Codes, Stop, pack_codes
from solvers.core.dictionary import Dictionary
from solvers.core.gaps import lasso_bounds
from solvers.core.iteration import ratio
from solvers.core.problem import Problem, group_scales, penalties, threshold
from solvers.core.reductions import without_ridge
from solvers.core.result import Result
from solvers.core.structure import unstacked
from solvers.core.threads import stop_if_interrupted
from solvers.exact.active_set import Support
from solvers.matching.group_master import GroupMaster
from solvers.matching.plan import TOL_MARGIN

# A step adds this many groups, or as many as the support has. More takes fewer, costlier steps.
_MIN_NEW_GROUPS = 16
# A master problem is solved to this fraction of the largest violation before it.
_ACCURACY = 0.03
# The same, once every violating group is in the pool: sweeps cost far less than a pass over A.
_LAST_ACCURACY = 1e-3
# The same where a limit may return any step's code, which must be the best on its support.
_RETURNED_ACCURACY = 1e-7
# A larger pool has its Gram matrix in float32, until sweeps fail on it. That costs no accuracy:
# they only find a change, and the next residual is computed in float64.
_MIN_ROUGH_POOL = 512
# Master problems that may end unsolved, before rounding errors are blamed.
_MAX_FAILURES = 30
# Groups that are no longer wanted leave the pool once the others are under this fraction of it.
_MIN_WANTED = 0.75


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
    if unusable := [name for name, value in others.items() if value]:
        raise ValueError(f"{unusable[0]} cannot be combined with groups, joint or complex values")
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
        self.stops_early = problem.limit is not None or problem.max_residual >= 0

    def members(self, groups: ArrayLike) -> Array:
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
                for atom in self.members(group):
                    support.add(atom, 1, self.rounding)
                residuals = residuals - residuals @ support.q[:, size:] @ support.q[:, size:].T
                n_iter += len(support) > size
        x = np.zeros((dictionary.shape[1], self.width))
        x[support.atoms] = np.column_stack([support.fit(each)[0] for each in signals])
        return x, n_iter, stop

    def lasso(self, signal: Array, start: Array | None) -> tuple[Array, int, Stop]:
        dictionary, problem, signals = self.dictionary, self.problem, self._signals(signal)
        lam, feasible = np.zeros(len(self.sizes)), problem.penalty.feasible
        lam[self.labels] = np.asarray(problem.lam)[:: self.width]
        scales = np.sqrt(group_scales(self.labels, dictionary.norms) ** 2 + self.l2)
        fits_float32 = bool(np.all((scales < 1e12) & ((scales > 1e-12) | (scales == 0))))
        rounding = dictionary._rounding / 8 * float(norm(signals))
        x = np.zeros((self.width, len(self.labels)))
        if start is not None:
            x[:] = feasible(start.reshape(-1, self.width).T * (dictionary.norms > 0))
        pool, n_failures, stop = _Pool(self), 0, Stop.MAX_ITER
        pool.hold(np.flatnonzero(self._norms(x)), fits_float32)
        for n_iter in range(self.max_iter + 1):
            residuals, sizes = signals - x[:, pool.indices] @ pool.atoms, self._norms(x)
            correlations = dictionary._correlate(residuals) - self.l2 * x
            support, magnitudes = np.flatnonzero(sizes), self._norms(feasible(correlations))
            room = len(lam) if problem.limit is None else problem.limit - len(support)
            if self._is_optimal(signal, x, residuals, correlations, sizes, magnitudes, lam):
                stop = Stop.OPTIMAL
            elif room <= 0 or norm(residuals) <= problem.max_residual:
                stop = Stop.N_NONZERO if room <= 0 else Stop.MAX_RESIDUAL
            elif n_failures == _MAX_FAILURES:
                stop = Stop.STALLED
            if stop != Stop.MAX_ITER or n_iter == self.max_iter:
                break
            groups, accuracy = self._next_groups(ratio(magnitudes - lam, scales), support)
            pool.hold(groups, fits_float32 and not n_failures)
            master = GroupMaster(pool.gram, pool.starts, lam[pool.groups], problem.nonnegative)
            code, own = x.take(pool.indices, axis=1), correlations.take(pool.indices, axis=1)
            is_solved = master.solve(code, own, max(accuracy, rounding))
            n_failures += not is_solved or accuracy < rounding
            x[:, pool.indices] = code
        return x.T, n_iter, stop

    def _next_groups(self, violations: Array, support: Array) -> tuple[Array, float]:
        """The support and the groups that violate optimality most; and the accuracy to aim at."""
        worst = max(violations.max(), -violations[support].min(initial=0))
        violators = np.setdiff1d(np.flatnonzero(violations > 0), support, assume_unique=True)
        n_new = 1 if self.stops_early else max(_MIN_NEW_GROUPS, len(support))
        groups = np.union1d(support, violators[np.argsort(-violations[violators])[:n_new]])
        accuracy = _LAST_ACCURACY if len(violators) <= n_new else _ACCURACY
        return groups, worst * (_RETURNED_ACCURACY if self.stops_early else accuracy)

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
        return bool(bound[0] >= (1 - TOL_MARGIN * problem.tol) * (dual @ dual / 2 + lam @ sizes))


class _Pool:
    """The groups of the master problem, in the order in which they came, with their Gram matrix."""

    def __init__(self, pursuit: _Pursuit) -> None:
        self.pursuit, self.groups, self.indices = pursuit, np.arange(0), np.arange(0)
        self.atoms, self.gram = np.empty((0, pursuit.dictionary.shape[0])), np.empty((0, 0))

    @property
    def starts(self) -> Array:
        return np.cumsum([0, *self.pursuit.sizes[self.groups]])

    def hold(self, groups: Array, may_be_rough: bool) -> None:
        """Gathering and multiplying atoms is most of the cost, so only new ones are. Others stay
        while they are few, unless the pursuit counts its groups."""
        is_wanted = np.isin(self.groups, groups)
        if self.pursuit.stops_early or is_wanted.sum() < _MIN_WANTED * len(is_wanted):
            kept = is_wanted.repeat(self.pursuit.sizes[self.groups])
            self.groups, self.indices = self.groups[is_wanted], self.indices[kept]
            self.atoms, self.gram = self.atoms[kept], self.gram[np.ix_(kept, kept)]
        new = self.pursuit.members(new_groups := np.setdiff1d(groups, self.groups))
        is_rough = may_be_rough and len(self.indices) + len(new) > _MIN_ROUGH_POOL
        known = len(self.gram) if is_rough or self.gram.dtype == np.float64 else 0
        if len(new):
            self.groups, self.indices = np.r_[self.groups, new_groups], np.r_[self.indices, new]
            self.atoms = np.vstack([self.atoms, self.pursuit.dictionary._atoms(new)])
        if known < len(self.atoms):
            self._extend_gram(known, self.atoms.astype(np.float32) if is_rough else self.atoms)

    def _extend_gram(self, known: int, atoms: Array) -> None:
        gram, old, new = np.empty((len(atoms),) * 2, atoms.dtype), atoms[:known], atoms[known:]
        gram[:known, :known], gram[known:, known:] = self.gram[:known, :known], new @ new.T
        gram[known:, :known] = cross = new @ old.T
        gram[:known, known:] = cross.T
        gram[(np.arange(known, len(gram)),) * 2] += self.pursuit.l2
        self.gram = gram
