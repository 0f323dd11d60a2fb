"""Image files in, image files out."""

import io
import struct
import sys
import zlib
from dataclasses import replace

import cv2
import imagecodecs
import numpy as np
import pillow_heif
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from imaging import InputError, Picture, read_image, write_image
from imaging.files.formats import images_among
from imaging.files.reader import decode_pixels
from imaging.files.writer import encode_image
from tests.imaging.making import ALPHA, DEEP, GREY, PROFILE, RGB, chunk, decoded, saved, tiff


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "BMP", "PPM", "WEBP", "GIF"])
@pytest.mark.parametrize("pixels", [GREY, RGB], ids=["grey", "rgb"])
def test_one_picture_in_every_format(kind, pixels):
    assert_array_equal(decoded(saved(pixels, kind, lossless=True)).pixels, pixels)


@pytest.mark.parametrize("white", [15, 255, 1023, 65535])
@pytest.mark.parametrize("magic", ["P2", "P3", "P5", "P6"])
def test_netpbm_with_comments_and_any_maxval(magic, white):
    levels = (RGB if magic in ("P3", "P6") else GREY).astype(int) * white // 255
    body = levels.astype(">u2" if white > 255 else "u1").tobytes()
    if magic in ("P2", "P3"):
        body = " ".join(map(str, levels.ravel())).encode() + b"\n"
    pixels = decoded(f"{magic}\n# 1 2 3\n9 6\n{white}\n".encode() + body).pixels
    assert_allclose(pixels / np.iinfo(pixels.dtype).max, levels / white, atol=1e-5)


def test_deep_files_from_other_writers():
    assert_array_equal(decoded(cv2.imencode(".png", DEEP[..., ::-1])[1].tobytes()).pixels, DEEP)
    assert_array_equal(decoded(cv2.imencode(".tif", DEEP[..., ::-1])[1].tobytes()).pixels, DEEP)
    planes = tiff(np.moveaxis(DEEP, 2, 0), photometric="rgb", planarconfig="separate")
    assert_array_equal(decoded(planes).pixels, DEEP)
    assert_array_equal(decoded(tiff(DEEP[..., 0], byteorder=">")).pixels, DEEP[..., 0])


@given(st.data())
def test_what_is_written_is_read_back(data):
    choices = [
        ("u1", "PNG"),
        ("u1", "TIFF"),
        ("u1", "WEBP"),
        ("u1", "BMP"),
        ("u2", "PNG"),
        ("u2", "TIFF"),
    ]
    dtype, kind = data.draw(st.sampled_from([*choices, ("f4", "TIFF"), ("f8", "TIFF")]))
    size = data.draw(st.tuples(st.integers(1, 6), st.integers(1, 6)))
    values = st.floats(-9, 9, width=32) if dtype[0] == "f" else None
    pixels = data.draw(arrays(dtype, (*size, data.draw(st.sampled_from([1, 3]))), elements=values))
    alpha = data.draw(st.none() | arrays(dtype, size, elements=st.integers(0, 200)))
    again = decoded(encode_image(Picture(pixels, alpha), kind))
    assert again.pixels.dtype == dtype
    assert (np.atleast_3d(again.pixels) == pixels).all()
    assert_array_equal(again.alpha, alpha)


def test_palette_one_bit_and_cmyk_give_true_colours():
    palette = Image.fromarray(RGB).quantize(54)
    assert_array_equal(decoded(saved(palette, "PNG")).pixels, palette.convert("RGB"))
    see_through = decoded(saved(palette, "PNG", transparency=3))
    assert_array_equal(see_through.alpha == 0, np.asarray(palette) == 3)
    assert_array_equal(decoded(saved(GREY > 99, "PNG")).pixels, 255 * (GREY > 99))
    assert_array_equal(decoded(saved(Image.fromarray(RGB).convert("CMYK"), "TIFF")).pixels, RGB)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP"])
