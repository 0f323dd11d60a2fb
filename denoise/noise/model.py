"""The change of variables that turns an image's noise into the same unit noise everywhere."""

from dataclasses import dataclass, replace

import numpy as np

from denoise.noise.clipping import unclip
from imaging.picture import Array


def cosines(size: int) -> Array:
    """The orthonormal DCT, as rows. For RGB, it gives luminance and two opponent colours."""
    rows = np.cos(np.outer(np.arange(size), np.arange(size) + 0.5) * np.pi / size)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@dataclass(frozen=True)
class Curve:
    """One channel's deviation at some brightnesses, relative to the image's typical deviation."""

    values: Array
    gains: Array

    def stabilised(self) -> Array:
        """∫ dv / gain(v) at each of `values`: on that scale the noise is even."""
        slopes = 2 / (self.gains[1:] + self.gains[:-1])
        return np.r_[0, np.cumsum(np.diff(self.values) * slopes)]


@dataclass(frozen=True)
class NoiseModel:
    """Noise of deviation `sigmas[i]` in decorrelated plane i, once `curves` have evened it."""

    sigmas: Array
    curves: tuple[Curve, ...] = ()
    clipped_at: tuple[float, float] | None = None
    clipped_sigma: float = 0.0

    @property
    def sigma(self) -> float:
        """The deviation of the white noise that it is treated like."""
        return float(np.sqrt(np.mean(self.sigmas**2)))

    def scaled(self, strength: float) -> "NoiseModel":
        return replace(self, sigmas=strength * self.sigmas)

    @property
    def basis(self) -> Array:
        """Orthonormal rows that turn evened channels into planes. Grey lands in the first."""
        rows = cosines(len(self.sigmas))
        if not self.curves:
            return rows
        return np.linalg.qr((rows / [np.mean(curve.gains) for curve in self.curves]).T)[0].T

    def even_out(self, values: Array) -> Array:
        """Apply the curves to channels that lie along axis 1."""
        if not self.curves:
            return values
        channels = zip(values.swapaxes(0, 1), self.curves, strict=True)
        return np.stack([np.interp(v, c.values, c.stabilised()) for v, c in channels], axis=1)

    def whiten(self, pixels: Array) -> tuple[Array, Array]:
        """(H, W, C) pixels as (C, H, W) planes of unit noise, and the offset taken from them."""
        flat = self.even_out(pixels.reshape(-1, pixels.shape[2])).T
        offset = flat.mean(axis=1, keepdims=True, dtype=np.float64)
        planes = _mix(self.basis / self.sigmas[:, None], flat - offset)
        return planes.astype(np.float32).reshape(-1, *pixels.shape[:2]), offset

    def restore(self, planes: Array, offset: Array) -> Array:
        """Undo `whiten` for denoised planes, and undo the shift that clipping gave their noise."""
        flat = _mix(self.basis.T * self.sigmas, planes.reshape(len(planes), -1))
        flat += offset
        for channel, curve in enumerate(self.curves):
            flat[channel] = np.interp(flat[channel], curve.stabilised(), curve.values)
        if self.clipped_at:
            flat = unclip(flat, self.clipped_sigma, self.clipped_at)
        return flat.T.reshape(*planes.shape[1:], -1)


def _mix(matrix: Array, channels: Array) -> Array:
    return matrix @ channels if len(matrix) > 1 else matrix * channels
