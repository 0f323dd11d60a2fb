"""For the applications: the thread pool, helpers for calling a solver inside a pipeline, and what
they need to write compiled loops of their own. These names are no part of the public interface.
"""

from solvers.core.dictionary import cheap_gram
from solvers.core.interface import quietly
from solvers.core.result import packed
from solvers.core.threads import (
    SharedLimit,
    serial_blas,
    spans,
    thread_count,
    thread_map,
    thread_stream,
)
from solvers.kernels.jit import Precompiler, kernel, step
from solvers.kernels.simd import (
    LANES,
    WIDE_REGISTERS,
    load,
    load_half,
    load_two,
    padded,
    splat,
    splat_at,
    store,
    store_half,
    store_two,
    total,
    transpose_block,
)
from solvers.kernels.vectors import add_scaled, aligned_empty, clear, copy

__all__ = [
    "LANES",
    "WIDE_REGISTERS",
    "Precompiler",
    "SharedLimit",
    "add_scaled",
    "aligned_empty",
    "cheap_gram",
    "clear",
    "copy",
    "kernel",
    "load",
    "load_half",
    "load_two",
    "packed",
    "padded",
    "quietly",
    "serial_blas",
    "spans",
    "splat",
    "splat_at",
    "step",
    "store",
    "store_half",
    "store_two",
    "thread_count",
    "thread_map",
    "thread_stream",
    "total",
    "transpose_block",
]
