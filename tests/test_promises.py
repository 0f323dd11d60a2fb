"""promised.txt lists exactly what the manual's reference shows.

A line is a name, such as `solvers.omp`; a parameter, with its position if it has one, such as
`solvers.omp(0:A)`; or a flag, such as `facerec train --model`. `python -m tests.test_promises` adds
the lines that are new, and removes none.
"""

import importlib
import inspect
from pathlib import Path

from docs.build import PACKAGES, WITHOUT_CONSTRUCTOR, commands

PROMISED = Path(__file__).with_name("promised.txt")


def documented():
    for name, command in commands():
        yield from (
            f"{name} {flag}" for each in command.params for flag in each.opts if flag[0] == "-"
        )
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            yield from described(f"{package}.{name}", value := getattr(module, name))
            for member in members(value) if inspect.isclass(value) else ():
                yield from described(f"{package}.{name}.{member}", getattr(value, member))


def members(kind):
    """The public ones that this project defines, and not those inherited from another."""
    own = [base for base in kind.__mro__ if base.__module__.partition(".")[0] in PACKAGES]
    return {name for base in own for name in vars(base) if not name.startswith("_")}


def described(name, value):
    yield name
    is_exception = inspect.isclass(value) and issubclass(value, Exception)
    if not callable(value) or is_exception or name in WITHOUT_CONSTRUCTOR:
        return
    for position, each in enumerate(inspect.signature(value).parameters.values()):
        if each.kind <= each.POSITIONAL_OR_KEYWORD:
            yield f"{name}({position}:{each.name})"
        elif each.kind == each.KEYWORD_ONLY:
            yield f"{name}({each.name})"
        elif each.kind == each.VAR_KEYWORD:  # as in `**options: Unpack[Options]`
            for options in getattr(each.annotation, "__args__", ()):
                yield from (f"{name}({key})" for key in getattr(options, "__annotations__", ()))


def promised():
    return set(PROMISED.read_text("utf-8").splitlines())


def test_the_manual_shows_what_is_promised_and_nothing_else():
    shown = set(documented())
    assert promised() - shown == set(), "a promise is broken: see CONTRIBUTING.md"
    assert shown - promised() == set(), "run python -m tests.test_promises"


if __name__ == "__main__":
    PROMISED.write_text("".join(f"{x}\n" for x in sorted({*promised(), *documented()})), "utf-8")
