"""The noise network's inputs. Training computes them with this same code.

The network reads a tile at three resolutions: pixels, 4×4 blocks and 16×16 cells. Powers are
logarithms relative to the tile's typical power, so the inputs stay in one range at any noise level.
"""

from typing import NamedTuple

import cv2
import numpy as np

from denoise.noise.spectrum import BAND_MEANS, CELL, RING_MEANS, RINGS, dct_matrix
from imaging.files.picture import Array

BLOCK = 4
# Rows that mix RGB into luma and two opponent colours. Cameras and JPEG treat luma (ITU-R BT.601)
# apart from colour, so this nearly decorrelates their noise. Grey keeps its norm.
OPPONENT = np.array([3**0.5 * np.array([0.299, 0.587, 0.114]), *dct_matrix(3)[1:]], np.float32)
# The network measures the rings of the three opponent planes and of the three channels, and then
# luma's bands across and down.
SPECTRA = 8
# It sees a brightness only this far outside the image's usual range.
_BRIGHTNESS_LIMITS = -1, 2
# Logarithms are divided by this, which brings the inputs to about unit variance.
LOG_SCALE = 4.0
# Powers under this fraction of the tile's typical power count as zero.
_MIN_RELATIVE_POWER = 1e-5
# Powers under this are float32's rounding of values from 0 to 1.
_MIN_POWER = 1e-13

_RANKS = [0, 12, 32, 64, 96, 128, 159, 191, 223, 243, 255]
_DCT = dct_matrix(CELL).astype(np.float32)
_TO_CHANNELS = np.linalg.inv(OPPONENT)


class Features(NamedTuple):
    """The network's three inputs, each (channels, rows, columns), and the unit of their powers."""

    pixels: Array
    blocks: Array
    cells: Array
    typical_power: float


