"""Least squares and the LASSO by an active set, which goes on from where a solver left off.

Atoms that break optimality enter, and the problem is solved exactly on the support. With a penalty
or a sign to keep, an atom leaves when its coefficient reaches 0 (Lawson and Hanson, 1974). Without
either none leaves, and the steps are those of orthogonal matching pursuit.
"""

from dataclasses import replace

import numpy as np
from numpy.linalg import norm

from solvers.core.checks import Array
from solvers.core.codes import Code, Stop
from solvers.core.dictionary import Dictionary
from solvers.core.goal import Goal
from solvers.core.interruption import stop_if_interrupted
from solvers.exact.support import LEAST_NEW, Support

# After a step's first atom, another enters only if this share of it is new.
_CLEARLY_NEW = 0.1
# A start is dropped if rounding its coefficients moves the fit by this share of the residual.
_MOST_DRIFT = 0.01
# Steps, for each atom that the support can hold, before the search is taken to be cycling.
_STEPS_AN_ATOM = 100


def go_on(dictionary: Dictionary, signal: Array, code: Code, goal: Goal) -> Code:
    """Search from `code` until one of the goal's rules stops it."""
    search = ActiveSet(dictionary, signal, goal)
    if min(len(code.atoms), *dictionary.shape) > search.support.room:
        return code._replace(stop=Stop.STALLED, dual=None)
    search.start(code)
    stop = search.run()
    return search.code(code.n_iter, stop)


def refit(dictionary: Dictionary, signal: Array, code: Code, goal: Goal) -> Code:
    """The least-squares fit on the code's own support."""
    search = ActiveSet(dictionary, signal, Goal(nonnegative=goal.nonnegative))
    search.barred[:] = True
    search.barred[code.atoms] = False
    search.allowed = ~search.barred
    search.start(code)
    search.run()
    return search.code(0, code.stop)._replace(n_iter=code.n_iter)


