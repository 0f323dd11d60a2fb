"""Sidecars, as ExifTool reads them; folders of links; and galleries."""

import json
import shutil
import subprocess
from difflib import SequenceMatcher
from pathlib import Path

import pytest
from PIL import Image

from facerec import Gallery, Library
from imaging.files.metadata.region_editor import RegionEditor
from imaging.files.metadata.regions import FaceRegion, Tag, face_regions
from tests.library.album import counts, face, photo_of, stems, tagged

NAME = """<b>Zoë & "写真"</b> ]]> {0}"""
PET = '<R:li m:Name="Rex" m:Type="Pet"/>'
# How to store upright pixels under each EXIF orientation.
TURNS = Image.Transpose
STORED = [None, TURNS.FLIP_LEFT_RIGHT, TURNS.ROTATE_180, TURNS.FLIP_TOP_BOTTOM]
STORED += [TURNS.TRANSPOSE, TURNS.ROTATE_90, TURNS.TRANSVERSE, TURNS.ROTATE_270]


def exiftool(*paths):
    if not shutil.which("exiftool"):
        pytest.skip("ExifTool is not installed")
    line = ["exiftool", "-json", "-struct", "-validate", "-all", *paths]
    return json.loads(subprocess.run(line, capture_output=True, check=True).stdout)


def test_exiftool_finds_the_face_on_the_stored_pixels_in_all_eight_orientations(library, orl):
    upright = Image.new("L", (400, 300), 60)
    upright.paste(Image.fromarray(photo_of(orl[0, 5])))
    paths = [f"photos/turned-{i}.jpg" for i in range(1, 9)]
    for orientation, (path, turn) in enumerate(zip(paths, STORED, strict=True), 1):
        (exif := Image.Exif())[274] = orientation
        (upright if turn is None else upright.transpose(turn)).save(path, exif=exif, quality=95)
    library.scan("photos")
    library.name("group-1", NAME)
    before = [Path(path).read_bytes() for path in paths]
    assert library.export(xmp=True).sidecars == 13
    assert [Path(path).read_bytes() for path in paths] == before
    for path, turn, read in zip(paths, STORED, exiftool(*(f"{p}.xmp" for p in paths)), strict=True):
        x, y, width, height = face(library, Path(path).stem).box
        (mask := Image.new("L", upright.size)).paste(255, (x, y, x + width, y + height))
        mask = mask if turn is None else mask.transpose(turn)
        (region,), size = (
            read["RegionInfo"]["RegionList"],
            read["RegionInfo"]["AppliedToDimensions"],
        )
        area, sides = region["Area"], [("X", "W"), ("Y", "H")]
        edges = [
            (area[at] + sign * area[side] / 2) * size[side]
            for sign in (-1, 1)
            for at, side in sides
        ]
        assert (region["Name"], region["Type"], read["Validate"]) == (NAME, "Face", "OK")
        assert (size["W"], size["H"]) == mask.size
        assert edges == pytest.approx(mask.getbbox(), abs=0.01)
    with Library("another.db") as another:
        another.scan("photos")
        assert another.people()[0] == library.people()[0]


def test_a_sidecar_keeps_every_other_byte_and_follows_later_decisions(library):
    sidecar, given = Path("photos/0-0.png.xmp"), tagged("Passer-by", 0.98, 0.02, PET)
    sidecar.write_text(given)
    library.name("group-1", "Ann")
    library.export(xmp=True)
    changes = SequenceMatcher(None, given, sidecar.read_text(), autojunk=False).get_opcodes()
    assert {kind for kind, *_ in changes} == {"equal", "insert"}
    assert library.export(xmp=True).sidecars == 0

    def names():
        (read,) = exiftool(sidecar)
        assert read["Rating"] == 4
        return [region["Name"] for region in read["RegionInfo"]["RegionList"]]

    library.name("Ann", "Anna")
    library.export(xmp=True)
    assert names() == ["Anna", "Rex", "Passer-by"]
    library.assign(face(library, "0-0").id, reject=True)
    library.export(xmp=True)
    assert names() == ["Rex", "Passer-by"]
    library.forget("Anna")
    library.export(xmp=True)
    assert not any("Anna" in path.read_text() for path in Path("photos").rglob("*.xmp"))


def test_only_confirmed_names_are_written_and_a_bad_sidecar_is_left_alone(library, facerec):
    library.assign([face(library, stem).id for stem in ("0-0", "0-2", "0-4")], "Ann")
    Path("photos/0-2.png.xmp").write_text("<x:xmpmeta")
    Image.open("photos/0-4.png").rotate(90).save("photos/0-4.png")
    ran = facerec("export", "--xmp")
    assert (ran.code, "not well-formed" in ran.err, "changed since" in ran.err) == (1, True, True)
    assert Path("photos/0-2.png.xmp").read_text() == "<x:xmpmeta"
    assert sorted(path.name for path in Path().rglob("*.xmp")) == ["0-0.png.xmp", "0-2.png.xmp"]


