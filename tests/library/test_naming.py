"""Names, corrections and forgetting; and the commands that print them."""

import csv
import io
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from facerec import Library
from facerec.library import decisions, labelling, suggestions
from imaging import InputError
from tests.library.album import counts, face, faces, save, stems, tagged
from tests.library.synthetic import library_of


def test_a_name_confirms_its_group_and_is_suggested_for_new_faces(library, orl):
    library.name("group-1", "Ann")
    save("photos/new.png", orl[0, 9], orl[7, 0])
    library.scan("photos")
    own, stranger = faces(library, "new")
    assert (own.label, own.group, own.confirmed, stranger.label) == ("Ann", None, False, None)
    assert 0.5 < own.confidence < face(library, "0-0").confidence == 1
    assert (library.people()[0].faces, library.people()[0].confirmed) == (6, 5)
    assert stems(library, "ANN") == stems(library, "Ann")


def test_only_confirmed_faces_teach_a_name(library):
    library.assign(face(library, "0-0").id, "Ann")
    assert counts(library)["Ann"] == 5
    library.assign(face(library, "0-0").id, ignore=True)
    assert counts(library) == {"group-1": 4, "group-2": 4, "group-3": 3}
    assert faces(library, "0-0") == ()


@pytest.mark.parametrize(
    ("cosine", "n_photos", "expected"),
    [
        (0.6, 1, {"Ann": 6}),  # nothing speaks against it
        (0.6, 4, {"Ann": 5, "group-2": 4}),
        (0.72, 4, {"Ann": 9}),  # as at another age: too far to be grouped, but a clear match
    ],
)
def test_a_look_alike_in_many_photos_keeps_their_own_group(tmp_path, cosine, n_photos, expected):
    ann, other, *own = np.eye(128)
    centres = [ann] * 5 + [cosine * ann + np.sqrt(1 - cosine**2) * other] * n_photos
    library_of(tmp_path / "library.db", np.array(centres) + 0.8 * np.array(own[: len(centres)]))
    with Library(tmp_path / "library.db") as library:
        assert counts(library)["group-1"] == 5
        library.name("group-1", "Ann")
        assert counts(library) == expected


def test_someone_is_suggested_twice_in_a_photo_only_for_a_clear_match(library, orl, monkeypatch):
    library.name("group-1", "Ann")
    save("photos/collage.png", orl[0, 7], orl[0, 8])
    library.scan("photos")
    assert [x.label for x in faces(library, "collage")] == ["Ann", "Ann"]
    monkeypatch.setattr(suggestions, "_STANDALONE_CONFIDENCE", 1)
    library.assign(faces(library, "collage")[0].id, "Ann")
    assert [x.label for x in faces(library, "collage")] == ["Ann", None]


@pytest.mark.parametrize("rejected_as", ["group", "confirmed", "suggested"])
def test_a_rejection_outlasts_scans_edits_renaming_and_merging(library, orl, rejected_as):
    if rejected_as == "confirmed":
        library.name("group-1", "Ann")
    if rejected_as == "suggested":
        library.assign(face(library, "0-1").id, "Ann")
    library.assign(face(library, "0-0").id, reject=True)
    save("photos/new.png", orl[0, 9])
    Image.open("photos/0-0.png").point(lambda level: 0.9 * level).save("photos/0-0.png")
    library.scan("photos")
    name = "group-1" if rejected_as == "group" else "Ann"
    assert "0-0" not in stems(library, name)
    library.assign(face(library, "3-0").id, "Anna")
    library.name(name, "Anna")
    library.scan("photos")
    assert set(stems(library, "Anna")) >= {"0-1", "0-2", "0-3", "0-4"}
    assert face(library, "0-0").label is None
    library.assign(face(library, "0-0").id, "Anna")
    assert face(library, "0-0").confirmed


def test_a_confirmed_mistake_and_merged_groups_stay_as_the_user_left_them(library, orl):
    library.name("group-3", "group-2")
    library.assign([face(library, "0-0").id, face(library, "1-0").id], "Bob")
    save("photos/new.png", orl[9, 0])
    library.scan("photos")
    assert face(library, "0-0").label == face(library, "1-0").label == "Bob"
    assert stems(library, "group-2") == ["1-1", "1-2", "1-3", "2-0", "2-1", "2-2"]


def test_a_decision_made_during_relabelling_is_not_overwritten(library, monkeypatch):
    suggested, taken = labelling.suggestions.suggested, face(library, "0-1").id

    def meanwhile(*arguments):
        with library._index.writing() as db:
            decisions.assign(db, [taken], None, reject=False, ignore=True)
        return suggested(*arguments)

    monkeypatch.setattr(labelling.suggestions, "suggested", meanwhile)
    library.assign(face(library, "0-0").id, "Ann")
    assert (faces(library, "0-1"), counts(library)["Ann"]) == ((), 4)


