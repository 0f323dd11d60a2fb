"""The gallery: the enrolled people, and everything that can be done with them."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from facerec.classify.classifier import Attempt, Classifier
from facerec.find.finder import Finder, find_in_each, image_batches
from facerec.gallery.contents import Contents, renamed, without
from facerec.gallery.enrolment import enrol, train
from facerec.gallery.screening import Boxes, checked_label, training_photos
from facerec.gallery.storage import read_gallery, write_gallery
from facerec.images import checked_image
from facerec.match import Label, Match
from facerec.networks import require_models, serial_opencv
from facerec.options import DEFAULT_THRESHOLD, Query, Training
from imaging.errors import InputError
from solvers.runtime import quietly, serial_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Gallery:
    """Enrolled faces. Make one with `from_images` or `load`.

    References
    ----------
    Wright, Yang, Ganesh, Sastry and Ma, "Robust Face Recognition via Sparse Representation", 2009.
    doi:10.1109/TPAMI.2008.79

    Examples
    --------
    >>> from facerec import load_database
    >>> images, labels = load_database("orl")
    >>> gallery = Gallery.from_images(images[::2], labels[::2])
    >>> gallery.identify(images[11:12])[0].label
    's2'
    """

    def __init__(self, contents: Contents) -> None:
        self._hold(contents)

    @classmethod
    def from_images(
        cls,
        images: Iterable[ArrayLike],
        labels: Iterable[Label],
        *,
        size: tuple[int, int] | None = None,
        downsample: float | None = None,
        features: str = "auto",
        dimensions: int | None = None,
        crop: bool = False,
        sources: Iterable[object] | None = None,
        boxes: Boxes | None = None,
        n_jobs: int | None = None,
    ) -> "Gallery":
        """Enrol people from whole photos or from tight crops.

        Of several faces in a photo, the one that agrees with the person's other photos is taken.
        A warning names each photo that is left out: for having no face or a very poor one, for
        being there twice, or for showing someone else than the person's other photos, which agree.

        Parameters
        ----------
        images : iterable of arrays
            Grey or RGB, of any sizes. They are taken a batch at a time.
        labels : iterable of str or int
            A column of whole numbers will do.
        size : (width, height), optional
            Of the stored faces; by default, about 3,000 pixels.
        downsample : float, optional
            In place of `size`: a fraction of the faces' own width and height.
        features : {"auto", "learned", "gradient", "pixels", "eigenfaces", "randomfaces"}
            "learned" withstands pose, and needs the files of `facerec fetch models`. "gradient"
            withstands light and disguise on frontal faces. "pixels" is what the papers use.
            "auto" is "learned" if the files are there, and else "gradient".
        dimensions : int, optional
            Of the last two, which are projections of the pixels; by default 120.
        crop : bool
            Each image is one face, already cut out, so nothing is searched for.
        sources : iterable, optional
            What warnings call each image, such as its path.
        boxes : iterable of (x, y, width, height) or None, optional
            Where the person's face is in each image, in pixels; None where that is not known.
        n_jobs : int, optional
        """
        training = Training(size, downsample, features, crop, dimensions)
        if isinstance(images, Sequence | np.ndarray):
            labels = list(labels)
            if len(images) != len(labels):
                raise InputError(f"there are {len(images)} images, but {len(labels)} labels")
        photos = training_photos(zip(images, labels, strict=True), sources, boxes)
        return cls(train(photos, training, n_jobs))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Gallery":
        """Open a saved gallery. Nothing in the file is ever executed."""
        return cls(read_gallery(Path(path)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically, that its owner alone can read. It replaces only a gallery."""
        write_gallery(Path(path), self._contents)

    @property
    def people(self) -> dict[Label, int]:
        """Each enrolled name, and its number of photos."""
        return dict(
            zip(self._contents.names, np.bincount(self._contents.people).tolist(), strict=True)
        )

    @property
    def size(self) -> tuple[int, int]:
        """The width and height of the stored faces."""
        return self._contents.framing.size

    @property
    def features(self) -> str:
        """Their name, as `from_images` takes it; never "auto"."""
        return self._contents.features.name

    @property
    def crop_size(self) -> tuple[int, int] | None:
        """The usual width and height of the training images if they were crops, and else None."""
        return self._contents.framing.crop_size

    def __len__(self) -> int:
        return len(self._contents.faces)

    def __repr__(self) -> str:
        return f"Gallery({len(self.people)} people, {len(self)} faces, {self.features})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Gallery, (self._contents,)

    def enroll(
        self,
        name: Label,
        images: Iterable[ArrayLike],
        *,
        crop: bool = False,
        sources: Iterable[object] | None = None,
        boxes: Boxes | None = None,
        n_jobs: int | None = None,
    ) -> int:
        """Add photos of a new or a known person, and return how many were enrolled.

        The options are those of `from_images`. A photo that seems to show someone else is enrolled
        all the same, with a warning.
        """
        before = len(self)
        photos = training_photos(((image, name) for image in _several(images)), sources, boxes)
        self._hold(enrol(self._contents, photos, crop, n_jobs))
        return len(self) - before

    def remove(self, name: Label, *, n_jobs: int | None = None) -> int:
        """Forget a person, and return how many photos went."""
        before = len(self)
        label = self._enrolled_label(name)
        self._hold(without(self._contents, lambda entry: entry.label == label, n_jobs))
        return before - len(self)

    def rename(self, old: Label, new: Label, *, n_jobs: int | None = None) -> None:
        """Give a person another name. If someone has that name already, the two are merged."""
        old, new = self._enrolled_label(old), checked_label(new)
        if old != new:
            self._hold(renamed(self._contents, old, new, n_jobs))

    def identify(
        self,
        images: Iterable[ArrayLike],
        *,
        top: int = 5,
        threshold: float = DEFAULT_THRESHOLD,
        solver: str | None = None,
        occlusion: str = "auto",
        crop: bool = False,
        n_jobs: int | None = None,
    ) -> list[Match]:
        """Name the largest face of each image. The images are solved together.

        Parameters
        ----------
        images : iterable of arrays
            Grey or RGB; tight crops or whole photos.
        top : int
            The number of candidates to list.
        threshold : float
            The confidence that a name needs. 0 always gives the nearest person's.
        solver : str, optional
            One of `solvers.SOLVERS`; by default BMPL, or DALM with "cab".
        occlusion : {"auto", "none", "cab", "reweighted"}
            "auto" tries the plain model, and the robust ones on low-confidence faces.
        crop : bool
            Each image is one face, already cut out, so nothing is searched for.
        n_jobs : int, optional
        """
        query = Query(top, threshold, solver, occlusion, n_jobs, crop)
        return [faces[0] if faces else Match() for faces in self._identify(images, query)]

    def identify_all(self, images: Iterable[ArrayLike], **options: Any) -> list[list[Match]]:
        """Every face of each image, largest first. It takes the options of `identify`."""
        return list(self._identify(images, Query(**options)))

    def explain(self, match: Match) -> "Figure":
        """Draw the evidence for a match of this gallery, as it was when the match was made."""
        from facerec.gallery.explanation import draw

        if match.evidence is None:
            raise InputError("this match has no face to explain")
        return draw(match, *match.evidence, self._contents)

    def _hold(self, contents: Contents) -> None:
        self._contents, self._classifier = contents, Classifier(contents)
        self._finder = Finder(contents.framing, contents.faces)

    def _enrolled_label(self, name: Label) -> Label:
        if (label := checked_label(name)) not in self._contents.names:
            raise InputError(f"{name} is not enrolled")
        return label

    def _identify(self, images: Iterable[ArrayLike], query: Query) -> Iterator[list[Match]]:
        """The faces of each image, largest first."""
        if not len(self):
            raise InputError("the gallery is empty; enrol someone first")
        finder, classifier, contents = self._finder, self._classifier, self._contents
        if contents.features.uses_embeddings:
            require_models()
        for batch in image_batches(map(checked_image, _several(images)), lambda image: image):
            # Solvers are cut short on purpose, once they have had time to settle the ranking.
            with quietly(), serial_opencv(), serial_blas():
                found = find_in_each(finder, batch, query.crop, query.n_jobs)
                faces = list(chain(*found))
                attempts = iter(classifier.attempts(faces, contents.first_features, query))
                matches = [_matches(classifier, islice(attempts, len(own)), query) for own in found]
            batch.clear()  # or it would be held while the next one is read
            yield from matches


def _matches(classifier: Classifier, attempts: Iterable[Attempt], query: Query) -> list[Match]:
    """For the faces of one photo."""
    kept = [
        _with_occlusion(classifier, attempt, query)
        for attempt in attempts
        if attempt.face.is_certain or classifier.decider.proves_a_face(attempt.evidence)
    ]
    matches = classifier.decider.matches([attempt.evidence for attempt in kept], query)
    return [
        replace(match, box=face.box, evidence=(face.pixels, evidence))
        for match, (face, evidence) in zip(matches, kept, strict=True)
    ]


def _with_occlusion(classifier: Classifier, attempt: Attempt, query: Query) -> Attempt:
    face, evidence = attempt
    if query.occlusion != "auto" or not evidence.features.has_directions:
        return attempt
    return Attempt(face, replace(evidence, occlusion=classifier.occlusion(face, evidence)))


def _several(images: Iterable[ArrayLike]) -> Iterable[ArrayLike]:
    """Let one image stand for a batch of one."""
    if isinstance(images, np.ndarray) and (
        images.ndim == 2 or (images.ndim == 3 and images.shape[2] in (1, 3))
    ):
        return [images]
    return images