RDF = 'xmlns:R="http://www.w3.org/1999/02/22-rdf-syntax-ns#"'
MWG = 'xmlns:m="http://www.metadataworkinggroup.com/schemas/regions/"'
EMPTY_LIST = "<m:RegionList><R:Bag /></m:RegionList>"
AS_DISPLAYED = """<m:AppliedToDimensions d:w="300" d:h="400"
 xmlns:d="http://ns.adobe.com/xap/1.0/sType/Dimensions#"/>"""


@pytest.mark.parametrize(
    "packet",
    [
        b" \n",
        f"<R:RDF {RDF}/>".encode(),
        f"<R:RDF {RDF}><R:Description {MWG}><m:Regions/></R:Description></R:RDF>".encode(),
        f"<R:RDF {RDF} {MWG}><m:Regions>{EMPTY_LIST}</m:Regions></R:RDF>".encode(),
        tagged("é").replace("<m:RegionList>", AS_DISPLAYED + "<m:RegionList>").encode(),
        tagged("é").replace("\n", "\r\n").encode("utf-8-sig") + bytes(9),
        ('<?xml version="1.0" encoding="UTF-16"?>' + tagged("é")).encode("utf-16"),
        ("<?xml version='1.0' encoding='ISO-8859-1'?>" + tagged("é")).encode("latin-1"),
    ],
)
def test_a_region_is_added_to_any_form_of_packet(packet):
    size, new = (300, 400), FaceRegion(NAME, 0.125, 0.25, 0.0625, 0.375)
    editor, before = RegionEditor(packet, size), face_regions(packet, size, 1)
    assert [face.name for face in before] == ["é"] * (len(packet) > 400)
    edited = editor.edited(editor.regions.tags, [Tag(new, drawn_on="abc")], size)
    assert face_regions(edited, size, 1) == [new, *before]
    assert RegionEditor(edited, size).regions[1:] == (size,)
    assert RegionEditor(edited, size).regions.tags[0].drawn_on == "abc"


def linked():
    return {
        folder.name: sorted(link.name for link in folder.glob("[!.]*"))
        for folder in Path("photos/by person").iterdir()
    }


@pytest.mark.parametrize("can_link", [True, False])
def test_links_stay_in_their_folder_and_are_not_scanned(library, monkeypatch, can_link):
    def refuse(*_):
        raise PermissionError

    if not can_link:
        monkeypatch.setattr(Path, "symlink_to", refuse)
    Path("photos/old/2-1.png").rename("photos/old/2-0.png")
    library.scan("photos")
    for group, name in {"group-1": "../../x", "group-2": "nul", "group-3": ".._../X"}.items():
        library.name(group, name)
    assert library.export(links="photos/by person").links == 12
    assert list(map(len, map(linked().get, ["_._.._x", "_nul"]))) == [5, 4]
    assert linked()["_._.._X (2)"] == ["2-0 (2).png", "2-0.png", "2-2.png"]
    link = Path("photos/by person/_nul/1-0.png")
    assert (link.is_symlink(), link.read_bytes()) == (can_link, Path("photos/1-0.png").read_bytes())
    assert (library.scan("photos").moved, len(stems(library))) == (0, 13)

    Path("photos/by person/_nul/mine.txt").touch()
    library.name("nul", "Bob")
    library.forget("../../x")
    library.export(links="photos/by person")
    assert {name: len(links) for name, links in linked().items()} == {
        "Bob": 4,
        "_nul": 1,
        "_._.._X": 3,
    }


def test_the_gallery_is_an_ordinary_one_and_needs_no_photos(library, orl):
    library.name("group-1", "Ann")
    library.assign(face(library, "1-0").id, "Bob")
    shutil.rmtree("photos")
    library.export(gallery="made/gallery.npz")
    gallery = Gallery.load("made/gallery.npz")
    assert (gallery.people, counts(library)["Bob"]) == ({"Ann": 5, "Bob": 1}, 4)
    gallery.enroll("Cy", [photo_of(orl[2, 0])])
    matches = gallery.identify(photo_of(orl[person, 9]) for person in range(4))
    assert [match.label for match in matches] == ["Ann", "Bob", "Cy", None]


def test_another_programs_later_tag_is_neither_removed_nor_passed_over(library):
    sidecar = Path("photos/0-0.png.xmp")
    sidecar.write_text(tagged("Ann"))
    library.scan("photos")
    library.assign(face(library, "0-0").id, reject=True)
    sidecar.write_text(tagged("Ann") + " ")
    library.scan("photos")
    assert face(library, "0-0").label is None
    for name in ("Bea", "Cy"):
        sidecar.write_text(tagged(name))
        assert library.export(xmp=True).sidecars == 0
        library.scan("photos")
        assert face(library, "0-0").label == name
