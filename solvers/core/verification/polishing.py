"""From a solver's candidate to its final codes: verify, polish what fails, and debias if asked."""

from typing import NamedTuple

import numpy as np

from solvers.core.checks import Array
from solvers.core.codes import Code, Codes, Stop, code_at, codes_from, replace_codes
from solvers.core.problem import Candidate, Problem
from solvers.core.verification.measurement import Measurement
from solvers.core.verification.stops import verified_stops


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
