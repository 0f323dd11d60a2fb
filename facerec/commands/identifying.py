"""identify: stream files through a gallery in small batches, here or on a cluster."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from facerec.commands.reports import Report
from facerec.gallery import Gallery
from facerec.match import Match
from facerec.options import Query
from imaging import terminal
from imaging.atomic import require_writable, write_bytes
from imaging.batch import run_batch
from imaging.errors import InputError
from imaging.formats import images_among
from imaging.picture import Array
from imaging.reading import decode_image, read_bytes

# Files are solved together up to this many, or this much. More is faster; fewer print sooner.
_BATCH_FILES, _BATCH_BYTES = 128, 2**24


class _Work(NamedTuple):
    gallery: Gallery
    query: Query
    explain: bool


class _File(NamedTuple):
    name: str
    content: bytes
    error: str | None = None


class _Outcome(NamedTuple):
    name: str
    faces: list[Match]
    pictures: list[bytes]
    error: str | None


def identify(
    inputs: Sequence[Path],
    recursive: bool,
    model: Path,
    query: Query,
    explain: Path | None,
    report: Report,
    scheduler: str | None,
) -> bool:
    """Return whether every input could be read."""
    work = _Work(Gallery.load(model), query, explain is not None)
    total, done, failed = sum(1 for _ in images_among(inputs, recursive=recursive)), 0, False
    if explain:
        require_writable(explain)
    used: set[str] = set()
    batches = _batches(images_among(inputs, recursive=recursive))
    report.begin()
    with terminal.progress_bar("Identifying") as show:
        for outcomes in run_batch(_identify_files, work, batches, scheduler):
            for name, faces, pictures, error in outcomes:
                report.add(name, faces, error)
                for picture in pictures:
                    write_bytes(Path(explain or "", _picture_name(name, used)), picture)
                done, failed = done + 1, failed or error is not None
            show(done / total)
    return not failed


def _batches(paths: Iterable[Path]) -> Iterator[list[_File]]:
    batch: list[_File] = []
    for path in paths:
        try:
            batch.append(_File(str(path), read_bytes(path)))
        except InputError as error:
            batch.append(_File(str(path), b"", str(error)))
        if len(batch) == _BATCH_FILES or sum(len(file.content) for file in batch) > _BATCH_BYTES:
            yield batch
            batch = []
    if batch:
        yield batch


def _identify_files(work: _Work, files: list[_File]) -> list[_Outcome]:
    """It touches no file, so it runs as well on another machine."""
    outcomes = [_Outcome(file.name, [], [], file.error) for file in files]
    decoded: list[int] = []

    def images() -> Iterator[Array]:
        for i, file in enumerate(files):
            try:
                if not file.error:
                    pixels = decode_image(file.content, file.name).pixels
                    decoded.append(i)
                    yield pixels
            except InputError as error:
                outcomes[i] = outcomes[i]._replace(error=str(error))

    for place, faces in enumerate(work.gallery._find(images(), work.query)):
        outcome = outcomes[decoded[place]]
        outcome.faces.extend(replace(face, _evidence=None) for face in faces)
        if work.explain:
            from imaging.writing import encode_figure

            outcome.pictures.extend(encode_figure(work.gallery.explain(f), "png") for f in faces)
    return outcomes


def _picture_name(source: str, used: set[str]) -> str:
    """From the input's name alone: a person's name never steers a path."""
    stem, number = re.sub(r"[\x00-\x1f\\]", "_", Path(source).stem)[:60], 1
    while (name := f"{stem}.face{number}.png").lower() in used:
        number += 1
    used.add(name.lower())
    return name
