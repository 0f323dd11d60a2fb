"""The public functions, which take arrays as users hold them."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from numpy.typing import ArrayLike

from denoise import pipeline
from denoise.image import NormalisedImage
from denoise.noise.report import NoiseReport
from denoise.options import Options
from denoise.pipeline import Frame
from denoise.stacks import blended, denoise_slab, slabs_of
from imaging.errors import InputError
from imaging.files.picture import Array
from solvers import Dictionary
from solvers.runtime import serial_blas


def denoise(
    image: ArrayLike,
    sigma: ArrayLike | None = None,
    *,
    method: str = "nonlocal",
    best: bool = False,
    solver: str = "omp",
    channel_axis: int | None = None,
    stack_axis: int | None = None,
    pages: str = "auto",
    fast: bool = False,
    mask: ArrayLike | None = None,
    strength: float = 1.0,
    chroma: float = 1.0,
    grain: float = 0.0,
    keep_impulses: bool = False,
    cfa: str | None = None,
    rician: bool = False,
    n_jobs: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Array:
    """Remove noise from an image or a stack, and fill in the pixels that `mask` marks.

    Parameters
    ----------
    image : array_like of shape (H, W)
        With one more axis for each of `channel_axis` and `stack_axis`.
        NaN and infinite pixels, and the masked ones of a `numpy.ma` array, take no part and come
        back as they were. A complex image's two parts are denoised as channels.
    sigma : float or array_like, optional
        The standard deviation of white noise, in the array's own units. An array gives it at each
        pixel or for each channel: it broadcasts to the image, or has the shape (H, W). Left out,
        the noise is estimated. It may then be correlated, vary by channel, brightness and place,
        and include impulses and stripes.
    method : {"nonlocal", "dct", "ksvd"}
        "dct" codes each patch over the overcomplete DCT, and "ksvd" over atoms learned from the
        image. "nonlocal" codes similar patches together, over their own principal components.
    best : bool
        Give "nonlocal" more passes, for up to a tenth of a dB at many times the time.
    solver : str
        The one of `solvers.SOLVERS` that codes the patches; any but basis pursuit and ridge. It
        codes the first guess of "nonlocal" too, but not with `fast`, not in colour without `best`,
        and not in frames that are denoised jointly.
    channel_axis : int, optional
        The axis of the colours; -1 for RGB as most libraries store it. Five channels or more,
        such as the volumes of a diffusion series, are denoised in their principal components.
    stack_axis : int, optional
        The axis of the frames: the slices of a volume, the frames of a video, or spectral bands.
    pages : {"auto", "joint", "separate"}
        Whether the frames help each other. With "auto", those do that resemble their neighbours.
        Only "nonlocal" denoises frames jointly.
    fast : bool
        Give "nonlocal" lighter passes, which lose a few tenths of a dB at most.
    mask : array_like of shape (H, W), or the image's with or without its channels, optional
        Nonzero where a pixel, even a NaN, is to be filled in. With `sigma=0`, no other changes.
    strength : float
        Scales the noise level. Lower it if detail is lost, and raise it if noise is left.
    chroma : float
        Scales the noise level of colour alone, on top of `strength`. Raise it if coloured blotches
        are left. It has no effect on grey, or on channels that show different things.
    grain : float
        The fraction of the removed noise to give back, in brightness alone, for a natural look.
    keep_impulses : bool
        Leave single bright or dark pixels as they are, for spots that are only one pixel wide.
    cfa : str, optional
        The image is a colour mosaic with this pattern, row by row from its first pixel: "RGGB",
        or the 36 letters of X-Trans. The result is a mosaic too.
    rician : bool
        The values are magnitudes, as in MRI. The floor that noise adds to them is taken away.
    n_jobs : int, optional
        Threads; by default, one per core. The result does not depend on it.
    progress : callable, optional
        Called now and then with the fraction that is done.

    Returns
    -------
    ndarray
        Of the image's shape and type. Floats are neither rescaled nor clipped. Counts of a few
        photons are dithered, so that local means stay; pass floats to get their fractions.

    References
    ----------
    Elad and Aharon, "Image Denoising via Sparse and Redundant Representations over Learned
    Dictionaries", 2006. doi:10.1109/TIP.2006.881969

    Mairal, Bach, Ponce, Sapiro and Zisserman, "Non-local Sparse Models for Image Restoration",
    2009. doi:10.1109/ICCV.2009.5459452

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(100, 25, (64, 64))
    >>> bool(denoise(noisy, sigma=25).std() < 3)
    True
    >>> video = np.random.default_rng(0).normal(100, 25, (12, 64, 64))
    >>> bool(denoise(video, sigma=25, stack_axis=0).std() < 1.5)
    True
    """
    stds = None if sigma is None or np.isscalar(sigma) else np.asarray(sigma)
    level = cast(float | None, sigma) if stds is None else 1.0
    options = Options(
        sigma=level,
        method=method,
        best=best,
        solver=solver,
        strength=strength,
        n_jobs=n_jobs,
        fast=fast,
        chroma=chroma,
        keep_impulses=keep_impulses,
        pages=pages,
        grain=grain,
        cfa=cfa,
        rician=rician,
    )
    for sentence in options.without_effect():
        warnings.warn(sentence, stacklevel=2)
    if pages != "auto" and stack_axis is None:
        warnings.warn("pages has no effect without stack_axis", stacklevel=2)
    array = _checked(image, "fiuc")
    axes = Axes.of(array.shape, stack_axis, channel_axis)
    stack = axes.as_stack(array)
    if rician and array.dtype.kind == "c":
        raise InputError("rician is for magnitudes; complex values have no floor")
    if options.solver_is_idle_on_colour and stack.shape[3] == 3:
        warnings.warn(
            "solver has no effect on a colour image, without best or method", stacklevel=2
        )
    absent = axes.as_stack(np.ma.getmaskarray(image)) if np.ma.isMA(image) else None
    holes = None if mask is None else axes.mask_as_stack(mask)
    noise_map = None if stds is None else axes.stds_as_stack(stds)
    given: Iterator[Frame] = (
        Frame._make(
            None if each is None else each[number] for each in (stack, holes, absent, noise_map)
        )
        for number in range(len(stack))
    )
    if array.dtype.kind == "c":
        parts = _denoised(map(_in_parts, given), len(stack), options, progress)
        cleaned: Iterator[Array] = (x[..., ::2] + 1j * x[..., 1::2] for x in parts)
    else:
        cleaned = _denoised(given, len(stack), options, progress)
    if stack_axis is None:
        clean = next(cleaned)[None]
    else:
        clean = np.fromiter(cleaned, np.dtype((stack.dtype, stack.shape[1:])), len(stack))
    if absent is not None:
        clean = np.ma.masked_array(clean, absent.copy() if holes is None else absent & ~holes)
    return axes.as_given(clean)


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
        return pipeline.noise_of([_normalised(image, channel_axis)], Options())[0].report


def estimate_sigma(image: ArrayLike, *, channel_axis: int | None = None) -> float:
    """The noise's standard deviation, in the array's own units: `estimate_noise(image).sigma`.

    Examples
    --------
    >>> round(estimate_sigma(np.random.default_rng(0).normal(100, 10, (256, 256))))
    10
    """
    return estimate_noise(image, channel_axis=channel_axis).sigma


def learn_dictionary(
    image: ArrayLike, sigma: float | None = None, *, channel_axis: int | None = None
) -> Dictionary:
    """The 256 atoms, each an 8×8 patch, that the "ksvd" method learns from a noisy image.

    References
    ----------
    Elad and Aharon, "Image Denoising via Sparse and Redundant Representations over Learned
    Dictionaries", 2006. doi:10.1109/TIP.2006.881969

    Examples
    --------
    >>> stripes = 100 * (np.indices((40, 40)).sum(axis=0) % 6 < 3)
    >>> learn_dictionary(np.random.default_rng(0).normal(stripes, 10), sigma=10).shape
    (64, 256)
    """
    options = Options(sigma, "ksvd")
    (noise,) = pipeline.noise_of([_normalised(image, channel_axis)], options)
    return pipeline.dictionary_for(noise, options)


def _denoised(
    frames: Iterable[Frame], count: int, options: Options, progress: Callable[[float], None] | None
) -> Iterator[Array]:
    done = 0
    in_frames = None if progress is None else lambda more: progress((done + more) / count)
    for outcome in blended(denoise_slab(slab, in_frames) for slab in slabs_of(frames, options)):
        done += 1
        yield outcome.image


def _in_parts(frame: Frame) -> Frame:
    """With each complex channel as two real ones."""
    pixels, *marks = frame
    parts = np.stack([pixels.real, pixels.imag], axis=3).reshape(*pixels.shape[:2], -1)
    shape = pixels.shape
    return Frame(
        parts, *(x if x is None else np.broadcast_to(x, shape).repeat(2, 2) for x in marks)
    )


def _normalised(image: ArrayLike, channel_axis: int | None) -> NormalisedImage:
    array = _checked(image)
    if array.ndim == 3 and channel_axis is None:
        raise InputError("a 3-D image needs channel_axis; pass channel_axis=-1 for RGB")
    axes = Axes.of(array.shape, None, channel_axis)
    absent = axes.as_stack(np.ma.getmaskarray(image))[0] if np.ma.isMA(image) else None
    return NormalisedImage.of(axes.as_stack(array)[0], absent)


def _checked(image: ArrayLike, kinds: str = "fiu") -> Array:
    array = np.asarray(image)
    if array.dtype.kind not in kinds:
        raise TypeError(f"image must hold integers or floats, not {array.dtype}")
    return array


@dataclass(frozen=True)
class Axes:
    """An array's shape, and which of its axes hold its frames and its channels."""

    shape: tuple[int, ...]
    stack: int | None
    channel: int | None

    @classmethod
    def of(cls, shape: tuple[int, ...], stack: int | None, channel: int | None) -> "Axes":
        if len(shape) == 3 and stack is None and channel is None:
            raise InputError(
                "a 3-D image needs channel_axis or stack_axis; pass channel_axis=-1 for RGB, or"
                " stack_axis=0 for a volume or a video"
            )
        if len(shape) != 2 + (stack is not None) + (channel is not None) or 0 in shape:
            raise InputError(
                "image must be 2-D, with one more axis for each of channel_axis and stack_axis;"
                f" not shape {shape}"
            )
        stack, channel = (
            None if axis is None else normalize_axis_index(axis, len(shape), name)
            for name, axis in (("stack_axis", stack), ("channel_axis", channel))
        )
        if stack is not None and stack == channel:
            raise InputError("stack_axis and channel_axis must be different axes")
        return cls(shape, stack, channel)

    def as_stack(self, array: Array) -> Array:
        return array.reshape(array.shape + (1,) * (4 - array.ndim)).transpose(self._order)

    def as_given(self, stack: Array) -> Array:
        return stack.transpose(np.argsort(self._order)).reshape(self.shape)

    def mask_as_stack(self, mask: ArrayLike) -> Array:
        """From a mask of the array's shape, of that shape without channels, or of one frame."""
        marks = np.asarray(mask)
        if marks.dtype.kind not in "bfiu":
            raise TypeError(f"mask must hold booleans or numbers, not {marks.dtype}")
        n_frames, height, width, _ = self.as_stack(np.broadcast_to(False, self.shape)).shape
        if marks.shape == (height, width):
            return np.broadcast_to((marks != 0)[..., None], (n_frames, height, width, 1))
        if marks.shape == self.shape:
            return self.as_stack(marks != 0)
        if self.channel is not None and marks.shape == tuple(np.delete(self.shape, self.channel)):
            return self.as_stack(np.expand_dims(marks != 0, self.channel))
        raise InputError(f"mask has shape {marks.shape}, but the image has shape {self.shape}")

    def stds_as_stack(self, stds: Array) -> Array:
        """From an array that has the shape of one frame, or that broadcasts to the whole."""
        if stds.dtype.kind not in "fiu":
            raise TypeError(f"sigma must hold numbers, not {stds.dtype}")
        shape = self.as_stack(np.broadcast_to(False, self.shape)).shape
        if stds.shape == shape[1:3]:
            return np.broadcast_to(stds[..., None], shape)
        try:
            return self.as_stack(np.broadcast_to(stds, self.shape))
        except ValueError:
            shapes = f"{stds.shape}, which does not broadcast to the image's {self.shape}"
            raise InputError(f"sigma has shape {shapes}") from None

    @property
    def _order(self) -> list[int]:
        """Of the axes, once those that the array lacks are added at its end."""
        added = iter(range(len(self.shape), 4))
        stack, channel = (next(added) if x is None else x for x in (self.stack, self.channel))
        return [stack, *(axis for axis in range(4) if axis not in (stack, channel)), channel]
