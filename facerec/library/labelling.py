"""Bringing the suggestions and the groups up to date, after a scan or a decision.

The work is done outside any transaction, so that a user can go on deciding meanwhile. A decision
raises its face's `stale` count, and a result is stored only if that count is as it was read. What
is still stale after a kill is taken up by the next update.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from facerec.find.framing import MIN_QUALITY
from facerec.grouping import MIN_COSINE, Cluster, cohort_discounts, may_merge, merged
from facerec.library import suggestions
from facerec.library.faces import NONE, Faces
from facerec.library.index import Db, Index
from imaging.files.picture import Array
from solvers.runtime import spans

# One good face that is left over, or two, join their nearest group from these likenesses on. They
# are weak evidence of another person, so that is less than two groups need.
_MIN_SINGLE_COSINE = 0.38
_MIN_PAIR_COSINE = 0.41
_FACES_AT_ONCE = 1024


def relabel(index: Index, n_jobs: int | None) -> None:
    """One process at a time may run this."""
    with index.reading() as db:
        faces = Faces.where(db, "status != 'ignored'")
        stale_faces = db.execute("SELECT id, stale FROM faces WHERE stale").fetchall()
        stale_people = db.execute("SELECT id, stale FROM people WHERE stale").fetchall()
        not_people, not_groups = _people_ruled_out(db), _groups_ruled_out(db)
        marked = _by_first(db, "SELECT photo, person FROM faces WHERE status != 'open' AND person")
        keywords = _by_first(db, "SELECT person, photo FROM keywords JOIN files USING (path)")
        (last_group,) = db.execute("SELECT ifnull(max(id), 0) FROM clusters").fetchone()

    examples, changed = suggestions.training_faces(faces), [person for person, _ in stale_people]
    affected = (faces.stale > 0) | np.isin(faces.people, changed)
    affected |= suggestions.resembling(faces, examples[np.isin(examples.people, changed)], n_jobs)
    redone = faces.is_open & np.isin(faces.photos, faces.photos[affected])
    people, confidences = faces.people.copy(), faces.confidences.copy()
    people[redone], confidences[redone] = suggestions.suggested(
        faces[redone], examples, not_people, n_jobs
    )
    proposed = replace(faces, people=people, confidences=confidences)
    dropped = suggestions.unsupported(proposed, redone) + suggestions.repeated(
        proposed, redone, marked
    )
    people[dropped], confidences[dropped] = NONE, 0

    for person, found in suggestions.by_keywords(
        faces[faces.is_open & (people == NONE)], keywords, examples, not_people
    ):
        chosen = np.isin(faces.ids, found)
        people[chosen], confidences[chosen] = person, suggestions.KEYWORD_CONFIDENCE

    unnamed, clusters = people == NONE, faces.clusters.copy()
    is_new = (faces.stale > 0) | (people != faces.people)
    if is_new[unnamed].any():
        discounts = cohort_discounts(faces.embeddings)[unnamed]
        clusters[unnamed] = regrouped(
            faces[unnamed], is_new[unnamed], discounts, not_groups, last_group + 1, n_jobs
        )

    differ = (
        (people != faces.people) | (clusters != faces.clusters) | (confidences != faces.confidences)
    )
    results = replace(faces, people=people, clusters=clusters, confidences=confidences)[differ]
    with index.writing() as db:
        # A split may have taken numbers meanwhile.
        (taken,) = db.execute(
            "SELECT ifnull(max(id), 0) - ? FROM clusters", [last_group]
        ).fetchone()
        results.clusters[results.clusters > last_group] += taken
        new_groups = range(last_group + taken + 1, results.clusters.max(initial=0) + 1)
        db.executemany("INSERT INTO clusters (id) VALUES (?)", ([number] for number in new_groups))
        _store(db, results)
        for table, rows in (("faces", stale_faces), ("people", stale_people)):
            db.executemany(f"UPDATE {table} SET stale = 0 WHERE id = ? AND stale = ?", rows)


def _store(db: Db, faces: Faces) -> None:
    columns = faces.people, faces.clusters, faces.confidences, faces.ids, faces.stale
    db.executemany(
        f"""UPDATE faces SET person = nullif(?, {NONE}), cluster = nullif(?, {NONE}), confidence = ?
        WHERE id = ? AND stale = ? AND status = 'open'
        """,
        zip(*(column.tolist() for column in columns), strict=True),
    )


def _people_ruled_out(db: Db) -> dict[int, set[int]]:
    """For each face: those whom it was rejected as, and those whom its group is said not to be."""
    return _by_first(
        db,
        """SELECT face, person FROM rejections WHERE person IS NOT NULL
        UNION ALL SELECT id, max(first, second) FROM apart
        JOIN faces ON cluster = -min(first, second) WHERE max(first, second) > 0""",
    )


def _groups_ruled_out(db: Db) -> dict[int, set[int]]:
    return _by_first(db, "SELECT face, cluster FROM rejections WHERE cluster IS NOT NULL")


def _by_first(db: Db, query: str) -> dict[int, set[int]]:
    found = defaultdict(set)
    for face, other in db.execute(query):
        found[face].add(other)
    return dict(found)


def regrouped(
    faces: Faces,
    is_new: Array,
    discounts: Array,
    rejected: Mapping[int, set[int]],
    first_number: int,
    n_jobs: int | None,
) -> Array:
    """Each face's group, or `NONE`. New groups are numbered from `first_number`, largest first.
    No present group is split, merged or renumbered.

    `rejected` has the groups that a face, by its id, has been taken out of.
    """
    numbers, is_good = faces.clusters.copy(), faces.qualities >= MIN_QUALITY
    # What keeps two clusters apart: a rejection, or each having a number.
    singles = [
        Cluster(
            [i],
            faces.embeddings[i],
            {(face, n) for n in rejected.get(face, ())},
            {photo},
            new,
            discount,
        )
        for i, face, photo, new, discount in zip(
            range(len(faces)),
            faces.ids.tolist(),
            faces.photos.tolist(),
            is_new.tolist(),
            discounts.tolist(),
            strict=True,
        )
    ]
    clusters = _present_groups(faces, is_good, discounts, rejected)
    clusters += [singles[i] for i in np.flatnonzero(is_good & (numbers == NONE))]
    found = merged(clusters, n_jobs)
    poor = [singles[i] for i in np.flatnonzero(~is_good & (numbers == NONE))]
    strays = [x for x in found if len(x.members) <= 2 and not numbers[x.members].any()]
    groups = [x for x in found if len(x.members) > 2 or numbers[x.members].any()]
    groups += _left_over([x for x in strays if len(x.members) == 2], groups, _MIN_PAIR_COSINE)
    _left_over([x for x in strays if len(x.members) == 1], groups, _MIN_SINGLE_COSINE)
    _left_over(poor, groups, MIN_COSINE)  # they resemble each other, so they only join good ones
    for group in sorted(groups, key=lambda each: -len(each.members)):
        if (number := numbers[group.members].max()) == NONE:
            number, first_number = first_number, first_number + 1
        numbers[group.members] = number
    return numbers


def _present_groups(
    faces: Faces, is_good: Array, discounts: Array, rejected: Mapping[int, set[int]]
) -> list[Cluster]:
    """Poor members have no say in who else joins."""
    members: dict[int, list[int]] = defaultdict(list)
    barred: dict[int, set[Hashable]] = defaultdict(set)
    for i, number in enumerate(faces.clusters.tolist()):
        members[number].append(i)
    for face, numbers in rejected.items():
        for number in numbers:
            barred[number].add((face, number))
    return [
        Cluster(
            good,
            faces.embeddings[good].mean(axis=0),
            {"numbered", *barred[number]},
            set(faces.photos[own].tolist()),
            is_new=False,
            discount=float(discounts[good].mean()),
        )
        for number, own in members.items()
        if number != NONE and (good := [i for i in own if is_good[i]])
    ]


def _left_over(strays: list[Cluster], groups: list[Cluster], needed: float) -> list[Cluster]:
    """Add each stray to its nearest group, if it is that alike. Return the others.

    A group's mean stays as it was, so that strays do not draw in further ones.
    """
    if not groups:
        return strays
    means, others = np.array([group.mean for group in groups]), []
    discounts = np.array([group.discount for group in groups], np.float32)
    for span in spans(len(strays), _FACES_AT_ONCE):
        cosines = np.array([stray.mean for stray in strays[span]]) @ means.T - discounts / 2
        for stray, best in zip(strays[span], cosines.argmax(axis=1), strict=True):
            if may_merge(stray, groups[best], needed):
                groups[best].members += stray.members
                groups[best].photos |= stray.photos
            else:
                others.append(stray)
    return others
