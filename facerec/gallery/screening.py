"""Which new faces to leave out or to point out: repeated, poor, or filed under the wrong name."""

import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from facerec.describe.features import Features, unit_rows
from facerec.find.quality import MIN_QUALITY
from facerec.gallery.contents import Entry, face_digest
from facerec.match import Label
from imaging.files.picture import Array
from solvers.runtime import spans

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


class TrainingPhotoWarning(UserWarning):
    """One photo was skipped, or deserves a look."""


class RepeatedPhotoWarning(TrainingPhotoWarning):
    """A photo was skipped since that person has it already."""


def warn_about_photo(message: str, kind: type[Warning] = TrainingPhotoWarning) -> None:
    warnings.warn(message, kind, stacklevel=2)


def screened(entries: list[Entry], features: Features, drops_misfiled: bool) -> list[Entry]:
    """The entries to keep, with a warning on each doubtful one. Only a new face has a source."""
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
    """Each doubtful face, a remark on it, and whether it is surely someone else's."""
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
