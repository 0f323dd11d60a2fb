"""The `facerec library` commands. They parse options; `library.py` does the work."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

from imaging.commands import terminal
from imaging.commands.terminal import Jobs, Json, Quiet, UnusedJobs, UsageError, example

app = terminal.new_app()

File = Annotated[
    Path, Option("--library", envvar="FACEREC_LIBRARY", metavar="FILE", help="The library's file.")
]
Who = Annotated[str, Argument(metavar="NAME|GROUP", help="As `facerec library people` lists them.")]
Csv = Annotated[bool, Option("--csv", help="Print CSV.")]
_LIBRARY = Path("library.db")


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
    from facerec.command import library as commands

    if not commands.scan(library, inputs, model, scheduler, jobs, exclude or [], include or []):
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
    from facerec.command import library as commands

    commands.people(library, style, hidden)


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
    from facerec.command import library as commands

    commands.find(library, names or [], like, since, until, style)


@app.command(epilog=example("facerec library scan photos", "facerec library name group-1 s1"))
def name(
    old: Who,
    new: Annotated[str, Argument(metavar="NEW", help="The new name.")],
    library: File = _LIBRARY,
    jobs: Jobs = None,
    quiet: Quiet = False,
) -> None:
    """Name a group or rename a person. If NEW exists, the two are merged."""
    from facerec.command import library as commands

    commands.decide(library, jobs, lambda opened: opened.name(old, new))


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
    from facerec.command import library as commands

    if apart:
        commands.decide(library, jobs, lambda opened: opened.keep_apart(*apart))
    else:
        commands.merges(library, as_json)


@app.command(epilog=example("facerec library scan photos", "facerec library split group-1"))
def split(name: Who, library: File = _LIBRARY, jobs: Jobs = None, quiet: Quiet = False) -> None:
    """Cut a group or a person in two, where the faces differ most."""
    from facerec.command import library as commands

    commands.decide(library, jobs, lambda opened: opened.split(name))


@app.command(epilog=example("facerec library scan photos", "facerec library hide group-1"))
def hide(
    name: Who,
    undo: Annotated[bool, Option("--undo", help="Show them again.")] = False,
    library: File = _LIBRARY,
    jobs: Jobs = None,
    quiet: Quiet = False,
) -> None:
    """Keep a person out of the lists, the page and the exports."""
    from facerec.command import library as commands

    commands.decide(library, jobs, lambda opened: opened.hide(name, undo=undo))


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
    from facerec.command import library as commands

    sides = list(map(int, box.split(",")))
    commands.decide(library, jobs, lambda opened: opened.tag(image, name, sides))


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
    from facerec.command import library as commands

    commands.decide(library, jobs, lambda x: x.assign(faces, to, reject=reject, ignore=ignore))


@app.command(
    epilog=example(
        "facerec library scan photos",
        "facerec library name group-1 s1",
        "facerec library forget s1",
    )
)
def forget(name: Who, library: File = _LIBRARY, jobs: Jobs = None, quiet: Quiet = False) -> None:
    """Erase a person. Their name, embeddings and thumbnails leave the library's file."""
    from facerec.command import library as commands

    commands.forget(library, name, jobs)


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
    from facerec.command import library as commands

    commands.review(library, port, not no_browser, jobs)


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
    from facerec.command import library as commands

    if not commands.export(library, xmp, links, gallery, jobs):
        raise Exit(1)
