"""Average linkage along the edges of the sparse codes.

Two clusters merge only if the mean cosine between all their members is high. So a few faces that
lie between two people cannot chain them together, as they do under DBSCAN.

Babies and poor faces resemble everyone, so their cosines count for less. That is cohort
normalisation, as speaker recognition has it.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from facerec.grouping.graph import edges_from
from imaging.files.picture import Array
from solvers.runtime import spans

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
