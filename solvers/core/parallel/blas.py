"""Holding BLAS to one thread, and leaving its count as the caller had it."""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple

from threadpoolctl import OpenBLASController, ThreadpoolController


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


@contextmanager
def serial_blas() -> Iterator[None]:
    with _shared_limit(), this_threads_limit():
        yield


def this_threads_limit() -> AbstractContextManager:
    """MKL, and OpenBLAS over OpenMP, count for each thread: so each of a pool's must ask."""
    libraries = _loaded().per_thread
    return libraries.limit(limits=1) if libraries.lib_controllers else nullcontext()


class _Libraries(NamedTuple):
    per_thread: ThreadpoolController
    shared: ThreadpoolController


def _loaded() -> _Libraries:
    """SciPy brings a BLAS of its own, so the libraries are sought again once it is loaded."""
    return _search("scipy.linalg" in sys.modules)


@functools.cache
def _search(with_scipy: bool) -> _Libraries:
    blas = ThreadpoolController().select(user_api="blas")
    per_thread = blas.select(internal_api="mkl", threading_layer="openmp")
    others = [each for each in blas.lib_controllers if each not in per_thread.lib_controllers]
    return _Libraries(per_thread, blas.select(filepath=[each.filepath for each in others]))


@contextmanager
def _in_control() -> Iterator[None]:
    """threadpoolctl ignores every thread but the first that set OpenBLAS's count."""
    OpenBLASController.clear_controlling_thread(force=True)
    yield
    OpenBLASController.clear_controlling_thread()


def _impose() -> Callable[[], None]:
    with _in_control():
        limit = _loaded().shared.limit(limits=1)
    return _in_control()(limit.restore_original_limits)


_shared_limit = SharedLimit(_impose)
