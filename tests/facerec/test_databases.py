"""Finding and reading databases; and the protocols on the real ones."""

import warnings
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from facerec import load_database
from facerec.databases.catalogue import DATABASES
from facerec.databases.readers import database_photos
from facerec.evaluation.damage import Damage
from facerec.evaluation.protocols import light_subset, watchlist
from imaging import InputError
from tests.facerec.scenes import FILES, zipped


@pytest.mark.parametrize("rename", [str, str.upper, "deeper/{}".format])
@pytest.mark.parametrize("unpack", [False, True])
def test_zipped_nested_or_in_other_case_it_is_the_same(rename, unpack, tmp_path):
    (source := tmp_path / "download.zip").write_bytes(zipped(rename))
    if unpack:
        zipfile.ZipFile(source).extractall(source := tmp_path / "faces")
    images, labels = load_database("yaleb", source)
    assert labels == ["yaleB01", "yaleB01", "yaleB02", "yaleB02"]
    assert_array_equal(images, list(FILES.values()))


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


def test_damage_covers_the_share_that_it_says():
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


def test_the_demo_extras_damaged_orl_is_mended(data, orl):
    intact = np.reshape(load_database("orl", data / "faces")[0], orl.shape).astype(int)
    assert np.sum(np.abs(intact - orl).max(axis=(2, 3)) > 3) <= 2


@pytest.mark.parametrize(
    ("arguments", "least"),
    [
        ("--db yaleb --features pixels --occlusion none --downsample 1/4", 97.9),
        ("--db yaleb --protocol extreme --occlusion none", 85),
        ("--db ar --protocol scarf", 98),
        ("--db orl --size 32x32 --noise 0.25", 75),
        ("--db yaleb --protocol subsets --block 0.5 --occlusion none", 98),
    ],
)
def test_protocols_reach_the_published_accuracy(data, facerec, arguments, least):
    (record,) = facerec("evaluate", "--data", data / "faces", "--json", *arguments.split()).records
    assert record["accuracy"] >= least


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
