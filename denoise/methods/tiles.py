"""Cutting a large image into overlapping tiles, and blending their results."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from denoise.image import Window
from imaging.files.picture import Array
from solvers.runtime import spans, thread_stream

# Larger tiles waste less on margins, and take more memory.
TILE_SIDE = 896
# With many channels or frames, tiles shrink to this many samples, or until they have this side.
MAX_TILE_SAMPLES = 2**24
MIN_TILE_SIDE = 256
# Each tile sees this far past its own span. The inner half of the margin is cross-faded.
_MARGIN = 32
_FADE = _MARGIN // 2
# Rounding ruins a result that spans fewer integers than this, and biases counts under this.
FEW_INTEGERS = 16
_FEW_COUNTS = 3
# The steps of a low-discrepancy sequence down, across and through the channels (Roberts, 2018).
_DITHER = 0.5698402910, 0.7548776662, 0.6180339887


def map_tiles(
    function: Callable[[Window], Array],
    shape: tuple[int, ...],
    dtype: np.dtype,
    progress: Callable[[float], None] | None,
    at_once: int = 1,
) -> Array:
    """Build an (H, W, C) image from what `function` gives, as floats, for each tile's window.

    Several tiles may run `at_once`, so that one's serial steps overlap another's passes.
    """
    height, width, channels = shape
    side = min(TILE_SIDE, max(math.isqrt(MAX_TILE_SAMPLES // channels), MIN_TILE_SIDE))
    out = np.empty(shape, dtype)
    # The row of tiles that is being summed. It starts with the last row's part in their fade.
    band = np.zeros((0, width, channels), np.result_type(dtype, np.float32))

    def of_tile(tile: Window) -> Array:
        return function((_reach(tile[0], height)[0], _reach(tile[1], width)[0]))

    def blend(tile: Window, result: Array) -> None:
        nonlocal band
        rows, columns = tile
        (seen_rows, kept_rows, down), (seen, kept, across) = map(_reach, tile, (height, width))
        if columns.start == 0:
            band = np.pad(band, [(0, len(down) - len(band)), (0, 0), (0, 0)])
        weights = np.outer(down, across).astype(band.dtype)[..., None]
        band[:, seen][:, kept] += result[kept_rows, kept] * weights
        if progress:
            progress((rows.start + (rows.stop - rows.start) * columns.stop / width) / height)
        if columns.stop == width:
            top = seen_rows.start + kept_rows.start
            done = len(band) - 2 * _FADE * (rows.stop < height)
            out[top : top + done], band = rounded(band[:done], dtype, top), band[done:].copy()

    tiles = list(itertools.product(spans(height, side), spans(width, side)))
    thread_stream(of_tile, tiles, blend, at_once)
    return out


def _reach(span: slice, length: int) -> tuple[slice, slice, Array]:
    """What a tile sees along one axis, which part of that it keeps, and that part's weights."""
    seen = slice(max(span.start - _MARGIN, 0), min(span.stop + _MARGIN, length))
    start, stop = max(span.start - _FADE, 0), min(span.stop + _FADE, length)
    weights, ramp = np.ones(stop - start), (np.arange(2 * _FADE) + 0.5) / (2 * _FADE)
    if span.start > 0:
        weights[: 2 * _FADE] = ramp
    if span.stop < length:
        weights[-2 * _FADE :] = ramp[::-1]
    return seen, slice(start - seen.start, stop - seen.start), weights


def rounded(values: Array, dtype: np.dtype, top: int = 0) -> Array:
    """Round and clip (H, W, C) floats, in place, to the values that this type can hold.

    Where one step is much of the signal, as with a few photons, they are dithered, so that local
    means stay. `top` is their first row's number, which keeps the dither's pattern whole.
    """
    if dtype.kind == "f":
        return values
    for number, channel in enumerate(np.moveaxis(values, 2, 0)):
        is_narrow = np.ptp(channel[::4, ::4]) < FEW_INTEGERS
        rows, columns = np.nonzero(np.abs(channel) < (np.inf if is_narrow else _FEW_COUNTS))
        dither = (_DITHER[0] * (rows + top) + _DITHER[1] * columns + _DITHER[2] * number) % 1
        channel[rows, columns] += 0.998 * (dither - 0.5)
    np.rint(values, out=values)
    return np.clip(values, np.iinfo(dtype).min, np.iinfo(dtype).max, out=values)
