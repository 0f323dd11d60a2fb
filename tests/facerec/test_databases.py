"""Finding, reading and fetching databases; and the protocols on the real ones."""

import functools
import http.server
import io
import threading
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from facerec import load_database
from facerec.databases.catalogue import DATABASES
from facerec.databases.loading import database_photos
from facerec.evaluation.damage import Damage
from facerec.evaluation.protocols import light_subset
from imaging import InputError, Picture
from imaging.writing import encode_image
from tests.facerec.scenes import pattern

FILES = {
    f"CroppedYale/yaleB0{person}/yaleB0{person}_P00A+0{photo}0E+00.pgm": pattern(person, photo)
    for person in (1, 2)
    for photo in (1, 2)
}


def zipped(rename=str, extra=()):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, pixels in FILES.items():
            archive.writestr(zipfile.ZipInfo(rename(name)), encode_image(Picture(pixels), "PPM"))
        for name in ("CroppedYale/yaleB01/yaleB01_P00_Ambient.pgm", "CroppedYale/DEADJOE", *extra):
            archive.writestr(zipfile.ZipInfo(name), b"not a face")
    return file.getvalue()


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


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A loopback server for the folder `served`, and a Yale B of four faces."""
    monkeypatch.setitem(DATABASES, "yaleb", replace(DATABASES["yaleb"], n_faces=4))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(http.server.SimpleHTTPRequestHandler, "log_message", lambda *_: None)
    (served := tmp_path / "served").mkdir()
    (served / "good.zip").write_bytes(zipped())
    (served / "cut.zip").write_bytes(zipped()[:-99])
    (served / "other.zip").write_bytes(zipped("{}.bad".format))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=served)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_fetched_database_is_found_by_train(facerec, mirror):
    assert facerec("train", "--db", "yaleb").failed_with("facerec fetch yaleb")
    assert facerec("fetch", "yaleb", "--url", f"{mirror}/good.zip").code == 0
    assert "2 people, 4 faces" in facerec("train", "--db", "yaleb").out


@pytest.mark.parametrize(
    ("name", "words"), [("gone", "HTTP 404"), ("cut", "not a sound zip"), ("other", "0 of 4 faces")]
)
def test_a_bad_download_is_explained_and_leaves_nothing(facerec, mirror, name, words):
    ran = facerec("fetch", "yaleb", "-q", "--data", "here", "--url", f"{mirror}/{name}.zip")
    assert ran.failed_with(words)
    assert not list(Path("here").iterdir())


def test_damage_covers_the_share_that_it_says():
    face, rng = np.full((96, 84), -1, np.float32), np.random.default_rng(0)
    for damage in (Damage(corrupt=0.7), Damage(block=0.7)):
        assert np.mean(damage.spoil(face, rng) >= 0) == pytest.approx(0.7, abs=0.01)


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
    ],
)
def test_protocols_reach_the_published_accuracy(data, facerec, arguments, least):
    (record,) = facerec("evaluate", "--data", data / "faces", "--json", *arguments.split()).records
    assert record["accuracy"] >= least
