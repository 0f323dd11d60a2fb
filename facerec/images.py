"""Grey images: their depth, size and contrast; and the similarity transforms that frame a face.

A frame is a 2×3 matrix. It maps a point of the face, with the origin at the face's centre and its
width as the unit, to a point of the photo, with the origin at the photo's corner.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import cv2
import numpy as np
from numpy.typing import ArrayLike

from imaging.errors import InputError
from imaging.files.picture import Array

Size: TypeAlias = tuple[int, int]  # width, height
Images = TypeVar("Images", Array, Sequence[Array])

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601

Box: TypeAlias = tuple[int, int, int, int]  # x, y, width, height


def checked_image(image: ArrayLike) -> Array:
    pixels = np.asarray(image)
    if pixels.dtype.kind not in "fiu" or not pixels.size or pixels.ndim not in (2, 3):
        raise InputError(
            f"an image must be a 2-D or 3-D array of numbers, not shape {pixels.shape}"
        )
    if pixels.ndim == 3 and pixels.shape[2] > 4:
        raise InputError(f"an image's channels must come last; got shape {pixels.shape}")
    if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
        raise InputError("an image has NaN or infinite pixels")
    return pixels


def white_of(pixels: Array) -> float:
    if pixels.dtype == np.uint8:
        return 255
    if pixels.dtype == np.uint16:  # a camera may leave its 10 or 12 bits unscaled
        return next(level for level in (1023, 4095, 65535) if pixels.max() <= level)
    # A wider type says nothing of the range.
    return next((level for level in (1, 255) if pixels.max() <= 4 * level), 65535)


def grey(image: ArrayLike) -> Array:
    """Any grey or RGB array as float32 grey, where white is 1."""
    pixels = checked_image(image)
    white = white_of(pixels)
    if pixels.ndim == 3 and pixels.shape[2] >= 3:
        return np.einsum(
            "ijk,k", pixels[..., :3], _LUMA / white, dtype=np.float32, casting="unsafe"
        )
    return np.divide(np.atleast_3d(pixels)[..., 0], white, dtype=np.float32)


def as_stored(faces: Array) -> Array:
    """In 16 bits, which keep what averaging gained in the shadows."""
    return np.rint(np.clip(faces, 0, 1) * 65535).astype(np.uint16)


def as_floats(faces: Array) -> Array:
    return faces * np.float32(1 / 65535) if faces.dtype == np.uint16 else faces


def subsample(images: Images, count: int) -> Images:
    """At most that many of the images, evenly spaced."""
    return images[:: -(-len(images) // count)]


def contrast_normalised(face: Array) -> Array:
    """Fine detail alone, at the same contrast everywhere: what a change of light leaves."""
    logs = np.log(np.maximum(face, 0) + np.float32(0.02))
    detail = cv2.GaussianBlur(logs, (0, 0), 0.6) - cv2.GaussianBlur(logs, (0, 0), 2.5)
    return detail / np.sqrt(cv2.GaussianBlur(detail * detail, (0, 0), 3) + np.float32(1e-3))


def resized(image: Array, size: Size) -> Array:
    shrinking = size[0] <= image.shape[1]
    return cv2.resize(image, size, interpolation=cv2.INTER_AREA if shrinking else cv2.INTER_LINEAR)


def within_side(photo: Array, side: int) -> Array:
    scale = side / max(photo.shape[:2])
    if scale >= 1:
        return photo
    return resized(
        photo, (max(1, round(scale * photo.shape[1])), max(1, round(scale * len(photo))))
    )


def size_within(size: Size, pixels: int) -> Size:
    """`size`, shrunk in proportion if it has more than about that many pixels."""
    scale = min(1, math.sqrt(pixels / (size[0] * size[1])))
    return max(1, round(size[0] * scale)), max(1, round(size[1] * scale))


def off_centre(box: Sequence[int], shape: Sequence[int]) -> float:
    """The distance, in pixels, from a box's centre to that of an image of this shape."""
    x, y, width, height = box
    return math.hypot(x + (width - shape[1]) / 2, y + (height - shape[0]) / 2)


def frame_at(x: float, y: float, width: float, degrees: float = 0.0) -> Array:
    """The frame of a face of that width, centred on (x, y)."""
    cos, sin = width * math.cos(math.radians(degrees)), width * math.sin(math.radians(degrees))
    return np.array([[cos, -sin, x], [sin, cos, y]])


def composed(outer: Array, inner: Array) -> Array:
    product = outer[:, :2] @ inner
    product[:, 2] += outer[:, 2]
    return product


def inverse(frame: Array) -> Array:
    return cv2.invertAffineTransform(frame)


def width_of(frame: Array) -> float:
    return math.hypot(*frame[:, 0])


def tilt_of(frame: Array) -> float:
    """In degrees, from -180 to 180."""
    return math.degrees(math.atan2(frame[1, 0], frame[0, 0]))


def whole_frame(size: Size) -> Array:
    """The frame that an image of that size fills."""
    return frame_at(size[0] / 2, size[1] / 2, size[0])


def box_of(frame: Array, aspect: float, bounds: Size) -> Box:
    """The upright box about the oval in `frame`, `aspect` times as tall as wide, cut to a photo."""
    half = np.hypot(frame[:, 0], aspect * frame[:, 1]) / 2
    corners = np.clip([frame[:, 2] - half, frame[:, 2] + half], 0, bounds)
    (left, top), (right, bottom) = np.rint(corners).astype(int).tolist()
    return left, top, right - left, bottom - top


def cut(photo: Array, frame: Array, size: Size, *, fill: int | None = None) -> Array:
    """What `frame` holds, area-filtered down to `size`.

    Beyond the photo is the grey level `fill`, or by default a repeat of the photo's edge.
    """
    detail = math.ceil(width_of(frame) / size[0] - 0.01)
    width, height = max(detail, 1) * size[0], max(detail, 1) * size[1]
    from_pixels = frame_at((1 - width) / 2 / width, (1 - height) / 2 / width, 1 / width)
    motion = composed(frame, from_pixels) - [[0, 0, 0.5], [0, 0, 0.5]]
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    border = (cv2.BORDER_REPLICATE, 0) if fill is None else (cv2.BORDER_CONSTANT, (fill,) * 3)
    return resized(cv2.warpAffine(photo, motion, (width, height), None, flags, *border), size)
