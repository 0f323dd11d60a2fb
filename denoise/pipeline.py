"""From a noisy array to a clean one. The noise is estimated once, and then for each tile:

repair stripes and holes ─▶ stabilise ─▶ sparse coding ─▶ refit ─▶ undo the stabilising
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from denoise.image import NormalisedImage, Window, masked_zeros, with_shared_range
from denoise.methods import photons, scales
from denoise.methods.denoiser import Denoiser
from denoise.methods.inpainting import inpaint, thresholds_for
from denoise.methods.mosaics import colour_in
from denoise.methods.patches import PATCH, dct_dictionary, learn_atoms, training_patches
from denoise.methods.refit import refit, refit_across_planes
from denoise.methods.tiles import map_tiles
from denoise.noise import channels, estimator, mosaics
from denoise.noise.estimator import NoiseEstimate
from denoise.noise.model import NoiseModel
from denoise.noise.report import NoiseReport, rms
from denoise.noise.rician import without_floor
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


class Frame(NamedTuple):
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
    joint: bool  # whether other frames helped
    seconds: float


def run(
    frames: Sequence[Frame], options: Options, progress: Callable[[float], None] | None = None
) -> list[Outcome]:
    """Denoise one image, or jointly some frames of one shape and type."""
    if any(frame.mask is not None and frame.mask.all() for frame in frames):
        raise InputError("the mask marks every pixel, which leaves none to fill them in from")
    n_channels = frames[0].pixels.shape[2]
    if options.cfa and (n_channels > 1 or min(frames[0].pixels.shape[:2]) < options.period):
        raise InputError("a colour mosaic must be one grey image, no smaller than its pattern")
    if options.sigma is None and n_channels > 1 and all(map(_is_grey, frames)):
        firsts = [Frame._make(x if x is None else x[..., :1] for x in frame) for frame in frames]
        return [_repeated(grey, n_channels) for grey in run(firsts, options, progress)]
    start = time.perf_counter()
    given = [NormalisedImage.of(x.pixels, x.mask, x.absent, period=options.period) for x in frames]
    # A patch that a solver gives up on is still a fair estimate, and one of 64 for each pixel.
    with serial_blas(), quietly():
        noises = noise_of(given, options, _noise_maps(frames, given))
        dictionary = dictionary_for(noises[0], options)
        holes = [_holes(frame, noise, options) for frame, noise in zip(frames, noises, strict=True)]
        results = _in_tiles(noises, holes, options, dictionary, progress)
    for frame, image, noise, result in zip(frames, given, noises, results, strict=True):
        _put_back(frame, image, noise.impulses if options.keep_impulses else None, result)
    joint = len(frames) > 1 and noises[0].model is not None
    seconds = (time.perf_counter() - start) / len(frames)
    pairs = zip(results, noises, strict=True)
    return [Outcome(result, noise.report, dictionary, joint, seconds) for result, noise in pairs]


def noise_of(
    frames: list[NormalisedImage], options: Options, maps: Sequence[Array] = ()
) -> list[NoiseEstimate]:
    """The noise to remove from each frame: given or estimated, and scaled by the strength."""
    frames, strength = with_shared_range(frames), options.strength
    if options.sigma is not None or not strength:
        sigma, strength = strength * (options.sigma or 0), 1
        noises = estimator.known_noise(frames, sigma)
        if maps and sigma:
            noises = estimator.mapped_noise(frames, [sigma * each for each in maps])
        if options.cfa:
            noises = [mosaics.with_pattern(noise, options.cfa) for noise in noises]
    elif options.cfa:
        noises = mosaics.estimate(frames, options.cfa)
    elif channels.are_many(frames):
        noises = channels.estimate(frames, options.n_jobs)
    else:
        noises = estimator.estimate(frames, options.n_jobs)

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


def _noise_maps(frames: Sequence[Frame], images: list[NormalisedImage]) -> list[Array]:
    """Each frame's (H, W, C) map, if it has one. Where a pixel is unknown, its noise may be too."""
    maps = []
    for frame, image in zip(frames, images, strict=True):
        if frame.noise_map is not None:
            stds = np.broadcast_to(frame.noise_map, frame.pixels.shape)
            if not np.all(image.unknown | (np.isfinite(stds) & (stds >= 0))):
                raise InputError("the noise must be finite and at least 0, at every known pixel")
            maps.append(NormalisedImage.of(stds, image.unknown).pixels)
    return maps


def _is_grey(frame: Frame) -> bool:
    """Whether every channel repeats the first, in the pixels and in their marks."""
    return all(
        np.array_equal(array[rows, :, 0], array[rows, :, channel], equal_nan=True)
        for rows in (np.s_[::64], np.s_[:])  # a few rows settle it for a colour photo
        for array in frame
        if array is not None
        for channel in range(1, array.shape[2])
    )


def _repeated(grey: Outcome, n_channels: int) -> Outcome:
    report = replace(grey.noise, sigmas=grey.noise.sigmas * n_channels)
    return replace(grey, image=grey.image.repeat(n_channels, axis=2), noise=report)


def _holes(frame: Frame, noise: NoiseEstimate, options: Options) -> Array:
    """The pixels to inpaint by sparse coding. A mosaic would fade, so it keeps a smooth fill."""
    marks = False if frame.mask is None or options.cfa else frame.mask
    mask = np.broadcast_to(marks, frame.pixels.shape)
    has_many = noise.report.impulses > _MAX_INTERPOLATED_IMPULSES and not options.fast
    return mask | noise.impulses if has_many else mask


