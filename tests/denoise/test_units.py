"""Noise that is given in a file's own values, and outputs of another depth."""

import functools
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from denoise import denoise, psnr
from denoise.command.cli import app
from imaging import InputError, Picture, read_image, write_image
from tests.denoise.pictures import ASTRONAUT, CAMERA, noisy, saved, spots
from tests.denoise.test_measuring import physical, save_scaled

CLEAN = 1000 + 4 * CAMERA
STDS = np.where(np.indices(CAMERA.shape)[1] % 90 < 45, 4, 30).astype(np.float32)


@pytest.fixture
def run(command):
    return functools.partial(command, app)


@pytest.mark.parametrize("name", ["a.nii", "a.fits"])
def test_std_and_floats_are_in_physical_values(run, name):
    save_scaled(name, noisy(CLEAN, 50), 0.125, 1200)
    (record,) = run(name, "--std", 50, "--depth", 32, "--json").records
    assert record["noise"]["stds"] == [50]
    assert read_image(record["output"]).pixels.dtype == np.float32
    assert np.abs(physical(record["output"]) - denoise(physical(name), 50)).mean() < 3


def test_std_counts_the_levels_of_a_file_with_ten_bits(run):
    levels = noisy(100 + 3 * CAMERA, 20).astype(">u2")
    Path("a.pgm").write_bytes(b"P5 180 160 1023\n" + levels.tobytes())
    assert run("a.pgm", "--json").records[0]["noise"]["stds"] == [pytest.approx(20, rel=0.12)]
    run("a.pgm", "--std", 20, "--depth", 32, "-o", "b.tif")
    assert np.std(tifffile.imread("b.tif") - 3 * CAMERA) < 13


def test_a_sigma_far_above_a_deep_files_noise_gets_a_hint(run):
    write_image("a.png", Picture(noisy(CLEAN, 40).astype(np.uint16)))
    assert "--std" in run("a.png", "--sigma", 40).err
    assert "--std" not in run("a.png", "--std", 40).err


def test_a_map_of_the_noise_beats_one_number(run):
    image = noisy(CAMERA, STDS).astype(np.float32)
    tifffile.imwrite("a.tif", image)
    fits.writeto("stds.fits", STDS)
    run("a.tif", "--std", "stds.fits")
    assert_array_equal(result := tifffile.imread("a.denoised.tif"), denoise(image, STDS))
    assert psnr(CAMERA, result) > psnr(CAMERA, denoise(image, np.sqrt(np.mean(STDS**2)))) + 1.5


def test_sigma_may_be_one_for_each_channel_or_frame():
    sigmas = np.array([30, 4, 12])
    image = noisy(ASTRONAUT, sigmas)
    each, one = (denoise(image, x, channel_axis=-1) for x in (sigmas, np.std(image - ASTRONAUT)))
    assert psnr(ASTRONAUT, each) > psnr(ASTRONAUT, one) + 2
    frames = noisy(np.array([CAMERA] * 3), sigmas[:, None, None])
    errors = denoise(frames, sigmas[:, None, None], stack_axis=0) - CAMERA
    assert (errors.std(axis=(1, 2)) < [10, 4, 7]).all()


def test_a_map_may_be_zero_anywhere_and_nan_where_the_image_is():
    stds = np.where(STDS > 10, 20.0, 0)
    image = noisy(CAMERA, stds)
    image[:5, :60] = stds[:5, :60] = np.nan
    result = denoise(image, stds)
    assert_array_equal(result[~(stds > 0)], image[~(stds > 0)])
    assert np.std((result - CAMERA)[stds > 0]) < 12


@pytest.mark.parametrize("sigma", [-STDS, np.nan * STDS, STDS[:9]])
def test_a_bad_map_is_refused(sigma):
    with pytest.raises(InputError, match=r"at least 0|shape"):
        denoise(CAMERA, sigma)


@pytest.mark.parametrize(
    ("flags", "words", "code"),
    [
        (["--std", -1], "--std must", 2),
        (["--std", 1, "--sigma", 1], "not both", 2),
        (["--depth", 12], "8, 16 or 32", 2),
        (["--std", "small.png"], "small.png is 9×9", 1),
        (["--std", "gone.tif"], "gone.tif", 1),
        (["--save-std", "std.png"], "needs floats", 1),
        (["--depth", 32], "cannot hold float32", 1),
    ],
)
def test_bad_options_get_one_line_and_no_output(run, flags, words, code):
    write_image("a.png", Picture(saved(CAMERA)))
    write_image("small.png", Picture(saved(CAMERA[:9, :9])))
    assert run("a.png", *flags).failed_with(words, code)
    assert sorted(map(str, Path().iterdir())) == ["a.png", "small.png"]


