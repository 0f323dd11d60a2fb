"""A TIFF page's pixels: decoding what tifffile would get wrong, and what the samples stand for."""

from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile

from imaging.errors import InputError
from imaging.files.metadata.exif import ORIENTATION
from imaging.files.metadata.ifd import Field
from imaging.files.picture import Array
from imaging.files.samples import cmyk_to_rgb, lab_to_rgb, to_full_range, unpremultiplied, upright
from imaging.files.tiff import tags
from imaging.files.tiff.layout import ALPHA, BAND, PREMULTIPLIED, Photometric, SampleFormat

_JPEG = (6, 7, 33003, 33005, 33007, 34892)
_OLD_CODECS = (2, 3, 4, 32766, 32771, 32809, 32909)  # fax, and others that only libtiff has

_PHOTOMETRIC = 262


def needs_libtiff(page: Any) -> bool:
    if page.photometric == Photometric.YCBCR and page.samplesperpixel == 3:
        return page.compression not in _JPEG or page.planarconfig == 2
    if page.compression in tifffile.TIFF.DECOMPRESSORS:
        return False
    if page.compression in _OLD_CODECS:
        return True
    name = getattr(page.compression, "name", page.compression)
    raise InputError(f"TIFF compression {name} is not supported; save it with LZW or Deflate")


def by_libtiff(file: BinaryIO, page: Any, index: int) -> Array:
    """A page's (height, width, samples), in the orientation that they are stored in."""
    file.seek(0)
    is_ycbcr = page.photometric == Photometric.YCBCR
    pixels = np.atleast_3d(imagecodecs.tiff_decode(file.read(), index, asrgb=is_ycbcr))
    if not is_ycbcr:
        return pixels
    # In converting to RGB, libtiff applies the orientation's flips, but never its transposition.
    orientation = page.tags.valueof(ORIENTATION, 1)
    flips = (orientation - 1) % 4 + 1 if orientation in range(1, 9) else 1
    return upright(pixels[..., :3], flips)


def lerc_planes(frame: Any, handle: tifffile.FileHandle) -> Array:
    """A page, with NaN or the no-data value under LERC's mask, where tifffile would leave zeros."""
    page = frame.keyframe
    missing = np.nan if page.dtype.kind == "f" else page.nodata
    planes = np.full(page.shaped, page.nodata, page.dtype)
    for data, index in handle.read_segments(frame.dataoffsets, frame.databytecounts):
        if data is None:  # a tile that a sparse file leaves out
            continue
        _, (plane, _, top, left, _), (_, _, width, count) = page.decode(None, index)
        values, valid = imagecodecs.lerc_decode(data, masks=True)
        values = values.reshape(-1, width, values.size // (len(values) * width))
        valid = np.ones(values.shape[:2], bool) if valid is None else valid.reshape(-1, width)
        if values.shape[2] < count:  # libtiff stores an alpha that is all or nothing as the mask
            values = np.dstack([values, valid * np.uint8(255)])
        else:
            values[~valid] = missing
        target = planes[plane, 0, top : top + len(values), left : left + width]
        target[:] = values[: len(target), : target.shape[1]]
    return planes


def sample_format_of(page: Any, samples: Array) -> SampleFormat:
    count, stated = samples.shape[2], page.photometric if _PHOTOMETRIC in page.tags else None
    colours = Photometric(stated) if stated in list(Photometric) else Photometric.GREY
    if colours == Photometric.YCBCR or (stated is None and count in (3, 4)):
        colours = Photometric.RGB  # which the decoders give
    colours = colours if colours.n_samples <= count else Photometric.GREY
    # OpenCV writes RGBA, and does not say what the fourth sample is.
    extras = page.extrasamples or ([ALPHA] if (colours, count) == (Photometric.RGB, 4) else [])
    extras = (*map(int, extras), *[BAND] * count)[: count - colours.n_samples]
    bits = page.bitspersample
    is_packed = samples.dtype.kind in "bu" and isinstance(bits, int) and bits < 8 * samples.itemsize
    dtype = np.dtype(np.uint8 if samples.dtype == bool else samples.dtype)
    colour_map = (
        page.colormap.astype(np.uint16).tobytes() if colours == Photometric.PALETTE else None
    )
    return SampleFormat(colours, extras, dtype, bits if is_packed else None, colour_map)


def through_palette(
    samples: Array, sample_format: SampleFormat, no_data: float | None
) -> tuple[Array, SampleFormat]:
    """The pixels as RGB. No RGB value can stand for a missing pixel, so those turn transparent."""
    table: Array = np.frombuffer(sample_format.colour_map or b"", np.uint16).reshape(3, -1).T
    table = table >> 8 if table.max() > 255 else table  # some writers store only 8 bits
    colours = table.astype(np.uint8)[samples[..., 0].astype(np.intp)]
    others = to_full_range(samples[..., 1:], 2 ** (sample_format.bits or 8 * samples.itemsize) - 1)
    others = others >> 8 * (others.itemsize - 1)
    shown = np.dstack([colours, others.astype(np.uint8)])
    extras, alpha_at = sample_format.extras, sample_format.alpha_at
    if no_data is not None and alpha_at is None:
        shown, extras = np.dstack([shown, np.full_like(shown[..., 0], 255)]), (*extras, ALPHA)
    as_rgb = SampleFormat(Photometric.RGB, extras, shown.dtype)
    if no_data is not None:
        shown[samples[..., 0] == no_data, as_rgb.alpha_at] = 0
    return shown, as_rgb


def as_displayed(
    pixels: Array,
    alpha: Array | None,
    sample_format: SampleFormat,
    fields: list[Field],
    lost: list[str],
) -> tuple[Array, list[Field]]:
    """Straight grey or RGB and any further bands, and the fields that still hold of them."""
    if alpha is not None and PREMULTIPLIED in sample_format.extras:
        pixels = unpremultiplied(pixels, alpha)
    if sample_format.photometric not in (Photometric.CMYK, Photometric.SIGNED_LAB, Photometric.LAB):
        return pixels, fields
    profile = next((field.value for field in fields if field.tag == tags.PROFILE), None)
    is_cmyk = sample_format.photometric == Photometric.CMYK
    colours = cmyk_to_rgb(pixels[..., :4], profile) if is_cmyk else lab_to_rgb(pixels[..., :3])
    if profile:
        lost.append(f"the {'CMYK' if is_cmyk else 'Lab'} profile")
    cmyk_tags = (tags.PROFILE, *range(332, 338))
    kept = [field for field in fields if field.tag not in cmyk_tags]
    return np.dstack([colours, pixels[..., 3 + is_cmyk :]]), kept
