"""From noisy files to denoised ones, as one chain of generators.

Each step draws on the one before it only as far as it must, which is what bounds the memory.
"""

import io
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO

import numpy as np

from denoise.command import depth, figures
from denoise.command.pictures import (
    Measures,
    Settings,
    measured,
    pooled,
    restored,
)
from denoise.command.sources import Job, Source, SourceFrame, frames_in, output_type
from denoise.noise.report import NoiseReport, as_json, stds_of
from denoise.pipeline import Frame, Outcome
from denoise.stacks import DenoisedSlab, Slab, blended, denoise_slab, slabs_of
from imaging.commands.batch import run_batch
from imaging.errors import EXPECTED, ClusterError, encoding, explain, is_full_disk
from imaging.files.atomic import replacing
from imaging.files.formats import RAW, TIFF, Target, format_of_name
from imaging.files.picture import Picture
from imaging.files.stack import in_file_order, parted
from imaging.files.writer import save_pictures

# Takes how many of a file's frames are done, with a fraction, and their number.
Progress = Callable[[float, int], None]


@dataclass(frozen=True)
class Report:
    record: dict[str, Any]  # the JSON line
    measures: Measures | None = None
    warning: str | None = None
    files: dict[str, bytes] = field(default_factory=dict)  # still to be written, in this order
    axis: str = ""  # along which its frames could help each other
    is_lossy: bool = False  # its format takes a quality
    left_alone: tuple[str, ...] = ()  # the images beside its frames that were copied
    became_floats: bool = False  # though its input has integers, and no depth was asked for


def process(
    settings: Settings,
    jobs: Sequence[Job],
    progress: Progress | None = None,
    scheduler: str | None = None,
) -> Iterator[Report]:
    """Denoise the images of these files as one series. A `scheduler`'s cluster takes the slabs."""
    rng, pending = np.random.default_rng(settings.seed), dict.fromkeys(jobs)
    unreadable: list[Report] = []

    def failure(job: Job, error: Exception) -> Report:
        if isinstance(error, ClusterError) or (job.contents is not None and is_full_disk(error)):
            raise error  # the fault of a worker, and not of the file
        del pending[job]
        return Report({"input": job.source, "error": explain(error, job.source)})

    def frames_of(job: Job) -> Iterator[SourceFrame]:
        """A file that cannot be opened is left out of the series."""
        try:
            return itertools.chain([next(frames := frames_in(job, settings, rng))], frames)
        except EXPECTED as error:
            unreadable.append(failure(job, error))
            return iter(())

    frames = itertools.chain.from_iterable(map(frames_of, jobs))
    denoised = _denoised(frames, progress, scheduler)  # estimate, normalise, code and restore
    scored = (
        (frame, result, measured(frame.noisy, result, settings)) for frame, result in denoised
    )
    try:
        for source, of_one_file in itertools.groupby(scored, lambda each: each[0].source):
            yield _written(source, of_one_file, settings)
            del pending[source.job]
    except EXPECTED as error:
        yield from (failure(job, error) for job in list(pending))
    yield from unreadable


def _denoised(
    frames: Iterable[SourceFrame], progress: Progress | None, scheduler: str | None
) -> Iterator[tuple[SourceFrame, Outcome]]:
    """Related frames go through the pipeline together, a slab at a time."""
    waiting: deque[SourceFrame] = deque()

    def taken(frame: SourceFrame) -> Frame:
        waiting.append(frame)
        return frame.noisy.frame

    def show(more: float) -> None:
        if progress:
            progress(waiting[0].rank + more, waiting[0].source.n_images)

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
    source: Source, scored: Iterable[tuple[SourceFrame, Outcome, Measures]], settings: Settings
) -> Report:
    """Write one file, and the figures of its middle frame."""
    job, of_frames = source.job, []
    unwritten: dict[str, bytes] = {}
    left_alone: dict[str, None] = {}
    noises: list[tuple[Sequence[int], Picture, NoiseReport]] = []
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
            has_help = measures.n_joint or (len(frame.numbers) > 1 and outcome.noise.sigma)
            of_frames.append(replace(measures, n_joint=len(frame.numbers) if has_help else 0))
            left_alone.update(dict.fromkeys(picture.metadata.get("left_alone", ())))
            for flag, name in (
                job.figures.items() if frame.rank == (source.n_images - 1) // 2 else ()
            ):
                with created(name) as file:
                    file.write(figures.drawn(flag, name, frame.noisy, outcome, measures))
            dtype = output_type(picture, source, 32 if became_floats else settings.depth)
            stored = picture.pixels.dtype if source.develops else dtype
            result = restored(frame.noisy, outcome, stored, source.target)
            if job.saved_stds:
                bare = replace(result, pixels=np.empty(0), alpha=None)
                noises.append((frame.numbers, bare, measures.physical_noise))
            if source.develops:
                with encoding(job.output, source.target.format.name):
                    result = RAW.load("raw:developed")(result, 8 * dtype.itemsize)
            yield from zip(frame.numbers, parted(result, len(frame.numbers)), strict=True)
            yield from frame.masks.items()

    with created(job.output) as file:
        warning = save_pictures(file, in_file_order(numbered()), source.target)
    if job.saved_stds:
        with created(job.saved_stds) as file:
            target = Target(job.saved_stds, format_of_name(job.saved_stds) or TIFF)
            stds = (
                pair
                for numbers, like, noise in noises
                for pair in zip(
                    numbers, parted(_std_picture(like, noise), len(numbers)), strict=True
                )
            )
            save_pictures(
                file, in_file_order(stds, sorted(i for x in noises for i in x[0])), target
            )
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
    if like.metadata.get("needs_integers") or like.format == "RAW":
        return Picture(stds)
    metadata = like.metadata | {"scaling": (1.0, 0.0), "history": "The noise that sparsight found"}
    return Picture(stds[..., 0] if stds.shape[2] == 1 else stds, metadata=metadata)


def _record(source: Source, measures: Measures, method: str) -> dict[str, Any]:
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
    return record | {"pages": source.n_frames} if source.n_frames > 1 else record
