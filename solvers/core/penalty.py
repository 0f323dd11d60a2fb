"""The penalties: Σ λ·|x| over atoms, and Σ λ·‖x_g‖₂ over groups of them.

Codes and correlations are rows. λ is given for each atom, and is the same within a group. So a
method that is written for ℓ1 with these operations solves the group LASSO too.
"""

import numpy as np

from solvers.core.checks import Array
from solvers.core.iteration import ratio, shrink


class Penalty:
    """The ℓ1 norm; if it is `nonnegative`, it is also infinite below 0."""

    def __init__(self, nonnegative: bool) -> None:
        self.nonnegative = nonnegative

    def feasible(self, rows: Array) -> Array:
        """The nearest rows at which it is finite."""
        return np.maximum(rows, 0) if self.nonnegative else rows

    def terms(self, x: Array) -> Array:
        """Each atom's part of the value, which is their sum weighted by λ."""
        return np.abs(x)

    def signs(self, x: Array) -> Array:
        """The gradient over λ, where there is one."""
        return np.sign(x)

    def pooled(self, correlations: Array) -> Array:
        """What stands for each correlation, in a test that is written for single atoms."""
        return correlations

    def magnitudes(self, correlations: Array) -> Array:
        """The dual norm of each atom's group, which is at most λ at the optimum."""
        return self.pooled(correlations if self.nonnegative else np.abs(correlations))

    def proximal(self, values: Array, thresholds: Array) -> Array:
        if self.nonnegative:
            return np.maximum(values - thresholds, 0)
        return shrink(values, thresholds)


class GroupPenalty(Penalty):
    """`labels` gives each atom's group, from 0 and without gaps."""

    def __init__(self, labels: Array, nonnegative: bool) -> None:
        self.labels, self.nonnegative = labels, nonnegative

    def norms(self, rows: Array) -> Array:
        """One column per group."""
        return np.sqrt([np.bincount(self.labels, row * row) for row in rows])

    def terms(self, x: Array) -> Array:
        return x * self.signs(x)

    def signs(self, x: Array) -> Array:
        return x * ratio(1.0, self.norms(x))[:, self.labels]

    def pooled(self, correlations: Array) -> Array:
        return self.norms(self.feasible(correlations)).take(self.labels, axis=1)

    def proximal(self, values: Array, thresholds: Array) -> Array:
        kept = np.maximum(1 - ratio(thresholds, self.pooled(values)), 0)
        return kept * self.feasible(values)


def group_scales(labels: Array, norms: Array) -> Array:
    """The root mean square of each group's atoms' norms."""
    return np.sqrt(np.bincount(labels, norms**2) / np.bincount(labels))
