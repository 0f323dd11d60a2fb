"""The `denoise` command."""

import math
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from denoise.options import USABLE, Options
from imaging.commands import terminal
from imaging.commands.terminal import UsageError, example

app = terminal.new_app()
_DEMO_FOLDER = Path("demo-output")
_DEMO_SIGMA = 25.0


@app.command(
    no_args_is_help=True,
    epilog=example(
        "denoise image.png --compare figure.png", "denoise photos -o out --recursive --fast"
    ),
)
def command(
    inputs: Annotated[
        list[Path] | None,
        Argument(metavar="IMAGE|FOLDER", help="Noisy images, RAW files or stacks."),
    ] = None,
    output: Annotated[
        str | None,
        Option(
            "--output",
            "-o",
            metavar="FILE|FOLDER",
            help="Where to write. [default: NAME.denoised.EXT]",
        ),
    ] = None,
    quality: Annotated[
        int | None,
        Option(
            metavar="N",
            min=1,
            max=100,
            help="Of a JPEG, HEIC or AVIF output. [default: one whose loss is not seen]",
        ),
    ] = None,
    depth: Annotated[
        int | None,
        Option(metavar="8|16|32", help="The output's bits; 32 is float. [default: the input's]"),
    ] = None,
    sigma: Annotated[
        float | None,
        Option(
            metavar="S",
            help="The standard deviation of white noise, on a scale of 0–255. [default: estimated]",
        ),
    ] = None,
    std: Annotated[
        str | None,
        Option(metavar="VALUE|IMAGE", help="The same in the file's own values, or at each pixel."),
    ] = None,
    strength: Annotated[float, Option(metavar="F", help="Scale the noise level.")] = 1.0,
    chroma: Annotated[
        float, Option(metavar="F", help="Scale the noise level of colour alone.")
    ] = 1.0,
    grain: Annotated[
        float,
        Option(metavar="F", help="Give back this fraction of the noise, in brightness alone."),
    ] = 0.0,
    keep_impulses: Annotated[
        bool, Option("--keep-impulses", help="Leave single bright or dark pixels as they are.")
    ] = False,
    method: Annotated[
        str,
        Option(metavar="dct|ksvd|nonlocal", help="The denoiser; nonlocal is the most accurate."),
    ] = "nonlocal",
    fast: Annotated[bool, Option("--fast", help="Fewer passes, for large photos.")] = False,
    best: Annotated[bool, Option("--best", help="More passes, for more quality.")] = False,
    pages: Annotated[
        str,
        Option(
            metavar="auto|joint|separate",
            help="Whether a stack's pages help each other; auto measures how related they are.",
        ),
    ] = "auto",
    sequence: Annotated[
        bool, Option("--sequence", help="The inputs are the frames of one clip or burst.")
    ] = False,
    cfa: Annotated[
        str | None,
        Option(metavar="PATTERN", help="A grey image is a colour mosaic, such as RGGB."),
    ] = None,
    rician: Annotated[
        bool, Option("--rician", help="The values are magnitudes, as in MRI: remove their floor.")
    ] = False,
    mask: Annotated[
        Path | None, Option(metavar="MASK.png", help="Fill in the pixels where this is not black.")
    ] = None,
    solver: Annotated[
        str, Option(metavar="NAME", help=f"What codes the patches: {', '.join(USABLE)}.")
    ] = "omp",
    reference: Annotated[
        Path | None, Option(metavar="CLEAN", help="Score against this image, or this folder's.")
    ] = None,
    add_noise: Annotated[
        bool, Option("--add-noise", help="Take the input as clean, and add noise of --sigma.")
    ] = False,
    seed: Annotated[
        int, Option(metavar="N", min=0, help="The random seed of the added noise.")
    ] = 0,
    compare: Annotated[
        Path | None, Option(metavar="FIGURE.png", help="Save a before-and-after figure.")
    ] = None,
    atoms: Annotated[
        Path | None, Option(metavar="ATOMS.png", help="Save a picture of the dictionary.")
    ] = None,
    noise_map: Annotated[
        Path | None, Option(metavar="MAP.png", help="Save a map of the noise's standard deviation.")
    ] = None,
    save_std: Annotated[
        Path | None, Option(metavar="STD.tif", help="Save that standard deviation as numbers.")
    ] = None,
    recursive: terminal.Recursive = False,
    skip_existing: Annotated[
        bool, Option("--skip-existing", help="Skip inputs whose output exists.")
    ] = False,
    scheduler: terminal.Scheduler = None,
    demo: Annotated[bool, Option("--demo", help="Denoise a sample, in ./demo-output.")] = False,
    as_json: terminal.Json = False,
    jobs: terminal.Jobs = None,
    quiet: terminal.Quiet = False,
    version: terminal.Version = False,
) -> None:
    """Remove noise from images and stacks, by sparse coding of their patches."""
    if bool(inputs) == demo:
        raise UsageError("give images or folders to denoise, or else --demo")
    if sigma is not None and std is not None:
        raise UsageError("give --sigma or --std, not both")
    if depth not in (None, 8, 16, 32):
        raise UsageError(f"--depth must be 8, 16 or 32; not {depth}")
    sigma, stds = (sigma, None) if std is None else _number_or_image(std)
    if demo:
        sigma, add_noise = _DEMO_SIGMA if sigma is None else sigma, True
    options = terminal.checked(
        Options,
        sigma=sigma,
        method=method,
        best=best,
        solver=solver,
        strength=strength,
        n_jobs=jobs,
        fast=fast,
        chroma=chroma,
        keep_impulses=keep_impulses,
        pages=pages,
        grain=grain,
        cfa=cfa,
        rician=rician,
    )
    if add_noise and (reference or sigma is None):
        raise UsageError("--add-noise needs --sigma or --std, and takes the place of --reference")
    flags = {"sigma": "std"} if std else {}
    for sentence in options.without_effect(lambda x: "--" + flags.get(x, x).replace("_", "-")):
        terminal.warn(sentence)
    idle_seed = {"--seed has no effect without --add-noise": seed and not add_noise}
    terminal.warn_of_no_effect(idle_seed | terminal.idle_recursive(recursive, inputs or []))

    from denoise.command.paths import FilePlan

    if not inputs:
        folder = Path(output) if output else _DEMO_FOLDER
        inputs, output, compare = [_save_sample(folder)], None, compare or folder / "denoise.png"
    figures = {"compare": compare, "atoms": atoms, "noise-map": noise_map}
    wanted = {flag: path for flag, path in figures.items() if path}
    plan = FilePlan(
        inputs, output, recursive, skip_existing, reference, wanted, stds, save_std, sequence
    )
    terminal.warn_of_no_effect(
        {"--sequence has no effect on one file": sequence and not plan.is_batch}
    )
    if plan.is_batch and (plan.extras or (reference and not reference.is_dir())):
        raise UsageError(
            "--compare, --atoms, --noise-map, --save-std and a --reference file go with a"
            " single image"
        )
    count = plan.check(mask)

    from denoise.command import batch
    from denoise.command.pictures import Settings, read_mask

    holes = read_mask(mask) if mask else None
    settings = Settings(
        options,
        add_noise,
        seed,
        measure_change=not as_json,
        mask=holes,
        quality=quality,
        is_physical=bool(std),
        depth=depth,
    )
    if not batch.run(plan, count, settings, scheduler, as_json):
        raise typer.Exit(1)


def _number_or_image(std: str) -> tuple[float, Path | None]:
    """An image is a factor on a noise of 1."""
    try:
        value = float(std)
    except ValueError:
        return 1.0, Path(std)
    if not 0 <= value < math.inf:
        raise UsageError(f"--std must be a finite number, at least 0; not {std}")
    return value, None


def _save_sample(folder: Path) -> Path:
    from skimage.data import astronaut

    from imaging import Picture, write_image
    from imaging.files.atomic import require_writable

    require_writable(folder)
    write_image(path := folder / "astronaut.png", Picture(astronaut()))
    return path


def main() -> None:
    terminal.run_and_exit(app)
