"""The kinds of noise that the network is trained on. To add one, write one more `@sensor`.

A sensor takes a clean (side, side, 1 or 3) scene from 0 to 1, and returns a noisy shot of it,
unclipped where it can. It is called twice for each example, and the difference between the two
shots is the noise. So it draws its parameters from `settings`, which repeats in both calls, and
the noise itself from `rng`, which does not.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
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
    speckled: bool = False  # the noise has heavy tails, which stabilising does not cure
    bayer: bool = False  # it needs an RGB scene, even for a grey picture
    scientific: bool = False  # it mostly looks at specimens and stars
    printed: bool = False  # it looks at text and drawings alone


SENSORS: list[Sensor] = []


def sensor(weight: float, **traits: bool) -> Callable[[Expose], Expose]:
    def register(expose: Expose) -> Expose:
        SENSORS.append(Sensor(expose, weight, **traits))
        return expose

    return register


@sensor(17)
def noiseless(scene: Array, settings: Generator, rng: Generator) -> Array:
    return scene


@sensor(29)
def white(scene: Array, settings: Generator, rng: Generator) -> Array:
    """Independent between pixels: mostly Gaussian, sometimes uniform or heavy-tailed."""
    distribution = one_of(settings, ["gaussian", "uniform", "laplace"], [18, 1, 1])
    is_grey = chance(settings, 0.06)
    shape = (*scene.shape[:2], 1) if is_grey else scene.shape
    if distribution == "gaussian":
        noise = gaussian(rng, shape)
    elif distribution == "uniform":
        noise = rng.uniform(-(3**0.5), 3**0.5, shape)
    else:
        noise = rng.laplace(0, 0.5**0.5, shape)
    return scene + _sigmas(scene, settings) * noise


@sensor(11, printed=True)
def scanner(scene: Array, settings: Generator, rng: Generator) -> Array:
    """White noise, on paper that is so bright that saving may clip half of that noise or more."""
    sigmas = _sigmas(scene, settings, 2, 45)
    gain = 1 + chance(settings, 0.25) * settings.uniform(-1.5, 1) * sigmas.mean()
    return np.asarray(gain * scene + sigmas * gaussian(rng, scene.shape))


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


@sensor(5)
def streaked(scene: Array, settings: Generator, rng: Generator) -> Array:
    """Noise that is correlated along the rows or the columns alone, as a scanner's amplifier or a
    tape leaves it."""
    length = round(log_uniform(settings, 2, 24))
    taps = np.arange(3 * length, dtype=np.float32) / length
    kernel = one_of(settings, [np.ones(length), np.exp(-2 * taps), np.exp(-4 * (taps - 1.5) ** 2)])
    kernel = one_of(settings, [kernel[None], kernel[:, None]], [2, 1]) / np.linalg.norm(kernel)
    side, margin = len(scene), kernel.size
    shape = side + 2 * margin, side + 2 * margin, one_of(settings, [scene.shape[2], 1], [2, 1])
    noise = np.atleast_3d(cv2.filter2D(gaussian(rng, shape), -1, kernel))
    noise = noise[margin:-margin, margin:-margin]
    if chance(settings, 0.4):
        noise = noise + log_uniform(settings, 0.1, 1.5) * gaussian(rng, scene.shape)
    return scene + _sigmas(scene, settings, 2, 35) * noise / noise.std()


@sensor(14, signal_dependent=True, scientific=True)
def photon_counter(scene: Array, settings: Generator, rng: Generator) -> Array:
    """Poisson counts, with or without read noise, as CCD and CMOS cameras record them."""
    peak = log_uniform(settings, 0.3, 5000)
    read = chance(settings, 0.6) * log_uniform(settings, 0.1, 6)
    offset = chance(settings, 0.6) * 4 * read
    counts = rng.poisson(peak * scene) + offset + read * gaussian(rng, scene.shape)
    return counts / (peak + offset)


@sensor(8, signal_dependent=True, scientific=True)
def photomultiplier(scene: Array, settings: Generator, rng: Generator) -> Array:
    """Each photon gives a pulse of random height, which may spill along the scan line."""
    peak, shape = log_uniform(settings, 1.5, 200), log_uniform(settings, 1, 12)
    pulses = rng.gamma(shape * rng.poisson(peak * scene), 1 / shape).astype(np.float32)
    if chance(settings, 0.3):
        pulses = blurred(pulses, settings.uniform(0.3, 0.7), 0.01)
    read = chance(settings, 0.5) * log_uniform(settings, 0.01, 0.3)
    offset = chance(settings, 0.5) * settings.uniform(0, 0.06)
    return (pulses + read * gaussian(rng, scene.shape)) / peak + offset


@sensor(3, signal_dependent=True, scientific=True)
def cooled_camera(scene: Array, settings: Generator, rng: Generator) -> Array:
    """Many photons on a bright sky or a dark current, so that the noise is nearly even."""
    peak, sky = log_uniform(settings, 30, 20000), log_uniform(settings, 0.05, 5)
    noise = np.sqrt((scene + sky) / peak) * gaussian(rng, scene.shape)
    return np.asarray(scene + settings.uniform(0, 0.3) + noise)


@sensor(6, signal_dependent=True, scientific=True, bayer=True)
def colour_microscope(scene: Array, settings: Generator, rng: Generator) -> Array:
    """A Bayer sensor's values, demosaiced and left linear."""
    peak, read = log_uniform(settings, 2, 300), log_uniform(settings, 0.5, 8)
    raw = camera.mosaic(scene)
    noise = np.sqrt(peak * raw + read**2) / (peak + 3 * read) * gaussian(rng, raw.shape)
    offset = chance(settings, 0.6) * settings.uniform(0, 0.3)
    return camera.interpolated(raw + noise + offset, settings, chance(settings, 0.8))


