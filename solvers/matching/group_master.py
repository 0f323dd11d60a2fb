"""The group LASSO over a few atoms whose Gram matrix is at hand.

Block coordinate descent finds the support, and is the fastest way on atoms that are far from
parallel. Where it is slow, Newton steps on the groups' norms help it on. Signals are rows, and a
group's atoms are neighbours.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from solvers.core.checks import Array, read_only
from solvers.core.iteration import anderson_weights, ratio
from solvers.core.threads import stop_if_interrupted
from solvers.kernels.jit import kernel
from solvers.kernels.vectors import add_scaled

# Sweeps between Newton steps, at least. There are more where such a step costs more than these.
_MIN_SWEEPS = 20
_SWEEPS_PER_RUN = 5
_MAX_NEWTON_STEPS = 30
# The least curvature that a system is given, relative to its diagonal, as atoms may be dependent.
_DAMPING = 1e-12
_STEP_LENGTHS = 0.5 ** np.arange(8)


class GroupMaster(NamedTuple):
    """min ½⟨X, XG⟩ − ⟨X, AᵀB⟩ + Σ λ‖X_g‖. The methods change X and its correlations in place."""

    gram: Array
    starts: Array  # of each group, and the end of the last
    lam: Array  # one per group
    nonnegative: bool

    def solve(self, x: Array, correlations: Array, accuracy: float) -> bool:
        """Until no group violates optimality by more than `accuracy` times its atoms' norm."""
        for _ in range(_MAX_NEWTON_STEPS):
            stop_if_interrupted()
            n_sweeps = max(_MIN_SWEEPS, int(x.any(axis=0).sum()) // (2 * len(x)))
            for _ in range(n_sweeps // _SWEEPS_PER_RUN):
                if self._run(x, correlations, accuracy):
                    return True
            if self.gram.dtype == np.float32:  # too rough for Newton's method
                break
            self._newton_step(x, correlations)
        return False

    def _run(self, x: Array, correlations: Array, accuracy: float) -> bool:
        """A few sweeps, and then Anderson's extrapolation of them, as in `coordinate_descent`."""
        states = [np.stack([x, correlations])]
        for _ in range(_SWEEPS_PER_RUN):
            if self.sweep(x, correlations, accuracy, 1):
                return True
            states.append(np.stack([x, correlations]))
        moves = np.diff([state[0].ravel() for state in states], axis=0)
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            change, rise = np.tensordot(anderson_weights(moves), states[1:] - states[-1], 1)
            if not self.nonnegative or np.all(x + change >= 0):
                self._move_if_better(x, correlations, x + change, -rise)
        return False

    def _move_if_better(self, x: Array, correlations: Array, new: Array, drop: Array) -> bool:
        """The correlations would fall by `drop`. Norms are subtracted without losing digits."""
        change, sizes = new - x, np.sqrt(self.sums(new * new)) + np.sqrt(self.sums(x * x))
        growth = self.lam @ ratio(self.sums(change * (new + x)), sizes)
        if is_better := bool(growth < np.sum(change * (correlations - drop / 2))):
            x[:], correlations[:] = new, correlations - drop
        return is_better

    def sweep(self, x: Array, correlations: Array, accuracy: float, n_sweeps: int) -> bool:
        master = self._replace(gram=read_only(self.gram))
        curvatures, moved = np.empty(len(self.lam)), np.empty_like(x)
        return _sweep(master, x, correlations, curvatures, moved, accuracy, n_sweeps)

    def sums(self, products: Array) -> Array:
        """Over each group's atoms and all signals."""
        return np.add.reduceat(products.sum(axis=0), self.starts[:-1])

    def _newton_step(self, x: Array, correlations: Array) -> None:
        """In t_g = ‖X_g‖ / λ, the problem is smooth, and its only constraint is t ≥ 0.

        For given t, the best X is a ridge regression with the weights 1 / t. The gradient in t is
        ½(λ² − ‖A_gᵀR‖²). So one small non-negative least squares lets many groups enter and leave.
        """
        from scipy.optimize import nnls

        labels, is_free = np.arange(len(self.lam)).repeat(np.diff(self.starts)), self.lam == 0
        norms, Atb = np.sqrt(self.sums(x * x)), correlations + x @ self.gram
        is_usable = ((x > 0) | (correlations > 0)).any(axis=0) | (not self.nonnegative)

        def ridge(t: Array, targets: Array) -> Array:
            used, codes = np.flatnonzero(((t > 0) | is_free)[labels] & is_usable), 0 * targets
            system = self.gram[np.ix_(used, used)]
            weights = ratio(1.0, t)[labels[used]]
            system[np.diag_indices_from(system)] += np.where(
                weights, weights, _DAMPING * system.diagonal()
            )
            codes[:, used] = np.linalg.solve(system, targets[:, used].T).T
            return codes

        t = ratio(norms, self.lam)
        code, spanned = np.split(ridge(t, np.vstack([Atb, self.gram])), [len(x)])
        remaining = (Atb - code @ self.gram) * (is_usable & ~is_free[labels])
        hessian = (self.gram - spanned @ self.gram) * (remaining.T @ remaining)
        hessian = np.add.reduceat(np.add.reduceat(hessian, self.starts[:-1]), self.starts[:-1], 1)
        scales = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1))
        values, vectors = np.linalg.eigh(hessian / scales / scales[:, None])
        roots = np.sqrt(np.maximum(values, _DAMPING))
        gradient = (self.lam**2 - self.sums(remaining**2)) / (2 * scales)
        factor = (vectors * roots).T
        target = factor @ (t * scales) - gradient @ vectors / roots
        best = nnls(factor, target, maxiter=100 * len(t))[0] / scales * ~is_free
        for length in _STEP_LENGTHS:
            new = ridge(t + length * (best - t), Atb)
            new = np.maximum(new, 0) if self.nonnegative else new
            if self._move_if_better(x, correlations, new, (new - x) @ self.gram):
                return


@kernel
def _sweep(
    master: GroupMaster,
    x: Array,
    correlations: Array,
    curvatures: Array,
    moved: Array,
    accuracy: float,
    n_sweeps: int,
) -> bool:
    """A proximal gradient step on each group in turn. Gershgorin's theorem bounds its curvature."""
    gram, starts, lam, nonnegative = master
    for group in range(lam.size):
        curvatures[group] = 0.0
        for atom in range(starts[group], starts[group + 1]):
            total = 0.0
            for other in range(starts[group], starts[group + 1]):
                total += abs(gram[atom, other])
            curvatures[group] = max(curvatures[group], total)
    for _ in range(n_sweeps):
        worst = 0.0
        for group in range(lam.size):
            first, end, curvature = starts[group], starts[group + 1], curvatures[group]
            if curvature == 0:
                continue
            squares = distance = 0.0
            for signal in range(len(x)):
                for atom in range(first, end):
                    value = x[signal, atom] + correlations[signal, atom] / curvature
                    value = max(value, 0.0) if nonnegative else value
                    moved[signal, atom] = value
                    squares += value * value
            kept = max(1 - lam[group] / (curvature * math.sqrt(squares)), 0.0) if squares else 0.0
            for signal in range(len(x)):
                for atom in range(first, end):
                    change = kept * moved[signal, atom] - x[signal, atom]
                    if change != 0:
                        x[signal, atom] = kept * moved[signal, atom]
                        add_scaled(correlations[signal], -change, gram[atom])
                        distance += change * change
            worst = max(worst, curvature * distance)
        if worst <= accuracy * accuracy:
            return True
    return False
