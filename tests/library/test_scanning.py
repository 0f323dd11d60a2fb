"""The index follows the files, and loses no decision on the way."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from facerec import Gallery, Library
from facerec.describe import LEARNED
from facerec.library.scan import analysis
from imaging import InputError
from tests.imaging.cameras import write_dng
from tests.library.album import counts, face, faces, photo_of, save, stems, tagged

GROUPS = {"group-1": 5, "group-2": 4, "group-3": 3}


@pytest.fixture
def no_analysis(library, monkeypatch):
    monkeypatch.delattr(analysis, "analyse")


def test_people_are_grouped_and_a_second_scan_reads_nothing(library, monkeypatch):
    assert counts(library) == GROUPS
    assert stems(library, "group-3") == ["2-0", "2-1", "2-2"]
    assert face(library, "3-0").group is None
    before = library.find(), Path("library.db").read_bytes()
    monkeypatch.delattr("facerec.library.scan.run.read_bytes")
    assert library.scan(["photos", "photos/old"]).unchanged == 13
    assert (library.find(), Path("library.db").read_bytes()) == before


def test_new_photos_join_groups_that_keep_their_numbers(library, orl):
    for photo in range(3, 10):
        save(f"photos/2-{photo}.png", orl[2, photo])
    save("photos/both.png", orl[3, 1], orl[1, 5])
    assert library.scan("photos").new == 8
    assert counts(library) == {"group-3": 10, "group-1": 5, "group-2": 5, "group-4": 2}
    assert (
        stems(library, "group-2", "group-4") == stems(library, ["group-4", "group-2"]) == ["both"]
    )


def test_a_moved_or_copied_photo_is_followed_and_not_analysed(library, no_analysis):
    library.name("group-1", "Ann")
    before = face(library, "0-0")
    Path("photos/0-0.png").rename("photos/old/moved.png")
    shutil.copy("photos/old/moved.png", "photos/copy.png")
    Path("photos").rename("elsewhere")
    report = library.scan("elsewhere")
    assert (report.moved, report.duplicate) == (13, 1)
    assert (report.new, report.removed, report.offline) == (0, 0, 0)
    assert face(library, "moved") == face(library, "copy") == before
    assert all(photo.input.exists() for photo in library.find())
    assert counts(library)["Ann"] == 5


def test_an_edited_photo_keeps_its_decisions_and_a_replaced_one_does_not(library, orl):
    save("photos/both.png", orl[0, 6], orl[5, 0])
    library.scan("photos")
    library.name("group-1", "Ann")
    library.assign(faces(library, "both")[1].id, "Guest")
    Image.open("photos/both.png").crop((20, 10, 350, 180)).rotate(90, expand=True).save(
        "photos/both.png"
    )
    save("photos/0-0.png", orl[2, 8])
    assert library.scan("photos").edited == 2
    assert {(x.label, x.confirmed) for x in faces(library, "both")} == {
        ("Ann", True),
        ("Guest", True),
    }
    assert (face(library, "0-0").label, face(library, "0-0").group) == (None, "group-3")


def test_a_deleted_photo_goes_and_its_decision_waits_for_it(library):
    library.assign(face(library, "0-0").id, "Ann")
    for name in ("0-0", "1-0"):
        Path(f"photos/{name}.png").rename(f"{name}.png")
    assert library.scan("photos").removed == 2
    assert counts(library) == {"group-1": 4, "group-2": 3, "group-3": 3}  # Ann is no longer known
    library.scan(["0-0.png", "1-0.png"])
    assert counts(library) == {"Ann": 5, "group-2": 4, "group-3": 3}
    assert face(library, "0-0").confirmed


@pytest.mark.parametrize("left", ["nothing", "an empty folder", "a folder that is no mount"])
def test_the_photos_of_an_unplugged_drive_stay(library, facerec, no_analysis, monkeypatch, left):
    before = library.find()
    Path("photos").rename("unplugged")
    if left != "nothing":
        Path("photos").mkdir()
    if left == "a folder that is no mount":
        Path("photos/notes.txt").touch()
        monkeypatch.setattr(os.path, "ismount", lambda _: False)
    assert facerec("scan", "photos", "-q").failed_with("kept 13 photos", code=0)
    assert library.find() == before
    shutil.copytree("unplugged", "photos", dirs_exist_ok=True)
    assert library.scan("photos").unchanged == 13


def test_a_raw_file_is_scanned_by_its_preview_and_is_one_photo_with_its_jpeg(library, orl):
    save("preview.png", orl[4, 0])
    preview = np.asarray(Image.open("preview.png").convert("RGB"))
    write_dng("photos/shot.dng", np.full((120, 120), 0.2), preview=preview)
    assert library.scan("photos").new == 1
    library.assign([face(library, "shot").id], "Eve")
    for change, path in [
        (lambda: shutil.copy("preview.png", "photos/shot.png"), "shot.png"),
        (Path("photos/shot.png").unlink, "shot.dng"),
    ]:
        change()
        library.scan("photos")
        assert [each.input.name for each in library.find("Eve")] == [path]
        assert len(library.find()) == 14


def test_without_its_extra_raw_is_counted(library, facerec, monkeypatch):
    write_dng("photos/shot.dng", np.full((120, 120), 0.2))
    monkeypatch.setitem(sys.modules, "rawpy", None)
    ran = facerec("scan", "photos")
    assert (ran.code, "1 camera RAW file. RAW needs the raw extra" in ran.err) == (0, True)


def test_a_bad_file_is_reported_and_the_scan_goes_on(library, facerec, orl):
    Path("photos/a.jpg").write_bytes(b"\xff\xd8\xff spoilt")
    Path("photos/b.nef").write_bytes(b"II*\0")
    Path("photos/c.png").symlink_to("nowhere")
    save(os.fsdecode(b"photos/caf\xe9 [red].png"), orl[0, 7])
    ran = facerec("scan", "photos", "absent")
    assert (ran.code, ran.err.count("error:")) == (1, 4)
    assert counts(library)["group-1"] == 6
    assert all(Path(record["input"]).exists() for record in facerec("find", "--json").records)


def test_a_folder_that_cannot_be_listed_loses_no_photo(library, monkeypatch):
    scandir = os.scandir

    def denied(folder):
        if folder.name == "old":
            raise PermissionError(13, "Permission denied", str(folder))
        return scandir(folder)

    monkeypatch.setattr(os, "scandir", denied)
    with pytest.warns(UserWarning, match="old: Permission denied"):
        assert library.scan("photos").unchanged == 8
    assert counts(library) == GROUPS


def test_a_name_in_xmp_is_confirmed_until_the_user_says_otherwise(library, orl):
    Image.fromarray(photo_of(orl[1, 6])).save("photos/own.jpg", xmp=tagged("Bob").encode())
    Path("photos/0-0.png.xmp").write_text(tagged("Ann"))
    Path("photos/3-0.xmp").write_text(tagged("Too small to find", 0.98, 0.02))
    library.scan("photos")
    assert counts(library) == {"Ann": 5, "Bob": 5, "Too small to find": 1, "group-3": 3}
    assert [face(library, stem).confirmed for stem in ("own", "0-0", "0-1")] == [True, True, False]
    Path("photos/0-0.png.xmp").write_text(tagged("Anna"))
    library.scan("photos")
    assert counts(library)["Anna"] == 5
    library.name("Anna", "Mum")
    Path("photos/0-0.png.xmp").write_text(tagged("Anna") + " ")
    library.scan("photos")
    assert counts(library)["Mum"] == 5


def test_a_gallerys_people_are_known_and_named_as_identify_names_them(library, orl, monkeypatch):
    """A library's threshold is that of a gallery whose people are not alike."""
    monkeypatch.setattr(
        "facerec.gallery.contents.calibrate", lambda *_: LEARNED.prior_threshold(2, 6)
    )
    trained = [photo_of(orl[person, photo]) for person in (0, 1) for photo in (0, 8, 9)]
    (gallery := Gallery.from_images(trained, ["Ann"] * 3 + [7] * 3)).save("gallery.npz")
    library.scan("photos", model="gallery.npz")
    assert counts(library) == {"Ann": 5, "7": 4, "group-3": 3}
    assert [face(library, stem).confirmed for stem in ("0-0", "0-1")] == [True, False]
    (match,) = gallery.identify([photo_of(orl[0, 1])])
    assert face(library, "0-1").box == match.box
    assert face(library, "0-1").confidence == pytest.approx(match.confidence, abs=0.01)
    library.name("Ann", "Mum")
    library.scan("photos", model="gallery.npz")
    assert "Ann" not in counts(library)
    Gallery.from_images(orl[:2, 0], ["a", "b"], features="gradient").save("gallery.npz")
    with pytest.raises(InputError, match="--features learned"):
        library.scan("photos", model="gallery.npz")


def test_without_the_models_a_scan_says_how_to_get_them(facerec):
    save("photos/a.png", np.zeros((112, 92), np.uint8))
    assert facerec("scan", "photos").failed_with("facerec fetch models")
    with Library("library.db") as library:
        assert library.find() == []
