"""Grouping embeddings, against planted answers."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.cluster import DBSCAN
from sklearn.metrics import adjusted_rand_score

from facerec import group, grouping
from facerec.grouping import cohort_discounts
from facerec.library.faces import NONE, Faces
from facerec.library.labelling import regrouped


def around(centres, spread, seed=0):
    rows = centres + spread * np.random.default_rng(seed).normal(size=centres.shape) / 128**0.5
    return (rows / np.linalg.norm(rows, axis=-1, keepdims=True)).astype(np.float32)


CENTRES = around(np.zeros((200, 128)), 1, seed=9)


def test_planted_people_come_back_largest_first_and_singles_get_none():
    people = np.repeat(range(200), [300, 40, 9, 3, 2] + [1] * 195)
    order = np.random.default_rng(0).permutation(len(people))
    rows = around(CENTRES[people], 0.7)[order]
    assert_array_equal(group(rows), np.where(people < 5, people, -1)[order])
    assert_array_equal(group(1e6 * rows.astype(float), n_jobs=1), group(rows, n_jobs=3))


def test_bursts_of_one_person_are_one_group():
    shots = around(np.repeat(around(CENTRES[[0] * 6 + [1] * 3], 0.7), 25, axis=0), 0.05)
    assert group(np.vstack([shots, shots[:1]])).tolist() == [0] * 150 + [1] * 75 + [0]


def test_faces_between_two_people_do_not_chain_them():
    steps = np.linspace(0, 1, 9)[:, None]
    bridge = around((1 - steps) * CENTRES[0] + steps * CENTRES[1], 0.3)
    rows = np.vstack([around(CENTRES[[0] * 30 + [1] * 30], 0.6), bridge])
    assert len(set(DBSCAN(0.4, min_samples=2, metric="cosine").fit_predict(rows))) == 1
    assert adjusted_rand_score(group(rows)[:60], [0] * 30 + [1] * 30) == 1


def test_the_neighbours_are_the_nearest():
    cosines = np.random.default_rng(0).uniform(-1, 1, (7, 3200)).astype(np.float32)
    cosines[range(7), range(7)] = 1
    wanted = np.argsort(-cosines, axis=1)[:, 1:21]
    assert_array_equal(np.sort(grouping._nearest(cosines, np.arange(7))[0]), np.sort(wanted))


def test_an_edge_needs_a_place_in_the_code_and_not_just_a_high_cosine():
    first, twin = around(CENTRES[[0, 0]], 0.05)
    points = np.array([first, twin, *around(CENTRES[[0] * 5], 0.6, seed=1)])
    assert (points @ first).min() > 0.8
    assert grouping.edges_from(np.array([0]), points, 0.45, 1).tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("rows", "labels"),
    [
        ([], []),
        (np.empty((0, 9)), []),
        ([[1, 2]], [-1]),
        ([[0, 0], [0, 0], [1, 1], [2, 2]], [-1, -1, 0, 0]),
    ],
)
def test_few_rows_and_zero_rows(rows, labels):
    assert group(rows).tolist() == labels


@pytest.mark.parametrize("rows", [[1, 2], [[np.nan, 1]], [["a"]], np.zeros((2, 2, 2))])
def test_what_is_no_embedding_is_refused(rows):
    with pytest.raises(ValueError, match="embeddings"):
        group(rows)


def regroup(people, photos=None, groups=None, qualities=None, rejected=None, spread=0.5):
    count = len(people)
    ids, zeros = np.arange(count), np.zeros(count, int)
    columns = ids, np.array(photos or ids), zeros, np.array(groups or zeros), zeros, zeros == 0
    faces = Faces(
        *columns, np.array(qualities or [1] * count), zeros, around(CENTRES[people], spread)
    )
    return regrouped(faces, faces.clusters == NONE, 1.0 * zeros, rejected or {}, 10, 1).tolist()


@pytest.mark.parametrize(
    ("spread", "are_one"), [(0.5, True), (1, False)], ids=["collage", "sisters"]
)
def test_two_faces_of_one_photo_are_one_person_only_if_they_are_very_alike(spread, are_one):
    assert regroup([0, 0], spread=spread) == [10, 10]
    assert (regroup([0, 0], photos=[1, 1], spread=spread) == [10, 10]) == are_one


def test_faces_that_resemble_everyone_need_more_to_be_grouped():
    babyish = around(0.6 * CENTRES[0] + 0.7 * np.repeat(CENTRES[1:26], 4, axis=0), 0.3)
    rows = np.vstack([babyish, around(np.repeat(CENTRES[26:126], 4, axis=0), 0.5)])
    discounts = cohort_discounts(rows)
    assert discounts[:100].min() > 0.1 > discounts[100:].max()


def test_a_poor_face_joins_a_group_and_starts_none():
    found = regroup([0, 0, 0, 1, 1, 1], qualities=[1, 1, 0.1, 1, 0.1, 0.1])
    assert found == [10, 10, 10, NONE, NONE, NONE]


def test_groups_keep_their_numbers_and_new_faces_join_them():
    found = regroup([0, 0, 0, 0, 1, 1, 1, 2, 2], groups=[3, 3, 7, 7, 5, 0, 0, 0, 0])
    assert found == [3, 3, 7, 7, 5, 5, 5, 10, 10]


@pytest.mark.parametrize("quality", [1, 0.1])
def test_a_rejected_face_does_not_come_back_even_with_a_new_friend(quality):
    found = regroup([0] * 4, groups=[3, 3, 0, 0], qualities=[1, 1, quality, 1], rejected={2: {3}})
    assert found[2] != 3
