import functools
from pathlib import Path

import pytest

from facerec import Library
from facerec.command.cli import app
from facerec.library.scan import analysis
from tests.library.album import save

_analysed_once = functools.cache(analysis.analyse)


@pytest.fixture
def facerec(command):
    return functools.partial(command, app, "library")


@pytest.fixture
def library(command, models, orl):
    """In an empty folder: five, four and three photos of people 0, 1 and 2, and one of person 3."""
    for person, count in enumerate((5, 4, 3, 1)):
        for photo in range(count):
            save(Path(f"photos/{'old/' * (photo % 2)}{person}-{photo}.png"), orl[person, photo])
    with Library("library.db") as opened:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(analysis, "analyse", lambda _, content, __: _analysed_once("", content))
            opened.scan("photos")
        yield opened
