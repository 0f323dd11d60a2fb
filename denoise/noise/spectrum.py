"""Noise spectra: the power in rings of frequency, taken to be the same in every direction.

A ring is a set of DCT coefficients of a 16×16 cell. White noise has its variance as the power in
every ring.
"""

import numpy as np

from imaging.files.picture import Array

CELL = 16
# Where each ring after the first starts, as a DCT index. The first is the cell's mean alone.
_RING_STARTS = (0.5, 1.9, 2.9, 4.5, 7, 10, 14)
RINGS = len(_RING_STARTS) + 1

_DOWN, _ACROSS = np.indices((CELL, CELL)).reshape(2, -1)
_MEMBERS = np.digitize(np.hypot(_DOWN, _ACROSS), _RING_STARTS)[:, None] == np.arange(RINGS)
# (CELL², RINGS): averages a cell's coefficients over each ring.
RING_MEANS = (_MEMBERS / _MEMBERS.sum(axis=0)).astype(np.float32)
# The fraction of all coefficients in each ring, so that a spectrum times this is the variance.
RING_FRACTIONS = _MEMBERS.mean(axis=0).astype(np.float32)
# The mean frequency of each ring, where Nyquist is 1.
RING_FREQUENCIES = np.hypot(_DOWN, _ACROSS) / CELL @ RING_MEANS


def dct_matrix(size: int) -> Array:
    """The orthonormal DCT, as rows. For RGB, it gives luminance and two opponent colours."""
    rows = np.cos(np.outer(np.arange(size), np.arange(size) + 0.5) * np.pi / size)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def variance_of(spectra: Array) -> Array:
    """Of noise with these spectra, whose second axis is the rings."""
    return np.tensordot(spectra, RING_FRACTIONS, (1, 0))


def correlation_of(spectrum: Array) -> float:
    """Between neighbouring pixels."""
    grid = (np.arange(4 * CELL) + 0.5) / (4 * CELL)
    powers = power_at(np.hypot(grid[:, None], grid), spectrum)
    return float(np.mean(powers * np.cos(np.pi * grid)) / powers.mean())


def power_at(frequencies: Array, spectrum: Array) -> Array:
    """Interpolate a spectrum between its rings."""
    return np.exp(np.interp(frequencies, RING_FREQUENCIES, np.log(spectrum)))
