"""For the applications: the thread pool, and helpers for calling a solver inside a pipeline.

These names are no part of the public interface.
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

__all__ = [
    "SharedLimit",
    "cheap_gram",
    "packed",
    "quietly",
    "serial_blas",
    "spans",
    "thread_count",
    "thread_map",
    "thread_stream",
]
