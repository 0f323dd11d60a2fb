"""Stripes: an offset in each row or column, as CMOS and line sensors leave.

A sensor's offsets run the whole length of the image, are independent of each other, and are about
Gaussian. A fence is periodic, a ruled page has few lines, and a barcode has runs of equal columns:
each fails one of those tests, and stays.
"""

from typing import NamedTuple

import cv2
import numpy as np
from scipy.fft import dst, idst
from scipy.special import ndtri

from denoise.image import NormalisedImage, Window
from imaging.files.picture import Array
from solvers.runtime import spans

# Offsets are measured on at most this many lines across them. More are more exact, and slower.
_MAX_LINES = 384
# With fewer lines or offsets than this, chance could pass the tests.
_MIN_SIDE = 32
# Estimates of the offsets' variance must agree within this factor, which allows for sampling.
_MAX_DISAGREEMENT = 4
# A step of more than this many standard deviations is an edge in the picture.
_MAX_STEP = 4
# The profile's power is averaged over this many frequencies. Fewer follow the picture's own peaks.
_SMOOTHING = 15
# Up to this multiple of the offsets' power, which chance reaches, all of it is removed.
_MAX_EXCESS = 1.5


class Stripes(NamedTuple):
    rows: Array  # (channels, height)
    columns: Array  # (channels, width)

    @property
    def sigmas(self) -> Array:
        """The offsets' standard deviation in each channel."""
        return np.asarray(np.sqrt(self.rows.var(axis=1) + self.columns.var(axis=1)))

    def removed(self, channels: Array, window: Window) -> Array:
        """A window's channels without the stripes. Saturated pixels show none, and are kept."""
        if not self.sigmas.any():
            return channels
        offsets = self.rows[:, window[0], None] + self.columns[:, None, window[1]]
        shifted = np.clip(channels - offsets, np.minimum(channels, 0), np.maximum(channels, 1))
        return np.where((channels != 0) & (channels != 1), shifted, channels)


def find_stripes(image: NormalisedImage) -> Stripes:
    down, across = (slice(None, None, -(-length // _MAX_LINES)) for length in image.size)
    rows = [_column_offsets(channel.T) for channel in image.channels((slice(None), across))]
    columns = [_column_offsets(channel) for channel in image.channels((down, slice(None)))]
    return Stripes(np.array(rows, np.float32), np.array(columns, np.float32))


def _column_offsets(plane: Array) -> Array:
    """A Wiener estimate from the typical step between neighbouring columns; zero if there is no
    sign of stripes."""
    if min(plane.shape) < _MIN_SIDE:
        return np.zeros(plane.shape[1])
    upper, lower = map(_typical_steps, np.array_split(plane, 2))
    steps, errors = (upper + lower) / 2, (upper - lower) / 2
    variance = _offset_variance(steps, errors)
    if not variance:
        return np.zeros(plane.shape[1])
    steps[np.abs(steps) > _MAX_STEP * np.sqrt(2 * variance)] = 0
    spectrum = _profile_spectrum(steps)
    power = cv2.blur(spectrum[None] ** 2, (_SMOOTHING, 1), borderType=cv2.BORDER_REFLECT)[0]
    gains = variance / np.maximum(power, variance)
    gains[power < _MAX_EXCESS * variance] = 1
    kept_steps = idst(gains * spectrum * _step_gains(len(steps)), type=1, norm="ortho")
    offsets = np.r_[0, np.cumsum(kept_steps)]
    return np.asarray(offsets - offsets.mean())


def _typical_steps(plane: Array) -> Array:
    """The interquartile mean, over the rows, of the step from each column to the next."""
    steps = np.sort(np.ascontiguousarray(np.diff(plane).T))
    return np.asarray(steps[:, len(plane) // 4 : -(len(plane) // 4)].mean(axis=1, dtype=float))


def _offset_variance(steps: Array, errors: Array) -> float:
    """The variance of white, Gaussian offsets that explain the steps, or 0 if none do."""
    total, error = (_profile_spectrum(x)[len(steps) // 4 :] ** 2 for x in (steps, errors))
    by_band = np.array(
        [(np.median(total[s]), np.median(error[s])) for s in spans(len(total), -(-len(total) // 3))]
    )
    powers, error_powers = by_band.T / ndtri(0.75) ** 2
    from_small_steps = (np.quantile(np.abs(steps), 0.25) / ndtri(0.625)) ** 2 / 2
    significant = np.all(powers > _MAX_DISAGREEMENT * error_powers)
    agree = powers.max() < _MAX_DISAGREEMENT * min(powers.min(), from_small_steps)
    return float(np.mean(powers - error_powers)) if significant and agree else 0.0


def _profile_spectrum(steps: Array) -> Array:
    """The DCT, less its mean, of the profile that has these steps."""
    return np.asarray(dst(steps, type=1, norm="ortho") / _step_gains(len(steps)))


def _step_gains(count: int) -> Array:
    return np.asarray(2 * np.sin(np.pi / 2 * np.arange(1, count + 1) / (count + 1)))
