"""From a noisy array to a clean one: estimate the noise, normalise it, denoise, and restore."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from denoise.image import NormalisedImage, masked_zeros, with_shared_range
from denoise.methods import scales
from denoise.methods.denoiser import Denoiser
from denoise.methods.patches import PATCH, dct_dictionary, learn_atoms, training_patches
from denoise.methods.tiles import map_tiles
from denoise.noise import channels, estimator, mosaics
from denoise.noise.estimator import NoiseEstimate
from denoise.noise.report import NoiseReport, rms
from denoise.options import Options
from denoise.restoration import denoised_tile
from imaging.errors import InputError
from imaging.files.picture import Array
from solvers import Dictionary
from solvers.runtime import quietly, serial_blas, thread_count

# Above this fraction of the pixels, impulses are worth inpainting by sparse coding, as a mask is.
_MAX_INTERPOLATED_IMPULSES = 0.01
# A third of a tile's time is on one thread, so up to this many tiles of a grey or colour image run
# at once. More would need too much memory.
_MAX_TILES_AT_ONCE = 4


class Page(NamedTuple):
    """An (H, W, C) image. Its marks broadcast to its shape."""

    pixels: Array
    mask: Array | None = None  # the pixels to fill in
    absent: Array | None = None  # those that take no part and stay as they are, as NaN always does
    noise_map: Array | None = None  # a factor on `Options.sigma` for each sample


@dataclass(frozen=True)
class Outcome:
    image: Array
    noise: NoiseReport
    dictionary: Dictionary
    joint: bool  # whether other pages helped
    seconds: float


def run(
    pages: Sequence[Page], options: Options, progress: Callable[[float], None] | None = None
) -> list[Outcome]:
    """Denoise one image, or jointly some pages of one shape and type."""
    if any(page.mask is not None and page.mask.all() for page in pages):
        raise InputError("the mask marks every pixel, which leaves none to fill them in from")
    n_channels = pages[0].pixels.shape[2]
    if options.cfa and (n_channels > 1 or min(pages[0].pixels.shape[:2]) < options.period):
        raise InputError("a colour mosaic must be one grey image, no smaller than its pattern")
    if options.sigma is None and n_channels > 1 and all(map(_is_grey, pages)):
        firsts = [Page._make(x if x is None else x[..., :1] for x in page) for page in pages]
        return [_repeated(grey, n_channels) for grey in run(firsts, options, progress)]
    start = time.perf_counter()
    given = [NormalisedImage.of(x.pixels, x.mask, x.absent, period=options.period) for x in pages]
    # A patch that a solver gives up on is still a fair estimate, and one of 64 for each pixel.
    with serial_blas(), quietly():
        noises = noise_of(given, options, _noise_maps(pages, given))
        dictionary = dictionary_for(noises[0], options)
        holes = [_holes(page, noise, options) for page, noise in zip(pages, noises, strict=True)]
        results = _denoised(noises, holes, options, dictionary, progress)
    for page, image, noise, result in zip(pages, given, noises, results, strict=True):
        _put_back(page, image, noise.impulses if options.keep_impulses else None, result)
    joint = len(pages) > 1 and noises[0].model is not None
    seconds = (time.perf_counter() - start) / len(pages)
    pairs = zip(results, noises, strict=True)
    return [Outcome(result, noise.report, dictionary, joint, seconds) for result, noise in pairs]


def noise_of(
    pages: list[NormalisedImage], options: Options, maps: Sequence[Array] = ()
) -> list[NoiseEstimate]:
    """The noise to remove from each page: given or estimated, and scaled by the strength."""
    pages, strength = with_shared_range(pages), options.strength
    if options.sigma is not None or not strength:
        sigma, strength = strength * (options.sigma or 0), 1
        noises = estimator.known_noise(pages, sigma)
        if maps and sigma:
            noises = estimator.mapped_noise(pages, [sigma * each for each in maps])
        if options.cfa:
            noises = [mosaics.with_pattern(noise, options.cfa) for noise in noises]
    elif options.cfa:
        noises = mosaics.estimate(pages, options.cfa)
    elif channels.are_many(pages):
        noises = channels.estimate(pages, options.n_jobs)
    else:
        noises = estimator.estimate(pages, options.n_jobs)

    def scaled(noise: NoiseEstimate) -> NoiseEstimate:
        report = replace(noise.report, sigmas=tuple(strength * x for x in noise.report.sigmas))
        model = noise.model.scaled(strength, options.chroma) if noise.model else None
        return replace(noise, report=report, model=model)

    return list(map(scaled, channels.on_principal_axes(noises)))


def dictionary_for(noise: NoiseEstimate, options: Options) -> Dictionary:
    image, model = noise.image, noise.model
    if options.method != "ksvd" or min(image.size) < PATCH or not model:
        return dct_dictionary()
    planes = scales.whitened(model.planes(model.stabilise(image.sample))[:, None], model.spectra)
    return learn_atoms(training_patches(planes[:, 0]), options.solver, options.n_jobs)


def _noise_maps(pages: Sequence[Page], images: list[NormalisedImage]) -> list[Array]:
    """Each page's (H, W, C) map, if it has one. Where a pixel is unknown, its noise may be too."""
    maps = []
    for page, image in zip(pages, images, strict=True):
        if page.noise_map is not None:
            stds = np.broadcast_to(page.noise_map, page.pixels.shape)
            if not np.all(image.unknown | (np.isfinite(stds) & (stds >= 0))):
                raise InputError("the noise must be finite and at least 0, at every known pixel")
            maps.append(NormalisedImage.of(stds, image.unknown).pixels)
    return maps


