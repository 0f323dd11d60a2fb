"""What is known of an image's noise, and the change of variables that evens it out."""

from dataclasses import dataclass, replace

import numpy as np

from denoise.noise.spectrum import correlation_of, variance_of
from denoise.noise.stabilising import Stabiliser
from imaging.files.picture import Array
from solvers.running import thread_map

# For wholly uneven noise, in luminance and the two colours: the factor on a narrow spectrum, and
# the share that is taken from its logarithm's slope. More of either smooths detail with the grain.
_GAINS, _FLATTENING = np.array([[1.0], [1.8], [1.8]]), np.array([[0.55], [0.35], [0.35]])


@dataclass(frozen=True)
class NoiseModel:
    """Noise that is stationary, and independent between planes, after two steps: each channel is
    stabilised, and `basis` mixes the channels into planes.

    Attributes
    ----------
    stabilisers : tuple, one a channel
    basis : ndarray, shape (planes, channels)
        The plane with the most detail comes first. Channels that repeat each other share a plane.
    spectra : ndarray, shape (planes, knots)
        The noise's power in each plane, at `spectrum.KNOTS`.
    units : ndarray, shape (channels,)
        What one stabilised unit is worth in each channel, as an RMS over the image.
    unevenness : float
        From 0 for stationary noise, to 1 for what a camera's processing and JPEG leave.
    margin : float
        For stationary noise, the power to denoise with, over that of `spectra`.
    related : bool
        Whether the channels show one scene. If not, each is a plane, and is denoised by itself.
    """

    stabilisers: tuple[Stabiliser, ...]
    basis: Array
    spectra: Array
    units: Array
    unevenness: float = 0.0
    margin: float = 1.0
    related: bool = True

    @property
    def working_spectra(self) -> Array:
        """What to denoise with. Uneven noise is stronger, and finer, in detail than in the flat
        ground where it was measured; so its spectra are raised, and flattened."""
        if not self.unevenness:
            return self.margin * self.spectra
        peaks = self.spectra[:, :1]
        gains = 1 + self.unevenness * (_GAINS - 1) * (
            1 - variance_of(self.spectra)[:, None] / peaks
        )
        return gains * peaks * (self.spectra / peaks) ** (1 - self.unevenness * _FLATTENING)

    @property
    def variances(self) -> Array:
        """Of each stabilised channel."""
        return np.linalg.pinv(self.basis) ** 2 @ variance_of(self.spectra)

    @property
    def sigmas(self) -> Array:
        """Each channel's deviation in its own units, before any clipping."""
        return self.units * np.sqrt(self.variances)

    @property
    def greatest_sigmas(self) -> Array:
        """Each channel's deviation at the brightness where it is greatest."""
        return np.sqrt(self.variances * [s.variances.max() for s in self.stabilisers])

    @property
    def correlation(self) -> float:
        """Between the noise of neighbouring pixels, in all the channels together."""
        return correlation_of(np.sum(np.linalg.pinv(self.basis) ** 2 @ self.spectra, axis=0))

    def scaled(self, strength: float) -> "NoiseModel":
        return replace(self, spectra=strength**2 * self.spectra)

    def apart(self) -> "NoiseModel":
        """For channels that show different things, as stains do."""
        spectra = np.linalg.pinv(self.basis) ** 2 @ self.spectra
        return replace(self, basis=np.eye(len(spectra)), spectra=spectra, related=False)

    def stabilise(self, channels: Array) -> Array:
        pairs = zip(self.stabilisers, channels, strict=True)
        return np.array([stabiliser.forward(channel) for stabiliser, channel in pairs], np.float32)

    def planes(self, stabilised: Array) -> Array:
        """Of zero mean, which float32 holds best."""
        return _mix(self.basis, stabilised - stabilised.mean(axis=(1, 2), keepdims=True))

    def restore(
        self, channels: Array, stabilised: Array, removed: Array, n_jobs: int | None
    ) -> Array:
        """The channels, less the noise that was removed from their stabilised planes."""
        estimates = stabilised - _mix(np.linalg.pinv(self.basis), removed)

        def restored(i: int) -> Array:
            return self.stabilisers[i].inverse(estimates[i], channels[i].mean())

        return np.array(thread_map(restored, range(len(channels)), n_jobs), np.float32)


def _mix(matrix: Array, planes: Array) -> Array:
    matrix = matrix.astype(planes.dtype)
    return np.tensordot(matrix, planes, 1) if matrix.size > 1 else matrix * planes
