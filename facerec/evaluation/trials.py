"""Running a protocol, and scoring it."""

import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from facerec.databases.loading import Photo
from facerec.enrolment import sittings_of
from facerec.evaluation.damage import Damage
from facerec.evaluation.protocols import require_protocol, split
from facerec.gallery import Gallery
from facerec.geometry.frames import box_of, grey, resized
from facerec.geometry.framing import are_photos
from facerec.match import Match
from facerec.options import Query, Training
from imaging.errors import InputError
from imaging.picture import Array

_STRANGERS_PASSED = 0.01


@dataclass(frozen=True)
class Experiment:
    photos: Sequence[Photo]
    database: str | None
    protocol: str = "half"
    damage: Damage = field(default_factory=Damage)
    repeats: int = 1
    seed: int = 0
    every: int = 1  # use one probe in this many

    def run(self, training: Training, queries: Sequence[Query]) -> list[dict[str, Any]]:
        """One record for each query. Repeat i uses the seed `seed` + i."""
        require_protocol(self.protocol, self.database)
        trials = [list(self._trial(training, queries, self.seed + i)) for i in range(self.repeats)]
        return [_summary(scores) for scores in zip(*trials, strict=True)]

    def _trial(
        self, training: Training, queries: Sequence[Query], seed: int
    ) -> Iterator[dict[str, Any]]:
        rng = np.random.default_rng(seed)
        enrolled, probed = split(self.photos, self.protocol, self.database, rng)
        probed = probed[:: self.every]
        if not len(enrolled) or not len(probed):
            raise InputError(f"these photos are too few for the {self.protocol} protocol")
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            sittings = sittings_of(self.photos[i][:3] for i in enrolled)
            crops = not are_photos(sittings)
            gallery = Gallery._train(sittings, training, queries[0].n_jobs)
        probes = [self._probe(self.photos[i].pixels, gallery, crops, rng) for i in probed]
        truth = [self.photos[i].label for i in probed]
        for query in queries:
            next(gallery._find(probes[:1], query, crops))  # compile and factorise off the clock
            start = time.perf_counter()
            found = [
                faces[0] if faces else Match() for faces in gallery._find(probes, query, crops)
            ]
            seconds = time.perf_counter() - start
            yield {
                "protocol": self.protocol,
                "features": training.features,
                "size": list(gallery.size),
                "occlusion": query.occlusion,
                "solver": query.solver or ("dalm" if query.occlusion == "cab" else "bmpl"),
                "gallery": len(gallery),
                "probes": len(probes),
                "ms_per_probe": 1000 * seconds / len(probes),
            } | _scores(found, truth, gallery)

    def _probe(
        self, pixels: Array, gallery: Gallery, crop: bool, rng: np.random.Generator
    ) -> Array:
        if self.damage == Damage():
            return pixels
        photo = grey(pixels)
        box = 0, 0, photo.shape[1], photo.shape[0]
        if not crop and (places := gallery._recogniser.template.find_faces(photo)):
            box = box_of(places[0].frame, gallery.size, photo.shape)
        if crop:
            return self.damage.spoil(resized(self.damage.move(photo, box, rng), gallery.size), rng)
        face = np.s_[box[1] : box[1] + box[3], box[0] : box[0] + box[2]]
        photo[face] = self.damage.spoil(photo[face], rng)
        return self.damage.move(photo, box, rng)


def _scores(matches: list[Match], truth: list[str], gallery: Gallery) -> dict[str, float | None]:
    """Percentages. With strangers, accuracy is at the threshold that 1% of them pass."""
    known = np.isin(truth, list(gallery.people))
    nearest = np.array([match.candidates[0].label if match.candidates else "" for match in matches])
    named, right = np.array([match.label is not None for match in matches]), nearest == truth
    listed = [label in dict(match.candidates) for match, label in zip(matches, truth, strict=True)]
    accurate, strangers_named = right, None
    if not known.all():
        sureness = np.array([match.confidence for match in matches])
        accurate = right & (sureness > np.quantile(sureness[~known], 1 - _STRANGERS_PASSED))
        strangers_named = 100 * named[~known].mean()
    return {
        "accuracy": 100 * accurate[known].mean(),
        "top_accuracy": 100 * np.array(listed)[known].mean(),
        "named_right": 100 * (right & named)[known].mean(),
        "strangers_named": strangers_named,
    }


def _summary(trials: Sequence[dict[str, Any]]) -> dict[str, Any]:
    means = {
        key: round(float(np.mean([trial[key] for trial in trials])), 3)
        for key, value in trials[0].items()
        if isinstance(value, float)
    }
    spread = float(np.std([trial["accuracy"] for trial in trials]))
    return trials[0] | means | {"accuracy_std": round(spread, 3), "repeats": len(trials)}
