"""identify: stream files through a gallery in small batches, here or on a cluster."""

import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from facerec.command.downloads import offering_models
from facerec.command.lines import Lines
from facerec.find.photo import Photo
from facerec.gallery.api import Gallery
from facerec.match import Match
from facerec.models.networks import require_models
from facerec.options import Query
from imaging.commands import terminal
from imaging.commands.batch import run_batch
from imaging.errors import InputError
from imaging.files.atomic import require_writable, write_bytes
from imaging.files.formats import images_among
from imaging.files.picture import Array
from imaging.files.reader import decode_image, decode_pixels, read_bytes, visible_pixels

if TYPE_CHECKING:
    from facerec.command.page import Page

# Files are solved together up to this many, or this much. More is faster; fewer print sooner.
_BATCH_FILES = 128
_BATCH_BYTES = 2**24
_ANNOTATED = re.compile(r"\.annotated\d*\.(jpg|png)$")


class Outputs(NamedTuple):
    lines: Lines
    explain: Path | None
    annotate: Path | None
    report: Path | None


class _Work(NamedTuple):
    gallery: Gallery
    query: Query
    outputs: Outputs


class _File(NamedTuple):
    name: str
    content: bytes
    error: str | None = None


@dataclass
class _Outcome:
    name: str
    error: str | None
    faces: list[Match] = field(default_factory=list)
    explanations: list[bytes] = field(default_factory=list)
    thumbnails: list[bytes] = field(default_factory=list)
    annotated: tuple[str, bytes] | None = None  # its extension, and its content


def identify(
    inputs: Sequence[Path],
    recursive: bool,
    model: Path,
    query: Query,
    outputs: Outputs,
    scheduler: str | None,
) -> bool:
    """Return whether every input could be read."""
    work = _Work(Gallery.load(model), query, outputs)
    if work.gallery.features == "learned" and scheduler is None:
        offering_models(require_models)
    paths = _paths(inputs, recursive, outputs.annotate)
    for folder in (outputs.explain, outputs.annotate, outputs.report and outputs.report.parent):
        if folder:
            require_writable(folder)
    taken = {Path(path).name.lower() for path in paths if _ANNOTATED.search(path)}
    done, failed = 0, False
    outputs.lines.begin()
    with _page(outputs.report) as page, terminal.progress_bar("Identifying") as show:
        for outcomes in run_batch(_identify_files, work, _batches(paths), scheduler):
            for outcome in outcomes:
                outputs.lines.add(outcome.name, outcome.faces, outcome.error)
                _save_pictures(outcome, outputs, taken)
                if page:
                    page.add(outcome.name, outcome.faces, outcome.thumbnails, outcome.error)
                done, failed = done + 1, failed or outcome.error is not None
            show(done / len(paths))
    return not failed


def _paths(inputs: Sequence[Path], recursive: bool, annotate: Path | None) -> list[str]:
    """The images, but for the annotated copies that an earlier run left in a folder of them."""

    def is_earlier_copy(path: Path) -> bool:
        is_in_folder = annotate is not None and path.parent.resolve() == annotate.resolve()
        return is_in_folder and bool(_ANNOTATED.search(path.name)) and path not in inputs

    return [str(p) for p in images_among(inputs, recursive=recursive) if not is_earlier_copy(p)]


@contextmanager
def _page(path: Path | None) -> Iterator["Page | None"]:
    if path is None:
        yield None
        return
    from facerec.command.page import Page

    with tempfile.TemporaryFile(dir=path.parent) as spool:
        yield (page := Page(spool))
        page.write(path)
    terminal.note(f"Saved {path}")


def _batches(paths: Iterable[str]) -> Iterator[list[_File]]:
    batch: list[_File] = []
    for path in paths:
        try:
            batch.append(_File(path, read_bytes(Path(path))))
        except InputError as error:
            batch.append(_File(path, b"", str(error)))
        if len(batch) == _BATCH_FILES or sum(len(file.content) for file in batch) > _BATCH_BYTES:
            yield batch
            batch = []
    if batch:
        yield batch


def _identify_files(work: _Work, files: list[_File]) -> list[_Outcome]:
    """It touches no file, so it runs as well on another machine."""
    outcomes = [_Outcome(file.name, file.error) for file in files]

    def images() -> Iterator[Array]:
        for file, outcome in zip(files, outcomes, strict=True):
            try:
                if not file.error:
                    yield decode_pixels(file.content, file.name)
            except InputError as error:
                outcome.error = str(error)

    found = iter(work.gallery.identify_all(images(), **asdict(work.query)))
    for file, outcome in zip(files, outcomes, strict=True):
        if not outcome.error:
            _draw_pictures(work, file, faces := next(found), outcome)
            outcome.faces = [replace(face, evidence=None) for face in faces]
    return outcomes


def _draw_pictures(work: _Work, file: _File, faces: list[Match], outcome: _Outcome) -> None:
    """Each kind's library is loaded only if it is asked for."""
    if work.outputs.explain:
        from imaging.files.writer import encode_figure

        outcome.explanations = [encode_figure(work.gallery.explain(f), "png") for f in faces]
    if not (work.outputs.annotate or work.outputs.report):
        return
    picture = decode_image(file.content, file.name)  # again, so that a batch's are never all held
    photo = Photo(visible_pixels(picture, file.name))
    if work.outputs.report:
        from facerec.thumbnails import thumbnail

        outcome.thumbnails = [thumbnail(photo, face.box) for face in faces if face.box]
    if work.outputs.annotate:
        from facerec.command.annotation import annotated

        is_lossy = picture.format in ("JPEG", "HEIF", "AVIF")
        extension, kind = ("jpg", "JPEG") if is_lossy else ("png", "PNG")
        outcome.annotated = extension, annotated(photo.colour, faces, kind)


def _save_pictures(outcome: _Outcome, outputs: Outputs, taken: set[str]) -> None:
    """Names come from the input's name alone: a person's name never steers a path."""
    stem = re.sub(r"[\x00-\x1f\\]", "_", Path(outcome.name).stem)[:60]

    def free_name(word: str, first: str, extension: str) -> str:
        name, number = f"{stem}.{word}{first}.{extension}", 1
        while name.lower() in taken:
            name = f"{stem}.{word}{(number := number + 1)}.{extension}"
        taken.add(name.lower())
        return name

    if outputs.explain:
        for picture in outcome.explanations:  # they show the gallery's faces too
            write_bytes(outputs.explain / free_name("face", "1", "png"), picture, private=True)
    if outputs.annotate and outcome.annotated:
        extension, picture = outcome.annotated
        write_bytes(
            outputs.annotate / free_name("annotated", "", extension), picture, [outcome.name]
        )
