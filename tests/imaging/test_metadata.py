"""Metadata goes from file to file as bytes, and what cannot go is named."""

import io
import shutil
import struct
import subprocess
import warnings
import zlib
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from PIL import Image, ImageOps, IptcImagePlugin

from imaging import write_image
from imaging.files.metadata.regions import face_regions
from tests.imaging import packets
from tests.imaging.making import (
    CAPTION,
    DEEP,
    GREY,
    PROFILE,
    RECORDS,
    RGB,
    chunk,
    decoded,
    exif_block,
    packet,
    phone_photo,
    png_with,
    saved,
    segment,
    tiff,
)


@pytest.fixture
def rewritten(tmp_path):
    """A file's content once it is read and written with a suffix, and the warning."""

    def rewrite(content, suffix, **changes):
        picture, path = decoded(content), tmp_path / f"out.{suffix}"
        with warnings.catch_warnings(record=True, action="always") as caught:
            write_image(path, replace(picture, metadata=picture.metadata | changes))
        return path.read_bytes(), "".join(str(warning.message) for warning in caught)

    return rewrite


@pytest.mark.parametrize("orientation", [1, 6, 7])
def test_a_jpeg_keeps_every_segment_its_gain_map_and_its_video(rewritten, orientation):
    before = phone_photo(orientation)
    after, warning = rewritten(before, "jpg")
    old, new = (Image.open(io.BytesIO(content)) for content in (before, after))
    assert [each for each in new.applist if each[1][:3] != b"MPF"] == [
        each for each in old.applist if each[1][:3] != b"MPF"
    ]
    assert_allclose(ImageOps.exif_transpose(new), ImageOps.exif_transpose(old), atol=12)
    main, gain_map = new._getmp()[0xB002]
    start = after.index(b"MPF\0") + 4 + gain_map["DataOffset"]
    assert start == main["Size"]
    assert (
        after[start : start + gain_map["Size"]]
        == before[before.rindex(b"\xff\xd8") : before.index(b"\0\0\0\x0cftyp")]
    )
    assert (after.endswith(b"and a video"), warning) == (True, "")


@pytest.mark.parametrize("suffix", ["png", "webp", "tif", "avif", "heic"])
def test_another_format_gets_what_it_can_hold_and_announces_no_more(rewritten, suffix):
    after, warning = rewritten(phone_photo(), suffix)
    assert all(name in warning for name in ("gain map", "video", "APP6"))
    assert b"hdrgm:Version" not in after
    assert b"MotionPhoto" not in after
    assert b"<dc:title>" + CAPTION in after
    assert decoded(after).metadata["icc_profile"] == PROFILE
    if suffix == "tif":
        assert IptcImagePlugin.getiptcinfo(Image.open(io.BytesIO(after)))[2, 120] == CAPTION
    else:
        assert exif_block()[6:] in after
        assert "IPTC" in warning


@pytest.mark.parametrize("order", [b"II", b"MM"])
def test_a_maker_notes_offsets_follow_it_into_tiffs_and_back(rewritten, order):
    content = saved(RGB, "JPEG", exif=exif_block(order=order))
    for suffix in ("tif", "tif", "jpg"):
        content, _ = rewritten(content, suffix)
        block = content if suffix == "tif" else content.partition(b"Exif\0\0")[2]
        note = Image.open(io.BytesIO(content)).getexif().get_ifd(34665)[37500]
        (at,) = struct.unpack_from("<I" if order == b"II" else ">I", note, 10)
        assert block[at:].startswith(b"lens " + CAPTION)


def test_a_png_keeps_its_chunks_however_large(rewritten):
    chunks = {
        b"gAMA": struct.pack(">I", 100000),
        b"cICP": bytes([12, 8, 0, 1]),
        b"iCCP": b"mine\0\0" + zlib.compress(PROFILE, 1),
        b"zTXt": b"Log\0\0" + zlib.compress(b"line; " * 10**6),
        b"prIv": b"safe to copy",
    }
    after, warning = rewritten(png_with(chunks | {b"prIV": b"of the old pixels"}), "png")
    assert all(chunk(*each) in after.partition(b"IDAT")[0] for each in chunks.items())
    assert (b"prIV" in after, "prIV" in warning) == (False, True)
    assert all(name in rewritten(after, "jpg")[1] for name in ("gAMA", "PNG text", "code points"))


def test_a_value_that_the_caller_changes_is_written_beside_the_rest(rewritten):
    content = png_with({b"tEXt": b"Title\0mine", b"pHYs": struct.pack(">IIB", 9, 9, 1)})
    info = Image.open(io.BytesIO(rewritten(content, "png", dpi=(254, 254))[0])).info
    assert (info["Title"], info["dpi"]) == ("mine", pytest.approx((254, 254)))


