"""The photos that a command was pointed at."""

import sys
from collections.abc import Iterator
from pathlib import Path

import typer

from facerec.databases.loading import (
    MissingDatabaseError,
    Photo,
    cache_folder,
    database_photos,
    folder_photos,
)
from imaging import terminal


def photos(folder: Path | None, db: str | None, data: Path | None) -> Iterator[Photo]:
    """A folder's photos or a database's. On a terminal, a missing Yale B is offered."""
    try:
        yield from folder_photos(folder) if folder else database_photos(str(db), data)
    except MissingDatabaseError:
        question = "Extended Yale B is not here. Download it (58 MB, for research use only)?"
        at_a_terminal = sys.stdin.isatty() and sys.stderr.isatty()
        if not (db == "yaleb" and at_a_terminal and typer.confirm(question, err=True)):
            raise
        yield from database_photos(db, fetch(None, None))


def fetch(folder: Path | None, url: str | None) -> Path:
    from facerec.databases.fetching import URLS, fetch_yaleb

    terminal.note("Fetching Extended Yale B. It is for research use, and not to be passed on.")
    return fetch_yaleb(folder or cache_folder(), (url,) if url else URLS)
