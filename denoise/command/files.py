"""Denoising one file: the work of the command, apart from paths and printing."""

import io
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from denoise.command import figures
from denoise.command.ordering import in_file_order
from denoise.command.pictures import (
    Cleaned,
    Measures,
    NoisyPicture,
    Settings,
    page_of,
    pooled,
    prepared,
    scored,
)
from denoise.noise.report import as_json
from denoise.stacks.axes import joint_axis
from denoise.stacks.slabs import DenoisedSlab, Slab, blended, denoise_slab, slabs_of
from imaging.commands.batch import run_batch
from imaging.errors import EXPECTED, ClusterError, InputError, explain
from imaging.files.atomic import replacing
from imaging.files.formats import FORMATS, Format, Target, format_of_name
from imaging.files.picture import Array, Picture
from imaging.files.reader import (
    format_of_file,
    one_picture,
    open_image,
    read_image,
    stored_pages,
)
from imaging.files.stack import Stack, StackError
from imaging.files.writer import encode_figure, encode_image, require_fit, save_pictures


@dataclass(frozen=True)
class Job:
    """The names of one input, and of what to make from it."""

    source: str
    output: str
    reference: str | None = None
    figures: dict[str, str] = field(default_factory=dict)  # by the flag that asks for each
    renamed: dict[str, str] = field(default_factory=dict)  # the outputs of its OME-TIFF set
    contents: dict[str, bytes] | None = None  # of the inputs, for a machine with no access to them
    error: str | None = None  # they could not even be read
    progress: Callable[[float, int], None] | None = None  # takes the pages done, and their number
    scheduler: str | None = None  # of a cluster that is to denoise its slabs


@dataclass(frozen=True)
class Report:
    record: dict[str, Any]  # the JSON line
    measures: Measures | None = None
    warning: str | None = None
    files: dict[str, bytes] = field(default_factory=dict)  # still to be written, in this order
    axis: str = ""  # along which its pages could help each other


def read_mask(path: Path) -> Array:
    """Where an image is neither black nor transparent."""
    picture = read_image(path)
    marked = np.asarray(np.atleast_3d(picture.pixels).any(axis=2))
    return marked if picture.alpha is None else marked & (picture.alpha > 0)


def process(settings: Settings, job: Job) -> Report:
    try:
        if job.error:
            raise InputError(job.error)
        return _Work(settings, job).run()
    except ClusterError:
        raise
    except EXPECTED as error:
        return Report({"input": job.source, "error": explain(error, job.source)})


