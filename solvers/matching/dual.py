"""The elastic net where the code has more atoms than the signal has entries.

Each step takes every atom with |aᵀr| > λ, and solves for the residual, which is a system of n
unknowns however many atoms there are. That is Newton's method on the dual problem,
min ½‖r‖² − bᵀr + ‖shrink(Aᵀr, λ)‖² / (2·l2); the code is then shrink(Aᵀr, λ) / l2.
"""

import numpy as np

from solvers.core.checks import Array
from solvers.core.codes import Code, Stop
from solvers.core.dictionary import Dictionary
from solvers.core.problem import Problem, penalties
from solvers.core.threads import stop_if_interrupted

_MAX_STEPS = 200
_STEP_LENGTHS = 0.5 ** np.arange(40)


def solve_in_the_dual(
    dictionary: Dictionary, l2: float, signal: Array, start: Array, problem: Problem, max_iter: int
) -> Code:
    """A code that is still RUNNING is for the polisher to go on from."""
    (n, m), penalty = dictionary.shape, problem.penalty
    lam = penalties(0.0, m) if problem.lam is None else problem.lam

    def shrunk(correlations: Array) -> Array:
        return penalty.proximal(correlations, lam)

    residual = signal - dictionary._synthesize(start[None])[0]
    correlations = dictionary._correlate(residual[None])[0]
    outer, signs, length, stop = np.zeros((n, n)), np.zeros(m), 0.0, Stop.RUNNING
    for n_iter in range(min(max_iter, _MAX_STEPS) + 1):
        stop_if_interrupted()
        x, before = shrunk(correlations), signs
        signs = np.sign(x)
        if length == 1 and np.array_equal(signs, before):  # the step stayed on one quadratic
            stop = Stop.RANK if problem.lam is None else Stop.OPTIMAL
        elif n_iter == max_iter:
            stop = Stop.MAX_ITER
        if stop:
            break
        for sign, changed in (1, abs(signs) > abs(before)), (-1, abs(signs) < abs(before)):
            atoms = dictionary._atoms(np.flatnonzero(changed))
            outer += sign * (atoms.T @ atoms)
        descent = signal - residual - dictionary._synthesize(x[None])[0] / l2
        direction = np.linalg.solve(np.eye(n) + outer / l2, descent)
        rates = dictionary._correlate(direction[None])[0]
        for length in _STEP_LENGTHS:
            new = shrunk(correlations + length * rates)
            rise = length * direction @ (residual - signal + length / 2 * direction)
            if rise + (new - x) @ (new + x) / (2 * l2) < 0 or np.array_equal(np.sign(new), signs):
                break
        residual, correlations = residual + length * direction, correlations + length * rates
    support = np.flatnonzero(x)
    return Code(support, x[support] / l2, n_iter, stop)
