"""From a noisy array to a clean one: estimate the noise, normalise it, denoise, and restore."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from denoise.image import NormalisedImage, Window, with_shared_range
from denoise.methods import scales
from denoise.methods.denoiser import Denoiser
from denoise.methods.inpainting import inpaint, thresholds_for
from denoise.methods.patches import PATCH, dct_dictionary, learn_atoms, training_patches
from denoise.methods.tiles import map_tiles
from denoise.noise import estimator
from denoise.noise.estimator import NoiseEstimate
from denoise.noise.model import NoiseModel
from denoise.noise.report import NoiseReport
from denoise.options import Options
from imaging.errors import InputError
from imaging.files.picture import Array
from solvers import Dictionary
from solvers.runtime import quietly, serial_blas, thread_count, thread_map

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
    if options.sigma is None and n_channels > 1 and all(map(_is_grey, pages)):
        firsts = [Page._make(x if x is None else x[..., :1] for x in page) for page in pages]
        return [_repeated(grey, n_channels) for grey in run(firsts, options, progress)]
    start = time.perf_counter()
    given = [NormalisedImage.of(*page) for page in pages]
    # A patch that a solver gives up on is still a fair estimate, and one of 64 for each pixel.
    with serial_blas(), quietly():
        noises = noise_of(given, options)
        dictionary = dictionary_for(noises[0], options)
        holes = [_holes(page, noise, options) for page, noise in zip(pages, noises, strict=True)]
        results = _denoised(noises, holes, options, dictionary, progress)
    for page, image, noise, result in zip(pages, given, noises, results, strict=True):
        _put_back(page, image, noise.impulses if options.keep_impulses else None, result)
    joint = len(pages) > 1 and noises[0].model is not None
    seconds = (time.perf_counter() - start) / len(pages)
    pairs = zip(results, noises, strict=True)
    return [Outcome(result, noise.report, dictionary, joint, seconds) for result, noise in pairs]


def noise_of(pages: list[NormalisedImage], options: Options) -> list[NoiseEstimate]:
    """The noise to remove from each page: given or estimated, and scaled by the strength."""
    pages, strength = with_shared_range(pages), options.strength
    if options.sigma is not None or not strength:
        noises, strength = estimator.known_noise(pages, strength * (options.sigma or 0)), 1
    else:
        noises = estimator.estimate(pages, options.n_jobs)

    def scaled(noise: NoiseEstimate) -> NoiseEstimate:
        report = replace(noise.report, sigmas=tuple(strength * x for x in noise.report.sigmas))
        model = noise.model.scaled(strength, options.chroma) if noise.model else None
        return replace(noise, report=report, model=model)

    return list(map(scaled, noises))


def dictionary_for(noise: NoiseEstimate, options: Options) -> Dictionary:
    image, model = noise.image, noise.model
    if options.method != "ksvd" or min(image.size) < PATCH or not model:
        return dct_dictionary()
    planes = scales.whitened(model.planes(model.stabilise(image.sample))[:, None], model.spectra)
    return learn_atoms(training_patches(planes[:, 0]), options.solver, options.n_jobs)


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
    """The pixels to inpaint by sparse coding."""
    mask = np.broadcast_to(False if page.mask is None else page.mask, page.pixels.shape)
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
    has_work = first.model or any(x.stripes for x in noises) or any(x.any() for x in holes)
    if not (has_work and len(first.image.varying)):
        return [noise.image.pixels.copy() for noise in noises]
    sigma, is_colour = _sigma_of_255(first.image, first.report), len(first.image.varying) == 3
    denoiser = Denoiser(options, dictionary, sigma, is_colour)
    pixels, threads = first.image.pixels, thread_count(options.n_jobs)
    shape = *first.image.size, len(noises) * pixels.shape[2]
    at_once = min(threads, _MAX_TILES_AT_ONCE) if shape[2] <= 3 else 1
    tile = partial(_denoised_tile, noises=noises, holes=holes, denoiser=denoiser)
    result = map_tiles(tile, shape, pixels.dtype, progress, at_once)
    return [np.ascontiguousarray(page) for page in np.split(result, len(noises), axis=2)]


def _put_back(page: Page, given: NormalisedImage, impulses: Array | None, result: Array) -> None:
    """Restore what must not change: constant channels, absent pixels and these impulses."""
    constant = np.setdiff1d(np.arange(result.shape[2]), given.varying)
    result[..., constant] = given.pixels[..., constant]
    if impulses is not None:
        np.copyto(result, page.pixels, where=impulses)
    if given.pixels is not page.pixels:
        absent = given.unknown if page.mask is None else given.unknown & ~page.mask
        np.copyto(result, page.pixels, where=absent)


def _sigma_of_255(image: NormalisedImage, report: NoiseReport) -> float:
    sigma = np.sqrt(np.mean(np.take(report.sigmas, image.varying) ** 2))
    return float(255 * max(sigma, 1e-30) / image.white)


def _denoised_tile(
    window: Window, noises: list[NoiseEstimate], holes: list[Array], denoiser: Denoiser
) -> Array:
    """One window of every page. The result has the pages' channels side by side."""
    images, n_jobs = [noise.image for noise in noises], denoiser.options.n_jobs
    given = [image.channels(window) for image in images]
    pages = list(map(partial(_repaired, window, denoiser), given, noises, holes))
    if models := [noise.model for noise in noises if noise.model]:
        model, noisy = models[0], pages  # the pages' models differ only in their levels
        levels = _as_pages([each.levels_in(window) for each in models])
        stabilised = _as_pages(thread_map(model.stabilise, noisy, n_jobs))
        removed = _noise_in(model.planes(stabilised), levels, model, denoiser)
        pages = thread_map(
            lambda i: model.restore(noisy[i], stabilised[:, i], removed[:, i], n_jobs),
            range(len(noisy)),
            n_jobs,
        )
        if grain := denoiser.options.grain:
            pairs = zip(noisy, pages, strict=True)
            pages = [new + grain * _grain(old - new, images[0], model) for old, new in pairs]
    changes = zip(images, pages, given, strict=True)
    results = [image.changed(window, new - old) for image, new, old in changes]
    return np.dstack(results) if len(results) > 1 else results[0]


