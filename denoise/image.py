"""An image as the estimator and the denoisers take it: no NaN, and usual values from 0 to 1."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import cv2
import numpy as np

from imaging.files.picture import Array

Window = tuple[slice, slice]

# A value is an outlier if it lies this many times the bulk's width outside these quantiles.
_FENCE = 4
BULK = 0.05, 0.95
# What lies further from black than this many usual ranges passes through as it is, since the
# squares of such values would leave float32 no digits for the noise.
MAX_OUTLIER = 1024
# The quantiles are taken from about this many pixels.
_RANGE_SAMPLES = 2**17
# A mask is made of squares of this side. Of the pixels on its border, under this fraction have
# fewer than three of their like as neighbours.
_MASK_SIDE = 3
_MAX_SCATTERED = 0.05
# Channels share one range, as colours do, unless it is this many times as wide as one's own.
_MAX_RANGE_RATIO = 8
# A large image's statistics are taken from this many crops along each side, of this size.
_CROPS = 6
_CROP_SIDE = 128
# Channels show one scene if their band-pass details have at least this mean correlation.
_MIN_CHANNEL_CORRELATION = 0.25

# Relaxation steps at each size of the pyramid. More give a smoother fill, and take longer.
_SMOOTHINGS = 3
_NEIGHBOURS = np.array([[1, 4, 1], [4, 0, 4], [1, 4, 1]], np.float32) / 20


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
        The start and the length of each channel's `usual_range`.
    """

    pixels: Array
    unknown: Array
    varying: Array
    lows: Array
    spans: Array

    @classmethod
    def of(cls, image: Array, *unknowns: Array | None, period: int = 1) -> "NormalisedImage":
        """Of an (H, W, C) image, without its NaN and infinite pixels and those marked unknown.

        In a mosaic whose pattern has this `period`, they are filled from their own colour.
        """
        marks = [marked for marked in unknowns if marked is not None and marked.any()]
        if image.dtype.kind == "f" and not (np.isfinite(image.min()) and np.isfinite(image.max())):
            marks.append(~np.isfinite(image))
        unknown = np.broadcast_to(reduce(np.logical_or, marks) if marks else False, image.shape)
        pixels = image
        if marks:
            pixels = image.copy()
            for site in sites(period):
                _fill_smoothly(pixels[site], unknown[site])
        channels = np.moveaxis(pixels, 2, 0)
        lows, highs = np.array([usual_range(channel) for channel in channels]).T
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
        return np.maximum(self.sample.clip(0, 1).std(axis=(1, 2)), 1e-6)

    def has_related_channels(self) -> bool:
        """Whether the channels show one scene, as colours do and different stains do not."""
        if len(self.varying) == 1:
            return True
        if self.pixels.shape[2] == 2:  # two dyes, and never colours
            return False
        usual = self.sample.clip(0, 1)
        details = np.array([cv2.blur(c, (5, 5)) - cv2.blur(c, (15, 15)) for c in usual])
        details = details[:, ::3, ::3].reshape(len(details), -1)
        products = details @ details.T + 1e-30
        norms = np.sqrt(products.diagonal())
        correlations = np.abs(products / np.outer(norms, norms))[np.triu_indices(len(norms), 1)]
        return bool(correlations.mean() > _MIN_CHANNEL_CORRELATION)

    def channels(self, window: Window) -> Array:
        """A part of the image, as (C, h, w) float32. Only outliers lie outside 0 to 1."""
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
            # In two halves, since a range can be twice as wide as its type's greatest value.
            pixels[..., channel] += span / 2 * (2 * plane.astype(pixels.dtype, copy=False))
        return pixels

    def _normalised(self, pixels: Array) -> Array:
        planes = np.empty((len(self.varying), *pixels.shape[:2]), np.float32)
        exact = np.float32 if pixels.dtype.kind != "f" and pixels.itemsize < 4 else float
        for plane, channel, low, span in zip(
            planes, self.varying, self.lows, self.spans, strict=True
        ):
            values = np.subtract(pixels[..., channel], low, dtype=exact)
            np.clip(np.divide(values, span, values, dtype=exact), -MAX_OUTLIER, MAX_OUTLIER, plane)
        return planes


def sites(period: int) -> list[Window]:
    """The pixels at each place in a mosaic's pattern, row by row."""
    return [np.s_[y::period, x::period] for y, x in np.ndindex(period, period)]


