"""A plain thread pool, with BLAS held to one thread inside it; and Ctrl-C.

Python handles Ctrl-C only on the main thread, and only between calls to compiled code. So long work
runs on other threads while the main one waits, and it watches a flag.
"""

import contextvars
import functools
import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from threadpoolctl import OpenBLASController, ThreadpoolController

from solvers.core.checks import Array, count

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# From this many pieces of work on, one more or less per thread matters little.
_MANY_PIECES = 16

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

# Seconds between checks for Ctrl-C.
_POLL = 0.2
# Seconds to wait for interrupted work to stop.
_GRACE = 0.5
_NEVER = np.zeros(1, np.bool_)
_flag = contextvars.ContextVar("interrupted", default=_NEVER)


def thread_count(n_jobs: int | None) -> int:
    """None or -1 means every core that this process may use, -2 all but one, and so on."""
    if n_jobs is None:
        return usable_cores()
    if isinstance(n_jobs, Integral) and n_jobs < 0:
        return max(usable_cores() + 1 + n_jobs, 1)
    return count("n_jobs", n_jobs)


def spans(total: int, size: int) -> list[slice]:
    """Cut range(total) into near-equal slices of at most `size`."""
    pieces = -(-total // size)
    return [slice(total * i // pieces, total * (i + 1) // pieces) for i in range(pieces)]


def balanced_spans(total: int, size: int) -> list[slice]:
    """Like `spans`, but a few slices become a power of two, so that no thread is left with more."""
    pieces = -(-total // size)
    if 1 < pieces < _MANY_PIECES:
        size = -(-total // 2 ** (pieces - 1).bit_length())
    return spans(total, size)


def thread_map(
    function: Callable[[Item], Outcome], items: Sequence[Item], n_jobs: int | None
) -> list[Outcome]:
    """Apply `function` to each item, in order. The outcome does not depend on `n_jobs`."""
    workers = min(thread_count(n_jobs), len(items))
    run = partial(_as_task, function)
    with serial_blas(), watched():
        if workers <= 1 or _in_pool.get():
            return [run(item) for item in items]
        context, pool = contextvars.copy_context(), ThreadPoolExecutor(workers)
        context.run(_in_pool.set, True)
        try:
            return list(pool.map(lambda item: context.copy().run(run, item), items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C does not wait


def thread_stream(
    function: Callable[[Item], Outcome],
    items: Sequence[Item],
    consume: Callable[[Item, Outcome], None],
    at_once: int,
) -> None:
    """Apply `function` to `at_once` items at a time, and `consume` the outcomes in order, here.

    The function may use `thread_map`, and so fill the cores that the other items leave idle.
    """
    if min(at_once, len(items)) == 1:
        for item in items:
            consume(item, function(item))
        return
    run = partial(_as_task, function)
    with serial_blas(), watched():
        pool, pending = ThreadPoolExecutor(at_once), deque[Future[Outcome]]()
        try:
            for number, item in enumerate(items):
                for ahead in items[number + len(pending) : number + 2 * at_once]:
                    pending.append(pool.submit(contextvars.copy_context().run, run, ahead))
                consume(item, pending.popleft().result())
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _as_task(function: Callable[[Item], Outcome], item: Item) -> Outcome:
    stop_if_interrupted()
    with this_threads_limit():
        return function(item)


_in_pool = contextvars.ContextVar("in_pool", default=False)  # such a thread starts no pool


def usable_cores() -> int:
    """Those that it may run on, or fewer if a container's CPU quota pays for fewer.

    joblib counts them too, but importing it would add a tenth to a command's start-up.
    """
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, cpu_quota(CGROUPS, MEMBERSHIP)))


@functools.cache
def cpu_quota(root: Path, membership: Path) -> float:
    """The least quota, in cores, of this process's control groups and of those above them."""
    groups = [Path()]
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups += [own, *own.parents]
    quotas = [math.inf]
    for group in set(groups):
        first_version = [
            root / "cpu" / group / f"cpu.cfs_{part}_us" for part in ("quota", "period")
        ]
        for files in ([root / group / "cpu.max"], first_version):
            with suppress(OSError, ValueError):  # no quota is "max", or -1
                time, period = map(int, " ".join(file.read_text() for file in files).split())
                quotas += [time / period] if time > 0 else []
    return min(quotas)


def interruption_flag() -> Array:
    """An array whose one entry turns true once nobody waits for this thread's work."""
    return _flag.get()


def stop_if_interrupted() -> None:
    if _flag.get()[0]:
        raise KeyboardInterrupt


@contextmanager
def watched() -> Iterator[None]:
    """Raise the flag for the threads that start in this block, if Ctrl-C ends it."""
    flag = np.zeros(1, np.bool_) if _flag.get() is _NEVER else _flag.get()
    token = _flag.set(flag)
    try:
        yield
    except KeyboardInterrupt:
        flag[0] = True
        raise
    finally:
        _flag.reset(token)


def interruptibly(work: Callable[[], Outcome]) -> Outcome:
    is_one_of_many = _flag.get() is not _NEVER  # then Ctrl-C is handled between them
    if is_one_of_many or threading.current_thread() is not threading.main_thread():
        return work()
    outcome: Future[Outcome] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    with watched():
        thread = threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True)
        thread.start()
        try:
            while not outcome.done():
                thread.join(_POLL)
        except KeyboardInterrupt:
            interruption_flag()[0] = True
            wait([outcome], _GRACE)
            raise
    return outcome.result()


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
