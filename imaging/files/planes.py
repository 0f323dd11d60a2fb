"""What FITS and NIfTI share: an array stored as raw planes, one after another."""

import gzip
import io
import math
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import BinaryIO, NamedTuple, cast

import numpy as np

from imaging.errors import InputError
from imaging.files.picture import Array, Picture
from imaging.files.samples import require_size_limit

# A file may end with this much that its header does not account for, such as padding.
_MAX_SURPLUS_BYTES = 2**20
# More than any instrument records in one file. Listing them would take minutes and gigabytes.
_MAX_FRAMES = 10**6
# Noisy pixels gain almost nothing from the slower levels.
_GZIP_LEVEL = 3


class Planes(NamedTuple):
    """The frames of an array, and where they are in a file."""

    axes: Mapping[str, int]  # the lengths of those across frames, with the fastest last
    shape: tuple[int, int, int]  # of one frame: its height, width and channels
    dtype: np.dtype
    offset: int = 0

    @classmethod
    def of(
        cls, axes: Mapping[str, int], dtype: np.dtype, offset: int, channels: int = 1
    ) -> "Planes":
        """From all of an array's axes. The two fastest that are longer than 1 make a frame."""
        if min(axes.values()) < 1:
            raise ValueError("an axis is empty")
        longer = {name: length for name, length in axes.items() if length > 1}
        *_, height, width = 1, 1, *longer.values()
        require_size_limit(width, height)
        planes = cls(dict(list(longer.items())[:-2]), (height, width, channels), dtype, offset)
        if planes.n_frames > _MAX_FRAMES:
            raise InputError(f"{planes.n_frames:,} frames are past the limit of {_MAX_FRAMES:,}")
        return planes

    @property
    def n_frames(self) -> int:
        return math.prod(self.axes.values())

    @property
    def frame_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def end(self) -> int:
        return self.offset + self.n_frames * self.frame_bytes

    def read(self, file: BinaryIO, index: int) -> Array:
        """One frame, in this machine's byte order."""
        file.seek(self.offset + index * self.frame_bytes)
        frame = np.frombuffer(file.read(self.frame_bytes), self.dtype).reshape(self.shape)
        return frame.astype(self.dtype.newbyteorder("="))

    def matches(self, other: "Planes") -> bool:
        return (self.n_frames, self.shape) == (other.n_frames, other.shape)


def require_length(file: BinaryIO, declared: int, *, is_all: bool = True) -> None:
    """Refuse a file that is shorter than its header says; or far longer, if that `is_all`."""
    size = file.seek(0, io.SEEK_END)
    if size < declared:
        raise InputError(f"it is truncated: it has {size:,} of the {declared:,} bytes declared")
    if is_all and size > declared + _MAX_SURPLUS_BYTES:
        raise InputError(f"it holds {size:,} bytes, far more than its header's {declared:,}")


@contextmanager
def spooled(pictures: Iterable[Picture], name: str) -> Iterator[tuple[BinaryIO, Planes, Picture]]:
    """Put pictures in a temporary file, since a header must give their number before them.

    Yield that file, its planes and the last picture.
    """
    with tempfile.TemporaryFile() as file:
        forms = set()
        for picture in pictures:
            pixels = np.atleast_3d(picture.pixels)
            forms.add((pixels.shape, pixels.dtype))
            if len(forms) > 1:
                raise InputError(f"{name}: its frames must have one size and type; use .tif")
            file.write(pixels.tobytes())
        height, width, channels = pixels.shape
        axes = {"frame": file.tell() // pixels.nbytes}
        yield file, Planes(axes, (height, width, channels), pixels.dtype), picture


def packing(file: BinaryIO, name: str) -> AbstractContextManager[BinaryIO]:
    """What to write to: the file itself, or a compressor if its name ends in `.gz`."""
    if not name.lower().endswith(".gz"):
        return nullcontext(file)
    return cast(BinaryIO, gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0))
