"""Least squares and the LASSO by an active set, warm-started from a solver's code.

Atoms that violate optimality enter, and the problem is solved exactly on the support. With a
penalty or a sign constraint, an atom leaves when its coefficient reaches 0 (Lawson and Hanson,
1974). Otherwise none leaves, and the steps are those of orthogonal matching pursuit.

The support is held as a QR factorisation. A Gram matrix would square the atoms' condition number.
"""

import numpy as np
from numpy.linalg import norm
from scipy.linalg import qr_delete, solve_triangular

from solvers.core.checks import Array
from solvers.core.codes import Code, Stop
from solvers.core.dictionary import Dictionary
from solvers.core.problem import Problem
from solvers.core.threads import stop_if_interrupted

# An atom is independent if this fraction of its norm lies outside the span of the others.
MIN_INDEPENDENCE = 1e-13
# Past this many entries of Q, a support is too large to be held.
_MAX_ENTRIES = 2**26

# After a step's first atom, another enters only if this fraction of it is out of the span.
_EXTRA_ATOM_INDEPENDENCE = 0.1
# A start is dropped if rounding its coefficients moves the fit by this fraction of the residual.
_MAX_CODE_ROUNDING = 0.01
# Steps per atom that the support can hold, before the search is taken to be cycling.
_MAX_STEPS_PER_ATOM = 100


