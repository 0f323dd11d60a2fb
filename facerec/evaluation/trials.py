"""Running a protocol, and scoring it."""

import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from facerec.classify.coding import default_solver
from facerec.databases.photos import LabelledPhoto
from facerec.evaluation.damage import Damage
from facerec.evaluation.protocols import require_protocol, split
from facerec.frames import off_centre
from facerec.gallery.api import Gallery
from facerec.gallery.screening import TrainingPhotoWarning
from facerec.images import grey, resized
from facerec.match import Match
from facerec.options import Query, Training
from imaging.errors import InputError
from imaging.files.picture import Array

_FALSE_ACCEPT_RATE = 0.01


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
