"""The command on TIFF: stacks, bands, and every way of storing them."""

import functools
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from denoise.command.cli import app
from tests.imaging.making import CAPTION, PROFILE, RECORDS, packet

STORAGE = {273, 278, 279, 324, 325}  # where the strips and the tiles are
TAGS = [
    (315, "s", 0, CAPTION, True),
    (700, "B", None, packet(), True),
    (33723, 7, None, RECORDS, True),
    (33550, "d", 3, (30, 30, 0), True),
    (34735, "H", 8, (1, 1, 0, 1, 1024, 0, 1, 1), True),
    (65000, "i", 2, (-1, 7), False),
]
COLOURS = {"minisblack": 1, "miniswhite": 1, "rgb": 3, "cielab": 3, "separated": 4}


@pytest.fixture
def denoise(command):
    return functools.partial(command, app)


def waves(*shape, sigma=0):
    phase = sum(
        index * (0.05 if n > 8 else 0.9) for index, n in zip(np.indices(shape), shape, strict=True)
    )
    noise = np.random.default_rng(0).normal(0, sigma, shape)
    return np.rint(257 * (128 + 70 * np.sin(phase) + noise)).astype(np.uint16)


def described(path):
    with tifffile.TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        tags = [[(t.code, t.value) for t in page.tags if t.code not in STORAGE] for page in pages]
        return file.asarray(), (file.series[0].axes, file.byteorder, file.is_bigtiff, str(tags))


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_with_no_noise_any_tiff_comes_back_as_it_was(denoise, data):
    def any_of(*choices):
        return data.draw(st.sampled_from(choices))

    dtype = np.dtype(any_of("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"))
    colours, planar = any_of(*COLOURS), any_of(False, True)
    extras = any_of((), (0,), (1,), (2,), (0, 2), (0, 0, 0, 0))
    count, compression = (
        COLOURS[colours] + len(extras),
        any_of(None, "lzw", "zlib", "zstd", "lzma", "packbits"),
    )
    shape = (
        *any_of((), (2,), (2, 3)),
        *[count] * (planar and count > 1),
        any_of(5, 20),
        17,
        *[count] * (not planar and count > 1),
    )
    content = np.random.default_rng(any_of(0, 1)).bytes(np.prod(shape) * dtype.itemsize)
    pixels = np.frombuffer(content, dtype).reshape(shape)
    tifffile.imwrite(
        "a.tif",
        pixels.astype(dtype) if dtype.kind != "f" else np.where(abs(pixels) < 1e4, pixels, np.nan),
        photometric=colours,
        planarconfig=None if count == 1 else 1 + planar,
        extrasamples=extras or None,
        compression=compression,
        predictor=compression == "zlib" and dtype.itemsize < 8 and any_of(False, True),
        tile=any_of(None, (16, 16)),
        byteorder=any_of("<", ">"),
        bigtiff=any_of(False, True),
        resolution=(2.5, 4),
        iccprofile=PROFILE,
        extratags=[*TAGS, (274, "H", 1, any_of(1, 6), False)],
    )
    ran = denoise("a.tif", "--sigma", 0, "--json", "--quiet")
    assert (ran.code, ran.err) == (0, "")
    (before, old), (after, new) = described("a.tif"), described("a.denoised.tif")
    assert_array_equal(after, before, strict=True)
    assert new == old


@pytest.mark.parametrize("bits", [1, 4, 12])
def test_an_odd_depth_is_kept(denoise, bits):
    levels = (waves(30, 21) >> 16 - bits).astype({1: bool, 4: "u1", 12: "u2"}[bits])
    tifffile.imwrite("a.tif", levels, bitspersample=bits)
    denoise("a.tif", "--sigma", 0)
    assert_array_equal(tifffile.imread("a.denoised.tif"), levels, strict=True)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((3, 2, 40, 48), {"imagej": True, "metadata": {"axes": "ZCYX", "spacing": 2.5}}),
        ((5, 40, 48), {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}}),
        ((5, 40, 48), {"truncate": True}),
        ((5, 40, 48), {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 0.325}}),
        ((5, 40, 48), {"volumetric": True, "tile": (2, 16, 16)}),
        ((40, 48, 2), {"planarconfig": "contig"}),
        ((40, 48, 7), {"planarconfig": "contig"}),
    ],
)
def test_every_page_and_band_is_denoised_and_keeps_its_place(denoise, shape, options):
    for name, sigma in (("clean.tif", 0), ("a.tif", 10)):
        tifffile.imwrite(name, waves(*shape, sigma=sigma), photometric="minisblack", **options)
    (record,) = denoise("a.tif", "--reference", "clean.tif", "--compare", "c.png", "--json").records
    assert record["psnr"] > record["noisy_psnr"] + 6
    with tifffile.TiffFile("a.tif") as old, tifffile.TiffFile("a.denoised.tif") as new:
        assert new.pages.first.description == old.pages.first.description
        errors = new.asarray() / 257 - waves(*shape) / 257
    assert np.sqrt(np.mean(errors**2, axis=(shape.index(40), shape.index(48)))).max() < 5


def test_unlike_pages_keep_their_own_tags_and_a_mask_is_left_alone(denoise):
    mask = np.random.default_rng(0).random((40, 48)) > 0.5
    with tifffile.TiffWriter("a.tif") as writer:
        writer.write(waves(40, 48, sigma=9), description="first", metadata=None)
        writer.write(mask, photometric="mask", subfiletype=4, metadata=None)
        writer.write(waves(20, 24), subfiletype=1, metadata=None)
        writer.write(
            waves(30, 30, 3).astype("f4"), description="last", photometric="rgb", metadata=None
        )
    assert "overviews" in denoise("a.tif", "--sigma", 9, "--compare", "c.png").err
    assert Path("c.png").exists()  # though the middle page is the mask
    with tifffile.TiffFile("a.denoised.tif") as file:
        assert [page.description for page in file.pages] == ["first", "", "last"]
        assert_array_equal(file.pages[1].asarray(), mask)


def test_ome_xml_names_the_file_that_it_is_in(denoise):
    text = '<OME><TiffData><UUID FileName="a.ome.tif">urn:uuid:1</UUID></TiffData></OME>'
    tifffile.imwrite("a.ome.tif", waves(20, 20), description=text, metadata=None, ome=False)
    denoise("a.ome.tif", "-o", "b.ome.tif")
    assert text.replace("a.ome", "b.ome").encode() in Path("b.ome.tif").read_bytes()


def test_a_stack_that_cannot_be_finished_leaves_no_output(denoise):
    tifffile.imwrite("a.tif", waves(5, 40, 48), compression="zlib")
    assert denoise("a.tif", "-o", "b.png").failed_with("a stack, which PNG cannot hold")
    with tifffile.TiffFile("a.tif", mode="r+b") as file:
        file.filehandle.seek(file.pages[3].dataoffsets[0])
        file.filehandle.write(b"spoilt" * 9)
    assert denoise("a.tif").failed_with("damaged")
    assert [path.name for path in Path().iterdir()] == ["a.tif"]
