"""A camera's imaging pipeline, from the light on its sensor to the developed photo.

The scene is first taken back to raw values, as in Brooks and others, "Unprocessing images for
learned raw denoising" (2019). Each later stage has random settings, to cover many cameras.
"""

import cv2
import numpy as np
from numpy.random import Generator

from imaging.files.picture import Array
from training.draws import blurred, chance, gaussian, log_uniform, one_of

_RGGB = np.array([[0, 1], [1, 2]])


def demosaiced(scene: Array, settings: Generator, rng: Generator, max_gain: float) -> Array:
    """Expose a Bayer sensor and develop the result, with no noise reduction.

    A photon is worth up to `max_gain` of white. The result is RGB, not yet clipped to 0 and 1:
    below black, the tone curve is mirrored.
    """
    gamma, toe = settings.uniform(1.8, 2.6), log_uniform(settings, 0.002, 0.03)
    black, white = toe ** (1 / gamma), (1 + toe) ** (1 / gamma)
    colour_matrix = _colour_matrix(settings)
    white_balance = np.array([settings.uniform(1.2, 2.6), 1, settings.uniform(1.2, 2.8)], "f4")

    lens_blur = log_uniform(settings, 0.3, 2)
    linear = blurred((black + (white - black) * scene) ** gamma - toe, lens_blur)
    raw = mosaic(cv2.transform(linear, np.linalg.inv(colour_matrix))).clip(0)
    gains = white_balance[_pattern(len(scene))]
    raw = _exposed(raw / gains, settings, rng, max_gain) * gains
    if chance(settings, 0.5):
        raw = raw.clip(0)
    linear = cv2.transform(interpolated(raw, settings, chance(settings, 0.25)), colour_matrix)
    photo = np.sign(linear) * ((np.abs(linear) + toe) ** (1 / gamma) - black) / (white - black)
    contrast, tones = chance(settings, 0.5) * settings.uniform(0, 0.8), photo.clip(0, 1)
    return np.asarray(photo + contrast * tones * (1 - tones) * (2 * tones - 1))


def enhanced(photo: Array, settings: Generator) -> Array:
    """A camera's own smoothing of colour and of luminance, and its sharpening."""
    luminance, *colours = cv2.split(cv2.cvtColor(photo.clip(0, 1), cv2.COLOR_RGB2YCrCb))
    radius = log_uniform(settings, 0.6, 5)
    strength = one_of(settings, [1, settings.uniform(0.5, 1)])
    median = chance(settings, 0.3)
    colours = [cv2.medianBlur(colour, 5) if median else colour for colour in colours]
    colours = [colour + strength * (blurred(colour, radius) - colour) for colour in colours]
    if chance(settings, 0.75):
        luminance = one_of(settings, [_cored, _bilateral], [3, 1])(luminance, settings)
    if chance(settings, 0.7):
        detail = luminance - blurred(luminance, settings.uniform(0.6, 2))
        luminance = luminance + settings.uniform(0.2, 1.5) * detail
    return np.asarray(cv2.cvtColor(cv2.merge([luminance, *colours]), cv2.COLOR_YCrCb2RGB))


def _colour_matrix(settings: Generator) -> Array:
    """From the sensor's colours to RGB. Rows sum to 1, so grey stays grey."""
    leaks = settings.uniform(0.1, 1.3) * np.array([[0, 0.7, 0.1], [0.2, 0, 0.4], [0.05, 0.6, 0]])
    leaks *= settings.uniform(0.6, 1.4, (3, 3))
    return np.asarray(np.diag(1 + leaks.sum(axis=1)) - leaks, np.float32)


def _exposed(raw: Array, settings: Generator, rng: Generator, max_gain: float) -> Array:
    """Shot noise, read noise, and sometimes an offset in each row."""
    gain = log_uniform(settings, max_gain / 150, max_gain)
    read = gain * log_uniform(settings, 0.7, 5)
    banding = chance(settings, 0.2) * settings.uniform(0, 0.2) * read
    noise = np.sqrt(gain * raw + read**2) * gaussian(rng, raw.shape)
    return np.asarray(raw + noise + banding * gaussian(rng, (len(raw), 1)))


def mosaic(colours: Array) -> Array:
    """What a Bayer sensor samples of an RGB image."""
    return np.take_along_axis(colours, _pattern(len(colours))[..., None], 2)[..., 0]


def _pattern(side: int) -> Array:
    return np.tile(_RGGB, (side // 2 + 1, side // 2 + 1))[:side, :side]


def interpolated(raw: Array, settings: Generator, bilinear: bool) -> Array:
    """Demosaic: bilinearly, or with green along edges and the others as differences from green."""
    red, green, blue = (_pattern(len(raw)) == colour for colour in range(3))
    tent = np.array([0.5, 1, 0.5], np.float32)

    def spread(values: Array, where: Array) -> Array:
        return np.asarray(cv2.sepFilter2D(values * where, -1, tent, tent))

    def both_ways(*taps: float) -> list[Array]:
        row = np.array([taps], np.float32)
        return [cv2.filter2D(raw, -1, row), cv2.filter2D(raw, -1, row.T)]

    if bilinear:
        greens = np.where(green, raw, sum(both_ways(0.25, 0, 0.25)))
        return np.dstack([spread(raw, red), greens, spread(raw, blue)])
    across, down = both_ways(-0.25, 0.5, 0.5, 0.5, -0.25)
    steps = [cv2.blur(np.abs(step), (3, 3)) + 1e-6 for step in both_ways(-1, 0, 1)]
    weight = 1 / (1 + (steps[0] / steps[1]).clip(0.01, 100) ** one_of(settings, [0, 2, 8]))
    greens = np.where(green, raw, down + weight * (across - down))
    return np.dstack(
        [greens + spread(raw - greens, red), greens, greens + spread(raw - greens, blue)]
    )


def _bilateral(luminance: Array, settings: Generator) -> Array:
    """Average with neighbours of a similar value, which leaves the noise's outliers as specks."""
    typical_step = np.median(np.abs(np.diff(luminance[::3])))
    tolerance = float(log_uniform(settings, 1, 4) * typical_step + 1e-4)
    smooth = cv2.bilateralFilter(luminance, 5, tolerance, settings.uniform(0.8, 2.5))
    return np.asarray(luminance + settings.uniform(0.5, 1) * (smooth - luminance))


def _cored(luminance: Array, settings: Generator) -> Array:
    """Shrink weak detail at one scale or two, which leaves more noise in texture and at edges."""
    strength, threshold = settings.uniform(0.3, 1), log_uniform(settings, 0.5, 6)
    window, result = one_of(settings, [0.3, 1.5]), np.zeros_like(luminance)
    for radius in settings.uniform(0.6, 1.2) * 2.0 ** np.arange(settings.integers(1, 3)):
        base = blurred(luminance, radius)
        detail = luminance - base
        power, usual = blurred(detail**2, window), np.median(np.abs(detail[::3, ::3])) ** 2
        kept = power / (power + 2 * threshold * usual + 1e-12)
        result += detail * (1 - strength + strength * kept)
        luminance, strength = base, strength * settings.uniform(0.3, 1)
    return np.asarray(result + luminance)
