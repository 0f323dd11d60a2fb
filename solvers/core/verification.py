"""Every result is verified against `A` and `b` as the caller gave them.

A solver stops on running estimates. Here its codes are rounded to the caller's precision, and the
true residual and duality gap are computed. A code that does not bear out its stop reason is
polished and verified again. If it fails once more, the solver has stalled.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from solvers.core import gaps
from solvers.core.checks import Array
from solvers.core.codes import Codes, Stop, code_at, codes_from, replace_codes, sum_by_signal
from solvers.core.dictionary import Dictionary
from solvers.core.iteration import ratio
from solvers.core.problem import Candidate, Problem
from solvers.core.residuals import Residuals, compute_residuals

# Relative tolerance on a bound. A tighter one polishes codes that differ only by rounding.
_BOUND_RTOL = 1e-4
# Relative tolerance on rᵀAx = penalty, which holds at the optimum on a support.
_SUPPORT_RTOL = 0.02
# The largest residual, relative to ‖b‖, that may be put down to rounding large coefficients.
_MAX_CODE_ROUNDING = 1e-3
# The smallest relative duality gap that the LASSO can certify, by bytes per float.
_MIN_TOL = {4: 1e-6, 8: 1e-10}
# The same for problems with an ℓ1 objective, where it also bounds ‖b − Ax‖ / ‖b‖.
_MIN_L1_TOL = {4: 1e-4, 8: 1e-7}
# A duality gap this wide can be certified by products in float32.
ROUGH_TOL = 1e-3
_BEST_FIT_STOPS = Stop.OPTIMAL, Stop.RANK, Stop.INFEASIBLE


class Verified(NamedTuple):
    codes: Codes
    residuals: Array
    gaps: Array | None


def verify(
    dictionary: Dictionary,
    problem: Problem,
    signals: Array,
    signal_norms: Array,
    candidate: Candidate,
) -> Verified:
    """Verify the codes of some signals, and polish those that fail."""
    verifier = _Verifier(dictionary, problem, signals, signal_norms, candidate, polished=False)
    verified = verifier.verified()
    rows = np.flatnonzero(verified.codes.stops == Stop.STALLED)
    if rows.size and problem.polisher:
        verified = _merge(verified, rows, _polish(verifier, rows).verified())
    return _debias(verifier, verified) if problem.debias else verified


@dataclass(frozen=True)
class _Verifier:
    dictionary: Dictionary
    problem: Problem
    signals: Array
    signal_norms: Array
    candidate: Candidate
    polished: bool

    def verified(self) -> Verified:
        reported_stops = self.candidate.codes.stops
        stops = reported_stops.copy()
        for reported in np.flatnonzero(np.bincount(reported_stops)).tolist():
            np.copyto(
                stops,
                self._confirm(Stop(reported)),
                where=reported_stops == reported,
                casting="unsafe",
            )
        return Verified(self.codes._replace(stops=stops), self.residuals.norms, self.gaps)

    def _confirm(self, reported: Stop) -> Array | int:
        """Each signal's verified stop reason, supposing that it reported this one."""
        problem, holds = self.problem, None
        if reported == Stop.MAX_ITER:
            return reported
        if reported in (Stop.RUNNING, Stop.STALLED):
            return Stop.STALLED
        if reported == Stop.MAX_RESIDUAL:
            holds = self._within_bound()
        elif reported == Stop.OPTIMAL and problem.convex in ("lasso", "lad"):
            holds = self._gap_is_closed()
        elif reported in _BEST_FIT_STOPS:
            return self._confirm_best_fit(Stop.RANK if reported == Stop.RANK else Stop.OPTIMAL)
        else:
            holds = self._fits_support() if problem.fits_support else self._beats_zero()
        if reported == Stop.MAX_CORRELATION:
            holds &= self._correlations_are_within(problem.max_correlation)
        return np.where(holds, reported, Stop.STALLED)

    def _confirm_best_fit(self, reported: Stop) -> Array:
        """For a solver that reports the smallest possible residual."""
        problem, bounded = self.problem, self.problem.max_residual >= 0
        if problem.convex == "pursuit":
            allowed = (
                max(problem.tol, _MIN_L1_TOL[self.dictionary.dtype.itemsize]) * self.signal_norms
            )
            met = self.residuals.norms <= allowed
        elif bounded:
            met, reported = self._within_bound(), Stop.MAX_RESIDUAL
        elif problem.fits_support or problem.convex:
            met = self._is_best_fit(
                self.residuals.norms <= self.signal_rounding + self.code_rounding
            )
        else:
            return np.where(self._beats_zero(), reported, Stop.STALLED)
        stops = np.where(met, reported, Stop.STALLED)
        if problem.convex == "pursuit" or bounded:
            inexact = self.residuals.norms > self.signal_rounding + self.code_rounding
            stops[~met & inexact & self._is_best_fit(met)] = Stop.INFEASIBLE
        if problem.convex and reported == Stop.OPTIMAL:
            stops[met & ~self._gap_is_closed()] = Stop.STALLED
        return stops

    @cached_property
    def codes(self) -> Codes:
        given = self.candidate.codes
        return given._replace(weights=given.weights.astype(self.dictionary.dtype, copy=False))

    @cached_property
    def residuals(self) -> Residuals:
        return compute_residuals(
            self.dictionary, self.signals, self.codes, bool(self.problem.convex)
        )

    @cached_property
    def signal_rounding(self) -> Array:
        """The residual norm that the data's precision leaves in any code."""
        return self.dictionary.given_noise * self.signal_norms

    @cached_property
    def code_rounding(self) -> Array:
        """The residual norm that rounding these coefficients adds."""
        moved = self.dictionary.rounding / 4 * self.residuals.sizes
        return np.minimum(moved, _MAX_CODE_ROUNDING * self.signal_norms)

    @cached_property
    def lam(self) -> Array:
        lam, scales = np.asarray(self.problem.lam), self.candidate.lam_scales
        return lam if scales is None else scales[:, None] * lam

    @cached_property
    def penalties(self) -> Array | float:
        if self.problem.lam is None:
            return 0.0
        sums = sum_by_signal(
            self.codes, self.problem.lam[self.codes.atoms] * abs(self.codes.weights)
        )
        return sums if self.candidate.lam_scales is None else sums * self.candidate.lam_scales

    @cached_property
    def gaps(self) -> Array | None:
        problem, signals, duals = self.problem, self.signals, self.candidate.duals
        if not problem.convex:
            return None
        if duals is None:
            unrounded = self.candidate.codes.weights.dtype != self.dictionary.dtype
            own = (
                compute_residuals(self.dictionary, signals, self.candidate.codes, True)
                if unrounded
                else None
            )
            duals = (own or self.residuals).vectors
        if problem.convex == "lasso":
            atoms = self.dictionary if problem.tol >= ROUGH_TOL else self.dictionary.precise
            atoms = self.dictionary.precise if self.polished else atoms
            upper = self.residuals.norms**2 / 2 + self.penalties
            lower = gaps.lasso_bounds(atoms, signals, duals, self.lam, problem.nonnegative)
            excess = np.maximum(upper - lower, 0)
        elif problem.convex == "lad":
            upper = np.abs(self.residuals.vectors).sum(axis=1)
            lower = gaps.lad_bounds(self.dictionary.precise, signals, duals)
            excess = np.maximum(upper - lower - self.signal_rounding * signals.shape[1] ** 0.5, 0)
        else:
            upper = sum_by_signal(self.codes, abs(self.codes.weights))
            verified = self.codes.stops == Stop.OPTIMAL
            if (
                problem.convex == "min_l1_fit" and problem.nonnegative
            ):  # the constraint is Ax = the best fit
                signals = signals - verified[:, None] * self.residuals.vectors
            lower = gaps.pursuit_bounds(
                self.dictionary.precise, signals, duals, problem.nonnegative
            )
            # A code that stopped short of its signal can lie below the bound, and is no optimum.
            excess = np.where(verified, np.maximum(upper - lower, 0), np.abs(upper - lower))
            upper = np.maximum(upper, lower)
        return ratio(excess, upper)

    def _gap_is_closed(self) -> Array:
        minimum = _MIN_TOL if self.problem.convex == "lasso" else _MIN_L1_TOL
        tol = max(self.problem.tol, minimum[self.dictionary.dtype.itemsize])
        if self.problem.convex != "lasso":
            return np.asarray(self.gaps) <= tol
        objectives = self.residuals.norms**2 / 2 + self.penalties
        return np.asarray(self.gaps) <= tol + ratio(self.signal_rounding**2, objectives)

    def _within_bound(self) -> Array:
        return (
            self.residuals.norms
            <= (1 + _BOUND_RTOL) * self.problem.max_residual + self.signal_rounding
        )

    def _beats_zero(self) -> Array:
        return self.residuals.norms <= (1 + _BOUND_RTOL) * self.signal_norms

    def _fits_support(self) -> Array:
        """At the best code on a support, rᵀAx is the penalty."""
        allowed = _SUPPORT_RTOL * (self.residuals.norms**2 + self.penalties)
        allowed += (self.signal_rounding + self.code_rounding) * self.signal_norms
        return self._beats_zero() & (np.abs(self.residuals.overlaps - self.penalties) <= allowed)

    def _correlations_are_within(self, limit: float) -> Array:
        residuals = compute_residuals(self.dictionary, self.signals, self.codes, True).vectors
        correlations = self.dictionary.precise.correlate(residuals)
        correlations = correlations if self.problem.nonnegative else np.abs(correlations)
        rounding = np.outer(self.signal_rounding + self.code_rounding, self.dictionary.norms)
        return np.asarray(np.all(correlations <= (1 + _BOUND_RTOL) * limit + rounding, axis=1))

    def _is_best_fit(self, known: Array) -> Array:
        """`known` marks the signals that need no test."""
        if known[np.isin(self.candidate.codes.stops, _BEST_FIT_STOPS)].all():
            return known  # the test takes an SVD, and the other signals' results are not used
        minimum = (
            None if self.problem.nonnegative else self.dictionary.least_residuals(self.signals)
        )
        if minimum is None:  # small correlations prove nothing if the fit squared the condition
            return known | (self.polished and self._correlations_are_within(0))
        return known | (
            self.residuals.norms
            <= (1 + _BOUND_RTOL) * minimum + self.signal_rounding + self.code_rounding
        )


