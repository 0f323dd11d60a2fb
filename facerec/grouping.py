"""Grouping faces: average linkage along the edges of their sparse codes.

As in sparse subspace clustering, each point has an edge to the atoms of its code. Two clusters
merge only if the mean cosine between all their members is high. So a few faces that lie between two
people cannot chain them together, as they do under DBSCAN.

Babies and poor faces resemble everyone, so their cosines count for less. That is cohort
normalisation, as speaker recognition has it.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import solvers
from imaging.errors import InputError
from imaging.files.picture import Array
from solvers.runtime import quietly, spans, thread_map

# SFace's mean cosine is about 0.7 within one person, and 0.1 between two. A lower value gives
# fewer and larger groups, and starts to join people who look alike.
MIN_COSINE = 0.45
# Two faces in one photo are seldom one person, except in a collage. So they need this much.
SAME_PHOTO_COSINE = 0.55
# Every merge down to one of these cosines is made before any below it. More levels keep more
# closely to the order of exact average linkage, and take longer.
_LEVELS = np.linspace(0.8, MIN_COSINE, 8).tolist()
_EDGES_AT_ONCE = 2048
# A face's cohort score is its mean cosine with the people of these ranks in likeness to it. The
# nearest few may be the same person at another age.
_COHORT_RANKS = slice(3, 15)
# Those people are found among at most this many faces, evenly spread.
_MAX_COHORT = 768
# A face's cosines are lowered by this times the excess of its score over this quantile of all.
# More gives purer and smaller groups.
_COHORT_WEIGHT = 2.5
_COHORT_QUANTILE = 0.7

# A point is coded over this many nearest neighbours, non-negatively and at this λ. More neighbours
# or a lower λ add edges between different people, which linkage must then turn down.
_NEIGHBOURS = 20
_PENALTY = 0.25
# Of the duality gap. Only the support is used, and it settles early.
_TOLERANCE = 0.02
# Points whose cosines with all others are held at once. More take more memory.
_ROWS_AT_ONCE = 192
# Columns are dealt into classes of this many, and only the best classes are searched.
_CLASS_SIZE = 32
# Points that are coded in one call. More spread its overhead, and each then has more atoms to pass.
_BATCH_POINTS = 24


def group(embeddings: ArrayLike, *, n_jobs: int | None = None) -> Array:
    """Sort embeddings of faces into people, with no radius or number of people to choose.

    This is sparse subspace clustering (Elhamifar and Vidal, 2013), with average linkage in place
    of its spectral step. Each embedding is coded over its nearest neighbours, and clusters merge
    along the codes' edges while their mean cosine is at least 0.45, which suits SFace.

    Parameters
    ----------
    embeddings : array_like of shape (N, d)
        Only their directions count.
    n_jobs : int, optional
        Threads; by default, one per core. The result does not depend on it.

    Returns
    -------
    ndarray of int, shape (N,)
        Each row's group, from 0 for the largest; or -1 for a row that is in none.

    References
    ----------
    Elhamifar and Vidal, "Sparse Subspace Clustering: Algorithm, Theory, and Applications", 2013.
    doi:10.1109/TPAMI.2013.57

    Examples
    --------
    >>> group([[1, 0.1, 0], [0, 1, 0], [1, 0, 0.1], [0, 0, 1]]).tolist()
    [0, -1, 0, -1]
    """
    rows = _unit_rows(embeddings)
    clusters = merged([Cluster([i], row) for i, row in enumerate(rows)], n_jobs)
    labels = np.full(len(rows), -1)
    for label, cluster in enumerate(each for each in clusters if len(each.members) > 1):
        labels[cluster.members] = label
    return labels


def _unit_rows(embeddings: ArrayLike) -> Array:
    rows = np.asarray(embeddings)
    if rows.dtype.kind not in "fiu" or (rows.ndim != 2 and rows.shape != (0,)):
        raise InputError(f"embeddings must be an (N, d) array of numbers, not shape {rows.shape}")
    if not np.isfinite(rows).all():
        raise InputError("embeddings has NaN or infinite values")
    norms = np.linalg.norm(rows.astype(float), axis=-1, keepdims=True)
    return np.asarray(rows / np.where(norms > 0, norms, 1), np.float32)


@dataclass(eq=False, slots=True)
class Cluster:
    members: list[int]
    mean: Array  # of the members' unit embeddings: the product of two is their mean cosine
    conflicts: set[Hashable] = field(default_factory=set)  # two with one in common stay apart
    photos: set[int] = field(default_factory=set)
    is_new: bool = True  # if not, it has already been tried with the others that are not
    discount: float = 0.0  # the members' mean of `cohort_discounts`

    def likeness(self, other: "Cluster") -> float:
        return float(self.mean @ other.mean) - (self.discount + other.discount) / 2

    def absorb(self, other: "Cluster") -> None:
        weight = len(other.members) / (len(self.members) + len(other.members))
        self.mean = self.mean + weight * (other.mean - self.mean)
        self.discount += weight * (other.discount - self.discount)
        self.members += other.members
        self.conflicts |= other.conflicts
        self.photos |= other.photos
        self.is_new = True


def cohort_discounts(embeddings: Array) -> Array:
    """How much of each face's cosine with anyone is owed to its resembling everyone."""
    sample = embeddings[:: 1 + len(embeddings) // _MAX_COHORT]
    are_alike, is_first = sample @ sample.T >= MIN_COSINE, np.ones(len(sample), bool)
    for i in range(len(sample)):
        is_first[i + 1 :] &= ~(is_first[i] & are_alike[i, i + 1 :])
    if is_first.sum() <= _COHORT_RANKS.stop:
        return np.zeros(len(embeddings))
    people = np.array([sample[row].mean(axis=0) for row in are_alike[is_first]])
    scores = np.concatenate(
        [
            np.sort(embeddings[span] @ people.T)[:, ::-1][:, _COHORT_RANKS].mean(axis=1)
            for span in spans(len(embeddings), _EDGES_AT_ONCE)
        ]
    )
    return np.asarray(
        _COHORT_WEIGHT * np.maximum(scores - np.quantile(scores, _COHORT_QUANTILE), 0)
    )


def merged(clusters: list[Cluster], n_jobs: int | None) -> list[Cluster]:
    """What is left when no more can merge, the largest first.

    The shots of a burst code only each other, and so have no edge to that person's other photos.
    So clusters that have grown are coded again, as single points, until none grows.
    """
    while len(clusters) > 1 and any(cluster.is_new for cluster in clusters):
        queries = np.flatnonzero([cluster.is_new for cluster in clusters])
        points = np.array([cluster.mean for cluster in clusters], np.float32)
        points /= np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-12)
        for cluster in clusters:
            cluster.is_new = False
        clusters = _linked(clusters, edges_from(queries, points, MIN_COSINE, n_jobs))
    return sorted(clusters, key=lambda cluster: (-len(cluster.members), min(cluster.members)))


