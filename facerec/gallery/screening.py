"""Which faces are enrolled: the named person's in each image, unless it is repeated, poor, or filed
under the wrong name."""

import hashlib
import math
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from facerec.describe import Features, unit_rows
from facerec.find.finder import Finder
from facerec.find.framing import MIN_QUALITY, FoundFace
from facerec.find.photo import SearchedPhoto
from facerec.gallery.contents import Entry, face_digest
from facerec.images import Box, off_centre
from facerec.match import Label
from imaging.errors import InputError
from imaging.files.picture import Array
from solvers.runtime import spans

Boxes = Iterable[Sequence[float] | None]

_MAX_PHOTOS = 64  # of a person's, to compare each face with
# How much more the most prominent face of a photo counts than the others. It settles a tie
# between two people who are in every photo.
_PROMINENCE_BONUS = 0.2
_CLOSE_SECOND = 0.8  # the fraction of the chosen face's agreement that makes the choice a guess

# Cosines between embeddings. A photo is out of place if its median with the person's others is
# below the first, and looks like another person from the second. One person's are about 0.65
# and two people's 0.1; a higher first catches more, and starts to blame profiles and shadows.
_MIN_AGREEMENT = 0.26
_LOOKALIKE = 0.55
# It is left out only if the others' median with each other is this, so that they are one person.
_CONSENSUS = 0.4
# Gradients say less. A photo is out of place if another person's mean face is this many times
# as near as its own person's, and at least this near, once the mean of all faces is taken out.
# That catches about two in three, and blames at most one correct studio photo in 300.
_OTHER_RATIO = 4
_OTHER_COSINE = 0.35
# These bound the time and the memory for a large gallery.
_MAX_OTHERS = 64
_MAX_SUSPECTS = 1000
_ROWS_AT_ONCE = 256


class TrainingPhoto(NamedTuple):
    pixels: Array
    label: Label
    source: str  # what messages call it
    box: Box | None  # of the person's face, if it is known

    @property
    def digest(self) -> int:
        hashed = hashlib.sha256(np.ascontiguousarray(self.pixels).data)
        hashed.update(repr((self.pixels.shape, self.box)).encode())
        return int.from_bytes(hashed.digest()[:8])


def checked_label(label: object) -> Label:
    """MATLAB's labels come as a column, often of floats: each is an array of one whole number."""
    while isinstance(label, np.ndarray | list) and np.size(label) == 1:
        label = np.asarray(label).item()
    if isinstance(label, Integral) or (isinstance(label, Real) and float(label).is_integer()):
        return int(label)  # type: ignore[call-overload]
    if not isinstance(label, str) or not label.strip():
        raise InputError(f"a name must be some text or a whole number, not {label!r}")
    return unicodedata.normalize("NFC", str(label))


def training_photos(
    labelled: Iterable[tuple[ArrayLike, object]],
    sources: Iterable[object] | None,
    boxes: Boxes | None,
) -> Iterator[TrainingPhoto]:
    """Take (image, label) pairs one at a time. Blank images are left out."""
    names, places = iter(() if sources is None else sources), iter(() if boxes is None else boxes)
    any_usable = False
    for number, (image, label) in enumerate(labelled):
        photo, source = SearchedPhoto(image), str(next(names, f"image {number}"))
        box = _checked_box(next(places, None))
        if photo.is_blank:
            warn_about_photo(f"skipped {source}: it is blank")
        else:
            any_usable = True
            yield TrainingPhoto(photo.pixels, checked_label(label), source, box)
    if not any_usable:
        raise InputError("there is no usable photo to enrol")


def _checked_box(box: Sequence[float] | None) -> Box | None:
    if box is None:
        return None
    if np.shape(box) != (4,) or not np.isfinite(box).all() or min(box[2:]) <= 0:
        raise InputError(f"a box must be x, y, width and height, or None; not {box!r}")
    x, y, width, height = (round(float(value)) for value in box)
    return x, y, width, height


class Choice(NamedTuple):
    face: int
    is_guess: bool