class Support:
    """Some atoms, each with a sign, and one signal. Q has orthonormal columns."""

    def __init__(self, dictionary: Dictionary, signal: Array) -> None:
        self.dictionary, self.signal = dictionary, signal
        self.atoms, self.signs = np.empty(0, np.intp), np.empty(0)
        self.q, self.r = np.empty((len(signal), 0), order="F"), np.empty((0, 0))
        self.capacity = min(*dictionary.shape, _MAX_ENTRIES // len(signal))

    def __len__(self) -> int:
        return len(self.atoms)

    def add(self, atom: int, sign: float, min_independence: float = MIN_INDEPENDENCE) -> bool:
        """Give `atom` the next slot, unless less than this fraction is out of the span."""
        size, column = len(self), self.column(atom)
        known, new = self.split(column)
        new_norm = norm(new)
        if new_norm <= min_independence * norm(column) or size == self.capacity:
            return False
        q, r = np.empty((len(new), size + 1), order="F"), np.zeros((size + 1, size + 1))
        q[:, :size], q[:, size] = self.q, new / new_norm
        r[:size, :size], r[:size, size], r[size, size] = self.r, known, new_norm
        self.q, self.r = q, r
        self.atoms, self.signs = np.append(self.atoms, atom), np.append(self.signs, sign)
        return True

    def remove(self, slot: int) -> None:
        size = len(self) - 1
        if slot < size:
            self.q, self.r = qr_delete(self.q, self.r, slot, which="col", check_finite=False)
        self.q, self.r = self.q[:, :size], self.r[:size, :size]
        self.atoms, self.signs = np.delete(self.atoms, slot), np.delete(self.signs, slot)

    def column(self, atom: int) -> Array:
        return self.dictionary._atoms(np.array([atom]))[0]

    def split(self, vector: Array) -> tuple[Array, Array]:
        """A vector's coordinates on Q, and the rest of it. Twice is enough (Kahan and Parlett)."""
        known = vector @ self.q
        rest = vector - self.q @ known
        more = rest @ self.q
        return known + more, rest - self.q @ more

    def fit(self, vector: Array) -> tuple[Array, Array]:
        """The least-squares code of a vector, and its residual."""
        known, rest = self.split(vector)
        return self._solve(known, 0), rest

    def shrinkage(self, lam: Array) -> tuple[Array, Array]:
        """What penalties take from the least-squares code, and what they add to its residual."""
        half = self._solve(lam[self.atoms] * self.signs, 1)
        return self._solve(half, 0), self.q @ half

    def _solve(self, vector: Array, transpose: int) -> Array:
        if not len(self):
            return vector
        return np.asarray(solve_triangular(self.r, vector, trans=transpose, check_finite=False))


def solve_from(dictionary: Dictionary, signal: Array, code: Code, problem: Problem) -> Code:
    """Search from `code` until one of the problem's rules stops it."""
    search = ActiveSet(dictionary, signal, problem)
    if min(len(code.atoms), *dictionary.shape) > search.support.capacity:
        return code._replace(stop=Stop.STALLED, dual=None)
    search.start(code)
    stop = search.run()
    return search.code(code.n_iter, stop)


def refit(dictionary: Dictionary, signal: Array, code: Code, problem: Problem) -> Code:
    """The least-squares fit on the code's own support."""
    search = ActiveSet(dictionary, signal, Problem(nonnegative=problem.nonnegative))
    search.barred[:] = True
    search.barred[code.atoms] = False
    search.allowed = ~search.barred
    search.start(code)
    search.run()
    return search.code(0, code.stop)._replace(n_iter=code.n_iter)


class ActiveSet:
    def __init__(self, dictionary: Dictionary, signal: Array, problem: Problem) -> None:
        m = dictionary.shape[1]
        self.dictionary, self.signal, self.problem = dictionary, signal, problem
        self.support, self.x, self.residual = Support(dictionary, signal), np.empty(0), signal
        self.lam = np.zeros(m) if problem.lam is None else problem.lam
        self.signed = problem.nonnegative or problem.lam is not None
        self.allowed, self.barred = np.ones(m, bool), np.zeros(m, bool)
        self.eps = float(np.finfo(dictionary._given_dtype).eps)
        # A penalty keeps coefficients small. Without one, the data's rounding must not be fitted.
        self.min_independence = (
            MIN_INDEPENDENCE if problem.convex == "lasso" else max(MIN_INDEPENDENCE, 4 * self.eps)
        )
        self.signal_rounding = (
            0.0 if problem.convex == "lasso" else 2 * self.eps * float(norm(signal))
        )
        self.steps = 0

    def start(self, code: Code) -> None:
        """Add the code's atoms, the largest contribution first."""
        weights = np.nan_to_num(code.weights.astype(np.float64), posinf=0, neginf=0)
        weights = np.maximum(weights, 0) if self.problem.nonnegative else weights
        order = np.argsort(-np.abs(weights) * self.dictionary.norms[code.atoms], kind="stable")
        for i in order[: np.count_nonzero(weights)][: self.problem.limit]:
            stop_if_interrupted()
            if self.support.add(code.atoms[i], np.sign(weights[i]), self.min_independence):
                self.x = np.append(self.x, weights[i])
            if len(self.support) == self.support.capacity or self._spans_signal():
                break
        self.descend()
        if (
            not self.signed
            and self._code_rounding()
            > _MAX_CODE_ROUNDING * norm(self.residual) + 8 * self.signal_rounding
        ):
            self.support, self.x = Support(self.dictionary, self.signal), np.empty(0)
            self.descend()

    def code(self, steps_before: int, stop: int) -> Code:
        return Code(self.support.atoms, self.x, steps_before + self.steps, stop, self.residual)

    def with_penalty(self, lam: Array) -> None:
        self.lam, self.problem, self.signed = lam, self.problem._replace(lam=lam), True
        self.barred = ~self.allowed
        self.descend()

    def run(self) -> Stop:
        problem, objective, entered = self.problem, self._objective(), 0
        for _ in range(_MAX_STEPS_PER_ATOM * (self.support.capacity + 10)):
            stop_if_interrupted()
            if norm(self.residual) + self._code_rounding() / 2 <= problem.max_residual:
                return Stop.MAX_RESIDUAL
            if len(self.support) == problem.limit:
                return Stop.N_NONZERO
            if entered >= problem.atoms_per_step:
                before, objective = objective, self._objective()
                gain = max(before - objective, 0) / entered
                if gain <= problem.min_gain * (self.signal @ self.signal):
                    return Stop.MIN_GAIN
                entered = 0
            correlations = self.dictionary._correlate(self.residual[None])[0]
            magnitudes = correlations if problem.nonnegative else np.abs(correlations)
            if max(magnitudes.max(), 0) <= problem.max_correlation:
                return Stop.MAX_CORRELATION
            if not (count := self._enter(self._violators(magnitudes), np.sign(correlations))):
                return Stop.RANK if problem.lam is None else Stop.OPTIMAL
            entered, self.steps = entered + count, self.steps + 1
        return Stop.STALLED

    def descend(self) -> None:
        """Move to the best code on the support, dropping each atom that would change its sign."""
        support = self.support
        while True:
            fit, ls_residual = support.fit(self.signal)
            shrinkage, residual_shift = support.shrinkage(self.lam)
            best = fit - shrinkage
            crossing = np.flatnonzero(self.signed & (best * support.signs <= 0))
            if not crossing.size:
                unexplained = ls_residual if norm(ls_residual) > self.signal_rounding else 0
                self.x, self.residual = best, residual_shift + unexplained
                return
            moves = (self.x - best)[crossing]
            fractions = np.divide(
                self.x[crossing], moves, out=np.zeros(len(moves)), where=moves != 0
            )
            self.x = self.x + fractions.min() * (best - self.x)
            self._remove(crossing[fractions.argmin()])

    def _violators(self, magnitudes: Array) -> Array:
        """The atoms that violate |aᵀr| ≤ λ, the worst first."""
        violations = (
            magnitudes - self.lam * (1 + self.problem.tol / 4)
        ) * self.dictionary._inverse_norms
        violations[self.support.atoms] = 0
        found = np.flatnonzero((violations > 4e-16 * norm(self.residual)) & ~self.barred)
        return found[np.argsort(-violations[found], kind="stable")]

    def _enter(self, violators: Array, signs: Array) -> int:
        """Add the first atom that helps, and some after it. Return how many came in."""
        for place, atom in enumerate(violators):
            stop_if_interrupted()
            before, error = self.support.atoms, self._error()
            if not (
                self._add(atom, signs[atom], self.min_independence) or self._exchange(atom, signs)
            ):
                self.barred[atom] = True
                continue
            capacity = min(
                self.problem.atoms_per_step, (self.problem.limit or len(signs)) - len(before)
            )
            others = violators[place + 1 : place + capacity]
            count = 1 + sum(
                self._add(other, signs[other], _EXTRA_ATOM_INDEPENDENCE) for other in others
            )
            self.descend()
            if not self.signed and self._error() >= error:
                while len(self.support) > len(before):
                    self._remove(len(before))
                self.descend()
            if not np.array_equal(before, self.support.atoms):
                self.barred = ~self.allowed if self.signed else self.barred
                return count
            self.barred[atom] = True
        return 0

    def _add(self, atom: int, sign: float, min_independence: float) -> bool:
        if added := self.support.add(atom, sign, min_independence):
            self.x = np.append(self.x, 0.0)
        return added

    def _exchange(self, atom: int, signs: Array) -> bool:
        """Swap in an atom that lies in the support's span: a simplex pivot."""
        support = self.support
        if self.problem.lam is None:
            return False
        expansion = signs[atom] * support.fit(support.column(atom))[0]
        falling = np.flatnonzero(expansion * support.signs > 0)
        saving = (self.lam[support.atoms] * support.signs) @ expansion - self.lam[atom]
        if not falling.size or saving <= 1e-11 * self.lam[atom]:
            return False
        distances = self.x[falling] / expansion[falling]
        self.x = self.x - distances.min() * expansion
        self._remove(falling[distances.argmin()])
        if support.add(atom, signs[atom], 0):
            self.x = np.append(self.x, signs[atom] * distances.min())
        return True

    def _remove(self, slot: int) -> None:
        self.support.remove(slot)
        self.x = np.delete(self.x, slot)

    def _spans_signal(self) -> bool:
        return bool(
            self.signal_rounding
            and norm(self.support.split(self.signal)[1]) <= self.signal_rounding
        )

    def _objective(self) -> float:
        return float(self.residual @ self.residual / 2 + self.lam[self.support.atoms] @ abs(self.x))

    def _code_rounding(self) -> float:
        """How far the fit moves when the code is rounded to the caller's precision."""
        return self.eps * float(norm(self.x * self.dictionary.norms[self.support.atoms]))

    def _error(self) -> float:
        return float(np.hypot(norm(self.residual), self._code_rounding() / 3))
