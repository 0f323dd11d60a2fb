"""How a page stores its pixels, so that new ones can be stored the same way."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from imaging.files.metadata.ifd import TiffFormat
from imaging.files.picture import Array
from imaging.files.samples import from_full_range, nudged_off_no_data, to_full_range

BAND, PREMULTIPLIED, ALPHA = 0, 1, 2  # what an extra sample can be
# A classic TIFF's offsets have 32 bits, and its tags need room too.
MAX_CLASSIC_BYTES = 2**32 - 2**27


class Photometric(IntEnum):
    """TIFF's photometric interpretations."""

    WHITE_IS_ZERO = 0
    GREY = 1
    RGB = 2
    PALETTE = 3
    MASK = 4
    CMYK = 5
    YCBCR = 6
    SIGNED_LAB = 8
    LAB = 9

    @property
    def n_samples(self) -> int:
        return 4 if self.name == "CMYK" else 3 if self.name.endswith(("RGB", "YCBCR", "LAB")) else 1


@dataclass(frozen=True)
class SampleFormat:
    """What a page's samples stand for."""

    photometric: Photometric
    extras: tuple[int, ...]
    dtype: np.dtype  # of the pixels, which fill its range
    bits: int | None = None  # stored, if they are fewer than the type has
    colour_map: bytes | None = None

    @property
    def alpha_at(self) -> int | None:
        extras = enumerate(self.extras, self.photometric.n_samples)
        return next((index for index, kind in extras if kind != BAND), None)

    @property
    def needs_integers(self) -> bool:
        """Whether its samples would mean something else as floats."""
        kinds = Photometric.CMYK, Photometric.SIGNED_LAB, Photometric.LAB
        return self.dtype.kind != "f" and self.photometric in kinds

    def fits(self, pixels: Array, has_alpha: bool) -> bool:
        count = self.photometric.n_samples + len(self.extras) - has_alpha
        return has_alpha == (self.alpha_at is not None) and pixels.shape[2] == count

    def of_type(self, dtype: np.dtype) -> "SampleFormat":
        """The same colours at another depth."""
        if dtype == self.dtype:
            return self
        photometric = self.photometric if self.photometric.n_samples > 1 else Photometric.GREY
        return SampleFormat(photometric, self.extras, dtype)

    def pixels_of(self, stored: Array) -> Array:
        return self._flipped(to_full_range(stored, 2**self.bits - 1) if self.bits else stored)

    def stored(self, pixels: Array, no_data: float | None) -> Array:
        """The inverse of `pixels_of`. Only the pixels that are missing get the no-data value."""
        levels = self._levels_of(pixels)
        if self.bits and no_data is not None:
            levels = nudged_off_no_data(levels, self.no_data_stored(no_data), pixels == no_data)
        return levels.astype(bool) if self.bits == 1 else levels

    def no_data_of_pixels(self, declared: float) -> float | None:
        """The declared no-data value on the pixels' scale; None if no sample can have it."""
        if self.bits and not 0 <= declared < 2**self.bits:
            return None
        return self._converted(declared, self.pixels_of)

    def no_data_stored(self, no_data: float) -> float:
        return self._converted(no_data, self._levels_of)

    def _converted(self, value: float, convert: Callable[[Array], Array]) -> float:
        if self.dtype.kind != "u" or not 0 <= value <= np.iinfo(self.dtype).max or value % 1:
            return value
        return float(convert(np.full((1, 1, 1), int(value), self.dtype)).item())

    def _levels_of(self, pixels: Array) -> Array:
        levels = self._flipped(pixels)
        return from_full_range(levels, 2**self.bits - 1) if self.bits else levels

    def _flipped(self, samples: Array) -> Array:
        """White at the top of the range, and Lab's a and b without a jump. It undoes itself."""
        if self.photometric == Photometric.WHITE_IS_ZERO and samples.dtype.kind == "u":
            samples = samples.copy()
            samples[..., 0] = ~samples[..., 0]
        if self.photometric == Photometric.SIGNED_LAB and samples.dtype.kind == "u":
            samples = samples.copy()
            samples[..., 1:3] ^= np.iinfo(samples.dtype).max // 2 + 1
        return samples


@dataclass(frozen=True)
class PageLayout:
    tiff_format: TiffFormat = field(default_factory=TiffFormat)
    shape: tuple[int, ...] = ()  # height, width and samples
    sample_format: SampleFormat | None = None  # if the pixels are still the stored samples
    begins_with_rgb: bool = False
    planar: bool = False
    compression: int = 1
    predictor: bool = False
    tile: tuple[int, int] | None = None
    has_directory: bool = True  # ImageJ can put a whole stack behind the first page's
    is_large_imagej: bool = False  # too large for a classic TIFF with a directory for each page
    file_name: str = ""
