"""Finding and reading databases; and the protocols on the real ones."""

import io
import shutil
import tarfile
import warnings
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from facerec import Gallery, load_database
from facerec.databases.catalogue import DATABASES
from facerec.databases.readers import database_photos
from facerec.evaluation import Damage, light_subset, watchlist
from imaging import InputError
from tests.facerec.scenes import FILES, zipped


@pytest.mark.parametrize(
    "rename", [str, str.upper, "deeper/{}".format, lambda name: name.replace("B0", "B")]
)
@pytest.mark.parametrize("unpack", [False, True])
def test_zipped_nested_or_in_other_case_it_is_the_same(rename, unpack, tmp_path):
    (source := tmp_path / "download.zip").write_bytes(zipped(rename))
    if unpack:
        zipfile.ZipFile(source).extractall(source := tmp_path / "faces")
    images, labels = load_database("yaleb", source)
    assert labels == ["yaleB01", "yaleB01", "yaleB02", "yaleB02"]
    assert_array_equal(images, list(FILES.values()))


@pytest.mark.parametrize("kind", ["tar", "gztar", "bztar", "xztar"])
def test_a_tar_archive_is_the_same_and_a_cut_one_is_called_so(kind, tmp_path):
    zipfile.ZipFile(io.BytesIO(zipped())).extractall(tmp_path / "faces")
    shutil.make_archive(tmp_path / "data/CroppedYale", kind, tmp_path / "faces")
    (source,) = (tmp_path / "data").iterdir()
    for place in (source, source.parent):
        assert_array_equal(load_database("yaleb", place)[0], list(FILES.values()))
    source.write_bytes(source.read_bytes()[: min(source.stat().st_size // 2, 2700)])
    with pytest.raises(InputError, match="truncated"):
        load_database("yaleb", source)


@pytest.mark.parametrize(
    ("name", "size", "words"), [("../a", 0, "outside the archive"), ("a", 2**31, "unpacks to more")]
)
def test_a_tar_archive_has_the_same_limits(tmp_path, name, size, words):
    member = tarfile.TarInfo(name)
    member.size = size
    (source := tmp_path / "a.tar").write_bytes(member.tobuf() + bytes(1024))
    with pytest.raises(InputError, match=words):
        load_database("yaleb", source)


@pytest.mark.parametrize("form", [np.asarray, np.float64, np.transpose, lambda rows: rows / 4000])
@pytest.mark.parametrize("width", [92, 56])
def test_a_matlab_file_gives_upright_faces_of_their_own_shape(orl, tmp_path, form, width):
    faces = orl[:3, 0, :, :width]
    rows = np.array([face.ravel("F") for face in faces])
    savemat(tmp_path / "ORL_32x32.mat", {"fea": form(rows), "gnd": [[1.0], [2.0], [3.0]]})
    images, labels = load_database("orl", tmp_path)
    assert labels == ["s1", "s2", "s3"]
    assert_allclose(images / np.max(images), faces / faces.max(), atol=1e-6)


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"X": np.eye(4), "gnd": np.ones(4)}, "no `fea`"),
        ({"fea": np.ones((3, 16)), "gnd": np.ones(4)}, "one row for each"),
        ({"fea": np.ones((2, 17)), "gnd": np.ones(2)}, "not the shape of a face"),
        ({"fea": np.ones((2, 16)), "gnd": [0.5, 1]}, "whole numbers"),
    ],
)
def test_another_kind_of_matlab_file_is_explained(facerec, variables, words):
    savemat("faces.mat", variables)
    assert facerec("train", "faces.mat").failed_with(words)


@pytest.mark.parametrize("dtype", ["u1", "f8"])
def test_labels_may_be_a_column_of_numbers(orl, dtype):
    gallery = Gallery.from_images(orl[:3, 0], np.array([[1], [2], [2]], dtype))
    assert repr(gallery.people) == "{1: 1, 2: 2}"


def test_no_other_copy_stands_in_for_the_one_that_is_named(tmp_path):
    with pytest.raises(InputError, match="no ORL in"):
        load_database("orl", tmp_path)


def test_archives_that_point_outside_or_unpack_hugely_are_refused(tmp_path):
    (source := tmp_path / "a.zip").write_bytes(zipped(extra=["../outside"]))
    with pytest.raises(InputError, match="outside the archive"):
        load_database("yaleb", source)
    with zipfile.ZipFile(source, "w") as archive:
        archive.writestr("big", b"")
        archive.filelist[0].file_size = 2**40
    with pytest.raises(InputError, match="unpacks to more"):
        load_database("yaleb", source)


@given(st.integers(0, len(zipped()) - 1), st.integers(1, 255), st.booleans())
def test_a_damaged_archive_gives_a_clear_error_or_true_faces(tmp_path_factory, place, bits, cut):
    content = bytearray(zipped())
    content[place] ^= bits
    (source := tmp_path_factory.getbasetemp() / "d.zip").write_bytes(
        content[: place if cut else None]
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            images, _ = load_database("yaleb", source)
    except InputError as error:
        assert "d.zip" in str(error)
    else:
        assert all(any(np.array_equal(image, true) for true in FILES.values()) for image in images)


def test_damage_covers_the_fraction_that_it_says():
    face, rng = np.full((96, 84), -1, np.float32), np.random.default_rng(0)
    for damage in (Damage(corrupt=0.7), Damage(block=0.7)):
        assert np.mean(damage.apply(face, rng) >= 0) == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize(
    ("name", "people"), [("yaleb", 38), ("ar", 100), ("orl", 40), ("yalea", 15)]
)
def test_the_real_databases_load_whole(data, name, people):
    photos = list(database_photos(name, data / "faces"))
    assert (len(photos), len({p.label for p in photos})) == (DATABASES[name].n_faces, people)
    if name == "yaleb":
        subsets = np.bincount([light_subset(photo.shot) for photo in photos])
        assert subsets.tolist() == [0, 263, 456, 455, 526, 714]


def test_the_demo_extras_damaged_orl_is_repaired(data, orl):
    intact = np.reshape(load_database("orl", data / "faces")[0], orl.shape).astype(int)
    assert np.sum(np.abs(intact - orl).max(axis=(2, 3)) > 3) <= 2


@pytest.mark.parametrize(
    ("arguments", "target"),
    [
        ("--db yaleb --features pixels --occlusion none --downsample 1/4", 97.9),
        ("--db yaleb --protocol extreme --occlusion none", 85),
        ("--db ar --protocol scarf", 98),
        ("--db orl --size 32x32 --noise 0.25", 75),
        ("--db yaleb --protocol subsets --block 0.5 --occlusion none", 98),
    ],
)
def test_protocols_reach_the_published_accuracy(data, facerec, arguments, target):
    (record,) = facerec("evaluate", "--data", data / "faces", "--json", *arguments.split()).records
    assert record["accuracy"] >= target


def test_watchlist_enrols_five_of_the_many_and_probes_with_the_lone():
    labels = np.array(["lone", *["many"] * 11, *["few"] * 3])
    assert [part.tolist() for part in watchlist(labels)] == [[1, 2, 3, 4, 5], [0, *range(6, 12)]]


def test_watchlist_on_lfw(data, models, facerec):
    line = "evaluate --db lfw --protocol watchlist --json"
    (record,) = facerec(*line.split(), "--data", data / "faces").records
    assert (record["features"], record["gallery"], record["probes"]) == ("learned", 395, 1129)
    assert record["accuracy"] >= 99.5
    assert record["named_right"] >= 98.5
    assert record["strangers_named"] <= 1
