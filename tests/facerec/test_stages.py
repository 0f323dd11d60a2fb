"""Each stage alone, against a planted answer."""

import numpy as np
import pytest

from facerec.classify.coding import Atoms, Evidence, code_plain
from facerec.classify.decision import Decider, Enrolled
from facerec.describe import GRADIENT, LEARNED
from facerec.find.finder import Finder
from facerec.find.framing import Framing
from facerec.find.photo import SearchedPhoto
from facerec.images import frame_at, grey, resized
from facerec.options import Query
from solvers import Dictionary
from solvers.runtime import cheap_gram
from tests.facerec.scenes import scene


def unit(rows):
    return (rows / np.linalg.norm(rows, axis=-1, keepdims=True)).astype(np.float32)


def test_find_tells_a_crop_from_a_photo_with_nobody_enrolled(orl):
    examples = np.array([resized(grey(head), (46, 56)) for head in orl[10:, 0]])
    finder = Finder(Framing((46, 56), crop_size=(92, 112)), examples)
    (crop,) = finder.find(SearchedPhoto(orl[1, 1]))
    (face,) = finder.find(SearchedPhoto(scene((orl[1, 1], 300, 200, 1.5, 0))))
    assert (crop.is_crop, face.is_crop) == (True, False)
    assert np.abs(np.subtract(face.box, (231, 116, 138, 168))).max() < 20
    # The cascade's square moves by a few pixels with the CPU, and so does any one correlation.
    crops = [finder.find(SearchedPhoto(head))[0].pixels.ravel() for head in orl[:10, 1]]
    assert np.corrcoef(face.pixels.ravel(), crops)[0, 1:].argmax() == 1


def test_a_large_view_is_cut_from_the_right_place():
    image = np.zeros((3001, 4003), np.uint8)
    image[1000:1800, 2000:2800] = 200
    view = SearchedPhoto(image).view(frame_at(2400, 1400, 1600), (32, 32))[..., 0]
    assert np.array_equal(view > 100, np.pad(np.ones((16, 16), bool), 8))
    assert np.average(np.arange(32), weights=view.sum(axis=0)) == pytest.approx(15.5, abs=0.05)


def test_gradients_ignore_the_strength_of_the_light(orl):
    face, other = grey(orl[1, 0]), grey(orl[2, 0])
    bright, dim, stranger = GRADIENT.vectors_of(np.array([face, 0.4 * face, other]))
    assert bright @ dim > 0.97 > 0.6 > bright @ stranger


@pytest.mark.parametrize("n_people", [5, 2500])  # with a Gram matrix, and too many for one
def test_code_finds_a_planted_person_and_reports_true_residuals(n_people):
    rng, people = np.random.default_rng(0), np.repeat(range(n_people), 2)
    rows = unit(rng.normal(size=(len(people), 128)))
    signals = unit(rows[6] + rows[7] + rng.normal(0, 0.05, (40, 128)))
    atoms = Atoms(LEARNED, Dictionary(rows.T), people, np.empty(0))
    evidence = code_plain(atoms, signals, None, 1)[0]
    own = people[evidence.atoms] == 3
    true = np.linalg.norm(signals[0] - evidence.weights[own] @ rows[evidence.atoms[own]])
    assert evidence.ranking[0] == 3
    assert evidence.residuals[3] == pytest.approx(true, abs=1e-4)
    assert (cheap_gram(atoms.dictionary, 1) is None) == (n_people > 5)


def test_many_photos_of_one_person_do_not_span_a_stranger():
    rng = np.random.default_rng(0)
    rows = unit(unit(rng.normal(size=128)) + rng.normal(0, 0.07, (2000, 128)))
    atoms = Atoms(LEARNED, Dictionary(rows.T), np.zeros(2000, int), np.empty(0))
    coded = code_plain(atoms, unit(rng.normal(size=(50, 128))), None, 1)
    assert min(evidence.weights.min(initial=0) for evidence in coded) == 0
    assert np.quantile([evidence.explained for evidence in coded], 0.9) < 0.1


def test_an_opposite_embedding_is_nobody_and_candidates_are_still_the_nearest():
    atoms = Atoms(LEARNED, Dictionary(np.eye(3, dtype=np.float32)), np.arange(3), np.empty(0))
    (evidence,) = code_plain(atoms, unit(np.array([[-1, 0.02, 0.05]])), None, 1)
    assert (evidence.explained, evidence.ranking.tolist()) == (0, [2, 1, 0])


def decided(*explained, quality=1.0, enrolled_quality=1.0):
    """The matches in one photo, given how much of each face ann and her sister explain."""
    qualities = np.full(2, enrolled_quality)
    decider = Decider(
        Enrolled(None, None, qualities, np.arange(2), ("ann", "sister"), LEARNED, {"learned": 0.12})
    )
    faces = [
        Evidence(LEARNED, np.arange(2), np.ones(2), np.sqrt(1 - np.array(e))) for e in explained
    ]
    return decider.matches([decider.allowing_for(face, quality) for face in faces], Query())


def test_two_relatives_do_not_hide_each_other():
    assert [decided(explained)[0].label for explained in [(0.5, 0.49), (0.08, 0)]] == ["ann", None]


@pytest.mark.parametrize(
    ("first", "second", "labels"),
    [
        (0.25, 0.55, [None, "ann"]),  # a look-alike
        (0.25, 0.24, ["ann", "ann"]),  # a mirror
        (0.7, 0.45, ["ann", "ann"]),  # a collage
    ],
)
def test_a_second_face_needs_more_evidence_for_the_same_name(first, second, labels):
    matches = decided((first, 0), (second, 0))
    assert [match.label for match in matches] == labels
    assert [match.confidence >= 0.5 for match in matches] == list(map(bool, labels))


def test_a_poor_face_needs_more_evidence_and_most_against_poor_photos():
    good, poor, both = (
        decided((0.2, 0), quality=probe, enrolled_quality=enrolled)[0].confidence
        for probe, enrolled in [(1, 0.1), (0.1, 1), (0.1, 0.1)]
    )
    assert good > poor > 0.5 > both
