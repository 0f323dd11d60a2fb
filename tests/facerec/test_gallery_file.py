"""Saving, opening and changing galleries."""

import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from facerec import Gallery
from facerec.gallery import storage
from imaging import InputError
from tests.facerec.scenes import pattern

VERSION_1 = Path(__file__).with_name("version-1.gallery")
NAMES = ["=1+1", "a,b", "../x", "Zoë 山"]


def made_of(people, names=NAMES):
    photos = [(person, photo) for person in people for photo in range(2)]
    return Gallery.from_images([pattern(*p) for p in photos], [names[p[0]] for p in photos])


def same(first, second):
    def fields(gallery):
        contents = vars(gallery._contents)
        return (contents | vars(contents["framing"]) | {"framing": None}).values()

    return all(map(np.array_equal, fields(first), fields(second)))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("galleries") / "gallery.npz"


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_each_version_opens_whole_and_still_recognises(version):
    gallery = Gallery.load(VERSION_1.with_stem(f"version-{version}"))
    assert (gallery.people, gallery.size) == (dict.fromkeys(NAMES, 2), (24, 30))
    assert [match.label for match in gallery.identify([pattern(i, 5) for i in range(4)])] == NAMES


def test_the_released_gallery_identifies_enrols_and_removes(data, orl, path):
    gallery = Gallery.load(data / "released/gallery-1.npz")
    assert gallery.people == {f"s{i + 1}": 5 for i in range(20)}
    hidden = orl[1, 7].copy()
    hidden[56:] = 0
    assert gallery.identify([hidden])[0].candidates[0].label == "s2"
    assert (gallery.enroll("new", orl[24, :5]), gallery.remove("s6")) == (5, 5)
    gallery.save(path)
    assert [m.label for m in Gallery.load(path).identify(orl[[1, 5, 24], 7])] == ["s2", None, "new"]


@pytest.mark.parametrize(
    ("kind", "count"), [("2-gradient", 16), ("2-crops", 20), ("2-photos", 20), ("3", 20)]
)
def test_each_later_released_gallery_names_as_it_did(data, models, orl, path, kind, count):
    Gallery.load(data / f"released/gallery-{kind}.npz").save(path)
    labels = [match.label for match in Gallery.load(path).identify(orl[:, 6])]
    assert sum(label == f"s{i + 1}" for i, label in enumerate(labels)) >= count
    assert sum(map(bool, labels[20:])) <= 1


@given(st.lists(st.text(min_size=1).filter(str.strip) | st.integers(0, 9), min_size=3, max_size=3))
def test_what_is_saved_is_loaded(path, names):
    gallery = made_of(range(3), names)
    gallery.save(path)
    assert Gallery.load(path).people == gallery.people
    assert same(Gallery.load(path), gallery)


@given(st.lists(st.integers(0, 3), max_size=8))
def test_any_order_of_enroll_and_remove_equals_a_fresh_training(toggles):
    gallery, present = made_of([0, 1, 2, 3]), {0, 1, 2, 3}
    for person in toggles:
        if person in present:
            gallery.remove(NAMES[person])
        else:
            gallery.enroll(NAMES[person], [pattern(person, 1)])
            gallery.enroll(NAMES[person], [pattern(person, 0)])
        present ^= {person}
    assert same(gallery, made_of(present)) if present else len(gallery) == 0


@given(st.data())
def test_a_damaged_file_gives_a_clear_error_or_the_right_gallery(path, data):
    content = bytearray(VERSION_1.read_bytes())
    place = data.draw(st.integers(-300, 400) | st.integers(0, len(content) - 1))
    content[place] ^= data.draw(st.integers(1, 255))
    path.write_bytes(content[: data.draw(st.none() | st.integers(0, len(content)))])
    try:
        assert same(Gallery.load(path), Gallery.load(VERSION_1))
    except InputError as error:
        assert str(error).startswith(f"{path}: ")


def rewritten(path, **members):
    with np.load(VERSION_1) as old, path.open("wb") as file:
        np.savez(file, **(dict(old) | members))
    return path


def test_a_newer_file_asks_for_an_upgrade(path):
    header = json.dumps({"format": "sparsight-gallery", "version": 99}).encode()
    with pytest.raises(InputError, match=r"version 99.*upgrade"):
        Gallery.load(rewritten(path, header=np.frombuffer(header, np.uint8)))


@pytest.mark.parametrize(
    ("change", "embeddings"),
    [
        ({}, np.nan),
        ({}, 1),
        ({"square": [[0] * 3] * 2}, 128**-0.5),
        ({"crop_size": [0, 9]}, 128**-0.5),
    ],
)
def test_a_learned_file_with_absurd_fields_is_refused(path, change, embeddings):
    def written(change, value):
        header = {"format": "sparsight-gallery", "version": 2, "names": NAMES, "threshold": 0.2}
        header |= {"features": "learned", "crop_size": None, "square": np.eye(2, 3).tolist()}
        text = np.frombuffer(json.dumps(header | change).encode(), np.uint8)
        return rewritten(path, header=text, embeddings=np.full((8, 128), value, np.float32))

    assert Gallery.load(written({}, 128**-0.5)).features == "learned"
    with pytest.raises(InputError, match="damaged"):
        Gallery.load(written(change, embeddings))


def test_nothing_in_a_file_is_executed(path, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    with pytest.raises(InputError, match="not a gallery"):
        Gallery.load(rewritten(path, faces=np.array([Trap()])))
    path.write_bytes(pickle.dumps(Trap()))
    with pytest.raises(InputError, match="not a gallery"):
        Gallery.load(path)
    assert not (tmp_path / "sprung").exists()


def test_a_file_that_claims_an_absurd_size_is_refused_unread(path):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("faces.npy", b"")
        archive.filelist[0].file_size = 2**40
    path.write_bytes(file.getvalue())
    with pytest.raises(InputError, match="8 GiB"):
        Gallery.load(path)


@pytest.mark.skipif(os.name != "posix", reason="modes are a POSIX notion")
def test_only_the_owner_can_read_a_gallery_or_its_backup(path):
    made_of([0]).save(path)
    assert {file.stat().st_mode & 0o777 for file in (path, storage.keep_backup(path))} == {0o600}