def candidates_in(photo: TrainingPhoto, faces: list[FoundFace], finder: Finder) -> list[FoundFace]:
    """The faces that may be the named person's, the most prominent first."""
    if photo.box is None:
        certain = (face for face in faces if face.is_certain)
        return sorted(certain, key=lambda face: -_prominence(face.box, photo.pixels.shape))
    if tagged := _face_at(photo.box, faces):
        return tagged
    # A search of the whole photo misses small faces, so look again near the tag.
    x, y, width, height = photo.box
    left, top = max(x - width, 0), max(y - height, 0)
    near = photo.pixels[top : max(y + 2 * height, 0), left : max(x + 2 * width, 0)]
    return _face_at(
        (x - left, y - top, width, height), finder.find(SearchedPhoto(near)) if near.size else []
    )


def _face_at(box: Box, faces: list[FoundFace]) -> list[FoundFace]:
    """The face nearest to a box, if the centre of either lies within the other."""

    def distance(face: FoundFace) -> float:
        offset = np.add(face.box[:2], np.divide(face.box[2:], 2)) - box[:2] - np.divide(box[2:], 2)
        return float(np.max(2 * np.abs(offset) / np.maximum(np.maximum(face.box[2:], box[2:]), 1)))

    return [face for face in sorted(faces, key=distance)[:1] if distance(face) < 1]


def _prominence(box: Box, shape: tuple[int, ...]) -> float:
    """People put their subject large, and near the middle."""
    width, height = box[2:]
    distance = 2 * off_centre(box, shape) / max(shape[:2])
    return math.sqrt(width * height) * math.exp(-(distance**2))


