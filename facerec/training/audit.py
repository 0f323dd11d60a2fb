"""Pointing out training photos that seem to be filed under the wrong name. They stay enrolled."""

from collections.abc import Iterator, Sequence

import numpy as np

from facerec.code.atoms import Atoms
from facerec.contents import Contents
from facerec.describe.vectors import unit_rows
from facerec.training.photos import point_out
from imaging.files.picture import Array
from solvers.running import spans

# Cosines between embeddings. A photo is out of place if its median with the person's others is
# below the first, and looks like another person from the second. One person's are about 0.65
# and two people's 0.1; a higher first catches more, and starts to blame profiles and shadows.
_LEAST_AGREEMENT, _LOOKALIKE = 0.26, 0.55
# Gradients say less. A photo is out of place if another person's mean face is this many times
# as near as its own person's, and at least this near, once the mean of all faces is taken out.
# That catches about two in three, and blames at most one sound studio photo in 300.
_RIVAL_RATIO, _RIVAL_COSINE = 4, 0.35
_MOST_OTHERS = 64
_MOST_SUSPECTS, _ROWS_AT_ONCE = 1000, 256


def point_out_misfiled(contents: Contents, atoms: Atoms, sources: Sequence[str | None]) -> None:
    """Only a face that has a source is new, and so can be pointed out."""
    new = np.flatnonzero([source is not None for source in sources])
    remarks: dict[int, str] = {}
    if contents.features == "learned":
        remarks = dict(_by_embeddings(contents, new))
    elif contents.features == "gradient":
        remarks = dict(_by_gradients(contents, atoms.dictionary.matrix.T, new))
    for i, remark in sorted((remarks | dict(_duplicates(contents, sources))).items()):
        point_out(f"{sources[i]} {remark}")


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
        others = groups[people[i]][: _MOST_OTHERS + 1]
        others = others[others != i]
        if len(others) and np.median(rows[others] @ rows[i]) >= _LEAST_AGREEMENT:
            continue
        cosines = np.where(people == people[i], -1, rows @ rows[i])
        rival = people[cosines.argmax()] if cosines.max() >= _LOOKALIKE else None
        if len(others) or rival is not None:
            yield i, _remark(contents, i, len(others) > 0, rival)


def _by_gradients(contents: Contents, rows: Array, new: Array) -> Iterator[tuple[int, str]]:
    groups, centre = _groups(contents.people), rows.mean(axis=0)
    sums = np.array([rows[own].sum(axis=0) - len(own) * centre for own in groups])
    new = np.array([i for i in new if len(groups[contents.people[i]]) > 2], int)
    agreement = np.empty(len(new))
    for span in spans(len(new), _ROWS_AT_ONCE):
        faces = rows[new[span]] - centre
        rest = sums[contents.people[new[span]]] - faces
        agreement[span] = np.einsum("ij,ij->i", unit_rows(faces), unit_rows(rest))
    suspects = np.argsort(agreement)[:_MOST_SUSPECTS]
    cosines = unit_rows(rows[new[suspects]] - centre) @ unit_rows(sums).T
    for i, own, rivals in zip(new[suspects], agreement[suspects], cosines, strict=True):
        rivals[contents.people[i]] = -1
        if rivals.max() > max(_RIVAL_RATIO * own, _RIVAL_COSINE):
            yield i, _remark(contents, i, True, rivals.argmax())


def _remark(contents: Contents, face: int, has_others: bool, rival: int | None) -> str:
    own = contents.names[contents.people[face]]
    if not has_others:
        return f"is filed under {own}, but looks like {contents.names[rival or 0]}"
    likeness = "" if rival is None else f", but like {contents.names[rival]}"
    return f"does not look like the other photos of {own}{likeness}"


def _groups(people: Array) -> list[Array]:
    """The indices of each person's faces."""
    return np.split(np.argsort(people, kind="stable"), np.cumsum(np.bincount(people))[:-1])
