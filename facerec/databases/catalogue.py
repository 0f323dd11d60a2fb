"""The databases that are known by name, and how their files are named."""

import re
from dataclasses import dataclass

from imaging.errors import extra


@dataclass(frozen=True)
class Database:
    title: str
    stems: tuple[str, ...]  # what its archive or folder is usually called, in lower case
    pattern: str  # matches the end of a face's path in any case; finds `person` and `shot`
    label: str
    n_faces: int
    how_to_get: str
    is_studio: bool = True  # frontal faces on a plain ground, for which gradients are enough

    def parse(self, path: str) -> tuple[str, str] | None:
        """The label and the shot of a face's file; None for any other file."""
        found = re.search(rf"(?:^|/){self.pattern}$", path, re.IGNORECASE)
        if not found:
            return None
        person = found["person"].lower() if self.is_studio else found["person"]  # a code, or a name
        return self.label.format(person), found["shot"].lower()


_IMAGE = r"\.(?:pgm|ppm|png|bmp|jpe?g|tiff?|gif)"
DATABASES = {
    "yaleb": Database(
        "Extended Yale B",
        ("croppedyale", "yaleb", "extendedyaleb"),
        rf"yaleb(?P<person>\d\d)_p00(?P<shot>a[+-]\d{{3}}e[+-]\d\d){_IMAGE}",
        "yaleB{}",
        2414,
        "run `facerec fetch yaleb`",
    ),
    "ar": Database(
        "AR",
        ("ar", "ar_faces", "arfaces"),
        rf"(?P<person>[mw]-\d{{3}})-(?P<shot>\d\d){_IMAGE}",
        "{}",
        2600,
        "request the cropped faces at https://www2.ece.ohio-state.edu/~aleix/ARdatabase.html",
    ),
    "orl": Database(
        "ORL",
        ("att_faces", "orl", "orl_faces"),
        rf"s(?P<person>\d+)/(?P<shot>\d+){_IMAGE}",
        "s{}",
        400,
        f"it comes with {extra('demo')}",
    ),
    "yalea": Database(
        "Yale A",
        ("yalefaces", "yalea"),
        rf"subject(?P<person>\d\d)\.(?!gif$|txt$)(?P<shot>[a-z]+)(?:{_IMAGE})?",
        "subject{}",
        164,
        "download yalefaces.zip from the Yale Face Database",
    ),
    "lfw": Database(
        "LFW",
        ("lfw",),
        rf"(?P<person>[^/]+)/(?P=person)_(?P<shot>\d{{4}}){_IMAGE}",
        "{}",
        13233,
        "download Labeled Faces in the Wild, and unpack it or make it a zip archive",
        is_studio=False,
    ),
}