def _grain(removed: Array, image: NormalisedImage, model: NoiseModel) -> Array:
    """The brightness of what was removed from (C, h, w) channels. Unlike ones keep their own."""
    is_colour = model.related and not np.ptp(image.spans)
    return np.asarray(removed.mean(axis=0)) if is_colour else removed


def _as_pages(pages: list[Array]) -> Array:
    """From each page's (planes, h, w) to (planes, pages, h, w). One page is not copied."""
    return np.stack(pages, axis=1) if len(pages) > 1 else pages[0][:, None]


def _repaired(
    window: Window, denoiser: Denoiser, channels: Array, noise: NoiseEstimate, holes: Array
) -> Array:
    """One page, without its stripes and with its holes inpainted."""
    image, holes = noise.image, np.moveaxis(holes[window], 2, 0)[noise.image.varying]
    if noise.stripes:
        channels = noise.stripes.removed(channels, window)
    if not holes.any():
        return channels
    sigmas = np.take(noise.report.sigmas, image.varying) / image.spans
    thresholds = thresholds_for(denoiser.options.effort, np.mean(sigmas / image.contrasts))
    return inpaint(channels, holes, image.contrasts, thresholds, denoiser.inpainting_round)


def _noise_in(planes: Array, levels: Array, model: NoiseModel, denoiser: Denoiser) -> Array:
    """What sparse coding takes from stabilised (planes, pages, h, w)."""
    options = denoiser.options
    if options.method == "dct" and options.sigma is not None:  # one scale, as in the papers
        return np.asarray(planes - denoiser(planes, levels, 0))
    threads = thread_count(options.n_jobs)
    if model.related:
        return scales.noise_in(planes, model.spectra, levels, denoiser, threads)
    apart = zip(planes[:, None], model.spectra[:, None], levels[:, None], strict=True)
    return np.concatenate([scales.noise_in(*each, denoiser, threads) for each in apart])
