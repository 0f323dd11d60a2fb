"""Everything that is wrong with a scene: its impulses, and the noise that is left without them."""

import math
from dataclasses import dataclass

import numpy as np

from denoise.filling import smooth_fill
from denoise.noise.clipping import UNCLIPPED, Limits, clipping_limits
from denoise.noise.estimation import estimated_noise, known_noise
from denoise.noise.impulses import Impulses, measure_impulses
from denoise.noise.model import NoiseModel
from denoise.noise.report import NoiseReport
from denoise.noise.sampling import Sample
from denoise.scene import Scene
from imaging.files.picture import Array
from solvers.running import thread_map

# Noise below this share of a channel's range is lost in float32's rounding.
_NEGLIGIBLE = 1e-6
# In integers, an estimate below this is left alone: rounding the result would add as much.
_LEAST_GRAIN = 0.7


@dataclass(frozen=True)
class Diagnosis:
    noise: NoiseModel | None = None
    impulses: tuple[Impulses, ...] = ()  # one a channel, unless the noise was given
    impulse_share: float = 0.0  # in the sample

    def report(self, scene: Scene) -> NoiseReport:
        """In the image's own units."""
        sigmas = np.zeros(scene.pixels.shape[2])
        if not (noise := self.noise):
            return NoiseReport(tuple(sigmas.tolist()), impulses=self.impulse_share)
        sigmas[scene.varying] = noise.sigmas * scene.spans
        return NoiseReport(
            tuple(sigmas.tolist()),
            noise.correlation,
            signal_dependent=not all(s.is_constant for s in noise.stabilisers),
            clipped=any(s.limits != UNCLIPPED for s in noise.stabilisers),
            impulses=self.impulse_share,
        )


def diagnose(
    scene: Scene, sigma: float | None, strength: float = 1.0, n_jobs: int | None = None
) -> Diagnosis:
    """With a `sigma`, in the image's own units, the noise is taken to be white and nothing else."""
    if not len(scene.varying) or not strength:
        return Diagnosis()
    sample = scene.sample()
    if sigma is not None:
        sigmas = strength * sigma / scene.spans
        if sigmas.max() <= _NEGLIGIBLE:
            return Diagnosis()
        noise = known_noise(sigmas, _limits_of_type(scene, sample))
        return Diagnosis(noise if sample.shows_one_scene() else noise.apart())
    if not sample.usable.any():
        return Diagnosis()
    impulses = tuple(thread_map(measure_impulses, sample.channels(), n_jobs))
    planes, found = without_impulses(sample.planes, ~sample.usable, impulses, n_jobs)
    noise = estimated_noise(Sample(planes, sample.usable), n_jobs)
    if not noise.unevenness and not Sample(planes, sample.usable).shows_one_scene():
        noise = noise.apart()
    least = _NEGLIGIBLE if scene.pixels.dtype.kind == "f" else _LEAST_GRAIN / scene.spans
    share = float(np.mean(found.any(axis=0), where=sample.usable))
    noisy = np.any(noise.greatest_sigmas > least)
    return Diagnosis(noise.scaled(strength) if noisy else None, impulses, share)


def without_impulses(
    channels: Array, unknown: Array, impulses: tuple[Impulses, ...], n_jobs: int | None
) -> tuple[Array, Array]:
    """(C, H, W) channels with their impulses smoothed over, and where those were."""
    if not impulses:
        return channels, np.zeros(channels.shape, bool)

    def mended(i: int) -> tuple[Array, Array]:
        found = impulses[i].find(channels[i], unknown)
        return smooth_fill(channels[i], found), found

    planes, marks = zip(*thread_map(mended, range(len(channels)), n_jobs), strict=True)
    return np.array(planes), np.array(marks)


def _limits_of_type(scene: Scene, sample: Sample) -> list[Limits]:
    """For each channel, the ends of an integer type that its pixels pile up at."""
    if scene.pixels.dtype.kind == "f":
        return [UNCLIPPED] * len(scene.varying)
    ends, limits = np.iinfo(scene.pixels.dtype), []
    for plane, least, span in zip(sample.planes, scene.lows, scene.spans, strict=True):
        low, high = clipping_limits(plane)
        at_least, at_most = least == ends.min, least + span == ends.max
        limits.append((low if at_least else -math.inf, high if at_most else math.inf))
    return limits
