"""The two decorators that compile code: `kernel` for entry points and `step` for their parts.

Compiled code allocates nothing: Python hands it its outputs and scratch space. That lets numba
drop reference counting, which makes slices free and compilation several times shorter.
"""

import functools
import hashlib
import logging
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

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
    _skip_warm_up(compiled)
    return compiled


def _skip_warm_up(compiled: Any) -> None:
    """Load cached code without first importing all of numba's compiler, as numba would.

    That takes a third of a second, and code that needs no runtime has no use for it.
    """
    with suppress(AttributeError):  # these names are private: without them, it is only slower
        cache = compiled._cache
        load, guard = cache._load_overload, cache._guard_against_spurious_io_errors
        cache.load_overload = guard()(load)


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


class _CompileNotice(event.Listener):
    """Logs one line, the first time that anything has to be compiled."""

    said = False

    def on_start(self, _: event.Event) -> None:
        if not self.said:
            self.said = True
            logging.getLogger("solvers").info("Compiling for this machine; later runs skip this.")

    def on_end(self, _: event.Event) -> None:
        """Nothing is left to say."""


event.register("numba:compile", _CompileNotice())
