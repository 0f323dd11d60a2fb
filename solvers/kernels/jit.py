"""The two decorators that compile code: `kernel` for entry points and `step` for their parts.

Compiled code allocates nothing: Python hands it its outputs and scratch space. That lets numba
drop reference counting, which makes slices free and compilation several times shorter.
"""

import functools
import hashlib
import logging
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

if numba.config.DISABLE_JIT:  # the kernels' vectors exist only in compiled code
    raise NotImplementedError("NUMBA_DISABLE_JIT is not supported by Sparsight; unset it")

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "nnan", "arcp"},  # infinities keep their meaning
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_OWN_IMPORT = re.compile(rb"^from ((?:solvers|denoise|facerec)\.[\w.]+) import", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    # numba names a cache entry after the function and watches only the function's own file.
    # A digest in the name retires the entry when a callee in another file changes too.
    function.__qualname__ += "_" + source_digest(function.__module__)
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the home folder is writable
        return numba.njit(**_OPTIONS)(function)
    with suppress(AttributeError):  # the cache is private to numba, and works without our help
        _harden(compiled._cache)
    return compiled


def _harden(cache: Any) -> None:
    """Let no damaged file or full disk stop a run, and load faster.

    numba would first import all of its compiler. That takes a third of a second, and code that
    needs no runtime has no use for it.
    """
    read, write, forget = cache._load_overload, cache.save_overload, cache.flush

    def load(*arguments: Any) -> Any:
        try:
            return read(*arguments)
        except Exception:  # unpickling a damaged file raises anything at all
            with suppress(OSError):
                forget()
            return None

    def save(*arguments: Any) -> None:
        with suppress(Exception):  # it reads the index first
            write(*arguments)

    cache.load_overload, cache.save_overload = load, save


def step(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


@functools.cache
def source_digest(module: str) -> str:
    """Hash a module's source together with that of every project module it imports."""
    path = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    source = path.read_bytes() if path.is_file() else b""
    imported = "".join(source_digest(name.decode()) for name in _OWN_IMPORT.findall(source))
    return hashlib.sha256(source + imported.encode()).hexdigest()[:12]


@functools.cache
def announce_compiling() -> None:
    """Log one line, the first time that anything has to be compiled."""
    logging.getLogger("solvers").info("Compiling for this machine; later runs skip this.")


class _CompileNotice(event.Listener):
    def on_start(self, _: event.Event) -> None:
        announce_compiling()

    def on_end(self, _: event.Event) -> None:
        """Nothing is left to say."""


event.register("numba:compile", _CompileNotice())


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