def _polish(verifier: _Verifier, rows: Array) -> _Verifier:
    problem, (codes, duals, scales) = verifier.problem, verifier.candidate
    assert problem.polisher is not None
    better = []
    for i in rows:
        code = code_at(codes, i)._replace(dual=None if duals is None else duals[i])
        own = problem if scales is None else replace(problem, lam=verifier.lam[i])
        signal = verifier.signals[i].astype(np.float64)
        better.append(problem.polisher(verifier.dictionary.precise, signal, code, own))
    none = np.zeros(verifier.signals.shape[1])
    duals = np.array([none if code.dual is None else code.dual for code in better])
    candidate = Candidate(codes_from(better), duals, None if scales is None else scales[rows])
    return _Verifier(
        verifier.dictionary,
        problem,
        verifier.signals[rows],
        verifier.signal_norms[rows],
        candidate,
        True,
    )


def _merge(verified: Verified, rows: Array, better: Verified) -> Verified:
    verified.residuals[rows] = better.residuals
    if verified.gaps is not None:
        verified.gaps[rows] = better.gaps
    return verified._replace(codes=replace_codes(verified.codes, rows, better.codes))


def _debias(verifier: _Verifier, verified: Verified) -> Verified:
    """Refit the codes on their supports. The stops and gaps remain those of the LASSO's codes."""
    from solvers.exact.active_set import refit

    problem, codes = Problem(nonnegative=verifier.problem.nonnegative), verified.codes
    fits = [
        refit(verifier.dictionary.precise, signal.astype(np.float64), code_at(codes, i), problem)
        for i, signal in enumerate(verifier.signals)
    ]
    refitted = replace(verifier, problem=problem, candidate=Candidate(codes_from(fits)))
    return Verified(refitted.codes, refitted.residuals.norms, verified.gaps)
