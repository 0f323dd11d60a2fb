"""Faces that are tagged in XMP."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from imaging import InputError
from imaging.files.metadata.companions import Folder
from imaging.files.metadata.regions import face_regions
from tests.imaging.packets import packet, region

ANN = region("Ann", 0.25, 0.5, 0.1, 0.2)


def boxes(content, size=(200, 100), orientation=1):
    found = face_regions(content, size, orientation)
    return {face.name: np.round(face.box(size)).tolist() for face in found}


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_region_turns_as_pillow_turns_its_pixels(orientation):
    stored = Image.new("L", (200, 100))
    stored.paste(255, (40, 10, 60, 40))
    stored.getexif()[274] = orientation
    upright = ImageOps.exif_transpose(stored)
    left, top, right, bottom = upright.getbbox()
    content = packet(region("Ann", 0.25, 0.25, 0.1, 0.3), size=stored.size)
    assert boxes(content, upright.size, orientation) == {
        "Ann": [left, top, right - left, bottom - top]
    }


def test_dimensions_of_the_upright_image_show_that_the_region_is_upright():
    assert boxes(packet(ANN, size=(400, 200)), orientation=6) == {"Ann": [40, 40, 20, 20]}


ELEMENTS = """<rdf:li rdf:parseType="Resource"><mwg-rs:Name> Ann </mwg-rs:Name>
<mwg-rs:Area rdf:parseType="Resource"><stArea:x>100</stArea:x><stArea:y>100</stArea:y>
<stArea:w>40</stArea:w><stArea:h>40</stArea:h>
<stArea:unit>pixel</stArea:unit></mwg-rs:Area></rdf:li>"""
MICROSOFT = b"""<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"
xmlns:a="http://ns.microsoft.com/photo/1.2/t/RegionInfo#"
xmlns:b="http://ns.microsoft.com/photo/1.2/t/Region#"><a:Regions><rdf:Bag>
<rdf:li b:PersonDisplayName="Ann" b:Rectangle="0.2, 0.4, 0.1, 0.2"/>
</rdf:Bag></a:Regions></rdf:RDF>"""
IPTC = b"""<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"
xmlns:i="http://iptc.org/std/Iptc4xmpExt/2008-02-29/"><i:ImageRegion><rdf:Bag>
<rdf:li rdf:parseType="Resource"><i:PersonInImage><rdf:Bag><rdf:li>Ann</rdf:li></rdf:Bag>
</i:PersonInImage><i:RegionBoundary i:rbUnit="pixel" i:rbX="50" i:rbY="50" i:rbRx="10"/></rdf:li>
<rdf:li rdf:parseType="Resource"><i:Name>Square</i:Name><i:rRole>cropping</i:rRole>
<i:RegionBoundary i:rbUnit="relative" i:rbX="0" i:rbY="0" i:rbW="0.5" i:rbH="1"/></rdf:li>
</rdf:Bag></i:ImageRegion></rdf:RDF>"""


@pytest.mark.parametrize(
    "content",
    [
        packet(ANN),
        packet(ELEMENTS, size=(400, 200)),
        packet(ANN).replace(b"mwg-rs", b"other"),
        packet(ANN).decode().encode("utf-16"),
        b"\xef\xbb\xbf" + packet(ANN).replace(b"\n", b"\r\n") + b"  \0\0",
        packet(ANN, region("Cat", 0.5, 0.5, 0.1, 0.1, "Pet"), region("Bad", "x", 0.5, -1, "nan")),
        MICROSOFT,
        IPTC,
    ],
    ids=["attributes", "pixels", "prefix", "UTF-16", "padded", "not faces", "Microsoft", "IPTC"],
)
def test_every_form_gives_the_same_face(content):
    assert boxes(content) == {"Ann": [40, 40, 20, 20]}


def test_a_circle_is_read_and_regions_of_another_frame_are_not():
    circle = packet(ANN).replace(b'stArea:w="0.1" stArea:h="0.2"', b'stArea:d="0.2"')
    assert boxes(circle) == {"Ann": [40, 40, 20, 20]}
    assert boxes(packet(ANN, size=(300, 100))) == {}


def test_entities_are_refused():
    with pytest.raises(InputError, match="not well-formed"):
        boxes(b'<!DOCTYPE x [<!ENTITY a "Region">]><x>&a;</x>')


@given(st.integers(0, len(packet(ANN)) - 1), st.binary(max_size=3))
def test_a_damaged_packet_gives_a_clear_error_or_finite_boxes(place, insert):
    try:
        found = boxes(packet(ANN)[:place] + insert + packet(ANN)[place + 1 :])
    except InputError as error:
        assert "XMP" in str(error)
    else:
        assert np.isfinite(list(found.values())).all()


@pytest.mark.parametrize(
    ("files", "read", "edited"),
    [
        ("", "", "a.jpg.xmp"),
        ("a.XMP", "a.XMP", "a.XMP"),
        ("a.xmp a.jpg.xmp", "a.jpg.xmp a.xmp", "a.jpg.xmp a.xmp"),
        ("a.xmp a.nef", "a.xmp", "a.jpg.xmp"),
        ("a.xmp a.png", "", "a.jpg.xmp"),
    ],
)
def test_a_sidecar_of_the_stem_is_used_unless_another_photo_shares_it(
    tmp_path, files, read, edited
):
    for name in ["a.jpg", *files.split()]:
        (tmp_path / name).touch()
    found = Folder(tmp_path).sidecars("a.jpg"), Folder(tmp_path).editable_sidecars("a.jpg")
    assert [" ".join(path.name for path in paths) for paths in found] == [read, edited]


@pytest.mark.parametrize(
    ("photo", "notes"),
    [
        ("a.jpg", "a.jpg.json"),
        ("a-edited.jpg", "a.jpg.supplemental-metadata.json"),
        ("a(2).jpg", "a.jpg.supplemental-metadata(2).json"),
        ("x" * 35 + ".jpg", "x" * 35 + ".jpg.supple.json"),
        ("x" * 60 + ".jpg", "x" * 46 + ".json"),
    ],
)
def test_takeouts_notes_are_found_under_their_shortened_names(tmp_path, photo, notes):
    for name in (photo, notes, "a.jpg(1).json"):
        (tmp_path / name).touch()
    assert Folder(tmp_path).companions(photo) == [tmp_path / notes]
