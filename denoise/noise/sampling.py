"""The part of an image that its noise is measured on, and that part's DCT blocks."""

import functools
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from imaging.files.picture import Array

BLOCK = 8
FREQUENCIES = np.hypot(*np.ogrid[:BLOCK, :BLOCK]).ravel()  # of each coefficient; Nyquist is BLOCK
# Stationary noise puts independent energy in the even coefficients and in the odd ones.
EVEN = np.add(*np.ogrid[:BLOCK, :BLOCK]).ravel() % 2 == 0

# A large image is measured on this many crops a side, of this size. More find more flat ground.
_CROPS, _CROP_SIDE = 6, 128
_MOST_BLOCKS = 6000
# Pixels are pushed together, about this many at a time, if under this share are in whole blocks.
_STRETCH, _LEAST_WHOLE = 16, 0.1
# A square of one value, this many pixels a side, is a border, a highlight or a drawing's ground.
_PLATEAU = 3
# Ground is clipped from this share of its pixels on.
_MOST_CLIPPED = 0.1
# Marks are speckled if next neighbours differ at least this often, beside pixels two apart.
_SPECKLED = 0.85
# Channels show one scene if, on average, their shapes of a few pixels are this correlated.
_LEAST_LIKENESS = 0.25


def cosines(size: int) -> Array:
    """The orthonormal DCT, as rows. For RGB, it gives luminance and two opponent colours."""
    rows = np.cos(np.outer(np.arange(size), np.arange(size) + 0.5) * np.pi / size)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@dataclass(frozen=True)
