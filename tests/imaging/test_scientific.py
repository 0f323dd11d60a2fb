"""FITS and NIfTI, checked with astropy and nibabel."""

import gzip
import io
import re
import sys
import zlib
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

from denoise.command.cli import app
from imaging import InputError, Picture, read_image, read_stack, write_image, write_stack
from imaging.files import reader
from tests.denoise.pictures import noisy, volume

TYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"]
CLEAN = volume((6, 40, 48))
NOISY = noisy(CLEAN, 15).astype(np.float32)
AFFINE = np.array([[0, 2, 0, 5], [-1, 0, 0, 7], [0, 0, 3, -9], [0, 0, 0, 1]])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def extremes(dtype, shape):
    kind = np.dtype(dtype)
    ends = np.finfo(kind) if kind.kind == "f" else np.iinfo(kind)
    return np.resize(np.array([ends.min, 0, 1, 7, ends.max], kind), shape)


def pages_of(path):
    return np.array([picture.pixels for picture in read_stack(path)])


def stored(path):
    return gzip.decompress(Path(path).read_bytes()) if ".gz" in path else Path(path).read_bytes()


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
@pytest.mark.parametrize("dtype", TYPES)
def test_fits_of_any_type_is_read_truly_and_copied_exactly(dtype, name):
    cube = extremes(dtype, (2, 1, 3, 4, 6))
    fits.writeto(name, cube, fits.Header({"OBJECT": "M 42"}))
    assert_array_equal(pages_of(name), cube.reshape(6, 4, 6), strict=True)
    write_stack(f"copy-{name}", read_stack(name))
    assert stored(f"copy-{name}") == stored(name)
    write_stack(f"new-{name}", map(Picture, cube[0, 0]))
    assert_array_equal(fits.getdata(f"new-{name}"), cube[0, 0])


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("version", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize(("dtype", "order"), [("u1", "<"), ("i2", ">"), ("u2", "<"), ("f8", ">")])
def test_nifti_is_read_truly_and_copied_exactly(dtype, order, version, name):
    voxels = extremes(dtype, (6, 4, 3, 2))
    image = version(voxels, AFFINE, version.header_class(endianness=order), dtype=dtype)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"second visit"))
    image.to_filename(name)
    assert_array_equal(pages_of(name), voxels.T.reshape(6, 4, 6), strict=True)
    write_stack(f"copy-{name}", read_stack(name))
    assert stored(f"copy-{name}") == stored(name)
    write_stack(f"new-{name}", map(Picture, voxels.T[0]))
    assert_array_equal(nibabel.load(f"new-{name}").dataobj, voxels[..., 0])


def test_a_nifti_series_keeps_its_scaling_and_is_named_for_its_whole_extension(command):
    image = nibabel.Nifti1Image(np.stack([NOISY.T, NOISY.T[::-1]], 3).astype(np.int16), AFFINE)
    image.header.set_slope_inter(0.5, -3)
    image.to_filename("scan.nii.gz")
    for _ in range(2):  # the second run does not take the output for an input
        assert "jointly along depth" in command(app, ".").out
    assert sorted(map(str, Path().iterdir())) == ["scan.denoised.nii.gz", "scan.nii.gz"]
    assert stored("scan.denoised.nii.gz")[:352] == stored("scan.nii.gz")[:352]
    result = nibabel.load("scan.denoised.nii.gz").get_fdata()[..., 0].T
    assert np.std(result - (0.5 * CLEAN - 3)) < 2.5


def test_only_the_science_images_change_and_no_checksum_is_wrong(command):
    hdus = [fits.PrimaryHDU(NOISY[0, :8, :8])]
    for chip in (0, 1):
        hdus += [fits.ImageHDU(NOISY[chip], name=name, ver=chip + 1) for name in ("SCI", "ERR")]
    hdus.append(fits.BinTableHDU(np.array([(1, 2.5)], "i4,f8")))
    fits.HDUList(hdus).writeto("a.fits", checksum=True)
    assert "2 frames, denoised separately" in command(app, "a.fits").out
    with fits.open("a.fits") as olds, fits.open("a.denoised.fits") as news:
        for old, new in zip(olds, news, strict=True):
            if old.name == "SCI":
                assert np.std(new.data - CLEAN[old.ver - 1]) < 8
                assert list(new.header.items())[:-1] == list(old.header.items())[:-2]
            else:
                assert (new.verify_checksum(), new.header) == (1, old.header)


@pytest.mark.parametrize(("zero", "scale"), [(32768, 1), (100.0, 0.5)])
def test_blank_pixels_stay_blank(command, zero, scale):
    values = (NOISY[0] * 10).astype(np.int16)
    values[4:9, 4:20] = -32768
    (hdu := fits.PrimaryHDU(values)).header.update(BZERO=zero, BSCALE=scale, BLANK=-32768)
    hdu.writeto("a.fits")
    assert command(app, "a.fits").code == 0
    found = fits.getdata("a.denoised.fits", do_not_scale_image_data=True)
    assert_array_equal(found == -32768, values == -32768)
    assert np.std((found - 10 * CLEAN[0])[values != -32768]) < 80


@pytest.mark.parametrize("dtype", ["u2", "i2", "f4"])
@pytest.mark.parametrize("pixels", [NOISY[0], NOISY[None]], ids=["image", "cube"])
def test_tile_compression_is_read_and_its_loss_is_named(pixels, dtype):
    fits.CompImageHDU(pixels.clip(0).astype(dtype), fits.Header({"OBJECT": "M 1"})).writeto(
        "a.fits"
    )
    with pytest.warns(UserWarning, match="tile compression"):
        write_stack("b.fits", read_stack("a.fits"))
    with fits.open("b.fits") as hdus:
        hdus.verify("exception")
        assert_array_equal(hdus[1].data, fits.getdata("a.fits"))
        assert hdus[1].header["OBJECT"] == "M 1"


