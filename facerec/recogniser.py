"""From images to evidence: where the faces are, which model to trust, and when to work harder.

Most probes are clean crops, which one batch of plain sparse coding settles. Only an image that
stays in doubt is searched for faces, aligned, or given to a robust model.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from facerec.features import describe
from facerec.geometry.alignment import Aligner, frames_around
from facerec.geometry.frames import cut, frame_at, resized
from facerec.geometry.framing import (
    BARELY_A_FACE,
    SURELY_A_CROP,
    faces_within,
    fills,
    has_shape_of,
    is_cut_like,
)
from facerec.geometry.template import Place, Template
from facerec.models.atoms import Atoms, Evidence
from facerec.models.cab import classify_cab
from facerec.models.calibration import confidence
from facerec.models.plain import classify_plain, occlusion_by_gradients
from facerec.models.reweighted import classify_reweighted, flat_misfit
from facerec.options import DEFAULT_THRESHOLD, Query
from imaging.picture import Array
from solvers.core.threads import serial_blas

# People to whose photos a doubtful face is aligned. More finds more, at a price in proportion.
_SHORTLIST = 4
# A face is speckled if its pixels jump this many times as much as the gallery's roughest do.
_SPECKLED = 2.0
_CALMING = 0.8  # the blur for grain, in pixels
# Below this share of the bar, a margin says less than even a doubtful robust model does.
_CLUELESS = 0.2
# Alignment lets a stranger look more like someone too, so its margin must be this much better.
_HANDICAP = 1.25
# A speckled image is a face if its residual is below this, and about that of flat grey or less.
_BETTER_THAN_CHANCE, _ABOUT = 0.99, 1.02
_BLANK = 1.5 / 255


class Sighting(NamedTuple):
    frame: Array | None  # None where the whole image is the face
    evidence: Evidence


class Recogniser:
    def __init__(self, atoms: Atoms, features: str, bar: float) -> None:
        self.atoms, self.features, self.bar = atoms, features, bar
        self._aligner = lru_cache(256)(lambda person: Aligner(atoms.faces_of(person)[:64]))

    @cached_property
    def template(self) -> Template:
        return Template(self.atoms.sample[:: -(-len(self.atoms.sample) // 150)])

    def sightings(
        self, photos: Sequence[Array], query: Query, *, crops: bool = False
    ) -> list[list[Sighting]]:
        """The faces of each grey photo, largest first. `crops` says that each is one face."""
        size = self.atoms.size
        shaped = [i for i, photo in enumerate(photos) if crops or has_shape_of(photo, size)]
        wholes = np.array([resized(photos[i], size) for i in shaped])
        as_crop = dict(zip(shaped, self._classify(wholes, query) if shaped else [], strict=True))
        with serial_blas():  # alignment's products are too small to share
            return [self._settle(p, as_crop.get(i), query, crops) for i, p in enumerate(photos)]

    def _settle(
        self, photo: Array, whole: Evidence | None, query: Query, is_crop: bool
    ) -> list[Sighting]:
        if not is_crop and (min(photo.shape) < 4 or np.ptp(photo) < _BLANK):
            return []
        likeness, sure = -1.0, False
        if whole:
            sure = self._is_sure(whole)
            likeness = self.template.likeness(whole.face)
            signs = sure + (likeness >= BARELY_A_FACE) + is_cut_like(photo, self.atoms.size)
            is_crop |= likeness >= SURELY_A_CROP or signs >= 2
        if not is_crop and (found := self._search(photo, whole, likeness, query)):
            return found
        if whole is None or not (is_crop or likeness >= BARELY_A_FACE or _is_buried_face(whole)):
            return []
        return [Sighting(None, whole if sure else self._second_look(photo, whole, query))]

    def _search(
        self, photo: Array, whole: Evidence | None, likeness: float, query: Query
    ) -> list[Sighting]:
        """The faces within an image, unless it is better read whole."""
        rival = whole if whole and whole.model == "gradient" and likeness >= BARELY_A_FACE else None

        def is_face(place: Place, seen: Evidence) -> bool:
            if self._is_sure(seen):
                return True
            if rival and (
                fills(photo, place.frame) or rival.residuals.min() < seen.residuals.min()
            ):
                return False
            return place.certain or seen.margin > self.bar / 2

        places = faces_within(self.template, photo, likeness)
        found = [(place, self._aligned(photo, place.frame, query)) for place in places]
        return [seen for place, seen in found if is_face(place, seen.evidence)]

    def _second_look(self, photo: Array, still: Evidence, query: Query) -> Evidence:
        """Under "auto", try a doubtful crop aligned."""
        if query.occlusion != "auto" or still.model != "gradient":
            return still
        upright = resized(photo, (photo.shape[1], round(photo.shape[1] * self._aspect)))
        frame = frame_at(upright.shape[1] / 2, upright.shape[0] / 2, upright.shape[1])
        moved = self._aligned(upright, frame, query, still).evidence
        return moved if moved.margin > _HANDICAP * still.margin else still

    def _aligned(
        self, photo: Array, frame: Array, query: Query, first: Evidence | None = None
    ) -> Sighting:
        """Align to each likely person, and keep the frame in which someone fits best."""
        size, widely = self.atoms.size, first is None
        first = first or self._rough(cut(photo, frame, size)[None], query)[0]
        starts = dict.fromkeys(first.ranking[:_SHORTLIST], frame)
        if widely and not self._is_sure(first):
            starts = self._best_starts(photo, frame)
        frames = [self._aligner(person).align(photo, start) for person, start in starts.items()]
        faces = np.array([cut(photo, aligned, size) for aligned in frames])
        tried = [first, *self._rough(faces, query)]
        residuals = np.array([evidence.residuals for evidence in tried])
        chosen = int(residuals.min(axis=1).argmin())
        # Each rival is judged in its own best frame too, or any stranger would gain a margin.
        evidence = replace(tried[chosen], residuals=residuals.min(axis=0), handicap=_HANDICAP)
        best = Sighting([frame, *frames][chosen], evidence)
        if query.occlusion in ("auto", "none") and self.features == "gradient":
            return best
        return Sighting(best.frame, self._classify(best.evidence.face[None], query)[0])

    def _best_starts(self, photo: Array, frame: Array) -> dict[int, Array]:
        """The people whose mean face is nearest in any frame about `frame`, each with that frame.

        Single photos would favour whoever was enrolled in the same light.
        """
        frames = frames_around(frame)
        views = np.array([cut(photo, near, self.atoms.size) for near in frames])
        cosines = describe(views, "gradient", 1) @ self.atoms.mean_gradients.T
        likely = np.argsort(-cosines.max(axis=0))[:_SHORTLIST]
        return {person: frames[cosines[:, person].argmax()] for person in likely}

    def _rough(self, faces: Array, query: Query) -> list[Evidence]:
        solver = None if query.occlusion == "cab" else query.solver
        return classify_plain(self.atoms, faces, self.features, solver, query.n_jobs)

    def _classify(self, faces: Array, query: Query) -> list[Evidence]:
        if query.occlusion == "cab":
            return classify_cab(self.atoms, faces, query.solver, query.n_jobs)
        if query.occlusion == "reweighted":
            return self._reweighted(faces, query)
        evidence = self._rough(faces, query)
        return self._with_more_effort(evidence, query) if query.occlusion == "auto" else evidence

    def _with_more_effort(self, evidence: list[Evidence], query: Query) -> list[Evidence]:
        """Gradients cope with all but speckle, and pixels with no occlusion at all.

        Speckle is grain, which a blur removes, or else corruption, which needs weights.
        """
        faces = np.array([found.face for found in evidence])
        doubtful = [i for i, found in enumerate(evidence) if not self._is_sure(found)]
        speckled = [i for i in doubtful if self._is_speckled(faces[i])]
        if self.features == "gradient":
            calmed = np.array([cv2.GaussianBlur(faces[i], (0, 0), _CALMING) for i in speckled])
            for i, found in zip(
                speckled, self._rough(calmed, query) if speckled else [], strict=True
            ):
                evidence[i] = found
            doubtful = [i for i in speckled if not self._is_sure(evidence[i])]
        for i, robust in zip(doubtful, self._reweighted(faces[doubtful], query), strict=True):
            if self._is_sure(robust) or (
                i in speckled and evidence[i].margin < _CLUELESS * self.bar
            ):
                evidence[i] = robust
        return evidence

    def _reweighted(self, faces: Array, query: Query) -> list[Evidence]:
        if not len(faces):
            return []
        hints = [np.zeros_like(face) for face in faces]
        if smooth := [i for i, face in enumerate(faces) if not self._is_speckled(face)]:
            rough = classify_plain(self.atoms, faces[smooth], "gradient", None, query.n_jobs)
            for i, evidence in zip(smooth, rough, strict=True):
                hints[i] = occlusion_by_gradients(self.atoms, evidence)
        return classify_reweighted(self.atoms, faces, hints, query.solver, query.n_jobs)

    def with_occlusion(self, evidence: Evidence, query: Query) -> Evidence:
        if evidence.model != "gradient" or query.occlusion == "none":
            return evidence
        return replace(evidence, occlusion=occlusion_by_gradients(self.atoms, evidence))

    def _is_sure(self, evidence: Evidence) -> bool:
        return confidence(evidence, self.bar) >= DEFAULT_THRESHOLD

    def _is_speckled(self, face: Array) -> bool:
        return _roughness(face) > _SPECKLED * self._usual_roughness

    @cached_property
    def _usual_roughness(self) -> float:
        return float(np.quantile([_roughness(face) for face in self.atoms.sample[::6]], 0.9))

    @property
    def _aspect(self) -> float:
        return self.atoms.size[1] / self.atoms.size[0]


def _is_buried_face(evidence: Evidence) -> bool:
    return evidence.model == "reweighted" and (
        evidence.residuals.min() < min(_BETTER_THAN_CHANCE, _ABOUT * flat_misfit(evidence.face))
    )


def _roughness(face: Array) -> float:
    return float(np.quantile(np.abs(np.diff(face, n=2, axis=0)), 0.7))
