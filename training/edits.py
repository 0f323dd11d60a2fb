"""What happens to a picture after it is taken. Images are (side, side, channels) floats."""

import cv2
import numpy as np
from numpy.random import Generator

from imaging.files.picture import Array
from training.draws import blurred, chance, gaussian, log_uniform, one_of, smooth_field

_SUBSAMPLINGS = [
    cv2.IMWRITE_JPEG_SAMPLING_FACTOR_420,
    cv2.IMWRITE_JPEG_SAMPLING_FACTOR_422,
    cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444,
]


def to_bytes(image: Array) -> Array:
    return np.rint(255 * image.clip(0, 1)).astype(np.uint8)


def jpeg(image: Array, settings: Generator, min_quality: int) -> Array:
    """Compress and decompress, with the 8×8 grid at any offset, as after cropping."""
    quality = round(101 - log_uniform(settings, 1.5, 101 - min_quality))
    subsampling = one_of(settings, _SUBSAMPLINGS, [3, 2, 1])
    top, left = chance(settings, 0.6) * settings.integers(0, 16, 2)
    padded = cv2.copyMakeBorder(to_bytes(image[..., ::-1]), top, 0, left, 0, cv2.BORDER_REFLECT)
    options = [cv2.IMWRITE_JPEG_QUALITY, quality, cv2.IMWRITE_JPEG_SAMPLING_FACTOR, subsampling]
    decoded = cv2.imdecode(cv2.imencode(".jpg", padded, options)[1], cv2.IMREAD_UNCHANGED)
    return np.asarray(np.atleast_3d(decoded)[top:, left:, ::-1] / np.float32(255))


def with_uneven_level(shot: Array, scene: Array, settings: Generator) -> Array:
    """Noise that varies smoothly with the place, as after flat-field or lens correction."""
    lowest = log_uniform(settings, 0.05, 0.7)
    return scene + (lowest + (1 - lowest) * smooth_field(settings, len(scene))) * (shot - scene)


def with_quiet_area(shot: Array, inset: Array, settings: Generator, rng: Generator) -> Array:
    """A border, a window or a caption with little noise or none, showing `inset` or one colour."""
    side = len(shot)
    start, stop = np.sort(settings.integers(0, side, (2, 2)), axis=0)
    bar = settings.integers(side // 8, 2 * side // 3)
    window = np.s_[start[0] : stop[0], start[1] : stop[1]]
    bars = [np.s_[:bar, :], np.s_[-bar:, :], np.s_[:, :bar], np.s_[:, -bar:]]
    area = one_of(settings, [*bars, window])
    content = inset if chance(settings, 0.3) else np.full_like(shot, settings.random())
    sigma = chance(settings, 0.8) * log_uniform(settings, 0.3, 3) / 255
    edited = shot.copy()
    edited[area] = (content + sigma * gaussian(rng, shot.shape))[area]
    return edited


def with_flat_patches(image: Array, rng: Generator) -> tuple[Array, Array]:
    """Blown highlights, crushed shadows or a mask, in patches of any size; and where they are."""
    field = blurred(gaussian(rng, image.shape[:2]), log_uniform(rng, 1.5, 12))
    flat = field > np.quantile(field[::4, ::4], rng.uniform(0.25, 0.95))
    value = one_of(rng, [1, 0, image.mean(), log_uniform(rng, 2, 300)], [6, 2, 1, 1])
    return np.where(flat[..., None], np.float32(value), image), flat


def with_impulses(image: Array, rng: Generator) -> Array:
    """Hot pixels, dead pixels, salt and pepper, or values at random."""
    shape = image.shape if chance(rng, 0.5) else (*image.shape[:2], 1)
    rate = one_of(rng, [log_uniform(rng, 1e-4, 0.01), log_uniform(rng, 0.01, 0.3)])
    random = rng.random(shape, np.float32)
    hot = np.minimum(image + 0.1 + random, 1)
    kinds = [np.ones(shape), np.zeros(shape), np.rint(random), random, hot]
    values = one_of(rng, kinds, [3, 1, 4, 2, 1])
    return np.where(rng.random(shape) < rate, values, image).astype(np.float32)


def random_holes(side: int, rng: Generator) -> Array:
    """Where pixels are missing: scattered, in lines, or in a large area."""
    scattered = rng.random((side, side)) < rng.uniform(0.02, 0.8)
    lines = np.broadcast_to(rng.random(side) < rng.uniform(0.02, 0.3), (side, side))
    area = smooth_field(rng, side)[..., 0] > rng.uniform(0.4, 0.9)
    return np.array(one_of(rng, [scattered, lines, lines.T, area], [4, 1, 1, 2]))
