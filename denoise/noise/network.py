"""Running the noise network over an image. `training/` makes its weights."""

import functools
import itertools
from collections.abc import Callable
from importlib.resources import files
from typing import NamedTuple

import cv2
import numpy as np
from scipy.special import expit

from denoise.image import Window
from denoise.noise.features import SPECTRA, block_means, features_of
from denoise.noise.spectrum import CELL, RINGS, variance_of
from imaging.files.picture import Array
from imaging.networks import NetworkPool
from solvers.runtime import spans, thread_map

# The side of a tile, in cells. The network compares the cells of one tile, so a larger tile is
# likelier to hold a flat region, and a smaller one is closer to the crops that it was trained on.
_TILE_CELLS = 32
# A tile also sees this many cells of its neighbours, and fades out across them.
_MARGIN_CELLS = 2
# In a statistic of the whole image, a cell's variance is at most this many times this quantile's.
_MAX_EXCESS = 4
_USUAL_QUANTILE = 0.95
# The network sees values up to this many times the usual range. Higher ones sway their whole tile.
_MAX_SEEN = 4


class Traits(NamedTuple):
    """Probabilities for each cell, as (rows, columns)."""

    noisy: Array
    signal_dependent: Array
    processed: Array  # by a camera's noise reduction and sharpening
    compressed: Array  # as a JPEG, after the noise arose
    has_impulses: Array
    impulse_rate: Array  # that any one of its pixels is an impulse
    speckled: Array  # by the interference of coherent waves


class Cells(NamedTuple):
    """What was measured in each 16×16 cell of one or three channels. The last two axes are the
    rows and columns of cells. Powers are of the noise before clipping, and leave out impulses."""

    plane_powers: Array  # (3, RINGS, ...), in luminance and two opponent colours
    channel_powers: Array  # (channels, RINGS, ...)
    band_powers: Array  # (2, RINGS, ...), of luminance, across and down
    means: Array  # (channels, ...)
    known: Array  # the fraction of the pixels that were neither filled in nor blown
    traits: Traits

    @property
    def weights(self) -> Array:
        """They sum to 1, and favour the cells that show noise."""
        weights = self.known * self.traits.noisy + np.float32(1e-6)
        return np.asarray(weights / weights.sum())

    def typical(self, powers: Array) -> Array:
        """The `average` of (..., RINGS, rows, columns) powers, in which no few cells prevail."""
        return self.average(winsorised(powers))

    def average(self, values: Array) -> Array:
        """The weighted mean over the cells."""
        return np.tensordot(values, self.weights, 2)


def winsorised(powers: Array) -> Array:
    """(n, RINGS, rows, columns) powers, with those of the noisiest cells scaled down."""
    variances = variance_of(powers) + np.float32(1e-30)
    limits = _MAX_EXCESS * np.quantile(variances, _USUAL_QUANTILE, axis=(1, 2), keepdims=True)
    return np.asarray(powers * np.minimum(limits / variances, 1)[:, None])


def measure(
    read: Callable[[Window], tuple[Array, Array]], size: tuple[int, int], n_jobs: int | None
) -> Cells:
    """Measure an image in overlapping tiles, and blend their results.

    `read` returns a window's (1 or 3, h, w) channels, and its (h, w) unknown pixels.
    """
    shape = [-(-length // CELL) for length in size]
    tiles = list(itertools.product(_overlapping_spans(shape[0]), _overlapping_spans(shape[1])))

    def measure_tile(tile: Window) -> Array:
        rows, columns = (slice(CELL * span.start, CELL * span.stop) for span in tile)
        return _run(*read((rows, columns)))

    results = thread_map(measure_tile, tiles, n_jobs)
    sums, weights = np.zeros((len(results[0]), *shape), np.float32), np.zeros(shape, np.float32)
    for (rows, columns), result in zip(tiles, results, strict=True):
        weight = np.outer(*map(_fade, result.shape[1:]))
        sums[:, rows, columns] += weight * result
        weights[rows, columns] += weight
    sums /= weights
    powers, traits, known, means = np.split(
        sums, np.cumsum([SPECTRA * RINGS, len(Traits._fields), 1])
    )
    powers = powers.reshape(SPECTRA, RINGS, *shape)
    planes, channels, bands = np.split(powers, [3, 6])
    return Cells(planes, channels[: len(means)], bands, means, known[0], Traits(*traits))


def per_pixel(cells: Array, window: Window, interpolation: int = cv2.INTER_LINEAR) -> Array:
    """Interpolate a (rows, columns) array of cells at the pixels of a window."""
    rows, columns = (slice(max(s.start // CELL - 1, 0), s.stop // CELL + 2) for s in window)
    near = np.ascontiguousarray(cells[rows, columns], np.float32)
    enlarged = cv2.resize(near, None, fx=CELL, fy=CELL, interpolation=interpolation)
    from_corner = enlarged[
        window[0].start - CELL * rows.start :, window[1].start - CELL * columns.start :
    ]
    return np.asarray(
        from_corner[: window[0].stop - window[0].start, : window[1].stop - window[1].start]
    )


def per_cell(values: Array, size: tuple[int, int]) -> Array:
    """The means, in the cells of an image of this size, of an array that covers that image."""
    cells = [-(-side // CELL) for side in reversed(size)]
    return np.asarray(cv2.resize(values, cells, interpolation=cv2.INTER_AREA))


def _run(channels: Array, unknown: Array) -> Array:
    """One tile's powers, traits, known fractions and means, stacked."""
    padding = [(0, -length % CELL) for length in unknown.shape]
    channels, unknown = (
        np.pad(channels.clip(-_MAX_SEEN, _MAX_SEEN), [(0, 0), *padding], "reflect"),
        np.pad(unknown, padding, "reflect"),
    )
    features = features_of(channels, unknown)
    with _networks().borrowed() as network:
        for name in ("pixels", "blocks", "cells"):
            network.setInput(getattr(features, name)[None], name)
        log_powers, logits = np.split(network.forward()[0].copy(), [SPECTRA * RINGS])
    powers = np.exp(log_powers) * np.float32(features.typical_power)
    known = block_means(np.float32(1) - (unknown | _blown(channels))[None], CELL)
    return np.concatenate([powers, expit(logits), known, block_means(channels, CELL)])


def _blown(channels: Array) -> Array:
    """The middles of 3×3 squares that are white. Clipped noise seldom makes one."""
    white = np.all(channels == max(channels.max(), 1), axis=0)
    return np.asarray(cv2.erode(white.view(np.uint8), np.ones((3, 3))), bool)


@functools.cache
def _networks() -> NetworkPool:
    weights = np.frombuffer((files(__package__) / "network.onnx").read_bytes(), np.uint8)
    return NetworkPool(lambda: cv2.dnn.readNetFromONNX(weights))


def _overlapping_spans(cells: int) -> list[slice]:
    return [
        slice(max(span.start - _MARGIN_CELLS, 0), min(span.stop + _MARGIN_CELLS, cells))
        for span in spans(cells, _TILE_CELLS)
    ]


def _fade(cells: int) -> Array:
    from_edge = np.minimum(np.arange(cells), np.arange(cells)[::-1]) + np.float32(0.5)
    return np.asarray(np.minimum(from_edge, 2 * _MARGIN_CELLS), np.float32)
