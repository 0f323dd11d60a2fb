"""One tile's way from noisy pixels to clean ones, once the noise is known.

repair stripes and holes ─▶ stabilise ─▶ sparse coding ─▶ refit ─▶ undo the stabilising
"""

from functools import partial

import numpy as np

from denoise.image import NormalisedImage, Window
from denoise.methods import photons, scales
from denoise.methods.denoiser import Denoiser
from denoise.methods.inpainting import inpaint, thresholds_for
from denoise.methods.mosaics import colour_in
from denoise.methods.refit import refit, refit_across_planes
from denoise.noise.estimator import NoiseEstimate
from denoise.noise.model import NoiseModel
from denoise.noise.rician import without_floor
from imaging.files.picture import Array
from solvers.runtime import thread_count, thread_map


def denoised_tile(
    window: Window, noises: list[NoiseEstimate], holes: list[Array], denoiser: Denoiser
) -> Array:
    """One window of every page, as floats. The result has the pages' channels side by side."""
    images = [noise.image for noise in noises]
    given = [image.channels(window) for image in images]
    pages = list(map(partial(_repaired, window, denoiser), given, noises, holes))
    if models := [noise.model for noise in noises if noise.model]:
        # The pages' models differ only in their levels.
        model, noisy = models[0].seen_from(window), pages
        levels = _as_pages([each.levels_in(window) for each in models])
        pages = photons.with_binning(noisy, model, levels, partial(_denoised, denoiser=denoiser))
        if grain := denoiser.options.grain:
            pairs = zip(noisy, pages, strict=True)
            pages = [new + grain * _grain(old - new, images[0], model) for old, new in pairs]
        if denoiser.options.rician:
            is_told = denoiser.options.sigma is not None
            pages = [
                without_floor(*pair, window, is_told) for pair in zip(pages, noises, strict=True)
            ]
    changes = zip(images, pages, given, strict=True)
    results = [image.changed(window, new - old) for image, new, old in changes]
    return np.dstack(results) if len(results) > 1 else results[0]


def _denoised(
    noisy: list[Array], model: NoiseModel, levels: Array, denoiser: Denoiser
) -> list[Array]:
    """Of each page's (C, h, w) channels."""
    n_jobs = denoiser.options.n_jobs
    stabilised = _as_pages(thread_map(model.stabilise, noisy, n_jobs))
    removed = _noise_in(model.planes(stabilised), levels, model, denoiser)
    return thread_map(
        lambda i: model.restore(noisy[i], stabilised[:, i], removed[:, i], n_jobs),
        range(len(noisy)),
        n_jobs,
    )


def _noise_in(planes: Array, levels: Array, model: NoiseModel, denoiser: Denoiser) -> Array:
    """What to take from stabilised (planes, pages, h, w)."""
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
