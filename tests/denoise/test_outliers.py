"""A few pixels, or pixels with no noise, change nothing for the rest."""

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from denoise import denoise, psnr
from imaging import read_image
from tests.denoise.pictures import PORTRAIT, blind, noise_of, noisy, saved, spots, volume

GREY = 0.5 * PORTRAIT[..., 1] + 1000
RADII = np.hypot(*(np.indices(GREY.shape) - [[[225]], [[128]]]))
INTRUDERS = {
    "saturated spot": lambda x: np.where(RADII < 1.5, 65535, x),
    "saturated lamp": lambda x: np.where(RADII < 25, 65535, x),
    "glowing lamp": lambda x: x + 50_000 * np.exp(-((RADII / 6) ** 2)),
    "dead patch": lambda x: np.where(RADII < 4, -32768, x),
    "undeclared no-data": lambda x: np.where(RADII < 4, -3e38, x),
}


@pytest.mark.parametrize(("sigma", "method"), [(None, "nonlocal"), (8, "nonlocal"), (8, "dct")])
@pytest.mark.parametrize("name", INTRUDERS)
def test_a_few_pixels_far_from_the_rest_cost_it_nothing(name, sigma, method):
    image = noisy(GREY, 8).astype(np.float32)
    spoilt = INTRUDERS[name](image)
    plain, result = (denoise(x, sigma, method=method) for x in (image, spoilt))
    assert psnr(GREY[:180], result[:180]) > psnr(GREY[:180], plain[:180]) - 0.25
    assert result[225, 128] == pytest.approx(spoilt[225, 128], rel=0.01)


def test_bright_cells_on_a_dark_ground_are_denoised_too():
    cells = cv2.GaussianBlur(np.float32(spots(10, 6) > 0.2), (0, 0), 3)
    true = 4 + 300 * cells
    counts = np.random.default_rng(0).poisson(true).astype(np.float32)
    errors = (denoise(counts) - true) / np.sqrt(true)
    assert errors[cells > 0.99].std() < 0.4
    assert errors[cells == 0].std() < 0.2


def test_noise_is_found_between_blown_patches():
    clean, seen = 0.6 * PORTRAIT + 40, volume((1, 256, 256))[0] > 130
    image = saved(np.where(seen[..., None], noisy(clean, 10), 255))
    assert noise_of(image).sigma == pytest.approx(10, rel=0.2)
    assert (
        psnr(clean[seen], blind(image)[seen])
        > psnr(clean[seen], blind(image, sigma=10)[seen]) - 1.5
    )


@pytest.mark.parametrize("offset", [0, 150], ids=["signed", "positive"])
@pytest.mark.parametrize("sigma", [None, 15])
def test_a_background_of_zeros_stays_zero(offset, sigma):
    inside, clean = (
        np.hypot(*(np.indices((96, 96)) - 48)) < 35,
        volume((1, 96, 96))[0] - 120 + offset,
    )
    result = denoise(inside * noisy(clean, 15), sigma)
    assert not result[~inside].any()
    assert np.std((result - clean)[inside]) < 8


@pytest.mark.parametrize(
    "channel", [255.0 * (RADII > 60), np.tile(np.arange(256.0), (256, 1))], ids=["alpha", "ramp"]
)
def test_a_channel_with_no_noise_is_left_alone_and_costs_nothing(channel):
    image = saved(noisy(PORTRAIT, 15))
    result = blind(np.dstack([image, saved(channel)]))
    assert_array_equal(result[..., 3], channel)
    assert psnr(PORTRAIT, result[..., :3]) > psnr(PORTRAIT, blind(image)) - 0.1


@pytest.mark.parametrize(
    ("dtype", "scale"), [("f4", 1e36), ("f4", 1e-33), ("f8", 1e300), ("f8", 1e-300)]
)
def test_floats_near_the_ends_of_their_type_get_the_same_answer(dtype, scale):
    image = noisy(2 * PORTRAIT[:64, :64, 1] - 255, 20)
    expected = denoise(1e6 * image) / 1e6
    assert_allclose(denoise((scale * image).astype(dtype)) / scale, expected, atol=0.5)


def test_a_sky_with_a_pedestal_has_no_pinholes(data):
    frame = read_image(data / "images/sky.fits").pixels.astype(np.float32)
    result, sky = denoise(frame), np.median(frame)
    sigma = 1.48 * np.median(np.abs(frame - sky))
    is_sky = cv2.dilate(result, np.ones((5, 5))) < sky + 2 * sigma
    assert np.sum(is_sky & (cv2.medianBlur(result, 5) - result > sigma)) <= 2
