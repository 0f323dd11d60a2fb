"""Naming faces, from Python."""

import numpy as np
import pytest
from skimage import data as samples

from facerec import Gallery
from facerec.classify.alignment import Aligner
from facerec.evaluation import Damage
from facerec.images import cut, frame_at, grey, resized
from facerec.options import OCCLUSIONS, usable_solvers
from tests.facerec.scenes import scene


def nearest(gallery, images, **options):
    return [match.label for match in gallery.identify(images, threshold=0, **options)]


def test_enrolled_people_are_named_and_strangers_are_not(gallery, orl):
    labels = [match.label for match in gallery.identify(orl[:20, 1])]
    assert sum(label == f"s{i + 1}" for i, label in enumerate(labels)) >= 17
    strangers = gallery.identify(orl[20:, 1])
    assert sum(match.label is not None for match in strangers) <= 1
    scores = [score for _, score in strangers[0].candidates]
    assert len(scores) == 5
    assert scores == sorted(scores, reverse=True)


def test_the_concentration_index_is_one_for_an_enrolled_photo(gallery, orl):
    enrolled, stranger = gallery.identify([orl[3, 0], orl[30, 0]])
    assert enrolled.sci > 0.95 > 0.5 > stranger.sci


@pytest.mark.parametrize(
    ("occlusion", "solver"),
    [(occlusion, solver) for occlusion in ("none", "cab") for solver in usable_solvers(occlusion)],
)
def test_every_offered_solver_recognises(occlusion, solver, orl):
    images, labels = orl[:6, :5].reshape(-1, 112, 92), np.repeat(range(6), 5)
    small = Gallery.from_images(images, labels, size=(14, 17), features="pixels")
    assert nearest(small, orl[[1, 5], 7], occlusion=occlusion, solver=solver) == [1, 5]


@pytest.mark.parametrize("occlusion", [name for name in OCCLUSIONS if name != "none"])
def test_a_scarf_is_seen_through_and_mapped(occlusion, gallery, orl):
    masked = orl[1, 1].copy()
    masked[80:] = np.random.default_rng(0).choice([0, 255], (4, 23)).repeat(8, 0).repeat(4, 1)
    plain, match = gallery.identify([orl[1, 1], masked], occlusion=occlusion, threshold=0)
    assert match.label == "s2"
    assert 0.1 < match.occluded - plain.occluded < 0.45
    assert gallery.identify([masked], occlusion="none")[0].occluded is None


def test_scattered_corruption_is_seen_through_with_no_option(gallery, orl):
    rng, faces = np.random.default_rng(0), [resized(face, gallery.size) for face in orl[[1, 5], 1]]
    spoilt = [np.where(rng.random(f.shape) < 0.6, rng.integers(0, 256, f.shape), f) for f in faces]
    assert nearest(gallery, spoilt) == ["s2", "s6"]


def test_grain_is_seen_through_with_no_option(gallery, orl):
    faces = np.array([resized(face, gallery.size) for face in orl[:20, 1]])
    grainy = np.clip(faces + np.random.default_rng(0).normal(0, 30, faces.shape), 0, 255)
    assert np.sum(np.equal(nearest(gallery, grainy), [f"s{i + 1}" for i in range(20)])) >= 18


@pytest.mark.parametrize("size", [(92, 112), (50, 60), (184, 224)])
def test_a_crop_gets_candidates_however_much_is_hidden(gallery, orl, size):
    rng, face = np.random.default_rng(0), resized(grey(orl[1, 1]), size)
    damages = Damage(block=0.5), Damage(block=0.95), Damage(corrupt=1)
    half, most, noise = gallery.identify([damage.apply(face, rng) for damage in damages])
    assert half.candidates[0].label == "s2"
    assert half.box == most.box == noise.box == (0, 0, *size)
    assert (most.label, noise.label) == (None, None)


def test_the_crop_flag_stops_the_search(gallery, orl):
    photo = scene((orl[1, 1], 130, 170, 1.2, 0))
    assert gallery.identify([photo], crop=True)[0].box == (0, 0, 520, 360)
    assert Gallery.from_images([photo], ["me"], crop=True).size == (66, 46)


