"""Finding single pixels whose values have nothing to do with the scene.

A lens spreads even a star over several pixels. So a pixel that stands far out from calm
surroundings, with no halo, is an impulse wherever it is. Where a sample of the image shows that
impulses are common, less evidence will do: they are then also found in texture, and side by side.
"""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from denoise.noise.sampling import Sample, is_speckled
from denoise.noise.variance import holds_faint_counts
from imaging.files.picture import Array

# How many local deviations an impulse stands out by: one that is alone; one that counts toward
# their being common; and, once they are, one of any value, and one of the value that they stick at.
_LONE, _EVIDENT, _COMMON, _STUCK = 7.0, 5.0, 3.0, 1.5
# Nothing is an impulse that stands out by less than this share of the channel's range.
_LEAST_HEIGHT = 0.06
# A star or a glint raises its four neighbours by at least this share of its own height.
_LEAST_HALO = 0.07
# Impulses are common from these shares of the pixels: those of one value, and those of any.
_LEAST_STUCK_RATE, _LEAST_RATE = 2e-4, 5e-3
# Past this share, a pixel of the stuck value is likelier an impulse than a star, halo or not.
_SWAMPED = 0.01
# Impulses fall anywhere: on at least this share of a 4×4 grid of cells. A dotted line does not.
_LEAST_SPREAD = 0.6
# Between these shares of clipped pixels, the others are taken for grain. Above, they are impulses
# on a bare ground. A plane with under the third share in all is not searched for such places.
_HALF_CLIPPED, _LEAST_CLIPPED = (0.25, 0.8), 0.005

# A lone impulse has at most two pixels of half its height in a square this wide. A dot has a stem.
_CLEARING = 11

_SIDE = 5
_AROUND = np.delete(np.arange(_SIDE**2), 12)
_BESIDE, _TOUCHING = [7, 11, 13, 17], [6, 7, 8, 11, 13, 16, 17, 18]


@dataclass(frozen=True)
class Impulses:
    """How to know one channel's impulses."""

    step: float  # between the values that it can take
    least_height: float
    lone: bool = False  # whether to look for lone ones: in a drawing, they are dots
    common: bool = False
    stuck: tuple[tuple[float, float], ...] = ()  # values, each with its share of the pixels

    def find(self, plane: Array, unknown: Array) -> Array:
        """Where they are, in an (H, W) channel. Next to a smooth fill, any grain would pass."""
        found = np.zeros(plane.shape, bool)
        if not (self.lone or self.common or self.stuck):
            return found
        heights, deviations = _heights(plane, self.step, _SIDE if self.stuck else 3)
        suspect = heights > (_COMMON if self.common else _LONE) * deviations
        if unknown.any():
            suspect &= cv2.dilate(unknown.astype(np.uint8), np.ones((3, 3))) == 0
        for value, _ in self.stuck:
            suspect |= (plane == value) & (heights > _STUCK * deviations) & ~unknown
        where = np.nonzero(suspect & (heights > self.least_height))
        found[where] = self._confirmed(plane, where, deviations[where])
        return found

    def _confirmed(self, plane: Array, where: tuple[Array, ...], deviations: Array) -> Array:
        windows = _windows(plane, where, _SIDE)
        centres = windows[:, 12]
        # Measured from the ground, and toward the centre: so a dead pixel is like a hot one.
        grounds = np.median(windows[:, _AROUND], axis=1, keepdims=True)
        signs = np.sign(centres[:, None] - grounds)
        rises = (windows - grounds) * signs
        heights, beside = rises[:, 12], np.sort(rises[:, _BESIDE], axis=1)
        halo = beside[:, 1] > np.maximum(_LEAST_HALO * heights, deviations)
        calm = 4 * np.sort(np.abs(rises[:, _AROUND]), axis=1)[:, -3] < heights
        alone = calm & ~halo & (4 * beside[:, -1] < heights)
        confirmed = self.lone & alone & (heights > _LONE * deviations)
        wider = _windows(plane, tuple(axis[confirmed] for axis in where), _CLEARING)
        rivals = 2 * (wider - grounds[confirmed]) * signs[confirmed] > heights[confirmed, None]
        confirmed[confirmed] = rivals.sum(axis=1) <= 3
        if self.common:  # a line has two pixels like its own, one on each side
            gaps = np.sort(np.abs(windows[:, _TOUCHING] - centres[:, None]), axis=1)
            confirmed |= gaps[:, 1] > _COMMON * deviations
        for value, rate in self.stuck:  # more of that value than chance allows is a highlight
            expected, others = rate * len(_AROUND), np.sum(windows[:, _AROUND] == value, axis=1)
            by_chance = others <= 0.5 + expected + 3.5 * np.sqrt(expected)
            confirmed |= (centres == value) & by_chance & (~halo | (rate > _SWAMPED))
        return np.asarray(confirmed)


