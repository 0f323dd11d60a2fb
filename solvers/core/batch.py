"""From a caller's `A` and `b` to a `Result`: validation, chunks over threads, and verification."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.checks import Array, count, real_array, require_finite
from solvers.core.codes import Codes, empty_codes, join_codes, trim_codes
from solvers.core.dictionary import Dictionary, as_dictionary
from solvers.core.iteration import Callback
from solvers.core.measurement import Measurement
from solvers.core.problem import Candidate, Problem
from solvers.core.products import SMALL_FLOPS
from solvers.core.result import Result
from solvers.core.threads import (
    balanced_spans,
    spans,
    stop_if_interrupted,
    thread_count,
    thread_map,
)
from solvers.core.verification import Verified, verify

# An array, a `Dictionary`, and for some solvers a SciPy sparse matrix or a `LinearOperator`.
Atoms: TypeAlias = ArrayLike | Dictionary | Any

# Correlations per chunk. Fewer stay in the cache; more make a faster matrix product.
_CHUNK_ENTRIES = 2**17
# Signals per chunk. With fewer, BLAS runs well below its peak.
_MIN_CHUNK_SIZE = 64
# A chunk's work must outweigh Python's overhead, which threads cannot overlap.
_MIN_CHUNK_FLOPS = 2**27
# This many signals outweigh it too, if each takes ten microseconds or more.
_COSTLY_CHUNK_SIZE = 256


class Incomplete(NamedTuple):
    """A batch that stands in for `b`. Its solver must mask its products with A."""

    values: Array  # shaped like b, with zeros for the missing entries
    observed: Array  # one row per signal


class Chunk(NamedTuple):
    """Some signals, one per row."""

    signals: Array  # C-ordered, in the working precision
    squared_norms: Array  # in float64
    starts: Array | None  # their `x0`
    observed: Array | None  # which of their entries are not missing


@dataclass
class Batch:
    """A checked dictionary and its signals, one per row."""

    dictionary: Dictionary
    signals: Array
    single: bool
    starts: Array | None = None
    observed: Array | None = None

    @classmethod
    def of(cls, A: Atoms, b: ArrayLike, x0: ArrayLike | None = None) -> "Batch":
        values, observed = b if isinstance(b, Incomplete) else (b, None)
        dictionary, signals = as_dictionary(A), real_array("b", values)
        n, m = dictionary.shape
        if signals.ndim not in (1, 2) or signals.shape[0] != n:
            raise ValueError(f"b must have shape ({n},) or ({n}, p) like A, not {signals.shape}")
        rows = signals[None] if signals.ndim == 1 else signals.T
        return cls(dictionary, rows, signals.ndim == 1, _starts(x0, m, len(rows)), observed)

    def __len__(self) -> int:
        return len(self.signals)

    def with_true_norms(self) -> "Batch":
        return replace(self, dictionary=self.dictionary._with_true_norms)

    def gram_if_it_pays(
        self, dictionary: Dictionary, n_products: float, n_jobs: int | None
    ) -> Array | None:
        """Signals that miss different entries share no Gram matrix."""
        return dictionary._gram_if_it_pays(n_products, n_jobs) if self.observed is None else None

    def support_limit(self, n_nonzero: int | None) -> int:
        """`n_nonzero`, capped at the largest possible rank."""
        max_rank = min(self.dictionary.shape)
        if n_nonzero is None:
            return max_rank
        return min(count("n_nonzero", n_nonzero, minimum=0), max_rank)

    def asked_limit(self, n_nonzero: int | None) -> int | None:
        """`n_nonzero`, if a support can grow so large."""
        return n_nonzero if self.support_limit(n_nonzero) == n_nonzero else None

    def on_rows(self, callback: Callback | None) -> Callback | None:
        """From a caller's function of codes that are shaped like `coef`. It needs one chunk."""
        return callback and (lambda rows: callback(rows[0] if self.single else rows.T))

    def solve(
        self,
        problem: Problem,
        solve_chunk: Callable[[Chunk], Codes | Candidate],
        n_jobs: int | None,
        *,
        chunk_size: int | None = None,
        is_costly: bool = False,
        dictionary: Dictionary | None = None,
    ) -> Result:
        """Run `solve_chunk` over the batch, and verify its codes against the problem.

        It works in the precision of `dictionary`, if that is given. Chunks are cut the same way
        for any `n_jobs`. They are small if `is_costly` says that a signal takes many compiled
        steps. A lone signal leaves the cores to BLAS instead.
        """
        (n, m), working = self.dictionary.shape, (dictionary or self.dictionary).dtype

        def run(span: slice) -> Verified:
            given = self.signals[span]
            given = given if given.flags.carray else np.array(given, order="C")
            signals = given.astype(working, copy=False)
            squared_norms = np.vecdot(signals, signals).astype(np.float64, copy=False)
            require_finite("b", squared_norms)
            starts = None if self.starts is None else self.starts[span]
            observed = None if self.observed is None else self.observed[span]
            found = solve_chunk(Chunk(signals, squared_norms, starts, observed))
            stop_if_interrupted()
            codes, *certificate = found if isinstance(found, Candidate) else (found,)
            candidate = Candidate(trim_codes(codes), *certificate)
            norms = np.sqrt(squared_norms)
            return verify(Measurement(self.dictionary, problem, given, norms, candidate, observed))

        if n_jobs is not None:
            thread_count(n_jobs)  # which checks it
        if len(self.signals) == 1 and (n * m <= SMALL_FLOPS or thread_count(n_jobs) > 1):
            verified = run(slice(1))
        else:  # a caller's operator may not be safe on two threads at once
            usual = max(_MIN_CHUNK_SIZE, _CHUNK_ENTRIES // m, _MIN_CHUNK_FLOPS // (m * max(n, 64)))
            usual = min(usual, _COSTLY_CHUNK_SIZE) if is_costly else usual
            chunks = (
                spans(len(self), chunk_size) if chunk_size else balanced_spans(len(self), usual)
            )
            parts = thread_map(run, chunks, n_jobs if self.dictionary._is_thread_safe else 1)
            verified = _join(parts, self.dictionary, problem)
        return Result(verified.codes, m, self.single, *verified[1:])


def _join(parts: list[Verified], dictionary: Dictionary, problem: Problem) -> Verified:
    empty = Verified(
        empty_codes(0, 0, dictionary.dtype), np.empty(0), np.empty(0), np.empty(0, bool)
    )
    codes, residuals, gaps, polished = zip(*parts or [empty], strict=True)
    all_gaps = np.concatenate(gaps) if problem.convex else None
    return Verified(
        join_codes(codes), np.concatenate(residuals), all_gaps, np.concatenate(polished)
    )


def _starts(x0: ArrayLike | None, m: int, p: int) -> Array | None:
    if x0 is None:
        return None
    starts = real_array("x0", x0)
    if starts.shape not in ((m,), (m, p)):
        raise ValueError(f"x0 must have shape ({m},) or ({m}, {p}), not {starts.shape}")
    require_finite("x0", starts)
    return np.broadcast_to(starts.T, (p, m))
