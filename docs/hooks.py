"""MkDocs hooks: they add the pages that are kept outside `docs/`, and write the reference."""

import importlib
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import typer
from mkdocs.structure.files import File, Files

import denoise.command.cli
import facerec.command.cli

ROOT = Path(__file__).parents[1]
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


def on_config(config: Any) -> None:
    sections = {title: pages for section in config.nav for title, pages in section.items()}
    sections["Reference"][:] = [
        {title: [{name: _place_of(name)} for name in pages]}
        for title, pages in _reference().items()
    ]
    index = (ROOT / "docs/benchmarks.md").read_text("utf-8")
    sections["Results"][1:] = dict.fromkeys(re.findall(r"\]\((results/[\w-]+\.md)", index))


def on_files(files: Files, config: Any) -> Files:
    for path, place in OUTSIDE.items():
        files.append(File.generated(config, place, abs_src_path=str(path)))
    for pages in _reference().values():
        for name, text in pages.items():
            files.append(File.generated(config, _place_of(name), content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: object) -> str:
    """Links are written to work in a clone. Point them at the same files in the site."""

    def relocated(link: re.Match[str]) -> str:
        target = (Path(page.file.abs_src_path).parent / link[1]).resolve()
        place = OUTSIDE.get(target) or os.path.relpath(target, ROOT / "docs")
        return (
            "](" + Path(os.path.relpath(place, PurePosixPath(page.file.src_uri).parent)).as_posix()
        )

    return (
        re.sub(r"\]\((?!http|#)([^)#]+)", relocated, markdown)
        if page.file.abs_src_path
        else markdown
    )


def _place_of(name: str) -> str:
    return f"reference/{name.replace(' ', '-')}.md"


def _reference() -> dict[str, dict[str, str]]:
    """Each section's pages, by their names."""
    pages = {name: _command_page(name, command) for name, command in commands()}
    return {"Commands": pages} | {
        package: {name: _object_page(name, value) for name, value in public_objects(package)}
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


def _object_page(name: str, value: Any) -> str:
    options = f"      heading: {name}\n"
    if name in WITHOUT_MEMBERS:
        options += "      members: false\n"
    if name in WITHOUT_CONSTRUCTOR:
        options += "      merge_init_into_class: false\n"
    blocks = [f"::: {value.__module__}.{value.__name__}\n    options:\n{options}"]
    blocks += [
        f"::: {path}\n    options:\n      heading_level: 2\n" for path in RETURNED.get(name, ())
    ]
    return "\n".join(blocks)


def _command_page(name: str, command: Any) -> str:
    context = command.context_class(command, info_name=name, terminal_width=76)
    return f"# {name}\n\n```text\n{command.get_help(context)}\n```\n"