def features_of(channels: Array, unknown: Array) -> Features:
    """Describe (1 or 3, H, W) float32 channels, whose sides are multiples of `CELL`.

    `unknown` marks the (H, W) pixels that were filled in, and so hold no noise of their own.
    """
    planes = opponent_planes(channels)
    coefficients = cell_coefficients(planes)
    coefficients[..., 0] = _local_contrast(coefficients[..., 0])
    powers = spectra_of(coefficients)
    typical = _typical_power(powers)

    def log(power: Array) -> Array:
        return np.log(power / typical + _MIN_RELATIVE_POWER) / LOG_SCALE

    details = np.array([plane - cv2.blur(plane, (5, 5)) for plane in planes])
    squares = details**2
    floor = np.float32(100 * _MIN_RELATIVE_POWER * typical)
    pixels = details / np.sqrt(np.array([cv2.blur(s, (7, 7)) for s in squares]).clip(0) + floor)
    blocks = [
        log(block_means(squares, BLOCK)),
        block_means(log(_finest_power(planes)), BLOCK // 2),
        block_means(planes[:1], BLOCK).clip(*_BRIGHTNESS_LIMITS),
        block_means(np.array([*_extremes(channels), unknown], np.float32), BLOCK),
    ]
    magnitudes = np.moveaxis(np.abs(coefficients) @ RING_MEANS[:, 1:], -1, 1)
    directions = np.moveaxis(coefficients[0] ** 2 @ _DIRECTION_MEANS, -1, 0)
    means = block_means(channels, CELL).clip(*_BRIGHTNESS_LIMITS)
    cells = [
        log(powers),
        LOG_SCALE * (log(magnitudes**2) - log(powers[:3, 1:])),  # lower for sparse coefficients
        log(directions),
        np.broadcast_to(means, (3, *directions.shape[1:])),
        np.full_like(directions[:1], np.log(typical / 1e-4) / LOG_SCALE),
        log(_quantile_gaps(planes[0]) ** 2),
    ]
    return Features(pixels, _stacked(blocks), _stacked(cells), typical)


def opponent_planes(channels: Array) -> Array:
    """`OPPONENT` times the channels, with colours that are exactly zero for grey."""
    red, green, blue = np.broadcast_to(channels, (3, *channels.shape[1:]))
    planes = np.tensordot(OPPONENT[:, ::2], [red - green, blue - green], 1)
    planes[0] += OPPONENT[0].sum() * green
    return planes


def cell_coefficients(planes: Array) -> Array:
    """The DCT of each cell of (planes, H, W), as (planes, rows, columns, CELL²)."""
    count, height, width = planes.shape
    down = _DCT @ planes.reshape(-1, CELL, width)
    both = (down.reshape(-1, CELL) @ _DCT.T).reshape(count, height // CELL, CELL, -1, CELL)
    return both.swapaxes(2, 3).reshape(count, height // CELL, width // CELL, CELL**2)


def spectra_of(coefficients: Array) -> Array:
    """From the opponent planes' coefficients, the power as (SPECTRA, RINGS, rows, columns)."""
    both = coefficients, np.tensordot(_TO_CHANNELS, coefficients, 1)
    powers = np.concatenate([(part**2).reshape(-1, CELL**2) @ RING_MEANS for part in both])
    rings = powers.reshape(-1, *coefficients.shape[1:3], RINGS)
    bands = np.split(coefficients[0] ** 2 @ BAND_MEANS, 2, axis=-1)
    return np.moveaxis(np.concatenate([rings, bands]), -1, 1)


def block_means(planes: Array, side: int) -> Array:
    """The means of side×side blocks of (planes, H, W), whose sides are multiples of it."""
    count, height, width = planes.shape
    size = width // side, count * height // side
    means = cv2.resize(planes.reshape(-1, width), size, interpolation=cv2.INTER_AREA)
    return np.asarray(means.reshape(count, height // side, -1))


def _local_contrast(means: Array) -> Array:
    """Each cell's mean less its neighbours', which shows variation slower than a cell."""
    return means - np.array([cv2.blur(np.ascontiguousarray(plane), (3, 3)) for plane in means])


def _typical_power(powers: Array) -> float:
    """The geometric mean of luma's upper frequencies, over the cells that are not constant."""
    upper = powers[0, RINGS // 2 :].mean(axis=0)
    varying = upper[upper > _MIN_POWER]
    return float(np.exp(np.log(varying).mean())) if varying.size else 1.0


def _finest_power(planes: Array) -> Array:
    """The variance in each 2×2 block, which fits between the strokes of text."""
    a, b, c, d = (planes[:, y::2, x::2] for y, x in np.ndindex(2, 2))
    return np.asarray(((a - d) ** 2 + (b - c) ** 2) / 4)


def _quantile_gaps(plane: Array) -> Array:
    """The shape of each cell's histogram. Noise's is a bell, and that of text or gravel is not."""
    rows, columns = (side // CELL for side in plane.shape)
    cells = plane.reshape(rows, CELL, columns, CELL).swapaxes(1, 2).reshape(rows, columns, -1)
    return np.moveaxis(np.diff(np.sort(cells)[..., _RANKS]), 2, 0)


def _extremes(channels: Array) -> list[Array]:
    """Where a channel has its least value, and its greatest: clipping and zero counts."""
    ends = channels.min(axis=(1, 2)), channels.max(axis=(1, 2))
    return [np.any(channels == end[:, None, None], axis=0) for end in ends]


def _stacked(parts: list[Array]) -> Array:
    return np.concatenate([part.reshape(-1, *part.shape[-2:]) for part in parts], dtype=np.float32)


def _direction_means() -> Array:
    """Averages over three directions, at middle and at high frequencies."""
    down, across = np.indices((CELL, CELL)).reshape(2, -1)
    direction = np.digitize(np.arctan2(down, across), [np.pi / 8, 3 * np.pi / 8])
    band = np.digitize(np.hypot(down, across), [CELL / 8, CELL / 2])
    members = np.array([(direction == d) & (band == b) for d in range(3) for b in (1, 2)])
    return np.asarray(members.T / members.sum(axis=1), np.float32)


_DIRECTION_MEANS = _direction_means()
