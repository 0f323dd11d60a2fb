"""What a library's methods return."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Person:
    """Someone who has a name, or a group of faces that has none yet.

    Attributes
    ----------
    label : str or None
        The name.
    group : str or None
        Such as "group-1", if there is no name.
    faces, photos : int
        How many there are. Copies of one file count once.
    confirmed : int
        How many of the faces the user has confirmed. The others are suggestions.
    """

    label: str | None
    group: str | None
    faces: int
    photos: int
    confirmed: int

    @property
    def name(self) -> str:
        """What `find`, `name` and `assign` call them: the label, or else the group."""
        return self.label or self.group or ""


@dataclass(frozen=True)
class Face:
    """One face of a photo.

    Attributes
    ----------
    id : int
        What `assign` takes.
    box : (x, y, width, height)
        In the photo as it displays.
    label, group : str or None
        As for `Person`. A face has one of the two, or neither.
    confirmed : bool
    confidence : float
        In the label: 1 if it is confirmed, from 0.5 for a suggestion, and 0 if there is none.
    """

    id: int
    box: tuple[int, int, int, int]
    label: str | None
    group: str | None
    confirmed: bool
    confidence: float


@dataclass(frozen=True)
class Photo:
    """A file's absolute path, its faces from the largest, and when it was taken, in ISO 8601."""

    input: Path
    faces: tuple[Face, ...]
    taken: str | None = None


@dataclass(frozen=True)
class Pair:
    """Two groups or names that may be one person. Their similarity is a cosine, or near one."""

    first: str
    second: str
    similarity: float


@dataclass
class Scan:
    """How many files a scan found of each kind, and one line on each that it could not read."""

    new: int = 0
    edited: int = 0
    moved: int = 0
    duplicate: int = 0  # new paths whose content is also at another one
    unchanged: int = 0
    removed: int = 0
    offline: int = 0  # kept, since the whole drive or scanned folder is away
    raw: int = 0  # camera RAW files that were passed over, for want of the raw extra
    videos: int = 0
    pdfs: int = 0
    linked_folders: int = 0
    errors: list[str] = field(default_factory=list)


@dataclass
class Export:
    """How many of each thing an export wrote, and one line on each that it could not."""

    sidecars: int = 0
    links: int = 0
    gallery_faces: int = 0
    errors: list[str] = field(default_factory=list)
