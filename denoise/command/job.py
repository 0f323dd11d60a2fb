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
from typing import Any, BinaryIO, NamedTuple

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


class _FrameNoise(NamedTuple):
    numbers: Sequence[int]  # as a `SourceFrame` has them
    like: Picture  # the result, without its pixels
    report: NoiseReport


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
    """Write one file, the figures of its middle frame, and its noise."""
    job, of_frames = source.job, []
    unwritten: dict[str, bytes] = {}
    left_alone: dict[str, None] = {}
    noises: list[_FrameNoise] = []
    became_floats = None

    def numbered() -> Iterator[tuple[int, Picture]]:
        nonlocal became_floats
        for frame, outcome, measures in scored:
            if became_floats is None:  # the first frame decides for all
                became_floats = source.may_need_floats and depth.needs_floats(outcome)
            has_help = measures.n_joint or (len(frame.numbers) > 1 and outcome.noise.sigma)
            of_frames.append(replace(measures, n_joint=len(frame.numbers) if has_help else 0))
            left_alone.update(dict.fromkeys(frame.noisy.picture.metadata.get("left_alone", ())))
            if frame.rank == (source.n_images - 1) // 2:
                for flag, name in job.figures.items():
                    with _created(name, job, unwritten) as file:
                        file.write(figures.drawn(flag, name, frame.noisy, outcome, measures))
            dtype = output_type(
                frame.noisy.picture, source, 32 if became_floats else settings.depth
            )
            stored = frame.noisy.picture.pixels.dtype if source.develops else dtype
            result = restored(frame.noisy, outcome, stored, source.target)
            if job.saved_stds:
                bare = replace(result, pixels=np.empty(0), alpha=None)
                noises.append(_FrameNoise(frame.numbers, bare, measures.physical_noise))
            if source.develops:
                with encoding(job.output, source.target.format.name):
                    result = RAW.load("raw:developed")(result, 8 * dtype.itemsize)
            yield from _numbered(frame.numbers, result)
            yield from frame.masks.items()

    with _created(job.output, job, unwritten) as file:
        warning = save_pictures(file, in_file_order(numbered()), source.target)
    if job.saved_stds:
        with _created(job.saved_stds, job, unwritten) as file:
            _save_stds(file, job.saved_stds, noises)
    measures = pooled(of_frames)
    return Report(
        _record(source, measures, settings.options.method),
        measures,
        warning,
        files=unwritten,
        axis=source.axis,
        is_lossy=bool(source.target.format.quality),
        left_alone=tuple(left_alone),
        became_floats=bool(became_floats),
    )


@contextmanager
def _created(name: str, job: Job, unwritten: dict[str, bytes]) -> Iterator[BinaryIO]:
    """A new file. On another machine it is put in `unwritten`, to go back in the report."""
    if job.contents is None:
        with replacing(name, made_from=[job.source]) as file:
            yield file
    else:
        yield (buffer := io.BytesIO())
        unwritten[name] = buffer.getvalue()


def _numbered(numbers: Sequence[int], picture: Picture) -> Iterator[tuple[int, Picture]]:
    return zip(numbers, parted(picture, len(numbers)), strict=True)


def _save_stds(file: BinaryIO, name: str, noises: list[_FrameNoise]) -> None:
    pictures = (_numbered(x.numbers, _std_picture(x.like, x.report)) for x in noises)
    order = sorted(number for noise in noises for number in noise.numbers)
    stds = in_file_order(itertools.chain.from_iterable(pictures), order)
    save_pictures(file, stds, Target(name, format_of_name(name) or TIFF))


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
