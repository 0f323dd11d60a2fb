"""identify: stream files through a gallery in small batches, here or on a cluster."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from facerec.command.downloads import offering_models
from facerec.find.photo import SearchedPhoto
from facerec.gallery.api import Gallery
from facerec.match import Match
from facerec.networks import require_models
from facerec.options import Query
from imaging.commands import terminal
from imaging.commands.batch import batches, run_batch
from imaging.errors import InputError
from imaging.files.atomic import require_writable, write_bytes
from imaging.files.formats import images_among
from imaging.files.picture import Array
from imaging.files.reader import decode_image, decode_pixels, read_bytes, visible_pixels

if TYPE_CHECKING:
    from facerec.command.page import HtmlReport

_MEASURES = ["label", "confidence", "sci", "occluded"]
_COLUMNS = ["input", "status", *_MEASURES, "x", "y", "width", "height"]

# Files are solved together up to this many, or this much. More is faster; fewer print sooner.
_BATCH_FILES = 128
_BATCH_BYTES = 2**24
_ANNOTATED = re.compile(r"\.annotated\d*\.(jpg|png)$")


@dataclass(frozen=True)
class Lines:
    style: str
    top: int | None  # None lists candidates only where they help

    def begin(self) -> None:
        if self.style == "csv":
            ranks = range(1, (self.top or 1) + 1)
            terminal.say_csv(
                [*_COLUMNS, *(f"{kind}_{k}" for k in ranks for kind in ("candidate", "score"))]
            )

    def add(self, source: str, faces: list[Match], error: str | None) -> None:
        if error:
            terminal.report_failure(source, error, self.style == "json")
        if self.style == "csv":
            width = len(_COLUMNS) + 2 * (self.top or 1)
            for cells in list(map(self._cells, faces)) or [["error" if error else "no face"]]:
                terminal.say_csv([source, *cells] + [None] * (width - 1 - len(cells)))
        elif self.style == "json" and not error:
            terminal.say_json({"input": source, "faces": [_record(face) for face in faces]})
        elif not error:
            descriptions = [self._description(face, len(faces) > 1) for face in faces]
            for description in descriptions or ["no face found"]:
                terminal.say(f"{source}: {description}")

    def _description(self, face: Match, with_box: bool) -> str:
        details = [f"confidence {face.confidence:.2f}"]
        if face.occluded and face.occluded >= 0.2:
            details.append(f"{face.occluded:.0%} hidden")
        if with_box and face.box:
            details.append("at {},{} {}×{}".format(*face.box))
        description = f"{'unknown' if face.label is None else face.label} ({', '.join(details)})"
        listed = face.candidates[: self.top or (3 if face.label is None else 0)]
        nearest = ", ".join(f"{label} {score:.2f}" for label, score in listed)
        return f"{description}; nearest: {nearest}" if nearest else description

    def _cells(self, face: Match) -> list[Any]:
        record = _record(face)
        cells = ["unknown" if face.label is None else "named"]
        cells += [record[key] for key in _MEASURES] + record["box"]
        return cells + [v for c in record["candidates"][: self.top or 1] for v in c.values()]


def _record(face: Match) -> dict[str, Any]:
    return {
        "label": face.label,
        "confidence": round(face.confidence, 4),
        "box": list(face.box or ()),
        "occluded": None if face.occluded is None else round(face.occluded, 3),
        "sci": round(face.sci, 3),
        "candidates": [{"label": label, "score": round(s, 4)} for label, s in face.candidates],
    }


class Outputs(NamedTuple):
    lines: Lines
    explain: Path | None
    annotate: Path | None
    report: Path | None


class _Work(NamedTuple):
    gallery: Gallery
    query: Query
    outputs: Outputs


@dataclass
class _File:
    """One input, on its way to a worker with its content, and back with all else."""

    name: str
    content: bytes = b""
    error: str | None = None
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
    stream = batches(map(_read, paths), _BATCH_FILES, _BATCH_BYTES, lambda file: len(file.content))
    done, failed = 0, False
    outputs.lines.begin()
    with _page(outputs.report) as page, terminal.progress_bar("Identifying") as show:
        for files in run_batch(_identify_files, work, stream, scheduler):
            for file in files:
                outputs.lines.add(file.name, file.faces, file.error)
                _save_pictures(file, outputs, taken)
                if page:
                    page.add(file.name, file.faces, file.thumbnails, file.error)
                done, failed = done + 1, failed or file.error is not None
            show(done / len(paths))
    return not failed


def _paths(inputs: Sequence[Path], recursive: bool, annotate: Path | None) -> list[str]:
    """The images, but for the annotated copies that an earlier run left in a folder of them."""

    def is_earlier_copy(path: Path) -> bool:
        is_in_folder = annotate is not None and path.parent.resolve() == annotate.resolve()
        return is_in_folder and bool(_ANNOTATED.search(path.name)) and path not in inputs

    return [str(p) for p in images_among(inputs, recursive=recursive) if not is_earlier_copy(p)]


@contextmanager
def _page(path: Path | None) -> Iterator["HtmlReport | None"]:
    if path is None:
        yield None
        return
    from facerec.command.page import HtmlReport

    with tempfile.TemporaryFile(dir=path.parent) as spool:
        yield (page := HtmlReport(spool))
        page.write(path)
    terminal.note(f"Saved {path}")


def _read(path: str) -> _File:
    try:
        return _File(path, read_bytes(path))
    except InputError as error:
        return _File(path, error=str(error))


def _identify_files(work: _Work, files: list[_File]) -> list[_File]:
    """It touches no file, so it runs as well on another machine."""
    files = [replace(file) for file in files]  # a cluster may run the same task again

    def images() -> Iterator[Array]:
        for file in files:
            try:
                if not file.error:
                    yield decode_pixels(file.content, file.name)
            except InputError as error:
                file.error = str(error)

    found = iter(work.gallery.identify_all(images(), **asdict(work.query)))
    for file in files:
        if not file.error:
            _draw_pictures(work, file, faces := next(found))
            file.faces = [replace(face, evidence=None) for face in faces]
        file.content = b""
    return files


def _draw_pictures(work: _Work, file: _File, faces: list[Match]) -> None:
    """Each kind's library is loaded only if it is asked for."""
    if work.outputs.explain:
        from imaging.files.writer import encode_figure

        file.explanations = [encode_figure(work.gallery.explain(f), "png") for f in faces]
    if not (work.outputs.annotate or work.outputs.report):
        return
    picture = decode_image(file.content, file.name)  # again, so that a batch's are never all held
    photo = SearchedPhoto(visible_pixels(picture, file.name))
    if work.outputs.report:
        from facerec.find.photo import thumbnail

        file.thumbnails = [thumbnail(photo, face.box) for face in faces if face.box]
    if work.outputs.annotate:
        from facerec.command.annotation import annotated

        is_lossy = picture.format in ("JPEG", "HEIF", "AVIF")
        extension, kind = ("jpg", "JPEG") if is_lossy else ("png", "PNG")
        file.annotated = extension, annotated(photo.colour, faces, kind)


def _save_pictures(file: _File, outputs: Outputs, taken: set[str]) -> None:
    """Names come from the input's name alone: a person's name never steers a path."""
    stem = re.sub(r"[\x00-\x1f\\]", "_", Path(file.name).stem)[:60]

    def free_name(word: str, first: str, extension: str) -> str:
        name, number = f"{stem}.{word}{first}.{extension}", 1
        while name.lower() in taken:
            name = f"{stem}.{word}{(number := number + 1)}.{extension}"
        taken.add(name.lower())
        return name

    if outputs.explain:
        for picture in file.explanations:  # they show the gallery's faces too
            write_bytes(outputs.explain / free_name("face", "1", "png"), picture, private=True)
    if outputs.annotate and file.annotated:
        extension, picture = file.annotated
        write_bytes(outputs.annotate / free_name("annotated", "", extension), picture, [file.name])
