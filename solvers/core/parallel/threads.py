"""A plain thread pool, with BLAS held to one thread inside it."""

import contextvars
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from solvers.core.checks import count
from solvers.core.parallel.blas import serial_blas, this_threads_limit
from solvers.core.parallel.cores import usable_cores
from solvers.core.parallel.interruption import stop_if_interrupted, watched

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# From this many pieces of work on, one more or less per thread matters little.
_MANY_PIECES = 16


def thread_count(n_jobs: int | None) -> int:
    """The threads that `n_jobs` asks for: None or -1 means every core this process may use."""
    return usable_cores() if n_jobs in (None, -1) else count("n_jobs", n_jobs)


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
