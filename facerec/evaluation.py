"""Evaluating: which photos a protocol enrols, what is done to its probes, and the scores."""

import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import cv2
import numpy as np

from facerec.classify.coding import default_solver
from facerec.databases.photos import LabelledPhoto
from facerec.gallery.api import Gallery
from facerec.gallery.screening import TrainingPhotoWarning
from facerec.images import grey, off_centre, resized
from facerec.match import Match
from facerec.options import Query, Training
from imaging.errors import InputError
from imaging.files.picture import Array

_SUBSET_LIMITS = (12, 26, 52, 78)  # degrees between the light and the camera
# Under `watchlist`, a person needs the first number of photos, and the second is enrolled.
_WATCHED_PHOTOS = 10
_ENROLLED_PHOTOS = 5

# With `misalign` F, a probe also turns by up to F times this, and changes size by up to F.
_MAX_DEGREES = 150

_FALSE_ACCEPT_RATE = 0.01
# The other protocols always split the photos in the same way.
RANDOM_PROTOCOLS = ("half", "strangers")


@dataclass(frozen=True)
class _FixedSplit:
    """A database's protocol: the kind of each shot, and the kinds that go to either side."""

    database: str
    kind: Callable[[str], int]
    gallery: Sequence[int]
    probes: Sequence[int]


def light_subset(shot: str) -> int:
    """The subset, 1 to 5, of a Yale B shot such as "a+0035e-0020"."""
    azimuth, elevation = (math.radians(int(angle)) for angle in shot[1:].split("e"))
    angle = math.degrees(math.acos(math.cos(azimuth) * math.cos(elevation)))
    return 1 + sum(angle > limit for limit in _SUBSET_LIMITS)


_UNDISGUISED = (1, 2, 3, 4, 14, 15, 16, 17)
_FIXED = {
    "subsets": _FixedSplit("yaleb", light_subset, (1, 2), (3,)),
    "extreme": _FixedSplit("yaleb", light_subset, (1,), (5,)),
    "days": _FixedSplit("ar", int, range(1, 8), range(14, 21)),
    "sunglasses": _FixedSplit("ar", int, _UNDISGUISED, (8, 21)),
    "scarf": _FixedSplit("ar", int, _UNDISGUISED, (11, 24)),
    "disguises": _FixedSplit("ar", int, _UNDISGUISED, (*range(8, 14), *range(21, 27))),
}


def require_protocol(protocol: str, database: str | None) -> None:
    fitting = ["half", "strangers", "watchlist"]
    fitting += [name for name, fixed in _FIXED.items() if fixed.database == database]
    if protocol not in fitting:
        raise InputError(
            f"the protocols for these faces are {', '.join(fitting)}; not {protocol!r}"
        )


