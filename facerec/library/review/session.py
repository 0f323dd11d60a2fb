"""One run of the review page: its decisions, their undoing, and relabelling in the background."""

import sqlite3
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from facerec.library.api import update
from facerec.library.index import Db, Index
from imaging.errors import InputError, explain

_UNDO_STEPS = 200
# The tables that a decision can change. Where rows have an id, these are the columns that it sets.
_BY_ID = {
    "faces": ("status", "person", "cluster", "decided", "former_person"),
    "people": ("name", "hidden"),
    "clusters": ("hidden",),
}
_SETS = {
    "rejections": ("face", "person", "cluster"),
    "apart": ("first", "second"),
    "keywords": ("path", "source", "person"),
    "exports": ("path", "kind", "person", "name"),
    "forgotten": ("digest",),
}


class _Edit(NamedTuple):
    """One row, before and after. It has no values where it was not there."""

    table: str
    row: int
    old: dict[str, Any]
    new: dict[str, Any]


class _Change(NamedTuple):
    done: str
    edits: list[_Edit]
    last_group: int  # later ones may have formed because of it


class Session:
    def __init__(self, path: Path, n_jobs: int | None) -> None:
        self.path, self._n_jobs = path, n_jobs
        self._changes: deque[_Change] = deque(maxlen=_UNDO_STEPS)
        self._deciding = threading.Lock()
        self._worker = ThreadPoolExecutor(1)
        self._updating: Future[None] = self._worker.submit(self._update)

    def decide(self, decision: Callable[[Db], str]) -> str:
        """It is saved when this returns. Suggestions and groups follow a moment later."""
        with self._deciding, closing(Index(self.path)) as index:
            with index.writing() as db:
                (last_group,) = db.execute("SELECT ifnull(max(id), 0) FROM clusters").fetchone()
                edits = _record_edits(db)
                done = decision(db)
            self._changes.append(_Change(done, edits, last_group))
            self._update_soon()
        return done

    def undo(self) -> str:
        with self._deciding, closing(Index(self.path)) as index:
            if not self._changes:
                raise InputError("there is nothing to undo")
            with index.writing() as db:
                _undo(db, change := self._changes.pop())
            self._update_soon()
        return f"Undid: {change.done}"

    def status(self) -> dict[str, object]:
        """`revision` changes whenever the file does, as under a scan in another process."""
        is_busy = not self._updating.done()
        error = None if is_busy or self._updating.cancelled() else self._updating.exception()
        return {
            "revision": str(self.path.stat().st_mtime_ns),
            "busy": is_busy,
            "undoable": bool(self._changes),
            "error": error and explain(error),
        }

    def close(self) -> None:
        """Wait for the last relabelling."""
        self._worker.shutdown()

    def _update_soon(self) -> None:
        earlier, self._updating = self._updating, self._worker.submit(self._update)
        earlier.cancel()  # if it has not begun, the new one does its work too

    def _update(self) -> None:
        with closing(Index(self.path)) as index:
            update(index, self._n_jobs)


def _record_edits(db: Db) -> list[_Edit]:
    """A list that grows with every row that this connection changes from now on."""
    edits: list[_Edit] = []

    def note(table: str, event: str, row: int, *values: Any) -> None:
        columns = (_BY_ID | _SETS)[table]
        old, new = (dict(zip(columns, x, strict=False)) for x in (values, values[-len(columns) :]))
        edits.append(
            _Edit(table, row, {} if event == "INSERT" else old, {} if event == "DELETE" else new)
        )

    db.create_function("note", -1, note)
    for table, columns in (_BY_ID | _SETS).items():
        for event, rows in ("INSERT", ["new"]), ("DELETE", ["old"]), ("UPDATE", ["old", "new"]):
            values = ", ".join(f"{row}.{column}" for row in rows for column in columns)
            db.execute(
                f"""CREATE TEMP TRIGGER {event}_{table} AFTER {event} ON {table}
                BEGIN SELECT note('{table}', '{event}', {rows[0]}.rowid, {values}); END"""
            )
    return edits


def _undo(db: Db, change: _Change) -> None:
    """Refuse if a command has since decided otherwise, or has forgotten someone who was in it."""
    edits = [
        edit for edit in reversed(change.edits) if edit.old != edit.new or edit.table == "faces"
    ]
    for face in {edit.row for edit in edits if edit.table == "faces"}:
        db.execute(
            """UPDATE faces SET cluster = NULL, stale = stale + 1
            WHERE status = 'open' AND cluster > ?
            AND cluster = (SELECT cluster FROM faces WHERE id = ?)""",
            [change.last_group, face],
        )
    try:
        is_undone = all(_undo_edit(db, edit) for edit in edits)
    except sqlite3.IntegrityError:  # an old name is someone else's now
        is_undone = False
    people = {
        x.old.get("person") for x in edits if x.table == "faces" and x.old.get("status") != "open"
    }
    nameless = {person for (person,) in db.execute("SELECT id FROM people WHERE name IS NULL")}
    if not is_undone or people & nameless:
        raise InputError("that can no longer be undone, since it has been changed elsewhere")


def _undo_edit(db: Db, edit: _Edit) -> bool:
    table, row, old, new = edit
    if table in _SETS:
        same = " AND ".join(f"{column} IS :{column}" for column in new)
        query = f"DELETE FROM {table} WHERE rowid = (SELECT rowid FROM {table} WHERE {same})"
        if (not new or db.execute(query, new).rowcount) and old:
            db.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(old))})", [*old.values()])
        return True
    now = db.execute(f"SELECT * FROM {table} WHERE id = ?", [row]).fetchone()
    if now is None or any(now[x] != new[x] for x in ("name", "status", "decided") if x in new):
        return False
    if table == "faces" and not old:
        db.execute("DELETE FROM faces WHERE id = ?", [row])
    elif values := old or ({"name": None} if table == "people" else {}):
        settings = [f"{column} = :{column}" for column in values]
        if table != "clusters":
            settings.append("stale = stale + 1")
        db.execute(f"UPDATE {table} SET {', '.join(settings)} WHERE id = :id", values | {"id": row})
    return True
