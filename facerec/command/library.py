"""The `facerec library` commands. `Library` is imported only by one that runs."""

import re
import threading
from collections.abc import Callable
from dataclasses import asdict, astuple, fields, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Exit, Option

import facerec
from facerec.library.records import Person, Photo, Scan
from imaging.commands import terminal
from imaging.commands.terminal import Jobs, Json, Quiet, UnusedJobs, UsageError, counted, example
from imaging.errors import InputError, extra

app = terminal.new_app()

File = Annotated[
    Path, Option("--library", envvar="FACEREC_LIBRARY", metavar="FILE", help="The library's file.")
]
Who = Annotated[str, Argument(metavar="NAME|GROUP", help="As `facerec library people` lists them.")]
Csv = Annotated[bool, Option("--csv", help="Print CSV.")]
_LIBRARY = Path("library.db")
_FACE_COLUMNS = ["id", "label", "group", "confirmed", "confidence", "x", "y", "width", "height"]


@app.callback(epilog=example("facerec library scan photos", "facerec library people"))
def common(context: Context, jobs: Jobs = None, quiet: Quiet = False) -> None:
    """Find, name and correct the people in unlabelled photos."""
    terminal.pass_down_jobs(context, jobs)


@app.command(epilog=example("facerec library scan photos"))
def scan(
    inputs: Annotated[
        list[Path], Argument(metavar="FOLDER|IMAGE", help="Subfolders are read too.")
    ],
    library: File = _LIBRARY,
    model: Annotated[
        Path | None, Option(metavar="GALLERY", help="Take its faces as confirmed.")
    ] = None,
    exclude: Annotated[
        list[str] | None,
        Option(metavar="GLOB", help="Pass over such files and folders from now on."),
    ] = None,
    include: Annotated[
        list[str] | None, Option(metavar="GLOB", help="Take back an earlier --exclude.")
    ] = None,
    scheduler: terminal.Scheduler = None,
    jobs: Jobs = None,
    quiet: Quiet = False,
) -> None:
    """Read new and changed photos. Name known people, and group the rest."""

    def attempt() -> Scan:
        with terminal.progress_bar("Scanning") as show:
            return opened.scan(
                inputs,
                model=model,
                scheduler=scheduler,
                progress=lambda done: show(done, "Scanning" if done < 1 else "Grouping"),
                on_error=lambda line: terminal.warn(line, "error"),
                exclude=exclude or [],
                include=include or [],
            )

    with facerec.Library(library, n_jobs=jobs) as opened:
        report = _offering_models(attempt)
        _print_scan(report, opened.people())
    if report.errors:
        raise Exit(1)


@app.command(epilog=example("facerec library scan photos", "facerec library people"))
def people(
    hidden: Annotated[bool, Option("--hidden", help="List those who are hidden instead.")] = False,
    library: File = _LIBRARY,
    as_json: Json = False,
    as_csv: Csv = False,
    jobs: UnusedJobs = None,
    quiet: Quiet = False,
) -> None:
    """List the people, and the groups that have no name yet."""
    style = terminal.output_style(as_json, as_csv)
    with _existing(library) as opened:
        everyone = opened.people(hidden=hidden)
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


@app.command(epilog=example("facerec library scan photos", "facerec library find group-1 --json"))
def find(
    names: Annotated[
        list[str] | None, Argument(metavar="NAME|GROUP", help="Who must be in the photo.")
    ] = None,
    like: Annotated[
        Path | None, Option(metavar="IMAGE", help="Photos of whoever is in this image.")
    ] = None,
    since: Annotated[str | None, Option(metavar="DATE", help="Taken on this day or later.")] = None,
    until: Annotated[
        str | None, Option(metavar="DATE", help="Taken on this day or earlier.")
    ] = None,
    library: File = _LIBRARY,
    as_json: Json = False,
    as_csv: Csv = False,
    jobs: UnusedJobs = None,
    quiet: Quiet = False,
) -> None:
    """List the photos that hold all of these people, or every photo."""
    style = terminal.output_style(as_json, as_csv)
    with _existing(library) as opened:
        search = partial(opened.find, names or [], like=like, since=since, until=until)
        photos = _offering_models(search) if like else search()
    if style == "csv":
        terminal.say_csv(["input", *_FACE_COLUMNS])
    for photo in photos:
        _print_photo(photo, style)
    if not photos:
        terminal.note("No photo matches.")


@app.command(epilog=example("facerec library scan photos", "facerec library name group-1 s1"))
def name(
    old: Who,
    new: Annotated[str, Argument(metavar="NEW", help="The new name.")],
    library: File = _LIBRARY,
    jobs: Jobs = None,
    quiet: Quiet = False,
) -> None:
    """Name a group or rename a person. If NEW exists, the two are merged."""
    with _existing(library, jobs) as opened:
        terminal.say(opened.name(old, new))


@app.command(epilog=example("facerec library scan photos", "facerec library merges"))
def merges(
    apart: Annotated[
        tuple[str, str] | None,
        Option(metavar="FIRST SECOND", help="They are two people: do not ask again."),
    ] = None,
    library: File = _LIBRARY,
    as_json: Json = False,
    jobs: Jobs = None,
    quiet: Quiet = False,
) -> None:
    """List the pairs that may be one person, the likeliest first."""
    if apart:
        with _existing(library, jobs) as opened:
            terminal.say(opened.keep_apart(*apart))
        return
    with _existing(library) as opened:
        pairs = opened.merges()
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


