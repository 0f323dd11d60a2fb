"""Impulses and stripes are removed, and what only resembles them is kept."""

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose

from denoise import psnr
from tests.denoise.pictures import PORTRAIT, blind, noise_of, noisy, saved, spots


@pytest.mark.parametrize(
    ("fraction", "values", "sigma"),
    [
        (0.1, [0, 255], 0),
        (0.25, [0, 255], 0),
        (0.003, [255], 8),
        (0.003, [0], 8),
        (0.03, range(256), 0),
    ],
    ids=["salt and pepper", "dense", "hot", "dead", "any value"],
)
@pytest.mark.parametrize("together", [True, False], ids=["all channels", "each channel"])
def test_impulses_are_repaired(fraction, values, sigma, together):
    rng, clean = np.random.default_rng(0), 0.8 * PORTRAIT + 25
    shape = (*clean.shape[:2], 1 if together else 3)
    hit = np.broadcast_to(rng.random(shape) < fraction, clean.shape)
    image = saved(np.where(hit, rng.choice(values, shape), noisy(clean, sigma)))
    result = blind(image)
    assert psnr(clean[hit], result[hit]) > psnr(clean[hit], image[hit]) + 10
    assert psnr(clean, result) > 32


@pytest.mark.parametrize("width", [0.6, 1.2])
@pytest.mark.parametrize("hot", [3, 150])
def test_stars_stay_and_hot_pixels_go(width, hot):
    sky = 500 + 3000 * spots(40, width)
    image, stars = noisy(sky, 20).astype(np.uint16), sky > 1500
    dark = np.flatnonzero(cv2.dilate(sky, np.ones((5, 5))) < 505)
    faulty = np.random.default_rng(0).choice(dark, hot)
    image.flat[faulty] = 60_000
    result = blind(image)
    assert_allclose(result[stars], sky[stars], rtol=0.08)
    assert result.flat[faulty].max() < 560


def test_noise_that_is_clipped_at_black_is_not_taken_for_impulses():
    clean = np.tile(np.repeat([0, 120], 128), (256, 1))
    found = noise_of(saved(noisy(clean, 15)))
    assert found.impulses < 1e-3
    assert found.sigma == pytest.approx(15, rel=0.1)


@pytest.mark.parametrize("peak", [1, 3, 10])
def test_photons_of_random_height_are_not_impulses(peak):
    rng, true = np.random.default_rng(0), 30 * (peak * spots(80, 4) + 0.01)
    image = rng.gamma(3 * rng.poisson(true / 30), 10).astype(np.float32)
    assert noise_of(image).impulses < 1e-3  # 1% of the background holds a photon
    assert blind(image).mean() == pytest.approx(image.mean(), rel=0.03)


def test_impulses_can_be_kept_while_the_rest_is_denoised():
    clean = 0.5 * PORTRAIT[..., 1] + 20
    hit = np.random.default_rng(0).random(clean.shape) < 0.003
    image = saved(np.where(hit, 255, noisy(clean, 8)))
    result = blind(image, keep_impulses=True)
    assert (result[hit] > 240).all()
    assert psnr(clean[~hit], result[~hit]) > psnr(clean[~hit], image[~hit]) + 4


@pytest.mark.parametrize("shape", [(256, 1, 1), (1, 256, 1), (1, 256, 3)])
@pytest.mark.parametrize("sigma", [0, 5])
def test_row_and_column_offsets_are_measured_and_removed(shape, sigma):
    clean = 0.8 * PORTRAIT + 25
    offsets = noisy(np.zeros(shape), 5, seed=1)
    image = noisy(clean + offsets, sigma)
    assert noise_of(image).stripes == pytest.approx(5, rel=0.2)
    left = (blind(image) - clean).mean(axis=shape.index(1))
    assert left.std() < 0.4 * offsets.std()


COLUMNS = np.arange(256)
PATTERNS = {
    "fence": 30.0 * (COLUMNS % 7 < 2),
    "ruled page": -60.0 * (COLUMNS % 24 == 5),
    "barcode": 90.0 * np.repeat(COLUMNS % 2, np.random.default_rng(0).integers(1, 5, 256))[:256],
}


@pytest.mark.parametrize("name", PATTERNS)
@pytest.mark.parametrize("sigma", [0, 6])
def test_a_pattern_of_lines_in_the_scene_survives(name, sigma):
    clean = saved(np.tile(120 + PATTERNS[name], (256, 1)))
    image = saved(noisy(clean, sigma))
    assert noise_of(image).stripes == 0
    assert_allclose(blind(image).mean(axis=0), clean[0], atol=sigma / 3)
