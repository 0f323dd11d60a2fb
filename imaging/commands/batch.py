"""A stream of tasks: cutting it into batches, and running those here or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from imaging.commands import terminal
from imaging.errors import ClusterError, extra

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


def batches(
    tasks: Iterable[Task], max_count: int, max_size: int, size_of: Callable[[Task], int]
) -> Iterator[list[Task]]:
    """Lists of the tasks, each ended by the one with which it reaches either limit."""
    batch, size = [], 0
    for task in tasks:
        batch.append(task)
        size += size_of(task)
        if len(batch) == max_count or size >= max_size:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def run_batch(
    function: Callable[[Shared, Task], Outcome],
    shared: Shared,
    tasks: Iterable[Task],
    scheduler: str | None = None,
) -> Iterator[Outcome]:
    """Yield `function(shared, task)` for each task in order, drawing only a few tasks ahead.

    On a cluster, `shared` reaches each worker once, and a dead worker's tasks are run again.
    """
    if scheduler is None:
        return (function(shared, task) for task in _while_read(tasks))
    try:
        from imaging.commands.cluster import run_on_cluster
    except ImportError:
        raise ClusterError(f"--scheduler needs {extra('cluster')}") from None
    return run_on_cluster(function, shared, _while_read(tasks), scheduler)


def _while_read(tasks: Iterable[Task]) -> Iterator[Task]:
    for number, task in enumerate(tasks):
        if number:
            terminal.require_reader()
        yield task