def _linked(clusters: list[Cluster], edges: Array) -> list[Cluster]:
    """Merge along the edges, the closest pairs first."""
    parents = list(range(len(clusters)))

    def root(i: int) -> int:
        while parents[i] != i:
            parents[i] = i = parents[parents[i]]
        return i

    for level in _LEVELS:
        edges = _distinct(np.array([root(i) for i in range(len(clusters))])[edges])
        cosines = _cosines(np.array([cluster.mean for cluster in clusters]), edges)
        cosines -= np.array([cluster.discount for cluster in clusters])[edges].mean(axis=1)
        closest = np.argsort(-cosines, kind="stable")[: np.count_nonzero(cosines >= level)]
        for i, j in edges[closest].tolist():
            if (i := root(i)) != (j := root(j)) and may_merge(clusters[i], clusters[j], level):
                if len(clusters[i].members) < len(clusters[j].members):
                    i, j = j, i
                clusters[i].absorb(clusters[j])
                parents[j] = i
    return [cluster for i, cluster in enumerate(clusters) if parents[i] == i]


def may_merge(first: Cluster, second: Cluster, level: float) -> bool:
    if not first.photos.isdisjoint(second.photos):
        level = max(level, SAME_PHOTO_COSINE)
    return first.likeness(second) >= level and first.conflicts.isdisjoint(second.conflicts)


