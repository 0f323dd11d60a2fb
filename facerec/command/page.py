"""One self-contained HTML page of the faces that were found, by person."""

import base64
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import IO, NamedTuple

import jinja2

from facerec.match import Label, Match
from imaging.commands.terminal import printable
from imaging.files.atomic import replacing

_CANDIDATES = 3


class _Card(NamedTuple):
    face: Match
    source: str
    start: int  # of its thumbnail in the spool
    length: int


class HtmlReport:
    """Thumbnails wait in `spool`, a temporary file, so that a large batch does not fill memory."""

    def __init__(self, spool: IO[bytes]) -> None:
        self.spool = spool
        self.cards: dict[Label | None, list[_Card]] = defaultdict(list)
        self.faceless: list[str] = []
        self.errors: list[str] = []
        self.n_photos = 0

    def add(
        self, source: str, faces: Sequence[Match], thumbnails: Sequence[bytes], error: str | None
    ) -> None:
        self.n_photos += 1
        if error:
            self.errors.append(error)
        elif not faces:
            self.faceless.append(source)
        for face, picture in zip(faces, thumbnails, strict=True):
            brief = replace(face, candidates=face.candidates[:_CANDIDATES])
            self.cards[face.label].append(_Card(brief, source, self.spool.tell(), len(picture)))
            self.spool.write(picture)

    def write(self, path: Path) -> None:
        """A person's least confident faces come first; so do the unknown ones that came nearest."""
        names = sorted((n for n in self.cards if n is not None), key=lambda n: str(n).casefold())
        people = [(name, sorted(self.cards[name], key=_confidence)) for name in names]
        environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
        environment.filters |= {"printable": printable, "picture": self._picture}
        text = resources.files(__package__).joinpath("page.html.jinja").read_text("utf-8")
        parts = environment.from_string(text).generate(
            people=people,
            unknown=sorted(self.cards.get(None, []), key=_confidence, reverse=True),
            n_faces=sum(map(len, self.cards.values())),
            n_photos=self.n_photos,
            faceless=self.faceless,
            errors=self.errors,
        )
        with replacing(path, private=True) as file:
            file.writelines(part.encode() for part in parts)

    def _picture(self, card: _Card) -> str:
        self.spool.seek(card.start)
        return "data:image/jpeg;base64," + base64.b64encode(self.spool.read(card.length)).decode()


def _confidence(card: _Card) -> float:
    return card.face.confidence
