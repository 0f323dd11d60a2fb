"""A batch on a Dask cluster, which may lose its workers or its scheduler at any moment."""

import logging
import ssl
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from importlib.metadata import version
from typing import Any, TypeVar

from distributed import Client, KilledWorker, Security, get_worker
from distributed.comm.core import FatalCommClosedError

from imaging.errors import EXPECTED, ClusterError, InputError, explain

Outcome = TypeVar("Outcome")

# Seconds to wait for the scheduler's answer; for a first worker; and for a nanny to restart one.
_ANSWER_SECONDS, _START_SECONDS, _RESTART_SECONDS = 10, 45, 20
_POLL_SECONDS = 2
# Tasks in flight for each worker thread. More hides latency, and holds more images in memory.
_TASKS_AHEAD = 2


def run_on_cluster(
    function: Callable[[Any, Any], Outcome], shared: Any, tasks: Iterable[Any], address: str
) -> Iterator[Outcome]:
    for name in list(logging.root.manager.loggerDict):  # they log what our one line will say
        if name.startswith(("distributed", "tornado", "asyncio")):
            logging.getLogger(name).setLevel(logging.CRITICAL)
    client, own = _connect(address), version("sparsight")
    try:
        for theirs in client.run(version, "sparsight", on_error="return").values():
            _require_same(own, theirs if isinstance(theirs, str) else None)
        # A task, unlike scattered data, is kept by the scheduler, and so outlives any worker.
        home = client.submit(_Opaque.open, _Opaque(shared), pure=False)
        ahead = _TASKS_AHEAD * max(1, _n_threads(client))
        pending: deque[Any] = deque()
        for task in tasks:
            pending.append(client.submit(_apply, function, home, _Opaque(task), own, pure=False))
            if len(pending) > ahead:
                yield _outcome(client, pending.popleft())
        while pending:
            yield _outcome(client, pending.popleft())
    except Exception as error:  # Dask has many kinds for a lost connection, and relays any other
        if isinstance(error, InputError) and not isinstance(error, ClusterError):
            raise  # the fault of what the tasks were being read from
        raise ClusterError(f"{address}: {_cause(error, client)}") from error
    finally:
        with suppress(Exception):
            client.close(timeout=_POLL_SECONDS)


def _connect(address: str) -> Client:
    if address.startswith(("tls:", "wss:")) and not Security().tls_client_cert:
        settings = "distributed.comm.tls in Dask's configuration"
        raise ClusterError(f"{address}: TLS needs certificates; name them under {settings}")
    try:
        client = Client(address, timeout=_ANSWER_SECONDS, set_as_default=False)
        client.wait_for_workers(1, timeout=_START_SECONDS)
    except (FileNotFoundError, ssl.SSLError, FatalCommClosedError) as error:
        raise ClusterError(f"{address}: the TLS certificates failed: {explain(error)}") from None
    except (OSError, ValueError):
        raise ClusterError(f"{address}: no Dask scheduler with a worker answers there") from None
    return client


def _n_threads(client: Client) -> int:
    return sum(client.nthreads(callback_timeout=_ANSWER_SECONDS).values())


def _outcome(client: Client, future: Any) -> Any:
    last_seen = time.monotonic()
    while True:
        with suppress(TimeoutError):
            future.exception(timeout=_POLL_SECONDS)
        if future.done():
            with suppress(TimeoutError):  # its worker can die before the result is fetched
                return future.result(timeout=_RESTART_SECONDS)
        if _n_threads(client):
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > _RESTART_SECONDS:
            raise ClusterError("the last Dask worker has died; the outputs so far are whole")


def _cause(error: Exception, client: Client) -> str:
    if isinstance(error, ClusterError):
        return str(error)
    if isinstance(error, KilledWorker):
        return "one input killed every worker that tried it"
    if client.status != "running" or isinstance(error, OSError | CancelledError):
        return "the Dask scheduler no longer answers; the outputs so far are whole"
    return f"the cluster failed with {_first_line(error)}"


def _first_line(error: Exception) -> str:
    is_expected = isinstance(error, EXPECTED)
    line = (explain(error) if is_expected else str(error)).strip().partition("\n")[0]
    if line and is_expected:
        return line
    return f"{type(error).__name__}: {line}".strip(": ")


def _require_same(own: str, theirs: str | None) -> None:
    if theirs != own:
        found = f"Sparsight version {theirs}" if theirs else "no version of Sparsight"
        raise ClusterError(f"a worker has {found}, and this is {own}; install the same on each")


class _Opaque:
    """Keeps Dask from searching a value for tasks and keys."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def open(self) -> Any:
        return self.value


def _apply(
    function: Callable[[Any, Any], Outcome], shared: Any, task: _Opaque, own: str
) -> Outcome:
    _require_same(own, version("sparsight"))  # for a worker that joined late
    try:
        return function(shared, task.open())
    except Exception as error:  # as it is, the client would take it for an error of its own
        raise ClusterError(f"worker {get_worker().address}: {_first_line(error)}") from None
