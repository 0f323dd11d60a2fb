"""Noise spectra, as they are measured and as they are used.

They are measured in rings and in bands, which are sets of the DCT coefficients of a 16×16 cell.
They are used as tables over the frequencies down and across, from 0 to Nyquist. White noise has its
variance as the power everywhere, and a table of one entry.
"""

import numpy as np

from imaging.files.picture import Array

CELL = 16
# Where each ring after the first starts, as a DCT index. The first is the cell's mean alone.
_RING_STARTS = (0.5, 1.9, 2.9, 4.5, 7, 10, 14)
RINGS = len(_RING_STARTS) + 1

_DOWN, _ACROSS = np.indices((CELL, CELL)).reshape(2, -1)
# (CELL², RINGS) each: the coefficients of each ring, of each band across, and of each band down.
_MEMBERS, *_BAND_MEMBERS = (
    np.digitize(frequency, _RING_STARTS)[:, None] == np.arange(RINGS)
    for frequency in (np.hypot(_DOWN, _ACROSS), _ACROSS, _DOWN)
)
# (CELL², RINGS): averages a cell's coefficients over each ring.
RING_MEANS = (_MEMBERS / _MEMBERS.sum(axis=0)).astype(np.float32)
# (CELL², 2 RINGS): averages them over each band across, and then over each band down.
BAND_MEANS = np.hstack([each / each.sum(axis=0) for each in _BAND_MEMBERS]).astype(np.float32)
# The fraction of all coefficients in each ring, so that a spectrum times this is the variance.
RING_FRACTIONS = _MEMBERS.mean(axis=0).astype(np.float32)
# The mean frequency of each ring, where Nyquist is 1.
RING_FREQUENCIES = np.hypot(_DOWN, _ACROSS) / CELL @ RING_MEANS
_BAND_FREQUENCIES = _ACROSS / CELL @ BAND_MEANS[:, :RINGS]

GRID = 64
_GRID = (np.arange(GRID) + 0.5) / GRID
# Noise has a direction if its log powers across and down differ by this much on average. Less is
# within the network's own errors.
_MIN_ANISOTROPY = 0.2
_FITTING_ROUNDS = 12


def dct_matrix(size: int) -> Array:
    """The orthonormal DCT, as rows. For RGB, it gives luminance and two opponent colours."""
    rows = np.cos(np.outer(np.arange(size), np.arange(size) + 0.5) * np.pi / size)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def variance_of(spectra: Array) -> Array:
    """Of noise with these spectra, whose second axis is the rings."""
    return np.tensordot(spectra, RING_FRACTIONS, (1, 0))


def tabulated(rings: Array) -> Array:
    """The (GRID, GRID) table of a spectrum that is the same in every direction."""
    return np.exp(np.interp(np.hypot(_GRID[:, None], _GRID), RING_FREQUENCIES, np.log(rings)))


def direction_factors(rings: Array, bands: Array) -> Array | float:
    """What turns `tabulated(rings)` into a spectrum that has these (2, RINGS) bands too.

    The spectrum is taken to be a product of three functions: of the radius, of the frequency across
    and of the frequency down. Iterative proportional fitting finds them.
    """
    if np.abs(np.log(bands[0] / bands[1])).mean() < _MIN_ANISOTROPY:
        return 1.0
    variances = bands @ _BAND_MEMBERS[0].mean(axis=0)
    targets = np.log([rings, *bands * (rings @ RING_FRACTIONS / variances[:, None])])
    logs = np.zeros_like(targets)
    for _ in range(_FITTING_ROUNDS):
        for i, means in enumerate([RING_MEANS, *np.hsplit(BAND_MEANS, 2)]):
            logs[i] += targets[i] - np.log(_product(logs, _DOWN / CELL, _ACROSS / CELL) @ means)
    return np.asarray(_product(logs, _GRID[:, None], _GRID) / tabulated(rings))


def correlation_of(table: Array) -> float:
    """Between neighbouring pixels, across or down, whichever is higher."""
    profiles = np.array([table.mean(axis=0), table.mean(axis=1)])
    return float(np.max(profiles @ np.cos(np.pi * _GRID)) / GRID / table.mean())


def variance_under_blur(table: Array, width: float) -> float:
    """Of noise with this spectrum after a Gaussian blur, over that of white noise of variance 1."""
    gains = np.exp(-((np.pi * width) ** 2) * (_GRID**2 - _GRID[0] ** 2))
    return float(gains @ np.broadcast_to(table, (GRID, GRID)) @ gains / gains.sum() ** 2)


def _product(logs: Array, down: Array, across: Array) -> Array:
    return np.asarray(
        np.exp(
            np.interp(np.hypot(down, across), RING_FREQUENCIES, logs[0])
            + np.interp(across, _BAND_FREQUENCIES, logs[1])
            + np.interp(down, _BAND_FREQUENCIES, logs[2])
        )
    )
