"""From a noisy array to a clean one: estimate the noise, normalise it, denoise, and restore."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from denoise.image import NormalisedImage, Window
from denoise.methods import scales
from denoise.methods.denoiser import Denoiser
from denoise.methods.inpainting import inpaint, thresholds_for
from denoise.methods.patches.dct import PATCH, dct_dictionary
from denoise.methods.patches.ksvd import learn_atoms, training_patches
from denoise.methods.tiles import map_tiles
from denoise.noise import estimator
from denoise.noise.estimator import NoiseEstimate
from denoise.noise.model import NoiseModel
from denoise.noise.report import NoiseReport
from denoise.options import Options
from imaging.errors import InputError
from imaging.files.picture import Array
from solvers import Dictionary
from solvers.runtime import quietly, serial_blas, thread_count

# Above this fraction of the pixels, impulses are worth inpainting by sparse coding, as a mask is.
_MAX_INTERPOLATED_IMPULSES = 0.01
# Half of a fast tile's time is on one thread, so up to this many threads take a tile each. More
# would need too much memory, and share one tile's passes instead.
_MAX_TILES_AT_ONCE = 4


@dataclass(frozen=True)
class Outcome:
    image: Array
    noise: NoiseReport
    dictionary: Dictionary


def run(
    pixels: Array,
    options: Options,
    progress: Callable[[float], None] | None = None,
    mask: Array | None = None,
    absent: Array | None = None,
) -> Outcome:
    """Denoise an (H, W, C) image.

    `mask` marks the pixels to fill in. `absent` marks those that take no part and are returned as
    they are, as NaN and infinite ones always are. Both broadcast to the image's shape.
    """
    if mask is not None and mask.all():
        raise InputError("the mask marks every pixel, which leaves none to fill them in from")
    if options.sigma is None and pixels.shape[2] > 1 and _is_grey(pixels, mask, absent):
        first_mask, first_absent = (x if x is None else x[..., :1] for x in (mask, absent))
        grey = run(pixels[..., :1], options, progress, first_mask, first_absent)
        report = replace(grey.noise, sigmas=grey.noise.sigmas * pixels.shape[2])
        return Outcome(grey.image.repeat(pixels.shape[2], axis=2), report, grey.dictionary)
    given = NormalisedImage.of(pixels, mask, absent)
    mask = np.broadcast_to(False if mask is None else mask, pixels.shape)
    # A patch that a solver gives up on is still a fair estimate, and one of 64 for each pixel.
    with serial_blas(), quietly():
        noise = noise_of(given, options)
        image, dictionary = noise.image, dictionary_for(noise, options)
        if noise.report.impulses > _MAX_INTERPOLATED_IMPULSES and not options.fast:
            holes = mask | noise.impulses
        else:
            holes = mask
        has_work = noise.model or noise.stripes or holes.any()
        if has_work and len(image.varying):
            denoiser = Denoiser(options, dictionary, _sigma_of_255(image, noise.report))
            tile = _TileDenoiser(image, holes, noise, denoiser)
            result = map_tiles(tile, pixels.shape, pixels.dtype, progress, _tiles_at_once(options))
        else:
            result = image.pixels.copy()
    if options.keep_impulses and noise.impulses is not None:
        np.copyto(result, pixels, where=noise.impulses)
    if given.pixels is not pixels:
        np.copyto(result, pixels, where=given.unknown & ~mask)
    return Outcome(result, noise.report, dictionary)


def noise_of(image: NormalisedImage, options: Options) -> NoiseEstimate:
    """The noise to remove: given or estimated, and scaled by the strength."""
    strength = options.strength
    if options.sigma is not None or not strength:
        noise, strength = estimator.known_noise(image, strength * (options.sigma or 0)), 1
    else:
        noise = estimator.estimate(image, options.n_jobs)
    report = replace(noise.report, sigmas=tuple(strength * sigma for sigma in noise.report.sigmas))
    model = noise.model.scaled(strength, options.chroma) if noise.model else None
    return replace(noise, report=report, model=model)


def dictionary_for(noise: NoiseEstimate, options: Options) -> Dictionary:
    image, model = noise.image, noise.model
    if options.method != "ksvd" or min(image.size) < PATCH or not model:
        return dct_dictionary()
    planes = scales.whitened(model.planes(model.stabilise(image.sample)), model.spectra)
    return learn_atoms(training_patches(planes), options.solver, options.n_jobs)


def _is_grey(*arrays: Array | None) -> bool:
    """Whether in each (H, W, C) array, every channel repeats the first."""
    return all(
        np.array_equal(array[..., 0], array[..., channel], equal_nan=True)
        for array in arrays
        if array is not None
        for channel in range(1, array.shape[2])
    )


def _sigma_of_255(image: NormalisedImage, report: NoiseReport) -> float:
    sigma = np.sqrt(np.mean(np.take(report.sigmas, image.varying) ** 2))
    return float(255 * max(sigma, 1e-30) / image.white)


def _tiles_at_once(options: Options) -> int:
    threads = thread_count(options.n_jobs)
    return threads if options.fast and threads <= _MAX_TILES_AT_ONCE else 1


@dataclass(frozen=True)
class _TileDenoiser:
    image: NormalisedImage
    mask: Array
    noise: NoiseEstimate
    denoiser: Denoiser

    def __call__(self, window: Window) -> Array:
        channels = given = self.image.channels(window)
        noise, holes = self.noise, np.moveaxis(self.mask[window], 2, 0)[self.image.varying]
        if noise.stripes:
            channels = noise.stripes.removed(channels, window)
        if holes.any():
            channels = self._inpainted(channels, holes)
        if noise.model:
            channels = self._denoised(channels, noise.model, window)
        return self.image.changed(window, channels - given)

    def _inpainted(self, channels: Array, holes: Array) -> Array:
        image = self.image
        sigmas = np.take(self.noise.report.sigmas, image.varying) / image.spans
        thresholds = thresholds_for(self.denoiser.options.effort, np.mean(sigmas / image.contrasts))
        return inpaint(channels, holes, image.contrasts, thresholds, self.denoiser.inpainting_round)

    def _denoised(self, channels: Array, model: NoiseModel, window: Window) -> Array:
        options, stabilised = self.denoiser.options, model.stabilise(channels)
        planes, levels = model.planes(stabilised), model.levels_in(window)
        if options.method == "dct" and options.sigma is not None:  # one scale, as in the papers
            removed = planes - self.denoiser(planes, levels, 0)
        else:
            threads = thread_count(options.n_jobs)
            parts = [np.s_[:]] if model.related else [np.s_[i : i + 1] for i in range(len(planes))]
            removed = np.concatenate(
                [
                    scales.noise_in(planes[p], model.spectra[p], levels[p], self.denoiser, threads)
                    for p in parts
                ]
            )
        return model.restore(channels, stabilised, removed, options.n_jobs)
