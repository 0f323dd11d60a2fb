"""Seeded training examples: a noisy picture, and the truth about its noise."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np
from numpy.random import Generator, default_rng

from denoise.image import smooth_fill, usual_range
from denoise.noise import features
from denoise.noise.spectrum import CELL, RING_FRACTIONS, RINGS, variance_of
from imaging.files.picture import Array
from training import edits
from training.draws import chance, log_uniform, one_of, resized
from training.scenes import Scenes
from training.sensors import SENSORS, Sensor

_ENLARGEMENTS = [cv2.INTER_NEAREST, cv2.INTER_LINEAR, cv2.INTER_CUBIC, cv2.INTER_LANCZOS4]
_GREY = np.array([[0.299], [0.587], [0.114]], np.float32)

# Where the image is blown or masked, the noise can only be guessed from what lies around it.
_FLAT_WEIGHT = 0.3
# The noise between strokes is slow to be learned.
_DRAWN_WEIGHT = 2


class Simulation(NamedTuple):
    """Arrays are (side, side, channels), or (side, side) for the three masks."""

    image: Array  # as a file would hold it
    noise: Array  # distributed as the image's noise, before clipping and impulses
    impulses: Array
    unknown: Array
    flat: Array  # blown or masked, so that the image does not show the noise that is there
    sensor: Sensor
    compressed: bool
    drawn: bool  # the scene is flat between its strokes, as text is
    shoot: Callable[[], Array]  # takes one more shot, with new noise and no impulses


class Example(NamedTuple):
    """The network's inputs and its targets, each as (channels, rows, columns)."""

    pixels: Array
    blocks: Array
    cells: Array
    log_powers: Array  # of the noise, relative to the tile's typical power
    traits: Array  # in the order of `denoise.noise.network.Traits`
    known: Array  # each cell's weight: the fraction that shows its noise
    hidden: Array  # from 0 to 1: how well texture hides the noise, even in the smoothest cells


def simulate(scenes: Scenes, side: int, seed: int, sensor: Sensor | None = None) -> Simulation:
    """Take two shots of one scene. The first is the image, and their difference is the noise.

    That defines the noise even after nonlinear steps such as JPEG, where no clean image exists.
    """
    rng = default_rng(seed)
    sensor = sensor or one_of(rng, SENSORS, [each.weight for each in SENSORS])
    zoom = one_of(rng, [1, 2, rng.uniform(1.1, 4.5), rng.uniform(0.6, 0.95)], [83, 4, 9, 4])
    draw_scene = scenes.scientific if sensor.scientific else scenes.everyday
    scene = (scenes.printed if sensor.printed else draw_scene)(rng, max(round(side / zoom), 8))
    inset = scenes.everyday(rng, len(scene)) if chance(rng, 0.1) else None
    grey = chance(rng, 0.7 if sensor.scientific else 0.1 if sensor.bayer else 0.45)
    compressed = chance(rng, 0.08 if sensor.scientific else 0.25)
    settings_seed = rng.integers(2**63)

    def shoot() -> Array:
        settings = default_rng(settings_seed)
        seen = scene @ _GREY if grey and not sensor.bayer else scene
        shot = sensor.expose(seen, settings, rng).astype(np.float32)
        if not sensor.bayer and chance(settings, 0.15):
            shot = edits.with_uneven_level(shot, seen, settings)
        if inset is not None:
            shot = edits.with_quiet_area(shot, inset[..., : shot.shape[2]], settings, rng)
        if grey and sensor.bayer:
            shot = shot @ _GREY if chance(settings, 0.35) else shot[..., [settings.integers(3)]]
        elif not grey and chance(settings, 0.03):
            channel = settings.integers(3)
            shot[..., channel] = one_of(settings, [seen[..., channel], seen[..., 1] > seen.mean()])
        if zoom != 1:
            interpolation = one_of(settings, _ENLARGEMENTS) if zoom > 1 else cv2.INTER_AREA
            shot = resized(shot, side, interpolation)
        return edits.jpeg(shot, settings, min_quality=50) if compressed else shot

    first, second = shoot(), shoot()
    noise = (first - second) / np.float32(np.sqrt(2))
    as_bytes = chance(rng, 0.7 if scene.max() <= 1 else 0.15)
    stored = edits.to_bytes(first) / np.float32(255) if as_bytes else first
    flat = np.zeros((side, side), bool)
    if chance(rng, 0.07):
        stored, flat = edits.with_flat_patches(stored, rng)
    image = edits.with_impulses(stored, rng) if chance(rng, 0.13) else stored
    visible = np.abs(image - stored) > 0.04 + 3 * noise.std()
    unknown = edits.random_holes(side, rng) if chance(rng, 0.06) else np.zeros((side, side), bool)
    impulses = visible.any(axis=2) & ~unknown
    drawn = bool(np.mean(scene[:, 1:, 1] == scene[:, :-1, 1]) > 0.15)
    return Simulation(image, noise, impulses, unknown, flat, sensor, compressed, drawn, shoot)


def example(scenes: Scenes, side: int, seed: int) -> Example:
    simulation = simulate(scenes, side, seed)
    channels, noise = (np.moveaxis(x, 2, 0) for x in (simulation.image, simulation.noise))
    low, span = _range_of_whole_image(channels, default_rng([seed, 1]))
    filled = np.array([smooth_fill(channel, simulation.unknown) for channel in channels])
    inputs = features.features_of((filled - low) / span, simulation.unknown)

    coefficients = features.cell_coefficients(features.opponent_planes(noise / span))
    powers = features.spectra_of(coefficients) / inputs.typical_power
    shown = ~simulation.unknown * np.where(simulation.flat, _FLAT_WEIGHT, 1)
    impulses, known = features.block_means(np.array([simulation.impulses, shown], np.float32), CELL)
    noisy = np.tensordot(RING_FRACTIONS, powers[0], 1) > 0
    sensor = simulation.sensor
    flags = sensor.signal_dependent, sensor.processed, simulation.compressed and noisy.any()
    traits = np.broadcast_arrays(noisy, *flags, impulses > 0, impulses, sensor.speckled)
    log_powers = np.log(powers.reshape(-1, *known.shape) + 1e-12)
    own = np.exp(features.LOG_SCALE * inputs.cells[:RINGS])
    share = np.quantile(np.divide(*variance_of(np.array([powers[0], own]))), 0.9)
    hidden = np.full_like(known, 0 if simulation.drawn else np.clip(1.2 - 2 * share, 0, 1))
    weights = known * (_DRAWN_WEIGHT if simulation.drawn else 1)
    targets = log_powers, np.array(traits, np.float32), weights[None], hidden[None]
    return Example(*inputs[:3], *targets)


def _range_of_whole_image(tile: Array, rng: Generator) -> tuple[float, float]:
    """The product scales an image to run from 0 to 1, and one tile may use little of that."""
    lows, highs = zip(*map(usual_range, tile), strict=True)
    low, high = min(lows), max(highs)
    if chance(rng, 0.5):
        low, high = min(low, 0), max(high, 1)
    widening = log_uniform(rng, 1, 30) if chance(rng, 0.1) else 1
    return low, widening * max(high - low, 1e-3)
