"""Search for the schedules of colour photos: `python -m benchmarks.schedules PICTURES`.

An evolution strategy: each round tries random changes to all the settings at once, and moves toward
those that did best, by their mean PSNR less a charge for their time. Averaging over a round keeps
the noise in the timings from steering it. It starts from the shipped rows, and prints each round's.
The photos are crops of the clean pictures in a folder, under simulated noise. So the benchmarks'
images, which it never sees, confirm what it finds.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import cv2
import numpy as np
from numpy.random import Generator, default_rng

from denoise import denoise, pipeline, psnr
from denoise.image import NormalisedImage
from denoise.methods import schedules
from denoise.methods.schedules import Row
from denoise.options import Options
from imaging import read_image
from imaging.files.formats import images_among
from imaging.files.picture import Array
from training import sensors
from training.draws import blurred
from training.edits import jpeg, to_bytes

Schedule = tuple[list[Row], list[Row]]  # at full size, and at the smaller sizes

SIDE = 192
# A camera's clean picture is the mean of this many shots.
SHOTS = 40
# The schedules that a round tries, and the best of them that it averages.
TRIED = 24
KEPT = 6
# The spread of a change to each whole number, its unit and its bounds.
WHOLE = {
    "patches": (0.55, 1, 3, 14),
    "members": (4, 16, 16, 64),
    "stride": (0.6, 1, 2, 14),
    "window": (6, 16, 16, 48),
    "polynomial_steps": (0.6, 1, 1, 6),
}
# The spread of a change to the logarithm of the others: in the first pass, and in a later one.
SCALED = {
    "ridge": (0.04, 0.12),
    "colour_ridge": (0.04, 0.12),
    "feedback": (0, 0.15),
    "flat": (0.08, 0.3),
    "flat_first": (0.08, 0.3),
    "enough": (0.25, 0.25),
}


class Photo(NamedTuple):
    kind: str
    clean: Array
    noisy: Array


def white(scene: Array, settings: Generator, rng: Generator) -> Array:
    return scene + rng.normal(0, settings.choice([7, 15, 25, 25, 35, 50, 50]) / 255, scene.shape)


def compressed(scene: Array, settings: Generator, rng: Generator) -> Array:
    noisy = scene + rng.normal(0, settings.uniform(8, 25) / 255, scene.shape)
    return jpeg(noisy.astype(np.float32), settings, min_quality=75)


def grain(scene: Array, settings: Generator, rng: Generator) -> Array:
    width = settings.uniform(0.7, 2)
    noise = blurred(rng.standard_normal(scene.shape, np.float32), width, width)
    return scene + noise * settings.uniform(6, 16) / 255 / noise.std()


def enlarged(scene: Array, settings: Generator, rng: Generator) -> Array:
    """The scene has been enlarged too, so it is blocky."""
    noise = rng.normal(0, settings.uniform(8, 25) / 255, scene[::2, ::2].shape)
    return scene + noise.repeat(2, axis=0).repeat(2, axis=1)


# Each kind of noise, and its number of photos.
KINDS = {
    white: 12,
    compressed: 2,
    grain: 4,
    enlarged: 6,
    sensors.developed_raw: 2,
    sensors.camera_photo: 6,
}


def photos(folder: Path, seed: int) -> Iterator[Photo]:
    """Half of the synthetic noise goes on pictures at half their size, which are busier."""
    rng, paths = default_rng(seed), list(images_among([folder]))
    pictures = iter(np.resize(rng.permutation(len(paths)), sum(KINDS.values())))
    for expose, count in KINDS.items():
        for _ in range(count):
            picture = read_image(paths[next(pictures)]).pixels
            is_camera = expose.__module__ == sensors.__name__
            scene = _crop(picture, SIDE * (1 if is_camera else rng.integers(1, 3)), rng)
            if expose is enlarged:
                scene = scene[::2, ::2].repeat(2, axis=0).repeat(2, axis=1)
            shoot = partial(_shot, expose, scene, rng.integers(2**63), rng)
            clean = np.mean([shoot() for _ in range(SHOTS)], 0) if is_camera else 255 * scene
            yield Photo(expose.__name__, clean, shoot())


def _crop(picture: Array, side: int, rng: Generator) -> Array:
    top, left = (rng.integers(length - side + 1) for length in picture.shape[:2])
    part = np.atleast_3d(picture)[top : top + side, left : left + side].astype(np.float32) / 255
    part = np.broadcast_to(part, (side, side, 3))
    return cv2.resize(part, (SIDE, SIDE), interpolation=cv2.INTER_AREA)


def _shot(expose: Callable[..., Array], scene: Array, settings: int, rng: Generator) -> Array:
    return to_bytes(expose(scene, default_rng(settings), rng))


class Trial:
    """Scores schedules on some photos, whose noise is estimated only once."""

    def __init__(self, photos: list[Photo]) -> None:
        self.photos = photos
        self.noises = [pipeline.noise_of([NormalisedImage.of(x.noisy)], Options()) for x in photos]

    def __call__(self, schedule: Schedule) -> tuple[Array, float]:
        """Each photo's PSNR, and the time as a multiple of that of fixed work, done in between."""
        scores, seconds, yardstick = [], 0.0, 0.0
        for photo, noise in zip(self.photos, self.noises, strict=True):
            with patch.dict(schedules.COLOUR, default=schedule):
                with patch.object(pipeline, "noise_of", lambda *_, noise=noise: noise):
                    start = time.perf_counter()
                    result = denoise(photo.noisy, channel_axis=-1, n_jobs=1)
                middle = time.perf_counter()
                denoise(self.photos[0].noisy[:63, :, 1], 20, fast=True, n_jobs=1)
            seconds, yardstick = seconds + middle - start, yardstick + time.perf_counter() - middle
            scores.append(psnr(photo.clean, result))
        return np.array(scores), seconds / yardstick


