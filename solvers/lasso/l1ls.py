"""The truncated-Newton interior-point method."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.calling import public
from solvers.core.checks import Array
from solvers.core.codes import Stop
from solvers.core.lockstep import ratio, row_dots, step_to_boundary
from solvers.core.result import Result
from solvers.lasso.problem import BarrierOptions, LassoIteration, solve_lasso

# A Newton system is solved to this share of its residual. Looser makes more, cheaper steps.
_TRUNCATION = 1e-3
_MOST_CONJUGATE_STEPS = 2000
_MOST_HALVINGS = 40
_SUFFICIENT_FALL = 0.01


@public
def l1ls(A: Atoms, b: ArrayLike, **options: Unpack[BarrierOptions]) -> Result:
    """Minimise ½‖b − Ax‖² + lam·‖x‖₁ with a logarithmic barrier on −u ≤ x ≤ u.

    Preconditioned conjugate gradients solve each Newton system roughly, and the barrier
    weakens as the duality gap closes. It takes the options of `fista`, but for `nonnegative`
    and `x0`.

    References
    ----------
    Yang, Ganesh, Zhou, Sastry and Ma, "A Review of Fast ℓ1-Minimization Algorithms", §2.1.
    """
    if (lam := options.get("lam")) is not None and not np.all(lam):
        raise ValueError("lam must be above 0 for l1ls; fista leaves atoms free")
    return solve_lasso(_L1ls, A, b, **options)


class _L1ls(LassoIteration):
    steps_per_check = 1
    most_own_steps = 100  # it takes some 40, each a whole run of conjugate gradients

    def start(self) -> None:
        self.barrier = self.energy / (2 * self.x.shape[1])  # 1/t
        self.bound = 2 * self.barrier / self.weights  # u, on the central path for x = 0
        self.share = np.ones_like(self.energy)  # of the last Newton step

    def step(self) -> None:
        self._weaken_barrier()
        below, above = 1 / (self.bound + self.x), 1 / (self.bound - self.x)
        slope_x = self.barrier * (above - below) - self.pull
        slope_u = self.weights - self.barrier * (above + below)
        same, mixed = self.barrier * (below**2 + above**2), self.barrier * (below**2 - above**2)
        # Eliminating u leaves AᵀA plus a diagonal.
        diagonal = 4 * (self.barrier * below * above) ** 2 / same
        dx = self._conjugate_gradients(diagonal, mixed / same * slope_u - slope_x)
        du = -(slope_u + mixed * dx) / same
        rates = np.hstack([(du + dx) * below, (du - dx) * above])
        self.share = self._line_search(dx, du, rates, row_dots(slope_x, dx) + row_dots(slope_u, du))
        self.x, self.bound = self.x + self.share * dx, self.bound + self.share * du
        self.pull = self.pull_at(self.x)

    def stops(self) -> Array:
        stops = super().stops()
        return np.where((self.share[:, 0] == 0) & (stops == Stop.RUNNING), Stop.STALLED, stops)

    def codes(self, rows: Array) -> Array:
        return self.screened_codes(rows)

    def _weaken_barrier(self) -> None:
        central = self.duality_gap()[0] / (2 * self.x.shape[1])
        weaker = np.minimum(np.maximum(central, self.barrier) / 2, self.barrier)
        self.barrier = np.where(self.share >= 0.5, weaker, self.barrier)

    def _conjugate_gradients(self, diagonal: Array, target: Array) -> Array:
        solution, rest = np.zeros_like(target), target
        direction = rest / (1 + diagonal)
        size = row_dots(rest, direction)
        enough = _TRUNCATION**2 * size
        for _ in range(_MOST_CONJUGATE_STEPS):
            if not (running := size > enough).any():
                break
            image = self.problem.normal(direction) + diagonal * direction
            length = running * ratio(size, row_dots(direction, image))
            solution, rest = solution + length * direction, rest - length * image
            eased = rest / (1 + diagonal)
            size, previous = row_dots(rest, eased), size
            direction = eased + running * ratio(size, previous) * direction
        return solution

    def _line_search(self, dx: Array, du: Array, rates: Array, slope: Array) -> Array:
        """Backtrack from the boundary. `rates` are the slacks' relative rates of change."""
        linear = row_dots(self.weights, du) - row_dots(self.pull, dx)
        bend = row_dots(dx, self.problem.normal(dx))
        share = np.minimum(0.99 * step_to_boundary(np.ones_like(rates), rates), 1)
        for _ in range(_MOST_HALVINGS):
            logs = np.log1p(share * rates).sum(axis=1, keepdims=True)
            rise = share * linear + share**2 * bend / 2 - self.barrier * logs
            if (accepted := rise <= _SUFFICIENT_FALL * share * slope).all():
                break
            share = np.where(accepted, share, share / 2)
        return share * accepted
