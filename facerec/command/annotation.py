"""A copy of a photo, with a box and a name on each face."""

import io
from collections.abc import Sequence

from PIL import Image, ImageDraw

from facerec.match import Match
from imaging.commands.terminal import printable
from imaging.files.picture import Array
from imaging.fonts import rendered

# Both are dark enough for white text.
_NAMED = "#0b7a3e"
_UNKNOWN = "#b4420a"
_MIN_TEXT = 10  # pixels
_MAX_NAME = 60  # characters


def annotated(colour: Array, faces: Sequence[Match], kind: str) -> bytes:
    """An 8-bit RGB photo with its faces marked, as a "JPEG" or "PNG" file."""
    image = Image.fromarray(colour).copy()
    pen, boxed = ImageDraw.Draw(image), [(face, face.box) for face in faces if face.box]
    for face, (x, y, width, height) in boxed:
        stroke = max(2, max(image.size) // 500)
        pen.rectangle(
            (x, y, x + max(width - 1, 0), y + max(height - 1, 0)), None, _ink(face), stroke
        )
    for face, (x, y, width, height) in boxed:  # afterwards, so that no box crosses a name
        label = _label(face, max(_MIN_TEXT, width // 7, max(image.size) // 90), image.width)
        left = max(0, min(x, image.width - label.width))
        top = max(0, min(y + height, image.height - label.height))
        pen.rectangle((left, top, left + label.width - 1, top + label.height - 1), _ink(face))
        image.paste("white", (left, top), label)
    image.save(file := io.BytesIO(), kind, quality=92, compress_level=3)
    return file.getvalue()


def _ink(face: Match) -> str:
    return _UNKNOWN if face.label is None else _NAMED


def _label(face: Match, height: int, max_width: int) -> Image.Image:
    text = "unknown" if face.label is None else printable(face.label)
    text = text if len(text) <= _MAX_NAME else text[: _MAX_NAME - 1] + "…"
    label = rendered(text, height)
    if label.width > max_width:
        label = rendered(text, max(_MIN_TEXT, height * max_width // label.width))
    return label
