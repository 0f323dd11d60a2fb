"""Every result is verified against `A` and `b` as the caller gave them.

A solver stops on running estimates. Here its codes are rounded to the caller's precision, and the
true residual and duality gap are computed. A code that does not bear out its stop reason is
polished, if the caller allows that, and verified again. If it still fails, the solver has stalled.
"""

from typing import NamedTuple

import numpy as np

from solvers.core.checks import Array
from solvers.core.codes import Code, Codes, Stop, code_at, codes_from, replace_codes
from solvers.core.iteration import ratio
from solvers.core.measurement import Measurement
from solvers.core.problem import Candidate, Problem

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
# Nor this fraction of ‖a‖·‖r‖, which is the tighter test where one row of A dwarfs the rest.
_STATIONARY_TO_RESIDUAL = 1e-9
_BEST_FIT_STOPS = Stop.OPTIMAL, Stop.RANK, Stop.INFEASIBLE


class Verified(NamedTuple):
    """Final codes, with one entry per signal in each array."""

    codes: Codes
    residuals: Array
    gaps: Array | None
    polished: Array


def verify(measured: Measurement) -> Verified:
    """The codes with their true stop reasons, after any polishing and debiasing."""
    verified, problem = _as_measured(measured), measured.problem
    if problem.polisher and Stop.STALLED in verified.codes.stops.tobytes():
        rows = np.flatnonzero(verified.codes.stops == Stop.STALLED)
        verified = _merge(verified, rows, _as_measured(_polish(measured, rows)))
    return _debias(measured, verified) if problem.debiaser else verified


def _as_measured(measured: Measurement) -> Verified:
    codes = Codes(*measured.codes[:-1], stops=verified_stops(measured))
    unpolished = np.zeros(len(codes.stops), bool)
    return Verified(codes, measured.residuals.norms, measured.gaps, unpolished)


def _polish(measured: Measurement, rows: Array) -> Measurement:
    dictionary, problem = measured.dictionary, measured.problem
    codes, duals, scales = measured.candidate
    assert problem.polisher is not None
    polished = []
    for i in rows:
        code = code_at(codes, i)._replace(dual=None if duals is None else duals[i])
        own = problem if scales is None else problem._replace(lam=scales[i] * problem.lam)
        signal = measured.signals[i].astype(np.float64)
        polished.append(problem.polisher(dictionary._precise, signal, code, own))
    zeros = np.zeros(dictionary.shape[0])
    duals = np.array([zeros if code.dual is None else code.dual for code in polished])
    candidate = Candidate(codes_from(polished), duals, None if scales is None else scales[rows])
    signals, norms = measured.signals[rows], measured.signal_norms[rows]
    return Measurement(dictionary, problem, signals, norms, candidate, is_polished=True)


def _merge(verified: Verified, rows: Array, better: Verified) -> Verified:
    verified.residuals[rows] = better.residuals
    if verified.gaps is not None:
        verified.gaps[rows] = better.gaps
    for place, row in enumerate(rows):
        before, after = code_at(verified.codes, row), code_at(better.codes, place)
        verified.polished[row] = _nonzeros(before) != _nonzeros(after)
    return verified._replace(codes=replace_codes(verified.codes, rows, better.codes))


def _nonzeros(code: Code) -> dict[int, float]:
    used = code.weights != 0
    return dict(zip(code.atoms[used].tolist(), code.weights[used].tolist(), strict=True))


def _debias(measured: Measurement, verified: Verified) -> Verified:
    """Refit the codes on their supports. The stops and gaps remain those of the LASSO's codes."""
    dictionary, signals, refit = measured.dictionary, measured.signals, measured.problem.debiaser
    assert refit is not None
    problem = Problem(nonnegative=measured.problem.nonnegative)
    fits = [
        refit(dictionary._precise, signal.astype(np.float64), code_at(verified.codes, i), problem)
        for i, signal in enumerate(signals)
    ]
    candidate = Candidate(codes_from(fits))
    refitted = Measurement(dictionary, problem, signals, measured.signal_norms, candidate)
    return verified._replace(codes=refitted.codes, residuals=refitted.residuals.norms)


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
    if reason == Stop.OPTIMAL and problem.convex in ("lasso", "lad", "simplex"):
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
    stationary = np.minimum(_STATIONARY * measured.signal_norms, _STATIONARY_TO_RESIDUAL * norms)
    rounding = _rounding(measured) if measured.is_polished else stationary
    survives_rounding = measured.is_polished or _fits_support(measured)
    return known | (survives_rounding & _correlations_are_within(measured, 0, rounding))
