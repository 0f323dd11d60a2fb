"""From noisy files to denoised ones, as one chain of generators.

Each step draws on the one before it only as far as it must, which is what bounds the memory.
"""

import io
import itertools
import math
import pickle
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from denoise.command import figures
from denoise.command.pictures import (
    Measures,
    NoisyPicture,
    Settings,
    measured,
    page_of,
    pooled,
    prepared,
    restored,
)
from denoise.noise.report import as_json
from denoise.pipeline import Outcome, Page
from denoise.stacks.axes import joint_axis
from denoise.stacks.slabs import DenoisedSlab, Slab, blended, denoise_slab, slabs_of
from imaging.commands.batch import run_batch
from imaging.errors import EXPECTED, ClusterError, InputError, explain, is_full_disk
from imaging.files.atomic import replacing
from imaging.files.formats import Format, Target, format_of_name
from imaging.files.picture import Array, Picture
from imaging.files.reader import format_of_file, one_picture, open_image, stored_pages
from imaging.files.stack import Stack, StackError
from imaging.files.writer import require_fit, save_pictures

# Takes how many of a file's pages are done, with a fraction, and their number.
Progress = Callable[[float, int], None]


@dataclass(frozen=True, eq=False)
class Job:
    """The names of one input, and of what to make from it."""

    source: str
    output: str
    reference: str | None = None
    figures: dict[str, str] = field(default_factory=dict)  # by the flag that asks for each
    renamed: dict[str, str] = field(default_factory=dict)  # the outputs of its OME-TIFF set
    # For a machine with no access to the inputs: each one's content, or why it cannot be read.
    contents: dict[str, bytes | InputError] | None = None


@dataclass(frozen=True)
class Report:
    record: dict[str, Any]  # the JSON line
    measures: Measures | None = None
    warning: str | None = None
    files: dict[str, bytes] = field(default_factory=dict)  # still to be written, in this order
    axis: str = ""  # along which its pages could help each other
    is_lossy: bool = False  # its format takes a quality
    left_alone: tuple[str, ...] = ()  # the images beside its pages that were copied


@dataclass(frozen=True, eq=False)
class _Source:
    """What opening a job's input showed."""

    job: Job
    target: Target
    n_pages: int
    n_frames: int  # its pages, less any transparency masks
    axis: str  # along which they may help each other
    middle: int  # the page that the figures show


class _Frame(NamedTuple):
    """One image on its way from a file to a file."""

    source: _Source
    number: int  # of its page
    rank: int  # in the order of denoising
    line: int  # along the source's axis; only the frames of one line help each other
    masks: dict[int, Picture]  # the transparency masks that go with it, by their pages
    noisy: NoisyPicture


def process(
    settings: Settings,
    jobs: Sequence[Job],
    progress: Progress | None = None,
    scheduler: str | None = None,
) -> list[Report]:
    """Denoise the images of these files as one series. A `scheduler`'s cluster takes the slabs."""
    rng, reports = np.random.default_rng(settings.seed), []
    frames = (frame for job in jobs for frame in _read(job, settings, rng))
    denoised = _denoised(frames, progress, scheduler)  # estimate, normalise, code and restore
    scored = (
        (frame, result, measured(frame.noisy, result, settings)) for frame, result in denoised
    )
    try:
        for source, of_one_file in itertools.groupby(scored, lambda each: each[0].source):
            reports.append(_written(source, of_one_file, settings))
    except ClusterError:
        raise
    except EXPECTED as error:
        if jobs[0].contents is not None and is_full_disk(error):
            raise  # the fault of this worker, and not of the file
        for job in jobs[len(reports) :]:
            reports.append(Report({"input": job.source, "error": explain(error, job.source)}))
    return reports


