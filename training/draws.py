"""Random draws that scenes, sensors and edits share."""

from collections.abc import Sequence
from typing import TypeVar

import cv2
import numpy as np
from numpy.random import Generator

from imaging.files.picture import Array

T = TypeVar("T")


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def chance(rng: Generator, probability: float) -> bool:
    return bool(rng.random() < probability)


def one_of(rng: Generator, options: Sequence[T], weights: Sequence[float] | None = None) -> T:
    probabilities = None if weights is None else np.divide(weights, sum(weights))
    return options[rng.choice(len(options), p=probabilities)]


def gaussian(rng: Generator, shape: tuple[int, ...]) -> Array:
    return rng.standard_normal(shape, np.float32)


def blurred(image: Array, across: float, down: float | None = None) -> Array:
    """A Gaussian blur with these standard deviations, which keeps a last axis of length 1."""
    result = cv2.GaussianBlur(image, (0, 0), sigmaX=across, sigmaY=down or across)
    return np.asarray(result.reshape(image.shape))


def resized(image: Array, side: int, interpolation: int) -> Array:
    return np.atleast_3d(cv2.resize(image, (side, side), interpolation=interpolation))


def smooth_field(rng: Generator, side: int) -> Array:
    """A (side, side, 1) field from 0 to 1: a ramp, or a few broad hills."""
    knots = int(rng.integers(2, 5))
    field = resized(gaussian(rng, (knots, knots)), 2 * side, cv2.INTER_CUBIC)
    field = field[side // 2 :, side // 2 :][:side, :side]
    return np.asarray((field - field.min()) / np.ptp(field))
