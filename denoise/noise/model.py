"""The noise model, and the change of variables that normalises the noise."""

from dataclasses import dataclass, replace

import numpy as np

from denoise.image import Window, sites
from denoise.noise.network import per_pixel
from denoise.noise.spectrum import dct_matrix
from denoise.noise.stabiliser import Limits, Stabiliser
from imaging.files.picture import Array
from solvers.runtime import thread_map


@dataclass(frozen=True)
class NoiseModel:
    """Each channel is stabilised, and `basis` mixes the channels into planes. The noise is then
    independent between planes, and its power in each is a spectrum times a local level.

    Attributes
    ----------
    stabilisers : tuple, one per channel, or per colour of a mosaic
    basis : ndarray of shape (planes, channels)
        The plane with the most detail comes first. Channels that repeat each other share a plane.
    spectra : ndarray of shape (planes, GRID, GRID)
        Tables of the power over the frequencies down and across; (planes, 1, 1) for white noise.
    levels : ndarray of shape (planes, rows, columns)
        The factor on the spectrum in each 16×16 cell, or at each pixel if `levels_are_per_pixel`;
        (planes, 1, 1) for uniform noise.
    related : bool
        Whether the channels show one scene. If not, each is a plane, and is denoised by itself.
    heavy_tails : float
        The probability that the noise has more outliers than a Gaussian, even when stabilised.
    pattern : ndarray of shape (p, p), optional
        If the one channel is a mosaic: 0, 1 and 2 where it has red, green and blue.
    rank : int, optional
        If the planes are principal components: how many of them hold more than noise.
    """

    stabilisers: tuple[Stabiliser, ...]
    basis: Array
    spectra: Array
    levels: Array
    related: bool = True
    heavy_tails: float = 0.0
    levels_are_per_pixel: bool = False
    pattern: Array | None = None
    rank: int | None = None

    @classmethod
    def white(cls, sigmas: Array, limits: list[Limits], related: bool) -> "NoiseModel":
        """Uniform white noise, with these standard deviations in the channels."""
        count, stabilisers = len(sigmas), tuple(map(Stabiliser.constant, sigmas, limits))
        basis = grey_first(sigmas) if related else np.eye(count)
        return cls(stabilisers, basis, np.ones((count, 1, 1)), np.ones((count, 1, 1)), related)

    def scaled(self, strength: float, chroma: float) -> "NoiseModel":
        """With the standard deviation times `strength`, and in the colours also times `chroma`."""
        levels = self.levels.copy()
        if self.related and self.rank is None:
            levels[1:] *= chroma**2
        return replace(self, spectra=strength**2 * self.spectra, levels=levels)

    def seen_from(self, window: Window) -> "NoiseModel":
        """With any pattern starting at the window's corner."""
        if self.pattern is None:
            return self
        shifts = [-span.start for span in window]
        return replace(self, pattern=np.roll(self.pattern, shifts, (0, 1)))

    def rotated(self, basis: Array, rank: int) -> "NoiseModel":
        """For other orthonormal mixtures of the channels."""
        shares = ((basis @ self.basis.T) ** 2).astype(np.float32)
        spectra, levels = (np.tensordot(shares, x, 1) for x in (self.spectra, self.levels))
        return replace(self, basis=basis, spectra=spectra, levels=levels, rank=rank)

    def levels_in(self, window: Window) -> Array:
        """The (planes, h, w) levels at the pixels of a window."""
        if self.levels_are_per_pixel:
            return np.ascontiguousarray(self.levels[:, *window])
        if self.levels[0].size > 1:
            return np.array([per_pixel(level, window) for level in self.levels])
        shape = len(self.levels), *(span.stop - span.start for span in window)
        return np.full(shape, self.levels, np.float32)

    def stabilise(self, channels: Array) -> Array:
        stabilised = np.empty(channels.shape, np.float32)
        for stabiliser, part in self._parts(channels):
            stabilised[part] = stabiliser.forward(channels[part])
        return stabilised

    def planes(self, stabilised: Array) -> Array:
        """Of (channels, ...) values. They have zero mean, which float32 holds best."""
        within = tuple(range(1, stabilised.ndim))
        return _mix(self.basis, stabilised - stabilised.mean(axis=within, keepdims=True))

    def restore(
        self, channels: Array, stabilised: Array, removed: Array, n_jobs: int | None
    ) -> Array:
        """The channels, less the noise that was removed from their stabilised planes."""
        estimates = stabilised - _mix(np.linalg.pinv(self.basis), removed)

        def restore(pair: tuple[Stabiliser, tuple]) -> None:
            stabiliser, part = pair
            estimates[part] = stabiliser.inverse(estimates[part], channels[part])

        thread_map(restore, self._parts(channels), n_jobs)
        return estimates

    def _parts(self, channels: Array) -> list[tuple[Stabiliser, tuple]]:
        """Each stabiliser, with the index of the (h, w) values that it is for."""
        if self.pattern is None:
            return [(stabiliser, (i,)) for i, stabiliser in enumerate(self.stabilisers)]
        pairs = zip(self.pattern.flat, sites(len(self.pattern)), strict=True)
        return [(self.stabilisers[colour], (0, *site)) for colour, site in pairs]


def grey_first(sigmas: Array) -> Array:
    """Orthonormal mixtures of channels that were divided by these, with all of a grey change in
    the first."""
    rows = dct_matrix(len(sigmas))
    rows[0] = sigmas.min() / sigmas
    basis, triangle = np.linalg.qr(rows.T)
    return np.asarray((basis * np.sign(triangle.diagonal())).T)


def _mix(matrix: Array, planes: Array) -> Array:
    matrix = matrix.astype(planes.dtype)
    return np.tensordot(matrix, planes, 1) if matrix.size > 1 else matrix * planes
