"""A shorter first run. numba compiles one function at a time, so a second process compiles some."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from solvers.kernels.jit import announce_compiling


class Precompiler:
    """Compiles a kernel into the cache by running `program`, which calls it.

    If that fails in any way, the kernel is compiled at its first call, as any other is.
    """

    def __init__(self, kernel: Any, program: str) -> None:
        self.kernel, self.program = kernel, program
        self.process: subprocess.Popen[bytes] | None = None

    @contextmanager
    def running(self) -> Iterator[None]:
        """For commands alone: a library's host may not expect a child process."""
        with ExitStack() as stack:
            with suppress(OSError):
                if self._is_of_use():
                    command = [sys.executable, "-P", "-c", self.program]  # -P: not from this folder
                    nowhere = subprocess.DEVNULL
                    self.process = subprocess.Popen(command, stdout=nowhere, stderr=nowhere)
                    stack.callback(self.process.wait)
                    stack.callback(self.process.kill)
            yield

    def wait(self) -> None:
        """Call this before the kernel."""
        if self.process and self.process.poll() is None:
            announce_compiling()
            self.process.wait()

    def _is_of_use(self) -> bool:
        """Whether there is a cache, and it lacks the kernel."""
        if not hasattr(self.kernel, "stats") or not (folder := self.kernel.stats.cache_path):
            return False
        return not any(Path(folder).glob(f"*.{self.kernel.__qualname__}-*"))
