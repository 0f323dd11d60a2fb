"""A name goes only to its own face, the latest decision wins, and forgetting reaches exports."""

import json
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from PIL import Image, ImageOps, PngImagePlugin

from facerec import Gallery
from facerec.library.export import links
from tests.library.album import counts, face, faces, save, tagged

PHOTO, SIDECAR = Path("photos/0-0.png"), Path("photos/0-0.png.xmp")
DIGIKAM = """<d:TagsList xmlns:d="http://www.digikam.org/ns/1.0/"><R:Seq><R:li>People/Wrong</R:li>
<R:li>Places/Oslo</R:li></R:Seq></d:TagsList>
<p:Regions xmlns:p="http://ns.microsoft.com/photo/1.2/t/RegionInfo#"><R:Bag><R:li
 xmlns:q="http://ns.microsoft.com/photo/1.2/t/Region#" q:PersonDisplayName="Wrong"
 q:Rectangle="0.25, 0.25, 0.35, 0.5"/></R:Bag></p:Regions></R:Description></R:RDF>"""


def holding(name):
    paths = Path().rglob("*")
    return [x for x in paths if name in x.name or (x.is_file() and name.encode() in x.read_bytes())]


def confirmed(library, stem):
    return [x.label for x in sorted(faces(library, stem), key=lambda x: x.box) if x.confirmed]


def rated(source, target):
    (notes := PngImagePlugin.PngInfo()).add_text("Rating", "5")
    Image.open(source).save(target, pnginfo=notes)
    Path(source).unlink()


@pytest.mark.parametrize("is_ours", [True, False])
def test_a_sidecar_that_is_left_behind_names_nobody_in_the_next_photo(library, orl, is_ours):
    if is_ours:
        library.name("group-1", "Ann")
        library.export(xmp=True)
    else:
        SIDECAR.write_text(tagged("Ann"))
        library.scan("photos")
    PHOTO.rename("photos/moved.png")
    save(PHOTO, orl[1, 9])
    for _ in range(2):  # also once another program has touched it
        library.scan("photos")
        assert (confirmed(library, "0-0"), confirmed(library, "moved")) == ([], ["Ann"])
        SIDECAR.write_text(SIDECAR.read_text() + " ")
    library.assign(face(library, "0-0").id, "Bob")
    library.export(xmp=True)
    assert ("Ann" in SIDECAR.read_text(), "Bob" in SIDECAR.read_text()) == (False, True)


@pytest.mark.parametrize("edit", [ImageOps.mirror, lambda x: x.crop((160, 0, 360, 190))])
def test_names_follow_their_faces_through_an_edit_and_the_sidecar_follows_them(library, orl, edit):
    save("photos/two.png", orl[5, 0], orl[6, 0])
    library.scan("photos")
    for each, name in zip(sorted(faces(library, "two"), key=lambda x: x.box), "AB", strict=True):
        library.assign(each.id, name)
    library.export(xmp=True)
    edit(Image.open("photos/two.png")).save("photos/two.png")
    library.scan("photos")
    assert (expected := confirmed(library, "two")) in (["B", "A"], ["B"])
    library.export(xmp=True)
    with type(library)("another.db") as another:
        another.scan("photos/two.png")
        assert confirmed(another, "two") == expected


@pytest.mark.parametrize("from_version_1", [False, True])
def test_a_photo_that_is_rated_and_moved_keeps_every_decision(library, from_version_1):
    library.name("group-1", "Ann")
    library.forget("group-2")
    if from_version_1:
        with closing(sqlite3.connect("library.db")) as db, db:
            db.execute("UPDATE photos SET pixels = NULL, frame = NULL, fingerprint = NULL")
    rated(PHOTO, "photos/old/a.png")
    rated("photos/1-0.png", "photos/old/b.png")
    assert library.scan("photos").moved == 2
    assert (confirmed(library, "a"), faces(library, "b")) == (["Ann"], ())
    assert counts(library) == {"Ann": 5, "group-3": 3}


def test_a_later_decision_outlives_putting_a_photo_back(library):
    library.name("group-1", "Ann")
    original = PHOTO.read_bytes()
    Image.open(PHOTO).point(lambda level: 0.9 * level).save(PHOTO)
    library.scan("photos")
    library.assign(face(library, "0-0").id, "Sam")
    PHOTO.write_bytes(original)
    library.scan("photos")
    assert confirmed(library, "0-0") == ["Sam"]


@pytest.mark.parametrize("scans_first", [True, False])
def test_a_correction_or_a_deletion_in_another_program_is_followed(library, scans_first):
    library.name("group-1", "Ann")
    library.export(xmp=True)
    SIDECAR.write_text(SIDECAR.read_text().replace("Ann", "Sam"))
    (deleted := Path("photos/0-2.png.xmp")).write_text(tagged("").replace("Face", "Pet"))
    if scans_first:
        library.scan("photos")
    assert library.export(xmp=True).sidecars == 0
    assert (confirmed(library, "0-0"), confirmed(library, "0-2")) == (["Sam"], [])
    assert face(library, "0-2").label != "Ann"
    assert "Ann" not in SIDECAR.read_text() + deleted.read_text()


