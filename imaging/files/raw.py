"""Camera RAW: LibRaw reads and develops it, and it is written as DNG.

A picture's pixels are the sensor's counts, with their black level. They are multiplied
by a power of two that fills 16 bits, since a denoised count has fractions that are worth keeping.
"""

import io
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import rawpy
from PIL import Image

from imaging.errors import InputError
from imaging.files import dng
from imaging.files.metadata.transfer import Part, metadata_for, source_metadata
from imaging.files.picture import Array, Picture, picture_of
from imaging.files.samples import as_stored_orientation, require_size_limit, upright
from imaging.files.stack import Stack

# The EXIF orientation for each of LibRaw's flips.
_ORIENTATIONS = 1, 2, 4, 3, 5, 8, 6, 7
# A preview is only a thumbnail if it is under this many pixels wide, and a third of the sensor.
_MIN_PREVIEW_SIDE = 400
# No automatic brightening, so that the frames of a burst develop alike.
_DEVELOPING = {"use_camera_wb": True, "no_auto_bright": True, "adjust_maximum_thr": 0}

_stderr_lock = threading.Lock()


def read_frames(file: BinaryIO, name: str) -> Stack:
    """The sensor's visible part, upright. `metadata["cfa"]` is its pattern, if it has one."""
    with _opened(file) as raw:
        tags, orientation = dng.tags_in(file, _preview(raw)), _ORIENTATIONS[raw.sizes.flip & 7]
        _unpack(raw)
        sensor = _sensor(raw)
        layout = dng.layout_of(sensor, tags, orientation)
    parts = [Part(0, None, "exif")]
    values, lost = tags.portable(), layout.lost
    original = source_metadata(
        "RAW", values, parts, orientation=orientation, lost=lost, layout=layout
    )
    pixels = upright(layout.samples[sensor.visible], orientation)
    metadata = original.values | {"original": original, "scaling": (1 / layout.factor, 0.0)}
    if sensor.pattern is not None:
        metadata["cfa"] = _upright_pattern(sensor, orientation)
    return Stack.of(Picture(pixels, None, "RAW", metadata))


def read_preview(file: BinaryIO, name: str) -> Picture:
    """What the camera showed; or, if that is missing or tiny, the sensor developed at half size."""
    with _opened(file) as raw:
        preview, orientation = _preview(raw), _ORIENTATIONS[raw.sizes.flip & 7]
        pixels = np.asarray(Image.open(io.BytesIO(preview)).convert("RGB")) if preview else None
        if pixels is None or max(pixels.shape) < min(_MIN_PREVIEW_SIDE, raw.sizes.width / 3):
            _unpack(raw)
            pixels = raw.postprocess(half_size=True, user_flip=0, use_camera_wb=True)
    original = source_metadata(
        "RAW", dng.tags_in(file, preview).portable(), orientation=orientation
    )
    return picture_of(upright(pixels, orientation), None, original)


def developed(picture: Picture, bits: int) -> Picture:
    """One that `read_frames` gave, in sRGB's colours and with the camera's white balance."""
    metadata = metadata_for(picture.metadata, "RAW")
    samples = as_stored_orientation(np.atleast_3d(picture.pixels), metadata.orientation)
    with _opened(io.BytesIO(dng.encode(samples, metadata))) as raw:
        pixels = np.atleast_3d(raw.postprocess(output_bps=bits, **_DEVELOPING))
    return picture_of(pixels, None, replace(picture.metadata["original"], lost=(), layout=None))


@contextmanager
def _opened(file: BinaryIO) -> Iterator[Any]:
    file.seek(0)
    try:
        (raw := rawpy.RawPy()).open_buffer(file)
    except rawpy.LibRawFileUnsupportedError:
        version = ".".join(map(str, rawpy.libraw_version))
        raise InputError(
            f"a camera RAW file that is cut short, or that LibRaw {version} does not know; convert"
            " it to DNG, or upgrade rawpy"
        ) from None
    with raw:
        require_size_limit(raw.sizes.raw_width, raw.sizes.raw_height)
        yield raw


