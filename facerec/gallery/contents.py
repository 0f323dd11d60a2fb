"""What a gallery holds."""

from dataclasses import dataclass

from facerec.classify.enrolled import Enrolled
from facerec.find.framing import Framing
from imaging.files.picture import Array


@dataclass(frozen=True, eq=False)
class Contents(Enrolled):
    digests: Array  # of each face's photo, as uint64, to enrol it once; 0 where it is not known
    framing: Framing

    @property
    def calibrated_kind(self) -> str | None:
        """The kind of vectors that `threshold` is for."""
        if self.features != "learned":
            return self.features
        return "joined" if self.framing.crop_size else None
