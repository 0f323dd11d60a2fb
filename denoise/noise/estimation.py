"""Fitting a noise model to an image, with or without a known deviation."""

from collections.abc import Callable

import numpy as np

from denoise.noise.clipping import deviation_before_clipping
from denoise.noise.levels import BLOCK, Floor, floor_of_blocks, sample_patches, white_deviation
from denoise.noise.model import Curve, NoiseModel, cosines
from imaging.picture import Array

_MOST_BLOCKS = 8000
_FEWEST_BLOCKS, _FEWEST_PATCHES = 200, 1500
_BRIGHTNESS_BINS = 6
# Levels that differ by less than this factor are taken to be one level.
_SAME_LEVEL = 1.3
# A brightness that reads more than this many times the quieter ones is all texture.
_WIDEST_RANGE = 2.5
# Noise counts as correlated if it is this much stronger at middle frequencies than its white part.
_CORRELATED = 2.0
# Correlated noise is treated as white noise of this many times its level in the flattest blocks:
# at middle frequencies for luminance, and at low ones for colour.
_LUMINANCE_GAIN, _COLOUR_GAIN = 1.3, 1.4
# Texture grows faster than noise toward low frequencies. Between these ratios of the low band to
# the middle one, belief that the flattest blocks hold noise fades. Colour is a second witness.
_GREY_SLOPES, _COLOUR_SLOPES = (1.35, 1.55), (1.7, 2.2)
# Noise is the same in every flat block, and texture is not: belief fades between these rises too.
_RISES = (1.55, 1.85)
_MOST_LUMINANCE_PER_COLOUR = 3.0
# No plane is taken to be cleaner than this share of the noisiest, or it would rule the groups.
_LEAST_SHARE = 0.4


def known_noise(image: Array, sigma: float) -> NoiseModel:
    """White noise of deviation `sigma`, in an (H, W, C) image."""
    return NoiseModel(np.full(image.shape[2], sigma), (), _clipping_limits(image), sigma)


def estimated_noise(image: Array) -> NoiseModel:
    patches, blocks = sample_patches(image), sample_patches(image, BLOCK, _MOST_BLOCKS)
    if not len(patches):
        return known_noise(image, 0.0)
    span = float(image.min()), float(image.max())
    if len(blocks) >= _FEWEST_BLOCKS and min(image.shape[:2]) >= BLOCK:
        floor = floor_of_blocks(_planes(blocks))
        sigmas = _correlated_levels(floor)
        bar = sigmas[0] / (_CORRELATED * _LUMINANCE_GAIN)
        if floor.high[0] < bar and white_deviation(_planes(patches)[:, 0]) < bar:
            return _correlated_noise(blocks, sigmas, span)
    return _white_noise(patches, span, _clipping_limits(image))


def _white_noise(
    patches: Array, span: tuple[float, float], limits: tuple[float, float] | None
) -> NoiseModel:
    def level(some: Array) -> float:
        seen = white_deviation(some)
        return (
            deviation_before_clipping(np.median(some.mean(axis=1)), seen, limits)
            if limits
            else seen
        )

    profiles = [_profile(channel, level, _FEWEST_PATCHES) for channel in patches.swapaxes(0, 1)]
    levels = np.concatenate([found for _, found in profiles])
    ceiling = _WIDEST_RANGE * np.quantile(levels, 0.25)
    profiles = [(values, np.minimum(found, ceiling)) for values, found in profiles]
    sigma = float(min(np.quantile(levels, 0.4), ceiling))
    if levels.min() > 0 and levels.max() > _SAME_LEVEL * levels.min() and sigma > _faint(span):
        curves = tuple(_curve(values, found / sigma, span) for values, found in profiles)
        return NoiseModel(np.full(len(curves), sigma), curves, limits, sigma)
    if limits:
        return NoiseModel(np.full(len(profiles), sigma), (), limits, sigma)
    sigmas = np.array([white_deviation(plane) for plane in _planes(patches).swapaxes(0, 1)])
    return NoiseModel(np.maximum(sigmas, _LEAST_SHARE * sigmas.max()))


def _correlated_noise(blocks: Array, sigmas: Array, span: tuple[float, float]) -> NoiseModel:
    def level(some: Array) -> float:
        return float(floor_of_blocks(some[:, None]).middle[0])

    values, levels = _profile(blocks.mean(axis=1), level, _FEWEST_BLOCKS)
    # A brightness with no flat block reads too high, so gains stay near the cleanest one's.
    gains = np.clip(levels / max(level(blocks.mean(axis=1)), 1e-300), 0.7, 1.5)
    curves = (_curve(values, gains, span),) * blocks.shape[1]
    return NoiseModel(np.maximum(sigmas, _LEAST_SHARE * sigmas.max()), curves)


def _correlated_levels(floor: Floor) -> Array:
    """Each plane's level, lowered as far as the flattest blocks look like texture."""
    middle, colours = floor.middle[0], floor.low[1:]
    slopes = _COLOUR_SLOPES if colours.any() else _GREY_SLOPES
    belief = np.interp(floor.low[0] / middle, slopes, (1, 0)) if middle > 0 else 0.0
    belief *= np.interp(floor.rise, _RISES, (1, 0))
    if colours.any():
        middle = min(middle, _MOST_LUMINANCE_PER_COLOUR * colours.max())
    return belief * np.r_[_LUMINANCE_GAIN * middle, _COLOUR_GAIN * colours]


def _profile(patches: Array, level: Callable[[Array], float], fewest: int) -> tuple[Array, Array]:
    """The mean value and the noise level in each well-filled range of brightness."""
    means = patches.mean(axis=1)
    ranks = np.digitize(means, np.histogram_bin_edges(means, _BRIGHTNESS_BINS)[1:-1])
    fewest = max(fewest, len(means) // (2 * _BRIGHTNESS_BINS))
    bins = [ranks == rank for rank in np.flatnonzero(np.bincount(ranks) >= fewest)] or [ranks >= 0]
    return np.array([means[b].mean() for b in bins]), np.array([level(patches[b]) for b in bins])


def _curve(values: Array, gains: Array, span: tuple[float, float]) -> Curve:
    margin = span[1] - span[0]  # an estimate may overshoot the input's range
    grid = np.r_[span[0] - margin, np.linspace(*span, 33), span[1] + margin]
    return Curve(grid, np.asarray(np.interp(grid, values, np.maximum(gains, _LEAST_SHARE / 2))))


def _faint(span: tuple[float, float]) -> float:
    """A level so low that differences between brightnesses are the picture's, not the noise's."""
    return (span[1] - span[0]) / 1000


def _planes(patches: Array) -> Array:
    return cosines(patches.shape[1]) @ patches


def _clipping_limits(image: Array) -> tuple[float, float] | None:
    """An integer type's range, if pixels pile up at either end of it."""
    if image.dtype.kind == "f":
        return None
    ends = np.iinfo(image.dtype)
    at_ends = sum(np.count_nonzero(image == end) for end in (ends.min, ends.max))
    return (float(ends.min), float(ends.max)) if at_ends > image.size / 2000 else None
