"""Colour mosaics and camera RAW files. LibRaw, tifffile and ExifTool read what is written."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose
from PIL import Image
from scipy.ndimage import uniform_filter

from denoise import denoise, psnr
from denoise.command.cli import app
from denoise.methods import tiles
from imaging import InputError, read_image, read_stack
from imaging.files import dng
from imaging.files.metadata import exif, ifd
from tests.imaging.cameras import SCENE, X_TRANS, by_libraw, colours, exposed, mosaic, write_dng

QUAD_BAYER = "RRGGRRGGGGBBGGBB"


def error_left(result, noisy, clean):
    return np.sqrt(np.mean((result - clean) ** 2) / np.mean((noisy - clean) ** 2))


@pytest.mark.parametrize("cfa", ["RGGB", "gbrg", X_TRANS, QUAD_BAYER])
def test_a_mosaic_does_better_whole_than_as_the_planes_of_its_pattern(cfa):
    clean, side = mosaic(cfa.upper()), round(len(cfa) ** 0.5)
    noisy, by_plane = exposed(clean), np.empty_like(clean)
    for y, x in np.ndindex(side, side):
        by_plane[y::side, x::side] = denoise(noisy[y::side, x::side])
    ours = error_left(denoise(noisy, cfa=cfa), noisy, clean)
    assert ours < min(0.47, 0.85 * error_left(by_plane, noisy, clean))


def test_each_colour_has_its_own_gain_and_a_known_sigma_works_too():
    clean = mosaic("RGGB")
    gains = np.array([3, 1, 2])[colours("RGGB", clean.shape)]
    noisy = exposed(clean)
    assert (
        error_left(denoise(gains * noisy + 5, cfa="RGGB"), gains * noisy + 5, gains * clean + 5)
        < 0.45
    )
    noisy = np.random.default_rng(0).normal(clean, 0.05)
    assert error_left(denoise(noisy, 0.05, cfa="RGGB"), noisy, clean) < 0.33


def test_tiles_keep_the_phase_of_the_pattern(monkeypatch):
    noisy = exposed(clean := mosaic(X_TRANS))
    whole = error_left(denoise(noisy, cfa=X_TRANS), noisy, clean)
    monkeypatch.setattr(tiles, "TILE_SIDE", 81)
    assert error_left(denoise(noisy, cfa=X_TRANS), noisy, clean) < 1.03 * whole


def test_holes_are_filled_from_their_own_colour_and_highlights_stay_blown():
    clean = mosaic("RGGB", np.broadcast_to([0.1, 0.5, 0.25], (96, 96, 3)))
    noisy, mask = exposed(clean).clip(max=1), np.zeros(clean.shape, bool)
    mask[20:40, 30:60], noisy[60:80, 60:80] = True, 1
    result = denoise(noisy, cfa="RGGB", mask=mask)
    assert_allclose(result[mask], clean[mask], atol=0.05)
    assert result[62:78, 62:78].min() > 0.995


@pytest.mark.parametrize("shape", [(2, 2), (7, 9), (9, 300), (31, 33)])
def test_a_mosaic_of_any_size_works(shape):
    noisy = exposed(mosaic("RGGB", np.broadcast_to([0.1, 0.5, 0.25], (*shape, 3))))
    assert_allclose(denoise(noisy, cfa="RGGB"), noisy, atol=0.3)
    assert_allclose(denoise(noisy, 0.04, cfa="RGGB"), noisy, atol=0.3)


@pytest.mark.parametrize(
    ("shape", "cfa"), [((8, 8, 1), "RGB"), ((8, 8, 1), "CMYG"), ((8, 8, 3), "RGGB")]
)
def test_what_is_no_mosaic_is_refused(shape, cfa):
    with pytest.raises(InputError, match=r"cfa|mosaic"):
        denoise(np.ones(shape), channel_axis=2, cfa=cfa)


@pytest.mark.parametrize(
    ("stored", "cards"),
    [
        ("GRBG", {"BAYERPAT": "RGGB", "XBAYROFF": 1}),
        ("GBRG", {"BAYERPAT": "RGGB", "ROWORDER": "BOTTOM-UP"}),
        ("RGGB", {"BAYERPAT": "RGGB", "ROWORDER": "BOTTOM-UP"}),  # as other programs mean it
    ],
)
def test_a_fits_header_names_the_pattern(command, stored, cards):
    noisy = np.float32(exposed(mosaic(stored)))
    fits.writeto("light.fits", noisy, fits.Header(cards))
    command(app, "light.fits")
    result, clean = fits.getdata("light.denoised.fits"), mosaic(stored)
    assert error_left(result, noisy, clean) < 1.02 * error_left(
        denoise(noisy, cfa=stored), noisy, clean
    )


LARGE = np.tile(SCENE, (3, 3, 1))[:520, :514]  # LibRaw develops no smaller X-Trans
KINDS = {
    "turned, with margins": (mosaic("GRBG")[:-1], {"cfa": "GRBG", "orientation": 8, "margin": 4}),
    "x-trans, mirrored": (mosaic(X_TRANS, LARGE), {"cfa": X_TRANS, "orientation": 7, "order": ">"}),
    "linear": (SCENE, {"cfa": None}),
    "monochrome": (SCENE[..., 1], {"cfa": None, "orientation": 3}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_dng_develops_as_the_clean_one_does(command, kind):
    light, options = KINDS[kind]
    write_dng("clean.dng", light, **options)
    write_dng("a.dng", exposed(light), **options)
    assert command(app, "a.dng").code == command(app, "a.dng", "-o", "a.png").code == 0
    clean, before, after = map(by_libraw, ["clean.dng", "a.dng", "a.denoised.dng"])
    assert psnr(clean, after, data_range=255) > psnr(clean, before, data_range=255) + 5
    assert_allclose(after.mean(axis=(0, 1)), clean.mean(axis=(0, 1)), atol=1)
    assert np.abs(np.atleast_3d(read_image("a.png").pixels) / 257 - after).mean() < 0.6


def test_a_dng_keeps_its_tags_and_opcodes_and_no_noisy_preview(command):
    preview = np.random.default_rng(0).integers(0, 255, (96, 114, 3), np.uint8)
    tags = [(51022, "B", 4, (0, 0, 0, 0)), (50738, "2I", 1, (1, 2)), (51041, "d", 2, (0.01, 0.001))]
    write_dng("a.dng", exposed(mosaic("RGGB")), orientation=6, preview=preview, tags=tags)
    assert np.array_equal(read_image("a.dng").pixels, np.rot90(preview, -1))
    ran = command(app, "a.dng", "--json", "--save-std", "std.tif")
    with tifffile.TiffFile("a.denoised.dng") as file:
        (page,) = file.pages
        assert (page.subifds, page.tags["Model"].value, page.tags[50738].value) == (
            None,
            "Model T",
            (1, 2),
        )
        assert (51022 in page.tags, 51041 in page.tags) == (True, False)
        assert np.count_nonzero(page.asarray() % 16) > page.size / 2  # fractions of a count
    true = 3800 * np.std(exposed(mosaic("RGGB")) - mosaic("RGGB"))
    assert_allclose(
        [*ran.records[0]["noise"]["stds"], np.sqrt(np.mean(tifffile.imread("std.tif") ** 2))],
        true,
        rtol=0.1,
    )
    command(app, "a.dng", "-o", "a.jpg")
    with Image.open("a.jpg") as photo:
        assert (photo.size, photo.getexif()[272], photo.getexif()[274]) == (
            (192, 228),
            "Model T",
            1,
        )


def test_a_burst_of_raw_files_gains_on_each_alone(command):
    for t in range(4):
        light = mosaic("RGGB", SCENE[3 * t : 160 + 3 * t, 5 * t : 200 + 5 * t])
        write_dng(f"{t}.dng", exposed(light, 40, seed=t))
    write_dng("clean.dng", light)
    command(app, "3.dng", "-o", "alone.dng")
    command(app, *(f"{t}.dng" for t in range(4)), "--sequence")
    alone, together = (
        psnr(by_libraw("clean.dng"), by_libraw(x), data_range=255)
        for x in ("alone.dng", "3.denoised.dng")
    )
    assert together > alone + 0.7


@pytest.mark.parametrize(
    "name", ["DC120_P003917.KDC", "PowerShotS40_CRW_0119.CRW", "colorchart.dng"]
)
def test_a_real_file_develops_with_the_same_size_and_colours(command, data, name):
    command(app, data / "raw" / name, "--fast", "-o", "out.dng")
    before, after = (
        uniform_filter(by_libraw(x), (15, 15, 1)) for x in (data / "raw" / name, "out.dng")
    )
    assert np.quantile(np.abs(after - before), 0.8) < 3
    if shutil.which("exiftool"):
        ask = ["exiftool", "-s3", "-Make", "-error"]
        theirs, ours = (
            subprocess.check_output([*ask, x]) for x in (data / "raw" / name, "out.dng")
        )
        assert ours.split()[0] in theirs


def test_the_tags_of_a_cr3_are_found_in_its_boxes(tmp_path):
    def box(name, tag, text):
        return name + exif.block_of([ifd.Field(tag, ifd.TEXT, text)], "<")[6:]

    content = (
        b"\0\0\0\x18ftypcrx "
        + box(b"CMT1", 272, b"EOS R\0")
        + box(b"CMT2", 36867, b"2020:01:02 03:04:05\0")
    )
    (path := tmp_path / "a.cr3").write_bytes(content)
    with path.open("rb") as file:
        block = dng.tags_in(file, None).portable()["exif"]
    assert (exif.taken(block), b"EOS R" in block) == ("2020:01:02 03:04:05", True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["cut.dng"], "truncated"),
        (["junk.nef"], "does not know"),
        (["a.dng", "-o", "b.nef"], "only as .dng"),
        (["a.dng", "--depth", "8"], "cannot hold uint8"),
        (["a.png", "-o", "b.dng"], "only a camera RAW file makes a DNG"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_no_file(tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    write_dng("a.dng", mosaic("RGGB"))
    Path("cut.dng").write_bytes(Path("a.dng").read_bytes()[:40_000])
    Path("junk.nef").write_bytes(bytes(range(256)) * 99)
    Image.new("L", (9, 9)).save("a.png")
    program = [Path(sys.executable).with_name("denoise"), "--fast"]
    ran = subprocess.run([*program, *arguments], capture_output=True, text=True, check=False)
    assert (ran.returncode, ran.stderr.count("\n"), words in ran.stderr) == (1, 1, True)
    assert len(list(Path().iterdir())) == 4


def test_the_sensor_is_read_upright_with_its_pattern(tmp_path):
    for orientation in range(1, 9):
        light = mosaic(X_TRANS, np.broadcast_to([0, 0.25, 0.5], (50, 63, 3)))
        write_dng(tmp_path / "a.dng", light, X_TRANS, orientation)
        (picture,) = read_stack(tmp_path / "a.dng")
        assert picture.pixels.shape == ((50, 63) if orientation < 5 else (63, 50))
        expected = 16 * (200 + 950 * colours(picture.metadata["cfa"], picture.pixels.shape))
        assert np.array_equal(picture.pixels, expected)
