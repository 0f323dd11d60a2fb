"""Whether measured codes bear out the reasons that their solver gave for stopping."""

import numpy as np

from solvers.core.checks import Array
from solvers.core.codes import Stop
from solvers.core.iteration import ratio
from solvers.core.verification.measurement import Measurement

# Relative tolerance on a bound. A tighter one polishes codes that differ only by rounding.
_BOUND_RTOL = 1e-4
# Relative tolerance on rᵀAx = penalty, which holds at the optimum on a support.
_SUPPORT_RTOL = 0.02
# The smallest relative duality gap that the LASSO can certify, by bytes per float.
_MIN_TOL = {4: 1e-6, 8: 1e-10}
# The same for problems with an ℓ1 objective, where it also bounds ‖b − Ax‖ / ‖b‖.
_MIN_L1_TOL = {4: 1e-4, 8: 1e-7}
# A least-squares fit is stationary if no |aᵀr| exceeds this fraction of ‖a‖·‖b‖. Rounding in
# float64 leaves about 1e-15; much more would hide what a nearly dependent atom could still fit.
_STATIONARY = 1e-12
_BEST_FIT_STOPS = Stop.OPTIMAL, Stop.RANK, Stop.INFEASIBLE


def verified_stops(measured: Measurement) -> Array:
    """Each signal's stop reason, which is STALLED where the reported one does not hold."""
    stops = reported = measured.codes.stops
    for reason in set(reported.tobytes()):
        if (confirmed := _confirm(measured, Stop(reason))) is not None:
            stops = np.where(reported == reason, confirmed, stops).astype(np.int8)
    return stops


def _confirm(measured: Measurement, reason: Stop) -> Array | int | None:
    """Each signal's stop reason, supposing that it reported this one; None if it holds for all."""
    problem = measured.problem
    if reason == Stop.MAX_ITER or (reason == Stop.RUNNING and not problem.polisher):
        return Stop.MAX_ITER.value
    if reason in (Stop.RUNNING, Stop.STALLED):
        return Stop.STALLED.value
    if reason == Stop.OPTIMAL and problem.convex in ("lasso", "lad"):
        holds = _gap_is_closed(measured)
    elif reason == Stop.MAX_RESIDUAL:
        holds = _is_within_bound(measured)
    elif reason in _BEST_FIT_STOPS:
        return _confirm_best_fit(measured, Stop.RANK if reason == Stop.RANK else Stop.OPTIMAL)
    else:
        holds = _fits_support(measured) if problem.fits_support else _beats_zero(measured)
    if reason == Stop.MAX_CORRELATION:
        limit = (1 + _BOUND_RTOL) * problem.max_correlation
        holds &= _correlations_are_within(measured, limit, _rounding(measured))
    return None if np.count_nonzero(holds) == len(holds) else _or_stalled(reason, holds)


def _confirm_best_fit(measured: Measurement, reason: Stop) -> Array:
    """For a solver that reports the smallest possible residual."""
    problem, norms = measured.problem, measured.residuals.norms
    is_constrained = problem.convex == "pursuit" or problem.max_residual >= 0
    is_exact = norms <= _rounding(measured)
    if problem.convex == "pursuit":
        tol = max(problem.tol, _MIN_L1_TOL[measured.dictionary.dtype.itemsize])
        holds = norms <= tol * measured.signal_norms
    elif is_constrained:
        holds, reason = _is_within_bound(measured), Stop.MAX_RESIDUAL
    elif problem.fits_support or problem.convex:
        holds = _is_best_fit(measured, is_exact)
    else:
        return _or_stalled(reason, _beats_zero(measured))
    stops = _or_stalled(reason, holds)
    if is_constrained:
        stops[~holds & ~is_exact & _is_best_fit(measured, holds)] = Stop.INFEASIBLE
    if problem.convex and reason == Stop.OPTIMAL:
        stops[holds & ~_gap_is_closed(measured)] = Stop.STALLED
    return stops


def _or_stalled(reason: Stop, holds: Array) -> Array:
    return np.where(holds, reason, Stop.STALLED)


def _rounding(measured: Measurement) -> Array:
    return measured.signal_rounding + measured.code_rounding


def _gap_is_closed(measured: Measurement) -> Array:
    minimum = _MIN_TOL if measured.problem.convex == "lasso" else _MIN_L1_TOL
    tol = max(measured.problem.tol, minimum[measured.dictionary.dtype.itemsize])
    gaps = np.asarray(measured.gaps)
    is_closed = gaps <= tol
    if measured.problem.convex != "lasso" or np.count_nonzero(is_closed) == len(is_closed):
        return is_closed
    return gaps <= tol + ratio(measured.signal_rounding**2, measured.objectives)


def _is_within_bound(measured: Measurement) -> Array:
    bound = (1 + _BOUND_RTOL) * measured.problem.max_residual
    return measured.residuals.norms <= bound + measured.signal_rounding


def _beats_zero(measured: Measurement) -> Array:
    return measured.residuals.norms <= (1 + _BOUND_RTOL) * measured.signal_norms


def _fits_support(measured: Measurement) -> Array:
    """At the best code on a support, rᵀAx is the penalty."""
    residuals, penalties = measured.residuals, measured.penalties
    allowed = _SUPPORT_RTOL * (residuals.norms**2 + penalties)
    allowed += _rounding(measured) * measured.signal_norms
    return _beats_zero(measured) & (np.abs(residuals.overlaps - penalties) <= allowed)


def _correlations_are_within(measured: Measurement, limit: float, rounding: Array) -> Array:
    """Whether every |aᵀr| is at most limit + rounding·‖a‖."""
    correlations = measured.dictionary._precise._correlate(measured.unrounded_residuals())
    magnitudes = correlations if measured.problem.nonnegative else np.abs(correlations)
    allowed = limit + np.outer(rounding, measured.dictionary.norms)
    return np.asarray(np.all(magnitudes <= allowed, axis=1))


def _is_best_fit(measured: Measurement, known: Array) -> Array:
    """`known` marks the signals that need no test."""
    if known[np.isin(measured.codes.stops, _BEST_FIT_STOPS)].all():
        return known  # the test may take an SVD, and the other signals' results are not used
    dictionary, norms = measured.dictionary, measured.residuals.norms
    is_projection = not measured.problem.nonnegative and measured.observed is None
    minimum = dictionary._least_residuals(measured.signals) if is_projection else None
    if minimum is not None:
        return known | (norms <= (1 + _BOUND_RTOL) * minimum + _rounding(measured))
    # The polisher does not square the condition number, so it may use the data's own precision.
    rounding = _rounding(measured) if measured.is_polished else _STATIONARY * measured.signal_norms
    survives_rounding = measured.is_polished or _fits_support(measured)
    return known | (survives_rounding & _correlations_are_within(measured, 0, rounding))
