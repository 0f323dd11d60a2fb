"""What was found in an image, for people and for programs."""

from dataclasses import dataclass
from typing import Any

# From these values on, the one-line description mentions a trait.
_CORRELATED, _UNEVEN = 0.15, 1.3


@dataclass(frozen=True)
class NoiseReport:
    """The noise in an image. `str` of it is one line of plain words.

    Attributes
    ----------
    sigmas : tuple of float
        Each channel's deviation before any clipping, as an RMS over the image.
    correlation : float
        Between the noise of neighbouring pixels: 0 for white noise, and toward 1 for blotches.
    signal_dependent : bool
        Whether the deviation depends on the brightness.
    clipped : bool
        Whether the noise was cut off at black or at white.
    impulses : float
        The share of pixels that are hot, dead, salt or pepper.
    """

    sigmas: tuple[float, ...]
    correlation: float = 0.0
    signal_dependent: bool = False
    clipped: bool = False
    impulses: float = 0.0

    @property
    def sigma(self) -> float:
        """The RMS of `sigmas`."""
        return float((sum(sigma**2 for sigma in self.sigmas) / len(self.sigmas)) ** 0.5)

    def __str__(self) -> str:
        traits = self._grain() if self.sigma else []
        if self.impulses:
            traits.append(f"impulses in {float(f'{100 * self.impulses:.2g}'):g}% of pixels")
        return ", ".join(traits) or "none"

    def _grain(self) -> list[str]:
        uneven = max(self.sigmas) > _UNEVEN * min(self.sigmas)
        level = " / ".join(f"{sigma:.3g}" for sigma in (self.sigmas if uneven else [self.sigma]))
        traits = {
            f"σ {level}" + " by channel" * uneven: True,
            "white": self.correlation < _CORRELATED,
            f"shared by neighbours ({self.correlation:.2f})": self.correlation >= _CORRELATED,
            "varying with brightness": self.signal_dependent,
            "clipped": self.clipped,
        }
        return [words for words, holds in traits.items() if holds]


def as_json(report: NoiseReport) -> dict[str, Any]:
    return {
        "description": str(report),
        "sigmas": [float(f"{sigma:.6g}") for sigma in report.sigmas],
        "correlation": round(report.correlation, 3),
        "signal_dependent": report.signal_dependent,
        "clipped": report.clipped,
        "impulses": float(f"{report.impulses:.3g}"),
    }
