"""What a gallery holds."""

from dataclasses import dataclass

from facerec.find.framing import Framing
from facerec.frames import as_floats
from facerec.match import Label
from imaging.files.picture import Array


@dataclass(frozen=True, eq=False)
class Contents:
    faces: Array  # (N, H, W), grey, where white is 65535
    embeddings: Array  # a unit row a face; it has no columns unless the features are learned
    people: Array  # each face's index into the names
    names: tuple[Label, ...]
    features: str  # "learned", "gradient" or "pixels"
    framing: Framing
    threshold: float = 1.0  # the strength of evidence that has a confidence of ½

    @property
    def kind(self) -> str:
        """Of the vectors that plain coding uses."""
        return "joined" if self.features == "learned" and self.framing.crop_size else self.features

    def faces_of(self, person: int) -> Array:
        return as_floats(self.faces[self.people == person])
