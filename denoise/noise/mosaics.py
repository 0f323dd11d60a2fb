"""A sensor's noise, measured on each colour of its mosaic, where the pattern cannot pass for noise.

It is white, and its variance is a·x + b: photons, and the noise of reading them. As in the method
of Ponomarenko and others (2007), a block's low frequencies say whether it is flat, and its high
frequencies, whose noise is independent of theirs, give the variance.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from denoise.image import NormalisedImage, sites
from denoise.noise.estimator import Frames, NoiseEstimate, no_noise, reported, smallest_sigmas
from denoise.noise.model import NoiseModel
from denoise.noise.network import per_cell
from denoise.noise.report import NoiseReport
from denoise.noise.stabiliser import UNCLIPPED, VALUES, Limits, Stabiliser, clipping_limits
from imaging.files.picture import Array

# A block is a whole number of patterns, and at least this wide.
_MIN_BLOCK = 8
_MAX_BLOCKS = 40_000
# Blocks are sorted by brightness into up to this many bins, of at least this many blocks.
_MAX_BINS = 24
_MIN_BIN = 120
# This many of a bin count as flat, times the root of its size. More let texture in.
_FLAT = 1.6
# A bin with over this fraction of clipped samples shows too little noise.
_MAX_CLIPPED = 0.05
# The relative error that a bin's variance is taken to have.
_BIN_ERROR = 0.1


def pattern_of(cfa: str, image: NormalisedImage) -> Array:
    """Programs disagree on which row a Bayer pattern starts in. The two greens are most alike."""
    pattern = np.reshape(["RGB".index(x) for x in cfa.upper()], (math.isqrt(len(cfa)), -1))
    if len(pattern) != 2 or np.count_nonzero(pattern == 1) != 2:
        return pattern
    means = np.reshape([image.pixels[site].mean(dtype=float) for site in sites(2)], (2, 2))
    as_given, flipped = (np.ptp(means[each == 1]) for each in (pattern, pattern[::-1]))
    return pattern[::-1] if flipped < as_given / 4 else pattern


def with_pattern(noise: NoiseEstimate, cfa: str) -> NoiseEstimate:
    """For noise that is the same in every colour."""
    if not (model := noise.model):
        return noise
    model = replace(model, stabilisers=model.stabilisers * 3, pattern=pattern_of(cfa, noise.image))
    return replace(noise, model=model)


def estimate(frames: Frames, cfa: str) -> list[NoiseEstimate]:
    pattern = pattern_of(cfa, image := frames[len(frames) // 2])
    tiled = np.tile(pattern, [-(-_MIN_BLOCK // len(pattern))] * 2)
    if not len(image.varying) or not len(blocks := _blocks(frames, len(tiled))):
        return no_noise(frames)
    stabilisers = tuple(_stabiliser(blocks[:, tiled == k], tiled == k) for k in range(3))
    factor = _least_variance(blocks, tiled, stabilisers)
    stabilisers = tuple(replace(each, variances=factor * each.variances) for each in stabilisers)
    strongest = max(each.variances[VALUES <= 1].max() for each in stabilisers)
    if math.sqrt(strongest) <= smallest_sigmas(image)[0]:
        return no_noise(frames)
    ones = np.ones((1, 1, 1))
    model = NoiseModel(stabilisers, np.eye(1), ones, ones, pattern=pattern)
    return [NoiseEstimate(frame, _report(frame, stabilisers, pattern), model) for frame in frames]


def _blocks(frames: Frames, side: int) -> Array:
    """(n, side, side) blocks from all over the frames, but none that is constant or has a hole."""
    rows, columns = (length // side for length in frames[0].size)
    step, found = 1 + len(frames) * rows * columns // _MAX_BLOCKS, [np.zeros((0, side, side))]
    for number in range(0, len(frames) * rows if columns else 0, step):
        frame, row = frames[number // rows], number % rows
        window = np.s_[row * side : (row + 1) * side, : columns * side]
        blocks, holes = (
            each.reshape(side, columns, side).swapaxes(0, 1)
            for each in (frame.channels(window), frame.holes(window))
        )
        found.append(blocks[~holes.any(axis=(1, 2)) & (np.ptp(blocks, axis=(1, 2)) > 0)])
    return np.concatenate(found)


def _stabiliser(samples: Array, places: Array) -> Stabiliser:
    """From one colour's (blocks, n) samples, which lie at these places of a block."""
    means, limits = samples.mean(axis=1), clipping_limits(samples)
    squares = ((samples - means[:, None]) @ _frequencies(places)) ** 2
    low, high = np.array_split(squares, 2, axis=1)
    textures, noises = low.sum(axis=1), high.sum(axis=1) / chdtri(high.shape[1], 0.5)
    n_bins = min(max(len(means) // _MIN_BIN, 1), _MAX_BINS)
    bins = [
        each[np.argsort(textures[each])[: round(_FLAT * math.sqrt(len(each)))]]
        for each in np.array_split(np.argsort(means), n_bins)
    ]
    bins = [each for each in bins if _is_unclipped(samples[each], limits)] or bins
    points = np.array([(means[each].mean(), np.median(noises[each])) for each in bins])
    return Stabiliser(_line_through(*points.T), limits)


def _least_variance(blocks: Array, colours: Array, stabilisers: tuple[Stabiliser, ...]) -> float:
    """Fine texture passes for noise in one colour, but neighbours of all colours share it. So in
    some directions, stabilised blocks may vary by less than the 1 that noise would give."""
    parts = [(each, blocks[:, colours == k]) for k, each in enumerate(stabilisers)]
    is_usable = np.all([((x > s.limits[0]) & (x < s.limits[1])).all(axis=1) for s, x in parts], 0)
    rows = np.hstack([stabiliser.forward(samples[is_usable]) for stabiliser, samples in parts])
    if len(rows) < 4 * colours.size:
        return 1.0
    # Half of the blocks find the directions, and the others measure them without bias.
    weakest = np.linalg.eigh(np.cov(rows[::2].T))[1][:, : colours.size // 4]
    energies = np.sum(((rows[1::2] - rows.mean(axis=0)) @ weakest) ** 2, axis=1)
    return min(float(np.median(energies) / chdtri(weakest.shape[1], 0.5)), 1.0)


def _frequencies(places: Array) -> Array:
    """An orthonormal basis for zero-mean samples at these places, from the smoothest column on."""
    points = np.argwhere(places)
    squared = np.sum((points[:, None] - points) ** 2, axis=2)
    centring = np.eye(len(points)) - 1 / len(points)
    covariance = centring @ np.exp(-np.sqrt(squared) / len(places)) @ centring
    return np.asarray(np.linalg.eigh(covariance)[1][:, :0:-1])


def _is_unclipped(samples: Array, limits: Limits) -> bool:
    return bool(np.mean((samples <= limits[0]) | (samples >= limits[1])) < _MAX_CLIPPED)


def _line_through(means: Array, variances: Array) -> Array:
    """The variance at each of `VALUES`. Texture only ever adds to a bin, so high ones count less.

    Where the bins are too close to show a slope, it is that of photons over a black of 0. Below the
    darkest bin it stays level, or dark outliers would be magnified into pinholes.
    """
    variances = variances + 1e-14
    design, fitted = np.c_[means, np.ones(len(means))], variances
    guess = np.median(variances) / max(np.median(means), 0.1)
    for _ in range(8):
        excess = np.maximum((variances / fitted - 1) / _BIN_ERROR - 1, 0)
        weights = 1 / (_BIN_ERROR * fitted * np.sqrt(1 + excess**2))
        rows = np.vstack([design * weights[:, None], [1 / guess, 0]])
        slope, offset = np.linalg.lstsq(rows, np.r_[variances * weights, 1])[0]
        if slope < 0:
            slope, offset = 0, np.average(variances, weights=weights**2)
        fitted = np.maximum(slope * means + offset, variances.min() / 2)
    return np.asarray(np.maximum(slope * VALUES + offset, fitted.min()))


def _report(
    image: NormalisedImage, stabilisers: tuple[Stabiliser, ...], pattern: Array
) -> NoiseReport:
    means = [per_cell(image.channels(site)[0], image.size) for site in sites(len(pattern))]
    pairs = zip(means, pattern.flat, strict=True)
    by_cell = np.mean([np.interp(x, VALUES, stabilisers[k].variances) for x, k in pairs], axis=0)
    darkest, brightest = np.interp([0, 1], VALUES, stabilisers[1].variances)
    traits = NoiseReport(
        (),
        signal_dependent=bool(brightest > 2 * darkest),
        clipped=any(each.limits != UNCLIPPED for each in stabilisers),
        _size=image.size,
    )
    return reported(traits, image, by_cell.mean()[None], by_cell[None])
