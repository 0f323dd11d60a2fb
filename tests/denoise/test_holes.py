"""Pixels that are filled in, and pixels that are absent."""

import cv2
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from skimage import data as samples
from skimage.restoration import inpaint_biharmonic

from denoise import denoise, estimate_sigma, psnr
from denoise.methods import tiles
from tests.denoise.pictures import ASTRONAUT, CAMERA, axis_of, every_method, noisy, saved


def scattered(shape, share=0.5):
    return np.random.default_rng(1).random(shape[:2]) < share


def scratches(shape):
    mask = cv2.line(np.zeros(shape[:2], np.uint8), (5, 20), (160, 140), 1, 3)
    return cv2.putText(mask, "1974", (20, 60), cv2.FONT_HERSHEY_SIMPLEX, 1.2, 1, 2) > 0


def spoiled(image, mask, value=255):
    image = image.copy()
    image[mask] = value
    return image


@pytest.mark.parametrize(("holes", "lead"), [(scattered, 0.8), (scratches, 0.4)])
@pytest.mark.parametrize("clean", [CAMERA, ASTRONAUT], ids=["grey", "colour"])
@pytest.mark.parametrize("options", [{}, {"fast": True}], ids=["default", "fast"])
def test_filling_beats_biharmonic_inpainting_and_touches_nothing_else(holes, lead, clean, options):
    mask, axis = holes(clean.shape), axis_of(clean)
    result = denoise(spoiled(clean, mask), 0, mask=mask, channel_axis=axis, **options)
    assert_array_equal(result[~mask], clean[~mask])
    peer = inpaint_biharmonic(clean, mask, channel_axis=axis)
    assert psnr(clean, result) > psnr(clean, peer) + lead


@every_method
def test_what_lies_under_the_mask_does_not_matter(method):
    mask, image = scratches(CAMERA.shape), noisy(CAMERA, 10)
    black, unknown = (
        denoise(spoiled(image, mask, x), mask=mask, method=method) for x in (0, np.nan)
    )
    assert_array_equal(black, unknown)
    assert psnr(CAMERA[mask], black[mask]) > 20


@pytest.mark.parametrize("holes", [scattered, scratches])
@pytest.mark.parametrize("sigma", [15, None])
def test_the_rest_is_denoised_too(holes, sigma):
    mask, image = holes(CAMERA.shape), saved(noisy(CAMERA, 15))
    result = denoise(spoiled(image, mask), sigma, mask=mask)
    assert psnr(CAMERA[~mask], result[~mask]) > psnr(CAMERA, image) + 4
    in_two_steps = denoise(inpaint_biharmonic(image.astype(float), mask), 15)
    assert psnr(CAMERA, result) > psnr(CAMERA, in_two_steps)


def test_a_mask_may_differ_by_channel():
    mask = np.random.default_rng(0).random((3, *ASTRONAUT.shape[:2])) < 0.3
    image = spoiled(ASTRONAUT.transpose(2, 0, 1), mask)
    assert psnr(ASTRONAUT, denoise(image, 0, mask=mask, channel_axis=0).transpose(1, 2, 0)) > 40


def test_a_hole_wider_than_a_tile_is_filled_smoothly(monkeypatch):
    clean = np.add.outer(np.linspace(60, 120, 300), np.linspace(0, 70, 300))
    mask = np.pad(np.ones((200, 200), bool), 50)
    monkeypatch.setattr(tiles, "TILE_SIDE", 100)
    result = denoise(spoiled(clean, mask), mask=mask, fast=True)
    assert np.abs(result - clean).max() < 15
    assert np.abs(np.diff(result[60:240, 60:240])).max() < 1.5


def test_an_empty_mask_changes_nothing_and_a_full_one_is_refused():
    image = noisy(CAMERA, 10)
    assert_array_equal(denoise(image, mask=np.zeros(image.shape)), denoise(image))
    with pytest.raises(ValueError, match="every pixel"):
        denoise(image, mask=np.ones(image.shape))


@pytest.mark.parametrize("absent", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("sigma", [15, None])
def test_absent_pixels_take_no_part(absent, sigma):
    image, gone = noisy(CAMERA, 15), scattered(CAMERA.shape, 0.02)
    gone[:50, :60] = True
    result = denoise(spoiled(image, gone, absent), sigma)
    assert_array_equal(result[gone], absent)
    assert (
        psnr(CAMERA[~gone], result[~gone]) > psnr(CAMERA[~gone], denoise(image, sigma)[~gone]) - 0.4
    )


@pytest.mark.parametrize("share", [0.05, 0.5, 0.8])
def test_noise_is_measured_between_scattered_holes(share):
    clean = samples.camera()
    image = spoiled(noisy(clean, 15), scattered(clean.shape, share), np.nan)
    assert estimate_sigma(image) == pytest.approx(15, rel=0.15)


def test_a_masked_array_comes_back_masked():
    image = np.ma.masked_equal(spoiled(noisy(CAMERA, 15).astype("i2"), np.s_[:20], -9999), -9999)
    result = denoise(image)
    assert_array_equal(result.mask, image.mask)
    assert (result.data[:20] == -9999).all()
    assert psnr(CAMERA[20:], result.data[20:]) > 29


def test_an_image_with_nothing_present_is_returned():
    assert np.isnan(denoise(np.full((40, 40), np.nan))).all()
