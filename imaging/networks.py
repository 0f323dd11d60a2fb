"""Running OpenCV's networks from several threads."""

import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import cv2


class NetworkPool:
    """Copies of one network. A copy serves one thread at a time, and is kept for the next."""

    def __init__(self, load: Callable[[], Any]) -> None:
        self.load = load
        self.idle: queue.SimpleQueue[Any] = queue.SimpleQueue()

    @contextmanager
    def borrowed(self) -> Iterator[Any]:
        try:
            network = self.idle.get_nowait()
        except queue.Empty:
            with _without_opencv_warnings():
                network = self.load()
        yield network
        self.idle.put(network)


_logging_lock = threading.Lock()


@contextmanager
def _without_opencv_warnings() -> Iterator[None]:
    """Loading a network logs a remark about targets, which means nothing to a user."""
    log = cv2.utils.logging
    with _logging_lock:
        level = log.getLogLevel()
        log.setLogLevel(min(level, 2))  # errors alone
        try:
            yield
        finally:
            log.setLogLevel(level)
