"""What each `facerec library` command does and prints."""

import threading
import webbrowser
from collections.abc import Callable, Sequence
from dataclasses import asdict, astuple, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from facerec.library.api import Library
from facerec.library.records import Person, Photo, Scan
from imaging.commands import terminal
from imaging.commands.terminal import counted
from imaging.errors import InputError, extra

_FACE_COLUMNS = ["id", "label", "group", "confirmed", "confidence", "x", "y", "width", "height"]


def scan(
    path: Path,
    inputs: Sequence[Path],
    model: Path | None,
    scheduler: str | None,
    n_jobs: int | None,
    exclude: Sequence[str],
    include: Sequence[str],
) -> bool:
    """Return whether every input could be read."""

    def attempt() -> Scan:
        with terminal.progress_bar("Scanning") as show:
            return library.scan(
                inputs,
                model=model,
                scheduler=scheduler,
                progress=lambda done: show(done, "Scanning" if done < 1 else "Grouping"),
                on_error=lambda line: terminal.warn(line, "error"),
                exclude=exclude,
                include=include,
            )

    with Library(path, n_jobs=n_jobs) as library:
        report = _offering_models(attempt)
        everyone = library.people()
    n_named = sum(person.label is not None for person in everyone)
    kinds = "new", "edited", "moved", "duplicate", "removed", "unchanged"
    counts = {kind: getattr(report, kind) for kind in kinds} | {"unreadable": len(report.errors)}
    files = ", ".join(f"{count:,} {key}" for key, count in counts.items() if count) or "none"
    groups = counted(len(everyone) - n_named, "group")
    terminal.say(
        f"Photos: {files}. {counted(n_named, 'person', 'people')} named, {groups} to name."
    )
    if report.offline:
        away = counted(report.offline, "photo")
        terminal.warn(f"kept {away} whose drive or folder is missing or empty")
    others = {
        "video": report.videos,
        "PDF": report.pdfs,
        "linked folder": report.linked_folders,
    }
    if passed := [counted(count, kind) for kind, count in others.items() if count]:
        terminal.note(f"Not scanned: {', '.join(passed)}.")
    if report.raw:
        files = counted(report.raw, "camera RAW file")
        terminal.note(f"Not scanned: {files}. RAW needs {extra('raw')}.")
    if len(everyone) > n_named:
        terminal.note("To name them, run `facerec library review`.")
    return not report.errors


def _offering_models(action: Callable[[], Any]) -> Any:
    from facerec.command.downloads import offering_models  # slow to import, and seldom needed

    return offering_models(action)


def people(path: Path, style: str, hidden: bool) -> None:
    with _existing(path) as library:
        everyone = library.people(hidden=hidden)
    if style == "json":
        for person in everyone:
            terminal.say_json({"name": person.name, **asdict(person)})
    elif style == "csv":
        terminal.say_csv(["name", *(column.name for column in fields(Person))])
        for person in everyone:
            terminal.say_csv([person.name, *astuple(person)])
    elif everyone:
        rows = [(p.name, p.photos, p.faces, p.confirmed if p.label else "") for p in everyone]
        terminal.say_table([("name", "photos", "faces", "confirmed"), *rows])
    else:
        terminal.note("Nobody is hidden." if hidden else "No people and no groups yet.")


def find(
    path: Path,
    names: list[str],
    like: Path | None,
    since: str | None,
    until: str | None,
    style: str,
) -> None:
    with _existing(path) as library:
        search = partial(library.find, names, like=like, since=since, until=until)
        photos = _offering_models(search) if like else search()
    if style == "csv":
        terminal.say_csv(["input", *_FACE_COLUMNS])
    for photo in photos:
        _print_photo(photo, style)
    if not photos:
        terminal.note("No photo matches.")


def _print_photo(photo: Photo, style: str) -> None:
    faces = [replace(face, confidence=round(face.confidence, 4)) for face in photo.faces]
    if style == "json":
        terminal.say_json(
            {"input": str(photo.input), "faces": list(map(asdict, faces)), "taken": photo.taken}
        )
    elif style == "csv":
        rows: list[tuple] = [
            (f.id, f.label, f.group, f.confirmed, f.confidence, *f.box) for f in faces
        ]
        for row in rows or [(None,) * len(_FACE_COLUMNS)]:
            terminal.say_csv([str(photo.input), *row])
    else:
        terminal.say(str(photo.input))


def merges(path: Path, as_json: bool) -> None:
    with _existing(path) as library:
        pairs = library.merges()
    if as_json:
        for pair in pairs:
            terminal.say_json(asdict(pair))
    elif pairs:
        rows = [(pair.first, pair.second, f"{pair.similarity:.2f}") for pair in pairs]
        terminal.say_table([("first", "second", "similarity"), *rows])
        terminal.note(
            "For one person, run `name FIRST SECOND`; for two, `merges --apart FIRST SECOND`."
        )
    else:
        terminal.note("No two look like one person.")


def decide(path: Path, n_jobs: int | None, decision: Callable[[Library], str]) -> None:
    with _existing(path, n_jobs) as library:
        terminal.say(decision(library))


def forget(path: Path, name: str, n_jobs: int | None) -> None:
    with _existing(path, n_jobs) as library:
        terminal.say(f"Forgot {name}, and {counted(library.forget(name), 'face')}.")
    terminal.note("Earlier exports still hold them, until the next export of any kind.")


def review(path: Path, port: int, opens_browser: bool, n_jobs: int | None) -> None:
    from facerec.library.review.server import review_server

    _require_present(path)
    with review_server(path, port, n_jobs) as server:
        terminal.say(server.address)
        terminal.note("Each decision is saved at once. Press Ctrl-C to stop.")
        if opens_browser:  # on a thread, since a text browser would wait for the page
            threading.Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
        server.run()


def export(
    path: Path, xmp: bool, links: Path | None, gallery: Path | None, n_jobs: int | None
) -> bool:
    """Return whether everything could be written."""
    with _existing(path, n_jobs) as library:
        report = library.export(xmp=xmp, links=links, gallery=gallery)
    for line in report.errors:
        terminal.warn(line, "error")
    if xmp:
        terminal.say(f"Wrote {counted(report.sidecars, 'sidecar')}.")
    if links:
        terminal.say(f"{links}: {counted(report.links, 'link')}.")
    if gallery:
        terminal.say(f"{gallery}: {counted(report.gallery_faces, 'face')}.")
    return not report.errors


def _existing(path: Path, n_jobs: int | None = None) -> Library:
    _require_present(path)
    return Library(path, n_jobs=n_jobs)


def _require_present(path: Path) -> None:
    if not path.exists():
        raise InputError(f"{path}: no such library; make one with `facerec library scan`")
