"""Denoising one file's content: the work of the command, apart from paths and printing."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from denoise import figures, pipeline
from denoise.metrics import psnr, ssim
from denoise.noise.report import as_json
from denoise.options import Options
from imaging.errors import EXPECTED, InputError, explain
from imaging.formats import format_of_name
from imaging.picture import Array, Picture, white_level
from imaging.reading import decode_image, read_image
from imaging.writing import encode_figure, encode_image, require_fit

# An input is "far cleaner" than --sigma if its own noise is below this share of it.
_FAR_CLEANER = 0.35


@dataclass(frozen=True)
class Settings:
    """What all the files of a run share. `options.sigma` is on the command's scale."""

    options: Options
    add_noise: bool = False
    seed: int = 0
    measure_change: bool = False
    mask: Array | None = None  # (H, W), true where a pixel is to be filled in
    progress: Callable[[float], None] | None = None


@dataclass(frozen=True)
class Job:
    """One file's content, and the names of what to make from it."""

    source: str
    output: str
    content: bytes = b""
    reference: tuple[bytes, str] | None = None
    compare: str | None = None
    atoms: str | None = None
    error: str | None = None  # it could not even be read


@dataclass(frozen=True)
class Report:
    record: dict[str, Any]  # the JSON line
    files: dict[str, bytes] = field(default_factory=dict)  # to be written, in this order
    change: tuple[float, float] | None = None  # PSNR and SSIM against the input
    looks_clean: bool = False


def read_mask(path: Path) -> Array:
    """Where an image is neither black nor transparent."""
    picture = read_image(path)
    marked = np.asarray(np.atleast_3d(picture.pixels).any(axis=2))
    return marked if picture.alpha is None else marked & (picture.alpha > 0)


def process(settings: Settings, job: Job) -> Report:
    """Do a job. It touches no file, so it runs as well on another machine."""
    try:
        if job.error:
            raise InputError(job.error)
        return _process(settings, job)
    except EXPECTED as error:
        return Report({"input": job.source, "error": explain(error, job.source)})


def _process(settings: Settings, job: Job) -> Report:
    picture = decode_image(job.content, job.source)
    named, own = format_of_name(job.output), format_of_name(job.source)
    kind = named if named and named != own else picture.format  # a wrong extension stays wrong
    require_fit(picture, kind, job.output)
    noisy, absent = np.atleast_3d(picture.pixels), _absent(picture)
    mask, white = _mask_for(job, noisy, settings.mask), white_level(_present(noisy, absent))
    unit = 1.0 if noisy.dtype.kind == "f" else white / 255
    options, clean = settings.options, _reference(job, picture)
    if options.sigma is not None:
        options = replace(options, sigma=options.sigma * unit)
    if settings.add_noise:
        noise = np.random.default_rng(settings.seed).normal(0, options.sigma or 0, noisy.shape)
        clean, noisy = noisy, (noisy + noise).astype(np.result_type(noisy.dtype, np.float32))

    start = time.perf_counter()
    outcome = pipeline.run(noisy, options, settings.progress, mask, absent)
    seconds = time.perf_counter() - start

    result = outcome.image
    if settings.add_noise and picture.pixels.dtype.kind != "f":
        result = np.clip(result, np.iinfo(picture.pixels.dtype).min, white)
    left_out = absent if absent is None or mask is None else absent & ~mask
    files, output = {}, encode_image(_with_pixels(picture, result, left_out), kind)
    noisy, result = _present(noisy, absent), _present(result, left_out)
    clean = None if clean is None else _present(np.nan_to_num(clean, posinf=0, neginf=0), left_out)
    found = replace(outcome.noise, sigmas=tuple(sigma / unit for sigma in outcome.noise.sigmas))
    sigma = found.sigma if options.sigma is None else options.strength * options.sigma / unit
    record = {
        "input": job.source,
        "output": job.output,
        "method": options.method,
        **_measurements(sigma, seconds, clean, noisy, result, white),
        "noise": as_json(found),
    }
    if job.compare:
        figure = figures.comparison(noisy, result, white, record)
        files[job.compare] = encode_figure(figure, job.compare)
    if job.atoms:
        atoms = Picture(figures.atom_sheet(outcome.dictionary))
        files[job.atoms] = encode_image(atoms, format_of_name(job.atoms) or "PNG")
    files[job.output] = output
    change = _scores(noisy, result, white) if settings.measure_change and clean is None else None
    return Report(record, files, change, not settings.add_noise and _looks_clean(noisy, options))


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


def _mask_for(job: Job, pixels: Array, mask: Array | None) -> Array | None:
    if mask is not None and mask.shape != pixels.shape[:2]:
        sizes = ["{1}×{0}".format(*image.shape) for image in (mask, pixels)]
        raise InputError(f"the mask is {sizes[0]}, but {job.source} is {sizes[1]}")
    return None if mask is None else mask[..., None]


def _reference(job: Job, picture: Picture) -> Array | None:
    """The clean image, on the input's scale and with its channels."""
    if job.reference is None:
        return None
    clean, noisy = np.atleast_3d(decode_image(*job.reference).pixels), np.atleast_3d(picture.pixels)
    if clean.shape[:2] != noisy.shape[:2]:
        sizes = ["{1}×{0}".format(*image.shape) for image in (clean, noisy)]
        raise InputError(f"{job.reference[1]} is {sizes[0]}, but {job.source} is {sizes[1]}")
    if clean.shape[2] > noisy.shape[2]:
        raise InputError(f"{job.reference[1]} is in colour, but {job.source} is grey")
    if clean.dtype != noisy.dtype:
        clean = clean * np.float32(white_level(noisy) / white_level(clean))
    return np.broadcast_to(clean, noisy.shape)


def _measurements(
    sigma: float, seconds: float, clean: Array | None, noisy: Array, result: Array, white: float
) -> dict[str, Any]:
    scores = [math.nan] * 4
    if clean is not None:
        white = white_level(clean)
        scores = [*_scores(clean, result, white), *_scores(clean, noisy, white)]
    named = zip(("psnr", "ssim", "noisy_psnr", "noisy_ssim"), scores, strict=True)
    basics = {"sigma": round(sigma, 9), "seconds": round(seconds, 4)}
    # JSON has no infinity, so equal images get a PSNR that no other pair can.
    return basics | {key: None if math.isnan(value) else min(value, 999.0) for key, value in named}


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
