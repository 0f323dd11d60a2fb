"""The `facerec` command. It parses options; the modules beside it do the work."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

from facerec.command import library
from facerec.databases.catalogue import DATABASES
from facerec.options import (
    DEFAULT_THRESHOLD,
    FEATURES,
    OCCLUSIONS,
    Query,
    Training,
    parse_rate,
    parse_size,
)
from imaging.commands import terminal
from imaging.commands.terminal import (
    Jobs,
    Json,
    Quiet,
    UnusedJobs,
    UsageError,
    Version,
    checked,
    example,
)
from solvers import SOLVERS

app = terminal.new_app()
app.add_typer(library.app, name="library")

Model = Annotated[
    Path, Option("--model", envvar="FACEREC_MODEL", metavar="FILE", help="The gallery file.")
]
Folder = Annotated[
    Path | None,
    Argument(metavar="FOLDER", help="One subfolder per person; or an archive, or a .mat file."),
]
Db = Annotated[str | None, Option(metavar="|".join(DATABASES), help="A research database.")]
Data = Annotated[Path | None, Option(metavar="PATH", help="Its folder, archive or .mat file.")]
Size = Annotated[
    str | None,
    Option(metavar="WxH", help="The size of the stored faces. It does not affect embeddings."),
]
Downsample = Annotated[
    str | None, Option(metavar="1/4", help="That size, as a fraction of the faces' own.")
]
Features = Annotated[str, Option(metavar="|".join(FEATURES), help="How a face is described.")]
Dimensions = Annotated[
    int | None, Option(metavar="N", help="Of eigenfaces and randomfaces. [default: 120]")
]
Crop = Annotated[bool, Option("--crop", help="Each image is one face, already cut out.")]
Solver = Annotated[
    str | None,
    Option(metavar="NAME", help=f"One of {', '.join(SOLVERS)}. [default: bmpl; with cab, dalm]"),
]
Occlusion = Annotated[
    str, Option(metavar="|".join(OCCLUSIONS), help="The model for hidden or corrupted pixels.")
]
Threshold = Annotated[float, Option(metavar="T", help="The confidence that a name needs.")]
Top = Annotated[int | None, Option(metavar="K", help="List this many candidates.")]
Images = Annotated[list[Path], Argument(metavar="IMAGE|FOLDER", help="One or more.")]
Name = Annotated[str, Argument(metavar="NAME", help="The person.")]
_GALLERY = Path("gallery.npz")


@app.callback(epilog=example("facerec train people", "facerec identify photo.png"))
def common(
    context: Context, jobs: Jobs = None, quiet: Quiet = False, version: Version = False
) -> None:
    """Name the people in photos, by sparse representation over a gallery."""
    terminal.pass_down_jobs(context, jobs)


@app.command(epilog=example("facerec train people"))
def train(
    folder: Folder = None,
    db: Db = None,
    data: Data = None,
    model: Model = _GALLERY,
    size: Size = None,
    downsample: Downsample = None,
    features: Features = "auto",
    dimensions: Dimensions = None,
    crop: Crop = False,
    as_json: Json = False,
    jobs: Jobs = None,
    quiet: Quiet = False,
) -> None:
    """Make a gallery from a folder of people, or from a database."""
    _require_one_source(folder, db, data)
    training = _training(size, downsample, features, crop, dimensions).for_database(db)
    from facerec.command import downloads, galleries

    downloads.offering_models(
        lambda: galleries.train(downloads.photos(folder, db, data), training, model, as_json, jobs)
    )


@app.command(epilog=example("facerec train people", "facerec identify photo.png --top 3"))
def identify(
    inputs: Images,
    model: Model = _GALLERY,
    top: Top = None,
    threshold: Threshold = DEFAULT_THRESHOLD,
    solver: Solver = None,
    occlusion: Occlusion = "auto",
    explain: Annotated[
        Path | None, Option(metavar="FOLDER", help="Save a picture of each face's evidence.")
    ] = None,
    annotate: Annotated[
        Path | None, Option(metavar="FOLDER", help="Save copies with boxes and names.")
    ] = None,
    report: Annotated[
        Path | None, Option(metavar="PAGE.html", help="Write one page of the faces, by person.")
    ] = None,
    crop: Crop = False,
    as_json: Json = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV, one row per face.")] = False,
    recursive: terminal.Recursive = False,
    scheduler: terminal.Scheduler = None,
    jobs: Jobs = None,
    quiet: Quiet = False,
) -> None:
    """Name the faces in images."""
    style = terminal.output_style(as_json, as_csv)
    query = checked(Query, 5 if top is None else top, threshold, solver, occlusion, jobs, crop)
    if report and report.exists() and report.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"--report would replace {report}, which is not an .html page")
    terminal.warn_of_no_effect(terminal.idle_recursive(recursive, inputs))
    from facerec.command import identification

    outputs = identification.Outputs(identification.Lines(style, top), explain, annotate, report)
    if not identification.identify(inputs, recursive, model, query, outputs, scheduler):
        raise Exit(1)


@app.command(epilog=example("facerec train people", "facerec enroll s5 photo.png"))
def enroll(
    name: Name,
    inputs: Images,
    model: Model = _GALLERY,
    crop: Crop = False,
    jobs: Jobs = None,
    quiet: Quiet = False,
) -> None:
    """Add photos of a new or a known person."""
    from facerec.command import downloads, galleries

    if not downloads.offering_models(lambda: galleries.enroll(name, inputs, model, crop, jobs)):
        raise Exit(1)


@app.command(epilog=example("facerec train people", "facerec remove s2"))
def remove(name: Name, model: Model = _GALLERY, jobs: Jobs = None, quiet: Quiet = False) -> None:
    """Forget a person."""
    from facerec.command import galleries

    galleries.remove(name, model, jobs)


@app.command(epilog=example("facerec train people", "facerec rename s2 friend"))
def rename(
    old: Annotated[str, Argument(metavar="OLD", help="Their name now.")],
    new: Annotated[str, Argument(metavar="NEW", help="Their new name.")],
    model: Model = _GALLERY,
    jobs: Jobs = None,
    quiet: Quiet = False,
) -> None:
    """Give a person another name. If someone has it already, the two are merged."""
    from facerec.command import galleries

    galleries.rename(old, new, model, jobs)


@app.command(epilog=example("facerec train people", "facerec info"))
def info(
    model: Model = _GALLERY, as_json: Json = False, jobs: UnusedJobs = None, quiet: Quiet = False
) -> None:
    """Show who is in the gallery."""
    from facerec.command import galleries

    galleries.info(model, as_json)


@app.command(epilog=example("facerec evaluate people --solver omp,bmpl"))
def evaluate(
    folder: Folder = None,
    db: Db = None,
    data: Data = None,
    test: Annotated[
        Path | None, Option(metavar="FOLDER", help="Enrol every photo, and probe with these.")
    ] = None,
    protocol: Annotated[
        str,
        Option(
            metavar="NAME",
            help="half, strangers or watchlist; for yaleb, subsets or extreme;"
            " for ar, days, sunglasses, scarf or disguises.",
        ),
    ] = "half",
    repeats: Annotated[int, Option(metavar="N", min=1, help="Average over this many runs.")] = 1,
    seed: Annotated[int, Option(metavar="N", min=0, help="The first run's random seed.")] = 0,
    corrupt: Annotated[float, Option(metavar="F", help="Randomise this fraction of pixels.")] = 0.0,
    block: Annotated[float, Option(metavar="F", help="Cover this fraction of the face.")] = 0.0,
    noise: Annotated[float, Option(metavar="S", help="Gaussian noise, where white is 1.")] = 0.0,
    misalign: Annotated[
        float, Option(metavar="F", help="Shift and scale by up to F; turn by up to F × 150°.")
    ] = 0.0,
    size: Size = None,
    downsample: Downsample = None,
    features: Features = "auto",
    dimensions: Dimensions = None,
    crop: Crop = False,
    solver: Solver = None,
    occlusion: Occlusion = "auto",
    threshold: Threshold = DEFAULT_THRESHOLD,
    top: Annotated[int, Option(metavar="K", help="Also score the first K candidates.")] = 1,
    as_json: Json = False,
    jobs: Jobs = None,
    quiet: Quiet = False,
) -> None:
    """Measure accuracy under a protocol.

    To compare settings in one table, give --solver, --occlusion, --features, --size or
    --downsample a list with commas.
    """
    _require_one_source(folder, db, data)
    trainings = [
        _training(*chosen, crop, dimensions)
        for chosen in product(_each(size), _each(downsample), features.split(","))
    ]
    queries = [
        checked(Query, top, threshold, *chosen, jobs, crop)
        for chosen in product(_each(solver), occlusion.split(","))
    ]
    from facerec.command import downloads, galleries
    from facerec.evaluation import RANDOM_PROTOCOLS, Damage, Experiment, require_protocol

    checked(require_protocol, protocol, db)
    if test and protocol != "half":
        raise UsageError("--test gives the probes, so it takes no --protocol")
    protocol = "test" if test else protocol
    damage = checked(Damage, corrupt, block, noise, misalign)
    is_fixed = protocol not in RANDOM_PROTOCOLS and not any((corrupt, block, noise, misalign))
    terminal.warn_of_no_effect(
        {
            f"{flag} has no effect, since nothing in {protocol} is random": is_fixed and is_given
            for flag, is_given in {"--seed": seed, "--repeats": repeats > 1}.items()
        }
    )
    photos = list(downloads.photos(folder, db, data))
    probes = list(downloads.photos(test, None, None)) if test else []
    experiment = Experiment(
        photos + probes, db, protocol, damage, repeats, seed, n_tests=len(probes)
    )
    downloads.offering_models(lambda: galleries.evaluate(experiment, trainings, queries, as_json))


@app.command(epilog=example("facerec fetch models"))
def fetch(
    name: Annotated[str, Argument(metavar="yaleb|models", help="What to download.")],
    data: Annotated[
        Path | None, Option(metavar="FOLDER", help="Where to put it. [default: the cache]")
    ] = None,
    url: Annotated[str | None, Option("--url", metavar="URL", help="Use this mirror.")] = None,
    jobs: UnusedJobs = None,
    quiet: Quiet = False,
) -> None:
    """Download the two face models, or Extended Yale B. The latter is for research use only."""
    if name not in ("yaleb", "models"):
        hint = f"; for {name}, {DATABASES[name].how_to_get}" if name in DATABASES else ""
        raise UsageError(f"only yaleb and models can be fetched{hint}")
    from facerec.command import downloads

    fetch_it = downloads.fetch_models if name == "models" else downloads.fetch_yaleb
    terminal.say(str(fetch_it(data, url)))


@app.command(epilog=example("facerec demo"))
def demo(
    output: Annotated[
        Path, Option("--output", "-o", metavar="FOLDER", help="Where the pictures go.")
    ] = Path("demo-output"),
    jobs: Jobs = None,
    quiet: Quiet = False,
) -> None:
    """Enrol half of the ORL faces, and name the other half."""
    from facerec.command import galleries

    galleries.demo(output, jobs)


def _require_one_source(folder: Path | None, db: str | None, data: Path | None) -> None:
    if (folder is None) == (db is None):
        raise UsageError("give a folder of people or --db, one of the two")
    if data and db is None:
        terminal.warn(f"--data goes with --db, so {data} is not read")
    if db is not None and db not in DATABASES:
        raise UsageError(f"--db must be one of {', '.join(DATABASES)}; not {db!r}")


def _training(
    size: str | None, downsample: str | None, features: str, crop: bool, dimensions: int | None
) -> Training:
    sides = None if size is None else checked(parse_size, size)
    rate = None if downsample is None else checked(parse_rate, downsample)
    return checked(Training, sides, rate, features, crop, dimensions)


def _each(listed: str | None) -> Sequence[str | None]:
    return [None] if listed is None else listed.split(",")


def main() -> None:
    terminal.run_and_exit(app)
