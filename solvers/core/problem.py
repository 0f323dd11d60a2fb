"""The problem as the caller gave it, against which every result is verified; and its penalty.

A penalty is Σ λ·|x| over atoms, or Σ λ·‖x_g‖₂ over groups of them. Codes and correlations are rows.
λ is given for each atom, and is the same within a group. So a method that is written for ℓ1 with a
`Penalty`'s operations solves the group LASSO too.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.checks import Array, amount, real_array
from solvers.core.codes import Code, Codes
from solvers.core.dictionary import Dictionary
from solvers.core.iteration import ratio, shrink
from solvers.kernels.jit import step

# From one signal and its code to a better code.
Refinement: TypeAlias = Callable[[Dictionary, Array, Code, "Problem"], Code]


class Problem(NamedTuple):
    """What a solver was asked for. A negative threshold is off.

    Attributes
    ----------
    convex : str or None
        The convex problem, if it is one: "lasso"; "pursuit", the least ‖x‖₁ with Ax = b;
        "min_l1_fit", the least ‖x‖₁ among the best fits; "lad", the least ‖b − Ax‖₁; or
        "simplex", the best fit whose coefficients sum to `total`.
    lam : ndarray of shape (m,), or None
        Each atom's penalty, if any is above 0.
    labels : ndarray of shape (m,), or None
        Each atom's group, if the penalty or the limit is on groups.
    limit : int or None
        The `n_nonzero` that was asked for, if the support can grow so large.
    fits_support : bool
        Whether a code that stops early is still the best on its own support.
    polisher : callable or None
        An exact method that continues from a code that failed verification or is still RUNNING.
    debiaser : callable or None
        What refits every verified code on its support.
    """

    convex: Literal["lasso", "pursuit", "min_l1_fit", "lad", "simplex"] | None = None
    lam: Array | None = None
    nonnegative: bool = False
    tol: float = 0.0
    limit: int | None = None
    max_residual: float = -1.0
    max_correlation: float = -1.0
    min_gain: float = -1.0
    atoms_per_step: int = 1
    fits_support: bool = False
    polisher: Refinement | None = None
    debiaser: Refinement | None = None
    labels: Array | None = None
    total: float = 0.0

    @property
    def penalty(self) -> "Penalty":
        if self.labels is None:
            return Penalty(self.nonnegative)
        return GroupPenalty(self.labels, self.nonnegative)


class Candidate(NamedTuple):
    """A solver's codes for a chunk of signals, before verification."""

    codes: Codes
    duals: Array | None = None  # one per row; any is valid, and a good one certifies a small gap
    lam_scales: Array | None = None  # each signal's factor on the problem's `lam`


def squared(bound: float) -> float:
    """A bound on a norm, as kernels compare it."""
    return bound * abs(bound)


@step
def meets_bound(residual: float, squared_norm: float, bound: float, rounding: float) -> bool:
    """Whether a squared residual that was found by subtraction may be within a squared bound.

    It is known only to `rounding` times ‖b‖². Below that, verification decides.
    """
    return bound >= 0 and residual <= max(bound, rounding * squared_norm)


def threshold(name: str, value: float | None) -> float:
    return -1.0 if value is None else amount(name, value)


def penalties(lam: ArrayLike, n_atoms: int, each: str = "atom") -> Array:
    """`lam` as one float64 per atom, or per group."""
    if isinstance(lam, float) or np.ndim(lam) == 0:
        return np.array(amount("lam", np.asarray(lam).item())).repeat(n_atoms)
    values = real_array("lam", lam).astype(np.float64)
    if values.shape != (n_atoms,):
        raise ValueError(f"lam must be one number or {n_atoms}, one per {each}; not {values.shape}")
    if not (values >= 0).all():
        raise ValueError("lam must be at least 0, and not NaN")
    return values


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
