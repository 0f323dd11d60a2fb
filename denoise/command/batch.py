"""The command's loop: read each file, have it processed, write the results and print a line."""

import io
import itertools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

from denoise.command.files import Job, Report, process
from denoise.command.paths import Plan
from denoise.command.pictures import Settings
from denoise.methods.passes import precompiler
from denoise.options import Options
from denoise.stacks.slabs import SLAB_PAGES
from imaging.commands import terminal
from imaging.commands.batch import run_batch
from imaging.errors import EXPECTED, InputError, explain
from imaging.files.atomic import write_bytes
from imaging.files.formats import TIFF, format_of_name
from imaging.files.reader import open_image, read_bytes, stored_pages
from imaging.files.stack import PAGE
from imaging.files.tiff import ome
from solvers.runtime import thread_count

# A stack of more bytes than this is not sent to one worker whole.
_MAX_WHOLE_BYTES = 2**26


@dataclass
class Runner:
    settings: Settings
    reference: Path | None
    figures: dict[str, Path]  # by the name of the flag that asks for each
    skip_existing: bool
    as_json: bool
    done: int = 0
    skipped: int = 0

    def run(self, plan: Plan, count: int, scheduler: str | None) -> bool:
        """Return whether every input went well."""
        failed, hints = 0, set()
        with self._compiling_ahead(scheduler), terminal.progress_bar("Denoising") as show:

            def advance(done: float = 0, n_pages: int = 1) -> None:
                page = f" page {min(int(done) + 1, n_pages)} of {n_pages}" if n_pages > 1 else ""
                show((self.done + self.skipped + done / n_pages) / count, f"Denoising{page}")

            for report in self._reports(self._jobs(plan, advance), scheduler):
                if error := report.record.get("error") or _write(report):
                    terminal.report_failure(report.record["input"], error, self.as_json)
                    failed += 1
                else:
                    self._print(report)
                    hints |= _hints(report) | _idle_options(report, self.settings.options)
                self.done += 1
                advance()
        for hint in sorted(hints):
            terminal.note(hint)
        if plan.is_batch:
            terminal.note(
                f"{self.done - failed} denoised, {self.skipped} skipped, {failed} failed."
            )
        elif self.skipped:
            terminal.note("Skipped: the output exists.")
        return not failed

    def _reports(self, jobs: Iterator[Job], scheduler: str | None) -> Iterator[Report]:
        """On a cluster, a file goes to one worker whole, and a large stack to all in slabs."""
        if not scheduler:
            yield from run_batch(process, self.settings, jobs)
            return
        for is_large, some in itertools.groupby(jobs, _is_large_stack):
            if is_large:
                in_slabs = (replace(job, scheduler=scheduler) for job in some)
                yield from run_batch(process, self.settings, in_slabs)
            else:
                yield from run_batch(process, self.settings, map(_packed, some), scheduler)

    def _compiling_ahead(self, scheduler: str | None) -> AbstractContextManager[None]:
        """A spare core can compile the nonlocal passes while this process codes the patches."""
        options = self.settings.options
        worthwhile = options.method == "nonlocal" and not options.fast and not scheduler
        has_spare_core = thread_count(options.n_jobs) > 1
        return precompiler.running() if worthwhile and has_spare_core else nullcontext()

    def _jobs(self, plan: Plan, progress: Callable[[float, int], None]) -> Iterator[Job]:
        for source, output in plan:
            if self.skip_existing and output.exists():
                self.skipped += 1
                continue
            clean = self._reference_for(source, plan)
            reference = str(clean) if clean else None
            figures = {flag: str(path) for flag, path in self.figures.items()}
            renamed = plan.outputs_beside(source, output, _linked_files(source))
            yield Job(str(source), str(output), reference, figures, renamed, progress=progress)

    def _reference_for(self, source: Path, plan: Plan) -> Path | None:
        if self.reference is None or not self.reference.is_dir():
            return self.reference
        roots = [root for root in plan.inputs if root in source.parents] or [source.parent]
        return self.reference / source.relative_to(roots[0])

    def _print(self, report: Report) -> None:
        record = report.record
        if report.warning:
            terminal.warn(report.warning)
        if self.as_json:
            terminal.say_json(record)
            return
        terminal.say(_SUMMARY.format(**record))
        terminal.say(f"  Noise: {record['noise']['description']}")
        if report.measures and "pages" in record:
            how = _how_joined(report.measures.n_joint, record["pages"], report.axis)
            terminal.say(f"  {record['pages']} pages, {how}; the scores are their means")
        if report.measures and report.measures.change:
            terminal.say(_CHANGE.format(*report.measures.change))
        else:
            terminal.say(_SCORES.format(**record))
        for name in self.figures.values():
            terminal.say(f"  Saved {name}")


_SUMMARY = "{input} → {output}  ({method}, {seconds:.2f} s)"
_SCORES = "  PSNR {noisy_psnr:.2f} → {psnr:.2f} dB   SSIM {noisy_ssim:.3f} → {ssim:.3f}"
_CHANGE = "  Amount of change, against the input: PSNR {:.2f} dB   SSIM {:.3f}"


def _how_joined(n_joint: int, n_pages: int, axis: str) -> str:
    if not n_joint:
        return "denoised separately"
    some = f"{n_joint} of them " * (n_joint < n_pages)
    return f"{some}denoised jointly" + f" along {axis}" * axis.isalpha() * (axis != PAGE)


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
            n_pages = len(stored_pages(file, job.source))
            n_bytes = file.seek(0, io.SEEK_END)
    except EXPECTED:
        return False  # its worker reports it
    return n_pages > SLAB_PAGES or (n_pages > 1 and n_bytes > _MAX_WHOLE_BYTES)


def _packed(job: Job) -> Job:
    """The job for another machine."""
    try:
        contents = {name: read_bytes(name) for name in filter(None, [job.source, job.reference])}
    except InputError as error:
        return replace(job, progress=None, error=str(error))
    return replace(job, progress=None, contents=contents)


def _write(report: Report) -> str | None:
    try:
        for name, content in report.files.items():
            write_bytes(name, content)
    except OSError as error:
        return explain(error)
    return None


def _idle_options(report: Report, options: Options) -> set[str]:
    """Hints on the options that this input gave nothing to do."""
    record = report.record
    idle = {
        "--pages has no effect on an image of one page.": options.pages != "auto"
        and "pages" not in record,
        "--chroma has no effect on a grey image.": options.chroma != 1
        and len(record["noise"]["sigmas"]) == 1,
        "--solver has no effect on pages that are denoised jointly.": options.solver != "omp"
        and record["joint"],
    }
    return {hint for hint, holds in idle.items() if holds}


def _hints(report: Report) -> set[str]:
    hints = set()
    if report.measures and report.measures.change:
        hints.add("For true scores, give a clean image with --reference, or use --add-noise.")
    if report.measures and report.measures.looks_clean:
        hints.add("An input looks far cleaner than --sigma. To test on it, pass --add-noise.")
    return hints
