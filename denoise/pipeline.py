"""From a noisy array to a clean one: model the noise, whiten, denoise each tile, restore."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.typing import ArrayLike

from denoise.groups.schedules import refine, schedule
from denoise.noise.estimation import estimated_noise, known_noise
from denoise.noise.levels import sample_patches
from denoise.noise.model import NoiseModel
from denoise.options import Options
from denoise.patches.coding import code_plane
from denoise.patches.dct import PATCH, dct_dictionary
from denoise.patches.ksvd import learn_atoms
from denoise.tiles import count_tiles, map_tiles
from imaging.errors import InputError
from imaging.picture import Array
from solvers import ConvergenceWarning, Dictionary
from solvers.core.threads import serial_blas

# The noisy pixel counts as this many patches, over σ on the 0–255 scale (Elad and Aharon, 2006).
_NOISY_WEIGHT = 30
# Noise below this share of white is lost in float32's rounding, so nothing is done about it.
_NEGLIGIBLE = 1e-6
_TRAINING_PATCHES = 90_000


def denoise(
    image: ArrayLike,
    sigma: float | None = None,
    *,
    method: str = "nonlocal",
    best: bool = False,
    solver: str = "omp",
    channel_axis: int | None = None,
    strength: float = 1.0,
    n_jobs: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Array:
    """Remove noise from a grey or colour image.

    Parameters
    ----------
    image : array_like, shape (H, W), or 3-D with `channel_axis`
    sigma : float, optional
        The noise's deviation, in the array's own units. Left out, the noise is estimated, and
        may then be correlated, differ between channels and depend on brightness.
    method : {"nonlocal", "dct", "ksvd"}
        "dct" codes each patch over the overcomplete DCT, and "ksvd" over atoms learned from the
        image. "nonlocal" goes on from the "dct" result, and shrinks similar patches together.
    best : bool
        Give "nonlocal" more passes, for about 0.1 dB.
    solver : str
        The one of `solvers.SOLVERS` that codes the patches; any but basis pursuit and ridge.
    channel_axis : int, optional
        The axis of the colours; -1 for RGB as most libraries store it.
    strength : float
        Scales the noise level. Lower it if detail is lost, and raise it if grain is left.
    n_jobs : int, optional
        Threads; by default, one a core. The result does not depend on it.
    progress : callable, optional
        Called now and then with the share that is done.

    Returns
    -------
    ndarray
        Of the image's shape and type. Floats are neither rescaled nor clipped.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(100, 25, (64, 64))
    >>> bool(denoise(noisy, sigma=25).std() < 3)
    True
    """
    options = Options(sigma, method, best, solver, strength, n_jobs)
    clean = run(_channels_last(image, channel_axis), options, progress).image
    return clean[..., 0] if channel_axis is None else np.moveaxis(clean, -1, channel_axis)


def estimate_sigma(image: ArrayLike, *, channel_axis: int | None = None) -> float:
    """The noise's deviation, in the array's own units, as `denoise` estimates it.

    For correlated noise, it is the deviation of the white noise that is as hard to remove.
    """
    return estimated_noise(_channels_last(image, channel_axis)).sigma


def learn_dictionary(
    image: ArrayLike, sigma: float | None = None, *, channel_axis: int | None = None
) -> Dictionary:
    """The 256 atoms, each an 8×8 patch, that the "ksvd" method learns from a noisy image."""
    pixels = _channels_last(image, channel_axis)
    return _dictionary(pixels, _noise(pixels, Options(sigma)), Options(sigma, "ksvd"))


@dataclass(frozen=True)
class Outcome:
    image: Array
    sigma: float
    dictionary: Dictionary


def run(image: Array, options: Options, progress: Callable[[float], None] | None) -> Outcome:
    """Denoise an (H, W, C) image."""
    # A patch that a solver gives up on is still a fair estimate, and one of 64 for each pixel.
    with serial_blas(), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        noise, white = _noise(image, options), _full_scale(image)
        if noise.sigma <= _NEGLIGIBLE * white or (image == image[0, 0]).all():
            return Outcome(image.copy(), noise.sigma, dct_dictionary())
        dictionary, level = _dictionary(image, noise, options), 255 * noise.sigma / white
        stages = schedule(level, options.best) if options.method == "nonlocal" else []
        steps, n_steps = count(1), count_tiles(image) * (1 + len(stages))

        def report() -> None:
            if progress:
                progress(next(steps) / n_steps)

        def denoise_tile(pixels: Array) -> Array:
            planes, offset = noise.whiten(pixels)
            estimate = _code_planes(planes, dictionary, level, options)
            report()
            for number, stage in enumerate(stages):
                estimate = refine(planes, estimate, stage, number, options.n_jobs)
                report()
            return noise.restore(estimate, offset)

        return Outcome(map_tiles(denoise_tile, image), noise.sigma, dictionary)


def _code_planes(planes: Array, dictionary: Dictionary, level: float, options: Options) -> Array:
    _, height, width = planes.shape
    if min(height, width) < PATCH:
        missing = [(0, 0), (0, max(PATCH - height, 0)), (0, max(PATCH - width, 0))]
        planes = np.pad(planes, missing, mode="symmetric")
    weight = _NOISY_WEIGHT / level
    coded = [code_plane(p, dictionary, options.solver, weight, options.n_jobs) for p in planes]
    return np.stack(coded)[:, :height, :width]


def _full_scale(image: Array) -> float:
    """What counts as black to white: a usual range if the values fill it, or else their span."""
    span = 255 if image.itemsize == 1 else float(image.max()) - float(image.min()) or 1.0
    return next((level for level in (1.0, 255.0, 65535.0) if 0.5 <= span / level <= 4), span)


def _noise(image: Array, options: Options) -> NoiseModel:
    noise = estimated_noise(image) if options.sigma is None else known_noise(image, options.sigma)
    return noise.scaled(options.strength)


def _dictionary(image: Array, noise: NoiseModel, options: Options) -> Dictionary:
    if options.method != "ksvd" or min(image.shape[:2]) < PATCH or not noise.sigma:
        return dct_dictionary()
    patches = noise.even_out(sample_patches(image, PATCH, _TRAINING_PATCHES))
    patches -= patches.mean(axis=2, keepdims=True)
    planes = (noise.basis / noise.sigmas[:, None]) @ patches
    rows = planes.reshape(-1, PATCH**2).astype(np.float32)
    return learn_atoms(rows, options.solver, options.n_jobs)


def _channels_last(image: ArrayLike, channel_axis: int | None) -> Array:
    array = np.asarray(image)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"image must hold integers or floats, not {array.dtype}")
    if array.ndim == 3 and channel_axis is None:
        raise InputError("a 3-D image needs channel_axis; pass channel_axis=-1 for RGB")
    if array.ndim != (2 if channel_axis is None else 3) or not array.size:
        raise InputError(f"image must be 2-D, or 3-D with channel_axis; not shape {array.shape}")
    if not (np.isfinite(array.min()) and np.isfinite(array.max())):
        raise InputError("image has NaN or infinite pixels")
    return array[..., None] if channel_axis is None else np.moveaxis(array, channel_axis, -1)
