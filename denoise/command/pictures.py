"""One picture before and after the pipeline: the command's scale of sigma, and its scores."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from denoise.command.depth import converted
from denoise.methods.tiles import rounded
from denoise.metrics import psnr, threaded_ssim
from denoise.noise.report import NoiseReport, rescaled
from denoise.options import Options
from denoise.pipeline import Frame, Outcome
from imaging.files.formats import FORMATS, Target
from imaging.files.metadata.previews import with_new_thumbnail, without_other_images
from imaging.files.picture import Array, Picture, physical, scaling_of, white_level
from imaging.files.reader import read_image
from imaging.files.samples import nudged_off_no_data

# An input is "far cleaner" than --sigma if its own noise is below this fraction of it.
_FAR_CLEANER = 0.35


@dataclass(frozen=True)
class Settings:
    """What all the files of a run share. `options.sigma` is as `--sigma` or `--std` gave it."""

    options: Options
    add_noise: bool = False
    seed: int = 0
    measure_change: bool = False
    mask: Array | None = None  # (H, W), true where a pixel is to be filled in
    quality: int | None = None  # of a lossy output
    is_physical: bool = False  # the noise was given by `--std`
    depth: int | None = None


@dataclass(frozen=True)
class Measures:
    sigma: float
    seconds: float
    noise: NoiseReport  # on the command's scale of sigma
    physical_noise: NoiseReport  # in the values that the file stands for
    scores: tuple[float, ...] | None  # PSNR and SSIM against the clean image: after, then before
    change: tuple[float, ...] | None  # PSNR and SSIM against the input
    looks_clean: bool
    is_deep: bool  # `--sigma` is not in the file's own values
    is_grey: bool
    n_joint: int  # frames that were denoised jointly


@dataclass(frozen=True)
class NoisyPicture:
    """A picture as the pipeline takes it, and what its result is to be scored against."""

    picture: Picture
    frame: Frame
    options: Options  # with sigma in the picture's own units
    clean: Array | None  # in physical values
    peak: float  # of PSNR against it
    white: float
    unit: float  # one step of the command's scale of sigma


def read_mask(path: Path) -> Array:
    """Where an image is neither black nor transparent."""
    picture = read_image(path)
    marked = np.asarray(np.atleast_3d(picture.pixels).any(axis=2))
    return marked if picture.alpha is None else marked & (picture.alpha > 0)


def frame_of(picture: Picture, mask: Array | None = None) -> Frame:
    return Frame(
        np.atleast_3d(picture.pixels), None if mask is None else mask[..., None], _absent(picture)
    )


def prepared(
    picture: Picture,
    reference: Picture | None,
    stds: Picture | None,
    settings: Settings,
    rng: np.random.Generator,
) -> NoisyPicture:
    """The reference, the image of `--std` and the mask must be of the picture's size."""
    frame, options = frame_of(picture, settings.mask), settings.options
    options = replace(options, cfa=options.cfa or picture.metadata.get("cfa"))
    white, dtype = white_level(_present(frame.pixels, frame.absent)), frame.pixels.dtype
    unit = 1.0 if dtype.kind == "f" else white / 255
    clean = _comparable(reference, picture) if reference else None
    if options.sigma is not None:
        step = 1 / abs(scaling_of(picture)[0]) if settings.is_physical else unit
        options = replace(options, sigma=options.sigma * step)
    if stds:
        values = physical(np.atleast_3d(_on_grid_of(picture, stds)), stds)
        frame = frame._replace(noise_map=values)
    if settings.add_noise:
        noise = rng.normal(0, options.sigma or 0, frame.pixels.shape)
        noisy = frame.pixels + (noise if frame.noise_map is None else noise * frame.noise_map)
        clean = physical(frame.pixels, picture)
        frame = frame._replace(pixels=noisy.astype(np.result_type(dtype, np.float32)))
    peak = 0.0 if clean is None else _peak(clean, frame, picture)
    return NoisyPicture(picture, frame, options, clean, peak, white, unit)


def compared(noisy: NoisyPicture, outcome: Outcome) -> tuple[Array, Array]:
    """The (H, W, C) pixels before and after, for scores and figures. Absent ones are black."""
    before = _present(noisy.frame.pixels, noisy.frame.absent)
    return before, _present(_in_range(noisy, outcome.image), _left_out(noisy.frame))


def measured(noisy: NoisyPicture, outcome: Outcome, settings: Settings) -> Measures:
    (before, after), options, unit = compared(noisy, outcome), noisy.options, noisy.unit
    scores, looks_clean = None, not settings.add_noise and _looks_clean(before, outcome, options)
    if noisy.clean is not None:
        clean, peak = _scored(noisy.clean, noisy.frame), noisy.peak
        before, after = (
            _present(physical(x, noisy.picture), _left_out(noisy.frame)) for x in (before, after)
        )
        scores = _scores(clean, after, peak, options) + _scores(clean, before, peak, options)
    found = rescaled(outcome.noise, 1 / unit)
    given = options.sigma if noisy.frame.noise_map is None else None
    factor = abs(scaling_of(noisy.picture)[0])
    change = None
    if settings.measure_change and not scores:
        change = _scores(before, after, _used_range(before, noisy.white), options)
    return Measures(
        sigma=found.sigma if given is None else options.strength * given / unit,
        seconds=outcome.seconds,
        noise=found,
        physical_noise=rescaled(outcome.noise, factor),
        scores=scores,
        change=change,
        looks_clean=looks_clean,
        is_deep=unit * factor != 1 and not settings.is_physical,
        is_grey=before.shape[2] == 1 and not options.cfa,
        n_joint=int(outcome.joint),
    )


