"""The command on TIFF: stacks, bands, and every way of storing them."""

import functools
import re
from pathlib import Path
from xml.sax.saxutils import quoteattr

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from denoise.command.cli import app
from imaging.files.tiff import reader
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


def test_hundreds_of_bands_are_denoised_and_scored(denoise):
    for name, sigma in (("clean.tif", 0), ("a.tif", 10)):
        pixels = waves(24, 24, 520, sigma=sigma)
        tifffile.imwrite(name, pixels, photometric="minisblack", planarconfig="contig")
    (record,) = denoise("a.tif", "--sigma", 10, "--reference", "clean.tif", "--json").records
    assert record["psnr"] > record["noisy_psnr"] + 10
    assert record["ssim"] > record["noisy_ssim"]


HOLE = np.pad(np.ones((9, 20), bool), [(5, 26), (8, 20)])


@pytest.mark.parametrize("colours", ["minisblack", "miniswhite"])
@pytest.mark.parametrize(("bits", "no_data"), [(12, 4095), (12, 2048), (4, 8), (16, 0)])
def test_no_data_stays_just_where_it_was(denoise, bits, no_data, colours):
    levels = (waves(40, 48, sigma=10) >> 16 - bits).astype("u2" if bits > 8 else "u1")
    levels[levels == no_data] += 1
    levels[HOLE] = no_data
    tags = [(42113, "s", 0, str(no_data))]
    tifffile.imwrite("a.tif", levels, bitspersample=bits, photometric=colours, extratags=tags)
    denoise("a.tif", "--sigma", 10)
    with tifffile.TiffFile("a.denoised.tif") as file:
        assert file.pages.first.nodata == no_data
        assert_array_equal(file.asarray() == no_data, HOLE)
        assert (file.asarray() != levels).any()


@pytest.mark.parametrize("layout", [{"rowsperstrip": 16}, {"tile": (32, 32)}])
def test_what_lerc_masks_stays_missing(denoise, layout):
    pixels, (rows, columns) = waves(40, 48).astype("f4"), layout.get("tile", (16, 48))
    padding = [(0, 24), (0, 16)] if "tile" in layout else 0
    values, valid = np.pad(pixels, padding), np.pad(~HOLE, padding)
    parts = [
        np.s_[y : y + rows, x : x + columns]
        for y in range(0, 40, rows)
        for x in range(0, 48, columns)
    ]
    segments = (imagecodecs.lerc_encode(values[at].copy(), masks=valid[at].copy()) for at in parts)
    tifffile.imwrite("a.tif", segments, shape=(40, 48), dtype="f4", compression="lerc", **layout)
    denoise("a.tif", "--sigma", 0)
    assert_array_equal(tifffile.imread("a.denoised.tif"), np.where(HOLE, np.nan, pixels))


def test_a_palettes_no_data_becomes_transparent(denoise):
    table, tags = np.outer([257, 99, 9], range(256)).astype("u2"), [(42113, "s", 0, "0")]
    tifffile.imwrite(
        "a.tif", (waves(40, 48) >> 8).astype("u1") * ~HOLE, colormap=table, extratags=tags
    )
    denoise("a.tif", "--sigma", 5)
    assert_array_equal(tifffile.imread("a.denoised.tif")[..., 3] == 0, HOLE)


def test_photoshops_layers_are_left_out_with_a_warning(denoise):
    layers = b"Adobe Photoshop Document Data Block\0" + bytes(99)
    tifffile.imwrite("a.tif", waves(20, 20), extratags=[(37724, 7, None, layers)])
    assert "layers" in denoise("a.tif").err
    assert layers not in Path("a.denoised.tif").read_bytes()


def ome_set(names):
    """One file for each time point, each with the XML of them all."""
    uuids, video = [f"urn:uuid:{i}-a" for i in range(len(names))], waves(len(names), 20, 24)
    links = "".join(
        f'<TiffData FirstT="{i}" IFD="0"><UUID FileName={quoteattr(name)}>{uuids[i]}</UUID>'
        "</TiffData>"
        for i, name in enumerate(names)
    )
    sizes = f'SizeX="24" SizeY="20" SizeZ="1" SizeC="1" SizeT="{len(names)}"'
    for name, own, page in zip(names, uuids, video, strict=True):
        pixels = f'<Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}>{links}</Pixels>'
        xml = f'<?xml version="1.0"?><OME UUID="{own}"><Image>{pixels}</Image></OME>'
        tifffile.imwrite(name, page, description=xml.encode(), metadata=None, ome=False)
    return video


def test_the_outputs_of_an_ome_set_point_at_each_other(denoise):
    video = ome_set(["a.ome.tif", """b & "c's".ome.tif"""])
    assert denoise(".", "-o", "out", "--sigma", 0, "-q").err == ""
    for source in Path().glob("*.tif"):
        source.unlink()
    for output in Path("out").iterdir():
        assert_array_equal(tifffile.imread(output), video)
        assert b"urn:uuid:0-a" not in output.read_bytes()


def test_one_file_of_an_ome_set_points_at_no_other(denoise):
    video = ome_set(["a.ome.tif", "b.ome.tif"])
    assert "other files" in denoise("b.ome.tif", "-o", "c.ome.tif", "--sigma", 0).err
    assert re.findall(rb'FileName="(.*?)"', Path("c.ome.tif").read_bytes()) == [b"c.ome.tif"]
    assert_array_equal(tifffile.imread("c.ome.tif"), [0 * video[0], video[1]])


def test_ome_xml_that_is_only_a_link_to_the_noisy_files_is_left_out(denoise):
    xml = '<OME><BinaryOnly MetadataFile="a.companion.ome" UUID="urn:uuid:2"/></OME>'
    tifffile.imwrite("a.tif", waves(20, 20), description=xml, metadata=None, ome=False)
    assert "without the OME-XML" in denoise("a.tif").err
    assert b"companion" not in Path("a.denoised.tif").read_bytes()


@pytest.mark.parametrize("options", [{"byteorder": ">"}, {"compression": "zlib"}])
def test_a_large_imagej_stack_is_written_as_imagej_would(denoise, monkeypatch, options):
    monkeypatch.setattr(reader, "MAX_CLASSIC_BYTES", 9999)
    stack, calibration = waves(3, 2, 40, 48), {"axes": "ZCYX", "spacing": 2.5}
    tifffile.imwrite(
        "a.tif", stack, imagej=True, metadata=calibration, resolution=(4, 4), **options
    )
    denoise("a.tif", "--sigma", 0)
    with tifffile.TiffFile("a.denoised.tif") as file:
        page = file.pages.first
        assert (file.is_bigtiff, len(file.pages), page.resolution) == (False, 1, (4, 4))
        assert (file.imagej_metadata["spacing"], page.offset < page.dataoffsets[0]) == (2.5, True)
        assert_array_equal(file.asarray(), stack)
