"""Gradient features: the directions of a face's edges, which light changes little."""

import functools

import numpy as np

from facerec.images import resized, size_within
from imaging.files.picture import Array

# Gradient features are taken from a face of about this many pixels, however large it is stored.
GRADIENT_PIXELS = 3000
# Added before the logarithm, which cancels the light's strength. Less trusts deep shadow more.
_BLACK = 0.02
# A gradient this faint counts half. More ignores the sensor's noise, and some shading with it.
_FAINT = 0.01
# The weights of the gradient's angle θ, of 2θ and of 4θ. θ tells most in even light; the others
# are the same on either side of an edge, so they survive a change in the light's direction.
_WEIGHTS = (0.8, 1.5, 1.5)
# How widely each is pooled, in pixels. More forgives pose; less tells more under occlusion.
_POOLING = (0.8, 1.6, 2.0)


def orientation_fields(faces: Array) -> Array:
    """Six maps per face, (N, 6, h, w): the gradient's direction, pooled at half the resolution.

    An occluded region has directions unrelated to the face's, so it is all but orthogonal to
    every atom, and takes little part in the code.
    """
    size = size_within((faces.shape[2], faces.shape[1]), GRADIENT_PIXELS)
    if faces.shape[:0:-1] != size:
        faces = np.stack([resized(face, size) for face in faces])
    direction, maps = directions(faces), []
    for weight, sigma in zip(_WEIGHTS, _POOLING, strict=True):
        across, down = (_pooler(side, sigma) for side in size)
        parts = np.stack([direction.real, direction.imag], axis=1)
        narrowed = (parts.reshape(-1, size[0]) @ across.T).reshape(*parts.shape[:3], -1)
        maps.append((weight * down) @ narrowed)
        direction *= direction
    return np.concatenate(maps, axis=1)


def directions(images: Array) -> Array:
    """The log-intensity gradient at each pixel, as a unit complex number, or 0 where it is flat."""
    down, across = np.gradient(np.log(np.maximum(images, 0) + np.float32(_BLACK)), axis=(-2, -1))
    scale = 1 / (np.sqrt(across * across + down * down) + np.float32(_FAINT))
    direction = np.empty(images.shape, np.complex64)
    direction.real, direction.imag = across * scale, down * scale
    return direction


@functools.cache
def _pooler(length: int, sigma: float) -> Array:
    centres = np.arange(0.5, length, 2)[:, None]
    weights = np.exp(-((np.arange(length) - centres) ** 2) / (2 * sigma**2))
    weights[weights < 1e-4] = 0  # denormal numbers would slow the product
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
