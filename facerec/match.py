"""What identification returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

if TYPE_CHECKING:
    from facerec.classify.evidence import Evidence
    from imaging.files.picture import Array

Label: TypeAlias = str | int


class Candidate(NamedTuple):
    """A person, and how much of the face their photos explain, from 0 to 1."""

    label: Label
    score: float


@dataclass(frozen=True)
class Match:
    """One face.

    Attributes
    ----------
    label : str, int or None
        None for a person who is not enrolled, and for an image with no face.
    confidence : float
        From 0 to 1. Few strangers reach 0.5.
    box : (x, y, width, height) or None
        None for an image with no face.
    occluded : float or None
        The fraction of the face that looks hidden, where the model can tell.
    candidates : tuple of (label, score)
        The nearest people, best first, whether or not the face was named.
    sci : float
        The sparsity concentration index: 1 if the code uses one person's photos alone.
    evidence : object
        What `Gallery.explain` draws. Its contents may change.
    """

    label: Label | None = None
    confidence: float = 0.0
    box: tuple[int, int, int, int] | None = None
    occluded: float | None = None
    candidates: tuple[Candidate, ...] = ()
    sci: float = 0.0
    evidence: "tuple[Array, Evidence] | None" = field(default=None, repr=False, compare=False)
