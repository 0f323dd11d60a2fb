"""The limit on an image's size, which is checked from the header before the rest is read."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from imaging.errors import InputError

MAX_PIXELS = 200_000_000
_PILLOW_MAX_PIXELS = 2**30 // 12  # its default

_pillow_lock = threading.Lock()


def require_size_limit(width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise InputError(f"{width}×{height} is past the limit of {MAX_PIXELS // 10**6} megapixels")


@contextmanager
def pillow_allowing(n_pixels: int) -> Iterator[None]:
    """Pillow has a lower limit, which is global. Raise it only while an image needs that."""
    from PIL import Image

    if n_pixels <= _PILLOW_MAX_PIXELS:
        yield
        return
    with _pillow_lock:
        before, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, MAX_PIXELS
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = before
