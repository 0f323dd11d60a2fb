"""A noise's spectrum: its power at each frequency, the same in every direction."""

import functools

import numpy as np

from denoise.noise.floors import BANDS
from denoise.noise.sampling import BLOCK, cosines
from imaging.files.picture import Array

# A spectrum is the power at these frequencies; Nyquist is 1. White noise's power is its variance.
KNOTS = np.linspace(0, np.sqrt(1.5), 64) ** 2
# Spectra are integrated on a square grid of frequencies, each of which takes its nearest knot.
_GRID = (np.arange(96) + 0.5) / 96
_GRID_KNOTS = np.digitize(np.hypot(*np.ix_(_GRID, _GRID)), (KNOTS[1:] + KNOTS[:-1]) / 2)


def white(planes: int) -> Array:
    return np.ones((planes, len(KNOTS)))


def variance_of(spectra: Array) -> Array:
    return spectra @ _by_knot(np.ones(_GRID_KNOTS.shape)) / _GRID_KNOTS.size


def correlation_of(spectrum: Array) -> float:
    """Between neighbouring pixels."""
    waves = np.broadcast_to(np.cos(np.pi * _GRID), _GRID_KNOTS.shape)
    return float(spectrum @ _by_knot(waves) / waves.size / variance_of(spectrum))


def band_energies(spectra: Array) -> Array:
    """What noise with these spectra puts in each of `floors.BANDS`."""
    return spectra @ _band_windows().T


def through_bands(energies: Array) -> Array:
    """A spectrum that passes through these energies of the first of `floors.BANDS`."""
    centres = _band_windows()[: len(energies)] @ KNOTS
    return np.exp(np.interp(-KNOTS, -centres, np.log(energies)))


@functools.cache
def _band_windows() -> Array:
    """The share of each band's energy that it draws from around each knot."""
    windows = []
    for halvings, ring in BANDS:
        waves = cosines(BLOCK).repeat(2**halvings, axis=1)
        phases = np.exp(1j * np.pi * np.outer(np.arange(waves.shape[1]), _GRID))
        gains = np.abs(waves @ phases) ** 2
        window = gains.T @ ring.reshape(BLOCK, BLOCK) @ gains
        windows.append(_by_knot(window) / window.sum())
    return np.array(windows)


def _by_knot(weights: Array) -> Array:
    return np.bincount(_GRID_KNOTS.ravel(), weights.ravel(), len(KNOTS))
