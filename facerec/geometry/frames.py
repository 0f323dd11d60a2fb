"""Grey images, sizes, and the similarity transforms that place a face in a photo.

A frame is a 2×3 matrix. It maps a point of the face, with the origin at the face's centre and
its width as the unit, to a point of the photo, with the origin at the photo's corner.
"""

import math
from typing import TypeAlias

import cv2
import numpy as np
from numpy.typing import ArrayLike

from imaging.errors import InputError
from imaging.picture import Array, white_level

Size: TypeAlias = tuple[int, int]  # width, height
Box: TypeAlias = tuple[int, int, int, int]  # x, y, width, height

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def grey(image: ArrayLike) -> Array:
    """Any grey or RGB array as float32 grey, where white is 1."""
    pixels = np.asarray(image)
    if pixels.dtype.kind not in "fiu" or not pixels.size or pixels.ndim not in (2, 3):
        raise InputError(
            f"an image must be a 2-D or 3-D array of numbers, not shape {pixels.shape}"
        )
    if pixels.ndim == 3 and pixels.shape[2] > 4:
        raise InputError(f"an image's channels must come last; got shape {pixels.shape}")
    if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
        raise InputError("an image has NaN or infinite pixels")
    if pixels.dtype in (np.uint8, np.uint16):
        white = white_level(pixels)
    else:  # a wider type says nothing of the range
        white = next((level for level in (1, 255) if pixels.max() <= 4 * level), 65535)
    if pixels.ndim == 3 and pixels.shape[2] >= 3:
        return np.einsum(
            "ijk,k", pixels[..., :3], _LUMA / white, dtype=np.float32, casting="unsafe"
        )
    return np.divide(np.atleast_3d(pixels)[..., 0], white, dtype=np.float32)


def resized(image: Array, size: Size) -> Array:
    shrinking = size[0] <= image.shape[1]
    return cv2.resize(image, size, interpolation=cv2.INTER_AREA if shrinking else cv2.INTER_LINEAR)


def within_side(photo: Array, side: int) -> Array:
    scale = side / max(photo.shape)
    if scale >= 1:
        return photo
    return resized(
        photo, (max(1, round(scale * photo.shape[1])), max(1, round(scale * len(photo))))
    )


def size_within(size: Size, pixels: int) -> Size:
    """`size`, shrunk in proportion if it has more than about that many pixels."""
    scale = min(1, math.sqrt(pixels / (size[0] * size[1])))
    return max(1, round(size[0] * scale)), max(1, round(size[1] * scale))


def frame_at(x: float, y: float, width: float, degrees: float = 0.0) -> Array:
    """The frame of a face of that width, centred on (x, y)."""
    cos, sin = width * math.cos(math.radians(degrees)), width * math.sin(math.radians(degrees))
    return np.array([[cos, -sin, x], [sin, cos, y]])


def composed(outer: Array, inner: Array) -> Array:
    return outer @ np.vstack([inner, [0, 0, 1]])


def width_of(frame: Array) -> float:
    return math.hypot(*frame[:, 0])


def box_of(frame: Array, size: Size, shape: tuple[int, ...]) -> Box:
    """The upright box of the face's size about its centre, cut to a photo of that shape."""
    half = width_of(frame) / 2 * np.array([1, size[1] / size[0]])
    corners = np.clip([frame[:, 2] - half, frame[:, 2] + half], 0, shape[::-1])
    (left, top), (right, bottom) = np.rint(corners).astype(int).tolist()
    return left, top, right - left, bottom - top


def cut(photo: Array, frame: Array, size: Size) -> Array:
    """The face in `frame`, area-filtered down to `size`."""
    detail = math.ceil(width_of(frame) / size[0] - 0.01)
    width, height = max(detail, 1) * size[0], max(detail, 1) * size[1]
    from_pixels = frame_at((1 - width) / 2 / width, (1 - height) / 2 / width, 1 / width)
    motion = composed(frame, from_pixels) - [[0, 0, 0.5], [0, 0, 0.5]]
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    face = cv2.warpAffine(
        photo, motion, (width, height), flags=flags, borderMode=cv2.BORDER_REPLICATE
    )
    return resized(face, size)