def _in_tiles(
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
    tile = partial(_denoised_tile, noises=noises, holes=holes, denoiser=denoiser)
    result = map_tiles(tile, shape, dtype, progress, at_once)
    return [np.ascontiguousarray(frame) for frame in np.split(result, len(noises), axis=2)]


def _put_back(frame: Frame, given: NormalisedImage, impulses: Array | None, result: Array) -> None:
    """Restore what must not change: constant channels, masked and absent pixels, those with no
    noise, and these impulses."""
    constant = np.setdiff1d(np.arange(result.shape[2]), given.varying)
    result[..., constant] = given.pixels[..., constant]
    noiseless = None if frame.noise_map is None else (frame.noise_map == 0) & ~given.unknown
    for kept in (impulses, noiseless, masked_zeros(given)):
        if kept is not None:
            np.copyto(result, frame.pixels, where=kept)
    if given.pixels is not frame.pixels:
        absent = given.unknown if frame.mask is None else given.unknown & ~frame.mask
        np.copyto(result, frame.pixels, where=absent)


def _sigma_of_255(image: NormalisedImage, report: NoiseReport) -> float:
    sigma = rms(np.take(report.sigmas, image.varying))
    return 255 * max(sigma / image.white, 1e-30)


def _denoised_tile(
    window: Window, noises: list[NoiseEstimate], holes: list[Array], denoiser: Denoiser
) -> Array:
    """One window of every frame, as floats. The result has the frames' channels side by side."""
    images = [noise.image for noise in noises]
    given = [image.channels(window) for image in images]
    frames = list(map(partial(_repaired, window, denoiser), given, noises, holes))
    if models := [noise.model for noise in noises if noise.model]:
        # The frames' models differ only in their levels.
        model, noisy = models[0].seen_from(window), frames
        levels = _as_frames([each.levels_in(window) for each in models])
        frames = photons.with_binning(noisy, model, levels, partial(_denoised, denoiser=denoiser))
        if grain := denoiser.options.grain:
            pairs = zip(noisy, frames, strict=True)
            frames = [new + grain * _grain(old - new, images[0], model) for old, new in pairs]
        if denoiser.options.rician:
            is_told = denoiser.options.sigma is not None
            frames = [
                without_floor(*pair, window, is_told) for pair in zip(frames, noises, strict=True)
            ]
    changes = zip(images, frames, given, strict=True)
    results = [image.changed(window, new - old) for image, new, old in changes]
    return np.dstack(results) if len(results) > 1 else results[0]


def _denoised(
    noisy: list[Array], model: NoiseModel, levels: Array, denoiser: Denoiser
) -> list[Array]:
    """Of each frame's (C, h, w) channels."""
    n_jobs = denoiser.options.n_jobs
    stabilised = _as_frames(thread_map(model.stabilise, noisy, n_jobs))
    removed = _noise_in(model.planes(stabilised), levels, model, denoiser)
    return thread_map(
        lambda i: model.restore(noisy[i], stabilised[:, i], removed[:, i], n_jobs),
        range(len(noisy)),
        n_jobs,
    )


def _noise_in(planes: Array, levels: Array, model: NoiseModel, denoiser: Denoiser) -> Array:
    """What to take from stabilised (planes, frames, h, w)."""
    options = denoiser.options
    if model.pattern is not None:
        planes = planes - colour_in(
            planes[0], levels[0] * model.spectra[0], model.pattern, denoiser
        )
    if options.method == "dct" and options.sigma is not None:  # exactly as in the papers
        return np.asarray(planes - denoiser(planes, levels, 0))

    def of_some(some: slice) -> Array:
        noisy, spectra, its_levels = planes[some], model.spectra[some], levels[some]
        removed = scales.noise_in(
            noisy, spectra, its_levels, denoiser, thread_count(options.n_jobs)
        )
        refit(noisy, removed, spectra, its_levels, model.heavy_tails, options.n_jobs)
        return removed

    if model.rank is not None:
        removed = np.concatenate([of_some(slice(model.rank)), planes[model.rank :]])
        refit_across_planes(removed, model.basis, model.spectra, levels, options.n_jobs)
        return removed
    if model.related:
        return of_some(slice(None))
    return np.concatenate([of_some(slice(i, i + 1)) for i in range(len(planes))])


def _grain(removed: Array, image: NormalisedImage, model: NoiseModel) -> Array:
    """The brightness of what was removed from (C, h, w) channels. Unlike ones keep their own."""
    is_colour = model.related and not np.ptp(image.spans)
    return np.asarray(removed.mean(axis=0)) if is_colour else removed


def _as_frames(frames: list[Array]) -> Array:
    """From each frame's (planes, h, w) to (planes, frames, h, w). One frame is not copied."""
    return np.stack(frames, axis=1) if len(frames) > 1 else frames[0][:, None]


def _repaired(
    window: Window, denoiser: Denoiser, channels: Array, noise: NoiseEstimate, holes: Array
) -> Array:
    """One frame, without its stripes and with its holes inpainted."""
    image, holes = noise.image, np.moveaxis(holes[window], 2, 0)[noise.image.varying]
    if noise.stripes:
        channels = noise.stripes.removed(channels, window)
    if not holes.any():
        return channels
    sigmas = np.take(noise.report.sigmas, image.varying) / image.spans
    thresholds = thresholds_for(denoiser.options.effort, np.mean(sigmas / image.contrasts))
    return inpaint(channels, holes, image.contrasts, thresholds, denoiser.inpainting_round)
