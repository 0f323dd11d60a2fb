"""Merging, splitting, hiding and tagging; what a scan passes over; and dates."""

from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from facerec import Library
from tests.library.album import counts, face, faces, photo_of, save, stems
from tests.library.synthetic import library_of


def test_the_likeliest_pair_is_asked_first_and_not_again_once_turned_down(facerec):
    ann, bob, cy, age, kin, *own = np.eye(128)
    centres = [ann, 0.62 * ann + 0.78 * age, bob, 0.5 * bob + 0.87 * kin, cy]
    library_of(
        Path("library.db"), np.repeat(centres, [7, 6, 5, 4, 3], 0) + 0.7 * np.array(own[:25])
    )
    pairs = [(x["first"], x["second"]) for x in facerec("merges", "--json").records]
    assert pairs == [("group-2", "group-1"), ("group-4", "group-3")]
    facerec("merges", "--apart", *pairs[1])
    with Library("library.db") as library:
        library.name("group-2", "group-1")
        library.name("group-3", "Bob")
        assert (library.merges(), counts(library)["group-4"]) == ([], 4)


def test_two_people_under_one_name_come_apart_and_stay_apart(library, orl):
    library.name("group-1", "Ann")
    library.name("group-2", "ann")
    assert library.split("Ann") == "Moved 4 faces of Ann to group-4."
    save("photos/new.png", orl[1, 9])
    library.scan("photos")
    assert counts(library) == {"Ann": 5, "group-4": 5, "group-3": 3}


def test_a_face_that_was_taken_out_stays_out_however_the_rest_are_named(library):
    library.assign(face(library, "0-0").id, reject=True)
    library.assign([face(library, f"0-{i}").id for i in range(1, 5)], "Ann")
    assert face(library, "0-0").label is None
    library.assign(face(library, "0-0").id, "group-2")
    assert "but for 1 face" in library.name("group-2", "Ann")


def test_a_hidden_person_is_out_of_the_list_and_the_exports_until_shown(library, orl):
    library.name("group-1", "Ann")
    library.export(xmp=True, links="links")
    for name in ("Ann", "group-2"):
        library.hide(name)
    save("photos/new.png", orl[0, 9], orl[1, 9])
    library.scan("photos")
    library.export(xmp=True, links="links")
    assert (counts(library), len(library.people(hidden=True))) == ({"group-3": 3}, 2)
    assert [*Path().rglob("*.xmp"), *Path("links").iterdir()] == []
    library.scan("photos")
    library.hide("Ann", undo=True)
    assert (library.people()[0].faces, library.people()[0].confirmed) == (6, 5)


def test_a_face_that_was_not_found_can_be_tagged(library, facerec):
    assert facerec("tag", "photos/3-0.png", "Baby", "--box", "170,10,30,30").code == 0
    library.tag("photos/0-0.png", "Ann", face(library, "0-0").box)
    Image.open("photos/3-0.png").point(lambda level: 0.9 * level).save("photos/3-0.png")
    library.scan("photos")
    assert [(x.label, x.box) for x in faces(library, "3-0")][1:] == [("Baby", (170, 10, 30, 30))]
    assert (len(faces(library, "0-0")), counts(library)["Ann"]) == (1, 5)


def test_what_is_excluded_stays_so_and_the_rest_is_counted(library, facerec, orl):
    for name in [
        "memes/a",
        "x.photoslibrary/resources/b",
        "x.photoslibrary/originals/c",
        "n" * 251,
    ]:
        save(f"photos/{name}.png", orl[0, 9] + len(name) % 7)
    for name in ("memes/.nomedia", "clip.MP4", "scan.pdf"):
        Path("photos", name).touch()
    Path("photos/loop").symlink_to("loop")
    Path("photos/link").symlink_to("old")
    ran = facerec("scan", "photos", "--exclude", "old", "--exclude", "[12]-*")
    assert (ran.code, "1 video, 1 PDF, 1 linked folder" in ran.err) == (0, True)
    library.scan("photos")
    assert [stem[:3] for stem in stems(library)] == ["0-0", "0-2", "0-4", "3-0", "c", "nnn"]
    assert library.scan("photos", include="[12]-*").new == 4


def test_a_photo_has_the_date_of_its_exif(library, facerec, orl):
    (exif := Image.Exif()).get_ifd(0x8769)[0x9003] = "2014:06:30 23:59:58"
    Image.fromarray(photo_of(orl[0, 9])).save("photos/dated.jpg", exif=exif)
    library.scan("photos")
    (found,) = facerec("find", "--since", "2014-06-30", "--until", "2014-06-30", "--json").records
    assert found["taken"] == "2014-06-30T23:59:58"


def test_twelve_bits_show_a_face_and_transparent_pixels_do_not(library, orl):
    tifffile.imwrite("photos/deep.tif", photo_of(orl[0, 9]).astype(np.uint16) << 4)
    pair = Image.fromarray(photo_of(orl[0, 8], orl[1, 8]))
    pair.putalpha(Image.fromarray(np.uint8(255 * (np.indices((190, 360))[1] < 170))))
    pair.save("photos/cut.png")
    library.scan("photos")
    assert [[x.group for x in faces(library, stem)] for stem in ("deep", "cut")] == [
        ["group-1"]
    ] * 2