def measure_impulses(channel: Sample) -> Impulses:
    plane = channel.planes[0]
    values = np.sort(plane[channel.usable][:: 1 + plane.size // 50_000])
    gaps = np.diff(values)
    if min(plane.shape) < 2 * _SIDE or not gaps.any():
        return Impulses(0, 0)
    step = float(gaps[gaps > 0].min())
    least = _LEAST_HEIGHT * float(values[-1 - len(values) // 100] - values[len(values) // 100])
    heights, deviations = _heights(plane, step, _SIDE)
    evident = (heights > np.maximum(_EVIDENT * deviations, least)) & channel.usable

    def are_common(spikes: Array, least_rate: float) -> bool:
        """Text has dots too; but the pixels that stand out as far form strokes."""
        if np.count_nonzero(spikes) < max(least_rate * np.count_nonzero(channel.usable), 16):
            return False
        as_high = heights > 0.7 * np.median(heights[spikes])
        return _are_spread(spikes) and is_speckled(as_high, channel.usable)

    stuck = []
    for value in (plane.min(), plane.max()):
        if are_common(evident & (plane == value), _LEAST_STUCK_RATE):
            clear = np.abs(cv2.medianBlur(plane, _SIDE) - value) > _EVIDENT * deviations
            stuck.append((float(value), float(np.mean(plane[clear] == value))))
            evident &= plane != value
    drawn = 2 * channel.without_plateaus().usable.sum() < channel.usable.sum()
    lone = not drawn or holds_faint_counts(channel)
    common = are_common(evident, _LEAST_RATE)
    return Impulses(step, least, lone, common, tuple(stuck))


def _windows(plane: Array, where: tuple[Array, ...], side: int) -> Array:
    squares = sliding_window_view(np.pad(plane, side // 2, "reflect"), (side, side))
    return squares[where].reshape(-1, side**2)


def _heights(plane: Array, step: float, side: int) -> tuple[Array, Array]:
    """How far each pixel is from its surroundings' median, and how far pixels there usually are."""
    heights = np.abs(plane - cv2.medianBlur(plane, side))
    usual = cv2.blur(cv2.medianBlur(heights, side), (7, 7))
    deviations = usual / 0.6  # in Gaussian noise, `usual` is 0.6 deviations
    return heights, np.maximum(deviations, _clipped_grain(plane, heights)) + step


def _clipped_grain(plane: Array, heights: Array) -> Array | float:
    """Noise's deviation where about half of it is clipped, which leaves a median height of 0."""
    clipped = (plane == plane.min()) | (plane == plane.max())
    if np.count_nonzero(clipped) < _LEAST_CLIPPED * plane.size:
        return 0.0
    share = cv2.blur(clipped.astype(np.float32), (7, 7))
    means = cv2.blur(np.where(clipped, 0, heights), (7, 7))  # of half a Gaussian: 0.4 deviations
    return np.where((share > _HALF_CLIPPED[0]) & (share < _HALF_CLIPPED[1]), means / 0.4, 0)


def _are_spread(spikes: Array) -> bool:
    rows, columns = np.nonzero(spikes)
    cells = np.unique(4 * rows // len(spikes) * 4 + 4 * columns // spikes.shape[1])
    return len(cells) >= _LEAST_SPREAD * 16
