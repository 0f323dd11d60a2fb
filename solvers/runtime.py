"""For the applications: the thread pool, and helpers for calling a solver inside a pipeline.

These names are no part of the public interface.
"""

from solvers.core.dictionary import cheap_gram
from solvers.core.interface import quietly
from solvers.core.parallel.blas import SharedLimit, serial_blas
from solvers.core.parallel.threads import spans, thread_count, thread_map, thread_stream
from solvers.core.result import packed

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
