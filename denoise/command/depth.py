"""The type of an output's pixels, and the change from the input's."""

from dataclasses import replace

import numpy as np

from denoise.image import usual_range
from denoise.methods.tiles import FEW_INTEGERS, rounded
from denoise.pipeline import Outcome
from imaging.errors import InputError
from imaging.files.formats import Target
from imaging.files.picture import Array, Picture, physical, white_level
from imaging.files.samples import nudged_off_no_data

FLOAT = np.dtype(np.float32)


def asked_type(own: np.dtype, depth: int | None) -> np.dtype:
    """What `--depth` makes of a type. Signed integers stay signed."""
    if depth in (None, 32):
        return FLOAT if depth else own
    return np.dtype(f"{'i' if own.kind == 'i' else 'u'}{(depth or 0) // 8}")


def may_need_floats(picture: Picture, target: Target) -> bool:
    """Whether its integers are so few that the result is worth seeing before it is rounded."""
    if picture.pixels.dtype.kind == "f" or picture.metadata.get("needs_integers"):
        return False
    ranges = map(usual_range, np.moveaxis(np.atleast_3d(picture.pixels), 2, 0))
    is_narrow = max(high - low for low, high in ranges) < 4 * FEW_INTEGERS
    return (
        is_narrow and picture.alpha is None and target.format.holds_floats(picture.pixels.ndim == 2)
    )


def needs_floats(outcome: Outcome) -> bool:
    """Whether rounding would ruin a result, as it would one of a few photons."""
    ranges = map(usual_range, np.moveaxis(outcome.image, 2, 0))
    return outcome.noise.sigma > 0 and max(high - low for low, high in ranges) < FEW_INTEGERS


def converted(
    picture: Picture, values: Array, dtype: np.dtype, white: float, target: Target
) -> Picture:
    """The picture, with these (H, W, C) floats on its own scale as pixels of another type.

    Floats get the physical values, and the integers of FITS and NIfTI keep theirs. In other formats
    `white` becomes the new type's greatest value. NaN is a missing pixel.
    """
    metadata, no_data = picture.metadata, None
    if dtype.kind == "f":
        pixels = physical(values, picture).astype(dtype)
        metadata = metadata | {"scaling": (1.0, 0.0)}
        no_data = None if picture.no_data is None else np.nan
    else:
        ends, missing = np.iinfo(dtype), ~np.isfinite(values)
        values = np.where(missing, ends.min, values)
        if not target.format.is_scientific:
            values *= ends.max / white
        elif values.min() < ends.min - 0.5 or values.max() > ends.max + 0.5:
            raise InputError(f"{target.name}: its values do not fit {dtype}; use --depth 32")
        pixels = rounded(values, dtype).astype(dtype)
        if missing.any() or picture.no_data is not None:
            pixels, no_data = nudged_off_no_data(pixels, ends.min, missing), ends.min
    alpha = None if picture.alpha is None else _opacities(picture.alpha, dtype)
    pixels = pixels.reshape(picture.pixels.shape)
    return replace(picture, pixels=pixels, alpha=alpha, metadata=metadata, no_data=no_data)


def _opacities(alpha: Array, dtype: np.dtype) -> Array:
    fractions = alpha / white_level(alpha)
    levels = fractions if dtype.kind == "f" else np.rint(fractions * np.iinfo(dtype).max)
    return levels.astype(dtype)
