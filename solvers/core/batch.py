"""From a caller's `A` and `b` to a `Result`: validation, chunks over threads, and verification."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.checks import Array, count, real_array, require_finite
from solvers.core.codes import Codes, empty_codes, join_codes, trim_codes
from solvers.core.dictionary import Dictionary, as_dictionary
from solvers.core.interruption import stop_if_interrupted
from solvers.core.problem import Candidate, Problem
from solvers.core.result import Result
from solvers.core.threads import spans, thread_count, thread_map
from solvers.core.verification import Verified, verify

# An array, a `Dictionary`, and for some solvers a SciPy sparse matrix or a `LinearOperator`.
Atoms: TypeAlias = ArrayLike | Dictionary | Any

# Correlations per chunk. Fewer stay in the cache; more make a faster matrix product.
_CHUNK_ENTRIES = 2**17
# Signals per chunk. With fewer, BLAS runs well below its peak.
_MIN_CHUNK_SIZE = 64
# A chunk's work must outweigh Python's overhead, which threads cannot overlap.
_MIN_CHUNK_FLOPS = 2**27


class Chunk(NamedTuple):
    """Some signals, one per row."""

    signals: Array  # C-ordered, in the working precision
    squared_norms: Array  # in float64
    starts: Array | None  # their `x0`


@dataclass(frozen=True)
class Batch:
    """A checked dictionary and its signals, one per row."""

    dictionary: Dictionary
    signals: Array
    single: bool
    starts: Array | None = None

    @classmethod
    def of(cls, A: Atoms, b: ArrayLike, x0: ArrayLike | None = None) -> "Batch":
        dictionary, signals = as_dictionary(A), real_array("b", b)
        n, m = dictionary.shape
        if signals.ndim not in (1, 2) or signals.shape[0] != n:
            raise ValueError(f"b must have shape ({n},) or ({n}, p) like A, not {signals.shape}")
        rows = np.atleast_2d(signals.T)
        return cls(dictionary, rows, signals.ndim == 1, _starts(x0, m, len(rows)))

    def __len__(self) -> int:
        return len(self.signals)

    def with_true_norms(self) -> "Batch":
        return replace(self, dictionary=self.dictionary.with_true_norms)

    def support_limit(self, n_nonzero: int | None) -> int:
        """`n_nonzero`, capped at the largest possible rank."""
        max_rank = min(self.dictionary.shape)
        return (
            max_rank
            if n_nonzero is None
            else min(count("n_nonzero", n_nonzero, minimum=0), max_rank)
        )

    def asked_limit(self, n_nonzero: int | None) -> int | None:
        """`n_nonzero`, if a support can grow so large."""
        return n_nonzero if self.support_limit(n_nonzero) == n_nonzero else None

    def solve(
        self,
        problem: Problem,
        solve_chunk: Callable[[Chunk], Codes | Candidate],
        n_jobs: int | None,
        *,
        chunk_size: int | None = None,
        dictionary: Dictionary | None = None,
    ) -> Result:
        """Run `solve_chunk` over the batch, and verify its codes against the problem.

        It works in the precision of `dictionary`, if that is given. Chunks are cut the same way
        for any `n_jobs`. A lone signal leaves the cores to BLAS instead.
        """
        (n, m), working = self.dictionary.shape, (dictionary or self.dictionary).dtype

        def run(span: slice) -> Verified:
            given = np.require(self.signals[span], requirements=["C", "W"])
            signals = given.astype(working, copy=False)
            squared_norms = np.einsum("ij,ij->i", signals, signals).astype(np.float64)
            require_finite("b", squared_norms)
            starts = None if self.starts is None else self.starts[span]
            candidate = solve_chunk(Chunk(signals, squared_norms, starts))
            stop_if_interrupted()
            candidate = candidate if isinstance(candidate, Candidate) else Candidate(candidate)
            candidate = candidate._replace(codes=trim_codes(candidate.codes))
            return verify(self.dictionary, problem, given, np.sqrt(squared_norms), candidate)

        usual = max(_MIN_CHUNK_SIZE, _CHUNK_ENTRIES // m, _MIN_CHUNK_FLOPS // (m * max(n, 64)))
        chunks = spans(len(self), chunk_size or usual)
        if len(self) == 1 and thread_count(n_jobs) > 1:
            parts = [run(chunks[0])]
        else:  # a caller's operator may not be safe on two threads at once
            parts = thread_map(run, chunks, n_jobs if self.dictionary.is_thread_safe else 1)
        empty = Verified(empty_codes(0, 0, self.dictionary.dtype), np.empty(0), np.empty(0))
        codes, residuals, gaps = zip(*parts or [empty], strict=True)
        all_gaps = np.concatenate(gaps) if problem.convex else None
        return Result(join_codes(codes), m, self.single, np.concatenate(residuals), all_gaps)


def unsolved(chunk: Chunk) -> Codes:
    """Zero codes that are still RUNNING, which leaves all the work to the problem's `polisher`."""
    return empty_codes(len(chunk.signals), 0, chunk.signals.dtype)


def _starts(x0: ArrayLike | None, m: int, p: int) -> Array | None:
    if x0 is None:
        return None
    starts = real_array("x0", x0)
    if starts.shape not in ((m,), (m, p)):
        raise ValueError(f"x0 must have shape ({m},) or ({m}, {p}), not {starts.shape}")
    require_finite("x0", starts)
    return np.broadcast_to(starts.T, (p, m))
