"""What was found in an image, for people and for programs."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from denoise.image import Window
from denoise.noise.network import per_pixel
from imaging.files.picture import Array

# From this correlation on, the description calls the noise correlated and not white.
_MIN_CORRELATION = 0.15
# From this ratio of two standard deviations on, the description tells them apart.
_MIN_RATIO = 1.3
# Of more channels than this, it gives only the range.
_MAX_LISTED = 6


@dataclass(frozen=True)
class NoiseReport:
    """The noise in an image, in the image's own units. `str` of it is a one-line description.

    Attributes
    ----------
    sigmas : tuple of float
        Each channel's standard deviation before any clipping, as an RMS over the image. It leaves
        out impulses and stripes, and a few far noisier places count little.
    correlation : float
        Between the noise of neighbouring pixels: 0 for white noise, and toward 1 for blotches.
    signal_dependent : bool
        Whether the standard deviation depends on the brightness.
    clipped : bool
        Whether the noise was cut off at black or at white.
    impulses : float
        The fraction of pixels that are hot, dead, salt or pepper.
    stripes : float
        The standard deviation of the offsets of whole rows and columns.
    """

    sigmas: tuple[float, ...]
    correlation: float = 0.0
    signal_dependent: bool = False
    clipped: bool = False
    impulses: float = 0.0
    stripes: float = 0.0
    _size: tuple[int, int] = field(default=(1, 1), repr=False, compare=False)
    # Each channel's variance in each 16×16 cell, over its sigma squared; None if it is uniform.
    _levels: Array | None = field(default=None, repr=False, compare=False)

    @property
    def sigma(self) -> float:
        """The RMS of `sigmas`."""
        return rms(self.sigmas)

    @property
    def sigma_map(self) -> Array:
        """The (H, W) standard deviation at each pixel, as an RMS over the channels.

        It is measured in cells of 16×16 pixels, and interpolated between them.
        """
        if self._levels is None or not self.sigma:
            return np.full(self._size, self.sigma, np.float32)
        shares = np.divide(self.sigmas, self.sigma) ** 2 / len(self.sigmas)
        return _stds(self.sigma, np.tensordot(shares, self._levels, 1), _whole(self))

    def __str__(self) -> str:
        traits = self._random_noise() if self.sigma else []
        if self.stripes:
            traits.append(f"stripes of σ {self.stripes:.3g}")
        if self.impulses:
            traits.append(f"impulses in {float(f'{100 * self.impulses:.2g}'):g}% of pixels")
        return ", ".join(traits) or "none"

    def _random_noise(self) -> list[str]:
        unequal = max(self.sigmas) > _MIN_RATIO * min(self.sigmas)
        level = " / ".join(f"{sigma:.3g}" for sigma in (self.sigmas if unequal else [self.sigma]))
        if unequal and len(self.sigmas) > _MAX_LISTED:
            level = f"{min(self.sigmas):.3g} to {max(self.sigmas):.3g}"
        correlated = self.correlation >= _MIN_CORRELATION
        traits = {
            f"σ {level} by channel" if unequal else f"σ {level}": True,
            "white": not correlated,
            f"spatially correlated (ρ {self.correlation:.2f})": correlated,
            "signal-dependent": self.signal_dependent,
            "clipped": self.clipped,
        }
        return [words for words, holds in traits.items() if holds]


def rms(values: Collection[float]) -> float:
    """It does not overflow, as the squares might."""
    return math.hypot(*values) / math.sqrt(len(values))


def stds_of(report: NoiseReport, window: Window | None = None) -> Array:
    """The (h, w, C) standard deviation of each sample, in a window or in the whole image."""
    window = window or _whole(report)
    if report._levels is None:
        size = (span.stop - span.start for span in window)
        return np.full((*size, len(report.sigmas)), report.sigmas, np.float32)
    pairs = zip(report.sigmas, report._levels, strict=True)
    return np.dstack([_stds(*pair, window) for pair in pairs])


def _whole(report: NoiseReport) -> Window:
    return np.s_[0 : report._size[0], 0 : report._size[1]]


def _stds(sigma: float, levels: Array, window: Window) -> Array:
    return np.asarray(sigma * np.sqrt(per_pixel(levels, window)))


def rescaled(report: NoiseReport, factor: float) -> NoiseReport:
    sigmas = tuple(factor * sigma for sigma in report.sigmas)
    return replace(report, sigmas=sigmas, stripes=factor * report.stripes)


def as_json(report: NoiseReport, physical: NoiseReport) -> dict[str, Any]:
    """From the same noise on the scale of `--sigma`, and in the values that the file stands for."""
    return {
        "description": str(physical),
        "sigmas": [float(f"{sigma:.6g}") for sigma in report.sigmas],
        "stds": [float(f"{std:.6g}") for std in physical.sigmas],
        "correlation": round(report.correlation, 3),
        "signal_dependent": report.signal_dependent,
        "clipped": report.clipped,
        "impulses": float(f"{report.impulses:.3g}"),
        "stripes": float(f"{report.stripes:.6g}"),
    }
