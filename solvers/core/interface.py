"""What every public solver does around its work: check options, handle Ctrl-C, and warn."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast, get_args

import numpy as np

from solvers.core.codes import Stop
from solvers.core.dictionary import is_matrix_free
from solvers.core.reductions import solve_within_bounds
from solvers.core.result import ConvergenceWarning, Result, packed
from solvers.core.structure import is_complex, is_structured
from solvers.core.threads import interruptibly
from solvers.registry import SOLVERS

Solver = TypeVar("Solver", bound=Callable[..., Result])

# Over fewer entries of A, no compiled loop runs long enough to be worth a thread of its own.
_MIN_ENTRIES_FOR_THREAD = 2**13
_ADVICE = {
    Stop.MAX_ITER: "reached max_iter; raise it, or loosen tol",
    Stop.STALLED: "stalled on rounding errors; loosen tol, or {remedy}",
    Stop.INFEASIBLE: "cannot be fitted that closely by these atoms",
}
_quiet = ContextVar("quiet", default=False)


def public(solver: Solver) -> Solver:
    """Wrap a function of (A, b, **options) as a public solver."""
    name, known = solver.__name__, options_of(solver)

    @functools.wraps(solver)
    def call(A: Any, b: Any, **options: Any) -> Result:
        if is_matrix_free(A) and not (name in SOLVERS and SOLVERS[name].matrix_free):
            supported = ", ".join(other for other, entry in SOLVERS.items() if entry.matrix_free)
            raise TypeError(
                f"A must be dense for {name}; {supported} take a sparse matrix or operator"
            )
        if not (name in SOLVERS and SOLVERS[name].structured) and is_structured(A, b, options):
            _refuse_structure(name, A, b)
        if known is not None:
            require_known(name, options, known)
        work = functools.partial(solver, A, b, **options)
        if hasattr(bound := options.get("max_residual", 0), "__len__") and np.ndim(bound):
            work = functools.partial(solve_within_bounds, solver, A, b, **options)
        small = math.prod(getattr(A, "shape", ())) < _MIN_ENTRIES_FOR_THREAD
        result = work() if small or options.get("callback") else interruptibly(work)
        warn_of_failures(name, result)
        return result

    return cast(Solver, call)


def _refuse_structure(name: str, A: Any, b: Any) -> None:
    able = ", ".join(other for other, entry in SOLVERS.items() if entry.structured)
    if is_complex(A) or is_complex(b):
        given = "A" if is_complex(A) else "b"
        raise TypeError(f"{given} must be real for {name}; {able} take complex values")
    raise TypeError(f"{name} has no option 'groups' or 'joint'; {able} take them")


def options_of(solver: Callable[..., Any]) -> list[str] | None:
    """The keywords that a solver takes, or None if it passes them on to another."""
    names = []
    for parameter in inspect.signature(solver).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY:
            names.append(parameter.name)
        elif parameter.kind is parameter.VAR_KEYWORD:
            if parameter.annotation is Any:
                return None
            names += get_args(parameter.annotation)[0].__annotations__
    return names


def require_known(name: str, given: Iterable[str], known: list[str]) -> None:
    for option in given:
        if option not in known:
            raise TypeError(f"{name} has no option {option!r}; it takes {', '.join(known)}")


@contextmanager
def quietly() -> Iterator[None]:
    """Issue no `ConvergenceWarning`. Unlike a warning filter, this leaves other threads alone."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def warn_of_failures(name: str, result: Result, kind: type[Warning] = ConvergenceWarning) -> None:
    stops = packed(result).stops
    if _quiet.get() or set(stops.tobytes()).isdisjoint(_ADVICE):
        return
    is_double = np.finfo(packed(result).weights.dtype).bits == 64
    remedy = "bring the rows of A to one scale" if is_double else "try float64"
    for stop, advice in _ADVICE.items():
        if failed := np.count_nonzero(stops == stop):
            message = f"{name}: {failed} of {len(stops)} signals {advice.format(remedy=remedy)}"
            warnings.warn(message, kind, stacklevel=3)
