"""What both applications share: image files, atomic writes, the terminal, and batch runs.

Only the names listed here are public.
"""

from typing import TYPE_CHECKING

from imaging.errors import InputError
from imaging.lazy import lazy_exports

if TYPE_CHECKING:
    from imaging.picture import Picture
    from imaging.reading import read_image
    from imaging.writing import write_image

__all__ = ["InputError", "Picture", "read_image", "write_image"]
__getattr__ = lazy_exports(__name__, Picture="picture", read_image="reading", write_image="writing")
