"""Fitting the noise model to the network's measurements.

Except where a source is given, the constants were chosen with `python -m training.score`.
"""

import math

import numpy as np
from numpy.polynomial import Polynomial

from denoise.image import BULK
from denoise.noise.features import OPPONENT
from denoise.noise.model import NoiseModel, grey_first
from denoise.noise.network import Cells
from denoise.noise.spectrum import (
    RING_FRACTIONS,
    RING_FREQUENCIES,
    direction_factors,
    tabulated,
    variance_of,
)
from denoise.noise.stabiliser import VALUES, Limits, Stabiliser
from imaging.files.picture import Array

# The channels' noise counts as independent until the opponent planes' log powers differ from what
# that predicts by this much. Less is tripped by the network's own errors.
_MAX_LOG_RATIO = 0.28
# A camera's noise reduction leaves specks, which are heavy-tailed. They need a higher threshold:
# the power is multiplied by the first, and its log-spectrum is flattened by the second. They
# make little difference in the simulation; they come from trials on real cameras.
_PROCESSED_GAIN = 1.7
_PROCESSED_FLATTENING = 0.3
# The least power of stabilised counts, in each ring. Less leaves single photons, and more merges
# spots. It falls toward low frequencies, which sum many pixels and so are nearly Gaussian.
_MIN_COUNT_POWERS = 0.5 * np.minimum(2 * RING_FREQUENCIES, 1) ** 2
# The variance falls no lower than this fraction of the darkest cells'. Less magnifies dark outliers
# into pinholes, and more blurs thin dark lines.
_MIN_DARK_VARIANCE = 0.6
# Up to this many photons, the variance is at least a count's. Bright spots are few and small, so
# the cells say little of theirs; past this, a tone curve may bend it.
_LINEAR_PHOTONS = 8
# A field is even if its brighter cells have under this many times the light of its darker ones.
_EVEN_RATIO = 4
# Between equal weights per ring and per coefficient: the few low frequencies matter much.
_RING_WEIGHTS = np.sqrt(RING_FRACTIONS) / np.sqrt(RING_FRACTIONS).sum()


def fit_model(cells: Cells, limits: list[Limits], zeros: Array, related: bool) -> NoiseModel:
    """`zeros` are where each channel has the value 0. `related` channels show one scene."""
    basis: Array
    if len(limits) == 3 and _channels_share_noise(cells):
        variance = _variances(cells).mean()
        stabilisers = [Stabiliser.constant(math.sqrt(variance), each) for each in limits]
        basis, powers, related = OPPONENT, cells.plane_powers / variance, True
    else:
        stabilisers = [_stabiliser(cells, i, each, zeros[i]) for i, each in enumerate(limits)]
        basis = grey_first(np.sqrt(_variances(cells))) if related else np.eye(len(limits))
        stabilised = map(_stabilised_powers, stabilisers, cells.means, cells.channel_powers)
        powers = np.tensordot(basis**2, list(stabilised), 1)
    rings = cells.typical(powers)
    processed, speckled = (
        cells.average(x) for x in (cells.traits.processed, cells.traits.speckled)
    )
    spectra = _widened(tables_of(cells, rings), float(processed))
    heavy_tails = float(max(processed, speckled))
    return NoiseModel(
        tuple(stabilisers), basis, spectra, _levels(powers, rings), related, heavy_tails
    )


def tables_of(cells: Cells, rings: Array) -> Array:
    """The spectra that have these (n, RINGS) rings, and the direction of the cells' luminance."""
    luma = cells.typical(np.concatenate([cells.plane_powers[:1], cells.band_powers]))
    return np.array([tabulated(each) for each in rings]) * direction_factors(luma[0], luma[1:])


def _variances(cells: Cells) -> Array:
    return variance_of(cells.typical(cells.channel_powers))


def _channels_share_noise(cells: Cells) -> bool:
    """As they do after demosaicing, a colour matrix or JPEG."""
    if_independent = OPPONENT**2 @ cells.typical(cells.channel_powers)
    log_ratios = np.log(cells.typical(cells.plane_powers) / if_independent)
    return bool(np.abs(log_ratios).mean(axis=0) @ _RING_WEIGHTS > _MAX_LOG_RATIO)


def _levels(powers: Array, spectra: Array) -> Array:
    """Each cell's power over its plane's spectrum. Rings that hold almost no noise count little."""
    weights = _RING_WEIGHTS * np.minimum(100 * spectra / spectra.max(axis=1, keepdims=True), 1)
    weights /= weights.sum(axis=1, keepdims=True)
    return np.asarray(np.einsum("pr,prij->pij", weights / spectra, powers), np.float32)


