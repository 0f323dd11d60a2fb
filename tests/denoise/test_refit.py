"""What stands out of the noise keeps its size, and nothing else comes back."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from denoise import denoise, psnr
from tests.denoise.pictures import PORTRAIT, blind, noisy, volume


def stars(fwhm, side=192, spacing=24):
    """A grid of stars of height 1 that lie between the pixels, and their apertures."""
    shifts = np.random.default_rng(5).uniform(-3, 3, (2, side // spacing, side // spacing))
    places = spacing / 2 + shifts.repeat(spacing, 1).repeat(spacing, 2)
    radii = np.hypot(*(np.indices((side, side)) % spacing - places))
    return np.exp(-((2.355 * radii / fwhm) ** 2) / 2), radii <= fwhm + 0.5


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize(("fwhm", "peak"), [(1.2, 12), (1.2, 400), (1.8, 6), (3.5, 3), (3, -4)])
def test_stars_keep_their_flux_and_the_sky_loses_its_noise(fwhm, peak, fast):
    lights, apertures = stars(fwhm)
    result = denoise(noisy(100 + peak * lights, 1), fast=fast) - 100
    assert result[apertures].sum() / (peak * lights[apertures].sum()) == pytest.approx(1, abs=0.09)
    assert result[lights < 1e-5].std() < 0.2


def test_a_crowded_field_is_no_worse_than_its_input():
    rng, (y, x) = np.random.default_rng(3), np.indices((128, 128))
    field = zip(80 * (1 + rng.pareto(1.2, 800)), *rng.uniform(0, 128, (2, 800)), strict=True)
    clean = 150 + sum(h * np.exp(-((y - a) ** 2 + (x - b) ** 2) / 3) for h, a, b in field)
    counts = rng.poisson(clean).astype(np.float32)
    assert np.std(denoise(counts) - clean) < np.std(counts - clean)


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
@pytest.mark.parametrize("shape", [(400, 400), (12, 96, 96)])
def test_pure_noise_gains_no_spot(kind, shape):
    rng = np.random.default_rng(1)
    noise = rng.normal(size=shape) if kind == "gaussian" else rng.poisson(9, shape) / 3
    result = denoise(noise, stack_axis=0 if len(shape) == 3 else None)
    assert np.abs(result - noise.mean()).max() < 1.5


def test_a_spot_in_one_colour_keeps_its_height_and_its_channel():
    lights, body = 5 * stars(3)[0], volume((1, 192, 192))[0] / 40
    result = blind(noisy(np.dstack([body + lights, body, body]), 1)) - body[..., None]
    assert_allclose(np.tensordot(lights, result, 2) / np.sum(lights**2), [1, 0, 0], atol=0.06)


def test_a_photo_loses_nothing_to_the_refit(monkeypatch):
    image = noisy(PORTRAIT, 25)
    score = psnr(PORTRAIT, blind(image, sigma=25))
    monkeypatch.setattr("denoise.pipeline.refit", lambda *_: None)
    assert score > psnr(PORTRAIT, blind(image, sigma=25)) - 0.03


@pytest.mark.parametrize(("height", "sigma"), [(1.6, 1), (2.5, None)])
def test_an_event_keeps_its_whole_time_course(height, sigma):
    cells = np.hypot(*(np.indices((96, 96)) % 32 - 16)) <= 4
    course = np.r_[np.zeros(7), height * np.exp(-np.arange(9) / 3)]
    body = volume((1, 96, 96)) / 40
    result = denoise(noisy(body + course[:, None, None] * cells, 1), sigma, stack_axis=0) - body
    assert_allclose(result[:, cells].mean(axis=1), course, atol=0.15 * height)


def test_a_faint_flicker_of_the_whole_frame_stays_in_its_frame():
    flicker = 0.1 * (np.arange(12) == 5)
    clean = volume((1, 96, 96)) / 40 + flicker[:, None, None]
    errors = denoise(noisy(clean, 1), stack_axis=0) - clean
    assert np.abs(errors.mean(axis=(1, 2))).max() < 0.035


def test_stars_too_faint_for_one_frame_keep_their_flux_in_a_stack():
    lights, apertures = stars(2, 96)
    result = denoise(noisy(np.tile(1.5 * lights, (16, 1, 1)), 1), 1, stack_axis=0).mean(axis=0)
    assert result[apertures].sum() / (1.5 * lights[apertures].sum()) == pytest.approx(1, abs=0.12)
