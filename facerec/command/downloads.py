"""fetch, and the offer to fetch what a command finds missing. Nothing downloads unasked."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import typer

from facerec.databases.photos import LabelledPhoto
from facerec.databases.readers import MissingDatabaseError, database_photos, folder_photos
from facerec.models import (
    MissingModelsError,
    MissingModelsWarning,
    cache_folder,
    models_folder,
)
from imaging.commands import terminal

Outcome = TypeVar("Outcome")


def photos(folder: Path | None, db: str | None, data: Path | None) -> Iterator[LabelledPhoto]:
    """A folder's photos or a database's. On a terminal, a missing Yale B is offered."""
    stream = folder_photos(folder) if folder else database_photos(str(db), data)
    try:
        yield from stream
    except MissingDatabaseError:
        question = "Extended Yale B is not here. Download it (58 MB, for research use only)?"
        if not (db == "yaleb" and _is_accepted(question)):
            raise
        yield from database_photos(db, fetch_yaleb(None, None))


def offering_models(action: Callable[[], Outcome]) -> Outcome:
    """Run `action`. On a terminal, if it stops for want of the models, offer them and rerun it."""
    if not terminal.can_ask():
        return action()
    try:
        with warnings.catch_warnings(action="error", category=MissingModelsWarning):
            return action()
    except (MissingModelsError, MissingModelsWarning) as missing:
        if _is_accepted(
            "This needs the two face models. Download them from the OpenCV Zoo (11 MB)?"
        ):
            fetch_models(None, None)
        elif isinstance(missing, MissingModelsError):
            raise
    return action()


def fetch_yaleb(folder: Path | None, url: str | None) -> Path:
    from facerec import download

    terminal.note("Fetching Extended Yale B. It is for research use, and not to be passed on.")
    with terminal.progress_bar("Fetching") as show:
        return download.fetch_yaleb(folder or cache_folder(), url, show)


def fetch_models(folder: Path | None, url: str | None) -> Path:
    from facerec import download

    terminal.note("Fetching YuNet (MIT licence) and SFace (Apache-2.0 licence).")
    target = folder or models_folder()
    with terminal.progress_bar("Fetching") as show:
        download.fetch_models(target, url, show)
    if target.resolve() != models_folder().resolve():
        terminal.note(f"Set FACEREC_MODELS to {target} to use them.")
    return target


def _is_accepted(question: str) -> bool:
    return terminal.can_ask() and typer.confirm(question, err=True)