def restored(noisy: NoisyPicture, outcome: Outcome, dtype: np.dtype, target: Target) -> Picture:
    """The picture, with the result for its pixels."""
    picture, result, absent = noisy.picture, _in_range(noisy, outcome.image), _left_out(noisy.frame)
    given = np.atleast_3d(picture.pixels)
    if dtype != given.dtype:
        if absent is not None:
            result = np.where(absent, np.where(given == picture.no_data, np.nan, given), result)
        picture = converted(picture, result, dtype, noisy.white, target)
    else:
        result = result if result.dtype == dtype else rounded(result, dtype).astype(dtype)
        if picture.no_data is not None and dtype.kind != "f":
            result = nudged_off_no_data(result, picture.no_data, False)
        result = result if absent is None else np.where(absent, given, result)
        picture = replace(picture, pixels=result.reshape(picture.pixels.shape))
    if noisy.frame.mask is not None:
        picture = without_other_images(picture)
    history = f"Denoised by sparsight ({noisy.options.method})"
    return with_new_thumbnail(replace(picture, metadata=picture.metadata | {"history": history}))


def pooled(frames: list[Measures]) -> Measures:
    """The total time, and the mean of all else. The noise is that of the median frame."""

    def means(rows: list) -> tuple[float, ...] | None:
        if rows[0] is None:
            return None
        # A blank frame comes back unchanged, and its infinite PSNR would hide all the others.
        finite = [row for row in rows if np.isfinite(row).all()]
        return tuple(np.mean(finite or rows, axis=0).tolist())

    median = sorted(frames, key=lambda frame: frame.noise.sigma)[len(frames) // 2]
    return replace(
        median,
        sigma=float(np.mean([frame.sigma for frame in frames])),
        seconds=sum(frame.seconds for frame in frames),
        scores=means([frame.scores for frame in frames]),
        change=means([frame.change for frame in frames]),
        looks_clean=all(frame.looks_clean for frame in frames),
        n_joint=sum(frame.n_joint for frame in frames),
    )


def _on_grid_of(picture: Picture, other: Picture) -> Array:
    """The other's pixels. A FITS file that does not give its rows' order has the picture's."""
    orders = picture.metadata.get("row_order"), other.metadata.get("row_order")
    return other.pixels[::-1] if orders == ("BOTTOM-UP", "") else other.pixels


def _comparable(reference: Picture, noisy: Picture) -> Array:
    """FITS and NIfTI say what their values mean. In other files, white is white at any depth."""
    pixels, clean = np.atleast_3d(noisy.pixels), np.atleast_3d(_on_grid_of(noisy, reference))
    stated = [FORMATS[each.format].is_scientific for each in (reference, noisy)]
    if all(stated) or (any(stated) and scaling_of(reference) != scaling_of(noisy)):
        return np.broadcast_to(physical(clean, reference), pixels.shape)
    if clean.dtype != pixels.dtype:
        clean = clean * np.float32(white_level(pixels) / white_level(clean))
    return np.broadcast_to(physical(clean, noisy), pixels.shape)


def _scored(clean: Array, frame: Frame) -> Array:
    return _present(np.nan_to_num(clean, posinf=0, neginf=0), _left_out(frame))


def _peak(clean: Array, frame: Frame, picture: Picture) -> float:
    """That of the clean image's type; or the file's own greatest value, if it has fewer bits."""
    factor = scaling_of(picture)[0]
    if factor != 1 and not FORMATS[picture.format].is_scientific:
        return factor * white_level(picture.pixels)
    return white_level(_scored(clean, frame))


def _used_range(pixels: Array, white: float) -> float:
    """Counts may fill little of a deep type, against which any change would look slight."""
    is_deep = pixels.dtype.kind != "f" and pixels.itemsize > 1
    return (float(pixels.max()) - float(pixels.min()) or white) if is_deep else white


def _absent(picture: Picture) -> Array | None:
    """The (H, W, C) pixels that are NaN, infinite, no-data or wholly transparent, if any are."""
    pixels, marks = np.atleast_3d(picture.pixels), []
    if pixels.dtype.kind == "f":
        marks.append(~np.isfinite(pixels))
    if picture.no_data is not None:
        with np.errstate(over="ignore"):
            marks.append(pixels == picture.no_data)
    if picture.alpha is not None and picture.alpha.any():  # all zeros is a channel that is unused
        marks.append(np.broadcast_to(picture.alpha[..., None] == 0, pixels.shape))
    absent = np.any(marks, axis=0)
    return np.asarray(absent) if absent.any() else None


def _present(pixels: Array, absent: Array | None) -> Array:
    return pixels if absent is None else np.where(absent, 0, pixels)


def _scores(reference: Array, image: Array, white: float, options: Options) -> tuple[float, float]:
    ssim = threaded_ssim(reference, image, white, options.n_jobs)
    return psnr(reference, image, data_range=white), ssim


def _left_out(frame: Frame) -> Array | None:
    """The absent pixels that were not filled in."""
    return (
        frame.absent if frame.absent is None or frame.mask is None else frame.absent & ~frame.mask
    )


def _in_range(noisy: NoisyPicture, result: Array) -> Array:
    """Added noise makes floats of integers, and their result can pass the ends of the type."""
    dtype = noisy.picture.pixels.dtype
    if dtype.kind == "f" or result.dtype == dtype:
        return result
    return np.clip(result, np.iinfo(dtype).min, noisy.white)


def _looks_clean(noisy: Array, outcome: Outcome, options: Options) -> bool:
    if not (options.sigma and options.strength):
        return False
    step = 1 + max(noisy.shape) // 512
    steps = np.abs(np.diff(noisy[::step].astype(float), axis=1))
    given = outcome.noise.sigma / options.strength
    return bool(steps.size and np.quantile(steps, 0.6) < _FAR_CLEANER * given)
