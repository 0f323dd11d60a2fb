"""Netpbm's variants, transparency that a format changes, and files near the size limit."""

import io
import tracemalloc
from pathlib import Path

import numpy as np
import pillow_heif
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageSequence

from imaging import InputError, Picture, read_image, read_stack, write_image, write_stack
from imaging.files import samples
from imaging.files.formats import FORMATS, Target
from imaging.files.reader import read_bytes
from imaging.files.samples import to_full_range
from imaging.files.writer import save_pictures
from tests.imaging.making import ALPHA, GREY, RGB, decoded, packet, saved, tiff


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("maxval", [1, 15, 255, 256, 4095, 65535])
def test_netpbm_keeps_its_maxval_and_all_its_images(maxval):
    levels = np.random.default_rng(0).integers(0, maxval + 1, (2, 3, 5, 3))
    head, kind = b"P%d\n5 3\n%d\n", ">u2" if maxval > 255 else "u1"
    binary = b"".join(head % (6, maxval) + x.astype(kind).tobytes() for x in levels)
    text = b"".join(head % (3, maxval) + b"%d # P\n" * x.size % tuple(x.ravel()) for x in levels)
    for content in (binary, text):
        Path("a.ppm").write_bytes(content)
        write_stack("b.ppm", read_stack("a.ppm"))
        assert Path("b.ppm").read_bytes() == binary
    with pytest.raises(InputError, match="a stack of 2"):
        read_image("a.ppm")
    with pytest.raises(InputError, match="truncated"):
        decoded(binary[:-1])


@pytest.mark.parametrize("content", [b"P1 3 2\n101 0 1\n0", b"P4#c\n3 2\n\xa0\x40"])
def test_a_set_bit_of_a_pbm_is_black(content):
    assert_array_equal(decoded(content).pixels, [[0, 255, 0], [255, 0, 255]])


def test_a_gif_keeps_its_colours_and_warns_of_partial_transparency():
    with pytest.warns(UserWarning, match="partial transparency"):
        write_image("a.gif", Picture(RGB, ALPHA))
    found, visible = np.array(Image.open("a.gif").convert("RGBA")), ALPHA >= 128
    assert_array_equal(found[..., 3], 255 * visible)
    assert_array_equal(found[visible, :3], RGB[visible])


def test_premultiplied_heic_gives_straight_colours():
    stored = np.full((64, 64, 4), (20, 40, 60, 85), np.uint8)
    pillow_heif.from_bytes("RGBa", (64, 64), stored.tobytes()).save("a.heic", quality=-1)
    assert_allclose(read_image("a.heic").pixels[9, 9], (60, 120, 180), atol=6)


def test_xmp_does_not_turn_an_avif():
    assert decoded(saved(RGB, "AVIF", xmp=packet('tiff:Orientation="6"'))).pixels.shape == RGB.shape


KINDS = {kind: (kind, {}) for kind in ("PNG", "JPEG", "GIF", "BMP", "PPM", "TIFF", "AVIF", "WEBP")}
KINDS |= {"lossless": ("WEBP", {"lossless": True}), "extended": ("WEBP", {"xmp": packet()})}


@pytest.mark.parametrize("tiff_format", KINDS)
def test_the_limit_is_checked_from_the_header_alone(tiff_format, monkeypatch):
    kind, options = KINDS[tiff_format]
    Path("a").write_bytes(saved(RGB, kind, **options) + bytes(2**24))
    monkeypatch.setattr(samples, "MAX_PIXELS", GREY.size - 1)
    for read in (read_image, read_bytes):
        with pytest.raises(InputError):  # so that what it imports is not counted
            read("a")
        tracemalloc.start()
        with pytest.raises(InputError, match="9×6 is past the limit"):
            read("a")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 2**21


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["GIF", "WEBP", "BMP", "JPEG"])
def test_pillows_lower_limit_neither_applies_nor_changes(kind, monkeypatch):
    content = saved(GREY, kind, disposal=2)
    monkeypatch.setattr(samples, "_PILLOW_MAX_PIXELS", 9)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 9)
    assert decoded(content).pixels.shape[:2] == GREY.shape
    assert Image.MAX_IMAGE_PIXELS == 9


def test_a_bilevel_tiff_is_never_held_as_floats():
    content = tiff(np.indices((2000, 2000))[1] % 3 > 0, photometric="minisblack")
    Path("a.tif").write_bytes(content)
    write_stack("b.tif", read_stack("a.tif"))
    tracemalloc.start()
    write_stack("b.tif", read_stack("a.tif"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * 2000**2


@pytest.mark.parametrize("suffix", ["heic", "avif"])
@pytest.mark.parametrize("pixels", [GREY, RGB], ids=["grey", "colour"])
@pytest.mark.parametrize("bits", [8, 12])
def test_soft_alpha_is_exact_in_a_lossy_format(suffix, pixels, bits):
    pixels, alpha = np.tile(pixels.T, (8, 11)).T, np.tile(ALPHA, (11, 8))
    if bits > 8:
        pixels, alpha = (to_full_range(13 * x.astype(np.uint16), 4095) for x in (pixels, alpha))
    write_image(f"a.{suffix}", Picture(pixels, alpha, "AVIF"))
    assert_array_equal(read_image(f"a.{suffix}").alpha, alpha)


@pytest.mark.parametrize(("n_pages", "is_big"), [(2, False), (9, True)])
def test_a_tiff_becomes_a_bigtiff_only_if_it_must(monkeypatch, n_pages, is_big):
    monkeypatch.setattr("imaging.files.tiff.writer.MAX_CLASSIC_BYTES", 20_000)
    pages = np.random.default_rng(0).integers(0, 256, (n_pages, 60, 70), np.uint8)
    write_stack("a.tif", map(Picture, pages))
    with tifffile.TiffFile("a.tif") as file:
        assert file.is_bigtiff == is_big
    assert_array_equal(list(map(np.array, ImageSequence.Iterator(Image.open("a.tif")))), pages)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs a device that is always full")
@pytest.mark.parametrize("kind", [x for x in FORMATS.values() if x.name != "RAW"], ids=str)
def test_a_full_disk_is_called_that(kind):
    picture = Picture(np.random.default_rng(0).integers(0, 256, (200, 200), np.uint8))

    class Filling(io.FileIO):
        """It has room for a header."""

        def write(self, data):
            return len(data) if len(data) < 500 else super().write(data)

    with Filling("/dev/full", "r+") as file, pytest.raises(OSError, match="No space left"):
        save_pictures(file, [picture], Target("a", kind))