@pytest.mark.parametrize(
    ("content", "suffix", "named"),
    [
        (png_with({b"iTXt": b"XML:com.adobe.xmp" + bytes(5) + packet()}), "bmp", "XMP"),
        (png_with({b"eXIf": exif_block()[6:] + bytes(70000)}), "jpg", "EXIF, which is too large"),
        (tiff(GREY, imagej=True, metadata={"unit": "um"}), "png", "ImageJ"),
        (tiff(GREY, ome=True), "png", "OME"),
        (tiff(GREY, extratags=[(33550, "d", 3, (9, 9, 0))]), "png", "GeoTIFF"),
        (tiff(GREY, extratags=[(42113, "s", 0, "0")]), "png", "no-data"),
        (tiff(GREY, extratags=[(33560, "I", 1, 8)]), "tif", "Olympus"),
        (saved(RGB, "PNG", icc_profile=PROFILE), "bmp", "colour profile"),
        (b"\xff\xd8" + segment(0xEB, b"JP c2pa") + saved(RGB, "JPEG")[2:], "jpg", "credentials"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_lost_is_named(rewritten, content, suffix, named):
    after, warning = rewritten(content, suffix)
    assert named in warning
    assert not any(word in after for word in (b"ImageJ=", b"OME>", b"c2pa"))


def test_a_tiffs_xmp_iptc_and_long_profile_reach_a_jpeg(rewritten):
    long = PROFILE + bytes(150_000)
    tags = [(700, "B", None, packet()), (33723, 7, None, RECORDS)]
    after, warning = rewritten(tiff(RGB, extratags=tags, iccprofile=long), "jpg")
    image = Image.open(io.BytesIO(after))
    assert (image.info["xmp"], image.info["icc_profile"], warning) == (packet(), long, "")
    assert IptcImagePlugin.getiptcinfo(image)[2, 120] == CAPTION


def test_lab_becomes_rgb_and_sheds_its_profile(rewritten):
    lab = np.array([[[255, 0, 0], [138, 81, 70]]], np.uint8)  # white, and sRGB's red
    after, warning = rewritten(tiff(lab, photometric="cielab", iccprofile=PROFILE), "tif")
    page = tifffile.TiffFile(io.BytesIO(after)).pages.first
    assert_allclose(page.asarray(), [[[255, 255, 255], [255, 0, 0]]], atol=6)
    assert (page.iccprofile, "Lab profile" in warning) == (None, True)


def test_plain_files_convert_with_no_warning(rewritten):
    for content in (tiff(DEEP, software=False), saved(RGB, "JPEG"), saved(RGB, "PNG")):
        assert [rewritten(content, suffix)[1] for suffix in ("png", "tif")] == ["", ""]


@pytest.fixture
def exiftool(tmp_path):
    """ExifTool's output for a file's content, and that content afterwards."""
    if not shutil.which("exiftool"):
        pytest.skip("ExifTool is not installed")

    def run(content, *options):
        (path := tmp_path / "for-exiftool").write_bytes(content)
        return subprocess.check_output(["exiftool", "-q", "-b", *options, path]), path.read_bytes()

    return run


def test_a_gifs_xmp_is_read_and_kept(rewritten, exiftool):
    _, tagged = exiftool(saved(RGB, "GIF"), f"-XMP:Title={CAPTION.decode()}")
    for suffix in ("gif", "png"):
        content, warning = rewritten(tagged, suffix)
        assert (exiftool(content, "-XMP:Title")[0], warning) == (CAPTION, "")
        assert_allclose(Image.open(io.BytesIO(content)).convert("RGB"), RGB)


@pytest.mark.parametrize(
    ("suffix", "changes"), [("jpg", {}), ("jpg", {"comment": b"new"}), ("png", {}), ("tif", {})]
)
def test_a_jpegs_extended_xmp_is_read_and_kept(rewritten, exiftool, suffix, changes):
    long = "word " * 20_000
    _, tagged = exiftool(saved(RGB, "JPEG"), "-XMP:Rating=4", f"-XMP:Description={long}")
    assert b"/xmp/extension/" in tagged
    content, warning = rewritten(tagged, suffix, **changes)
    assert exiftool(content, "-XMP:Rating", "-XMP:Description")[0] == b"4" + long.encode()
    assert (b"HasExtendedXMP" in content, warning) == (suffix == "jpg", "")


def test_faces_that_are_tagged_in_extended_xmp_are_found(rewritten):
    crowd = packets.packet(*[packets.region(f"p{i}", 0.5, 0.5, 0.1, 0.1) for i in range(900)])
    content, _ = rewritten(saved(RGB, "PNG"), "jpg", xmp=crowd)
    assert content.count(b"/xmp/extension/") > 1
    assert len(face_regions(decoded(content).metadata["xmp"], (9, 6), 1)) == 900
