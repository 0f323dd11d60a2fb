"""The ending that every solver shares: its answer is checked against the problem as it was given.

A solver's reason for stopping is only a claim, made from running estimates. Here the codes are
rounded to the caller's precision, and the true residual and duality gap are found. A code whose
claim fails is refined and checked again; if it fails once more, the solver has stalled.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from solvers.core import gaps
from solvers.core.checks import Array
from solvers.core.codes import Codes, Stop, code_at, codes_from, replace_codes, sum_by_signal
from solvers.core.dictionary import Dictionary
from solvers.core.goal import Answer, Goal
from solvers.core.lockstep import ratio
from solvers.core.residuals import Misfits, misfits

# A bound may be passed by this share of itself. Less refines codes that are right but for rounding.
_SLACK = 1e-4
# A code that is the best on its support may be off by this share of its squared residual.
_MOST_SKEW = 0.02
# Rounding large coefficients excuses a misfit of at most this share of the signal.
_MOST_DRIFT = 1e-3
# The least relative gap, and misfit of an equation, that is asked of a code in each precision.
_LEAST_TOL = {4: 1e-6, 8: 1e-10}
_LEAST_TOL_OF_L1 = {4: 1e-4, 8: 1e-7}
# A duality gap this wide can be proved by products in float32.
ROUGH_TOL = 1e-3
_CLAIMS_OF_BEST_FIT = Stop.OPTIMAL, Stop.RANK, Stop.INFEASIBLE


class Ended(NamedTuple):
    codes: Codes
    residuals: Array
    gaps: Array | None


def end(
    dictionary: Dictionary, goal: Goal, signals: Array, lengths: Array, answer: Answer
) -> Ended:
    """Check, and where need be refine, the answer for some signals of these norms."""
    check = _Check(dictionary, goal, signals, lengths, answer, refined=False)
    ended = check.ended()
    rows = np.flatnonzero(ended.codes.stops == Stop.STALLED)
    if rows.size and goal.refine:
        ended = _merged(ended, rows, _refined(check, rows).ended())
    return _debiased(check, ended) if goal.debias else ended


@dataclass(frozen=True)
class _Check:
    dictionary: Dictionary
    goal: Goal
    signals: Array
    lengths: Array
    answer: Answer
    refined: bool

    def ended(self) -> Ended:
        claims = self.answer.codes.stops
        stops = claims.copy()
        for claim in np.flatnonzero(np.bincount(claims)).tolist():
            np.copyto(stops, self._verdicts(Stop(claim)), where=claims == claim, casting="unsafe")
        return Ended(self.codes._replace(stops=stops), self.misfits.norms, self.gaps)

    def _verdicts(self, claim: Stop) -> Array | int:
        """What each signal's stop would be, had it made this claim."""
        goal, holds = self.goal, None
        if claim == Stop.MAX_ITER:
            return claim
        if claim in (Stop.RUNNING, Stop.STALLED):
            return Stop.STALLED
        if claim == Stop.MAX_RESIDUAL:
            holds = self._within_bound()
        elif claim == Stop.OPTIMAL and goal.convex in ("lasso", "deviations"):
            holds = self._gap_is_closed()
        elif claim in _CLAIMS_OF_BEST_FIT:
            return self._verdicts_on_best_fit(Stop.RANK if claim == Stop.RANK else Stop.OPTIMAL)
        else:
            holds = self._fits_support() if goal.fits_support else self._beats_zero()
        if claim == Stop.MAX_CORRELATION:
            holds &= self._pulls_are_within(goal.max_correlation)
        return np.where(holds, claim, Stop.STALLED)

    def _verdicts_on_best_fit(self, claim: Stop) -> Array:
        """For a solver that says that no code leaves less of the signal."""
        goal, bounded = self.goal, self.goal.max_residual >= 0
        if goal.convex == "pursuit":
            allowed = max(goal.tol, _LEAST_TOL_OF_L1[self.dictionary.dtype.itemsize]) * self.lengths
            met = self.misfits.norms <= allowed
        elif bounded:
            met, claim = self._within_bound(), Stop.MAX_RESIDUAL
        elif goal.fits_support or goal.convex:
            met = self._is_best_fit(self.misfits.norms <= self.noise + self.drift)
        else:
            return np.where(self._beats_zero(), claim, Stop.STALLED)
        verdicts = np.where(met, claim, Stop.STALLED)
        if goal.convex == "pursuit" or bounded:
            inexact = self.misfits.norms > self.noise + self.drift
            verdicts[~met & inexact & self._is_best_fit(met)] = Stop.INFEASIBLE
        if goal.convex and claim == Stop.OPTIMAL:
            verdicts[met & ~self._gap_is_closed()] = Stop.STALLED
        return verdicts

    @cached_property
    def codes(self) -> Codes:
        given = self.answer.codes
        return given._replace(weights=given.weights.astype(self.dictionary.dtype, copy=False))

    @cached_property
    def misfits(self) -> Misfits:
        return misfits(self.dictionary, self.signals, self.codes, bool(self.goal.convex))

    @cached_property
    def noise(self) -> Array:
        """The misfit that rounding leaves in any code."""
        return self.dictionary.given_noise * self.lengths

    @cached_property
    def drift(self) -> Array:
        """The misfit that rounding adds in this one."""
        moved = self.dictionary.rounding / 4 * self.misfits.sizes
        return np.minimum(moved, _MOST_DRIFT * self.lengths)

    @cached_property
    def lam(self) -> Array:
        lam, scales = np.asarray(self.goal.lam), self.answer.lam_scales
        return lam if scales is None else scales[:, None] * lam

    @cached_property
    def penalties(self) -> Array | float:
        if self.goal.lam is None:
            return 0.0
        sums = sum_by_signal(self.codes, self.goal.lam[self.codes.atoms] * abs(self.codes.weights))
        return sums if self.answer.lam_scales is None else sums * self.answer.lam_scales

    @cached_property
    def gaps(self) -> Array | None:
        goal, signals, duals = self.goal, self.signals, self.answer.duals
        if not goal.convex:
            return None
        if duals is None:
            unrounded = self.answer.codes.weights.dtype != self.dictionary.dtype
            own = misfits(self.dictionary, signals, self.answer.codes, True) if unrounded else None
            duals = (own or self.misfits).vectors
        if goal.convex == "lasso":
            atoms = self.dictionary if goal.tol >= ROUGH_TOL else self.dictionary.precise
            atoms = self.dictionary.precise if self.refined else atoms
            upper = self.misfits.norms**2 / 2 + self.penalties
            lower = gaps.lasso_bounds(atoms, signals, duals, self.lam, goal.nonnegative)
            excess = np.maximum(upper - lower, 0)
        elif goal.convex == "deviations":
            upper = np.abs(self.misfits.vectors).sum(axis=1)
            lower = gaps.deviation_bounds(self.dictionary.precise, signals, duals)
            excess = np.maximum(upper - lower - self.noise * signals.shape[1] ** 0.5, 0)
        else:
            upper = sum_by_signal(self.codes, abs(self.codes.weights))
            ended = self.codes.stops == Stop.OPTIMAL
            if (
                goal.convex == "shortest" and goal.nonnegative
            ):  # the constraint is Ax = the best fit
                signals = signals - ended[:, None] * self.misfits.vectors
            lower = gaps.pursuit_bounds(self.dictionary.precise, signals, duals, goal.nonnegative)
            # A code that stopped short of its signal can lie below the bound, and is no optimum.
            excess = np.where(ended, np.maximum(upper - lower, 0), np.abs(upper - lower))
            upper = np.maximum(upper, lower)
        return ratio(excess, upper)

    def _gap_is_closed(self) -> Array:
        least = _LEAST_TOL if self.goal.convex == "lasso" else _LEAST_TOL_OF_L1
        tol = max(self.goal.tol, least[self.dictionary.dtype.itemsize])
        if self.goal.convex != "lasso":
            return np.asarray(self.gaps) <= tol
        objectives = self.misfits.norms**2 / 2 + self.penalties
        return np.asarray(self.gaps) <= tol + ratio(self.noise**2, objectives)

    def _within_bound(self) -> Array:
        return self.misfits.norms <= (1 + _SLACK) * self.goal.max_residual + self.noise

    def _beats_zero(self) -> Array:
        return self.misfits.norms <= (1 + _SLACK) * self.lengths

    def _fits_support(self) -> Array:
        """At the best code on a support, rᵀAx is the penalty."""
        allowed = _MOST_SKEW * (self.misfits.norms**2 + self.penalties)
        allowed += (self.noise + self.drift) * self.lengths
        return self._beats_zero() & (np.abs(self.misfits.overlaps - self.penalties) <= allowed)

    def _pulls_are_within(self, limit: float) -> Array:
        residuals = misfits(self.dictionary, self.signals, self.codes, True).vectors
        pulls = self.dictionary.precise.correlate(residuals)
        pulls = pulls if self.goal.nonnegative else np.abs(pulls)
        doubt = np.outer(self.noise + self.drift, self.dictionary.norms)
        return np.asarray(np.all(pulls <= (1 + _SLACK) * limit + doubt, axis=1))

    def _is_best_fit(self, known: Array) -> Array:
        """`known` marks the signals that need no test."""
        if known[np.isin(self.answer.codes.stops, _CLAIMS_OF_BEST_FIT)].all():
            return known  # the test takes an SVD, and the other signals' verdicts are not used
        least = None if self.goal.nonnegative else self.dictionary.least_residuals(self.signals)
        if least is None:  # small pulls are proof only where the fit did not square the condition
            return known | (self.refined and self._pulls_are_within(0))
        return known | (self.misfits.norms <= (1 + _SLACK) * least + self.noise + self.drift)


