"""The command's loop: read each file, have it processed, write the results and print a line."""

import io
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path

from denoise.command.job import Progress, Report, process
from denoise.command.paths import FilePlan
from denoise.command.pictures import Settings
from denoise.command.sources import Job
from denoise.methods.passes import precompiler
from denoise.options import Options
from denoise.stacks import SLAB_FRAMES
from imaging.commands import terminal
from imaging.commands.batch import run_batch
from imaging.errors import EXPECTED, InputError, explain
from imaging.files.atomic import write_bytes
from imaging.files.formats import TIFF, format_of_name
from imaging.files.reader import open_image, read_bytes, stored_frames
from imaging.files.stack import FRAME
from imaging.files.tiff import ome
from solvers.runtime import thread_count

# A stack of more bytes than this is not sent to one worker whole.
_MAX_WHOLE_BYTES = 2**26


def run(
    plan: FilePlan, count: int, settings: Settings, scheduler: str | None, as_json: bool
) -> bool:
    """Denoise the plan's `count` files. Return whether all went well."""
    done = skipped = failed = 0
    hints: set[str] = set()

    def jobs() -> Iterator[Job]:
        nonlocal skipped
        for source, output in plan:
            if plan.skip_existing and output.exists():
                skipped += 1
            else:
                yield _job(plan, source, output)

    def advance(frames: float = 0, n_frames: int = 1) -> None:
        frame = f" frame {min(int(frames) + 1, n_frames)} of {n_frames}" if n_frames > 1 else ""
        show((done + skipped + frames / n_frames) / count, f"Denoising{frame}")

    with _compiling_ahead(settings.options, scheduler), terminal.progress_bar("Denoising") as show:
        for report in _reports(jobs(), plan, settings, advance, scheduler):
            if error := report.record.get("error") or _write(report):
                terminal.report_failure(report.record["input"], error, as_json)
                failed += 1
            else:
                _print(report, plan.extras, as_json)
                hints |= _hints(report) | _idle_options(report, settings, plan.is_sequence)
            done += 1
            advance()
    for hint in sorted(hints):
        terminal.note(hint)
    if plan.is_batch:
        if others := Counter(kind.name for _, kind in plan.convertibles()):
            passed = ", ".join(terminal.counted(number, name) for name, number in others.items())
            terminal.note(f"Passed over: {passed}. Name one to see how to convert it.")
        terminal.note(f"{done - failed} denoised, {skipped} skipped, {failed} failed.")
    elif skipped:
        terminal.note("Skipped: the output exists.")
    return not failed


def _reports(
    jobs: Iterator[Job],
    plan: FilePlan,
    settings: Settings,
    progress: Progress,
    scheduler: str | None,
) -> Iterator[Report]:
    """On a cluster, a file goes to one worker whole; a large stack or a sequence, in slabs."""
    if plan.is_sequence:
        yield from process(settings, list(jobs), progress, scheduler)
        return

    def from_here(settings: Settings, job: Job) -> list[Report]:
        return list(process(settings, [job], progress, scheduler))

    for stays, some in itertools.groupby(jobs, lambda job: not scheduler or _is_large_stack(job)):
        if stays:
            reports = run_batch(from_here, settings, some)
        else:
            reports = run_batch(_process_on_worker, settings, map(_packed, some), scheduler)
        yield from itertools.chain.from_iterable(reports)


def _process_on_worker(settings: Settings, job: Job) -> list[Report]:
    return list(process(settings, [job]))


def _compiling_ahead(options: Options, scheduler: str | None) -> AbstractContextManager[None]:
    """A spare core can compile the nonlocal passes while this process gets ready for them."""
    worthwhile = options.method == "nonlocal" and not options.fast and not scheduler
    has_spare_core = thread_count(options.n_jobs) > 1
    return precompiler.running() if worthwhile and has_spare_core else nullcontext()


def _job(plan: FilePlan, source: Path, output: Path) -> Job:
    others = plan.reference_for(source), plan.stds, plan.saved_stds
    reference, stds, saved_stds = (str(path) if path else None for path in others)
    figures = {flag: str(path) for flag, path in plan.figures.items()}
    renamed = plan.outputs_beside(source, output, _linked_files(source))
    return Job(str(source), str(output), reference, stds, saved_stds, figures, renamed)


