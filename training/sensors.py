"""The kinds of noise that the network is trained on. To add one, write one more `@sensor`.

A sensor takes a clean (side, side, 1 or 3) scene from 0 to 1, and returns a noisy shot of it,
unclipped where it can. It is called twice for each example, and the difference between the two
shots is the noise. So it draws its parameters from `settings`, which repeats in both calls, and
the noise itself from `rng`, which does not.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from imaging.files.picture import Array
from training import camera
from training.draws import blurred, chance, gaussian, log_uniform, one_of
from training.edits import jpeg

Expose = Callable[[Array, Generator, Generator], Array]


@dataclass(frozen=True)
class Sensor:
    expose: Expose
    weight: float  # how often it is drawn, relative to the others
    signal_dependent: bool = False
    processed: bool = False  # a camera has smoothed, sharpened or compressed the noise
    bayer: bool = False  # it needs an RGB scene, even for a grey picture
    scientific: bool = False  # it mostly looks at specimens and stars


SENSORS: list[Sensor] = []


def sensor(weight: float, **traits: bool) -> Callable[[Expose], Expose]:
    def register(expose: Expose) -> Expose:
        SENSORS.append(Sensor(expose, weight, **traits))
        return expose

    return register


@sensor(15)
def noiseless(scene: Array, settings: Generator, rng: Generator) -> Array:
    return scene


@sensor(24)
def white(scene: Array, settings: Generator, rng: Generator) -> Array:
    """Independent between pixels: mostly Gaussian, sometimes uniform or heavy-tailed."""
    distribution = one_of(settings, ["gaussian", "uniform", "laplace"], [18, 1, 1])
    shape = (
        (*scene.shape[:2], 1) if chance(settings, 0.06) else scene.shape
    )  # grey noise, or colour
    if distribution == "gaussian":
        noise = gaussian(rng, shape)
    elif distribution == "uniform":
        noise = rng.uniform(-(3**0.5), 3**0.5, shape)
    else:
        noise = rng.laplace(0, 0.5**0.5, shape)
    return scene + _sigmas(scene, settings) * noise


@sensor(9)
def correlated(scene: Array, settings: Generator, rng: Generator) -> Array:
    """Blurred noise, as film grain and reconstruction filters leave, sometimes over white noise."""
    across = log_uniform(settings, 0.4, 3)
    down = across * log_uniform(settings, 0.6, 1.6) if chance(settings, 0.2) else across
    noise = gaussian(rng, scene.shape)
    if chance(settings, 0.25):
        noise += log_uniform(settings, 0.3, 3) * gaussian(rng, (*scene.shape[:2], 1))
    noise = blurred(noise, across, down)
    if chance(settings, 0.3):
        noise += log_uniform(settings, 0.1, 1.5) * noise.std() * gaussian(rng, scene.shape)
    return scene + _sigmas(scene, settings, 2, 35) * noise / noise.std()


@sensor(9, signal_dependent=True, scientific=True)
def photon_counter(scene: Array, settings: Generator, rng: Generator) -> Array:
    """Poisson counts, with or without read noise, as CCD and CMOS cameras record them."""
    peak = log_uniform(settings, 1.5, 3000)
    read = chance(settings, 0.6) * log_uniform(settings, 0.1, 6)
    offset = chance(settings, 0.6) * 4 * read
    counts = rng.poisson(peak * scene) + offset + read * gaussian(rng, scene.shape)
    return counts / (peak + offset)


@sensor(6, signal_dependent=True, scientific=True)
def photomultiplier(scene: Array, settings: Generator, rng: Generator) -> Array:
    """Each photon gives a pulse of random height, which may spill along the scan line."""
    peak, shape = log_uniform(settings, 1.5, 200), log_uniform(settings, 1, 12)
    pulses = rng.gamma(shape * rng.poisson(peak * scene), 1 / shape).astype(np.float32)
    if chance(settings, 0.3):
        pulses = blurred(pulses, settings.uniform(0.3, 0.7), 0.01)
    read = chance(settings, 0.5) * log_uniform(settings, 0.01, 0.3)
    offset = chance(settings, 0.5) * settings.uniform(0, 0.06)
    return (pulses + read * gaussian(rng, scene.shape)) / peak + offset


@sensor(5, signal_dependent=True)
def speckle(scene: Array, settings: Generator, rng: Generator) -> Array:
    """Multiplicative noise from coherent waves, as in radar, ultrasound and OCT."""
    looks, radius = round(log_uniform(settings, 1, 10)), log_uniform(settings, 0.25, 2.2)
    down = radius * log_uniform(settings, 0.5, 2) if chance(settings, 0.25) else radius
    intensity = sum(
        blurred(gaussian(rng, scene.shape), radius, down) ** 2 for _ in range(2 * looks)
    )
    factor = np.asarray(intensity) ** one_of(settings, [1, 0.5, 0.25], [4, 2, 1])
    return np.asarray(scene * settings.uniform(0.3, 1) * factor / factor.mean())


@sensor(2, signal_dependent=True, scientific=True)
def magnetic_resonance(scene: Array, settings: Generator, rng: Generator) -> Array:
    """Rician noise: the magnitude of a complex signal with Gaussian noise."""
    real, imaginary = _sigmas(scene, settings, 2, 35) * gaussian(rng, (2, *scene.shape))
    return np.asarray(np.hypot(scene + real, imaginary))


@sensor(9, signal_dependent=True, bayer=True)
def developed_raw(scene: Array, settings: Generator, rng: Generator) -> Array:
    """A raw file, developed with no noise reduction. Small sensors make this very noisy."""
    return camera.demosaiced(scene, settings, rng, max_gain=0.04)


@sensor(28, signal_dependent=True, processed=True, bayer=True)
def camera_photo(scene: Array, settings: Generator, rng: Generator) -> Array:
    """What a camera or a phone saves."""
    photo = camera.enhanced(camera.demosaiced(scene, settings, rng, max_gain=0.015), settings)
    return jpeg(photo, settings, min_quality=70) if chance(settings, 0.85) else photo


def _sigmas(scene: Array, settings: Generator, low: float = 1.5, high: float = 70) -> Array:
    """A standard deviation per channel, between `low` and `high` of 255; a few are far weaker."""
    sigma = log_uniform(settings, *((0.02, low) if chance(settings, 0.06) else (low, high))) / 255
    spread = one_of(settings, [0, 0.3, 1.6], [5, 1, 3]) * (scene.shape[2] > 1)
    factors = np.exp(spread * settings.uniform(-1, 1, scene.shape[2]))
    return np.minimum(sigma * factors, high / 255).astype(np.float32)
