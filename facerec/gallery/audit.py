"""Pointing out training photos that seem to be filed under the wrong name. They stay enrolled."""

from collections.abc import Iterator, Sequence

import numpy as np

from facerec.classify.atoms import Atoms
from facerec.describe.vectors import unit_rows
from facerec.gallery.contents import Contents
from facerec.gallery.photos import warn_about_photo
from imaging.files.picture import Array
from solvers.runtime import spans

# Cosines between embeddings. A photo is out of place if its median with the person's others is
# below the first, and looks like another person from the second. One person's are about 0.65
# and two people's 0.1; a higher first catches more, and starts to blame profiles and shadows.
_MIN_AGREEMENT = 0.26
_LOOKALIKE = 0.55
# Gradients say less. A photo is out of place if another person's mean face is this many times
# as near as its own person's, and at least this near, once the mean of all faces is taken out.
# That catches about two in three, and blames at most one correct studio photo in 300.
_OTHER_RATIO = 4
_OTHER_COSINE = 0.35
# These bound the time and the memory for a large gallery.
_MAX_OTHERS = 64
_MAX_SUSPECTS = 1000
_ROWS_AT_ONCE = 256


def warn_about_misfiled(
    contents: Contents, atoms: Atoms | None, sources: Sequence[str | None]
) -> None:
    """Only a face that has a source is new, and so can be pointed out."""
    new = np.flatnonzero([source is not None for source in sources])
    remarks: dict[int, str] = {}
    if contents.features == "learned":
        remarks = dict(_by_embeddings(contents, new))
    elif contents.features == "gradient" and atoms:
        remarks = dict(_by_gradients(contents, atoms.rows, new))
    for i, remark in sorted((remarks | dict(_duplicates(contents, sources))).items()):
        warn_about_photo(f"{sources[i]} {remark}")


def _duplicates(contents: Contents, sources: Sequence[str | None]) -> Iterator[tuple[int, str]]:
    first: dict[int, int] = {}
    for i in sorted(range(len(sources)), key=lambda i: sources[i] is not None):
        j = first.setdefault(hash(contents.faces[i].tobytes()), i)
        if sources[i] and contents.people[i] != contents.people[j]:
            both = " and ".join(str(contents.names[contents.people[k]]) for k in (j, i))
            yield i, f"is the same photo under two names: {both}"


def _by_embeddings(contents: Contents, new: Array) -> Iterator[tuple[int, str]]:
    rows, people, groups = contents.embeddings, contents.people, _groups(contents.people)
    for i in new:
        others = groups[people[i]][: _MAX_OTHERS + 1]
        others = others[others != i]
        if len(others) and np.median(rows[others] @ rows[i]) >= _MIN_AGREEMENT:
            continue
        cosines = np.where(people == people[i], -1, rows @ rows[i])
        other = people[cosines.argmax()] if cosines.max() >= _LOOKALIKE else None
        if len(others) or other is not None:
            yield i, _remark(contents, i, len(others) > 0, other)


def _by_gradients(contents: Contents, rows: Array, new: Array) -> Iterator[tuple[int, str]]:
    groups, centre = _groups(contents.people), rows.mean(axis=0)
    sums = np.array([rows[own].sum(axis=0) - len(own) * centre for own in groups])
    new = np.array([i for i in new if len(groups[contents.people[i]]) > 2], int)
    agreement = np.empty(len(new))
    for span in spans(len(new), _ROWS_AT_ONCE):
        faces = rows[new[span]] - centre
        rest = sums[contents.people[new[span]]] - faces
        agreement[span] = np.einsum("ij,ij->i", unit_rows(faces), unit_rows(rest))
    suspects = np.argsort(agreement)[:_MAX_SUSPECTS]
    cosines = unit_rows(rows[new[suspects]] - centre) @ unit_rows(sums).T
    for i, own, to_others in zip(new[suspects], agreement[suspects], cosines, strict=True):
        to_others[contents.people[i]] = -1
        if to_others.max() > max(_OTHER_RATIO * own, _OTHER_COSINE):
            yield i, _remark(contents, i, True, to_others.argmax())


def _remark(contents: Contents, face: int, has_others: bool, other: int | None) -> str:
    own = contents.names[contents.people[face]]
    if not has_others:
        return f"is filed under {own}, but looks like {contents.names[other or 0]}"
    likeness = "" if other is None else f", but like {contents.names[other]}"
    return f"does not look like the other photos of {own}{likeness}"


def _groups(people: Array) -> list[Array]:
    """The indices of each person's faces."""
    return np.split(np.argsort(people, kind="stable"), np.cumsum(np.bincount(people))[:-1])
