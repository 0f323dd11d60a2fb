"""Whole photos, with the two networks."""

import json
import pickle
import warnings
import zipfile
from unittest import mock

import cv2
import numpy as np
import pytest
from skimage import data as samples

from facerec import Gallery, load_database
from facerec.databases.readers import database_photos
from facerec.evaluation import Damage, Experiment
from facerec.options import Query, Training
from imaging import InputError
from imaging.files.reader import decode_image
from tests.conftest import DATA
from tests.facerec.scenes import scene


@pytest.fixture(scope="module")
def lfw(data):
    """The photos of each person who has ten or more, and of the people who have one."""
    people = {}
    for image, label in zip(*load_database("lfw", data / "faces"), strict=True):
        people.setdefault(label, []).append(image)
    many = [photos for photos in people.values() if len(photos) >= 10]
    return many, [photos[0] for photos in people.values() if len(photos) == 1]


def trained(people, each=5):
    labels = np.repeat(range(len(people)), each)
    with warnings.catch_warnings(action="ignore"):
        return Gallery.from_images([p for photos in people for p in photos[:each]], labels)


@pytest.fixture(scope="module")
def six(lfw):
    """Six people. Do not change it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FACEREC_MODELS", str(DATA / "models"))
        return trained(lfw[0][:6])


def names_in(gallery, images, **options):
    found = gallery.identify_all(images, **options)
    return [{face.label for face in faces} - {None} for faces in found]


@pytest.mark.parametrize(("n_people", "each"), [(1, 1), (1, 5), (3, 5), (20, 1)])
def test_the_unknown_decision_holds_at_any_size(models, lfw, n_people, each):
    people, strangers = lfw[0][10 : 10 + n_people], lfw[1][:40]
    gallery = trained(people, each)
    assert gallery.features == "learned"
    named = [i in names for i, own in enumerate(people) for names in names_in(gallery, own[5:8])]
    assert np.mean(named) >= 0.9
    assert sum(map(bool, names_in(gallery, strangers))) <= 1


def head_shot(photo, side):
    start = 125 - side // 2
    return cv2.resize(photo[start : start + side, start : start + side], (160, 160))


@pytest.mark.parametrize("side", [90, 120, 150])
def test_head_shots_are_named_with_no_option_even_in_a_mask(models, lfw, side):
    people = lfw[0][20:32]
    gallery = trained([[head_shot(photo, side) for photo in own[:3]] for own in people], 3)
    assert (gallery.features, gallery.crop_size) == ("learned", (160, 160))
    plain = gallery.identify([head_shot(own[5], side) for own in people])
    masked = [
        cv2.rectangle(own[6].copy(), (84, 132), (166, 190), (200, 220, 240), -1) for own in people
    ]
    hidden = gallery.identify([head_shot(photo, side) for photo in masked])
    assert sum(match.label == i for i, match in enumerate(plain)) >= 11
    assert sum(match.candidates[0].label == i for i, match in enumerate(hidden)) >= 11


def test_a_blurred_photo_is_left_out_unless_there_is_no_better(models, lfw):
    sharp, blurred = lfw[0][5][0], cv2.GaussianBlur(lfw[0][5][1], (0, 0), 5)
    with pytest.warns(UserWarning, match="skipped image 1: the face is too small, blurred"):
        assert len(Gallery.from_images([sharp, blurred], "aa")) == 1
    alone = Gallery.from_images([blurred], "a")
    strangers = [cv2.GaussianBlur(photo, (0, 0), 5) for photo in lfw[1][:40]]
    assert sum(map(bool, names_in(alone, strangers))) <= 1


def in_a_corner(photo):
    wall = cv2.resize(samples.rocket(), (4000, 3000))
    wall[2500:2750, 300:550] = photo
    return wall


def tilted(photo):
    return cv2.warpAffine(photo, cv2.getRotationMatrix2D((125, 125), -45, 1), (250, 250))


@pytest.mark.parametrize(
    ("form", "centre"),
    [
        (lambda photo: cv2.resize(photo[35:215, 58:193], (3000, 4000)), (1500, 2000)),
        (in_a_corner, (425, 2625)),
        (tilted, (125, 125)),
        (lambda photo: np.rot90(photo[:, 40:]), (125, 125)),
        (lambda photo: photo[::-1, 209::-1], (85, 125)),
        (lambda photo: photo.mean(axis=2) / 255, (125, 125)),
        (lambda photo: photo * np.uint16(257), (125, 125)),
    ],
    ids=["selfie", "far", "tilted", "on its side", "upside down", "grey floats", "16 bits"],
)
def test_an_awkward_form_is_named_with_its_box_in_place(models, lfw, six, form, centre):
    (faces,) = six.identify_all([form(lfw[0][5][6])])
    ((x, y, width, height),) = [face.box for face in faces if face.label == 5]
    assert np.hypot(x + width / 2 - centre[0], y + height / 2 - centre[1]) < 0.2 * width


def test_things_that_are_not_faces_are_not_reported(models, six):
    things = [samples.coffee(), samples.rocket(), samples.brick(), np.zeros((1, 900)), np.eye(5)]
    assert six.identify_all(things) == [[]] * 5


def test_wider_faces_are_found_where_their_labellers_put_them(models, data, six):
    with zipfile.ZipFile(data / "faces/wider.zip") as archive:
        truth = dict(list(json.loads(archive.read("wider/boxes.json")).items())[1::3])
        images = [decode_image(archive.read(f"wider/{name}"), name).pixels for name in truth]
    hits = [
        any(np.abs(np.subtract(face.box, box)).max() < 0.4 * box[2] for face in faces)
        for boxes, faces in zip(truth.values(), six.identify_all(images), strict=True)
        for box in boxes
        if min(box[2:]) >= 40
    ]
    assert np.mean(hits) >= 0.85


def test_a_tight_crop_is_named_with_or_without_the_flag(models, lfw, six):
    crop = lfw[0][5][6][70:190, 78:172]
    assert names_in(six, [crop]) == [{5}]
    (match,) = six.identify([crop], crop=True)
    assert (match.label, match.box) == (5, (0, 0, 94, 120))


def beside(subject, companion):
    """The companion is the larger."""
    return np.hstack(
        [np.pad(subject, ((50, 50), (0, 0), (0, 0))), cv2.resize(companion, (350, 350))]
    )


def test_of_several_faces_the_one_that_recurs_is_enrolled(models, lfw):
    own, companions = lfw[0][5], [photos[0] for photos in lfw[0][:3]]
    gallery = Gallery.from_images(list(map(beside, own, companions)), ["me"] * 3)
    gallery.enroll("me", [beside(own[3], lfw[0][4][0])])
    assert len(gallery) == 4
    assert names_in(gallery, [own[6], *companions, lfw[0][4][0]]) == [{"me"}] + [set()] * 4


def test_a_couple_in_every_photo_is_not_mixed_up(models, lfw):
    with pytest.warns(UserWarning, match="no other photo settles which is me"):
        gallery = Gallery.from_images(list(map(beside, lfw[0][5][:3], lfw[0][1])), ["me"] * 3)
    assert names_in(gallery, [lfw[0][1][6], lfw[0][5][6]]) == [{"me"}, set()]


def test_the_wrong_person_and_no_face_are_left_out_by_source(models, lfw):
    first, second = lfw[0][1], lfw[0][5]
    images = [*first[:4], *second[:4], first[5], samples.rocket()]
    with pytest.warns(UserWarning) as caught:
        gallery = Gallery.from_images(images, "aaaabbbbbb", sources=[f"{i}.jpg" for i in range(10)])
    assert [str(warning.message) for warning in caught] == [
        "skipped 9.jpg: no face found",
        "skipped 8.jpg: it does not look like the other photos of b, but like a;"
        " enroll adds it if it is theirs",
    ]
    assert gallery.people == {"a": 4, "b": 4}


def test_a_stranger_in_a_folder_does_not_get_its_name(models, lfw):
    own, stranger = lfw[0][20], lfw[0][21]
    with pytest.warns(UserWarning, match="skipped image 5"):
        gallery = Gallery.from_images([*own[:5], stranger[0]], ["me"] * 6)
    assert not any(names_in(gallery, stranger[1:10]))


@pytest.mark.parametrize("damage", [{"corrupt": 0.7}, {"block": 0.5}])
def test_aligned_crops_withstand_occlusion_with_the_networks_too(models, data, damage):
    photos = list(database_photos("yaleb", data / "faces"))[: 10 * 64]
    experiment = Experiment(photos, "yaleb", "subsets", Damage(**damage), every=6)
    with mock.patch.object(Training, "for_database", lambda self, _: self):  # as from a folder
        (record,) = experiment.run(Training(), [Query()])
    assert (record["features"], record["accuracy"] >= 95) == ("learned", True)


def test_a_folder_that_starts_with_landscapes_is_still_one_of_photos(models, lfw):
    landscapes = [cv2.resize(samples.rocket(), (4000, 3000))] * 3
    with pytest.warns(UserWarning, match="no face found"):
        gallery = Gallery.from_images([*landscapes, lfw[0][5][0]], ["me"] * 4)
    assert (gallery.features, len(gallery)) == ("learned", 1)


def test_a_learned_gallery_is_saved_whole_and_then_changed(models, lfw, six, tmp_path):
    six.save(tmp_path / "six.npz")
    gallery, probes = Gallery.load(tmp_path / "six.npz"), [own[6] for own in lfw[0][4:7]]
    assert gallery.identify(probes) == six.identify(probes, n_jobs=1)
    gallery.remove(4)
    gallery.enroll(6, lfw[0][6][:2])
    assert names_in(pickle.loads(pickle.dumps(gallery)), probes) == [set(), {5}, {6}]


def test_a_learned_gallery_never_falls_back(six, lfw):
    with pytest.raises(InputError, match="no such model file; run `facerec fetch models`"):
        six.identify(lfw[1][:1])


def test_auto_is_learned_for_crops_too(models, orl):
    images, labels = orl[:8, :3].reshape(-1, 112, 92), np.repeat(range(8), 3)
    gallery, masked = Gallery.from_images(images, labels), orl[1, 7].copy()
    assert (gallery.features, gallery.crop_size) == ("learned", (92, 112))
    masked[72:] = 20
    photo = scene((orl[5, 7], 370, 190, 1.7, 30))
    assert names_in(gallery, [orl[2, 7], masked, photo]) == [{2}, {1}, {5}]
    assert sum(map(bool, names_in(gallery, orl[8:, 0]))) <= 1


def test_a_gradient_gallery_searches_with_the_network_if_it_is_there(models, gallery, orl):
    photo = scene((orl[1, 1], 130, 170, 1.2, 90), (orl[5, 1], 370, 190, 1.7, 80))
    assert [face.label for face in gallery.identify_all([photo])[0]] == ["s6", "s2"]
