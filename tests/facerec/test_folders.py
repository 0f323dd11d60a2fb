"""Untidy folders of people, tagged photos, and changing a gallery from the command line."""

import warnings
from pathlib import Path

import pytest
from PIL import Image

from facerec import Gallery
from facerec.databases.readers import folder_photos
from imaging import InputError, Picture, write_image
from tests.facerec.scenes import pattern, scene
from tests.imaging.packets import packet, region


def write_all(folder, paths):
    for number, path in enumerate(paths):
        Path(folder, path).parent.mkdir(parents=True, exist_ok=True)
        write_image(Path(folder, path), Picture(pattern(number % 4, number)))


@pytest.mark.parametrize(
    ("paths", "labels", "words"),
    [
        ("ann/2019/a|ann/2020-06 trip/a", "ann|ann", None),
        ("ann/2019/a|ann/b|bob/a/b/c/d/e/f/g", "ann|ann|bob", None),
        ("2019/ann/a|2020/ann/a|2020/bob/a", "ann|ann|bob", "2019, 2020 are taken as people"),
        ("2019/a|2020/a", "2019|2020", "look like dates"),
        ("1001/a|2019/a", "1001|2019", None),
        ("all/ann/a|all/bob/a", "ann|bob", "subfolders of all"),
        ("all/ann/a|all/bob/a|all/cover", "all|all|all", "all taken as one person"),
        ("ann/a|loose", "ann", "loose.png"),
        ("Ann /a|ann/a|ann/b", "ann|ann|ann", "'Ann ' and 'ann'"),
        ("ann (2)|ann_1|bob lee|bob lee 2019-06-01|eve3", "ann|ann|bob lee|bob lee|eve", None),
        ("IMG_0042|ann|bob", "ann|bob", "IMG_0042"),
        ("s1|s2", "s|s", "differ only by number"),
        ("#recycle/a|$RECYCLE.BIN/a|@ann/a|@ann/@__thumb/a|@Recently-Snapshot/a", "@ann", None),
    ],
)
def test_the_right_people_are_read_or_the_ambiguity_is_named(tmp_path, paths, labels, words):
    write_all(tmp_path, [f"{path}.png" for path in paths.split("|")])
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = sorted(photo.label for photo in folder_photos(tmp_path))
    assert found == labels.split("|")
    assert [words in str(warning.message) for warning in caught] == [True] * bool(words)


def test_a_folder_of_camera_files_names_nobody(tmp_path):
    write_all(tmp_path, ["DSC_0001.png", "20240101_120000.png"])
    with pytest.raises(InputError, match="one subfolder for each person"):
        list(folder_photos(tmp_path))


def test_a_link_back_to_a_parent_is_not_followed(tmp_path):
    write_all(tmp_path, ["ann/a.png"])
    (tmp_path / "ann/again").symlink_to(tmp_path)
    assert [photo.label for photo in folder_photos(tmp_path)] == ["ann"]


@pytest.mark.parametrize("sidecar", [None, "a.jpg.xmp", "a.XMP"])
@pytest.mark.parametrize("line", ["train people", "enroll ann people/ann"])
def test_the_tagged_face_is_enrolled_and_not_the_larger(facerec, models, orl, sidecar, line):
    tags = packet(region("Bob", 0.71, 0.55, 0.25, 0.4), region("Ann Lee", 0.25, 0.5, 0.15, 0.3))
    photo = Image.fromarray(scene((orl[1, 1], 130, 170, 1.1, 0), (orl[5, 1], 370, 190, 1.7, 0)))
    Path("people/ann").mkdir(parents=True)
    photo.save("people/ann/a.jpg", xmp=b"" if sidecar else tags)
    if sidecar:
        Path("people/ann", sidecar).write_bytes(tags)
    Gallery.from_images([scene((orl[9, 0], 200, 170, 1.5, 0))], ["eve"]).save("gallery.npz")
    assert facerec(*line.split()).code == 0
    assert [m.label for m in Gallery.load("gallery.npz").identify(orl[[1, 5], 3])] == ["ann", None]


@pytest.fixture
def photos(facerec):
    """Trains a gallery, and returns a function that reads its counts."""
    write_all("people", ["ann/0.png", "bob/0.png", "bob/1.png"])
    assert "from crops of 24×30" in facerec("train", "people").out
    return lambda: Gallery.load("gallery.npz").people


def test_a_damaged_sidecar_is_named_and_its_photo_is_kept(facerec, photos):
    Path("people/ann/0.xmp").write_bytes(packet()[:-30])
    assert "ann/0.png: a face tag may be missed" in facerec("train", "people").err
    assert photos() == {"ann": 1, "bob": 2}


def test_enroll_takes_subfolders_and_each_photo_once(facerec, photos):
    write_all("new", ["a.png", "b.png", "2019/c.png", "2019/d.png"])
    Path("new/a.png").unlink()
    assert facerec("enroll", "bob", "new").code == 0
    assert photos()["bob"] == 3
    again = facerec("enroll", "bob", "new")
    assert (again.code, again.err.count("has this photo already"), photos()["bob"]) == (0, 3, 3)


def test_training_again_names_whoever_it_drops(facerec, photos):
    assert "no longer" not in facerec("train", "people").err
    facerec("rename", "ann", "eve")
    assert facerec("train", "people", "-q").failed_with("gallery.npz.bak: eve", code=0)


def test_rename_renames_or_merges(facerec, photos):
    assert "Renamed" in facerec("rename", "ann", "Zoë").out
    assert photos() == {"Zoë": 1, "bob": 2}
    assert facerec("rename", "ann", "bob").failed_with("ann is not enrolled")
    assert facerec("rename", "bob", " ").failed_with("a name must be")
    assert "Merged" in facerec("rename", "Zoë", "bob").out
    assert photos() == {"bob": 3}