def _print(report: Report, extras: Iterable[Path], as_json: bool) -> None:
    record = report.record
    if report.warning:
        terminal.warn(report.warning)
    if as_json:
        terminal.say_json(record)
        return
    terminal.say(_SUMMARY.format(**record))
    terminal.say(f"  Noise: {record['noise']['description']}")
    if report.became_floats:
        terminal.say("  Written as 32-bit floats, since whole numbers cannot hold so few counts")
    if report.measures and "pages" in record:
        how = _how_joined(report.measures.n_joint, record["pages"], report.axis)
        terminal.say(f"  {record['pages']} frames, {how}; the scores are their means")
    elif record["joint"]:
        terminal.say("  Denoised jointly with its neighbours")
    if report.measures and report.measures.change:
        terminal.say(_CHANGE.format(*report.measures.change))
    else:
        terminal.say(_SCORES.format(**record))
    for name in extras:
        terminal.say(f"  Saved {name}")


_SUMMARY = "{input} → {output}  ({method}, {seconds:.2f} s)"
_SCORES = "  PSNR {noisy_psnr:.2f} → {psnr:.2f} dB   SSIM {noisy_ssim:.3f} → {ssim:.3f}"
_CHANGE = "  Amount of change, against the input: PSNR {:.2f} dB   SSIM {:.3f}"


def _how_joined(n_joint: int, n_frames: int, axis: str) -> str:
    if not n_joint:
        return "denoised separately"
    words = "denoised jointly" if n_joint == n_frames else f"{n_joint} of them denoised jointly"
    is_named = axis != FRAME and axis.replace(" ", "").isalpha()
    return f"{words} along {axis}" if is_named else words


def _linked_files(source: Path) -> set[str]:
    """The files that an OME-TIFF names. Any fault in reading it is reported when it is read."""
    if format_of_name(source) is not TIFF or not source.is_file():
        return set()
    try:
        with source.open("rb") as file:
            return ome.linked_files(file)
    except OSError:
        return set()


def _is_large_stack(job: Job) -> bool:
    kind = format_of_name(job.source)
    if not Path(job.source).is_file() or (kind and not kind.holds_stacks):
        return False
    try:
        with open_image(job.source) as file:
            n_frames = len(stored_frames(file, job.source))
            n_bytes = file.seek(0, io.SEEK_END)
    except EXPECTED:
        return False  # its worker reports it
    return n_frames > SLAB_FRAMES or (n_frames > 1 and n_bytes > _MAX_WHOLE_BYTES)


def _packed(job: Job) -> Job:
    """The job for another machine."""
    contents: dict[str, bytes | InputError] = {}
    for name in filter(None, [job.source, job.reference, job.stds]):
        try:
            contents[name] = read_bytes(name)
        except InputError as error:
            contents[name] = error
    return replace(job, contents=contents)


def _write(report: Report) -> str | None:
    try:
        for name, content in report.files.items():
            write_bytes(name, content, made_from=[report.record["input"]])
    except OSError as error:
        return explain(error)
    return None


def _idle_options(report: Report, settings: Settings, is_sequence: bool) -> set[str]:
    """Hints on the options that this input gave nothing to do."""
    record, options = report.record, settings.options
    idle = {
        "--quality has no effect on an output that is not JPEG, HEIC or AVIF.": settings.quality
        and not report.is_lossy,
        "--pages has no effect on an image of one frame.": options.pages != "auto"
        and not ("pages" in record or is_sequence),
        "--chroma has no effect on a grey image.": options.chroma != 1
        and report.measures
        and report.measures.is_grey,
        "--solver has no effect on a colour image, without --best or --method.": (
            options.solver_is_idle_on_colour and len(record["noise"]["sigmas"]) == 3
        ),
        "--solver has no effect on frames that are denoised jointly.": options.solver != "omp"
        and record["joint"],
    }
    return {hint for hint, holds in idle.items() if holds}


def _hints(report: Report) -> set[str]:
    hints = set()
    if report.left_alone:
        names = ", ".join(report.left_alone)
        hints.add(f"Left alone, as errors, weights or flags beside the image: {names}.")
    if report.measures and report.measures.change:
        hints.add("For true scores, give a clean image with --reference, or use --add-noise.")
    if report.measures and report.measures.looks_clean and report.measures.is_deep:
        hints.add("--sigma is on a scale of 0 to 255. For a file's own values, use --std.")
    elif report.measures and report.measures.looks_clean:
        hints.add(
            "An input looks far cleaner than the noise given. To test on it, pass --add-noise."
        )
    return hints
