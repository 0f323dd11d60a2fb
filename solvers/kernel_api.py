"""For the applications: what they need to write compiled loops of their own.

These names are no part of the public interface.
"""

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
    "add_scaled",
    "aligned_empty",
    "clear",
    "copy",
    "kernel",
    "load",
    "load_half",
    "load_two",
    "padded",
    "splat",
    "splat_at",
    "step",
    "store",
    "store_half",
    "store_two",
    "total",
    "transpose_block",
]