@sensor(5, signal_dependent=True, speckled=True)
def speckle(scene: Array, settings: Generator, rng: Generator) -> Array:
    """Multiplicative noise from coherent waves, as in radar, ultrasound and OCT."""
    factor = _interference(scene, settings, rng) ** one_of(settings, [1, 0.5, 0.25], [4, 2, 1])
    return np.asarray(scene * settings.uniform(0.3, 1) * factor / factor.mean())


@sensor(3, speckled=True, scientific=True)
def log_speckle(scene: Array, settings: Generator, rng: Generator) -> Array:
    """Speckle in decibels, as OCT and ultrasound scanners show it. Its tail is dark."""
    logs = np.log(_interference(scene, settings, rng) + 1e-9)
    gain, black = log_uniform(settings, 0.03, 0.2), settings.uniform(0, 0.25)
    return np.asarray(black + (1 - black) * scene + gain * (logs - logs.mean()))


@sensor(2, signal_dependent=True, scientific=True)
def magnetic_resonance(scene: Array, settings: Generator, rng: Generator) -> Array:
    """Rician noise: the magnitude of a complex signal with Gaussian noise."""
    real, imaginary = _sigmas(scene, settings, 2, 35) * gaussian(rng, (2, *scene.shape))
    return np.asarray(np.hypot(scene + real, imaginary))


@sensor(9, signal_dependent=True, bayer=True)
def developed_raw(scene: Array, settings: Generator, rng: Generator) -> Array:
    """A raw file, developed with no noise reduction. Small sensors make this very noisy."""
    return camera.demosaiced(scene, settings, rng, max_gain=0.04)


@sensor(32, signal_dependent=True, processed=True, bayer=True)
def camera_photo(scene: Array, settings: Generator, rng: Generator) -> Array:
    """What a camera or a phone saves."""
    photo = camera.enhanced(camera.demosaiced(scene, settings, rng, max_gain=0.015), settings)
    return jpeg(photo, settings, min_quality=70) if chance(settings, 0.85) else photo


def _interference(scene: Array, settings: Generator, rng: Generator) -> Array:
    """The summed intensity of a few random waves."""
    looks, radius = round(log_uniform(settings, 0.7, 10)), log_uniform(settings, 0.25, 2.2)
    down = radius * log_uniform(settings, 0.3, 2) if chance(settings, 0.4) else radius
    waves = (blurred(gaussian(rng, scene.shape), radius, down) for _ in range(2 * looks))
    return np.asarray(sum(wave**2 for wave in waves))


def _sigmas(scene: Array, settings: Generator, low: float = 1.5, high: float = 70) -> Array:
    """A standard deviation per channel, between `low` and `high` of 255; a few are far weaker."""
    sigma = log_uniform(settings, *((0.02, low) if chance(settings, 0.06) else (low, high))) / 255
    spread = one_of(settings, [0, 0.3, 1.6], [5, 1, 3]) * (scene.shape[2] > 1)
    factors = np.exp(spread * settings.uniform(-1, 1, scene.shape[2]))
    return np.minimum(sigma * factors, high / 255).astype(np.float32)
