"""Ctrl-C, which Python handles only on the main thread, and only between calls to compiled code.

So long work runs on other threads while the main one waits, and it watches a flag.
"""

import contextvars
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from solvers.core.checks import Array

Outcome = TypeVar("Outcome")

# Seconds between checks for Ctrl-C.
_POLL = 0.2
# Seconds to wait for interrupted work to stop.
_GRACE = 0.5
_NEVER = np.zeros(1, np.bool_)
_flag = contextvars.ContextVar("interrupted", default=_NEVER)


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