def usual_range(channel: Array) -> tuple[float, float]:
    """The least and the greatest value of an (H, W) channel, but for outliers, as the whiskers of a
    box plot are. Flat areas, such as masks and blown highlights, have no say in what is usual."""
    least, greatest = float(channel.min()), float(channel.max())
    rows = channel[:: 1 + channel.size // _RANGE_SAMPLES]
    values = rows[:, 1:][rows[:, 1:] != rows[:, :-1]].astype(float)
    low, high = np.quantile(values, BULK, method="nearest") if values.size else (0, 0)
    if low == high:
        return least, greatest
    under, over = low - _FENCE * (high - low), high + _FENCE * (high - low)
    return (
        least if least >= under else float(values[values >= under].min()),
        greatest if greatest <= over else float(values[values <= over].max()),
    )


def masked_zeros(image: NormalisedImage) -> Array | None:
    """The (H, W, C) samples of a background that was set to zero, if there is one.

    Few photons leave zeros too. But then the pixels between the zeros are scattered, and a mask has
    a solid border.
    """
    masked = None
    for i in image.varying[(image.lows <= 0) & (image.lows + image.spans >= 0)]:
        zeros = (image.pixels[..., i] == 0) & ~image.unknown[..., i]
        flat = cv2.morphologyEx(zeros.view(np.uint8), cv2.MORPH_OPEN, np.ones((_MASK_SIDE,) * 2))
        if not flat.any():
            continue
        border = cv2.dilate(flat, np.ones((3, 3))).view(bool) & ~zeros
        neighbours = cv2.boxFilter((~zeros).view(np.uint8), -1, (3, 3), normalize=False)[border] - 1
        if np.count_nonzero(neighbours < 3) < _MAX_SCATTERED * len(neighbours):
            masked = np.zeros(image.pixels.shape, bool) if masked is None else masked
            masked[..., i] = flat
    return masked


def with_shared_range(frames: list[NormalisedImage]) -> list[NormalisedImage]:
    """The frames of a stack, with one range for each channel, so that equal values stay equal."""
    if len(frames) == 1:
        return frames
    lows, highs = np.array([[frame.pixels[0, 0] for frame in frames]] * 2, float)
    for frame, low, high in zip(frames, lows, highs, strict=True):
        low[frame.varying], high[frame.varying] = frame.lows, frame.lows + frame.spans
    varying = np.flatnonzero((highs > lows).any(axis=0))
    low, high = lows.min(axis=0)[varying], highs.max(axis=0)[varying]
    return [replace(frame, varying=varying, lows=low, spans=high - low) for frame in frames]


def _spread_crops(pixels: Array) -> Array:
    for axis, length in enumerate(pixels.shape[:2]):
        if length > _CROPS * _CROP_SIDE:
            starts = (np.arange(_CROPS) + 0.5) * length / _CROPS - _CROP_SIDE / 2
            lines = np.add.outer(starts.astype(int), np.arange(_CROP_SIDE)).ravel()
            pixels = pixels[lines] if axis == 0 else pixels[:, lines]
    return pixels


def _fill_smoothly(pixels: Array, unknown: Array) -> None:
    for channel, holes in zip(np.moveaxis(pixels, 2, 0), np.moveaxis(unknown, 2, 0), strict=True):
        known = channel[~holes]
        if not known.size:
            channel[:] = 0
            continue
        fill = smooth_fill(channel, holes)[holes]
        fill = fill if pixels.dtype.kind == "f" else np.rint(fill)
        channel[holes] = np.clip(fill, known.min(), known.max())  # so that a constant stays one


def smooth_fill(channel: Array, holes: Array) -> Array:
    """An (H, W) channel as floats, with a roughly harmonic interpolation in its holes."""
    filled = np.where(holes, 0, channel).astype(np.result_type(channel.dtype, np.float32))
    if not holes.any() or holes.all():
        return filled
    if np.count_nonzero(holes) * 8 < holes.size and _are_specks(holes):
        weights = cv2.filter2D((~holes).astype(filled.dtype), -1, _NEIGHBOURS)
        return np.divide(cv2.filter2D(filled, -1, _NEIGHBOURS), weights, out=filled, where=holes)
    half = tuple((side + 1) // 2 for side in holes.shape[::-1])
    sums, weights = (
        cv2.resize(x, half, interpolation=cv2.INTER_AREA)
        for x in (filled, (~holes).astype(filled.dtype))
    )
    empty = weights < 1e-3
    coarse = smooth_fill(sums / np.where(empty, 1, weights), empty)
    np.copyto(filled, cv2.resize(coarse, holes.shape[::-1]), where=holes)
    for _ in range(_SMOOTHINGS):
        np.copyto(filled, cv2.filter2D(filled, -1, _NEIGHBOURS), where=holes)
    return filled


def _are_specks(holes: Array) -> bool:
    return not cv2.erode(holes.astype(np.uint8), np.ones((3, 3))).any()