def _widened(spectra: Array, processed: float) -> Array:
    """Allow for a camera's processing, in proportion to its probability."""
    peaks = spectra.max(axis=(1, 2), keepdims=True)
    flattened = peaks * (spectra / peaks) ** (1 - _PROCESSED_FLATTENING * processed)
    return np.asarray(_PROCESSED_GAIN**processed * flattened)


def _stabiliser(cells: Cells, channel: int, limits: Limits, zero: float) -> Stabiliser:
    means, variances = cells.means[channel], variance_of(cells.channel_powers)[channel]
    if cells.average(cells.traits.signal_dependent) < 0.5 or not np.ptp(means):
        return Stabiliser.constant(math.sqrt(_variances(cells)[channel]), limits)
    curve = _variance_curve(means.ravel(), variances.ravel(), cells.weights.ravel())
    mean, variance = cells.average(means), cells.average(variances)
    low, high = np.quantile(means, BULK)
    if zero <= 0 and high - low < math.sqrt(variance):
        # A flat field shows no slope. Without that of photons, their bright tail passes for spots.
        curve = np.maximum(curve, (mean < VALUES) * variance * (VALUES - zero) / (mean - zero))
    if limits[0] == 0 and high < _EVEN_RATIO * low and variance > mean**2 / 2:
        # An even field shows no slope. But with under two photons to a pixel, black is none.
        curve = variance / mean * (VALUES + 1e-7)
    elif limits[0] == -math.inf:
        # No pixels pile up at black, so those under the darkest cells are only the noise's tail.
        curve = np.maximum(curve, _MIN_DARK_VARIANCE * np.interp(means.min(), VALUES, curve))
    if photon := Stabiliser(curve).photon:  # then black is a count of zero, and nothing was clipped
        limits = -math.inf, limits[1]
        curve = np.maximum(curve, photon * np.minimum(VALUES, _LINEAR_PHOTONS * photon))
    return Stabiliser(curve, limits)


def _variance_curve(means: Array, variances: Array, weights: Array) -> Array:
    """The variance at each of `VALUES`: a parabola, which covers read noise, photons and speckle.

    It goes on straight past the cells' means, and stays above a line that lies under the cells.
    """
    parabola = _gamma_regression(means, variances, weights)
    inside = np.clip(VALUES, means.min(), means.max())
    # No noise grows faster than speckle, as the square of the value above black. Stars on an even
    # background leave the cells' means so close together that the fit can be far steeper.
    black = max(means.min() - 4 * math.sqrt(variances.min()), 0)
    above, mean_above = inside - black + 1e-9, weights @ means - black + 1e-9
    fitted = np.minimum(
        parabola(inside), weights @ variances * np.maximum(above / mean_above, 1) ** 2
    )
    slopes = np.clip(
        parabola.deriv()(inside), 0, np.where(inside < VALUES, 2 * np.abs(fitted) / above, np.inf)
    )
    curve = fitted + slopes * (VALUES - inside)
    low_slope = np.quantile(variances / (means + 1e-6), 0.05)
    floor = np.minimum(low_slope * VALUES, np.median(variances)) + 1e-7 * variances.mean()
    return np.asarray(np.maximum(curve, floor))


def _gamma_regression(means: Array, variances: Array, weights: Array) -> Polynomial:
    """Fit a parabola for the least relative error, by iteratively reweighted least squares."""
    design = np.vander((means - means.min()) / np.ptp(means), 3, increasing=True).astype(float)
    fitted, offset = np.zeros(len(means)), 0.05 * weights @ variances
    for _ in range(4):
        weighted = design.T * (weights / (fitted + offset) ** 2)
        gram = weighted @ design
        gram[2, 2] *= 1.001  # a ridge, which chooses a line if the means take only two values
        coefficients = np.linalg.lstsq(gram, weighted @ variances)[0]
        fitted = np.maximum(design @ coefficients, 0)
    return Polynomial(coefficients, domain=[means.min(), means.max()], window=[0, 1])


def _stabilised_powers(stabiliser: Stabiliser, means: Array, powers: Array) -> Array:
    """One channel's (RINGS, rows, columns) powers after its transform, which divides them by
    V + ⅜V′². With few photons, the second term dominates, and the result tends to its minimum."""
    variances, offsets = (
        np.interp(means, VALUES, curve)
        for curve in (stabiliser.variances, 3 / 8 * stabiliser.gains**2)
    )
    shape = powers.mean(axis=(1, 2), keepdims=True)
    shape /= variance_of(shape[None])
    minimum = shape * _MIN_COUNT_POWERS[:, None, None]
    return np.asarray((powers + offsets * minimum) / (variances + offsets))
