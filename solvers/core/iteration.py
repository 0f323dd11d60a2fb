"""Run an iterative method on many signals at once, so that its products are matrix products."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from solvers.core.checks import Array, count
from solvers.core.codes import Codes, Stop, pack_codes
from solvers.core.threads import stop_if_interrupted

Callback = Callable[[Array], object]

# The steps that a first-order method takes by default. On coherent atoms more would gain little,
# and the polisher is far faster.
_MAX_ITER = 10_000
# The same where the polisher would be slow too.
_MAX_ITER_IF_LARGE = 200_000
# A problem is large if both sides of A exceed this.
_LARGE = 4096


def step_limit(
    max_iter: int | None, default: int | None, shape: tuple[int, int]
) -> tuple[int, Stop]:
    """The most steps, and the stop reason there. Only a default one leads to the polisher."""
    if max_iter is not None:
        return count("max_iter", max_iter), Stop.MAX_ITER
    return default or (_MAX_ITER if min(shape) <= _LARGE else _MAX_ITER_IF_LARGE), Stop.RUNNING


class Iteration(ABC):
    """A method's state. Every array attribute has one row per signal; scalars are columns."""

    x: Array
    # Steps between tests for a stop, for methods whose test costs as much as a step.
    steps_per_check = 1

    @abstractmethod
    def step(self) -> None:
        """Advance every signal by one iteration."""

    @abstractmethod
    def stops(self) -> Array:
        """Each signal's `Stop`, which is RUNNING until it is done."""

    @abstractmethod
    def codes(self, rows: Array) -> Array:
        """The current codes of some signals, dense."""

    def on_finish(self, rows: Array, signals: Array) -> None:  # noqa: B027
        """Called before these rows, which are these signals of the chunk, leave the batch."""

    def keep(self, rows: Array) -> None:
        """Drop every other signal from the batch."""
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(self, name, value[rows])

    def run(
        self, max_iter: int, at_limit: Stop = Stop.MAX_ITER, callback: Callback | None = None
    ) -> Codes:
        """Step until every signal has stopped. Each leaves the batch as soon as it does.

        `callback` gets the codes of all signals, as rows, after each step.
        """
        codes, running = np.zeros_like(self.x), np.arange(len(self.x))
        n_iter, stops = np.zeros(len(codes), np.int64), np.zeros(len(codes), np.int8)
        taken = 0
        while True:
            stop_if_interrupted()
            reasons = self.stops()
            done = (reasons != Stop.RUNNING) | (taken == max_iter)
            reasons = np.where(reasons, reasons, at_limit)
            if done.any():
                finished, running = running[done], running[~done]
                codes[finished], stops[finished] = self.codes(done), reasons[done]
                n_iter[finished] = taken
                self.on_finish(done, finished)
                if not running.size:
                    return pack_codes(codes, n_iter, stops)
                self.keep(~done)
            for _ in range(min(self.steps_per_check, max_iter - taken)):
                self.step()
                taken += 1
                if callback:
                    codes[running] = self.codes(np.ones(len(running), bool))
                    callback(codes.copy())


def row_dots(left: Array, right: Array) -> Array:
    """Row-wise inner products, as a column."""
    return np.vecdot(left, right)[:, None]


def row_peaks(rows: Array) -> Array:
    """Each row's ℓ∞ norm, as a column."""
    return np.abs(rows).max(axis=1, keepdims=True)


def ratio(top: Array | float, bottom: Array, fallback: float = 0.0) -> Array:
    """top / bottom, or `fallback` where the bottom is not positive."""
    shape = np.broadcast(top, bottom).shape
    return np.divide(top, bottom, out=np.full(shape, fallback, bottom.dtype), where=bottom > 0)


def shrink(values: Array, threshold: Array | float) -> Array:
    """Soft thresholding: the proximal map of the ℓ1 norm."""
    return values - np.minimum(np.maximum(values, -threshold), threshold)


def step_to_boundary(values: Array, changes: Array) -> Array:
    """The longest step along `changes` that keeps each row of `values` positive, as a column."""
    return ratio(values, -changes, np.inf).min(axis=1, keepdims=True)


def anderson_weights(moves: Array) -> Array:
    """The affine combination of successive moves that is shortest. It may not be finite."""
    weights = np.linalg.solve(moves @ moves.T, np.ones(len(moves)))
    return weights / weights.sum()


def next_momentum(t: Array | float) -> Array:
    """Nesterov's sequence."""
    return (1 + np.sqrt(1 + 4 * t * t)) / 2