def test_every_orientation_displays_the_same_way_up(kind, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    content = saved(RGB, kind, exif=exif, lossless=True)
    shown = np.asarray(ImageOps.exif_transpose(Image.open(io.BytesIO(content))))
    assert_array_equal(decoded(content).pixels, shown)
    for other in ("PNG", "TIFF", "WEBP", "BMP"):
        rewritten = Image.open(io.BytesIO(encode_image(decoded(content), other)))
        assert_array_equal(ImageOps.exif_transpose(rewritten), shown)


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_deep_tiffs_are_turned_upright_too(compression):
    content = saved(DEEP[..., 0], "TIFF", tiffinfo={274: 6}, compression=compression)
    assert_array_equal(decoded(content).pixels, np.rot90(DEEP[..., 0], -1))


@pytest.mark.parametrize(
    ("kind", "pixels"), [("JPEG", RGB), ("PNG", RGB), ("TIFF", RGB), ("PNG", DEEP), ("TIFF", DEEP)]
)
def test_profile_exif_and_resolution_are_kept(kind, pixels):
    exif = Image.Exif()
    exif[271], exif[0x8769] = "Maker", {34855: 3200}
    picture = decoded(saved(RGB, kind, exif=exif.tobytes(), icc_profile=PROFILE, dpi=(300, 300)))
    twice = decoded(encode_image(replace(picture, pixels=pixels), kind))
    output = Image.open(io.BytesIO(encode_image(twice, kind)))
    assert (output.info["icc_profile"], output.getexif()[271]) == (PROFILE, "Maker")
    assert_allclose(np.array(output.info["dpi"], float), 300, atol=0.01)
    assert output.getexif().get_ifd(0x8769)[34855] == 3200


def test_grey_in_three_channels_is_grey_and_goes_back_as_it_came():
    picture = decoded(saved(np.dstack([GREY] * 3), "PNG"))
    assert_array_equal(picture.pixels, GREY)
    assert Image.open(io.BytesIO(encode_image(picture, "PNG"))).mode == "RGB"


def test_folders_are_read_by_content_and_clutter_is_passed_over(tmp_path):
    names = ["UPPER.PNG", "bare", "wrong.jpg", "é 写真 [red].happy"]
    for name in [*names, "._bare", "__MACOSX/a.png", "Thumbs.db"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(saved(RGB, "PNG"))
    (tmp_path / "notes.txt").write_text("P1 is the first person")
    found = list(images_among([tmp_path], recursive=True))
    assert [path.name for path in found] == names
    assert all(np.array_equal(read_image(path).pixels, RGB) for path in found)


def claiming_size(width, height):
    content, header = (
        saved(GREY, "PNG"),
        struct.pack(">4sII5B", b"IHDR", width, height, 8, *[0] * 4),
    )
    return content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:]


FRAMES = {"save_all": True, "append_images": [Image.fromarray(ALPHA)]}
REFUSED = {
    "empty": b"",
    "not an image": b"hello",
    "truncated PNG": saved(RGB, "PNG")[:90],
    "truncated JPEG": saved(RGB, "JPEG")[:-30],
    "truncated TIFF": tiff(DEEP)[:-30],
    "200 megapixels": claiming_size(20_000, 10_001),
    "animated GIF": saved(GREY, "GIF", **FRAMES),
    "multi-page TIFF": saved(GREY, "TIFF", **FRAMES),
    "camera RAW file": tiff(GREY, extratags=[(50706, "B", 4, (1, 4, 0, 0), True)]),
    "RAW": b"FUJIFILMCCD-RAW 0201",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_file_is_named_with_its_cause(cause, capfd):
    with pytest.raises(InputError, match=f"^photo: .*{cause}"):
        decoded(REFUSED[cause])
    assert capfd.readouterr().err == ""


def test_nan_is_read_and_refused_only_where_every_pixel_is_needed():
    content = tiff(np.full((4, 5), np.nan, np.float32))
    assert np.isnan(decoded(content).pixels).all()
    with pytest.raises(InputError, match=r"^photo: .*NaN"):
        decode_pixels(content, "photo")


def test_heic_is_read_with_its_extra_and_explained_without(monkeypatch):
    flat = np.full((64, 64, 3), (200, 90, 30), np.uint8)
    content = encode_image(Picture(flat), "HEIF")
    assert_allclose(decoded(content).pixels, flat, atol=3)
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(InputError, match=r"HEIC.*pip install.*\[heic\]"):
        decoded(content)


@pytest.mark.parametrize(
    "picture",
    [
        Picture(DEEP),
        Picture(RGB, ALPHA),
        Picture(RGB[..., :2]),
        Picture(np.zeros((1, 65501), np.uint8)),
    ],
)
def test_a_format_that_would_lose_something_is_refused(picture, tmp_path):
    with pytest.raises(InputError, match="cannot hold"):
        write_image(tmp_path / "out.jpg", picture)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(failure, tmp_path, monkeypatch):
    def fail(_):
        raise failure

    write_image(path := tmp_path / "out.png", Picture(RGB))
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(type(failure)):
        write_image(path, Picture(GREY))
    assert list(tmp_path.iterdir()) == [path]
    assert_array_equal(read_image(path).pixels, RGB)


@pytest.mark.parametrize(("depth", "channels"), [(2, 1), (8, 1), (8, 3), (16, 1), (16, 3)])
def test_a_png_colour_key_becomes_alpha(depth, channels):
    levels = RGB[..., :channels] % 4
    levels[:2] = 1
    rows = levels.astype(">u2" if depth == 16 else "u1").reshape(6, -1).view("u1")
    if depth == 2:
        rows = np.packbits(np.unpackbits(rows[..., None], axis=2)[..., 6:].reshape(6, -1), axis=1)
    header = struct.pack(">II5B", 9, 6, depth, channels - 1, 0, 0, 0)
    body = zlib.compress(np.pad(rows, [(0, 0), (1, 0)]).tobytes())
    chunks = {b"IHDR": header, b"tRNS": b"\0\1" * channels, b"IDAT": body, b"IEND": b""}
    picture = decoded(b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*each) for each in chunks.items()))
    assert_array_equal(picture.alpha == 0, (levels == 1).all(axis=2))
    white = np.iinfo(picture.pixels.dtype).max
    assert_allclose(np.atleast_3d(picture.pixels) / white, levels / (2**depth - 1))


@pytest.mark.parametrize("alpha", [False, True])
@pytest.mark.parametrize("kind", ["AVIF", "HEIF", "JPEG"])
def test_ten_and_twelve_bits_are_not_cut_to_eight(kind, alpha):
    ramp = np.linspace(9000, 50000, 64 * 64).reshape(64, 64, 1) + np.array([0, 900, 2000])
    ramp = ramp.astype(np.uint16)
    stored = np.dstack([ramp, ramp[..., 0]]) if alpha and kind != "JPEG" else ramp
    if kind == "HEIF":
        image = pillow_heif.from_bytes(f"RGB{'A' * alpha};16", (64, 64), stored.tobytes())
        image.save(file := io.BytesIO(), quality=100)
        content = file.getvalue()
    elif kind == "AVIF":
        content = imagecodecs.avif_encode(stored >> 6, 100, bitspersample=10)
    else:
        content = imagecodecs.jpeg8_encode(stored >> 4, 100, bitspersample=12)
    once = decoded(bytes(content))
    for picture in once, decoded(encode_image(once, "PNG" if kind == "JPEG" else kind)):
        assert len(np.unique(picture.pixels)) > 400
        assert_allclose(picture.pixels, ramp, atol=500)
        assert (picture.alpha is None) == (stored is ramp)
