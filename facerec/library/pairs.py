"""Two who may be one person, and one who may be two."""

import numpy as np

from facerec.grouping import cohort_discounts
from facerec.library import decisions, names
from facerec.library.faces import Faces
from facerec.library.index import Db
from facerec.library.records import Pair
from imaging.commands.terminal import counted
from imaging.errors import InputError
from imaging.files.picture import Array
from solvers.runtime import spans

# A pair is listed from this similarity on. Relatives reach it too, so the user decides.
_MIN_SIMILARITY = 0.33
# Two whom the user has given different names need this.
_MIN_SIMILARITY_OF_NAMED = 0.6
# The mean cosine of a pair counts for this much more with each e-fold of its pairs of faces, since
# it is surer; and for this much less if the two share a photo. Both were chosen on family photos.
_SIZE_BONUS = 0.03
_MAX_COUNTED_FACES = 30
_SHARED_PHOTO_PENALTY = 0.1
_ROWS_AT_ONCE = 1024


def likely_merges(db: Db) -> list[Pair]:
    """The likeliest first. The larger of a pair, or the one with a name, is its `second`."""
    faces = Faces.where(db, "faces.id IN (SELECT id FROM shown WHERE NOT hidden)")
    discounts, owners = cohort_discounts(faces.embeddings), faces.owners
    keys, places, sizes = np.unique(owners, return_inverse=True, return_counts=True)
    means = np.zeros((len(keys), faces.embeddings.shape[1]), np.float32)
    np.add.at(means, places, faces.embeddings / sizes[places, None].astype(np.float32))
    bonuses = _SIZE_BONUS * np.log(np.minimum(sizes, _MAX_COUNTED_FACES))
    bonuses -= np.bincount(places, discounts) / sizes / 2
    photos: list[set[int]] = [set() for _ in keys]
    for place, photo in zip(places.tolist(), faces.photos.tolist(), strict=True):
        photos[place].add(photo)
    apart = set(map(frozenset, db.execute("SELECT first, second FROM apart")))
    labels = dict(db.execute("SELECT id, name FROM people"))
    pairs = []
    for span in spans(len(keys), _ROWS_AT_ONCE):
        scores = means[span] @ means.T + bonuses[span, None] + bonuses
        for row, j in np.argwhere(scores >= _MIN_SIMILARITY).tolist():
            i, similarity = span.start + row, float(scores[row, j])
            similarity -= 0 if photos[i].isdisjoint(photos[j]) else _SHARED_PHOTO_PENALTY
            needed = _MIN_SIMILARITY_OF_NAMED if min(keys[i], keys[j]) > 0 else _MIN_SIMILARITY
            is_ordered = (keys[i] > 0, sizes[i], i) < (keys[j] > 0, sizes[j], j)
            both = int(keys[i]), int(keys[j])
            if is_ordered and all(both) and similarity >= needed and frozenset(both) not in apart:
                first, second = (labels.get(key) or f"group-{-key}" for key in both)
                pairs.append(Pair(first, second, round(min(similarity, 1), 4)))
    return sorted(pairs, key=lambda pair: -pair.similarity)


def split(db: Db, name: str) -> str:
    """Cut a person or a group in two. The smaller part becomes a new group."""
    who = names.known(db, name)
    faces = Faces.where(db, f"faces.id IN (SELECT id FROM shown WHERE {who.column} = ?)", [who.id])
    if len(faces) < 2 or not np.ptp(faces.embeddings, axis=0).any():
        raise InputError(f"{name} has no two faces that differ, so there is nothing to split")
    leaves = _smaller_part(faces.embeddings)
    # The name stays with the faces that were given it.
    if who.is_person and faces.is_open[~leaves].all():
        leaves = ~leaves
    group = names.Who("cluster", db.execute("INSERT INTO clusters DEFAULT VALUES").lastrowid or 0)
    decisions.confirm(db, faces.ids[leaves].tolist(), group)
    if not who.is_person:
        decisions.confirm(db, faces.ids[~leaves].tolist(), who)
    db.execute("INSERT INTO apart VALUES (?, ?)", [who.key, group.key])
    moved = counted(int(leaves.sum()), "face")
    return f"Moved {moved} of {names.name_of(db, who)} to group-{group.id}."


def _smaller_part(rows: Array) -> Array:
    """Two-means, started from the two sides of the first principal component."""
    centred = rows - rows.mean(axis=0)
    side = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0
    for _ in range(10):
        first, second = centred[side].mean(axis=0), centred[~side].mean(axis=0)
        side = (centred - (first + second) / 2) @ (first - second) > 0
    return min(side, ~side, key=lambda part: (part.sum(), part[0]))