def test_the_users_decision_beats_an_earlier_correction(library):
    SIDECAR.write_text(tagged("Sam"))
    os.utime(SIDECAR, (1e9, 1e9))
    library.assign(face(library, "0-0").id, "Ann")
    library.scan("photos")
    assert confirmed(library, "0-0") == ["Ann"]


def test_a_correction_reaches_every_place_that_digikam_keeps_a_name(library):
    SIDECAR.write_text(tagged("Wrong").replace("</R:Description></R:RDF>", DIGIKAM))
    library.scan("photos")
    library.assign(face(library, "0-0").id, "Right")
    library.export(xmp=True)
    text = SIDECAR.read_text()
    assert (text.count("Wrong"), text.count("Right"), "Places/Oslo" in text) == (0, 3, True)


@pytest.mark.parametrize("again", [{"xmp": True}, {"links": "elsewhere"}, {"gallery": "g.npz"}])
@pytest.mark.parametrize("others", [[], ["Bob"]])
def test_after_forgetting_any_export_leaves_the_name_nowhere(library, again, others):
    for group, name in zip(["group-1", "group-2"], ["Zebedee", *others], strict=False):
        library.name(group, name)
    for name in ("Zebedee", "Xanthippe"):
        library.name("Zebedee", name)
        library.export(xmp=True, links="links", gallery="g.npz")
    PHOTO.rename("photos/renamed.png")
    library.scan("photos")
    library.assign(face(library, "0-1").id, ignore=True)
    assert library.forget("Xanthippe") == 5
    assert library.export(**again).errors == []
    assert holding("Xanthippe") + holding("Zebedee") == []
    assert [list(Gallery.load(path).people) for path in Path().glob("g.npz*")] == [
        others
    ] * 2 * len(others)


def test_a_forgotten_face_stays_forgotten_and_hides_nobody_else(library, orl):
    SIDECAR.write_text(tagged("Xanthippe"))
    library.scan("photos")
    library.forget("Xanthippe")
    ImageOps.expand(Image.open(PHOTO), (64, 0, 0, 0)).save(PHOTO)
    save("photos/0-2.png", orl[1, 9])
    library.scan("photos")
    assert (faces(library, "0-0"), face(library, "0-2").group) == ((), "group-2")
    assert holding("Xanthippe") == [SIDECAR]


def test_an_export_to_an_unplugged_drive_fails_and_names_the_folder(library, facerec):
    library.name("group-1", "Ann")
    Path("photos").rename("unplugged")
    ran = facerec("export", "--xmp")
    assert (ran.code, "photos" in ran.err, Path("photos").exists()) == (1, True, False)


def test_an_export_that_was_cut_short_is_put_right_by_the_next(library, monkeypatch):
    def then_killed(*arguments):
        link(*arguments)
        raise KeyboardInterrupt

    link = links._link
    library.name("group-1", "Ann")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(links, "_link", then_killed)
        library.export(links="links")
    Path("links/Ann/.sparsight-0.tmp").touch()
    library.name("Ann", "Bea")
    library.export(links="links")
    assert ([x.name for x in Path("links").iterdir()], len(list(Path("links/Bea").iterdir()))) == (
        ["Bea"],
        6,
    )


@pytest.mark.skipif(os.name != "posix", reason="it needs POSIX permissions")
def test_a_sidecar_is_no_more_readable_than_its_photo(library):
    PHOTO.chmod(0o600)
    library.name("group-1", "Ann")
    library.export(xmp=True)
    assert SIDECAR.stat().st_mode & 0o777 == 0o600


def test_names_come_from_picasa_takeout_and_keywords(library):
    Path("photos/.picasa.ini").write_text(
        "[Contacts2]\nab12=Åsa;;\n[2-0.png]\nfaces=rect64(410040009b00c000),ab12\n", "utf-8"
    )
    listed = DIGIKAM.split("<p:")[0].replace("Wrong", "Cy")
    for number in (0, 2):
        notes = {"people": [{"name": "Bo"}], "photoTakenTime": {"timestamp": "1430000000"}}
        Path(f"photos/0-{number}.png.json").write_text(json.dumps(notes))
        packet = tagged("").replace("</R:Description></R:RDF>", listed + "</R:Description></R:RDF>")
        Path(f"photos/1-{number}.png.xmp").write_text(packet)
    shutil.copy("photos/0-0.png.json", "photos/3-0.png.json")  # two of three agree
    library.scan("photos")
    found = [face(library, stem) for stem in ("2-0", "0-0", "0-2", "1-0", "3-0")]
    assert [x.label for x in found] == ["Åsa", "Bo", "Bo", "Cy", None]
    assert [x.confirmed for x in found] == [True] + [False] * 4
    assert [x.taken[:10] for x in library.find(since="2015", until="2015-04-25")] == [
        "2015-04-25"
    ] * 3
    assert library.find(since="2015-04-26") == library.find(until="2015-04-24") == []
