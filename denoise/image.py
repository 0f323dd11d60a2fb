"""An image as the estimator and the denoisers take it: no NaN, and values from 0 to 1."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import cv2
import numpy as np

from denoise.interpolation import smooth_fill
from imaging.files.picture import Array

Window = tuple[slice, slice]

# Channels share one range, as colours do, unless it is this many times as wide as one's own.
_MAX_RANGE_RATIO = 8
# A large image's statistics are taken from this many crops along each side, of this size.
_CROPS = 6
_CROP_SIDE = 128
# Channels show one scene if their band-pass details have at least this mean correlation.
_MIN_CHANNEL_CORRELATION = 0.25


@dataclass(frozen=True)
class NormalisedImage:
    """An image, which of its pixels are known, and each channel's range.

    Attributes
    ----------
    pixels : ndarray of shape (H, W, C)
        The image, with a smooth fill where `unknown`.
    unknown : ndarray of bool of shape (H, W, C)
        The pixels that are masked or absent.
    varying : ndarray of int
        The channels that hold more than one value. The other attributes describe only these.
    lows, spans : ndarray
        The start and the length of each channel's range.
    """

    pixels: Array
    unknown: Array
    varying: Array
    lows: Array
    spans: Array

    @classmethod
    def of(cls, image: Array, *unknowns: Array | None) -> "NormalisedImage":
        """Of an (H, W, C) image, without its NaN and infinite pixels and those marked unknown."""
        marks = [marked for marked in unknowns if marked is not None and marked.any()]
        if image.dtype.kind == "f" and not (np.isfinite(image.min()) and np.isfinite(image.max())):
            marks.append(~np.isfinite(image))
        unknown = np.broadcast_to(reduce(np.logical_or, marks) if marks else False, image.shape)
        pixels = _smoothly_filled(image, unknown) if marks else image
        channels = np.moveaxis(pixels, 2, 0)
        lows, highs = np.array([(channel.min(), channel.max()) for channel in channels], float).T
        varying = np.flatnonzero(highs > lows)
        lows, highs = lows[varying], highs[varying]
        if len(varying) and highs.max() - lows.min() < _MAX_RANGE_RATIO * np.min(highs - lows):
            lows[:], highs[:] = lows.min(), highs.max()
        return cls(pixels, unknown, varying, lows, highs - lows)

    @property
    def size(self) -> tuple[int, int]:
        """The height and the width."""
        return self.pixels.shape[0], self.pixels.shape[1]

    @property
    def white(self) -> float:
        """From black to white: a usual range if the values fill it, or else their span."""
        if self.pixels.itemsize == 1:
            return 255.0
        span = float(self.spans.max())
        return next((level for level in (1.0, 255.0, 65535.0) if 0.5 <= span / level <= 4), span)

    @cached_property
    def sample(self) -> Array:
        """The `channels` of the whole image or, if it is large, of crops from all over it."""
        return self._normalised(_spread_crops(self.pixels))

    @cached_property
    def contrasts(self) -> Array:
        """The standard deviation of each of `channels`, signal and noise together."""
        return np.maximum(self.sample.std(axis=(1, 2)), 1e-6)

    def has_related_channels(self) -> bool:
        """Whether the channels show one scene, as colours do and different stains do not."""
        if len(self.varying) == 1:
            return True
        if self.pixels.shape[2] == 2:  # two dyes, and never colours
            return False
        details = np.array([cv2.blur(c, (5, 5)) - cv2.blur(c, (15, 15)) for c in self.sample])
        details = details[:, ::3, ::3].reshape(len(details), -1)
        products = details @ details.T + 1e-30
        norms = np.sqrt(products.diagonal())
        correlations = np.abs(products / np.outer(norms, norms))[np.triu_indices(len(norms), 1)]
        return bool(correlations.mean() > _MIN_CHANNEL_CORRELATION)

    def channels(self, window: Window) -> Array:
        """A part of the image, as (C, h, w) float32 from 0 to 1."""
        return self._normalised(self.pixels[window])

    def holes(self, window: Window) -> Array:
        """The (h, w) pixels of a part of the image that are unknown in any of `channels`."""
        if not any(self.unknown.strides):  # one value, broadcast
            return np.array(self.unknown[window][..., 0])
        return np.asarray(self.unknown[window][..., self.varying].any(axis=2))

    def changed(self, window: Window, change: Array) -> Array:
        """A part of the image as (h, w, C) floats, after adding `change` to its `channels`."""
        pixels = self.pixels[window].astype(np.result_type(self.pixels.dtype, np.float32))
        for channel, span, plane in zip(self.varying, self.spans.tolist(), change, strict=True):
            pixels[..., channel] += span * plane.astype(pixels.dtype, copy=False)
        return pixels

    def _normalised(self, pixels: Array) -> Array:
        planes = np.empty((len(self.varying), *pixels.shape[:2]), np.float32)
        exact = np.float32 if pixels.dtype.kind != "f" and pixels.itemsize < 4 else None
        for plane, channel, low, span in zip(
            planes, self.varying, self.lows, self.spans, strict=True
        ):
            np.divide(np.subtract(pixels[..., channel], low, dtype=exact), span, plane, dtype=exact)
        return planes


def with_shared_range(pages: list[NormalisedImage]) -> list[NormalisedImage]:
    """The pages of a stack, with one range for each channel, so that equal values stay equal."""
    if len(pages) == 1:
        return pages
    lows, highs = np.array([[page.pixels[0, 0] for page in pages]] * 2, float)
    for page, low, high in zip(pages, lows, highs, strict=True):
        low[page.varying], high[page.varying] = page.lows, page.lows + page.spans
    varying = np.flatnonzero((highs > lows).any(axis=0))
    low, high = lows.min(axis=0)[varying], highs.max(axis=0)[varying]
    return [replace(page, varying=varying, lows=low, spans=high - low) for page in pages]


def _spread_crops(pixels: Array) -> Array:
    for axis, length in enumerate(pixels.shape[:2]):
        if length > _CROPS * _CROP_SIDE:
            starts = (np.arange(_CROPS) + 0.5) * length / _CROPS - _CROP_SIDE / 2
            lines = np.add.outer(starts.astype(int), np.arange(_CROP_SIDE)).ravel()
            pixels = pixels[lines] if axis == 0 else pixels[:, lines]
    return pixels


def _smoothly_filled(image: Array, unknown: Array) -> Array:
    pixels = image.copy()
    for channel, holes in zip(np.moveaxis(pixels, 2, 0), np.moveaxis(unknown, 2, 0), strict=True):
        known = channel[~holes]
        if not known.size:
            channel[:] = 0
            continue
        fill = smooth_fill(channel, holes)[holes]
        fill = fill if image.dtype.kind == "f" else np.rint(fill)
        channel[holes] = np.clip(fill, known.min(), known.max())  # so that a constant stays one
    return pixels
