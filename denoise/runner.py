"""The command's loop: read each file, have it processed, write the results and print a line."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from denoise.files import Job, Report, Settings, process
from denoise.paths import Plan
from imaging import terminal
from imaging.atomic import write_bytes
from imaging.batch import run_batch
from imaging.errors import InputError, explain
from imaging.reading import read_bytes


@dataclass
class Runner:
    settings: Settings
    reference: Path | None
    compare: Path | None
    atoms: Path | None
    skip_existing: bool
    as_json: bool
    done: int = 0
    skipped: int = 0

    def run(self, plan: Plan, count: int, scheduler: str | None) -> bool:
        """Return whether every input went well."""
        failed, hints = 0, set()
        with terminal.progress_bar("Denoising") as show:

            def advance(share: float) -> None:
                show((self.done + self.skipped + share) / count)

            settings = replace(self.settings, progress=None if scheduler else advance)
            for report in run_batch(process, settings, self._jobs(plan), scheduler):
                if error := report.record.get("error") or _write(report):
                    terminal.report_failure(report.record["input"], error, self.as_json)
                    failed += 1
                else:
                    self._print(report)
                    hints |= _hints(report)
                self.done += 1
                advance(0)
        for hint in sorted(hints):
            terminal.note(hint)
        if plan.is_batch:
            terminal.note(
                f"{self.done - failed} denoised, {self.skipped} skipped, {failed} failed."
            )
        elif self.skipped:
            terminal.note("Skipped: the output exists.")
        return not failed

    def _jobs(self, plan: Plan) -> Iterator[Job]:
        figures = [str(path) if path else None for path in (self.compare, self.atoms)]
        for source, output in plan:
            if self.skip_existing and output.exists():
                self.skipped += 1
                continue
            names = str(source), str(output)
            try:
                yield Job(*names, read_bytes(source), self._reference_for(source, plan), *figures)
            except InputError as error:
                yield Job(*names, error=str(error))

    def _reference_for(self, source: Path, plan: Plan) -> tuple[bytes, str] | None:
        if (path := self.reference) is None:
            return None
        if path.is_dir():
            roots = [root for root in plan.inputs if root in source.parents] or [source.parent]
            path /= source.relative_to(roots[0])
        return read_bytes(path), str(path)

    def _print(self, report: Report) -> None:
        record = report.record
        if self.as_json:
            terminal.say_json(record)
            return
        terminal.say(_SUMMARY.format(**record))
        terminal.say(f"  Noise: {record['noise']['description']}")
        if report.change:
            terminal.say(_CHANGE.format(*report.change))
        else:
            terminal.say(_SCORES.format(**record))
        for name in list(report.files)[:-1]:
            terminal.say(f"  Saved {name}")


_SUMMARY = "{input} → {output}  ({method}, {seconds:.2f} s)"
_SCORES = "  PSNR {noisy_psnr:.2f} → {psnr:.2f} dB   SSIM {noisy_ssim:.3f} → {ssim:.3f}"
_CHANGE = "  Amount of change, against the input: PSNR {:.2f} dB   SSIM {:.3f}"


def _write(report: Report) -> str | None:
    try:
        for name, content in report.files.items():
            write_bytes(name, content)
    except OSError as error:
        return explain(error)
    return None


def _hints(report: Report) -> set[str]:
    hints = set()
    if report.change:
        hints.add("For true scores, give a clean image with --reference, or use --add-noise.")
    if report.looks_clean:
        hints.add("An input looks far cleaner than --sigma. To test on it, pass --add-noise.")
    return hints