class Sample:
    """Planes of shape (C, H, W), and which of their (H, W) pixels may be measured."""

    planes: Array
    usable: Array

    def channels(self) -> list["Sample"]:
        return [Sample(plane[None], self.usable) for plane in self.planes]

    def shows_one_scene(self) -> bool:
        if len(self.planes) == 1:
            return True
        shapes = np.array([(cv2.blur(p, (5, 5)) - cv2.blur(p, (15, 15))) for p in self.planes])
        shapes = shapes[:, ::3, ::3].reshape(len(shapes), -1)
        products = shapes @ shapes.T + 1e-30
        lengths = np.sqrt(products.diagonal())
        likeness = np.abs(products / np.outer(lengths, lengths))
        return bool(likeness[np.triu_indices(len(shapes), 1)].mean() > _LEAST_LIKENESS)

    def skewness(self) -> float:
        """Of the shapes of a few pixels, in the quietest quarter of the channels' mean."""
        grey = self.planes.mean(axis=0)
        shapes = cv2.blur(grey, (3, 3)) - cv2.blur(grey, (9, 9))
        energies, shapes = cv2.blur(shapes**2, (24, 24))[self.usable], shapes[self.usable]
        quiet = shapes[energies <= np.quantile(energies, 0.25)]
        return float(
            np.mean(np.clip((quiet - quiet.mean()) / (quiet.std() + 1e-30), -2.5, 2.5) ** 3)
        )

    def gathered(self, cuts: Array) -> "Sample":
        """Without the pixels at `cuts`. And if holes leave few whole blocks, the usable pixels of
        each stretch of a row are pushed together, which leaves white noise as it was."""
        share = self.usable.mean()
        if not share or self.coverage() >= _LEAST_WHOLE * self.usable.sum() or share == 1:
            return Sample(self.planes, self.usable & ~cuts)
        stretches = np.arange(self.usable.shape[1]) // int(_STRETCH / share)
        order = np.argsort(2 * stretches + ~self.usable, axis=1, kind="stable")
        planes = np.take_along_axis(self.planes, order[None], axis=2)
        return Sample(planes, np.take_along_axis(self.usable, order, axis=1) & ~cuts)

    def halved(self) -> "Sample":
        """Half the size. White noise keeps its deviation."""
        height, width = (side // 2 * 2 for side in self.usable.shape)
        corners = [np.s_[..., y:height:2, x:width:2] for y, x in np.ndindex(2, 2)]
        planes = functools.reduce(np.add, (self.planes[corner] for corner in corners)) / 2
        return Sample(planes, np.all([self.usable[corner] for corner in corners], axis=0))

    def without_plateaus(self) -> "Sample":
        square = np.ones((_PLATEAU, _PLATEAU), np.uint8)
        level = [cv2.morphologyEx(p, cv2.MORPH_GRADIENT, square) == 0 for p in self.planes]
        plateaus = cv2.dilate(np.all(level, axis=0).astype(np.uint8), square)
        return Sample(self.planes, self.usable & (plateaus == 0))

    def without_clipped(self) -> "Sample":
        """Without the ground near black and white, unless that is most of the image."""
        clipped = np.any((self.planes == 0) | (self.planes == 1), axis=0).astype(np.float32)
        usable = self.usable & (cv2.blur(clipped, (BLOCK, BLOCK)) < _MOST_CLIPPED)
        return Sample(self.planes, usable) if 3 * usable.sum() > self.usable.sum() else self

    def blocks(self, side: int = BLOCK, most: int = _MOST_BLOCKS) -> Array:
        """About `most` wholly usable squares, as (C, blocks, side²)."""
        if min(self.usable.shape) < side:
            return np.empty((len(self.planes), 0, side**2), np.float32)
        whole = self._corners(side)
        stride = round(np.sqrt(np.count_nonzero(whole) / most)) | 1  # odd, to miss JPEG's grid
        rows, columns = np.nonzero(whole[::stride, ::stride])
        windows = sliding_window_view(self.planes, (side, side), axis=(1, 2))
        return windows[:, rows * stride, columns * stride].reshape(len(windows), -1, side**2)

    def coverage(self) -> int:
        """The number of places where a block is wholly usable."""
        return int(np.count_nonzero(self._corners(BLOCK)))

    def _corners(self, side: int) -> Array:
        whole = cv2.erode(self.usable.astype(np.uint8), np.ones((side, side)), anchor=(0, 0))
        return whole[: max(len(whole) - side + 1, 0), : max(whole.shape[1] - side + 1, 0)]


def spread_crops(image: Array) -> Array:
    """An (H, W, ...) array, or if it is large, crops from all over it side by side."""
    for axis in (0, 1):
        if len(lines := _crop_lines(image.shape[axis])) < image.shape[axis]:
            image = image[lines] if axis == 0 else image[:, lines]
    return image


def seams(shape: tuple[int, ...]) -> Array:
    """Where the crops that `spread_crops` takes from an image of this shape meet."""
    rows, columns = (np.diff(_crop_lines(length), prepend=-1) != 1 for length in shape[:2])
    return rows[:, None] | columns


def _crop_lines(length: int) -> Array:
    if length <= _CROPS * _CROP_SIDE:
        return np.arange(length)
    starts = (np.arange(_CROPS) + 0.5) * length / _CROPS - _CROP_SIDE / 2
    return np.add.outer(starts.astype(int), np.arange(_CROP_SIDE)).ravel()


def is_speckled(marks: Array, usable: Array) -> bool:
    """Whether marked pixels fall independently of each other, and not in strokes or blobs."""

    def changes(down: int, across: int) -> int:
        return int(np.sum((marks != np.roll(marks, (down, across), axis=(0, 1))) & usable))

    nearest = min(changes(*step) for step in ((0, 1), (1, 0), (1, 1), (1, -1)))
    return nearest > _SPECKLED * (changes(1, 2) + changes(2, -1)) / 2


def transformed(blocks: Array) -> Array:
    """The DCT coefficients of flattened blocks."""
    return blocks @ _block_transform()


@functools.cache
def _block_transform() -> Array:
    return np.kron(cosines(BLOCK), cosines(BLOCK)).T.astype(np.float32)


def by_flatness(energies: Array, weights: Array) -> tuple[Array, Array]:
    """Two rankings of (C, blocks, 64) energies, flattest first: one to measure the even
    coefficients in, and one for the odd. Each ranks by the others, so a block is never chosen
    for the luck of the noise that is then measured in it (Ponomarenko and others, 2007)."""
    halves = np.stack([weights * ~EVEN, weights * EVEN], axis=-1).astype(np.float32)
    for_even, for_odd = np.argsort((energies @ halves).sum(axis=0), axis=0).T
    return for_even, for_odd


def mean_energies(energies: Array, rankings: tuple[Array, Array], ranks: slice) -> Array:
    """The (C, 64) mean energies of the blocks that hold these places in the rankings."""
    even, odd = (energies[:, ranking[ranks]].mean(axis=1) for ranking in rankings)
    return np.where(EVEN, even, odd)