def test_forgetting_leaves_no_byte_of_a_person_and_no_scan_brings_them_back(library, orl):
    Path("photos/0-0.png.xmp").write_text(tagged("Zebedee"))
    library.scan("photos")
    library.name("Zebedee", "Xanthippe")
    with closing(sqlite3.connect("library.db")) as db:
        rows = db.execute(
            "SELECT vector, thumbnail, crop FROM faces JOIN embeddings ON embeddings.face = id"
            " JOIN pictures ON pictures.face = id WHERE person"
        ).fetchall()
    traces = [b"Xanthippe", *(blob[-90:-30] for row in rows for blob in row)]
    assert sum(trace in Path("library.db").read_bytes() for trace in traces) > 12
    assert library.forget("Xanthippe") == 5
    Path("photos/0-0.png.xmp").write_text(tagged("Zebedee") + " ")
    Image.open("photos/0-2.png").save("photos/0-2.png", compress_level=0)
    library.scan("photos")
    left = b"".join(path.read_bytes() for path in Path().glob("*library.db*"))
    assert [trace for trace in [*traces, b"Zebedee"] if trace in left] == []
    assert counts(library) == {"group-2": 4, "group-3": 3}


def test_photos_like_an_image_are_found(library, orl):
    save("query.png", orl[1, 9], orl[0, 9])
    assert stems(library, like="query.png") == ["1-0", "1-1", "1-2", "1-3"]
    assert library.find(like="photos/2-2.png")[0].input.stem == "2-2"
    save("query.png", orl[20, 0])
    assert stems(library, like="query.png") == []
    save("query.png", 0 * orl[0, 0])
    with pytest.raises(InputError, match="no face"):
        library.find(like="query.png")


def test_the_commands_print_names_as_text(library, facerec, monkeypatch):
    name = '=1+1, "Łódź" [red]'
    Path("library.db").rename("other.db")
    monkeypatch.setenv("FACEREC_LIBRARY", "other.db")
    assert facerec("name", "group-1", name).out == f"Named group-1 {name}.\n"
    assert facerec("people").out.splitlines()[1].split()[-3:] == ["5", "5", "5"]
    first, second, _ = facerec("people", "--json").records
    assert (first["label"], first["group"], second["label"], second["group"]) == (
        name,
        None,
        None,
        "group-2",
    )
    for line in (["people"], ["find", name]):
        row = next(csv.DictReader(io.StringIO(facerec(*line, "--csv").out)))
        assert row["label"] == f"'{name}"
    photos = facerec("find", name, "--json").records
    assert [photo["input"] for photo in photos] == facerec("find", name).out.splitlines()
    (found,) = photos[0]["faces"]
    assert list(found) == ["id", "box", "label", "group", "confirmed", "confidence"]
    assert facerec("assign", found["id"], "--reject").code == facerec("forget", name).code == 0
    assert len(facerec("find").out.splitlines()) == 13


@pytest.mark.parametrize(
    ("line", "words", "code"),
    [
        (["find", "Nobody"], "nobody is called", 1),
        (["name", "group-9", "Ann"], "no group-9", 1),
        (["name", "group-1", "group-9"], "no group-9", 1),
        (["name", "group-1", " "], "a name must be", 1),
        (["name", "group-1", "a\x1b[2J"], "control characters", 1),
        (["assign", 1, 10**30, "--to", "Ann"], "no face", 1),
        (["assign", 1], "one of", 2),
        (["assign", 1, "--reject", "--ignore"], "one of", 2),
        (["people", "--json", "--csv"], "not both", 2),
        (["people", "--library", "absent.db"], "no such library", 1),
        (["split", "Nobody"], "nobody is called", 1),
        (["merges", "--apart", "group-1", "group-1"], "the same one", 1),
        (["tag", "photos/0-0.png", "Ann", "--box", "1,2,3"], "--box must", 2),
        (["tag", "photos/0-0.png", "Ann", "--box", "200,0,50,50"], "within 210×190", 1),
        (["tag", "absent.png", "Ann", "--box", "0,0,5,5"], "scan it first", 1),
        (["find", "--since", "30.6.2015"], "a date must", 1),
        (["export"], "give --xmp", 2),
        (["export", "--gallery", "g.npz"], "no face is confirmed", 1),
        (["export", "--gallery", "library.db"], "not a gallery", 1),
    ],
)
def test_a_wrong_command_gets_one_line_and_changes_nothing(library, facerec, line, words, code):
    before = Path("library.db").read_bytes()
    assert facerec(*line).failed_with(words, code)
    assert Path("library.db").read_bytes() == before
