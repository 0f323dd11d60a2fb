"""Run a function over a stream of tasks, here or on a Dask cluster, and keep their order."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from imaging.errors import InputError, extra

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_CONNECT_SECONDS = 10
# Tasks in flight for each worker thread. More hides latency, and holds more images in memory.
_TASKS_AHEAD = 2


def run_batch(
    function: Callable[[Shared, Task], Outcome],
    shared: Shared,
    tasks: Iterable[Task],
    scheduler: str | None = None,
) -> Iterator[Outcome]:
    """Yield `function(shared, task)` for each task, drawing only a few tasks ahead.

    On a cluster, `shared` reaches each worker once, and a dead worker's tasks are run again.
    """
    if scheduler is None:
        return (function(shared, task) for task in tasks)
    return _run_on_cluster(function, shared, tasks, scheduler)


def _run_on_cluster(
    function: Callable[[Any, Any], Outcome], shared: Any, tasks: Iterable[Any], address: str
) -> Iterator[Outcome]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError(f"--scheduler needs {extra('cluster')}") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        client.wait_for_workers(1, timeout=6 * _CONNECT_SECONDS)
    except (OSError, ValueError):
        raise InputError(f"{address}: no Dask scheduler with a worker answers there") from None
    try:
        # A task, unlike scattered data, is kept by the scheduler, and so outlives any worker.
        home = client.submit(_Sealed.open, _Sealed(shared), pure=False)
        ahead = _TASKS_AHEAD * max(1, sum(client.nthreads().values()))
        pending: deque[Any] = deque()
        for task in tasks:
            pending.append(client.submit(_apply, function, home, _Sealed(task), pure=False))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except KilledWorker:
        raise InputError(f"{address}: one input killed every worker that tried it") from None
    finally:
        client.close()


class _Sealed:
    """Keeps Dask from searching a value for tasks and keys."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def open(self) -> Any:
        return self.value


def _apply(function: Callable[[Any, Any], Outcome], shared: Any, task: _Sealed) -> Outcome:
    return function(shared, task.open())
