"""Text in any script, from whichever installed fonts have its characters."""

import functools
import unicodedata
import warnings
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

from matplotlib import font_manager, ft2font, get_data_path
from PIL import Image, ImageDraw, ImageFont

_BUNDLED = str(Path(get_data_path(), "fonts/ttf/DejaVuSans.ttf"))
# Words in the name of a font that is a poor choice for a label, and of one that draws only boxes.
_STYLED = ("bold", "italic", "oblique", "serif", "mono", "thin", "light", "black", "condensed")
_PLACEHOLDERS = "lastresort"


def rendered(text: str, height: int) -> Image.Image:
    """A mask of one line of text, with a small margin. `height` is the font's size in pixels."""
    runs = [(run, ImageFont.truetype(path, height)) for run, path in _runs(text)]
    margin, widths = max(1, height // 4), [font.getlength(run) for run, font in runs]
    mask = Image.new("L", (round(sum(widths)) + 2 * margin, round(1.5 * height)))
    pen, left = ImageDraw.Draw(mask), float(margin)
    for (run, font), width in zip(runs, widths, strict=True):
        pen.text((left, 1.1 * height), run, 255, font, anchor="ls")
        left += width
    return mask


def families_for(text: str) -> list[str]:
    """Matplotlib's names for some fonts that have the text's characters between them."""
    paths = dict.fromkeys([_BUNDLED, *filter(None, map(_font_with, text))])
    return [_registered(path) for path in paths]


@functools.cache
def _registered(path: str) -> str:
    font_manager.fontManager.addfont(path)
    return ft2font.FT2Font(path).family_name


def _runs(text: str) -> Iterator[tuple[str, str]]:
    """Pieces of the text, each with its font: one piece if a font has it all, so that it is shaped
    as a whole."""
    if path := _font_with(text):
        yield text, path
        return
    for path, characters in groupby(text, _font_with):
        run = "".join(characters)
        if path is None:
            remedy = "so its code is drawn instead; install a font that has it, such as Noto"
            warnings.warn(f"no installed font has {run}, {remedy}", stacklevel=2)
            run = "".join(f"[{ord(character):04X}]" for character in run)
        yield run, path or _BUNDLED


@functools.lru_cache(4096)
def _font_with(text: str) -> str | None:
    needed = {ord(character) for character in text if unicodedata.category(character) != "Cf"}
    return next((path for path in _fonts() if _has(path, needed)), None)


def _fonts() -> Iterator[str]:
    yield _BUNDLED
    yield from _installed()


@functools.cache
def _installed() -> list[str]:
    names = {path: Path(path).name.lower() for path in font_manager.findSystemFonts()}
    usable = [path for path, name in names.items() if _PLACEHOLDERS not in name]
    return sorted(usable, key=lambda path: (sum(word in names[path] for word in _STYLED), path))


def _has(path: str, codes: set[int]) -> bool:
    try:
        font = ft2font.FT2Font(path)
    except (OSError, RuntimeError):  # damaged, or of bitmaps alone
        return False
    return bool(font.scalable) and all(font.get_char_index(code) for code in codes)
