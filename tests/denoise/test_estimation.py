"""The shipped network, on simulated noise of known power."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data as samples

from denoise import denoise, estimate_noise, estimate_sigma
from denoise.noise import network
from tests.denoise.pictures import CAMERA, PORTRAIT, blurred_noise, noise_of, noisy, saved, spots


@pytest.mark.parametrize("sigma", [10, 50])
@pytest.mark.parametrize("store", [np.asarray, saved], ids=["float", "clipped"])
def test_white_noise_is_estimated(sigma, store):
    found = noise_of(store(noisy(CAMERA, sigma)))
    assert found.sigma == pytest.approx(sigma, rel=0.12)
    assert (found.impulses, found.signal_dependent) == (0, False)
    assert found.correlation < 0.1


@pytest.mark.parametrize("radius", [0.8, 1.6])
def test_a_planted_correlation_is_found(radius):
    found = noise_of(PORTRAIT + blurred_noise(PORTRAIT.shape, 14, radius))
    assert found.sigma == pytest.approx(14, rel=0.2)
    assert found.correlation == pytest.approx(np.exp(-1 / (4 * radius**2)), abs=0.08)
    assert "spatially correlated" in str(found)


def test_each_channel_has_its_own_level():
    found = noise_of(noisy(PORTRAIT, np.array([30, 6, 15])))
    assert_allclose(found.sigmas, [30, 6, 15], rtol=0.2)


def test_a_large_image_is_measured_in_tiles():
    image = noisy(np.tile(samples.camera(), (3, 4)), 12)
    assert estimate_sigma(image) == pytest.approx(12, rel=0.1)


@pytest.mark.parametrize("name", ["grass", "gravel"])
def test_white_noise_is_told_from_texture_with_no_flat_region(name):
    clean = getattr(samples, name)()
    assert noise_of(clean).sigma < 7  # the texture's own standard deviation is 38
    assert noise_of(noisy(clean, 25)).sigma == pytest.approx(25, rel=0.2)


@pytest.mark.parametrize("bands", [2, 4, 7])
def test_any_number_of_bands_is_measured(bands):
    sigmas = np.geomspace(10, 25, bands)
    image = noisy(np.dstack([PORTRAIT] * 3)[..., :bands], sigmas)
    assert_allclose(noise_of(image).sigmas, sigmas, rtol=0.2)


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e12, 0), (1, -1e7)])
def test_the_estimate_is_in_the_images_own_units(scale, offset):
    image = noisy(CAMERA, 15)
    expected = scale * estimate_sigma(image)
    assert estimate_sigma(scale * image + offset) == pytest.approx(expected, rel=0.01)


def test_the_map_follows_noise_that_varies_across_tiles_with_no_seam():
    clean = np.tile(np.linspace(80, 170, 256)[:, None], 1600)
    sigmas = np.geomspace(4, 30, 1600)
    ratios = estimate_noise(noisy(clean, sigmas)).sigma_map.mean(axis=0) / sigmas
    assert_allclose(ratios, 1, atol=0.1)
    assert np.abs(ratios[16:] - ratios[:-16]).max() < 0.05


def test_the_map_follows_photon_noise():
    true = 400 * spots(12, 25) + 10
    found = estimate_noise(np.random.default_rng(0).poisson(true))
    assert found.signal_dependent
    assert np.median(np.abs(found.sigma_map / np.sqrt(true) - 1)) < 0.1


def test_only_an_unknown_sigma_runs_the_network(monkeypatch):
    image = noisy(CAMERA, 20)
    expected = denoise(image, 20)
    monkeypatch.delattr(network, "_networks")
    assert_array_equal(denoise(image, 20), expected)
    with pytest.raises(NameError, match="_networks"):
        denoise(image)