def _is_grey(page: Page) -> bool:
    """Whether every channel repeats the first, in the pixels and in their marks."""
    return all(
        np.array_equal(array[rows, :, 0], array[rows, :, channel], equal_nan=True)
        for rows in (np.s_[::64], np.s_[:])  # a few rows settle it for a colour photo
        for array in page
        if array is not None
        for channel in range(1, array.shape[2])
    )


def _repeated(grey: Outcome, n_channels: int) -> Outcome:
    report = replace(grey.noise, sigmas=grey.noise.sigmas * n_channels)
    return replace(grey, image=grey.image.repeat(n_channels, axis=2), noise=report)


def _holes(page: Page, noise: NoiseEstimate, options: Options) -> Array:
    """The pixels to inpaint by sparse coding. A mosaic would fade, so it keeps a smooth fill."""
    marks = False if page.mask is None or options.cfa else page.mask
    mask = np.broadcast_to(marks, page.pixels.shape)
    has_many = noise.report.impulses > _MAX_INTERPOLATED_IMPULSES and not options.fast
    return mask | noise.impulses if has_many else mask


def _denoised(
    noises: list[NoiseEstimate],
    holes: list[Array],
    options: Options,
    dictionary: Dictionary,
    progress: Callable[[float], None] | None,
) -> list[Array]:
    first = noises[0]
    pixels = first.image.pixels
    dtype = np.result_type(pixels.dtype, np.float32) if options.unrounded else pixels.dtype
    has_work = first.model or any(x.stripes for x in noises) or any(x.any() for x in holes)
    if not (has_work and len(first.image.varying)):
        return [noise.image.pixels.astype(dtype) for noise in noises]
    sigma, is_colour = _sigma_of_255(first.image, first.report), len(first.image.varying) == 3
    denoiser = Denoiser(options, dictionary, sigma, is_colour or bool(options.cfa))
    shape = *first.image.size, len(noises) * pixels.shape[2]
    at_once = min(thread_count(options.n_jobs), _MAX_TILES_AT_ONCE) if shape[2] <= 3 else 1
    tile = partial(denoised_tile, noises=noises, holes=holes, denoiser=denoiser)
    result = map_tiles(tile, shape, dtype, progress, at_once)
    return [np.ascontiguousarray(page) for page in np.split(result, len(noises), axis=2)]


def _put_back(page: Page, given: NormalisedImage, impulses: Array | None, result: Array) -> None:
    """Restore what must not change: constant channels, masked and absent pixels, those with no
    noise, and these impulses."""
    constant = np.setdiff1d(np.arange(result.shape[2]), given.varying)
    result[..., constant] = given.pixels[..., constant]
    noiseless = None if page.noise_map is None else (page.noise_map == 0) & ~given.unknown
    for kept in (impulses, noiseless, masked_zeros(given)):
        if kept is not None:
            np.copyto(result, page.pixels, where=kept)
    if given.pixels is not page.pixels:
        absent = given.unknown if page.mask is None else given.unknown & ~page.mask
        np.copyto(result, page.pixels, where=absent)


def _sigma_of_255(image: NormalisedImage, report: NoiseReport) -> float:
    sigma = rms(np.take(report.sigmas, image.varying))
    return 255 * max(sigma / image.white, 1e-30)
