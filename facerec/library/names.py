"""Between the names that users type, and the rows of people and groups."""

import hashlib
import re
import unicodedata
from typing import NamedTuple

from facerec.library.index import Db
from imaging.errors import InputError

_GROUP = re.compile(r"group-([0-9]{1,18})")
# Control characters, and whatever else XML cannot hold.
_NOT_TEXT = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class Who(NamedTuple):
    """A person or a group. `column` is that of `faces` and of `rejections` which refers to it."""

    column: str
    id: int

    @property
    def is_person(self) -> bool:
        return self.column == "person"

    @property
    def table(self) -> str:
        return "people" if self.is_person else "clusters"

    @property
    def key(self) -> int:
        """One number for either kind."""
        return self.id if self.is_person else -self.id


def group_name(number: int | None) -> str | None:
    return None if number is None else f"group-{number}"


def checked_name(name: object) -> str:
    if not isinstance(name, str) or not name.strip() or _NOT_TEXT.search(name):
        raise InputError(f"a name must be some text with no control characters, not {name!r}")
    return unicodedata.normalize("NFC", name.strip())


def imported_name(name: object) -> str | None:
    """A name from XMP or a gallery, made fit for a library; None if nothing is left of it."""
    text = _NOT_TEXT.sub(" ", str(name)).strip()
    return checked_name(text) if text and not _GROUP.fullmatch(text) else None


def exactly(db: Db, name: str) -> Who | None:
    """Who has this name, in this letter case or else in any. A group that is gone is an error."""
    if numbered := _GROUP.fullmatch(name):
        if not db.execute("SELECT 1 FROM shown WHERE cluster = ?", [int(numbered[1])]).fetchone():
            raise InputError(f"there is no {name}; `facerec library people` lists the groups")
        return Who("cluster", int(numbered[1]))
    if row := db.execute("SELECT id FROM people WHERE name = ?", [name]).fetchone():
        return Who("person", row["id"])
    people = db.execute("SELECT id, name FROM people WHERE name IS NOT NULL").fetchall()
    return next(
        (Who("person", i) for i, theirs in people if _folded(theirs) == _folded(name)), None
    )


def known(db: Db, name: object) -> Who:
    if who := exactly(db, name := checked_name(name)):
        return who
    raise InputError(f"nobody is called {name}; `facerec library people` lists the names")


def known_or_new(db: Db, name: str) -> Who:
    if who := exactly(db, name):
        return who
    unforget(db, name)
    return Who("person", db.execute("INSERT INTO people (name) VALUES (?)", [name]).lastrowid or 0)


def name_of(db: Db, who: Who) -> str:
    query = "SELECT name FROM people WHERE id = ?"
    return str(db.execute(query, [who.id]).fetchone()[0]) if who.is_person else f"group-{who.id}"


def forget(db: Db, name: str) -> None:
    """Only a digest of the name is kept, to pass over it in sidecars and to take it out of them."""
    db.execute("INSERT INTO forgotten VALUES (?)", [_digest(name)])


def unforget(db: Db, name: str) -> None:
    db.execute("DELETE FROM forgotten WHERE digest = ?", [_digest(name)])


def is_forgotten(db: Db, name: object) -> bool:
    query = "SELECT 1 FROM forgotten WHERE digest = ?"
    return bool(db.execute(query, [_digest(imported_name(name) or "")]).fetchone())


def _digest(name: str) -> bytes:
    return hashlib.sha256(_folded(name).encode()).digest()


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())