def test_a_crop_filed_under_the_wrong_name_is_pointed_out(orl):
    labels = np.repeat(range(10), 6)
    labels[6] = 5
    with pytest.warns(UserWarning, match="image 6 does not look like the other photos of 5, but"):
        Gallery.from_images(orl[:10, :6].reshape(-1, 112, 92), labels)


def test_size_colour_and_depth_change_no_name(gallery, orl):
    face = orl[1, 1]
    tinted = (face[..., None] * [1.0, 0.8, 0.6]).astype(np.uint8)
    forms = [
        resized(face, (460, 560)),
        resized(face, (40, 40)),
        tinted,
        face / 255,
        face * np.uint16(257),
    ]
    assert [match.label for match in gallery.identify(forms)] == ["s2"] * 5


def test_an_image_with_no_face_names_nobody(gallery):
    noise = np.random.default_rng(0).integers(0, 256, (300, 400), np.uint8)
    images = [
        np.full((112, 92), 90, np.uint8),
        noise,
        samples.coffee(),
        samples.brick(),
        noise[:1, :1],
    ]
    assert gallery.identify_all(images) == [[]] * 5
    assert [(match.label, match.box) for match in gallery.identify(images)] == [(None, None)] * 5


def test_every_face_of_a_photo_is_found_largest_first(gallery, orl):
    photo = scene((orl[1, 1], 130, 170, 1.2, 10), (orl[5, 1], 370, 190, 1.7, -6))
    (faces,) = gallery.identify_all([photo])
    assert [face.label for face in faces] == ["s6", "s2"]
    centres = [(x + width / 2, y + height / 2) for x, y, width, height in (f.box for f in faces)]
    assert np.abs(np.subtract(centres, [(370, 190), (130, 170)])).max() < 15


def test_alignment_undoes_a_planted_motion_despite_occlusion(orl):
    photo, true = grey(scene((orl[1, 0], 200, 150, 1.5, 0))), frame_at(200.5, 150.5, 110)
    aligner = Aligner(cut(photo, true, (40, 50))[None])
    photo[170:200, 150:200] = 1
    assert np.abs(aligner.align(photo, frame_at(206, 145, 117, 7)) - true).max() < 1.5


def test_a_gallery_of_whole_photos_takes_photos_and_crops(orl):
    rng = np.random.default_rng(0)

    def photo(person, shot):
        x, y, scale, degrees = rng.uniform([120, 100, 1.0, -6], [200, 140, 1.4, 6])
        return scene((orl[person, shot], x, y, scale, degrees), size=(320, 240))

    people = [1, 5, 12, 24]
    images = [photo(p, s) for p in people for s in (0, 2, 4)]
    with pytest.warns(UserWarning, match="facerec fetch models"):
        made = Gallery.from_images(images, np.repeat(people, 3))
    assert nearest(made, [photo(person, 1) for person in people]) == people
    assert nearest(made, orl[people, 1]) == people
    crowd = scene((orl[29, 0], 370, 190, 1.7, 0), (orl[1, 1], 130, 170, 1.2, 0))
    with pytest.warns(UserWarning, match="shows 2 faces"):
        made.enroll("new", [crowd])
    assert nearest(made, [photo(29, 1)]) == ["new"]


def test_one_person_one_photo_each_and_uneven_counts(orl):
    alone = Gallery.from_images(orl[1, :7], ["me"] * 7)
    assert [match.label for match in alone.identify([orl[1, 8], orl[9, 0]])] == ["me", None]
    uneven = Gallery.from_images([orl[5, 0], orl[9, 0], *orl[1, :8], orl[1, 0]], [5, 9, *[1] * 9])
    assert nearest(uneven, orl[[5, 9, 1], 1]) == [5, 9, 1]


def test_the_same_photo_under_two_names_is_pointed_out(orl):
    with pytest.warns(UserWarning, match="two names: a and c"):
        Gallery.from_images(orl[[0, 1, 0], 0], ["a", "b", "c"])


def test_threads_change_no_result(gallery, orl):
    one, two = (gallery.identify(orl[15:25, 1], n_jobs=n_jobs) for n_jobs in (1, 2))
    assert one == two


def test_a_solver_that_does_not_fit_is_answered_with_those_that_do(gallery, orl):
    with pytest.raises(ValueError, match="choose from omp"):
        gallery.identify(orl[0], solver="dalm")