def _read(job: Job, settings: Settings, rng: np.random.Generator) -> Iterator[_Frame]:
    """A file's images, line after line along the axis on which they are most alike."""
    with _opened(job, settings.quality) as (pages, references, target):
        axis = joint_axis(
            pages, lambda number: page_of(pages[number]), settings.options.pages == "joint"
        )
        order = [(i, number) for i, line in enumerate(pages.lines_along(axis)) for number in line]
        masks = _masks_by_image(pages)
        middle = list(masks)[(len(order) - 1) // 2]
        source = _Source(job, target, len(pages), len(order), axis, middle)
        for rank, (line, number) in enumerate(order):
            picture, reference = pages[number], references[number] if references else None
            if intent := picture.metadata.get("intent"):
                raise InputError(
                    f"{job.source}: its header says that it holds {intent}; left alone"
                )
            require_fit(picture, target)
            _require_match(job, picture, reference, settings.mask)
            its_masks = {each: pages[each] for each in masks[number]}
            noisy = prepared(picture, reference, settings, rng)
            yield _Frame(source, number, rank, line, its_masks, noisy)


def _denoised(
    frames: Iterable[_Frame], progress: Progress | None, scheduler: str | None
) -> Iterator[tuple[_Frame, Outcome]]:
    """Related frames go through the pipeline together, a slab at a time."""
    waiting: deque[_Frame] = deque()

    def taken(frame: _Frame) -> Page:
        waiting.append(frame)
        return frame.noisy.page

    def show(more: float) -> None:
        if progress:
            progress(waiting[0].rank + more, waiting[0].source.n_frames)

    # Frames of another depth have another sigma, and so slabs of their own.
    runs = itertools.groupby(frames, lambda frame: (frame.line, frame.noisy.options))
    slabs = (slab for (_, options), run in runs for slab in slabs_of(map(taken, run), options))
    if scheduler:
        results = run_batch(_denoise_on_worker, None, slabs, scheduler)
    else:
        results = (denoise_slab(slab, show) for slab in slabs)
    for outcome in blended(results):
        show(1)
        yield waiting.popleft(), outcome


def _denoise_on_worker(_: None, slab: Slab) -> DenoisedSlab:
    return denoise_slab(slab)


def _written(
    source: _Source, scored: Iterable[tuple[_Frame, Outcome, Measures]], settings: Settings
) -> Report:
    """Write one file, and the figures of its middle frame."""
    job, of_frames = source.job, []
    unwritten: dict[str, bytes] = {}
    left_alone: dict[str, None] = {}

    @contextmanager
    def created(name: str) -> Iterator[BinaryIO]:
        """On another machine, a file goes back in the report."""
        with replacing(name) if job.contents is None else io.BytesIO() as file:
            yield file
            if isinstance(file, io.BytesIO):
                unwritten[name] = file.getvalue()

    def numbered() -> Iterator[tuple[int, Picture]]:
        for frame, outcome, measures in scored:
            of_frames.append(measures)
            left_alone.update(dict.fromkeys(frame.noisy.picture.metadata.get("left_alone", ())))
            for flag, name in job.figures.items() if frame.number == source.middle else ():
                with created(name) as file:
                    file.write(figures.drawn(flag, name, frame.noisy, outcome, measures))
            yield frame.number, restored(frame.noisy, outcome)
            yield from frame.masks.items()

    with created(job.output) as file:
        warning = save_pictures(file, _in_file_order(numbered()), source.target)
    measures = pooled(of_frames)
    record = _record(source, measures, settings.options.method)
    return Report(
        record,
        measures,
        warning,
        unwritten,
        source.axis,
        bool(source.target.format.quality),
        tuple(left_alone),
    )


@contextmanager
def _opened(job: Job, quality: int | None) -> Iterator[tuple[Stack, Stack | None, Target]]:
    """The pages of the input and of any reference, and the file that is to be written."""

    def open_input(name: str) -> BinaryIO:
        if isinstance(content := None if job.contents is None else job.contents[name], InputError):
            raise content
        return files.enter_context(open_image(name, content))

    with ExitStack() as files:
        file = open_input(job.source)
        kind, named = format_of_file(file, job.source), format_of_name(job.output)
        if named and named != format_of_name(job.source):  # a wrong extension stays wrong
            kind = named
        pages, references = _pages(file, job.source, kind), None
        if job.reference:
            references = _pages(open_input(job.reference), job.reference, kind)
        if references and len(references) != len(pages):
            counts = f"{len(references)} pages, but {job.source} has {len(pages)}"
            raise InputError(f"{job.reference} has {counts}")
        yield pages, references, Target(job.output, kind, job.renamed, quality)


def _pages(file: BinaryIO, name: str, kind: Format) -> Stack:
    """An input, as an output of that format can take it."""
    if kind.holds_any_samples:  # CMYK and the like stay as stored; others get them as they display
        return stored_pages(file, name)
    try:
        return Stack.of(one_picture(file, name))
    except StackError:
        if kind.holds_stacks:
            return stored_pages(file, name)
        raise InputError(f"{name} is a stack, which {kind} cannot hold; write a .tif") from None


def _masks_by_image(pages: Stack) -> dict[int, list[int]]:
    """For each image's page, in order, the pages of the transparency masks that follow it."""
    masks: dict[int, list[int]] = {number: [] for number, at in enumerate(pages.coordinates) if at}
    image = min(masks)
    for number in range(len(pages)):
        if number in masks:
            image = number
        else:
            masks[image].append(number)
    return masks


def _require_match(
    job: Job, picture: Picture, reference: Picture | None, mask: Array | None
) -> None:
    shape, clean = np.atleast_3d(picture.pixels).shape, reference.pixels if reference else None
    for name, other in [("the mask", mask), (job.reference, clean)]:
        if other is not None and other.shape[:2] != shape[:2]:
            sizes = ["{1}×{0}".format(*each) for each in (other.shape, shape)]
            raise InputError(f"{name} is {sizes[0]}, but {job.source} is {sizes[1]}")
    if reference and (count := np.atleast_3d(reference.pixels).shape[2]) not in (1, shape[2]):
        theirs, ours = (
            {1: "is grey", 3: "is in colour"}.get(n, f"has {n} bands") for n in (count, shape[2])
        )
        raise InputError(f"{job.reference} {theirs}, but {job.source} {ours}")


def _in_file_order(numbered: Iterable[tuple[int, Picture]]) -> Iterator[Picture]:
    """Pixels that come early wait in a temporary file, so that memory does not grow."""
    with ExitStack() as cleanup:
        spool, early, due = None, {}, 0
        for number, picture in numbered:
            if number != due:
                spool = spool or cleanup.enter_context(tempfile.TemporaryFile())
                bare = replace(picture, pixels=np.empty(0), alpha=None)
                early[number] = bare, spool.seek(0, io.SEEK_END)
                pickle.dump((picture.pixels, picture.alpha), spool)
                continue
            yield picture
            due += 1
            while spool and due in early:
                bare, offset = early.pop(due)
                spool.seek(offset)
                pixels, alpha = pickle.load(spool)
                yield replace(bare, pixels=pixels, alpha=alpha)
                due += 1


def _record(source: _Source, measures: Measures, method: str) -> dict[str, Any]:
    keys = "psnr", "ssim", "noisy_psnr", "noisy_ssim"
    named = zip(keys, measures.scores or [math.nan] * 4, strict=True)
    record = {
        "input": source.job.source,
        "output": source.job.output,
        "method": method,
        "sigma": round(measures.sigma, 9),
        "seconds": round(measures.seconds, 4),
        # JSON has no infinity, so equal images get a PSNR that no other pair can.
        **{key: None if math.isnan(value) else min(value, 999.0) for key, value in named},
        "noise": as_json(measures.noise, measures.physical_noise),
        "joint": measures.n_joint > 0,
    }
    return record | {"pages": source.n_pages} if source.n_pages > 1 else record
