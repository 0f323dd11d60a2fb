"""From noisy files to denoised ones, as one chain of generators.

Each step draws on the one before it only as far as it must, which is what bounds the memory.
"""

import functools
import io
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from denoise.command import depth, figures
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
from denoise.noise.report import NoiseReport, as_json, stds_of
from denoise.pipeline import Outcome, Page
from denoise.stacks.axes import joint_axis
from denoise.stacks.slabs import DenoisedSlab, Slab, blended, denoise_slab, slabs_of
from imaging.commands.batch import run_batch
from imaging.errors import EXPECTED, ClusterError, InputError, explain, is_full_disk
from imaging.files.atomic import replacing
from imaging.files.formats import TIFF, Format, Target, format_of_name
from imaging.files.picture import Array, Picture
from imaging.files.reader import format_of_file, one_picture, open_image, stored_pages
from imaging.files.stack import Stack, StackError, in_file_order
from imaging.files.writer import require_fit, save_pictures

# Takes how many of a file's pages are done, with a fraction, and their number.
Progress = Callable[[float, int], None]


@dataclass(frozen=True, eq=False)
class Job:
    """The names of one input, and of what to make from it."""

    source: str
    output: str
    reference: str | None = None
    stds: str | None = None  # the image of `--std`
    saved_stds: str | None = None  # what `--save-std` writes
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
    became_floats: bool = False  # though its input has integers, and no depth was asked for


@dataclass(frozen=True, eq=False)
class _Source:
    """What opening a job's input showed."""

    job: Job
    target: Target
    n_pages: int
    n_frames: int  # its pages, less any transparency masks
    axis: str  # along which they may help each other
    middle: int  # the page that the figures show
    may_need_floats: bool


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
    with _opened(job, settings.quality) as (pages, references, stds, target):
        axis = joint_axis(
            pages, lambda number: page_of(pages[number]), settings.options.pages == "joint"
        )
        order = [(i, number) for i, line in enumerate(pages.lines_along(axis)) for number in line]
        masks = pages.masks_by_image()
        middle = list(masks)[(len(order) - 1) // 2]
        read = functools.lru_cache(1)(pages.read)  # a photo is decoded once
        few = not settings.depth and depth.may_need_floats(read(middle), target)
        source = _Source(job, target, len(pages), len(order), axis, middle, few)
        if few or settings.depth:
            settings = replace(settings, options=replace(settings.options, unrounded=True))
        for rank, (line, number) in enumerate(order):
            picture, reference = read(number), references[number] if references else None
            its_stds = stds[number % len(stds)] if stds else None
            if intent := picture.metadata.get("intent"):
                raise InputError(
                    f"{job.source}: its header says that it holds {intent}; left alone"
                )
            dtype = depth.asked_type(picture.pixels.dtype, settings.depth)
            blank = np.broadcast_to(np.zeros((), dtype), picture.pixels.shape)
            require_fit(replace(picture, pixels=blank), target)
            others = {"the mask": settings.mask}
            others |= {
                name: x.pixels
                for name, x in [(job.reference, reference), (job.stds, its_stds)]
                if name and x
            }
            _require_match(job.source, picture, others)
            its_masks = {each: pages[each] for each in masks[number]}
            noisy = prepared(picture, reference, its_stds, settings, rng)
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
    noises: dict[int, tuple[Picture, NoiseReport]] = {}
    became_floats = None

    @contextmanager
    def created(name: str) -> Iterator[BinaryIO]:
        """On another machine, a file goes back in the report."""
        with (
            replacing(name, made_from=[job.source])
            if job.contents is None
            else io.BytesIO() as file
        ):
            yield file
            if isinstance(file, io.BytesIO):
                unwritten[name] = file.getvalue()

    def numbered() -> Iterator[tuple[int, Picture]]:
        nonlocal became_floats
        for frame, outcome, measures in scored:
            picture = frame.noisy.picture
            if became_floats is None:  # the first frame decides for all
                became_floats = source.may_need_floats and depth.needs_floats(outcome)
            of_frames.append(measures)
            left_alone.update(dict.fromkeys(picture.metadata.get("left_alone", ())))
            for flag, name in job.figures.items() if frame.number == source.middle else ():
                with created(name) as file:
                    file.write(figures.drawn(flag, name, frame.noisy, outcome, measures))
            dtype = depth.asked_type(picture.pixels.dtype, 32 if became_floats else settings.depth)
            result = restored(frame.noisy, outcome, dtype, source.target)
            if job.saved_stds:
                noises[frame.number] = (
                    replace(result, pixels=np.empty(0), alpha=None),
                    measures.physical_noise,
                )
            yield frame.number, result
            yield from frame.masks.items()

    with created(job.output) as file:
        warning = save_pictures(file, in_file_order(numbered()), source.target)
    if job.saved_stds:
        with created(job.saved_stds) as file:
            target = Target(job.saved_stds, format_of_name(job.saved_stds) or TIFF)
            save_pictures(file, (_std_picture(*noises[i]) for i in sorted(noises)), target)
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
        bool(became_floats),
    )


def _std_picture(like: Picture, noise: NoiseReport) -> Picture:
    """The noise at each pixel, with the picture's geometry and axes."""
    stds = stds_of(noise)
    if like.metadata.get("needs_integers"):
        return Picture(stds)
    metadata = like.metadata | {"scaling": (1.0, 0.0), "history": "The noise that sparsight found"}
    return Picture(stds[..., 0] if stds.shape[2] == 1 else stds, metadata=metadata)


@contextmanager
def _opened(
    job: Job, quality: int | None
) -> Iterator[tuple[Stack, Stack | None, Stack | None, Target]]:
    """The pages of the input, of any reference and of any `--std`; and the file to write."""

    def open_input(name: str) -> BinaryIO:
        if isinstance(content := None if job.contents is None else job.contents[name], InputError):
            raise content
        return files.enter_context(open_image(name, content))

    with ExitStack() as files:
        file = open_input(job.source)
        kind, named = format_of_file(file, job.source), format_of_name(job.output)
        if named and named != format_of_name(job.source):  # a wrong extension stays wrong
            kind = named
        pages = _pages(file, job.source, kind)
        references = (
            _pages(open_input(job.reference), job.reference, kind) if job.reference else None
        )
        stds = stored_pages(open_input(job.stds), job.stds) if job.stds else None
        for name, other in (job.reference, references), (job.stds, stds):
            if other and len(other) != len(pages) and not (other is stds and len(other) == 1):
                raise InputError(
                    f"{name} has {len(other)} pages, but {job.source} has {len(pages)}"
                )
        yield pages, references, stds, Target(job.output, kind, job.renamed, quality)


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


def _require_match(source: str, picture: Picture, others: Mapping[str, Array | None]) -> None:
    """Each of the others must have the picture's size, and be grey or have its channels."""
    shape = np.atleast_3d(picture.pixels).shape
    for name, other in others.items():
        its_shape = shape if other is None else np.atleast_3d(other).shape
        if its_shape[:2] != shape[:2]:
            theirs, ours = ("{1}×{0}".format(*each) for each in (its_shape, shape))
            raise InputError(f"{name} is {theirs}, but {source} is {ours}")
        if its_shape[2] not in (1, shape[2]):
            kinds = {1: "is grey", 3: "is in colour"}
            theirs, ours = (kinds.get(x[2], f"has {x[2]} bands") for x in (its_shape, shape))
            raise InputError(f"{name} {theirs}, but {source} {ours}")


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
