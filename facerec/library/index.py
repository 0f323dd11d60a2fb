"""The library's SQLite file: making it, opening it, and its transactions."""

import itertools
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.resources import files
from pathlib import Path
from typing import TypeAlias

from imaging.errors import InputError, explain
from imaging.files.atomic import PATIENCE_SECONDS, warn_of_waiting

Db: TypeAlias = sqlite3.Connection

APPLICATION_ID = int.from_bytes(b"Sprs")
VERSION = 2
# SQLite's own wait for a lock cannot be interrupted, so it is short, and is repeated.
_BUSY_SECONDS = 0.2
# Opening checks these tables. The others are most of the file, and are checked as they are read.
_CHECKED = "photos", "files", "people", "faces", "rejections"
_DAMAGED = "not a photo library, or a damaged one"


class Index:
    """A connection to a library. It is for one thread at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._explained():
            address = f"{path.absolute().as_uri()}?mode=rw"
            self._db = sqlite3.connect(
                address,
                timeout=_BUSY_SECONDS,
                isolation_level=None,
                check_same_thread=False,
                uri=True,
            )
            self._db.row_factory = sqlite3.Row
            for setting in ("foreign_keys", "secure_delete"):
                self._patiently(f"PRAGMA {setting} = ON")

    @classmethod
    def open(cls, path: Path) -> "Index":
        """Check the file and bring it to this version; or make it, for its owner alone to read."""
        if path.is_dir():
            raise InputError(f"{path} is a folder, not a photo library")
        try:
            with suppress(FileExistsError):
                os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))
        except OSError as error:
            raise InputError(explain(error, path)) from None
        index = cls(path)
        try:
            index._prepare()
        except BaseException:
            index.close()
            raise
        return index

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def reading(self) -> Iterator[Db]:
        """One consistent view. Writers wait for it, so keep it short."""
        with self._transaction("BEGIN"):
            self._patiently("PRAGMA schema_version")  # which takes the lock
            yield self._db

    @contextmanager
    def writing(self) -> Iterator[Db]:
        """All of the block's changes, or none."""
        with self._transaction("BEGIN IMMEDIATE"):
            yield self._db

    def vacuum(self) -> None:
        """Rewrite the file, so that no unused corner of it holds deleted data."""
        with self._explained():
            self._patiently("VACUUM")

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[None]:
        with self._explained(), self._db:
            self._patiently(begin)
            yield
            self._patiently("COMMIT")

    def _patiently(self, statement: str) -> None:
        """Wait for as long as another process holds the file, and say so."""
        for attempt in itertools.count(1):
            try:
                self._db.execute(statement)
                return
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY:
                    raise
            if attempt == round(PATIENCE_SECONDS / _BUSY_SECONDS):
                warn_of_waiting(self.path)

    def _prepare(self) -> None:
        with self.reading() as db:
            version = self._version(db)
            checks = (db.execute(f"PRAGMA quick_check({x})").fetchone()[0] for x in _CHECKED)
            if version and set(checks) != {"ok"}:
                raise InputError(f"{self.path}: {_DAMAGED}")
        if version == VERSION:
            return
        self._db.execute("PRAGMA foreign_keys = OFF")  # while tables change places
        with self.writing() as db:
            if not (version := self._version(db)):  # again: another process may have come first
                _run(db, "schema.sql")
            elif version < VERSION:
                _migrate(db, version)
            db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {VERSION}")
        self._db.execute("PRAGMA foreign_keys = ON")
        if version:
            self.vacuum()

    def _version(self, db: Db) -> int:
        """0 for a file that is still empty."""
        (application,), (version,) = (
            db.execute(f"PRAGMA {name}").fetchone() for name in ("application_id", "user_version")
        )
        if not self.path.stat().st_size:
            return 0
        if application != APPLICATION_ID or version < 1:
            raise InputError(f"{self.path}: {_DAMAGED}")
        if version > VERSION:
            raise InputError(
                f"{self.path}: a version {version} library, from a newer release; upgrade sparsight"
            )
        return int(version)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.ProgrammingError:
            raise
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            is_damage = code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
            raise InputError(f"{self.path}: {_DAMAGED if is_damage else error}") from error


def _migrate(db: Db, version: int) -> None:
    """Make the tables afresh. A column that kept its name is copied, and a script does the rest."""
    query = "SELECT type, name FROM sqlite_master WHERE name NOT LIKE 'sqlite%'"
    old = db.execute(query).fetchall()
    for kind, name in old:
        if kind != "table":
            db.execute(f'DROP {kind} "{name}"')
    tables = [name for kind, name in old if kind == "table"]
    for table in tables:
        db.execute(f'ALTER TABLE "{table}" RENAME TO "old_{table}"')
    _run(db, "schema.sql")
    db.execute("UPDATE sqlite_sequence SET name = 'faces'")  # so that no face's id is used again
    for table in tables:
        query = """SELECT name FROM pragma_table_info(?)
            INTERSECT SELECT name FROM pragma_table_info(?)"""
        if columns := ", ".join(name for (name,) in db.execute(query, [table, f"old_{table}"])):
            db.execute(f"INSERT INTO {table} ({columns}) SELECT {columns} FROM old_{table}")
    _run(db, f"from-version-{version}.sql")
    for table in tables:
        db.execute(f'DROP TABLE "old_{table}"')


def _run(db: Db, script: str) -> None:
    """A statement at a time, since `executescript` would end the transaction."""
    statement = ""
    for line in (files(__package__) / script).read_text("utf-8").splitlines(keepends=True):
        statement += line
        if sqlite3.complete_statement(statement):
            db.execute(statement)
            statement = ""
