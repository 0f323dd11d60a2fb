"""The public functions, which take arrays as users hold them."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from denoise import pipeline
from denoise.image import NormalisedImage
from denoise.noise.report import NoiseReport
from denoise.options import Options
from imaging.errors import InputError
from imaging.files.picture import Array
from solvers import Dictionary
from solvers.runtime import serial_blas


def denoise(
    image: ArrayLike,
    sigma: float | None = None,
    *,
    method: str = "nonlocal",
    best: bool = False,
    solver: str = "omp",
    channel_axis: int | None = None,
    fast: bool = False,
    mask: ArrayLike | None = None,
    strength: float = 1.0,
    chroma: float = 1.0,
    keep_impulses: bool = False,
    n_jobs: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Array:
    """Remove noise from an image, and fill in the pixels that `mask` marks.

    Parameters
    ----------
    image : array_like, shape (H, W), or 3-D with `channel_axis`
        NaN and infinite pixels, and the masked ones of a `numpy.ma` array, take no part and come
        back as they were.
    sigma : float, optional
        The standard deviation of white noise, in the array's own units. Left out, the noise is
        estimated. It may then be correlated, vary by channel, brightness and place, and include
        impulses and stripes.
    method : {"nonlocal", "dct", "ksvd"}
        "dct" codes each patch over the overcomplete DCT, and "ksvd" over atoms learned from the
        image. "nonlocal" goes on from the "dct" result, and shrinks similar patches together.
    best : bool
        Give "nonlocal" more passes, for a few hundredths of a dB at several times the time.
    solver : str
        The one of `solvers.SOLVERS` that codes the patches; any but basis pursuit and ridge.
    channel_axis : int, optional
        The axis of the colours; -1 for RGB as most libraries store it.
    fast : bool
        Give "nonlocal" two light passes: a third of the time, for a few tenths of a dB at most.
    mask : array_like, shape (H, W) or the image's, optional
        Nonzero where a pixel, even a NaN, is to be filled in. With `sigma=0`, no other changes.
    strength : float
        Scales the noise level. Lower it if detail is lost, and raise it if noise is left.
    chroma : float
        Scales the noise level of colour alone, on top of `strength`. Raise it if coloured blotches
        are left. It has no effect on grey, or on channels that show different things.
    keep_impulses : bool
        Leave single bright or dark pixels as they are, for star fields and single molecules.
    n_jobs : int, optional
        Threads; by default, one per core. The result does not depend on it.
    progress : callable, optional
        Called now and then with the fraction that is done.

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
    options = Options(sigma, method, best, solver, strength, n_jobs, fast, chroma, keep_impulses)
    pixels, absent = _channels_last(image, channel_axis)
    holes = None if mask is None else _holes(mask, np.shape(image), pixels.shape, channel_axis)
    clean = pipeline.run(pixels, options, progress, holes, absent).image
    if absent is not None:
        clean = np.ma.masked_array(clean, absent.copy() if holes is None else absent & ~holes)
    return clean[..., 0] if channel_axis is None else np.moveaxis(clean, -1, channel_axis)


def estimate_noise(image: ArrayLike, *, channel_axis: int | None = None) -> NoiseReport:
    """The noise that `denoise` finds when it is given no `sigma`, in the array's own units.

    Examples
    --------
    >>> found = estimate_noise(np.random.default_rng(0).normal(100, 25, (256, 256)))
    >>> round(found.sigma / 5) * 5, found.signal_dependent
    (25, False)
    >>> found.sigma_map.shape
    (256, 256)
    """
    with serial_blas():
        return pipeline.noise_of(_normalised(image, channel_axis), Options()).report


def estimate_sigma(image: ArrayLike, *, channel_axis: int | None = None) -> float:
    """The noise's standard deviation, in the array's own units: `estimate_noise(image).sigma`."""
    return estimate_noise(image, channel_axis=channel_axis).sigma


def learn_dictionary(
    image: ArrayLike, sigma: float | None = None, *, channel_axis: int | None = None
) -> Dictionary:
    """The 256 atoms, each an 8×8 patch, that the "ksvd" method learns from a noisy image."""
    options = Options(sigma, "ksvd")
    noise = pipeline.noise_of(_normalised(image, channel_axis), options)
    return pipeline.dictionary_for(noise, options)


def _normalised(image: ArrayLike, channel_axis: int | None) -> NormalisedImage:
    return NormalisedImage.of(*_channels_last(image, channel_axis))


def _channels_last(image: ArrayLike, channel_axis: int | None) -> tuple[Array, Array | None]:
    """The (H, W, C) pixels; and of a masked array, its mask."""
    array = np.asarray(image)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"image must hold integers or floats, not {array.dtype}")
    if array.ndim == 3 and channel_axis is None:
        raise InputError("a 3-D image needs channel_axis; pass channel_axis=-1 for RGB")
    if array.ndim != (2 if channel_axis is None else 3) or not array.size:
        raise InputError(f"image must be 2-D, or 3-D with channel_axis; not shape {array.shape}")
    absent = _moved(np.ma.getmaskarray(image), channel_axis) if np.ma.isMA(image) else None
    return _moved(array, channel_axis), absent


def _holes(
    mask: ArrayLike, given: tuple[int, ...], moved: tuple[int, ...], channel_axis: int | None
) -> Array:
    holes = np.asarray(mask)
    if holes.dtype.kind not in "bfiu":
        raise TypeError(f"mask must hold booleans or numbers, not {holes.dtype}")
    if holes.shape not in (moved[:2], given):
        raise InputError(f"mask has shape {holes.shape}, but the image has shape {given}")
    return _moved(holes != 0, channel_axis if holes.ndim == 3 else None)


def _moved(array: Array, channel_axis: int | None) -> Array:
    return array[..., None] if channel_axis is None else np.moveaxis(array, channel_axis, -1)