@pytest.mark.parametrize("name", ["a.fits", "a.nii"])
def test_a_header_that_no_longer_holds_is_replaced_with_a_warning(name):
    write_image(name, Picture(NOISY[0]))
    picture = read_image(name)
    for output in (name, "b.tif"):
        with pytest.warns(UserWarning, match="header"):
            write_image(output, replace(picture, pixels=picture.pixels[:9]))
        assert_array_equal(read_image(output).pixels, NOISY[0, :9])
    with pytest.raises(InputError, match="one size"):
        write_stack(name, [Picture(NOISY[0]), Picture(NOISY[0, :9])])
    with pytest.raises(InputError, match="4 bands"):
        write_image(name, Picture(np.dstack(NOISY[:4])))


@pytest.mark.parametrize("order", ["BOTTOM-UP", "TOP-DOWN"])
def test_an_rgb_cube_is_a_colour_picture_the_right_way_up(order):
    cube = NOISY[:3].clip(0).astype(np.uint8)
    fits.writeto("a.fits", cube, fits.Header({"ROWORDER": order}))
    picture = read_image("a.fits")
    assert_array_equal(picture.pixels, np.dstack(cube)[:: -1 if order == "BOTTOM-UP" else 1])
    write_image("b.fits", picture)
    assert stored("b.fits") == stored("a.fits")
    write_image("c.fits", Picture(np.dstack(cube)))
    assert_array_equal(fits.getdata("c.fits"), cube)


def test_three_frames_or_wavelengths_are_not_colours():
    fits.writeto("a.fits", NOISY[:3], fits.Header({"CTYPE3": "WAVE"}))
    write_stack("b.fits", map(Picture, NOISY[:3]))
    assert pages_of("a.fits").shape == pages_of("b.fits").shape == NOISY[:3].shape


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x.replace(b"END" + b" " * 77, b"END" + bytes(77)),
        lambda x: re.sub(rb"(?<=END) {77,}", lambda found: bytes(len(found[0])), x),
        lambda x: x.replace(b"'SCI     '", b"SCI       "),
    ],
    ids=["END card", "NUL padding", "unquoted name"],
)
def test_a_header_that_astropy_forgives_is_read(command, spoil):
    hdus = [fits.PrimaryHDU(NOISY[1]), fits.ImageHDU(NOISY[0], name="SCI")]
    fits.HDUList(hdus).writeto(file := io.BytesIO())
    Path("a.fits").write_bytes(spoil(file.getvalue()))
    assert spoil(file.getvalue()) != file.getvalue()
    assert command(app, "a.fits").code == 0
    assert np.std(read_image("a.denoised.fits").pixels - CLEAN[0]) < 8


def claiming(kind, *shape):
    """A header, for an array of bytes whose first axis is the fastest."""
    if kind == "nii":
        (header := nibabel.Nifti2Header()).set_data_dtype("u1")
        header.set_data_shape(shape)
        return header.binaryblock + bytes(4)
    sides = {f"NAXIS{i}": side for i, side in enumerate(shape, 1)}
    cards = {"SIMPLE": True, "BITPIX": 8, "NAXIS": len(shape), **sides}
    return fits.Header(cards).tostring().encode()


def refused(command, name, content, words):
    Path(name).write_bytes(content)
    ran = command(app, name)
    return ran.failed_with(words) and [path.name for path in Path().iterdir()] == [name]


@pytest.mark.parametrize("kind", ["fits", "nii"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_header_that_claims_too_much_and_a_cut_file_get_one_line(command, kind, pack):
    name = f"a.{kind}" + ".gz" * (pack is not bytes)
    assert refused(command, name, pack(claiming(kind, 10**5, 10**5)), "past the limit")
    assert refused(command, name, pack(claiming(kind, 900, 900, 9000) + bytes(99)), "truncated")
    whole = pack(claiming(kind, 64, 64, 4) + np.random.default_rng(0).bytes(64 * 64 * 4))
    assert refused(command, name, whole[:-4000], "truncated")
    assert refused(command, name, pack(claiming(kind, 8, 8) + bytes(2**22)), "far more than")


@pytest.mark.parametrize("kind", ["fits", "nii"])
def test_a_gzip_bomb_is_refused_before_it_is_unpacked(command, kind, monkeypatch):
    monkeypatch.setattr(reader, "_FREE_BYTES", 2**20)
    packer = zlib.compressobj(wbits=31)
    bomb = packer.compress(claiming(kind, 1024, 1024, 256))
    bomb += b"".join(packer.compress(bytes(2**20)) for _ in range(256)) + packer.flush()
    assert refused(command, f"a.{kind}.gz", bomb, "gzip bomb")
    with pytest.raises(InputError):
        reader._unpacked(file := io.BytesIO(bomb))
    assert file.tell() < 0.7 * len(bomb)


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.fits", "astropy.io", "fits"), ("a.nii", "nibabel", "nifti")]
)
def test_without_its_extra_a_format_says_what_to_install(command, monkeypatch, name, module, extra):
    write_image(name, Picture(NOISY[0]))
    monkeypatch.setitem(sys.modules, module, None)
    assert command(app, name).failed_with(f'pip install ".[{extra}]"')


def test_what_is_no_image_is_refused_by_name(command):
    fits.writeto("a.fits", np.arange(9.0))
    assert command(app, "a.fits").failed_with("holds no image")
    nibabel.Nifti1Image(np.zeros((4, 4), [(x, "u1") for x in "RGBA"]), AFFINE).to_filename("a.nii")
    assert command(app, "a.nii").failed_with("RGBA voxels")