def choose(photos: Sequence[Array], known: Array) -> list[Choice]:
    """The face of each photo that agrees with the person's other photos.

    Each photo is its faces' unit vectors, the most prominent first. `known` has the vectors of
    the person's faces that are enrolled already.
    """
    if len(photos) == 1 and not len(known):
        return [Choice(0, len(photos[0]) > 1)]
    votes = np.zeros((len(photos), known.shape[1]), np.float32)
    if not len(known):
        sample = np.arange(len(photos))[:: -(-len(photos) // _MAX_PHOTOS)]
        anchor = _most_recurrent([photos[i] for i in sample])
        votes[sample] = [photos[i][np.argmax(photos[i] @ anchor)] for i in sample]
    total, choices = votes.sum(axis=0) + known.sum(axis=0), []
    for i, faces in enumerate(photos):
        best = int(np.argmax(faces @ (total - votes[i])))
        others = [known, *(other for j, other in enumerate(photos[:_MAX_PHOTOS]) if j != i)]
        choices.append(Choice(best, len(faces) > 1 and _has_close_second(faces, best, others)))
    return choices


def _most_recurrent(photos: Sequence[Array]) -> Array:
    faces = np.vstack(photos)
    support = np.zeros(len(faces))
    for own in photos:
        weights = 1 + _PROMINENCE_BONUS / (1 + np.arange(len(own)))
        support += (faces @ own.T * weights).max(axis=1)
    return faces[support.argmax()]


def _has_close_second(faces: Array, best: int, others: Sequence[Array]) -> bool:
    """Whether another of the faces recurs in the other photos about as well."""
    support = np.sum([(faces @ other.T).max(axis=1) for other in others if len(other)], axis=0)
    return bool(np.delete(support, best).max() > _CLOSE_SECOND * support[best])


class TrainingPhotoWarning(UserWarning):
    """One photo was skipped, or deserves a look."""


class RepeatedPhotoWarning(TrainingPhotoWarning):
    """A photo was skipped since that person has it already."""


def warn_about_photo(message: str, kind: type[Warning] = TrainingPhotoWarning) -> None:
    warnings.warn(message, kind, stacklevel=2)


def screened(entries: list[Entry], features: Features, drops_misfiled: bool) -> list[Entry]:
    """The entries to keep, with a warning on each suspect one. Only a new face has a source."""
    entries = _without_repeats(_without_poor_faces(entries))
    remarks, misfiled = dict(_under_two_names(entries)), set[int]()
    if features.uses_embeddings:
        for i, remark, is_sure in _by_embeddings(entries):
            remarks.setdefault(i, remark)
            if is_sure and drops_misfiled:
                misfiled.add(i)
    elif features.has_directions:
        rows = features.vectors_of(np.array([entry.face for entry in entries]))
        remarks = dict(_by_gradients(entries, rows)) | remarks
    for i, remark in sorted(remarks.items()):
        if i in misfiled:
            warn_about_photo(
                f"skipped {entries[i].source}: it {remark}; enroll adds it if it is theirs"
            )
        else:
            warn_about_photo(f"{entries[i].source} {remark}")
    return [entry for i, entry in enumerate(entries) if i not in misfiled]


def _without_poor_faces(entries: list[Entry]) -> list[Entry]:
    """Leave out new faces of low quality; but a gallery of nothing better keeps what it has."""
    minimum, kept = min(MIN_QUALITY, max(entry.quality for entry in entries) / 2), []
    for entry in entries:
        if entry.source is not None and entry.quality < minimum:
            warn_about_photo(
                f"skipped {entry.source}: the face is too small, blurred or turned away"
            )
        else:
            kept.append(entry)
    return kept


def _without_repeats(entries: list[Entry]) -> list[Entry]:
    """A new face is a repeat if its person has the same photo, or the very same face."""
    seen: set[tuple[Label, object]] = set()
    kept = []
    for entry in entries:
        keys = {(entry.label, entry.digest), (entry.label, face_digest(entry))}
        if entry.source is not None and keys & seen:
            message = f"skipped {entry.source}: {entry.label} has this photo already"
            warn_about_photo(message, RepeatedPhotoWarning)
        else:
            kept.append(entry)
            seen |= keys
    return kept


def _under_two_names(entries: list[Entry]) -> Iterator[tuple[int, str]]:
    first: dict[bytes, Label] = {}
    for i, entry in enumerate(entries):
        other = first.setdefault(face_digest(entry), entry.label)
        if entry.source and other != entry.label:
            yield i, f"is the same photo under two names: {other} and {entry.label}"


def _by_embeddings(entries: list[Entry]) -> Iterator[tuple[int, str, bool]]:
    """Each suspect face, a remark on it, and whether it is surely someone else's."""
    rows = np.array([entry.embedding for entry in entries])
    for own in _by_person(entries).values():
        for i in (i for i in own if entries[i].source):
            others = rows[[j for j in own[: _MAX_OTHERS + 1] if j != i]]
            if len(others) and np.median(others @ rows[i]) >= _MIN_AGREEMENT:
                continue
            cosines = rows @ rows[i]
            cosines[own] = -1
            like = entries[cosines.argmax()].label if cosines.max() >= _LOOKALIKE else None
            pairs = (others @ others.T)[np.triu_indices(len(others), 1)]
            is_sure = entries[i].is_clear and len(pairs) > 0 and np.median(pairs) >= _CONSENSUS
            if len(others):
                yield i, _unlike(entries[i].label, like), bool(is_sure)
            elif like is not None:
                yield i, f"is filed under {entries[i].label}, but looks like {like}", False


def _by_gradients(entries: list[Entry], rows: Array) -> Iterator[tuple[int, str]]:
    groups, centre = _by_person(entries), rows.mean(axis=0)
    sums = np.array([rows[own].sum(axis=0) - len(own) * centre for own in groups.values()])
    labels, people = list(groups), np.empty(len(rows), int)
    for person, own in enumerate(groups.values()):
        people[own] = person
    new = np.flatnonzero([bool(e.source) and len(groups[e.label]) > 2 for e in entries])
    agreement = np.empty(len(new))
    for span in spans(len(new), _ROWS_AT_ONCE):
        faces = rows[new[span]] - centre
        rest = sums[people[new[span]]] - faces
        agreement[span] = np.einsum("ij,ij->i", unit_rows(faces), unit_rows(rest))
    suspects = np.argsort(agreement)[:_MAX_SUSPECTS]
    cosines = unit_rows(rows[new[suspects]] - centre) @ unit_rows(sums).T
    for i, own, to_others in zip(new[suspects], agreement[suspects], cosines, strict=True):
        to_others[people[i]] = -1
        if to_others.max() > max(_OTHER_RATIO * own, _OTHER_COSINE):
            yield i, _unlike(entries[i].label, labels[to_others.argmax()])


def _unlike(own: Label, like: Label | None) -> str:
    likeness = "" if like is None else f", but like {like}"
    return f"does not look like the other photos of {own}{likeness}"


def _by_person(entries: list[Entry]) -> dict[Label, list[int]]:
    groups = defaultdict(list)
    for i, entry in enumerate(entries):
        groups[entry.label].append(i)
    return groups
