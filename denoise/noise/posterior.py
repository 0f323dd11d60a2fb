"""Telling the noise's spectrum from the texture that is left even in the flattest blocks.

Two things tell them apart. Noise is the same in every block, while texture rises from the
flattest blocks to the next flattest. And noise, which reaches only a few pixels, levels off toward
low frequencies, while texture goes on growing. So in each band,

    the flattest blocks ≈ a hump of noise + white noise + the texture that the rise predicts.

Every candidate on a grid is weighed by how well it meets that, and by a prior. The estimate is
their weighted mean. The constants were tuned on CC15, and on pictures from CBSD68, Set12 and
scikit-image, clean and with seeded noise.
"""

import functools
import itertools

import numpy as np

from denoise.noise.floors import BANDS, Floors
from denoise.noise.spectrum import KNOTS, band_energies, through_bands, variance_of
from imaging.files.picture import Array

# The grid. A hump is exp(-(f / width)^steepness); the first is infinitely wide, and so is white.
_HUMPS = np.array([(np.inf, 1), *itertools.product(np.geomspace(0.07, 1.4, 16), (1.2, 2, 3.5))])
# Its height, over the greatest that fits under the bands. The first stands for no noise.
_HEIGHTS = np.array([1e-4, 0.1, 0.25, 0.4, 0.55, 0.68, 0.8, 0.88, 0.95, 1.02, 1.1, 1.25, 1.5])
# The white noise beneath it, over the highest band's energy.
_WHITES = np.array([0, 0.5, 0.9])
# The factor on this image's texture. The last is for grass and gravel, which have no rise at all.
_TEXTURES = np.array([0.3, 1, 3.3, 1e4])

# The likelihood. Texture's odds in a band are its rise times these, from the highest band to the
# lowest. Higher odds take more for texture: that spares clean photos, and leaves grain in others.
_ODDS_HIGH, _ODDS_LOW = 0.08, 1.2
_LEAST_RISE, _MOST_TEXTURE = 0.03, 0.9
# Relative errors: of texture, of white noise and of a hump, in one band.
# A hump's grows by the last for each e-fold down its tail. Greater errors give the prior more say.
_TEXTURE_ERROR, _WHITE_ERROR, _HUMP_ERROR, _TAIL_ERROR = 0.375, 0.11, 0.05, 0.13
# A band of n coefficients is off by a relative variance of this over n; by theory alone, 2 over n.
_CHANCE = 16
# Errors follow Student's t. The next is the weight of its width, below 1 since bands are related.
_DEGREES_OF_FREEDOM, _WIDTH_WEIGHT = 4, 0.44
# Costs are multiplied by this. More comes closer to taking the one best candidate.
_SHARPNESS = 2

# The prior, as costs: of any noise, of a hump, and of white noise beneath it.
_COST_OF_NOISE, _COST_OF_HUMP, _COST_OF_BOTH = 8.0, 12.0, 0.7
# Of each of `_TEXTURES`.
_COSTS_OF_TEXTURE = np.array([1, 0, 1, 34])
# A hump narrower than this looks like texture: the cost is this times its log shortfall, squared.
_NARROW, _COST_OF_NARROW = 0.3, 9.6
# A camera's noise is as strong in colour as in luminance, and texture is far weaker in colour. So
# luminance noise above this share of the colours' has a cost; and below it, one for each e-fold.
_LUMINANCE_SHARE, _COST_OF_MORE, _COST_OF_LESS = 0.8, 6.5, 8.2
# Luminance with more than this many times the colours' energy is texture, but for its white part.
# Less spares more clean photos of grass and fur, and misses the noise of harder JPEG compression.
_MOST_LUMINANCE = 190
# That white part is raised by this factor, since compression takes most from the finest grain.
_TAIL_MARGIN = 1.4
# Noise is symmetric, and texture seldom is. Between these skews, a grey image's hump is dropped.
_SKEWS = (0.07, 0.11)
# A hump is raised by this factor, since its flattest blocks lie below its mean.
_HUMP_MARGIN = 1.15
# An estimate is scaled by the chance that there is any noise, to this power.
_CAUTION = 1.7
# Up to this factor, the first plane's excess over the others is taken for texture.
_SLIGHT_EXCESS = 1.5
# The rise in colour, at middle frequencies, from which noise starts to be uneven and is wholly so.
_UNEVEN_RISES = (0.02, 0.05)


def grey_spectra(floors: Floors, skewness: float) -> Array:
    """With no colour to vouch for it, a hump is taken for texture where the image is skewed."""
    spectrum = _fit(floors.energies[0], floors.rises[0], floors.counts[0])
    return np.array(
        [spectrum + np.interp(abs(skewness), _SKEWS, (0, 1)) * (spectrum[-1] - spectrum)]
    )


def independent_spectra(floors: Floors) -> Array:
    """Each plane's spectrum, on its own evidence."""
    spectra = np.array(list(map(_fit, *floors)))
    others = spectra[1:].mean(axis=0)
    if 1 < variance_of(spectra[0]) / variance_of(others) < _SLIGHT_EXCESS:
        spectra[0] = others
    return spectra