@dataclass
class _Work:
    settings: Settings
    job: Job
    measures: list[Measures] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)

    def run(self) -> Report:
        job = self.job
        with ExitStack() as opened:
            source = opened.enter_context(self._open(job.source))
            kind, named = format_of_file(source, job.source), format_of_name(job.output)
            if named and named != format_of_name(job.source):  # a wrong extension stays wrong
                kind = named
            pages, references = _pages(source, job.source, kind), None
            if job.reference:
                file = opened.enter_context(self._open(job.reference))
                references = _pages(file, job.reference, kind)
            if references and len(references) != len(pages):
                counts = f"{len(references)} pages, but {job.source} has {len(pages)}"
                raise InputError(f"{job.reference} has {counts}")
            axis = joint_axis(pages, lambda number: page_of(pages[number]))
            cleaned = self._cleaned(pages, pages.lines_along(axis), references, kind)
            with self._create(job.output) as file:
                ordered = in_file_order(cleaned, pages)
                warning = save_pictures(file, ordered, Target(job.output, kind, job.renamed))
        measures = pooled(self.measures)
        record = self._record(measures) | ({"pages": len(pages)} if len(pages) > 1 else {})
        return Report(record, measures, warning, self.files, axis)

    def _open(self, name: str) -> AbstractContextManager[BinaryIO]:
        return open_image(name, None if self.job.contents is None else self.job.contents[name])

    def _create(self, name: str) -> AbstractContextManager[BinaryIO]:
        return replacing(name) if self.job.contents is None else self._in_memory(name)

    @contextmanager
    def _in_memory(self, name: str) -> Iterator[BinaryIO]:
        yield (file := io.BytesIO())
        self.files[name] = file.getvalue()

    def _cleaned(
        self, pages: Stack, lines: list[list[int]], references: Stack | None, kind: Format
    ) -> Iterator[tuple[int, Picture]]:
        """Each page's number and its result, line after line. Masks are left as they are."""
        order = list(itertools.chain(*lines))
        middle = sorted(order)[(len(order) - 1) // 2]
        rng = np.random.default_rng(self.settings.seed)
        in_progress: deque[NoisyPicture] = deque()

        def read(number: int) -> NoisyPicture:
            picture, reference = pages[number], references[number] if references else None
            require_fit(picture, Target(self.job.output, kind))
            self._require_match(picture, reference)
            in_progress.append(prepared(picture, reference, self.settings, rng))
            return in_progress[-1]

        slabs = itertools.chain.from_iterable(_slabs(map(read, line)) for line in lines)
        outcomes = blended(self._denoised(slabs, len(order)))
        for number, outcome in zip(order, outcomes, strict=True):
            cleaned = scored(in_progress.popleft(), outcome, self.settings)
            self.measures.append(cleaned.measures)
            self._show(0, len(order))
            if number == middle:
                self._draw(cleaned)
            picture = cleaned.picture
            del cleaned
            yield number, picture
        yield from (
            (number, pages[number]) for number, at in enumerate(pages.coordinates) if not at
        )

    def _denoised(self, slabs: Iterable[Slab], n_pages: int) -> Iterator[DenoisedSlab]:
        if self.job.scheduler:
            return run_batch(_denoise_on_worker, None, slabs, self.job.scheduler)
        return (denoise_slab(slab, lambda more: self._show(more, n_pages)) for slab in slabs)

    def _show(self, more: float, n_pages: int) -> None:
        if self.job.progress:
            self.job.progress(len(self.measures) + more, n_pages)

    def _require_match(self, picture: Picture, reference: Picture | None) -> None:
        job, shape = self.job, np.atleast_3d(picture.pixels).shape
        clean = reference.pixels if reference else None
        for name, other in [("the mask", self.settings.mask), (job.reference, clean)]:
            if other is not None and other.shape[:2] != shape[:2]:
                sizes = ["{1}×{0}".format(*each) for each in (other.shape, shape)]
                raise InputError(f"{name} is {sizes[0]}, but {job.source} is {sizes[1]}")
        if reference and (count := np.atleast_3d(reference.pixels).shape[2]) not in (1, shape[2]):
            theirs, ours = (
                {1: "is grey", 3: "is in colour"}.get(n, f"has {n} bands")
                for n in (count, shape[2])
            )
            raise InputError(f"{job.reference} {theirs}, but {job.source} {ours}")

    def _draw(self, cleaned: Cleaned) -> None:
        if name := self.job.figures.get("compare"):
            record = self._record(cleaned.measures)
            figure = figures.comparison(cleaned.before, cleaned.after, cleaned.white, record)
            with self._create(name) as file:
                file.write(encode_figure(figure, name))
        if name := self.job.figures.get("noise-map"):
            with self._create(name) as file:
                file.write(encode_figure(figures.noise_map(cleaned.measures.noise), name))
        if name := self.job.figures.get("atoms"):
            atoms = Picture(figures.atom_sheet(cleaned.dictionary))
            with self._create(name) as file:
                file.write(encode_image(atoms, (format_of_name(name) or FORMATS["PNG"]).name))

    def _record(self, measures: Measures) -> dict[str, Any]:
        keys = "psnr", "ssim", "noisy_psnr", "noisy_ssim"
        named = zip(keys, measures.scores or [math.nan] * 4, strict=True)
        return {
            "input": self.job.source,
            "output": self.job.output,
            "method": self.settings.options.method,
            "sigma": round(measures.sigma, 9),
            "seconds": round(measures.seconds, 4),
            # JSON has no infinity, so equal images get a PSNR that no other pair can.
            **{key: None if math.isnan(value) else min(value, 999.0) for key, value in named},
            "noise": as_json(measures.noise),
            "joint": measures.n_joint > 0,
        }


def _slabs(line: Iterable[NoisyPicture]) -> Iterator[Slab]:
    """Pages of another depth have another sigma, and so slabs of their own."""
    for options, alike in itertools.groupby(line, lambda noisy: noisy.options):
        yield from slabs_of((noisy.page for noisy in alike), options)


def _denoise_on_worker(_: None, slab: Slab) -> DenoisedSlab:
    return denoise_slab(slab)


def _pages(file: BinaryIO, name: str, kind: Format) -> Stack:
    """An input, as an output of that format can take it."""
    try:
        # Only TIFF holds CMYK and the like as they are stored. Others get them as they display.
        return (
            stored_pages(file, name)
            if kind.holds_any_samples
            else Stack.of(one_picture(file, name))
        )
    except StackError:
        if kind.holds_stacks:
            return stored_pages(file, name)
        raise InputError(f"{name} is a stack, which {kind} cannot hold; write a .tif") from None