def _refined(check: _Check, rows: Array) -> _Check:
    goal, (codes, duals, scales) = check.goal, check.answer
    assert goal.refine is not None
    better = []
    for i in rows:
        code = code_at(codes, i)._replace(dual=None if duals is None else duals[i])
        own = goal if scales is None else replace(goal, lam=check.lam[i])
        signal = check.signals[i].astype(np.float64)
        better.append(goal.refine(check.dictionary.precise, signal, code, own))
    none = np.zeros(check.signals.shape[1])
    duals = np.array([none if code.dual is None else code.dual for code in better])
    answer = Answer(codes_from(better), duals, None if scales is None else scales[rows])
    return _Check(check.dictionary, goal, check.signals[rows], check.lengths[rows], answer, True)


def _merged(ended: Ended, rows: Array, better: Ended) -> Ended:
    ended.residuals[rows] = better.residuals
    if ended.gaps is not None:
        ended.gaps[rows] = better.gaps
    return ended._replace(codes=replace_codes(ended.codes, rows, better.codes))


def _debiased(check: _Check, ended: Ended) -> Ended:
    """Refit the codes on their supports. The stops and gaps remain those of the LASSO's codes."""
    from solvers.exact.active_set import refit

    goal, codes = Goal(nonnegative=check.goal.nonnegative), ended.codes
    fits = [
        refit(check.dictionary.precise, signal.astype(np.float64), code_at(codes, i), goal)
        for i, signal in enumerate(check.signals)
    ]
    refitted = replace(check, goal=goal, answer=Answer(codes_from(fits)))
    return Ended(refitted.codes, refitted.misfits.norms, ended.gaps)