def _unpack(raw: Any) -> None:
    """On damaged data LibRaw raises an error, and also prints one, which cannot be switched off."""
    with _stderr_lock, open(os.devnull, "w") as nowhere:  # noqa: PTH123
        stderr = os.dup(2)
        try:
            os.dup2(nowhere.fileno(), 2)
            raw.unpack()
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)


def _preview(raw: Any) -> bytes | None:
    try:
        preview = raw.extract_thumb()
    except (rawpy.LibRawNoThumbnailError, rawpy.LibRawUnsupportedThumbnailError):
        return None
    if preview.format == rawpy.ThumbFormat.JPEG:
        return bytes(preview.data)
    Image.fromarray(preview.data).save(file := io.BytesIO(), "BMP")
    return file.getvalue()


def _sensor(raw: Any) -> dng.Sensor:
    sizes, letters = raw.sizes, raw.color_desc.decode()
    if raw.num_colors not in (1, 3) or (raw.num_colors == 3 and not letters.startswith("RGB")):
        raise InputError(f"its sensor has the colours {letters}, and only RGB is supported")
    samples, blacks, pattern = raw.raw_image, np.array(raw.black_level_per_channel), None
    if samples.ndim == 3:
        samples = samples[..., :3] if raw.num_colors == 3 else samples[..., 0]
    if samples.ndim == 2 and raw.num_colors == 3:
        side = len(raw.raw_pattern)
        colours = raw.raw_colors_visible[:side, :side]
        pattern, blacks = np.array([0, 1, 2, 1])[colours], blacks[colours]
    else:
        blacks = blacks[None, None, : raw.num_colors]
    top, left = sizes.top_margin, sizes.left_margin
    crop = sizes.crop_left_margin - left, sizes.crop_top_margin - top
    return dng.Sensor(
        samples=samples,
        visible=np.s_[top : top + sizes.height, left : left + sizes.width],
        crop=(*crop, sizes.crop_width, sizes.crop_height),
        pixel_aspect=sizes.pixel_aspect,
        pattern=pattern,
        blacks=blacks,
        white=raw.white_level,
        white_balance=np.array(raw.camera_whitebalance[:3]),
        from_xyz=_from_xyz(raw) if raw.num_colors == 3 else np.eye(3),
    )


def _from_xyz(raw: Any) -> Array:
    """The camera's colour matrix: the file's own, or LibRaw's for that model."""
    if not raw.color_matrix.any() and raw.rgb_xyz_matrix.any():
        return np.asarray(raw.rgb_xyz_matrix[:3])
    to_srgb = raw.color_matrix[:, :3] if raw.color_matrix.any() else _fitted_to_srgb(raw)
    gains = np.array(raw.daylight_whitebalance[:3])
    return np.asarray(np.linalg.pinv(to_srgb * np.where(gains > 0, gains, 1)) @ dng.XYZ_TO_SRGB)


def _fitted_to_srgb(raw: Any) -> Array:
    """For some old cameras LibRaw shows its matrix only in what it develops."""
    options = {"half_size": True, "gamma": (1, 1), "output_bps": 16, "no_auto_bright": True}
    spaces = rawpy.ColorSpace.raw, rawpy.ColorSpace.sRGB
    own, srgb = (raw.postprocess(output_color=x, **options)[::4, ::4] for x in spaces)
    is_unclipped = np.all((srgb > 0) & (srgb < 65535), axis=2)
    # Three rows of the identity settle what a grey scene leaves open.
    own, srgb = (np.vstack([each[is_unclipped], 100 * np.eye(3)]) for each in (own, srgb))
    return np.asarray(np.linalg.lstsq(own, srgb)[0].T)


def _upright_pattern(sensor: dng.Sensor, orientation: int) -> str:
    side = len(sensor.pattern)
    rows, columns = (side + (span.stop - span.start) % side for span in sensor.visible)
    corner = upright(np.tile(sensor.pattern, (2, 2))[:rows, :columns], orientation)[:side, :side]
    return "".join("RGB"[colour] for colour in corner.flat)
