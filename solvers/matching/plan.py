"""The options that MPL, SMPL and BMPL share, and their checked form."""

import math
from typing import Literal, NamedTuple, TypedDict

import numpy as np

from solvers.core.batch import Batch, residual_bound
from solvers.core.checks import Array, amount, count

# The early stop of Part II, equation 13.
PAPER_MIN_GAIN = 1e-5
# r in ϱ = n / (r·log m), Part I, equation 23. More means more passes but fewer wrong atoms.
_STEPS_TO_FILL = 5
# On the way to the optimum, a wrong atom costs only a little time, and a pass over A much more.
# So steps are this many times as large.
_BOLDNESS = 4


class Options(TypedDict, total=False):
    """The keywords of the family; `mpl` documents them."""

    lam: float
    n_nonzero: int | None
    max_residual: float | None
    max_correlation: float | None
    min_gain: float | None
    atoms_per_step: int | Literal["size", "correlation"] | None
    eta: float
    debias: bool
    tol: float
    max_iter: int


class Plan(NamedTuple):
    """Checked options, as kernels take them. A negative threshold is off."""

    lam: float
    limit: int  # the most atoms in a support
    limit_was_asked: bool
    bound: float  # on the squared residual
    max_correlation: float
    min_gain: float
    atoms_per_step: int  # ϱ, or 0 to count it for each signal with `eta`
    eta: float
    breadth: int  # ω of the subspace search; 1 is none
    debias: bool
    tol: float
    max_iter: int
    rounding: float
    pivot_floor: float
    inverse_norms: Array


def atoms_per_step_by_size(n: int, m: int) -> int:
    """Part I, equation 23."""
    return math.ceil(n / (_STEPS_TO_FILL * math.log(max(m, 2))))


def make_plan(
    batch: Batch,
    breadth: int,
    *,
    lam: float = 0.0,
    n_nonzero: int | None = None,
    max_residual: float | None = None,
    max_correlation: float | None = None,
    min_gain: float | None = None,
    atoms_per_step: int | Literal["size", "correlation"] | None = None,
    eta: float = 0.6,
    debias: bool = False,
    tol: float = 1e-8,
    max_iter: int = 100_000,
) -> Plan:
    dictionary = batch.dictionary
    limit = batch.support_limit(n_nonzero)
    no_other_stop = n_nonzero is None and max_residual is None and max_correlation is None
    if min_gain is None and amount("lam", lam) == 0 and no_other_stop:
        min_gain = PAPER_MIN_GAIN
    if amount("eta", eta, positive=True) > 1:
        raise ValueError(f"eta must be at most 1, not {eta}")
    bold = no_other_stop and min_gain is None and breadth == 1
    if atoms_per_step is None:
        atoms_per_step = (_BOLDNESS if bold else 1) * atoms_per_step_by_size(*dictionary.shape)
    return Plan(
        lam=amount("lam", lam),
        limit=limit,
        limit_was_asked=limit == n_nonzero,
        bound=residual_bound(max_residual),
        max_correlation=_threshold("max_correlation", max_correlation),
        min_gain=_threshold("min_gain", min_gain),
        atoms_per_step=_step_size(atoms_per_step, *dictionary.shape),
        eta=float(eta),
        breadth=breadth,
        debias=bool(debias),
        tol=amount("tol", tol),
        max_iter=count("max_iter", max_iter),
        rounding=dictionary.rounding,
        pivot_floor=dictionary.pivot_floor,
        inverse_norms=dictionary.inverse_norms,
    )


def step_sizes(plan: Plan, correlations: Array) -> Array:
    """ϱ for each signal. The correlation rule is Part I, equation 24."""
    if plan.atoms_per_step:
        return np.full(len(correlations), plan.atoms_per_step)
    scores = np.abs(correlations) * plan.inverse_norms
    strong = scores >= plan.eta * scores.max(axis=1, keepdims=True)
    return np.clip(strong.sum(axis=1), 1, max(plan.limit, 1))


def _threshold(name: str, value: float | None) -> float:
    return -1.0 if value is None else amount(name, value)


def _step_size(rule: int | str, n: int, m: int) -> int:
    if not isinstance(rule, str):
        return min(count("atoms_per_step", rule), m)
    if rule not in ("size", "correlation"):
        raise ValueError(f"atoms_per_step must be a number, 'size' or 'correlation', not {rule!r}")
    return min(atoms_per_step_by_size(n, m), m) if rule == "size" else 0
