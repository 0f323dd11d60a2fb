"""Every name, parameter and flag of a release still works."""

import importlib
import inspect
import re

import typer

import denoise.command.cli
import facerec.command.cli

APPS = {"denoise": denoise.command.cli.app, "facerec": facerec.command.cli.app}


def has_flag(line):
    name, *commands, flag = line.split()
    command = typer.main.get_command(APPS[name])
    for each in commands:
        command = command.commands[each]
    flags = [option for parameter in command.params for option in parameter.opts]
    return flag in [*flags, *APPS[name].info.context_settings["help_option_names"]]


def has_name(line):
    path, position, parameter = re.fullmatch(r"([\w.]+)(?:\((?:(\d+):)?([*\w]+)\))?", line).groups()
    package, *names = path.split(".")
    owner = importlib.import_module(package)
    for name in names:
        if not hasattr(owner, name) and inspect.ismodule(owner):
            importlib.import_module(f"{owner.__name__}.{name}")
        owner = getattr(owner, name)
    if parameter is None:
        return True
    parameters = inspect.signature(owner).parameters
    if position is None:
        return parameter in {*parameters, *unpacked(parameters)} or parameter.startswith("*")
    positional = [p.name for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    return positional[int(position) :][:1] == [parameter]


def unpacked(parameters):
    """The keywords of a `**options: Unpack[Options]`."""
    kinds = [kind for p in parameters.values() for kind in getattr(p.annotation, "__args__", ())]
    return [name for kind in kinds for name in getattr(kind, "__annotations__", ())]


def is_kept(line):
    try:
        return has_flag(line) if " " in line else has_name(line)
    except (AttributeError, ImportError, KeyError):
        return False


def test_what_was_released_is_still_there(data):
    lists = sorted(data.glob("released/names-*.txt"))
    lines = [line for path in lists for line in path.read_text("utf-8").splitlines()]
    assert len(lines) > 400
    assert [line for line in lines if not line.startswith("#") and not is_kept(line)] == []


def test_a_broken_promise_is_noticed():
    broken = ["denoise --gone", "solvers.gone", "solvers.mpl(gone)", "solvers.omp(0:b)"]
    assert not any(map(is_kept, broken))