def changed(schedule: Schedule, steps: Array) -> Schedule:
    """`steps` has a row for each pass, in units of the spreads. A setting of 0 stays so."""

    def moved(row: Row, its_steps: Iterator[float]) -> Row:
        new: dict[str, Any] = {}
        for name, (spread, unit, least, most) in WHOLE.items():
            old = np.resize(getattr(row, name), 3 if name == "patches" else 1)
            wanted = old + spread * np.fromiter(its_steps, float, len(old))
            whole = (np.clip(unit * np.rint(wanted / unit), least, most) * (old > 0)).astype(int)
            new[name] = tuple(whole.tolist()) if name == "patches" else whole.item()
        for name, spreads in SCALED.items():
            factor = math.exp(spreads[row.feedback < 1] * next(its_steps))
            new[name] = float(f"{getattr(row, name) * factor:.2g}")
        return row._replace(**new)

    each = map(iter, steps)
    return [moved(x, next(each)) for x in schedule[0]], [moved(x, next(each)) for x in schedule[1]]


def search(trial: Trial, start: Schedule, price: float, rounds: int, rng: Generator) -> None:
    """`price` is what a schedule must gain, in dB, to be worth twice the time."""
    centre = np.zeros((sum(map(len, start)), len(WHOLE) + 2 + len(SCALED)))
    for narrowing in np.linspace(1, 0.5, rounds):
        half = narrowing * rng.standard_normal((TRIED // 2, *centre.shape))
        tried = centre + np.concatenate([half, -half])
        results = [trial(changed(start, steps)) for steps in tried]
        worth = [scores.mean() - price * math.log2(cost) for scores, cost in results]
        centre = tried[np.argsort(worth)[-KEPT:]].mean(axis=0)
        scores, cost = trial(schedule := changed(start, centre))
        print(f"{scores.mean():.3f} dB at a cost of {cost:.2f}: {schedule}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.schedules", description=__doc__)
    parser.add_argument("pictures", type=Path, help="a folder of clean colour pictures")
    parser.add_argument("--effort", choices=schedules.COLOUR, default="default")
    parser.add_argument("--price", type=float, default=0.08, help="dB for twice the time")
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    cv2.setNumThreads(1)
    trial, rng = Trial(list(photos(arguments.pictures, 0))), default_rng(arguments.seed)
    search(trial, schedules.COLOUR[arguments.effort], arguments.price, arguments.rounds, rng)


if __name__ == "__main__":
    main()
