"""Many channels of one scene: the volumes of a diffusion series, or the bands of a spectrum.

Their signal lies in a few principal components. In a small cell it lies in fewer still, and the
other eigenvalues are those of the noise alone (Veraart and others, 2016). So no network is needed.
"""

from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from denoise.image import NormalisedImage
from denoise.noise.estimator import Frames, NoiseEstimate, no_noise, reported, smallest_sigmas
from denoise.noise.features import cell_coefficients
from denoise.noise.model import NoiseModel
from denoise.noise.network import per_cell
from denoise.noise.report import NoiseReport
from denoise.noise.spectrum import CELL, RING_MEANS, correlation_of, tabulated
from denoise.noise.stabiliser import UNCLIPPED, Stabiliser
from imaging.files.picture import Array
from solvers.runtime import thread_map

# From this many channels on, principal components do better than the fixed mixtures of colours.
MIN_FOR_COMPONENTS = 5
# From this many on, most of a cell's eigenvalues are the noise's.
_MIN_FOR_EIGENVALUES = 12
# A component is denoised if its variance is this many times the most that noise would give it.
_MIN_EXCESS = 1.05
# The variance is averaged over a Gaussian of this width, in pixels.
_LEVEL_BLUR = 2.5
# Noise is taken to be white unless its neighbours have this correlation.
_MIN_CORRELATION = 0.1
# No channel's noise is taken to be under this fraction of the median one's.
_MIN_RELATIVE_NOISE = 0.05
# Statistics of a stack are taken from about this many of its frames.
_SAMPLED_FRAMES = 8


class _Residual(NamedTuple):
    variances: Array  # (H, W), the mean over the channels; 0 where nothing was measured
    rings: Array  # the sum of the cells' spectra


