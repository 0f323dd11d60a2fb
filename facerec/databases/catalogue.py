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
    person_digits: int = 1  # that a person's number is padded to
    is_studio: bool = True  # frontal faces on a plain background, for which gradients are enough

    def parse(self, path: str) -> tuple[str, str] | None:
        """The label and the shot of a face's file, in any padding; None for other files."""
        found = re.search(rf"(?:^|/){self.pattern}$", path, re.IGNORECASE)
        return found and (self.label_of(found["person"]), _padded(found["shot"].lower(), 4))

    def label_of(self, person: str) -> str:
        """A studio database has codes, in any case and padding. The others have names."""
        return self.label.format(
            _padded(person.lower(), self.person_digits) if self.is_studio else person
        )

    def is_named_by(self, file: str) -> bool:
        """As in "orl", "att_faces.tar.gz" and "ORL_32x32.mat"."""
        return re.sub(r"(_\d+x\d+)?(\..*)?$", "", file.lower()) in self.stems


def _padded(text: str, digits: int) -> str:
    return re.sub(r"\d+", lambda number: str(int(number[0])).zfill(digits), text)


_IMAGE = r"\.(?:pgm|ppm|png|bmp|jpe?g|tiff?|gif)"
DATABASES = {
    "yaleb": Database(
        "Extended Yale B",
        ("croppedyale", "yaleb", "extendedyaleb"),
        rf"yaleb(?P<person>\d+)_p0+(?P<shot>a[+-]\d+e[+-]\d+){_IMAGE}",
        "yaleB{}",
        2414,
        "run `facerec fetch yaleb`",
        person_digits=2,
    ),
    "ar": Database(
        "AR",
        ("ar", "ar_faces", "arfaces"),
        rf"(?P<person>[mw]-\d+)-(?P<shot>\d+){_IMAGE}",
        "{}",
        2600,
        "request the cropped faces at https://www2.ece.ohio-state.edu/~aleix/ARdatabase.html",
        person_digits=3,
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
        ("yalefaces", "yalea", "yale"),
        rf"subject(?P<person>\d+)\.(?!gif$|txt$)(?P<shot>[a-z]+)(?:{_IMAGE})?",
        "subject{}",
        164,
        "download yalefaces.zip from the Yale Face Database",
        person_digits=2,
    ),
    "lfw": Database(
        "LFW",
        ("lfw",),
        rf"(?P<person>[^/]+)/(?P=person)_(?P<shot>\d+){_IMAGE}",
        "{}",
        13233,
        "download Labeled Faces in the Wild from its authors",
        is_studio=False,
    ),
}
