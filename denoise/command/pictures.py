"""Denoising one picture as the command does: on its scale of sigma, and with its scores."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from denoise import pipeline
from denoise.metrics import psnr, ssim
from denoise.noise.report import NoiseReport
from denoise.options import Options
from imaging.files.picture import Array, Picture, white_level
from solvers import Dictionary

# An input is "far cleaner" than --sigma if its own noise is below this fraction of it.
_FAR_CLEANER = 0.35


@dataclass(frozen=True)
class Settings:
    """What all the files of a run share. `options.sigma` is on the command's scale."""

    options: Options
    add_noise: bool = False
    seed: int = 0
    measure_change: bool = False
    mask: Array | None = None  # (H, W), true where a pixel is to be filled in


@dataclass(frozen=True)
class Measures:
    sigma: float
    seconds: float
    noise: NoiseReport
    scores: tuple[float, ...] | None  # PSNR and SSIM against the clean image: after, then before
    change: tuple[float, ...] | None  # PSNR and SSIM against the input
    looks_clean: bool


@dataclass(frozen=True)
class Cleaned:
    picture: Picture
    measures: Measures
    before: Array  # (H, W, C), with absent pixels black
    after: Array
    white: float
    dictionary: Dictionary


def clean_picture(
    picture: Picture,
    reference: Picture | None,
    settings: Settings,
    rng: np.random.Generator,
    progress: Callable[[float], None] | None,
) -> Cleaned:
    """The reference and the mask must be of the picture's size."""
    noisy, absent = np.atleast_3d(picture.pixels), _absent(picture)
    mask = None if settings.mask is None else settings.mask[..., None]
    white, dtype = white_level(_present(noisy, absent)), noisy.dtype
    unit = 1.0 if dtype.kind == "f" else white / 255
    options, clean = settings.options, _on_scale_of(noisy, reference) if reference else None
    if options.sigma is not None:
        options = replace(options, sigma=options.sigma * unit)
    if settings.add_noise:
        noise = rng.normal(0, options.sigma or 0, noisy.shape)
        clean, noisy = noisy, (noisy + noise).astype(np.result_type(dtype, np.float32))

    start = time.perf_counter()
    outcome = pipeline.run(noisy, options, progress, mask, absent)
    seconds = time.perf_counter() - start

    result = outcome.image
    if settings.add_noise and dtype.kind != "f":
        result = np.clip(result, np.iinfo(dtype).min, white)
    left_out = absent if absent is None or mask is None else absent & ~mask
    before, after, scores = _present(noisy, absent), _present(result, left_out), None
    if clean is not None:
        clean = _present(np.nan_to_num(clean, posinf=0, neginf=0), left_out)
        peak = white_level(clean)
        scores = _scores(clean, after, peak) + _scores(clean, before, peak)
    sigmas = tuple(sigma / unit for sigma in outcome.noise.sigmas)
    found = replace(outcome.noise, sigmas=sigmas, stripes=outcome.noise.stripes / unit)
    measures = Measures(
        found.sigma if options.sigma is None else options.strength * options.sigma / unit,
        seconds,
        found,
        scores,
        _scores(before, after, white) if settings.measure_change and clean is None else None,
        not settings.add_noise and _looks_clean(before, options),
    )
    cleaned = _with_pixels(picture, result, left_out)
    return Cleaned(cleaned, measures, before, after, white, outcome.dictionary)


def pooled(pages: list[Measures]) -> Measures:
    """The total time, and the mean of all else. The noise is that of the median page."""

    def means(rows: list) -> tuple[float, ...] | None:
        return None if rows[0] is None else tuple(np.mean(rows, axis=0).tolist())

    return Measures(
        float(np.mean([page.sigma for page in pages])),
        sum(page.seconds for page in pages),
        sorted((page.noise for page in pages), key=lambda noise: noise.sigma)[len(pages) // 2],
        means([page.scores for page in pages]),
        means([page.change for page in pages]),
        all(page.looks_clean for page in pages),
    )


def _on_scale_of(noisy: Array, reference: Picture) -> Array:
    clean = np.atleast_3d(reference.pixels)
    if clean.dtype != noisy.dtype:
        clean = clean * np.float32(white_level(noisy) / white_level(clean))
    return np.broadcast_to(clean, noisy.shape)


def _absent(picture: Picture) -> Array | None:
    """The (H, W, C) pixels that are NaN, infinite or the file's no-data value, if any are."""
    pixels = np.atleast_3d(picture.pixels)
    absent = ~np.isfinite(pixels)
    if picture.no_data is not None:
        with np.errstate(over="ignore"):
            absent |= pixels == picture.no_data
    return absent if absent.any() else None


def _present(pixels: Array, absent: Array | None) -> Array:
    """For scores and figures, absent pixels are black."""
    return pixels if absent is None else np.where(absent, 0, pixels)


def _scores(reference: Array, image: Array, white: float) -> tuple[float, float]:
    return psnr(reference, image, data_range=white), ssim(reference, image, data_range=white)


def _with_pixels(picture: Picture, result: Array, absent: Array | None) -> Picture:
    dtype, given = picture.pixels.dtype, np.atleast_3d(picture.pixels)
    if result.dtype != dtype:
        result = (result if dtype.kind == "f" else np.rint(result)).astype(dtype)
    if picture.no_data is not None and dtype.kind != "f":  # no pixel may vanish by landing on it
        inward = 1 if picture.no_data < np.iinfo(dtype).max else -1
        result = np.where(
            result == picture.no_data, result + np.array(inward).astype(dtype), result
        )
    result = result if absent is None else np.where(absent, given, result)
    return replace(picture, pixels=result.reshape(picture.pixels.shape))


def _looks_clean(noisy: Array, options: Options) -> bool:
    if not options.sigma:
        return False
    step = 1 + max(noisy.shape) // 512
    sample = noisy[::step].astype(np.float32)
    steps = np.abs(np.diff(sample, axis=1))
    return bool(steps.size and np.quantile(steps, 0.6) < _FAR_CLEANER * options.sigma)
