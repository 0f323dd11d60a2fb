"""The library's file: its versions, its permissions, and damage."""

import json
import os
import shutil
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path

import pytest

from facerec import Library
from facerec.command.cli import app
from facerec.library import index
from tests.library.album import counts

# Made by version 1 from synthetic embeddings. Never make it again: it stands for users' files.
VERSION_1 = Path(__file__).with_name("version-1.library")


@pytest.fixture
def path(command):
    return Path(shutil.copy(VERSION_1, "library.db"))


def execute(path, statement):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(statement).fetchall()


@pytest.mark.parametrize("version", [1, 2])
def test_each_version_opens_whole(command, version):
    path = shutil.copy(VERSION_1.with_stem(f"version-{version}"), "library.db")
    with Library(path) as library:
        assert counts(library) == {"Zoë": 3, "group-2": 2}
        assert [photo.faces[0].confirmed for photo in library.find("Zoë")] == [True, True, False]
        library.name("group-2", "Bob")
        assert counts(library) == {"Zoë": 3, "Bob": 2}  # and not the face that was rejected
        assert library.export(gallery="gallery.npz").gallery_faces == 4


@pytest.mark.skipif(os.name != "posix", reason="it needs POSIX permissions")
def test_a_new_library_is_for_its_owner_alone(tmp_path):
    Library(path := tmp_path / "a?b#c%20.db").close()
    assert (path.stat().st_mode & 0o777, execute(path, "PRAGMA user_version")) == (0o600, [(2,)])


def test_a_migration_gives_the_present_schema_or_changes_nothing(path, monkeypatch):
    run = index._run
    with monkeypatch.context() as patch:
        patch.setattr(
            index, "_run", lambda db, x: db.execute("nonsense") if "1" in x else run(db, x)
        )
        with pytest.raises(ValueError, match="nonsense"):
            Library(path)
    assert path.read_bytes() == VERSION_1.read_bytes()
    for each in (path, "new.db"):
        Library(each).close()
    schemas = [set(execute(x, "SELECT name, sql FROM sqlite_master")) for x in (path, "new.db")]
    assert schemas[0] == schemas[1]
    assert execute(path, "PRAGMA foreign_key_check") == []


def test_the_released_library_finds_what_it_found(command, data):
    path = shutil.copy(data / "released/library-1.db", "library.db")
    expected = list(map(json.loads, (data / "released/library-1.jsonl").read_text().splitlines()))
    found = command(app, "library", "find", "--json", "--library", path).records
    assert found == [photo | {"taken": None} for photo in expected]


def test_it_says_that_it_waits_for_another_process(path, monkeypatch):
    Library(path).close()
    monkeypatch.setattr(index, "PATIENCE_SECONDS", 0.2)
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="waiting"):
            Library(path)


@pytest.mark.parametrize("line", [["people"], ["scan", "."], ["review", "--no-browser"]])
@pytest.mark.parametrize("fault", ["newer", "cut", "overwritten", "text", "another database"])
def test_a_newer_or_damaged_library_is_refused_in_one_line_and_left_alone(
    path, facerec, fault, line
):
    content = path.read_bytes()
    if fault == "newer":
        execute(path, "PRAGMA user_version = 99")
    elif fault == "another database":
        path.unlink()
        execute(path, "CREATE TABLE recipes (name)")
    else:
        spoilt = {
            "cut": content[:-5000],
            "overwritten": content[:4096] + bytes(9000) + content[13096:],
            "text": b"hi",
        }
        path.write_bytes(spoilt[fault])
    before = path.read_bytes()
    assert facerec(*line).failed_with("newer release" if fault == "newer" else "damaged")
    assert path.read_bytes() == before