class ActiveSet:
    def __init__(self, dictionary: Dictionary, signal: Array, goal: Goal) -> None:
        m = dictionary.shape[1]
        self.dictionary, self.signal, self.goal = dictionary, signal, goal
        self.support, self.x, self.residual = Support(dictionary, signal), np.empty(0), signal
        self.lam = np.zeros(m) if goal.lam is None else goal.lam
        self.signed = goal.nonnegative or goal.lam is not None
        self.allowed, self.barred = np.ones(m, bool), np.zeros(m, bool)
        self.eps = float(np.finfo(dictionary.given_dtype).eps)
        # A penalty keeps coefficients small. Without one, the data's rounding must not be fitted.
        self.least_new = LEAST_NEW if goal.convex == "lasso" else max(LEAST_NEW, 4 * self.eps)
        self.noise = 0.0 if goal.convex == "lasso" else 2 * self.eps * float(norm(signal))
        self.steps = 0

    def start(self, code: Code) -> None:
        """Take in the code's atoms, the weightiest first."""
        weights = np.nan_to_num(code.weights.astype(np.float64), posinf=0, neginf=0)
        weights = np.maximum(weights, 0) if self.goal.nonnegative else weights
        order = np.argsort(-np.abs(weights) * self.dictionary.norms[code.atoms], kind="stable")
        for i in order[: np.count_nonzero(weights)][: self.goal.limit]:
            stop_if_interrupted()
            if self.support.add(code.atoms[i], np.sign(weights[i]), self.least_new):
                self.x = np.append(self.x, weights[i])
            if len(self.support) == self.support.room or self._spans_signal():
                break
        self.descend()
        if not self.signed and self._drift() > _MOST_DRIFT * norm(self.residual) + 8 * self.noise:
            self.support, self.x = Support(self.dictionary, self.signal), np.empty(0)
            self.descend()

    def code(self, steps_before: int, stop: int) -> Code:
        return Code(self.support.atoms, self.x, steps_before + self.steps, stop, self.residual)

    def with_penalty(self, lam: Array) -> None:
        self.lam, self.goal, self.signed = lam, replace(self.goal, lam=lam), True
        self.barred = ~self.allowed
        self.descend()

    def run(self) -> Stop:
        goal, objective, entered = self.goal, self._objective(), 0
        for _ in range(_STEPS_AN_ATOM * (self.support.room + 10)):
            stop_if_interrupted()
            if norm(self.residual) + self._drift() / 2 <= goal.max_residual:
                return Stop.MAX_RESIDUAL
            if len(self.support) == goal.limit:
                return Stop.N_NONZERO
            if entered >= goal.atoms_per_step:
                before, objective = objective, self._objective()
                gain = max(before - objective, 0) / entered
                if gain <= goal.min_gain * (self.signal @ self.signal):
                    return Stop.MIN_GAIN
                entered = 0
            pulls = self.dictionary.correlate(self.residual[None])[0]
            strengths = pulls if goal.nonnegative else np.abs(pulls)
            if max(strengths.max(), 0) <= goal.max_correlation:
                return Stop.MAX_CORRELATION
            if not (count := self._enter(self._violators(strengths), np.sign(pulls))):
                return Stop.RANK if goal.lam is None else Stop.OPTIMAL
            entered, self.steps = entered + count, self.steps + 1
        return Stop.STALLED

    def descend(self) -> None:
        """Move to the best code on the support, dropping each atom that would change its sign."""
        support = self.support
        while True:
            fit, rest = support.fit(self.signal)
            lost, added = support.shrinkage(self.lam)
            best = fit - lost
            crossing = np.flatnonzero(self.signed & (best * support.signs <= 0))
            if not crossing.size:
                self.x, self.residual = best, added + (rest if norm(rest) > self.noise else 0)
                return
            moves = (self.x - best)[crossing]
            shares = np.divide(self.x[crossing], moves, out=np.zeros(len(moves)), where=moves != 0)
            self.x = self.x + shares.min() * (best - self.x)
            self._remove(crossing[shares.argmin()])

    def _violators(self, strengths: Array) -> Array:
        """The atoms that break |aᵀr| ≤ λ, the worst first."""
        breaches = (strengths - self.lam * (1 + self.goal.tol / 4)) * self.dictionary.inverse_norms
        breaches[self.support.atoms] = 0
        found = np.flatnonzero((breaches > 4e-16 * norm(self.residual)) & ~self.barred)
        return found[np.argsort(-breaches[found], kind="stable")]

    def _enter(self, violators: Array, signs: Array) -> int:
        """Add the first atom that helps, and some after it. Return how many came in."""
        for place, atom in enumerate(violators):
            stop_if_interrupted()
            before, error = self.support.atoms, self._error()
            if not (self._add(atom, signs[atom], self.least_new) or self._exchange(atom, signs)):
                self.barred[atom] = True
                continue
            room = min(self.goal.atoms_per_step, (self.goal.limit or len(signs)) - len(before))
            others = violators[place + 1 : place + room]
            count = 1 + sum(self._add(other, signs[other], _CLEARLY_NEW) for other in others)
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

    def _add(self, atom: int, sign: float, least_new: float) -> bool:
        if added := self.support.add(atom, sign, least_new):
            self.x = np.append(self.x, 0.0)
        return added

    def _exchange(self, atom: int, signs: Array) -> bool:
        """Swap in an atom that lies in the support's span: a simplex pivot."""
        support = self.support
        if self.goal.lam is None:
            return False
        recipe = signs[atom] * support.fit(support.column(atom))[0]
        falling = np.flatnonzero(recipe * support.signs > 0)
        saving = (self.lam[support.atoms] * support.signs) @ recipe - self.lam[atom]
        if not falling.size or saving <= 1e-11 * self.lam[atom]:
            return False
        distances = self.x[falling] / recipe[falling]
        self.x = self.x - distances.min() * recipe
        self._remove(falling[distances.argmin()])
        if support.add(atom, signs[atom], 0):
            self.x = np.append(self.x, signs[atom] * distances.min())
        return True

    def _remove(self, slot: int) -> None:
        self.support.remove(slot)
        self.x = np.delete(self.x, slot)

    def _spans_signal(self) -> bool:
        return bool(self.noise and norm(self.support.split(self.signal)[1]) <= self.noise)

    def _objective(self) -> float:
        return float(self.residual @ self.residual / 2 + self.lam[self.support.atoms] @ abs(self.x))

    def _drift(self) -> float:
        """How far the fit moves when the code is rounded to the caller's precision."""
        return self.eps * float(norm(self.x * self.dictionary.norms[self.support.atoms]))

    def _error(self) -> float:
        return float(np.hypot(norm(self.residual), self._drift() / 3))