def photo_spectra(floors: Floors) -> tuple[Array, float]:
    """The spectra of luminance and two colours; and from 0 to 1, how uneven the noise is.

    The colours are measured together, and vouch for noise in luminance. That in turn vouches for
    them: compression leaves their noise so uneven that it could pass for texture.
    """
    energies, rises = (
        floors.energies[1:].mean(axis=0),
        np.average(floors.rises[1:], 0, floors.energies[1:]),
    )
    colour = _fit(energies, rises, floors.counts[1:].sum(axis=0))
    luminance = _fit(floors.energies[0], floors.rises[0], floors.counts[0], colour[0])
    if _is_texture(luminance, floors.energies[0], energies):
        luminance = np.full_like(luminance, _TAIL_MARGIN * luminance[-1])
    else:
        measured = _HUMP_MARGIN * through_bands(np.maximum.accumulate(energies))
        colour = np.maximum(colour, np.minimum(measured, luminance[0]))
    unevenness = np.interp(rises[2:5].mean(), _UNEVEN_RISES, (0, 1))
    return np.array([luminance, colour, colour]), float(unevenness)


def _is_texture(spectrum: Array, luminance: Array, colour: Array) -> bool:
    """Whether the colours' bands hold too little to vouch for this spectrum of luminance. They must
    hold more, the more that luminance's bands go on growing toward low frequencies."""
    growth = luminance[:7].max() / luminance[4]
    return bool(spectrum[0] * growth > _MOST_LUMINANCE * colour[:6].max())


def _fit(energies: Array, rises: Array, counts: Array, colour_power: float | None = None) -> Array:
    """Candidates lie along the axes (white, hump, height)."""
    shapes, responses = _humps()
    responses = responses[:, : len(energies)]
    room = np.min(energies / responses, axis=1, where=responses > 0.05, initial=20 * energies.max())
    heights, whites = np.outer(room, _HEIGHTS), energies[0] * _WHITES
    humps = heights[..., None] * responses[:, None] / energies
    costs = _misfits(humps, whites[:, None] / energies, responses, rises, counts) + _prior()
    if colour_power is not None:
        excess = np.log((heights + whites[:, None, None]) / (_LUMINANCE_SHARE * colour_power))
        costs += np.where(
            excess > 0, _COST_OF_MORE, np.minimum(-_COST_OF_LESS * excess, _COST_OF_MORE)
        )
    weights = np.exp(_SHARPNESS * (costs.min() - costs)).sum(axis=0)
    weights /= weights.sum()
    heights *= np.where(np.isinf(_HUMPS[:, :1]), 1, _HUMP_MARGIN)
    mean = (weights * heights).sum(axis=(0, 2)) @ shapes + weights.sum(axis=(1, 2)) @ whites
    return np.asarray(mean * max(1 - weights[0, :, 0].sum(), 1e-4) ** _CAUTION)


def _misfits(humps: Array, whites: Array, responses: Array, rises: Array, counts: Array) -> Array:
    """The negative log-likelihood, by texture and candidate. `humps` and `whites` are shares of
    the measured energies, by band on the last axis."""
    odds = np.outer(
        _TEXTURES,
        (rises + _LEAST_RISE) * np.geomspace(_ODDS_HIGH, _ODDS_LOW, len(BANDS))[: len(rises)],
    )
    textures = (_MOST_TEXTURE * odds / (1 + odds)).astype(np.float32)[:, None, None, None]
    errors = _HUMP_ERROR - _TAIL_ERROR * np.log(responses)
    errors[0] = _WHITE_ERROR
    total = (humps + whites[:, None, None]).astype(np.float32) + textures
    variance = (
        np.square(errors[:, None] * humps, dtype=np.float32) + (_TEXTURE_ERROR * textures) ** 2
    )
    variance = variance / total**2 + (_CHANCE / counts).astype(np.float32)
    misses = np.log1p(np.log(total) ** 2 / (_DEGREES_OF_FREEDOM * variance))
    by_band = (_DEGREES_OF_FREEDOM + 1) * misses + _WIDTH_WEIGHT * np.log(variance)
    return by_band @ np.full(len(rises), 0.5, np.float32) + _COSTS_OF_TEXTURE[:, None, None, None]


def _prior() -> Array:
    costs = np.full((len(_WHITES), len(_HUMPS), len(_HEIGHTS)), _COST_OF_NOISE)
    costs[0, :, 0] -= _COST_OF_NOISE
    narrowness = np.log(_NARROW / np.minimum(_HUMPS[1:, :1], _NARROW))
    costs[:, 1:] += _COST_OF_HUMP + _COST_OF_NARROW * narrowness**2
    costs[1:] += _COST_OF_BOTH
    costs[1:, 0] = np.inf  # white on white is counted once
    return costs


@functools.cache
def _humps() -> tuple[Array, Array]:
    shapes = np.exp(-((KNOTS / _HUMPS[:, :1]) ** _HUMPS[:, 1:]))
    return shapes, band_energies(shapes)
