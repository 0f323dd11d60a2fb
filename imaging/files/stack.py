"""The frames of a file, and where each lies along the file's axes."""

import io
import itertools
import pickle
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from imaging.errors import InputError
from imaging.files.picture import Picture

# The axes with a known meaning. Any other name stands for an axis that the file does not explain.
POSITION, CHANNEL, DEPTH, TIME = "position", "channel", "depth", "time"
FRAME = "frame"  # the one axis of a file that describes none

# A frame's index along each axis, by the axis's name.
Coordinates = Mapping[str, int]


class StackError(InputError):
    """A file has several images, where one is needed."""


@dataclass(frozen=True)
class Stack(Sequence[Picture]):
    """A frame is decoded when it is asked for, so the file must stay open."""

    read: Callable[[int], Picture]
    coordinates: Sequence[Coordinates]  # of each frame; empty for a transparency mask

    @classmethod
    def of(cls, picture: Picture) -> "Stack":
        return cls(lambda _: picture, [{FRAME: 0}])

    def __len__(self) -> int:
        return len(self.coordinates)

    def __getitem__(self, index: int) -> Picture:  # type: ignore[override]
        return self.read(range(len(self))[index])

    @property
    def axes(self) -> list[str]:
        """Those along which there is more than one frame."""
        return list(dict.fromkeys(name for at in self.coordinates for name in at if at[name]))

    def masks_by_image(self) -> dict[int, list[int]]:
        """For each image's frame, in order, the frames of the transparency masks that follow it."""
        masks: dict[int, list[int]] = {i: [] for i, at in enumerate(self.coordinates) if at}
        image = min(masks)
        for number in range(len(self)):
            if number in masks:
                image = number
            else:
                masks[image].append(number)
        return masks

    def lines_along(self, axis: str) -> list[list[int]]:
        """Sort the frames' numbers into lines, in each of which only this axis's index changes."""
        lines = defaultdict(list)
        for number, at in enumerate(self.coordinates):
            if at:
                others = tuple(pair for pair in at.items() if pair[0] != axis)
                lines[others].append((at.get(axis, 0), number))
        return [[number for _, number in sorted(line)] for line in lines.values()]

    def joined(self, groups: Sequence[Sequence[int]], axis: str) -> "Stack":
        """With each group of frames, which lie along this axis, as the channels of one picture."""

        def read(index: int) -> Picture:
            parts = [self.read(number) for number in groups[index]]
            return replace(parts[0], pixels=np.dstack([part.pixels for part in parts]))

        renamed = {axis: f"{POSITION} in {axis}"}
        firsts = (self.coordinates[group[0]] for group in groups)
        return Stack(read, [{renamed.get(name, name): at[name] for name in at} for at in firsts])


def parted(picture: Picture, count: int) -> list[Picture]:
    """The pictures that `Stack.joined` made into one."""
    if count == 1:
        return [picture]
    parts = np.split(picture.pixels, count, axis=2)
    return [replace(picture, pixels=x[..., 0] if x.shape[2] == 1 else x) for x in parts]


def coordinates_of(arrays: Iterable[Mapping[str, int]]) -> list[Coordinates]:
    """Of the frames of arrays that follow each other, each at a position of its own.

    An array is given by its axes' lengths, with the one that changes fastest last.
    """
    return [
        {POSITION: position, **dict(zip(lengths, index, strict=True))}
        for position, lengths in enumerate(arrays)
        for index in np.ndindex(*lengths.values())
    ]


def in_file_order(
    numbered: Iterable[tuple[int, Picture]], numbers: Iterable[int] | None = None
) -> Iterator[Picture]:
    """Pixels that come early wait in a temporary file, so that memory does not grow."""
    order = iter(numbers or itertools.count())
    with ExitStack() as cleanup:
        spool, early, due = None, {}, next(order)
        for number, picture in numbered:
            if number != due:
                spool = spool or cleanup.enter_context(tempfile.TemporaryFile())
                bare = replace(picture, pixels=np.empty(0), alpha=None)
                early[number] = bare, spool.seek(0, io.SEEK_END)
                pickle.dump((picture.pixels, picture.alpha), spool)
                continue
            yield picture
            due = next(order, -1)
            while spool and due in early:
                bare, offset = early.pop(due)
                spool.seek(offset)
                pixels, alpha = pickle.load(spool)
                yield replace(bare, pixels=pixels, alpha=alpha)
                due = next(order, -1)
