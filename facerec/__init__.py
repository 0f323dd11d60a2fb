"""Face recognition by sparse representation over a gallery."""

from typing import TYPE_CHECKING

from imaging.lazy import lazy_exports

if TYPE_CHECKING:
    from facerec.databases.readers import load_database
    from facerec.gallery.api import Gallery
    from facerec.match import Match

__all__ = ["Gallery", "Match", "load_database"]
__getattr__ = lazy_exports(
    __name__, Gallery="gallery.api", Match="match", load_database="databases.readers"
)
