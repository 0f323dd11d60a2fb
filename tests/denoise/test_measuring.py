"""What people measure in a result: units, channels, and what is no picture at all."""

import functools

import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_array_equal

from denoise import denoise
from denoise.command.cli import app
from imaging import Picture, read_image, write_image
from tests.denoise.pictures import ASTRONAUT, CAMERA, noisy, saved, spots, volume


@pytest.fixture
def run(command):
    return functools.partial(command, app)


def save_scaled(name, values, factor, offset):
    stored = np.rint((values - offset) / factor).astype(np.int16)
    if name.endswith(".nii"):
        (image := nibabel.Nifti1Image(stored, np.eye(4))).header.set_slope_inter(factor, offset)
        image.to_filename(name)
    else:
        (hdu := fits.PrimaryHDU(stored)).header.update(BSCALE=factor, BZERO=offset)
        hdu.writeto(name)


def physical(name):
    return nibabel.load(name).get_fdata() if name.endswith(".nii") else fits.getdata(name)


@pytest.mark.parametrize("suffix", ["nii", "fits"])
def test_scores_and_noise_are_in_physical_values(run, suffix):
    clean = 1000 + 4 * CAMERA
    save_scaled(f"clean.{suffix}", clean, 0.25, 900)
    save_scaled(f"a.{suffix}", noisy(clean, 60), 0.03125, 1500)
    (record,) = run(f"a.{suffix}", "--reference", f"clean.{suffix}", "--json").records
    gain = 20 * np.log10(60 / np.std(physical(record["output"]) - clean))
    assert record["psnr"] - record["noisy_psnr"] == pytest.approx(gain, abs=0.1)
    assert record["noise"]["stds"] == [pytest.approx(60, rel=0.1)]


def test_a_deep_file_reports_its_noise_and_its_change_in_counts(run):
    write_image("a.png", Picture(noisy(500 + CAMERA, 20).astype(np.uint16)))
    said = run("a.png").out
    assert float(said.split("σ ")[1].split(",")[0]) == pytest.approx(20, rel=0.1)
    assert float(said.split("SSIM ")[1]) < 0.8


@pytest.mark.parametrize("names", [["S1", "S2", "N1"], ["LEFT", "MIDDLE", "RIGHT"]])
def test_every_chip_is_denoised_and_its_weights_are_not(run, names):
    sky = noisy(np.full((4, 48, 48), 900), 10).astype(np.float32)
    hdus = [fits.ImageHDU(x, name=name) for x, name in zip(sky, [*names, "WEIGHT1"], strict=True)]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("a.fits")
    assert "WEIGHT1" in run("a.fits").err
    assert max(fits.getdata("a.denoised.fits", name).std() for name in names) < 4
    assert_array_equal(fits.getdata("a.denoised.fits", "WEIGHT1"), sky[3])


def test_unnamed_flags_beside_an_image_are_left_alone(run):
    flags = (np.random.default_rng(0).random(CAMERA.shape) < 0.02).astype(np.uint8)
    fits.HDUList([fits.PrimaryHDU(noisy(CAMERA, 9)), fits.ImageHDU(flags)]).writeto("a.fits")
    assert "HDU 1" in run("a.fits").err
    assert_array_equal(fits.getdata("a.denoised.fits", 1), flags)


@pytest.mark.parametrize(("intent", "word"), [("label", "labels"), ("vector", "vectors")])
def test_a_nifti_file_that_is_no_picture_is_left_alone(run, intent, word):
    image = nibabel.Nifti1Image(volume((24, 24, 4)).astype(np.int16), np.eye(4))
    image.header.set_intent(intent)
    image.to_filename("a.nii")
    assert run("a.nii").failed_with(f"holds {word}")


def test_what_lies_under_transparent_pixels_does_not_matter(run):
    seen, results = volume((1, *ASTRONAUT.shape[:2]))[0] > 120, []
    for hidden in (0, 255):
        pixels = np.where(seen[..., None], saved(noisy(ASTRONAUT, 15)), np.uint8(hidden))
        write_image("a.png", Picture(pixels, np.uint8(255) * seen))
        run("a.png")
        results.append(read_image("a.denoised.png").pixels)
        assert (results[-1][~seen] == hidden).all()
    assert_array_equal(results[0][seen], results[1][seen])
    assert np.std((results[0] - ASTRONAUT)[seen]) < 8


@pytest.mark.parametrize("as_file", [True, False])
def test_spots_in_one_dye_do_not_appear_in_the_next(run, as_file):
    body, lights = volume((1, 128, 128))[0], 40 * spots(20, 2.5, 128)
    dyes = noisy(np.array([body + lights, body]), 12).astype(np.float32)
    if as_file:
        tifffile.imwrite("a.tif", dyes, imagej=True, metadata={"axes": "CYX"})
        run("a.tif")
    result = tifffile.imread("a.denoised.tif") if as_file else denoise(dyes, channel_axis=0)
    own, other = np.sum((result - body) * lights, axis=(1, 2)) / np.sum(lights**2)
    assert own > 0.8
    assert abs(other) < 0.04


def test_grain_gives_back_noise_in_brightness_alone():
    image = noisy(ASTRONAUT, 15)
    smooth, grainy = (denoise(image, 15, channel_axis=-1, grain=x) for x in (0, 0.4))
    expected = 0.4 * (image - smooth).mean(axis=2, keepdims=True)
    assert np.abs(grainy - smooth - expected).max() < 0.01
    with pytest.raises(ValueError, match="from 0 to 1"):
        denoise(image, 15, channel_axis=-1, grain=2)


@pytest.mark.parametrize("photons", [10, 30])
def test_the_bright_tail_of_a_flat_field_of_photons_makes_no_spot(photons):
    for seed in range(4):
        field = np.random.default_rng(seed).poisson(photons, (256, 256)).astype(np.float32)
        assert np.abs(denoise(field) - photons).max() < 1.5 * photons**0.5
