"""What a solver returns: the codes, and why it stopped."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from solvers.core.checks import Array
from solvers.core.codes import (
    Codes,
    Stop,
    dense_codes,
    join_codes,
    owners,
    reorder_codes,
    split_codes,
)

if TYPE_CHECKING:
    from scipy.sparse import csc_array

Kind = TypeVar("Kind", bound="Result")


class ConvergenceWarning(UserWarning):
    """A solver gave up before it met its stopping rule.

    Examples
    --------
    >>> import solvers, warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = solvers.dalm([[1, 1], [1, 1]], [1, 2])
    >>> result.reason, caught[0].category.__name__
    ('infeasible', 'ConvergenceWarning')
    """


class Result:
    """The codes of one signal or of a batch.

    Attributes
    ----------
    coef : ndarray of shape (m,) or (m, p)
        The codes. They are made dense when this is first read.
    sparse : scipy.sparse.csc_array, shape (m, p)
        The same codes, never made dense. One signal gives one column.
    n_iter : int, or ndarray of shape (p,)
        The steps taken.
    converged : bool, or ndarray of shape (p,)
        False where the solver gave up; it then also issues a `ConvergenceWarning`.
    reason : str, or ndarray of shape (p,)
        Why it stopped. It converged if that is "optimal", "n_nonzero", "max_residual",
        "max_correlation", "min_gain", "rank" or "local_minimum", and gave up if it is
        "max_iter", "stalled" or "infeasible".
    residual : float, or ndarray of shape (p,)
        ‖b − Ax‖, computed afresh from `coef`.
    gap : float, ndarray of shape (p,), or None
        For a convex problem, the duality gap: no code's objective is lower by more than this
        fraction. Signals with a joint support share it.
    polished : bool, or ndarray of shape (p,)
        True where the named algorithm's own code failed verification, and the exact active-set
        step changed it. With `polish=False` it is always False.

    Examples
    --------
    >>> import solvers
    >>> result = solvers.mpl([[1, 0, 0.6], [0, 1, 0.8]], [3, 4], lam=0.5)
    >>> result.reason, result.converged, round(result.residual, 3)
    ('optimal', True, 0.5)
    """

    def __init__(
        self,
        codes: Codes,
        n_atoms: int,
        single: bool,
        residuals: Array | None = None,
        gaps: Array | None = None,
        polished: Array | None = None,
    ) -> None:
        self._codes, self._residuals, self._gaps = codes, residuals, gaps
        self._shape = (n_atoms, len(codes.stops))
        self._single = single
        self._polished = np.zeros(len(codes.stops), bool) if polished is None else polished

    def __repr__(self) -> str:
        nonzeros, polished = np.count_nonzero(self._codes.weights), self._polished.sum()
        parts = [f"{self._shape[1]} coded", f"{nonzeros} nonzeros", *np.unique(self.reason)]
        return f"{type(self).__name__}({', '.join(parts)}, {polished} polished)"

    @cached_property
    def coef(self) -> Array:
        if not self._single:
            return dense_codes(self._codes, self._shape[0]).T
        coef = np.zeros(self._shape[0], self._codes.weights.dtype)
        coef.put(self._codes.atoms, self._codes.weights)
        return coef

    @cached_property
    def sparse(self) -> "csc_array":
        from scipy.sparse import csc_array

        codes = self._codes
        return csc_array((codes.weights, codes.atoms, codes.starts), self._shape, copy=True)

    @property
    def n_iter(self) -> Any:
        return self._for_each_signal(self._codes.n_iter)

    @property
    def converged(self) -> Any:
        return self._for_each_signal(self._codes.stops < Stop.MAX_ITER)

    @property
    def reason(self) -> Any:
        names = np.array([stop.name.lower() for stop in Stop])
        return self._for_each_signal(names[self._codes.stops])

    @property
    def residual(self) -> Any:
        return self._for_each_signal(self._residuals)

    @property
    def gap(self) -> Any:
        return self._for_each_signal(self._gaps)

    @property
    def polished(self) -> Any:
        return self._for_each_signal(self._polished)

    def _for_each_signal(self, values: Array | None) -> Any:
        return values.item() if self._single and values is not None else values


def split(result: Result, n_atoms: int, kind: type[Kind]) -> tuple[Kind, Result]:
    """The result over the first `n_atoms` atoms, with its residuals and gaps, and over the rest."""
    first, rest = split_codes(result._codes, n_atoms)
    return (
        kind(first, n_atoms, result._single, result._residuals, result._gaps, result._polished),
        Result(rest, result._shape[0] - n_atoms, result._single),
    )


def gather(results: list[Result], signals: Array, single: bool) -> Result:
    """One result from several, whose codes, end to end, are those of these signals.

    A signal that is listed twice gets its later code.
    """
    order = len(signals) - 1 - np.unique(signals[::-1], return_index=True)[1]

    def joined(parts: list[Any]) -> Array | None:
        return None if parts[0] is None else np.concatenate(parts)[order]

    return Result(
        reorder_codes(join_codes([result._codes for result in results]), order),
        results[0]._shape[0],
        single,
        joined([result._residuals for result in results]),
        joined([result._gaps for result in results]),
        joined([result._polished for result in results]),
    )


def with_residuals(result: Result, residuals: Array, kind: type[Kind]) -> Kind:
    """The same result with other residual norms."""
    n_atoms = result._shape[0]
    return kind(result._codes, n_atoms, result._single, residuals, result._gaps, result._polished)


def scaled(result: Result, factors: Array) -> Result:
    """The result for signals that are each this many times as large."""
    codes = result._codes
    weights = (codes.weights * factors[owners(codes)]).astype(codes.weights.dtype)
    verified = factors * result.residual, result._gaps, result._polished
    return Result(codes._replace(weights=weights), result._shape[0], result._single, *verified)


def packed(result: Result) -> Codes:
    """The codes as kernels take them, for the applications: `sparse` costs a copy and SciPy."""
    return result._codes