def are_many(frames: Frames) -> bool:
    image = frames[len(frames) // 2]
    if len(image.varying) < _MIN_FOR_EIGENVALUES or min(image.size) < CELL:
        return False
    return any(frame.has_related_channels() for frame in _some(frames))


def estimate(frames: Frames, n_jobs: int | None) -> list[NoiseEstimate]:
    """The noise has its own level in each channel and at each pixel, and one spectrum."""
    shares = _relative_sigmas(frames)
    residuals = thread_map(lambda frame: _residual(frame, shares), frames, n_jobs)
    measured = np.concatenate([each.variances[each.variances > 0] for each in residuals])
    usual = float(np.median(measured)) if measured.size else 0.0
    if np.all((sigmas := shares * np.sqrt(usual)) <= smallest_sigmas(frames[0])):
        return no_noise(frames)
    spectrum, count = _spectrum(np.sum([each.rings for each in residuals], axis=0)), len(shares)
    stabilisers = tuple(Stabiliser.constant(sigma, UNCLIPPED) for sigma in sigmas)
    correlation = correlation_of(spectrum) if spectrum.size > 1 else 0.0

    def of_frame(frame: NormalisedImage, residual: _Residual) -> NoiseEstimate:
        levels = _smoothed(residual.variances / np.float32(usual))
        spectra, in_planes = (np.broadcast_to(x, (count, *x.shape)) for x in (spectrum, levels))
        model = NoiseModel(
            stabilisers, np.eye(count), spectra, in_planes, levels_are_per_pixel=True
        )
        by_cell = np.multiply.outer(sigmas**2, per_cell(levels, frame.size))
        report = reported(NoiseReport((), correlation, _size=frame.size), frame, sigmas**2, by_cell)
        return NoiseEstimate(frame, report, model)

    return list(map(of_frame, frames, residuals))


def on_principal_axes(noises: list[NoiseEstimate]) -> list[NoiseEstimate]:
    """Where there are many related channels, make their principal components the planes."""
    model = noises[0].model
    if not (model and model.related and len(model.basis) >= MIN_FOR_COMPONENTS):
        return noises
    covariance, n_pixels = np.zeros_like(model.basis, float), 0
    for noise in noises:
        pixels = model.stabilise(noise.image.sample).reshape(len(covariance), -1)
        pixels = pixels[:, np.any(pixels != pixels[:, :1], axis=0)]  # without a mask's
        n_pixels += pixels.shape[1]
        covariance += np.cov(pixels, bias=True) * pixels.shape[1] if pixels.size else 0
    variances, axes = np.linalg.eigh(covariance / max(n_pixels, 1))
    # The largest eigenvalue of noise alone, over its smallest (Marchenko and Pastur, 1967).
    root = min(np.sqrt(len(variances) / max(n_pixels, 1)), 0.9)
    edge = min(np.quantile(variances, 0.25) / (1 - root) ** 2, 1) * (1 + root) ** 2
    rank = max(int(np.sum(variances > _MIN_EXCESS * edge)), 1)
    return [replace(x, model=x.model and x.model.rotated(axes.T[::-1], rank)) for x in noises]


def _some(frames: Frames) -> Frames:
    return frames[:: 1 + len(frames) // _SAMPLED_FRAMES]


def _relative_sigmas(frames: Frames) -> Array:
    """Of the finest detail in each channel, what the other channels cannot predict. That is the
    multiple regression of Bioucas-Dias and Nascimento (2008)."""
    samples = [frame.sample for frame in _some(frames)]
    details = np.hstack([np.diff(np.diff(x, axis=1), axis=2).reshape(len(x), -1) for x in samples])
    if np.count_nonzero(details.any(axis=0)) < 8 * len(details):
        return np.ones(len(details))
    products = details.astype(float) @ details.T
    products += 1e-10 * products.trace() * np.eye(len(products))
    sigmas = np.linalg.inv(products).diagonal() ** -0.5
    relative, own = (x / np.median(sigmas) for x in (sigmas, products.diagonal() ** 0.5))
    # A channel that another repeats is predicted noise and all, so its own detail must tell.
    return np.where(relative > _MIN_RELATIVE_NOISE, relative, own.clip(_MIN_RELATIVE_NOISE, 1))


def _residual(image: NormalisedImage, shares: Array) -> _Residual:
    """What each cell's leading components leave. The last cells overlap those before them."""
    variances, rings = np.zeros(image.size, np.float32), np.zeros(RING_MEANS.shape[1])
    tops, lefts = (np.minimum(np.arange(0, n, CELL), n - CELL) for n in image.size)
    for top in tops:
        window = np.s_[top : top + CELL, :]
        row = image.channels(window) / shares[:, None, None]
        # A mask's pixels are alike in every channel, and show no noise.
        usable = ~image.holes(window) & (np.ptp(image.pixels[window], axis=2) > 0)
        for left in lefts:
            cell, used = row[..., left : left + CELL], usable[:, left : left + CELL]
            if used.sum() >= _MIN_FOR_EIGENVALUES * 2:
                noise, energies = _noise_components(cell[:, used])
                variances[window][:, left : left + CELL][used] = energies
                if used.all():
                    squares = cell_coefficients(np.float32(noise).reshape(-1, CELL, CELL)) ** 2
                    rings += squares.sum(axis=(0, 1, 2)) @ RING_MEANS / max(squares.sum(), 1e-30)
    return _Residual(variances, rings)


def _noise_components(pixels: Array) -> tuple[Array, Array]:
    """Of (channels, n) pixels: the components that hold only noise, and each pixel's variance.

    They are those under the threshold of Gavish and Donoho (2014), which follows the median.
    """
    pixels = pixels - pixels.mean(axis=1, keepdims=True)
    fewer, more = sorted([len(pixels), pixels.shape[1] - 1])
    values, axes = (each[..., -fewer:] for each in np.linalg.eigh(pixels @ pixels.T))
    factor = np.polyval([0.56, -0.95, 1.82, 1.43], fewer / more)
    is_noise = values <= factor**2 * np.median(values)
    noise, rank = axes[:, is_noise].T @ pixels, np.sum(~is_noise)
    freedom = (fewer - rank) * (more - rank) / pixels.shape[1]
    return noise, np.sum(noise**2, axis=0) / max(freedom, 1e-6)


def _spectrum(rings: Array) -> Array:
    """The table of a spectrum of variance 1. A cell's mean was taken out, and says nothing."""
    if np.all(rings[1:] > 0):
        table = tabulated(np.r_[rings[1], rings[1:]])
        if correlation_of(table) > _MIN_CORRELATION:
            return np.asarray(table / table.mean())
    return np.ones((1, 1))


def _smoothed(levels: Array) -> Array:
    """Far from any pixel that was measured, the level is the usual one."""
    sums, weights = (cv2.GaussianBlur(x, (0, 0), _LEVEL_BLUR) for x in (levels, np.sign(levels)))
    return np.asarray((sums + 1e-3) / (weights + 1e-3))
