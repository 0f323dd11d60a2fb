"""From a caller's `A` and `b` to a `Result`: validation, chunks over threads, and warnings."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.checks import Array, amount, count, real_array, require_finite
from solvers.core.dictionary import Dictionary, as_dictionary
from solvers.core.result import (
    Codes,
    ConvergenceWarning,
    Result,
    Stop,
    empty_codes,
    join_codes,
    trim_codes,
)
from solvers.core.threads import spans, thread_count, thread_map

Atoms: TypeAlias = ArrayLike | Dictionary
ChunkSolver: TypeAlias = Callable[[Array, Array], Codes]

# A chunk's correlations should stay in the cache, yet be worth a matrix product.
_CHUNK_ENTRIES = 2**17
_LEAST_CHUNK = 64
# Over a small dictionary, a chunk must also outweigh Python's share, which no thread can overlap.
_LEAST_PRODUCTS = 2**25
_ADVICE = {
    Stop.MAX_ITER: "reached max_iter; raise it, or loosen tol",
    Stop.STALLED: "stalled on rounding errors; try float64, or loosen tol",
    Stop.INFEASIBLE: "cannot be fitted that closely by these atoms",
}


@dataclass(frozen=True)
class Batch:
    """A checked dictionary and its signals, one a row."""

    dictionary: Dictionary
    signals: Array
    single: bool

    @classmethod
    def of(cls, A: Atoms, b: ArrayLike) -> "Batch":
        dictionary, signals = as_dictionary(A), real_array("b", b)
        n = dictionary.shape[0]
        if signals.ndim not in (1, 2) or signals.shape[0] != n:
            raise ValueError(f"b must have shape ({n},) or ({n}, p) like A, not {signals.shape}")
        return cls(dictionary, np.atleast_2d(signals.T), signals.ndim == 1)

    def __len__(self) -> int:
        return len(self.signals)

    def support_limit(self, n_nonzero: int | None) -> int:
        """`n_nonzero`, cut to the most atoms that can be independent."""
        most = min(self.dictionary.shape)
        return most if n_nonzero is None else min(count("n_nonzero", n_nonzero, least=0), most)

    def solve(
        self,
        name: str,
        solve_chunk: ChunkSolver,
        n_jobs: int | None,
        *,
        chunk_size: int | None = None,
        dictionary: Dictionary | None = None,
    ) -> Result:
        """Run `solve_chunk(signals, energies)` over the batch.

        It gets C-ordered rows, in the precision of `dictionary` if that is given, and their
        squared norms in float64. Chunks are cut the same way for any `n_jobs`. A lone signal
        leaves the cores to BLAS instead.
        """
        (n, m), dtype = self.dictionary.shape, self.dictionary.dtype
        working = (dictionary or self.dictionary).dtype

        def run(span: slice) -> Codes:
            signals = np.require(self.signals[span], working, ["C", "W"])
            energies = np.einsum("ij,ij->i", signals, signals).astype(np.float64)
            require_finite("b", energies)
            codes = trim_codes(solve_chunk(signals, energies))
            return codes._replace(weights=codes.weights.astype(dtype, copy=False))

        usual = max(_LEAST_CHUNK, _CHUNK_ENTRIES // m, _LEAST_PRODUCTS // (m * max(n, 64)))
        chunks = spans(len(self), chunk_size or usual)
        if len(self) == 1 and thread_count(n_jobs) > 1:
            parts = [run(chunks[0])]
        else:
            parts = thread_map(run, chunks, n_jobs)
        codes = join_codes(parts or [empty_codes(0, 0, dtype)])
        _warn_of_failures(name, codes.stops)
        return Result(codes, m, self.single)


def residual_bound(max_residual: float | None) -> float:
    """The squared bound that kernels compare with, or -1 for none."""
    return -1.0 if max_residual is None else amount("max_residual", max_residual) ** 2


def _warn_of_failures(name: str, stops: Array) -> None:
    if stops.max(initial=0) < Stop.MAX_ITER:
        return
    for stop, advice in _ADVICE.items():
        if failed := np.count_nonzero(stops == stop):
            message = f"{name}: {failed} of {len(stops)} signals {advice}"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