def test_the_saved_noise_has_the_inputs_axes_and_geometry(run):
    stds = np.array([10, 20, 40])
    nibabel.Nifti1Image(noisy(np.dstack([CLEAN] * 3), stds), np.diag([2, 3, 4, 1])).to_filename(
        "a.nii"
    )
    run("a.nii", "--save-std", "std.nii")
    found = nibabel.load("std.nii")
    assert_array_equal(found.affine, np.diag([2, 3, 4, 1]))
    assert_allclose(np.median(found.get_fdata(), axis=(0, 1)), stds, rtol=0.2)


def test_white_stays_white_at_another_depth(run):
    alpha = saved(ASTRONAUT[..., 0] / 2 + 100)
    write_image("a.png", Picture(saved(noisy(ASTRONAUT, 10)), alpha))
    run("a.png")
    run("a.png", "--depth", 16, "-o", "deep.png")
    run("deep.png", "--depth", 8, "--sigma", 0, "-o", "back.png")
    usual, deep, back = map(read_image, ["a.denoised.png", "deep.png", "back.png"])
    assert np.mean(deep.pixels % 257 > 0) > 0.9
    assert np.abs(deep.pixels / 257 - usual.pixels).max() <= 1
    assert np.mean(back.pixels == usual.pixels) > 0.95
    assert_array_equal(back.alpha, alpha)


def test_measurements_that_do_not_fit_a_depth_are_refused(run):
    fits.writeto("a.fits", noisy(CLEAN, 9))
    assert run("a.fits", "--depth", 8).failed_with("do not fit uint8")
    run("a.fits", "--depth", 16)
    assert np.std(fits.getdata("a.denoised.fits") - CLEAN) < 8


def test_blank_pixels_become_nan_in_floats(run):
    values = noisy(CLEAN, 30).astype(np.int16)
    values[:4] = -32768
    fits.writeto("a.fits", values, fits.Header({"BLANK": -32768, "OBJECT": "M 1"}))
    run("a.fits", "--depth", 32)
    with fits.open("a.denoised.fits") as (hdu,):
        assert_array_equal(np.isnan(hdu.data), values == -32768)
        assert (hdu.header["OBJECT"], "sparsight" in str(hdu.header["HISTORY"])) == ("M 1", True)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_few_photons_become_floats_where_the_format_holds_them(run, kind):
    true = np.array([0.08 + 2 * spots(6, 12, 128)] * 2)
    counts = np.random.default_rng(0).poisson(true).astype(np.uint16)
    tifffile.imwrite("a.tif", counts, metadata={"axes": "CYX"}, **{kind: True})
    assert "32-bit floats" in run("a.tif").out
    with tifffile.TiffFile("a.denoised.tif") as file:
        assert (file.series[0].kind, file.series[0].axes) == (kind, "CYX")
        assert np.std(file.asarray() - true) < 0.2 * np.std(counts - true)
    run("a.tif", "--depth", 16)
    assert tifffile.imread("a.denoised.tif").dtype == np.uint16


def test_a_clean_mask_of_few_values_keeps_its_type(run):
    tifffile.imwrite("a.tif", labels := np.uint8(3 * spots(6, 12)))
    run("a.tif")
    assert_array_equal(tifffile.imread("a.denoised.tif"), labels, strict=True)


@pytest.mark.parametrize("pedestal", [0, 100])
def test_rounded_counts_keep_their_local_means(pedestal):
    true = np.repeat([0.1, 0.7, 1.3], 96)[:, None] * np.ones(192)
    counts = np.random.default_rng(0).poisson(true).astype(np.uint16)
    result = denoise(counts + pedestal) - pedestal
    assert_allclose(*(x.reshape(3, -1).mean(axis=1) for x in (result, counts)), rtol=0.08)


@pytest.mark.parametrize("mean", [0.03, 0.2, 0.6])
def test_scattered_photons_draw_no_filaments(mean):
    counts = np.random.default_rng(2).poisson(mean, (256, 256)).astype(np.float32)
    assert denoise(counts).std() < 0.035 * counts.std()
