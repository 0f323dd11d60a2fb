"""Opening a job's files, checking that they fit each other, and reading their frames in order."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import BinaryIO, NamedTuple

import numpy as np

from denoise.command import depth
from denoise.command.pictures import (
    NoisyPicture,
    Settings,
    frame_of,
    prepared,
)
from denoise.noise.channels import MIN_FOR_COMPONENTS
from denoise.pipeline import Frame
from denoise.stacks import SLAB_FRAMES, correlation, detail_of
from imaging.errors import InputError
from imaging.files.formats import RAW, Format, Target, format_of_name
from imaging.files.picture import Array, Picture
from imaging.files.reader import format_of_file, one_picture, open_image, stored_frames
from imaging.files.stack import CHANNEL, FRAME, POSITION, TIME, Stack, StackError, parted
from imaging.files.writer import require_fit
from solvers.runtime import spans

# Each axis is judged on the middle two frames of this many lines along it.
_SAMPLED_LINES = 3
# Volumes that are denoised together. More help each other more, and take more memory.
_MAX_VOLUMES = 128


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


@dataclass(frozen=True, eq=False)
class Source:
    """What opening a job's input showed."""

    job: Job
    target: Target
    n_frames: int
    n_images: int  # not transparency masks, and volumes that are channels count once
    axis: str  # along which they may help each other
    develops: bool  # it is a RAW file, and its output is not
    may_need_floats: bool


class SourceFrame(NamedTuple):
    """One image on its way from a file to a file."""

    source: Source
    numbers: Sequence[int]  # of its frame; or of several, if volumes are its channels
    rank: int  # in the order of denoising
    line: int  # along the source's axis; only the frames of one line help each other
    masks: dict[int, Picture]  # the transparency masks that go with it, by their frames
    noisy: NoisyPicture


class _Inputs(NamedTuple):
    """The frames of a job's files. `stds` has one for each, or one for all."""

    noisy: Stack
    references: Stack | None
    stds: Stack | None

    def joined(self, groups: list[list[int]]) -> "_Inputs":
        """With each group of volumes as the channels of one frame."""
        noisy, references, stds = self
        return _Inputs(
            noisy.joined(groups, TIME),
            references and references.joined(groups, TIME),
            stds.joined(groups, TIME) if stds and len(stds) > 1 else stds,
        )


