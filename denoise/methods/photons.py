"""Binning, for where there is less than a photon to a pixel.

Patches of a few scattered photons match by chance, and draw filaments that are not there. Sums of
2×2 pixels are Poisson counts too, and four times as large (Azzari and Foi, 2016). So the dim parts
of an image come from a binned copy, whose own dim parts come from one that is binned again.
"""

from collections.abc import Callable
from dataclasses import replace

import cv2
import numpy as np

from denoise.noise.model import NoiseModel
from denoise.noise.stabiliser import Stabiliser
from imaging.files.picture import Array

# Takes each frame's (C, h, w) channels, their noise and its (planes, frames, h, w) levels.
FrameDenoiser = Callable[[list[Array], NoiseModel, Array], list[Array]]

# Under the first of these photons per pixel, the binned copy alone is used; over the second, not at
# all. More leaves less false structure, and blurs faint lines.
_PHOTONS = 0.4, 0.8
# An image is binned if this fraction of it is dim, and if it stays this large.
_MIN_DIM_FRACTION = 0.05
_MIN_SIDE = 32
# In a stack, a patch gathers the photons of up to this many frames.
_MAX_FRAMES = 4


def with_binning(
    noisy: list[Array], model: NoiseModel, levels: Array, denoiser: FrameDenoiser
) -> list[Array]:
    """Denoise each frame's (C, h, w) channels, in bins where their photons are too few."""
    estimates = denoiser(noisy, model, levels)
    photon = np.array([each.photon for each in model.stabilisers], np.float32)[:, None, None]
    if not photon.all() or model.pattern is not None or min(levels.shape[2:]) < 2 * _MIN_SIDE:
        return estimates
    weights = [_own_weights(each * min(len(noisy), _MAX_FRAMES) / photon) for each in estimates]
    if np.mean(weights) > 1 - _MIN_DIM_FRACTION:
        return estimates
    binned = [_binned(frame) for frame in noisy]
    ones = np.ones((*levels.shape[:2], *binned[0].shape[1:]), np.float32)
    coarse = with_binning(binned, _binned_model(model), ones, denoiser)
    return list(map(_blended, estimates, coarse, weights))


def _blended(fine: Array, coarse: Array, weights: Array) -> Array:
    """Bins spread some light of the bright parts into the dim ones, which are scaled to shed it."""
    dim = (1 - weights) * _enlarged(coarse, fine.shape)
    given, found = (x.sum(axis=(1, 2), keepdims=True) for x in ((1 - weights) * fine, dim))
    scales = np.divide(given, found, out=np.ones_like(found), where=(found > 0) & (given > 0))
    return np.asarray(weights * fine + scales * dim)


def _own_weights(photons: Array) -> Array:
    """They reach a little past what is bright, which binning would spread."""
    near = np.array([cv2.blur(cv2.dilate(each, np.ones((5, 5))), (5, 5)) for each in photons])
    return np.asarray(np.clip((near - _PHOTONS[0]) / (_PHOTONS[1] - _PHOTONS[0]), 0, 1))


def _binned(channels: Array) -> Array:
    _, height, width = channels.shape
    even = np.pad(channels, [(0, 0), (0, height % 2), (0, width % 2)], "edge")
    return np.asarray(sum(even[:, y::2, x::2] for y, x in np.ndindex(2, 2)) / 4)


def _enlarged(channels: Array, shape: tuple[int, ...]) -> Array:
    doubled = np.array([cv2.resize(each, None, fx=2, fy=2) for each in channels])
    return doubled[:, : shape[1], : shape[2]]


def _binned_model(model: NoiseModel) -> NoiseModel:
    """Means of four pixels have a quarter of the variance."""
    stabilisers = tuple(Stabiliser(each.variances / 4) for each in model.stabilisers)
    return replace(model, stabilisers=stabilisers, spectra=np.ones((len(model.spectra), 1, 1)))
