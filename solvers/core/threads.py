"""A plain thread pool, with BLAS held to one thread inside it."""

import contextvars
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from solvers.core.checks import count
from solvers.core.interruption import stop_if_interrupted, watched

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def thread_count(n_jobs: int | None) -> int:
    """The threads that `n_jobs` asks for: None or -1 means every core this process may use."""
    if n_jobs is not None and n_jobs != -1:
        return count("n_jobs", n_jobs)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def spans(total: int, size: int) -> list[slice]:
    """Cut range(total) into near-equal slices of at most `size`."""
    pieces = -(-total // size)
    return [slice(total * i // pieces, total * (i + 1) // pieces) for i in range(pieces)]


def thread_map(
    function: Callable[[Item], Outcome], items: Sequence[Item], n_jobs: int | None
) -> list[Outcome]:
    """Apply `function` to each item, in order. The outcome does not depend on `n_jobs`."""
    workers = min(thread_count(n_jobs), len(items))

    def run(item: Item) -> Outcome:
        stop_if_interrupted()
        return function(item)

    with serial_blas(), watched():
        if workers <= 1 or _in_pool.get():
            return [run(item) for item in items]
        context, pool = contextvars.copy_context(), ThreadPoolExecutor(workers)
        context.run(_in_pool.set, True)
        try:
            return list(pool.map(lambda item: context.copy().run(run, item), items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C does not wait


_in_pool = contextvars.ContextVar("in_pool", default=False)  # such a thread starts no pool


class SharedLimit:
    """A limit on a library's threads. It is global, so the first caller in sets it, and the last
    one out lifts it. `impose` sets it, and returns the function that lifts it."""

    def __init__(self, impose: Callable[[], Callable[[], None]]) -> None:
        self.impose, self.lift = impose, lambda: None
        self.lock = threading.Lock()
        self.holders = 0
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._after_fork)

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if not self.holders:
                self.lift = self.impose()
            self.holders += 1
        try:
            yield
        finally:
            with self.lock:
                self.holders -= 1
                if not self.holders:
                    self.lift()

    def _after_fork(self) -> None:
        """Another thread may have held the lock, and it does not exist in the child."""
        self.lock = threading.Lock()


def _limit_blas() -> Callable[[], None]:
    controller = _controller("scipy.linalg" in sys.modules)
    return controller.limit(limits=1, user_api="blas").restore_original_limits


@functools.cache
def _controller(with_scipy: bool) -> ThreadpoolController:
    """SciPy brings a BLAS of its own, so the libraries are sought again once it is loaded."""
    return ThreadpoolController()


serial_blas = SharedLimit(_limit_blas)