@app.command(epilog=example("facerec library scan photos", "facerec library split group-1"))
def split(name: Who, library: File = _LIBRARY, jobs: Jobs = None, quiet: Quiet = False) -> None:
    """Cut a group or a person in two, where the faces differ most."""
    with _existing(library, jobs) as opened:
        terminal.say(opened.split(name))


@app.command(epilog=example("facerec library scan photos", "facerec library hide group-1"))
def hide(
    name: Who,
    undo: Annotated[bool, Option("--undo", help="Show them again.")] = False,
    library: File = _LIBRARY,
    jobs: Jobs = None,
    quiet: Quiet = False,
) -> None:
    """Keep a person out of the lists, the page and the exports."""
    with _existing(library, jobs) as opened:
        terminal.say(opened.hide(name, undo=undo))


@app.command(
    epilog=example(
        "facerec library scan photo.png", "facerec library tag photo.png s1 --box 5,5,30,40"
    )
)
def tag(
    image: Annotated[Path, Argument(metavar="IMAGE", help="A photo that has been scanned.")],
    name: Annotated[str, Argument(metavar="NAME", help="Who it is.")],
    box: Annotated[
        str, Option(metavar="X,Y,WIDTH,HEIGHT", help="In pixels, as the photo displays.")
    ],
    library: File = _LIBRARY,
    jobs: Jobs = None,
    quiet: Quiet = False,
) -> None:
    """Name a face that was not found."""
    if not re.fullmatch(r"\s*\d{1,9}\s*(,\s*\d{1,9}\s*){3}", box):
        raise UsageError(f"--box must look like 120,80,60,75; not {box}")
    sides = list(map(int, box.split(",")))
    with _existing(library, jobs) as opened:
        terminal.say(opened.tag(image, name, sides))


@app.command(epilog=example("facerec library scan photos", "facerec library assign 1 2 --to s1"))
def assign(
    faces: Annotated[list[int], Argument(metavar="FACE", help="Ids, from `find --json`.")],
    to: Annotated[str | None, Option(metavar="NAME", help="They are this person.")] = None,
    reject: Annotated[
        bool, Option("--reject", help="They are not who they are said to be.")
    ] = False,
    ignore: Annotated[bool, Option("--ignore", help="They are not faces, or not wanted.")] = False,
    library: File = _LIBRARY,
    jobs: Jobs = None,
    quiet: Quiet = False,
) -> None:
    """Correct single faces."""
    if (to is not None) + reject + ignore != 1:
        raise UsageError("give one of --to, --reject and --ignore")
    with _existing(library, jobs) as opened:
        terminal.say(opened.assign(faces, to, reject=reject, ignore=ignore))


@app.command(
    epilog=example(
        "facerec library scan photos",
        "facerec library name group-1 s1",
        "facerec library forget s1",
    )
)
def forget(name: Who, library: File = _LIBRARY, jobs: Jobs = None, quiet: Quiet = False) -> None:
    """Erase a person. Their name, embeddings and thumbnails leave the library's file."""
    with _existing(library, jobs) as opened:
        terminal.say(f"Forgot {name}, and {counted(opened.forget(name), 'face')}.")
    terminal.note("Earlier exports still hold them, until the next export of any kind.")


@app.command(epilog=example("facerec library scan photos", "facerec library review"))
def review(
    port: Annotated[
        int, Option(metavar="N", min=0, max=65535, help="0 takes any that is free.")
    ] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
    library: File = _LIBRARY,
    jobs: Jobs = None,
    quiet: Quiet = False,
) -> None:
    """Name and correct people in your browser."""
    import webbrowser

    from facerec.library.review.server import review_server

    _require_present(library)
    with review_server(library, port, jobs) as server:
        terminal.say(server.address)
        terminal.note("Each decision is saved at once. Press Ctrl-C to stop.")
        if not no_browser:  # on a thread, since a text browser would wait for the page
            threading.Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
        server.run()


@app.command(
    epilog=example(
        "facerec library scan photos",
        "facerec library name group-1 s1",
        "facerec library export --xmp --links by-person",
    )
)
def export(
    xmp: Annotated[bool, Option("--xmp", help="Write confirmed names in XMP sidecars.")] = False,
    links: Annotated[
        Path | None, Option(metavar="FOLDER", help="Make a folder of links for each person.")
    ] = None,
    gallery: Annotated[
        Path | None, Option(metavar="FILE", help="Save the confirmed faces as a gallery.")
    ] = None,
    library: File = _LIBRARY,
    jobs: Jobs = None,
    quiet: Quiet = False,
) -> None:
    """Take the names to other programs. Photos are never changed."""
    if not (xmp or links or gallery):
        raise UsageError("give --xmp, --links or --gallery")
    with _existing(library, jobs) as opened:
        report = opened.export(xmp=xmp, links=links, gallery=gallery)
    for line in report.errors:
        terminal.warn(line, "error")
    if xmp:
        terminal.say(f"Wrote {counted(report.sidecars, 'sidecar')}.")
    if links:
        terminal.say(f"{links}: {counted(report.links, 'link')}.")
    if gallery:
        terminal.say(f"{gallery}: {counted(report.gallery_faces, 'face')}.")
    if report.errors:
        raise Exit(1)


def _print_scan(report: Scan, everyone: list[Person]) -> None:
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


def _offering_models(action: Callable[[], Any]) -> Any:
    from facerec.command.downloads import offering_models  # slow to import, and seldom needed

    return offering_models(action)


def _existing(path: Path, n_jobs: int | None = None) -> "facerec.Library":
    _require_present(path)
    return facerec.Library(path, n_jobs=n_jobs)


def _require_present(path: Path) -> None:
    if not path.exists():
        raise InputError(f"{path}: no such library; make one with `facerec library scan`")