def split(
    photos: Sequence[LabelledPhoto], protocol: str, database: str | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The indices of the gallery and of the probes."""
    labels = np.array([photo.label for photo in photos])
    if protocol == "half":
        return random_split(labels, 0.5, rng)
    if protocol == "strangers":
        gallery, probes = split(photos, "days" if database == "ar" else "half", database, rng)
        people = rng.permutation(np.unique(labels))
        return gallery[np.isin(labels[gallery], people[: round(2 * len(people) / 3)])], probes
    if protocol == "watchlist":
        return watchlist(labels)
    if not all(photo.shot for photo in photos):
        raise InputError(f"the {protocol} protocol needs the file names, which a MATLAB file lacks")
    fixed = _FIXED[protocol]
    kinds = [fixed.kind(photo.shot) for photo in photos]
    enrolled, probed = np.isin(kinds, fixed.gallery), np.isin(kinds, fixed.probes)
    return np.flatnonzero(enrolled), np.flatnonzero(probed)


def watchlist(labels: Array) -> tuple[Array, Array]:
    """The first few photos of each person who has many; their others, and every lone photo."""
    _, people, counts = np.unique(labels, return_inverse=True, return_counts=True)
    enrolled = np.zeros(len(labels), bool)
    for person in np.flatnonzero(counts >= _WATCHED_PHOTOS):
        enrolled[np.flatnonzero(people == person)[:_ENROLLED_PHOTOS]] = True
    probed = ~enrolled & ((counts[people] >= _WATCHED_PHOTOS) | (counts[people] == 1))
    return np.flatnonzero(enrolled), np.flatnonzero(probed)


def random_split(labels: Array, fraction: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """That fraction of each person's photos, rounded down but at least one; and the rest."""
    enrolled = np.zeros(len(labels), bool)
    for person in np.unique(labels):
        own = np.flatnonzero(labels == person)
        enrolled[rng.choice(own, max(1, int(fraction * len(own))), replace=False)] = True
    return np.flatnonzero(enrolled), np.flatnonzero(~enrolled)


@dataclass(frozen=True)
class Damage:
    corrupt: float = 0.0  # the fraction of pixels that get uniform random values
    block: float = 0.0  # the fraction of the face under a square, unrelated picture
    noise: float = 0.0  # the standard deviation of Gaussian noise, where white is 1
    misalign: float = 0.0  # the largest shift, as a fraction of the face's width

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 <= value <= 1:
                raise InputError(f"{name} must be from 0 to 1, not {value}")

    def apply(self, face: Array, rng: np.random.Generator) -> Array:
        """Damage a face that is already at the gallery's size, with values from 0 to 1."""
        face, (height, width) = face.copy(), face.shape
        if self.block:
            across = min(round(math.sqrt(self.block * face.size)), width)
            down = min(round(self.block * face.size / max(across, 1)), height)
            top, left = rng.integers(height - down + 1), rng.integers(width - across + 1)
            if across and down:
                face[top : top + down, left : left + across] = resized(_occluder(), (across, down))
        if self.noise:
            face += rng.normal(0, self.noise, face.shape)
        corrupted = rng.choice(face.size, round(self.corrupt * face.size), replace=False)
        face.flat[corrupted] = rng.random(len(corrupted))
        return face

    def move(self, photo: Array, box: tuple[int, int, int, int], rng: np.random.Generator) -> Array:
        """Shift, turn and scale a photo about the face in `box`."""
        if not self.misalign:
            return photo
        x, y, width, height = box
        across, down, turn, growth = rng.uniform(-self.misalign, self.misalign, 4)
        motion = cv2.getRotationMatrix2D(
            (x + width / 2, y + height / 2), _MAX_DEGREES * turn, 1 + growth
        )
        motion[:, 2] += across * width, down * width
        return cv2.warpAffine(photo, motion, photo.shape[::-1], borderMode=cv2.BORDER_REPLICATE)


@functools.cache
def _occluder() -> Array:
    """A cat's face stands in for the baboon of the papers, which is not free to ship."""
    from skimage.data import chelsea

    return chelsea()[:, 75:375].mean(axis=2, dtype=np.float32) / 255


@dataclass(frozen=True)
class Experiment:
    photos: Sequence[LabelledPhoto]
    database: str | None
    protocol: str = "half"
    damage: Damage = field(default_factory=Damage)
    repeats: int = 1
    seed: int = 0
    every: int = 1  # use one probe in this many
    n_tests: int = 0  # under the protocol "test", the last so many photos are the probes

    def run(self, training: Training, queries: Sequence[Query]) -> list[dict[str, Any]]:
        """One record for each query. Repeat i uses the seed `seed` + i."""
        if self.protocol != "test":
            require_protocol(self.protocol, self.database)
        trials = [list(self._trial(training, queries, self.seed + i)) for i in range(self.repeats)]
        return [_summary(scores) for scores in zip(*trials, strict=True)]

    def _trial(
        self, training: Training, queries: Sequence[Query], seed: int
    ) -> Iterator[dict[str, Any]]:
        rng = np.random.default_rng(seed)
        if self.protocol == "test":
            enrolled, probed = np.split(
                np.arange(len(self.photos)), [len(self.photos) - self.n_tests]
            )
        else:
            enrolled, probed = split(self.photos, self.protocol, self.database, rng)
        probed = probed[:: self.every]
        if not len(enrolled) or not len(probed):
            raise InputError(f"these photos are too few for the {self.protocol} protocol")
        images, labels = zip(*(self.photos[i][:2] for i in enrolled), strict=True)
        with warnings.catch_warnings(action="ignore", category=TrainingPhotoWarning):
            boxes = [self.photos[i].box for i in enrolled]
            options = asdict(training.for_database(self.database))
            gallery = Gallery.from_images(
                images, labels, boxes=boxes, n_jobs=queries[0].n_jobs, **options
            )
        probes = self._damaged([self.photos[i].pixels for i in probed], gallery, queries[0], rng)
        truth = [self.photos[i].label for i in probed]
        if gallery.people.keys().isdisjoint(truth):
            raise InputError("none of the probes is of a person who is enrolled")
        for query in queries:
            self._subjects(gallery, probes[:1], query)  # compile and factorise off the clock
            start = time.perf_counter()
            found = self._subjects(gallery, probes, query)
            seconds = time.perf_counter() - start
            usual_solver = "dalm" if query.occlusion == "cab" else default_solver(len(gallery))
            yield {
                "protocol": self.protocol,
                "features": gallery.features,
                "size": list(gallery.size),
                "occlusion": query.occlusion,
                "solver": query.solver or usual_solver,
                "gallery": len(enrolled),
                "probes": len(probes),
                "ms_per_probe": 1000 * seconds / len(probes),
            } | scores(found, truth, gallery, at_one_percent=self.protocol == "strangers")

    def _subjects(self, gallery: Gallery, probes: list[Array], query: Query) -> list[Match]:
        """The face of each probe that its label is about: the largest, or in LFW the central."""
        if self.database == "lfw" or self.protocol == "watchlist":
            found = gallery.identify_all(probes, **asdict(query))
            return list(map(central_face, found, probes))
        return gallery.identify(probes, **asdict(query))

    def _damaged(
        self, probes: list[Array], gallery: Gallery, query: Query, rng: np.random.Generator
    ) -> list[Array]:
        """A crop is damaged at the gallery's size, as in the papers; a photo, on its face."""
        if self.damage == Damage():
            return probes
        quick, damaged = Query(occlusion="none", n_jobs=query.n_jobs, crop=query.crop), []
        for pixels, clean in zip(probes, self._subjects(gallery, probes, quick), strict=True):
            photo, whole = grey(pixels), (0, 0, pixels.shape[1], len(pixels))
            if (box := clean.box or whole) == whole:
                face = resized(self.damage.move(photo, box, rng), gallery.size)
                damaged.append(self.damage.apply(face, rng))
            else:
                place = np.s_[box[1] : box[1] + box[3], box[0] : box[0] + box[2]]
                photo[place] = self.damage.apply(photo[place], rng)
                damaged.append(self.damage.move(photo, box, rng))
        return damaged


def central_face(faces: Sequence[Match], image: Array) -> Match:
    def distance(face: Match) -> float:
        return off_centre(face.box or (0, 0, 0, 0), image.shape)

    return min(faces, key=distance, default=Match())


def scores(
    matches: list[Match], truth: list[str], gallery: Gallery, *, at_one_percent: bool = False
) -> dict[str, float | None]:
    """Percentages. Accuracy is at rank 1, or at the threshold that 1% of strangers pass."""
    known = np.isin(truth, list(gallery.people))
    nearest = np.array([match.candidates[0].label if match.candidates else "" for match in matches])
    named, right = np.array([match.label is not None for match in matches]), nearest == truth
    listed = [label in dict(match.candidates) for match, label in zip(matches, truth, strict=True)]
    accurate = right
    if at_one_percent and not known.all():
        confidences = np.array([match.confidence for match in matches])
        accurate = right & (confidences > np.quantile(confidences[~known], 1 - _FALSE_ACCEPT_RATE))
    return {
        "accuracy": 100 * accurate[known].mean(),
        "top_accuracy": 100 * np.array(listed)[known].mean(),
        "named_right": 100 * (right & named)[known].mean(),
        "strangers_named": None if known.all() else 100 * named[~known].mean(),
    }


def _summary(trials: Sequence[dict[str, Any]]) -> dict[str, Any]:
    means = {
        key: round(float(np.mean([trial[key] for trial in trials])), 3)
        for key, value in trials[0].items()
        if isinstance(value, float)
    }
    spread = float(np.std([trial["accuracy"] for trial in trials]))
    return trials[0] | means | {"accuracy_std": round(spread, 3), "repeats": len(trials)}
