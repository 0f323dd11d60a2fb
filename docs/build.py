"""`python -m docs.build` gathers the manual's sources in `build/manual`, for the site's builder.

It adds the pages that are kept outside `docs/`, and writes the reference.
"""

import importlib
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

import denoise.command.cli
import facerec.command.cli

ROOT = Path(__file__).parents[1]
MANUAL = ROOT / "build" / "manual"
PACKAGES = ("denoise", "facerec", "solvers", "solvers.estimators", "imaging")
APPS = {"denoise": denoise.command.cli.app, "facerec": facerec.command.cli.app}
# Files that the manual links to, and their places in the site.
OUTSIDE = {ROOT / "README.md": "index.md"} | {
    path: path.relative_to(ROOT).as_posix()
    for pattern in (
        "CHANGELOG.md",
        "CONTRIBUTING.md",
        "CITATION.cff",
        "LICENSE",
        "data/README.md",
        "notebooks/*.ipynb",
    )
    for path in ROOT.glob(pattern)
}
# Classes that are returned but not exported, by the name whose page describes them.
RETURNED = {
    "denoise.estimate_noise": ["denoise.noise.report.NoiseReport"],
    "facerec.Library": [
        f"facerec.library.records.{name}" for name in ("Person", "Photo", "Face", "Scan", "Export")
    ],
    "solvers.cab": ["solvers.robust.cab.RobustResult"],
    "solvers.lasso_path": ["solvers.lasso.path.LassoPath"],
    "solvers.learn_dictionary": ["solvers.learning.learn.LearnedDictionary"],
    "facerec.Match": ["facerec.match.Candidate"],
}
# Their docstrings list all their members.
WITHOUT_MEMBERS = ("solvers.Dictionary", "solvers.Result")
# Functions return these, and users do not call their constructors.
WITHOUT_CONSTRUCTOR = ("facerec.Gallery", "solvers.Result")


def gather() -> None:
    shutil.rmtree(MANUAL, ignore_errors=True)
    shutil.copytree(ROOT / "docs", MANUAL, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    own = {path: path.relative_to(ROOT / "docs").as_posix() for path in ROOT.glob("docs/**/*.md")}
    for path, place in (own | OUTSIDE).items():
        (target := MANUAL / place).parent.mkdir(exist_ok=True)
        text = path.read_text("utf-8")
        target.write_text(_relinked(text, path, place) if path.suffix == ".md" else text, "utf-8")
    (MANUAL / "reference").mkdir()
    for title, sections in _reference().items():
        text = "\n".join([f"# {title}\n", *sections])
        (MANUAL / "reference" / f"{title.lower()}.md").write_text(text, "utf-8")


def _relinked(markdown: str, source: Path, place: str) -> str:
    """Links are written to work in a clone. Point them at the same files in the site."""

    def relocated(link: re.Match[str]) -> str:
        target = (source.parent / link[1]).resolve()
        its_place = OUTSIDE.get(target) or os.path.relpath(target, ROOT / "docs")
        return "](" + Path(os.path.relpath(its_place, Path(place).parent)).as_posix()

    return re.sub(r"\]\((?!http|#)([^)#]+)", relocated, markdown)


def _reference() -> dict[str, list[str]]:
    """Each page's sections, by its title."""
    return {"Commands": [_command_section(*each) for each in commands()]} | {
        package: [_object_section(*each) for each in public_objects(package)]
        for package in PACKAGES
    }


def public_objects(package: str) -> Iterator[tuple[str, Any]]:
    """Its functions and classes."""
    module = importlib.import_module(package)
    for name in sorted(module.__all__, key=str.lower):
        if callable(value := getattr(module, name)):
            yield f"{package}.{name}", value


def commands() -> Iterator[tuple[str, Any]]:
    pending = [(name, typer.main.get_command(app)) for name, app in APPS.items()]
    for name, command in pending:
        yield name, command
        pending += [(f"{name} {word}", x) for word, x in getattr(command, "commands", {}).items()]


def _object_section(name: str, value: Any) -> str:
    options = f"      heading: {name}\n"
    if name in WITHOUT_MEMBERS:
        options += "      members: false\n"
    if name in WITHOUT_CONSTRUCTOR:
        options += "      merge_init_into_class: false\n"
    blocks = [f"::: {value.__module__}.{value.__name__}\n    options:\n{options}"]
    blocks += [
        f"::: {path}\n    options:\n      heading_level: 3\n" for path in RETURNED.get(name, ())
    ]
    return "\n".join(blocks)


def _command_section(name: str, command: Any) -> str:
    context = command.context_class(command, info_name=name, terminal_width=76)
    return f"## {name}\n\n```text\n{command.get_help(context)}\n```\n"


if __name__ == "__main__":
    gather()
