"""Between arrays as users hold them and (pages, height, width, channels)."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from numpy.typing import ArrayLike

from imaging.errors import InputError
from imaging.files.picture import Array


@dataclass(frozen=True)
class Axes:
    """An array's shape, and which of its axes hold its pages and its channels."""

    shape: tuple[int, ...]
    stack: int | None
    channel: int | None

    @classmethod
    def of(cls, shape: tuple[int, ...], stack: int | None, channel: int | None) -> "Axes":
        if len(shape) == 3 and stack is None and channel is None:
            raise InputError(
                "a 3-D image needs channel_axis or stack_axis; pass channel_axis=-1 for RGB, or"
                " stack_axis=0 for a volume or a film"
            )
        if len(shape) != 2 + (stack is not None) + (channel is not None) or 0 in shape:
            raise InputError(
                "image must be 2-D, with one more axis for each of channel_axis and stack_axis;"
                f" not shape {shape}"
            )
        stack, channel = (
            None if axis is None else normalize_axis_index(axis, len(shape), name)
            for name, axis in (("stack_axis", stack), ("channel_axis", channel))
        )
        if stack is not None and stack == channel:
            raise InputError("stack_axis and channel_axis must be different axes")
        return cls(shape, stack, channel)

    def as_stack(self, array: Array) -> Array:
        return array.reshape(array.shape + (1,) * (4 - array.ndim)).transpose(self._order)

    def as_given(self, stack: Array) -> Array:
        return stack.transpose(np.argsort(self._order)).reshape(self.shape)

    def mask_as_stack(self, mask: ArrayLike) -> Array:
        """From a mask of the array's shape, of that shape without channels, or of one page."""
        marks = np.asarray(mask)
        if marks.dtype.kind not in "bfiu":
            raise TypeError(f"mask must hold booleans or numbers, not {marks.dtype}")
        n_pages, height, width, _ = self.as_stack(np.broadcast_to(False, self.shape)).shape
        if marks.shape == (height, width):
            return np.broadcast_to((marks != 0)[..., None], (n_pages, height, width, 1))
        if marks.shape == self.shape:
            return self.as_stack(marks != 0)
        if self.channel is not None and marks.shape == tuple(np.delete(self.shape, self.channel)):
            return self.as_stack(np.expand_dims(marks != 0, self.channel))
        raise InputError(f"mask has shape {marks.shape}, but the image has shape {self.shape}")

    def stds_as_stack(self, stds: Array) -> Array:
        """From an array that has the shape of one page, or that broadcasts to the whole."""
        if stds.dtype.kind not in "fiu":
            raise TypeError(f"sigma must hold numbers, not {stds.dtype}")
        shape = self.as_stack(np.broadcast_to(False, self.shape)).shape
        if stds.shape == shape[1:3]:
            return np.broadcast_to(stds[..., None], shape)
        try:
            return self.as_stack(np.broadcast_to(stds, self.shape))
        except ValueError:
            shapes = f"{stds.shape}, which does not broadcast to the image's {self.shape}"
            raise InputError(f"sigma has shape {shapes}") from None

    @property
    def _order(self) -> list[int]:
        """Of the axes, once those that the array lacks are added at its end."""
        added = iter(range(len(self.shape), 4))
        stack, channel = (next(added) if x is None else x for x in (self.stack, self.channel))
        return [stack, *(axis for axis in range(4) if axis not in (stack, channel)), channel]
