"""Clean scenes: crops of the training pictures, and drawings of what those lack.

Every scene is a (side, side, 3) float32 array from 0 to 1. Only stars may be brighter.
"""

import string
from pathlib import Path

import cv2
import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont

from imaging import read_image
from imaging.files.formats import images_among
from imaging.files.picture import Array, white_level
from training.draws import blurred, chance, gaussian, log_uniform, one_of, resized, smooth_field
from training.edits import jpeg

_LETTERS = list(string.ascii_letters + string.digits + "etaoinil.,:;#-" + 12 * " ")
_MIN_SIDE = 128


class Scenes:
    """Draws random scenes, most of them from a folder of clean pictures."""

    def __init__(self, folder: Path) -> None:
        self.pictures = [_pyramid(path) for path in images_among([folder], recursive=True)]

    def everyday(self, rng: Generator, side: int) -> Array:
        """What cameras, scanners and screens show."""
        kinds = [self.photo, self.texture, _text, _line_drawing, _gradient, self.specimen, _stars]
        return one_of(rng, kinds, [64, 14, 12, 2, 2, 4, 2])(rng, side)

    def printed(self, rng: Generator, side: int) -> Array:
        return one_of(rng, [_text, _line_drawing], [9, 1])(rng, side)

    def scientific(self, rng: Generator, side: int) -> Array:
        """What microscopes and telescopes show, and some photos."""
        return one_of(rng, [self.specimen, _stars, self.everyday], [45, 22, 33])(rng, side)

    def texture(self, rng: Generator, side: int) -> Array:
        """Fine detail that fills the frame, from so far that it is almost as white as noise."""
        kind = one_of(rng, [_dead_leaves, _pebbles, _straw, self._quilt], [2, 4, 1, 3])
        image = kind(rng, side)
        if chance(rng, 0.5):
            image = image + rng.uniform(0.1, 0.8) * (image - blurred(image, rng.uniform(0.6, 1.2)))
        return _recoloured(image, rng)

    def _quilt(self, rng: Generator, side: int) -> Array:
        """A picture's most textured part, reduced, and repeated in turned copies."""
        size = int(rng.integers(48, 112))
        crop = max((self._crop(rng, size) for _ in range(8)), key=_roughness)
        crop = crop - blurred(crop, size / 10) + crop.mean(axis=(0, 1))
        crop = resized(crop, round(size / log_uniform(rng, 1, 3)), cv2.INTER_AREA)
        turns = rng.integers(4, size=(1 + side // len(crop),) * 2)
        quilt = np.vstack([np.hstack([np.rot90(crop, turn) for turn in row]) for row in turns])
        return quilt[:side, :side]

    def photo(self, rng: Generator, side: int) -> Array:
        """Texture is what passes for noise, so the most textured of a few crops is taken."""
        crops = [self._crop(rng, side) for _ in range(one_of(rng, [1, 2, 5]))]
        crop = max(crops, key=_roughness)
        if chance(rng, 0.3):
            crop = crop + rng.uniform(0.2, 1.5) * (crop - blurred(crop, rng.uniform(0.6, 1.5)))
        crop = _recoloured(crop, rng)
        return jpeg(crop, rng, min_quality=80) if chance(rng, 0.2) else crop

    def specimen(self, rng: Generator, side: int) -> Array:
        """Bright structures on a dark background, in one colour or with a stain per channel."""

        def stain() -> Array:
            kind = one_of(rng, [_spots, _filaments, self._tissue, _nuclei], [3, 3, 3, 2])
            image = kind(rng, side)
            background = log_uniform(rng, 0.002, 0.3) * (0.5 + smooth_field(rng, side)[..., 0])
            return np.asarray(image / max(image.max(), 1e-6) + chance(rng, 0.7) * background)

        if chance(rng, 0.25):
            image = np.dstack([stain() for _ in range(3)])
        else:
            image = stain()[..., None] * rng.uniform(0.3, 1, 3)
        return np.asarray(image * rng.uniform(0.2, 1) / max(image.max(), 1e-6), np.float32)

    def _tissue(self, rng: Generator, side: int) -> Array:
        grey = self._crop(rng, side).mean(axis=2).clip(0) ** rng.uniform(1, 4)
        if chance(rng, 0.5):
            grey = grey * np.clip(4 * smooth_field(rng, side)[..., 0] - 1.5, 0, 1)
        return blurred(grey, log_uniform(rng, 0.3, 2.5))

    def _crop(self, rng: Generator, side: int) -> Array:
        """Pixel for pixel, reduced (with or without aliasing), or enlarged as a soft lens shows."""
        picture = one_of(rng, one_of(rng, self.pictures))
        zoom = one_of(rng, [1, rng.uniform(1, 2), rng.uniform(0.35, 1)], [5, 3, 2])
        size = min(max(round(side * zoom), 4), *picture.shape[:2])
        top, left = (rng.integers(length - size + 1) for length in picture.shape[:2])
        crop = picture[top : top + size, left : left + size].astype(np.float32) / 65535
        reduce_smoothly = size > side and chance(rng, 0.5)
        crop = resized(crop, side, cv2.INTER_AREA if reduce_smoothly else cv2.INTER_CUBIC)
        return np.ascontiguousarray(np.rot90(crop, int(rng.integers(4))))


def _pyramid(path: Path) -> list[Array]:
    """A picture at halving sizes, as 16-bit RGB. A JPEG starts at half size, to lose its noise."""
    pixels = np.atleast_3d(read_image(path).pixels)
    rgb = pixels[..., :3] if pixels.shape[2] > 2 else pixels[..., [0, 0, 0]]
    sizes = [np.clip(rgb * np.float32(65535 / white_level(pixels)), 0, 65535).astype(np.uint16)]
    while min(sizes[-1].shape[:2]) >= 3 * _MIN_SIDE:
        sizes.append(cv2.resize(sizes[-1], None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))
    return sizes[1:] if path.suffix.lower() in (".jpg", ".jpeg") and sizes[1:] else sizes


def _roughness(image: Array) -> float:
    return float(np.median(np.abs(np.diff(image[::4, :, 1]))))


def _recoloured(image: Array, rng: Generator) -> Array:
    if chance(rng, 0.3):
        image = image[..., rng.permutation(3)]
    if chance(rng, 0.6):
        grey = image.mean(axis=2, keepdims=True)
        image = grey + rng.uniform(0.3, 1.6) * (image - grey)
        image = image.clip(0) ** log_uniform(rng, 0.6, 1.7) * log_uniform(rng, 0.5, 1.5)
    return np.ascontiguousarray(image.clip(0, 1), np.float32)


def _dead_leaves(rng: Generator, side: int) -> Array:
    """Overlapping discs of all sizes, which have the statistics of natural images."""
    image, count = np.zeros((2 * side, 2 * side, 3), np.uint8), side**2 // 12
    radii = np.minimum(rng.uniform(2, 8) / np.sqrt(rng.uniform(1e-4, 1, count)), side).astype(int)
    colours = rng.uniform(30, 225, (count, 1)) + rng.normal(0, rng.uniform(2, 30), (count, 3))
    centres = rng.integers(0, 2 * side, (count, 2))
    for centre, radius, colour in zip(
        *(x.tolist() for x in (centres, radii, colours)), strict=True
    ):
        cv2.circle(image, centre, radius, colour, cv2.FILLED)
    return resized(image, side, cv2.INTER_AREA) / np.float32(255)


def _pebbles(rng: Generator, side: int) -> Array:
    """Gravel, sand or leather: stones of about one size, lit from a side, with dark gaps."""
    large, radius = 3 * side, log_uniform(rng, 2, 12)
    seeds = (rng.random((large, large), np.float32) > 1 / (np.pi * radius**2)).astype(np.uint8)
    seeds[0, 0] = 0
    distances, stones = cv2.distanceTransformWithLabels(
        seeds, cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
    )
    heights = np.exp(-((distances / (radius * rng.uniform(0.8, 2))) ** 2))
    slopes = np.gradient(heights, axis=int(rng.integers(2))) * radius * rng.uniform(-0.8, 0.8)
    light = (heights ** rng.uniform(0.2, 1.5) + slopes).clip(0)
    count = stones.max() + 1
    greys = rng.normal(0.6, rng.uniform(0.03, 0.22), (count, 1))
    colours = (greys + rng.normal(0, rng.uniform(0, 0.06), (count, 3))).astype(np.float32)
    return resized(colours[stones] * light[..., None], side, cv2.INTER_AREA)


def _straw(rng: Generator, side: int) -> Array:
    """Grass, fur or fibres: short strokes, which may all lean one way."""
    image, length = np.zeros((2 * side, 2 * side), np.uint8), log_uniform(rng, 4, 30)
    count = 1 + int(3 * side**2 / length)
    angles = rng.normal(rng.uniform(0, np.pi), log_uniform(rng, 0.15, 3), count)
    starts = rng.uniform(-length, 2 * side + length, (count, 2))
    ends = starts + length * np.c_[np.cos(angles), np.sin(angles)]
    for strokes in np.array_split(np.stack([starts, ends], axis=1).astype(np.int32), 40):
        cv2.polylines(image, list(strokes), False, rng.uniform(30, 255))
    grey = resized(image, side, cv2.INTER_AREA) / np.float32(255)
    return np.asarray(grey * rng.uniform(0.5, 1, 3), np.float32)


def _text(rng: Generator, side: int) -> Array:
    size = round(log_uniform(rng, 7, one_of(rng, [14, 26])))
    page, font = Image.new("L", (side, side)), ImageFont.load_default(size)
    draw, ink = ImageDraw.Draw(page), np.zeros((side, side), np.uint8)
    draw.fontmode = one_of(rng, ["L", "1"], [3, 1])
    with_opencv, line = chance(rng, 0.5), one_of(rng, [cv2.LINE_AA, cv2.LINE_8])
    for top in range(-2, side, round(size * log_uniform(rng, 0.9, one_of(rng, [1.2, 1.8])))):
        words = "".join(rng.choice(_LETTERS, 3 * side // size + 2))
        if with_opencv:
            cv2.putText(
                ink, words, (0, top + size), cv2.FONT_HERSHEY_SIMPLEX, size / 28, 255, 1, line
            )
        else:
            draw.text((0, top), words, 255, font)
    return _printed(ink if with_opencv else np.asarray(page), rng)


def _line_drawing(rng: Generator, side: int) -> Array:
    """Lines, circles, dotted lines and hatching."""
    ink, line = np.zeros((side, side), np.uint8), one_of(rng, [cv2.LINE_AA, cv2.LINE_8])
    for _ in range(rng.integers(2, 25)):
        (x, y), end = rng.integers(0, side, (2, 2)).tolist()
        step, shape = int(rng.integers(2, 9)), rng.integers(4)
        if shape == 0:
            cv2.line(ink, (x, y), end, 255, int(rng.integers(1, 4)), line)
        elif shape == 1:
            cv2.circle(ink, (x, y), end[0] // 3, 255, 1, line)
        elif shape == 2:
            ink[y, x % step :: step] = 255
        else:
            ink[y : end[1] : one_of(rng, [1, step]), x : end[0] : step] = 255
    return _printed(np.rot90(ink, int(rng.integers(2))), rng)


def _printed(ink: Array, rng: Generator) -> Array:
    """Black on white, white on black, or in any two colours."""
    black_and_white = np.repeat(rng.permutation(2)[:, None], 3, axis=1)
    tinted = np.abs(black_and_white - rng.uniform(0, 0.3, (2, 1)) - rng.uniform(0, 0.1, (2, 3)))
    paper, colour = one_of(rng, [black_and_white, tinted, rng.random((2, 3))], [6, 2, 1])
    image = np.asarray(paper + ink[..., None] / 255 * (colour - paper), np.float32)
    return blurred(image, rng.uniform(0.3, 1)) if chance(rng, 0.2) else image


def _gradient(rng: Generator, side: int) -> Array:
    start, change = rng.random(3), chance(rng, 0.7) * rng.normal(0, 0.2, 3)
    return np.clip(start + change * smooth_field(rng, side), 0, 1).astype(np.float32)


def _spots(rng: Generator, side: int) -> Array:
    """Stars, single molecules, vesicles or nuclei."""
    width, image = log_uniform(rng, 0.55, 7), np.zeros((side, side), np.float32)
    count = 1 + int(side**2 * log_uniform(rng, 0.001, 0.1) / max(width, 2) ** 2)
    image[tuple(rng.integers(0, side, (2, count)))] = rng.random(count) ** rng.uniform(0.5, 4)
    image = blurred(image, width)
    if width > 2 and chance(rng, 0.4):
        inner = blurred(gaussian(rng, image.shape), rng.uniform(1, 4))
        image = np.tanh(6 * image / image.max()) ** 4 * np.exp(0.25 * inner / inner.std())
    return image


def _stars(rng: Generator, side: int) -> Array:
    """From a few to so many that they overlap, sharp or soft. Brightness follows a power law."""
    width, large = log_uniform(rng, 0.38, 2.5), 3 * side
    count = 1 + int(side**2 * log_uniform(rng, 0.0005, 0.4) / max(width, 1) ** 2)
    heights = np.minimum(1 + rng.pareto(rng.uniform(0.6, 2.5), count), log_uniform(rng, 10, 3000))
    points = np.bincount(rng.integers(large**2, size=count), heights, large**2).astype(np.float32)
    stars = 18 * np.pi * width**2 * blurred(points.reshape(large, large), 3 * width)
    stars = resized(stars, side, cv2.INTER_AREA)
    stars += chance(rng, 0.5) * rng.uniform(0, 0.6) * blurred(stars, 2.5 * width)
    sky = log_uniform(rng, 0.01, 0.4) * (1 + chance(rng, 0.5) * smooth_field(rng, side))
    return np.asarray((sky + log_uniform(rng, 0.01, 0.3) * stars) * rng.uniform(0.6, 1, 3), "f4")


def _nuclei(rng: Generator, side: int) -> Array:
    """Round bodies with a grainy inside."""
    image, radius = np.zeros((side, side), np.float32), log_uniform(rng, 5, 30)
    for _ in range(1 + int(side**2 / radius**2 * rng.uniform(0.03, 0.2))):
        axes = (radius * rng.uniform(0.6, 1.2, 2)).astype(int).tolist()
        centre, angle = rng.integers(side, size=2).tolist(), rng.uniform(0, 180)
        cv2.ellipse(image, centre, axes, angle, 0, 360, rng.uniform(0.4, 1), cv2.FILLED)
    grains = (blurred(gaussian(rng, image.shape), log_uniform(rng, *w)) for w in [(0.6, 2), (2, 6)])
    chromatin = np.exp(sum(rng.uniform(0.05, 0.3) * grain / grain.std() for grain in grains))
    return blurred(image * chromatin, log_uniform(rng, 0.4, 1.5))


def _filaments(rng: Generator, side: int) -> Array:
    image = np.zeros((side, side), np.uint8)
    for _ in range(1 + int(side * log_uniform(rng, 0.02, 0.6))):
        angles = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, 0.2, 30))
        path = rng.uniform(0, side, 2) + 4 * np.cumsum([np.cos(angles), np.sin(angles)], axis=1).T
        cv2.polylines(image, [path.astype(np.int32)], False, rng.uniform(40, 255), 1, cv2.LINE_AA)
    sharp = image / np.float32(255)
    return blurred(sharp, rng.uniform(0.6, 2.5)) + rng.uniform(0, 2) * blurred(sharp, 6)