def _distinct(edges: Array) -> Array:
    """Without loops, and with each pair once."""
    low, high = np.sort(edges[edges[:, 0] != edges[:, 1]]).T
    return np.column_stack(np.divmod(np.unique(low << 32 | high), 2**32))


def _cosines(means: Array, edges: Array) -> Array:
    cosines = np.empty(len(edges), np.float32)
    for span in spans(len(edges), _EDGES_AT_ONCE):
        cosines[span] = np.vecdot(means[edges[span, 0]], means[edges[span, 1]])
    return cosines


class _Query(NamedTuple):
    point: int
    neighbours: list[int]


def edges_from(queries: Array, points: Array, min_cosine: float, n_jobs: int | None) -> Array:
    """Pairs of indices into unit `points`, from those in `queries`. None is under `min_cosine`."""
    columns = np.pad(points, [(0, -len(points) % _CLASS_SIZE), (0, 0)]).T

    def search(span: slice) -> list[_Query]:
        found = zip(
            queries[span].tolist(),
            *_nearest(points[queries[span]] @ columns, queries[span]),
            strict=True,
        )
        return [
            _Query(point, neighbours[cosines > _PENALTY].tolist())
            for point, neighbours, cosines in found
            if cosines.max() >= min_cosine
        ]

    def code(batch: list[_Query]) -> Array:
        own, atoms = (
            np.array([x.point for x in batch]),
            np.unique([i for x in batch for i in x.neighbours]),
        )
        A, B = points[atoms].T, points[own].T
        codes = solvers.bmpl(A, B, lam=_PENALTY, tol=_TOLERANCE, nonnegative=True, n_jobs=1).coef
        used, by = np.nonzero((codes > 0) & (min_cosine <= A.T @ B))
        return np.column_stack([own[by], atoms[used]])

    found = list(chain(*thread_map(search, spans(len(queries), _ROWS_AT_ONCE), n_jobs)))
    with quietly():  # a code that is cut short still has nearly the right support
        return np.concatenate([np.empty((0, 2), int), *thread_map(code, _batches(found), n_jobs)])


def _batches(queries: list[_Query]) -> list[list[_Query]]:
    """Points that can share one dictionary of all their neighbours, since none of them is in it.

    Photos that follow each other often show one person, so the points are taken far apart.
    """
    batches: list[list[_Query]] = []
    members, atoms = set[int](), set[int]()
    stride = len(queries) // _BATCH_POINTS + 1
    for query in chain(*(queries[first::stride] for first in range(stride))):
        fits = query.point not in atoms and members.isdisjoint(query.neighbours)
        if not (fits and 0 < len(members) < _BATCH_POINTS):
            batches.append([])
            members, atoms = set(), set()
        batches[-1].append(query)
        members.add(query.point)
        atoms.update(query.neighbours)
    return batches


def _nearest(cosines: Array, own: Array) -> tuple[Array, Array]:
    """The columns of each row's greatest cosines, other than its `own`, and those cosines.

    The k greatest lie within the k classes that have the greatest maxima.
    """
    cosines[np.arange(len(own)), own] = -1
    n_classes = cosines.shape[1] // _CLASS_SIZE
    classes = _greatest(cosines.reshape(len(own), _CLASS_SIZE, n_classes).max(axis=1))
    columns = (classes[..., None] + n_classes * np.arange(_CLASS_SIZE)).reshape(len(own), -1)
    best = np.take_along_axis(columns, _greatest(np.take_along_axis(cosines, columns, 1)), 1)
    return best, np.take_along_axis(cosines, best, 1)


def _greatest(values: Array) -> Array:
    count = min(_NEIGHBOURS, values.shape[1])
    return np.argpartition(values, -count, axis=1)[:, -count:]