def frames_in(job: Job, settings: Settings, rng: np.random.Generator) -> Iterator[SourceFrame]:
    """A file's images, line after line along the axis on which they are most alike."""
    with _opened(job, settings.quality) as (kind, inputs, target):
        n_frames, options = len(inputs.noisy), settings.options
        groups = [[number] for number in range(n_frames)]
        if (
            kind.name == "NIFTI"
            and options.joins_frames
            and (volumes := volume_groups(inputs.noisy))
        ):
            groups, inputs = volumes, inputs.joined(volumes)
        frames, references, stds = inputs
        axis = joint_axis(frames, lambda number: frame_of(frames[number]), options.pages == "joint")
        order = [(i, number) for i, line in enumerate(frames.lines_along(axis)) for number in line]
        read = functools.lru_cache(1)(frames.read)  # a photo is decoded once

        def as_written(number: int) -> Picture:
            return parted(read(number), len(groups[number]))[0]

        middle, has_set_depth = order[(len(order) - 1) // 2][1], settings.depth or kind is RAW
        along = [axis] if len(groups) == n_frames else [x for x in (axis, TIME) if x != FRAME]
        source = Source(
            job,
            target,
            n_frames,
            n_images=len(order),
            axis=" and ".join(along),
            develops=kind is RAW and target.format is not RAW,
            may_need_floats=not has_set_depth and depth.may_need_floats(as_written(middle), target),
        )
        if source.may_need_floats or settings.depth:
            settings = replace(settings, options=replace(options, unrounded=True))
        masks = frames.masks_by_image()
        for rank, (line, number) in enumerate(order):
            picture, reference = read(number), references[number] if references else None
            its_stds = stds[number % len(stds)] if stds else None
            _require_writable(as_written(number), source, settings)
            named = [(job.reference, reference), (job.stds, its_stds)]
            others = {name: each.pixels for name, each in named if name and each}
            _require_match(job.source, picture, {"the mask": settings.mask} | others)
            its_masks = {each: frames[each] for each in masks[number]}
            noisy = prepared(picture, reference, its_stds, settings, rng)
            yield SourceFrame(source, groups[number], rank, line, its_masks, noisy)


def _require_writable(picture: Picture, source: Source, settings: Settings) -> None:
    """Refuse at once a picture that is not to be denoised, or whose result cannot be kept."""
    name, options, metadata = source.job.source, settings.options, picture.metadata
    if intent := metadata.get("intent"):
        raise InputError(f"{name}: its header says that it holds {intent}; left alone")
    if options.cfa and picture.pixels.ndim == 3:
        raise InputError(f"{name} is in colour, but --cfa is for a mosaic, which is one grey image")
    if options.rician and (metadata.get("is_complex") or metadata.get("cfa")):
        raise InputError(f"{name} does not hold magnitudes, which --rician is for")
    dtype = output_type(picture, source, settings.depth)
    if source.develops and dtype.kind == "f":
        raise InputError(f"{name}: a RAW file develops to 8 or 16 bits, not to floats")
    blank = np.broadcast_to(np.zeros((), dtype), picture.pixels.shape)
    require_fit(replace(picture, pixels=blank), source.target)


def output_type(picture: Picture, source: Source, bits: int | None) -> np.dtype:
    """A RAW file develops to 16 bits where the format holds them all."""
    kind = source.target.format
    is_deep = kind.holds_any_samples or ("uint16" in kind.types and kind.max_bits >= 16)
    return depth.asked_type(
        picture.pixels.dtype, bits or (8 if source.develops and not is_deep else None)
    )


@contextmanager
def _opened(job: Job, quality: int | None) -> Iterator[tuple[Format, _Inputs, Target]]:
    """The input's format, all the frames to read, and the file to write."""

    def open_input(name: str) -> BinaryIO:
        if isinstance(content := None if job.contents is None else job.contents[name], InputError):
            raise content
        return files.enter_context(open_image(name, content))

    with ExitStack() as files:
        file = open_input(job.source)
        own, named = format_of_file(file, job.source), format_of_name(job.output)
        # A wrong extension stays wrong.
        kind = named if named and named != format_of_name(job.source) else own
        frames = _frames(file, job.source, kind)
        references = (
            _frames(open_input(job.reference), job.reference, kind) if job.reference else None
        )
        stds = stored_frames(open_input(job.stds), job.stds) if job.stds else None
        for name, other in (job.reference, references), (job.stds, stds):
            if other and len(other) != len(frames) and not (other is stds and len(other) == 1):
                raise InputError(
                    f"{name} has {len(other)} frames, but {job.source} has {len(frames)}"
                )
        yield own, _Inputs(frames, references, stds), Target(job.output, kind, job.renamed, quality)


def _frames(file: BinaryIO, name: str, kind: Format) -> Stack:
    """An input, as an output of that format can take it."""
    # CMYK and the like stay as stored; other formats get them as they display.
    if kind.holds_any_samples or format_of_file(file, name) is RAW:
        return stored_frames(file, name)
    try:
        return Stack.of(one_picture(file, name))
    except StackError:
        if kind.holds_stacks:
            return stored_frames(file, name)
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


def volume_groups(series: Stack) -> list[list[int]]:
    """For each slice of a series, the frames of the volumes that are denoised as its channels.

    There are none if the volumes are too few to have principal components.
    """
    lines = series.lines_along(TIME)
    if len(lines[0]) < MIN_FOR_COMPONENTS:
        return []
    return [line[span] for span in spans(len(lines[0]), _MAX_VOLUMES) for line in lines]


def joint_axis(stack: Stack, frame_at: Callable[[int], Frame], must_join: bool) -> str:
    """Never that of positions. Channels are different dyes, which would leak into each other, so
    theirs is taken only if the user asks for joining and there is no other.

    Between others, such as time and depth, it is the one along which most frames are alike.
    """
    axes = [axis for axis in stack.axes if not axis.startswith(POSITION)]
    others = [axis for axis in axes if not axis.startswith(CHANNEL)]
    axes = others or (axes if must_join else []) or [FRAME]
    if len(axes) == 1:
        return axes[0]
    return max(axes, key=lambda axis: _frames_alike(stack.lines_along(axis), frame_at))


def _frames_alike(lines: list[list[int]], frame_at: Callable[[int], Frame]) -> float:
    """The correlation length along some lines, in frames, but no more than a slab can use."""
    lines, lengths = [line for line in lines if len(line) > 1], [0.0]
    for line in lines[:: max(len(lines) // _SAMPLED_LINES, 1)][:_SAMPLED_LINES]:
        first, second = (detail_of(frame_at(line[len(line) // 2 - i])) for i in (0, 1))
        if first and second and first.values.shape == second.values.shape:
            reach = 1 / max(1 - correlation(first, second), 1 / SLAB_FRAMES)
            lengths.append(min(reach, len(line)))
    return float(np.sum(lengths) / max(len(lengths) - 1, 1))
