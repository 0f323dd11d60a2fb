"""The gallery: the enrolled people, and everything that can be done with them."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from facerec.enrolment import arranged, checked_label, sittings_of, stored
from facerec.geometry.frames import box_of, grey, within_side
from facerec.geometry.framing import Sitting, frame_like, frame_new_gallery
from facerec.match import Candidate, Label, Match
from facerec.models.atoms import Atoms
from facerec.models.calibration import calibrate, concentration, confidence
from facerec.options import DEFAULT_THRESHOLD, Query, Training
from facerec.recogniser import Recogniser, Sighting
from facerec.storage import Contents, read_gallery, write_gallery
from imaging.errors import InputError
from imaging.picture import Array
from solvers import ConvergenceWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Probes are solved together until they come to this many images or pixels.
_BATCH_IMAGES, _BATCH_PIXELS = 512, 2**25
_PROBE_SIDE = 1600


class Gallery:
    """Enrolled faces. Make one with `from_images` or `load`.

    Examples
    --------
    >>> from facerec import load_database
    >>> images, labels = load_database("orl")
    >>> gallery = Gallery.from_images(images[::2], labels[::2])
    >>> gallery.identify(images[11:12])[0].label
    's2'
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._made: Recogniser | None = None

    @classmethod
    def from_images(
        cls,
        images: Iterable[ArrayLike],
        labels: Iterable[Label],
        *,
        size: tuple[int, int] | None = None,
        downsample: float | None = None,
        features: str = "gradient",
        n_jobs: int | None = None,
    ) -> "Gallery":
        """Enrol people from tight crops or from whole photos.

        Parameters
        ----------
        images : iterable of arrays
            Grey or RGB, of any sizes. One with no face is skipped, with a warning.
        labels : iterable of str or int
        size : (width, height), optional
            Of the stored faces; by default, about 3,000 pixels.
        downsample : float, optional
            In place of `size`: a share of the faces' own width and height.
        features : {"gradient", "pixels"}
            Gradient directions withstand light and disguise; pixels are what the papers use.
        n_jobs : int, optional
        """
        training, labels = Training(size, downsample, features), list(labels)
        if isinstance(images, Sequence | np.ndarray) and len(images) != len(labels):
            raise InputError(f"there are {len(images)} images, but {len(labels)} labels")
        pairs = enumerate(zip(images, labels, strict=True))
        sittings = sittings_of((image, label, f"image {i}") for i, (image, label) in pairs)
        return cls._train(sittings, training, n_jobs)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Gallery":
        """Open a saved gallery. Nothing in the file is ever executed."""
        return cls(read_gallery(Path(path)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically, that its owner alone can read."""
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
        return self._contents.faces.shape[2], self._contents.faces.shape[1]

    @property
    def features(self) -> str:
        return self._contents.features

    def __len__(self) -> int:
        return len(self._contents.faces)

    def __repr__(self) -> str:
        return f"Gallery({len(self.people)} people, {len(self)} faces, {self.features})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Gallery, (self._contents,)

    def enroll(self, name: Label, images: Iterable[ArrayLike], *, n_jobs: int | None = None) -> int:
        """Add photos of a new or a known person, and return how many had a face."""
        named = ((image, name, f"image {i}") for i, image in enumerate(_several(images)))
        return self._enroll(sittings_of(named), n_jobs)

    def remove(self, name: Label, *, n_jobs: int | None = None) -> int:
        """Forget a person, and return how many photos went."""
        contents, label = self._contents, checked_label(name)
        if label not in contents.names:
            raise InputError(f"{name} is not enrolled")
        kept = contents.people != contents.names.index(label)
        labels = [contents.names[person] for person in contents.people[kept]]
        if not labels:
            self._refill(contents.faces[:0], contents.people[:0], (), n_jobs)
        else:
            self._refill(
                *arranged(list(contents.faces[kept]), labels, [None] * len(labels)), n_jobs
            )
        return len(kept) - len(labels)

    def identify(
        self,
        images: Iterable[ArrayLike],
        *,
        top: int = 5,
        threshold: float = DEFAULT_THRESHOLD,
        solver: str | None = None,
        occlusion: str = "auto",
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
            "auto" tries the plain model, and works harder only when in doubt.
        n_jobs : int, optional
        """
        found = self._find(_several(images), Query(top, threshold, solver, occlusion, n_jobs))
        return [faces[0] if faces else Match() for faces in found]

    def identify_all(self, images: Iterable[ArrayLike], **options: Any) -> list[list[Match]]:
        """Every face of each image, largest first. It takes the options of `identify`."""
        return list(self._find(_several(images), Query(**options)))

    def explain(self, match: Match) -> "Figure":
        """Draw the evidence for a match of this gallery, as it was when the match was made."""
        from facerec.explanation import draw

        if match._evidence is None:
            raise InputError("this match has no face to explain")
        return draw(match, match._evidence, self._recogniser.atoms, self._contents.names)

    @classmethod
    def _train(cls, sittings: list[Sitting], training: Training, n_jobs: int | None) -> "Gallery":
        gallery = cls(Contents(np.empty((0, 0, 0)), np.empty(0, int), (), training.features, 1.0))
        gallery._add(sittings, frame_new_gallery(sittings, training), n_jobs)
        return gallery

    def _enroll(self, sittings: list[Sitting], n_jobs: int | None) -> int:
        if not len(self):
            return self._add(sittings, frame_new_gallery(sittings, Training(self.size)), n_jobs)
        recogniser, names, label = self._recogniser, self._contents.names, sittings[0].label
        known = label in names
        own = recogniser.atoms.faces_of(names.index(label))[:64] if known else None
        faces = [frame_like(recogniser.template, one, self.size, own) for one in sittings]
        return self._add(sittings, faces, n_jobs)

    def _add(self, sittings: list[Sitting], faces: list[Array | None], n_jobs: int | None) -> int:
        """Enrol the faces, and empty both lists: calibration needs the memory that they hold."""
        old, new = self._contents, []
        for face, sitting in zip(faces, sittings, strict=True):
            if face is None:
                warnings.warn(f"skipped {sitting.name}: no face found", stacklevel=4)
            else:
                new.append((stored(face), sitting.label, sitting.name))
        sittings.clear()
        faces.clear()
        if not new:
            raise InputError("no face was found to enrol")
        kept = [(face, old.names[i], None) for face, i in zip(old.faces, old.people, strict=True)]
        self._refill(*arranged(*zip(*kept, *new, strict=True)), n_jobs)
        return len(new)

    def _refill(self, faces: Array, people: Array, names: tuple, n_jobs: int | None) -> None:
        made, bar = None, 1.0
        if names:
            atoms = Atoms(faces, people)
            bar = round(calibrate(atoms, self.features, n_jobs), 6)
            made = Recogniser(atoms, self.features, bar)
        self._contents, self._made = Contents(faces, people, names, self.features, bar), made

    @property
    def _recogniser(self) -> Recogniser:
        if not len(self):
            raise InputError("the gallery is empty; enrol someone first")
        if self._made is None:
            faces, people, _, features, bar = self._contents
            self._made = Recogniser(Atoms(faces, people), features, bar)
        return self._made

    def _find(
        self, images: Iterable[ArrayLike], query: Query, crops: bool = False
    ) -> Iterator[list[Match]]:
        for batch in _batches(images):
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                found = self._recogniser.sightings([p for p, _ in batch], query, crops=crops)
            for (photo, shape), sightings in zip(batch, found, strict=True):
                yield [
                    self._match(seen, shape[1] / photo.shape[1], shape, query) for seen in sightings
                ]

    def _match(self, seen: Sighting, zoom: float, shape: tuple[int, ...], query: Query) -> Match:
        recogniser, names = self._recogniser, self._contents.names
        evidence = recogniser.with_occlusion(seen.evidence, query)
        scores = np.clip(1 - evidence.residuals, 0, 1)
        nearest = tuple(
            Candidate(names[i], float(scores[i])) for i in evidence.ranking[: query.top]
        )
        sureness = confidence(evidence, recogniser.bar)
        box = 0, 0, shape[1], shape[0]
        return Match(
            label=nearest[0].label if sureness >= query.threshold else None,
            confidence=sureness,
            box=box if seen.frame is None else box_of(zoom * seen.frame, self.size, shape),
            occluded=None if evidence.occlusion is None else float(evidence.occlusion.mean()),
            candidates=nearest,
            sci=concentration(evidence, recogniser.atoms),
            _evidence=evidence,
        )


def _several(images: Iterable[ArrayLike]) -> Iterable[ArrayLike]:
    """Let one image stand for a batch of one."""
    if isinstance(images, np.ndarray) and (
        images.ndim == 2 or (images.ndim == 3 and images.shape[2] in (1, 3))
    ):
        return [images]
    return images


def _batches(images: Iterable[ArrayLike]) -> Iterator[list[tuple[Array, tuple[int, ...]]]]:
    """Grey photos of a bounded size, each with its shape as it came."""
    batch, pixels = [], 0
    for image in images:
        photo = grey(image)
        batch.append((within_side(photo, _PROBE_SIDE), photo.shape))
        pixels += batch[-1][0].size
        if len(batch) == _BATCH_IMAGES or pixels >= _BATCH_PIXELS:
            yield batch
            batch, pixels = [], 0
    if batch:
        yield batch
