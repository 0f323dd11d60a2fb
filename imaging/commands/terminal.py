"""Results on stdout; notes, errors and progress on stderr. Users' text is printed as text."""

import csv
import errno
import gc
import io
import json
import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from imaging.errors import EXPECTED, InputError, explain

Value = TypeVar("Value")

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# Imports make many objects and no garbage; Python's usual 700 slows start-up by a sixth.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
# The commands spread their work over threads of their own, which --jobs counts.
_LIBRARY_THREADS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OPENCV_FOR_THREADS_NUM",
)
_reader_has_gone = threading.Event()
_log = logging.getLogger("solvers")  # it says when it is compiling; notes share its level


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that it cannot steer a terminal."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def counted(number: int, one: str, many: str | None = None) -> str:
    """Such as "1 face" or "2,414 faces"."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def write(text: str) -> None:
    """Put text on stdout at once. If its reader has gone, `require_reader` will say so."""
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows's word for it
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        _reader_has_gone.set()


def require_reader() -> None:
    """Call this before each further piece of work."""
    if _reader_has_gone.is_set():
        raise InputError("stopped with files left to do, since nothing reads the output any more")


def say(line: str = "") -> None:
    write(printable(line) + "\n")


def say_json(record: dict[str, Any]) -> None:
    write(json.dumps(record, allow_nan=False) + "\n")


def say_csv(cells: Sequence[object]) -> None:
    """One row, in UTF-8 whatever encoding the system would choose for a pipe."""
    if hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    csv.writer(line := io.StringIO(), lineterminator="\n").writerow(map(_csv_cell, cells))
    write(line.getvalue())


def _csv_cell(cell: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def say_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(map(str.ljust, row, widths)).rstrip())


def note(line: str) -> None:
    """A hint, which `--quiet` silences."""
    _log.info("%s", printable(line))


def warn(line: str, label: str = "warning") -> None:
    print(f"{label}: {printable(line)}", file=sys.stderr, flush=True)


def warn_of_no_effect(reasons: Mapping[str, object]) -> None:
    """For each sentence such as "--seed has no effect without --add-noise", whether it holds."""
    for sentence, holds in reasons.items():
        if holds:
            warn(sentence)


def idle_recursive(recursive: bool, inputs: Iterable[Path]) -> dict[str, bool]:
    has_folder = any(path.is_dir() for path in inputs)
    return {"--recursive has no effect, since no input is a folder": recursive and not has_folder}


def report_failure(source: object, message: str, as_json: bool) -> None:
    """Report one bad input of a batch."""
    warn(message, "error")
    if as_json:
        say_json({"input": str(source), "error": message})


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[..., None]]:
    """Yield a function that takes the fraction done, and optionally a new title.

    The bar shows only on a terminal.
    """
    if not (sys.stderr.isatty() and _log.isEnabledFor(logging.INFO)):
        yield lambda *_: None
        return
    from rich import console, progress

    columns = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeRemainingColumn()
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        *columns,
        console=console.Console(file=sys.stderr, soft_wrap=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        task = bar.add_task(printable(title), total=1)
        yield lambda fraction, text=title: bar.update(
            task, completed=fraction, description=printable(text)
        )


def can_ask() -> bool:
    return sys.stdin is not None and sys.stdin.isatty() and sys.stderr.isatty()


def checked(parse: Callable[..., Value], *values: Any, **keywords: Any) -> Value:
    """Call a library function on options, and turn its refusal into a usage error."""
    try:
        return parse(*values, **keywords)
    except ValueError as error:
        raise UsageError(str(error)) from None


class UsageError(Exception):
    """The command line asks for something that makes no sense."""


def output_style(as_json: bool, as_csv: bool) -> str:
    if as_json and as_csv:
        raise UsageError("give --json or --csv, not both")
    return "json" if as_json else "csv" if as_csv else "text"


def pass_down_jobs(context: typer.Context, jobs: int | None) -> None:
    """Let `--jobs` stand before a subcommand's name too."""
    if jobs and context.invoked_subcommand:
        context.default_map = {context.invoked_subcommand: {"jobs": jobs}}


def _set_quiet(quiet: bool) -> None:
    if quiet:
        _log.setLevel(logging.WARNING)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"sparsight {version('sparsight')}")
        raise typer.Exit


Version = Annotated[
    bool,
    typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
]
Quiet = Annotated[
    bool, typer.Option("--quiet", "-q", callback=_set_quiet, help="No hints and no progress bar.")
]
Jobs = Annotated[
    int | None,
    typer.Option("--jobs", "-j", min=1, metavar="N", help="Threads. [default: one per core]"),
]
UnusedJobs = Annotated[
    int | None,
    typer.Option("--jobs", "-j", min=1, metavar="N", help="No effect: this uses one thread."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON Lines.")]
Recursive = Annotated[bool, typer.Option("--recursive", "-r", help="Look in subfolders too.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run the batch on this Dask cluster.")
]


def example(*lines: str) -> str:
    """The end of a command's help. The tests run it."""
    return "\n  ".join(["\b\nExample:", *lines])  # \b keeps Click from rewrapping it


def new_app() -> typer.Typer:
    return typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,  # plain help loads three times as fast
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr, flush=True)


def run(app: typer.Typer, arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code. Expected failures become one line."""
    _log.handlers, _log.propagate = [_Notes()], False
    _log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            app(arguments)
    except SystemExit as exit_:
        return int(exit_.code or 0)
    except UsageError as error:
        warn(str(error), "error")
        return 2
    except (*EXPECTED, NotImplementedError) as error:
        warn(explain(error), "error")
        return 1
    return 0


def run_and_exit(app: typer.Typer) -> None:
    """A console script's whole life."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    os.environ.update(dict.fromkeys(_LIBRARY_THREADS, "1"))
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    received = _stopping_as_ctrl_c()
    code = run(app)
    if code == 130:  # temporary files are already gone, so do not wait for busy threads
        os._exit(128 + received[0] if received else code)
    gc.freeze()  # or Python would spend a fifth of a second searching what it is about to drop
    sys.exit(code)


def _stopping_as_ctrl_c() -> list[int]:
    """Have SIGTERM and SIGHUP unwind the stack as Ctrl-C does. The list gets the one that came."""
    received: list[int] = []

    def stop(number: int, _: object) -> None:
        if not received:  # a second one must not cut the cleaning short
            received.append(number)
            raise KeyboardInterrupt

    for number in signal.Signals:
        # One that is ignored, as under nohup, stays so.
        if number.name in ("SIGTERM", "SIGHUP") and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, stop)
    return received
