"""What identification returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

if TYPE_CHECKING:
    from facerec.classify.coding import Evidence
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
        From 0 to 1, and not a probability. A name needs 0.5, which a few strangers reach.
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

    Examples
    --------
    >>> from facerec import Gallery, load_database
    >>> images, labels = load_database("orl")
    >>> (match,) = Gallery.from_images(images[:50:2], labels[:50:2]).identify([images[11]])
    >>> match.label, match.confidence > 0.5, match.box
    ('s2', True, (0, 0, 92, 112))
    """

    label: Label | None = None
    confidence: float = 0.0
    box: tuple[int, int, int, int] | None = None
    occluded: float | None = None
    candidates: tuple[Candidate, ...] = ()
    sci: float = 0.0
    evidence: "tuple[Array, Evidence] | None" = field(default=None, repr=False, compare=False)
