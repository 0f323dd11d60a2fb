"""What an image's flattest blocks hold, in bands of frequency that span four sizes of it."""

import itertools
from typing import NamedTuple

import numpy as np

from denoise.noise.sampling import BLOCK, FREQUENCIES, by_flatness, mean_energies
from imaging.files.picture import Array

SCALES = 4
FEWEST_BLOCKS = 100

_EDGES = itertools.pairwise((10, 7, 5.5, 4.2, 2.9, 1.9))
_RINGS = np.array([(outer > FREQUENCIES) & (inner <= FREQUENCIES) for outer, inner in _EDGES])
# Each band is a number of halvings and a ring of DCT coefficients, from the highest frequency to
# the lowest. At half the size, the inner two rings cover the next octave down.
BANDS = [(0, ring) for ring in _RINGS] + list(itertools.product(range(1, SCALES), _RINGS[-2:]))

# The share of blocks that count as the flattest, at each scale. More admits texture; less, chance.
_FLATTEST = (0.05, 0.06, 0.09, 0.15)
# The other planes' say in which blocks are flat, beside the first's. JPEG leaves colour noise in
# some blocks and not in others, so with more say they would pick the blocks that have none.
_OTHER_PLANES = 0.1


class Scale(NamedTuple):
    coefficients: Array  # (channels, blocks, 64)
    pixels: float  # that the blocks, which overlap, cover


class Floors(NamedTuple):
    """Of shape (planes, bands), for as many bands as the image is large enough for."""

    energies: Array  # the mean in the flattest blocks
    rises: Array  # how much more the next flattest hold, as a share of that
    counts: Array  # of independent coefficients behind each energy


def measure_floors(scales: list[Scale], basis: Array) -> Floors:
    """Of the planes that `basis` makes from the channels."""
    floors = [_at_scale(scale, basis, halvings) for halvings, scale in enumerate(scales)]
    return Floors(*(np.concatenate(parts, axis=1) for parts in zip(*floors, strict=True)))


def _at_scale(scale: Scale, basis: Array, halvings: int) -> Floors:
    energies = np.tensordot(basis.astype(np.float32), scale.coefficients, 1) ** 2
    rings = np.array([ring for at, ring in BANDS if at == halvings])
    blocks, rankings = energies.shape[1], flattest_first(energies)
    count = max(int(_FLATTEST[halvings] * blocks), FEWEST_BLOCKS // 8)
    flattest, next_flattest = (
        mean_energies(energies, rankings, ranks) @ rings.T / rings.sum(axis=1) + 1e-12
        for ranks in (np.s_[:count], np.s_[count : 4 * count])
    )
    independent = count * min(1, 2 * scale.pixels / BLOCK**2 / blocks)
    counts = np.broadcast_to(independent * rings.sum(axis=1), flattest.shape)
    return Floors(flattest, np.maximum(next_flattest / flattest - 1, 0), counts)


def flattest_first(energies: Array) -> tuple[Array, Array]:
    """Rank blocks by their low and middle frequencies, each plane against its own floor."""
    band = (FREQUENCIES > 1.2) & (FREQUENCIES < 5.5)
    floors = np.quantile(energies[:, :: 1 + energies.shape[1] // 1000] @ band, 0.05, axis=1)
    says = np.r_[1, np.full(len(floors) - 1, _OTHER_PLANES)]
    return by_flatness(energies, np.outer(says / (floors + 1e-12), band))
