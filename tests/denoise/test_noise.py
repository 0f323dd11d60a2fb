"""Noise that is found, and removed, with no options."""

import importlib
from unittest.mock import Mock

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data as samples

from denoise import denoise, psnr
from denoise.noise.stabiliser import VALUES, Stabiliser
from imaging import read_image
from solvers.exact.active_set import solve_from
from tests.denoise.pictures import (
    CAMERA,
    PORTRAIT,
    blind,
    blurred_noise,
    every_method,
    noise_of,
    noisy,
    page,
    saved,
    spots,
)


def as_jpeg(image, quality):
    content = cv2.imencode(".jpg", saved(image)[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, quality])[1]
    return cv2.imdecode(content, cv2.IMREAD_COLOR)[..., ::-1]


UNEVEN = {
    "correlated": lambda clean: clean + blurred_noise(clean.shape, 12, 1),
    "by channel": lambda clean: noisy(clean, np.array([30, 8, 18])),
    "by brightness": lambda clean: noisy(clean, np.sqrt(3 * clean + 4)),
    "by place": lambda clean: noisy(clean, np.linspace(4, 28, 256)[:, None]),
    "quiet area": lambda clean: noisy(clean, np.repeat([1, 15], [96, 160])[:, None, None]),
    "streaks": lambda clean: clean + 40 * cv2.blur(noisy(np.zeros(clean.shape), 1), (1, 7)),
    "JPEG": lambda clean: as_jpeg(noisy(clean, 18), 85),
}


@every_method
@pytest.mark.parametrize("kind", UNEVEN)
def test_estimation_beats_the_true_sigma_on_uneven_noise(kind, method, monkeypatch):
    monkeypatch.setattr("denoise.methods.patches._MAX_PATCHES", 5000)  # for ksvd's time
    image = UNEVEN[kind](PORTRAIT)
    told = blind(image, sigma=np.std(image - PORTRAIT), method=method)
    assert psnr(PORTRAIT, blind(image, method=method)) > psnr(PORTRAIT, told) + 0.3


def test_real_camera_noise_is_removed_with_no_options(data):
    scores = [
        psnr(read_image(str(path).replace("_real", "_mean")).pixels, blind(read_image(path).pixels))
        for path in sorted(data.glob("images/CC15/d800_iso3200*_real.png"))
    ]
    assert np.mean(scores) > 38.5  # untouched, they score 33


def screenshot():
    image = np.full((240, 300, 3), (240, 244, 250), np.uint8)
    image[:30], image[120, ::4], image[40:, 200][::3] = (30, 60, 140), 0, 90  # and dotted lines
    image[60:110] = np.minimum(image[60:110], page()[:50, :, None])
    return cv2.circle(image, (80, 180), 40, (200, 30, 30), 1, cv2.LINE_AA)


@pytest.mark.parametrize(
    "clean",
    [
        page(),
        page(0.3),
        page(0.4, cv2.LINE_8),
        page(1.2),
        255 - page(),
        screenshot(),
        page() / 255,
    ],
    ids=["text", "tiny", "one bit", "large", "on black", "screenshot", "float"],
)
def test_clean_text_and_drawings_are_unchanged(clean):
    assert_array_equal(blind(clean), clean)
    assert str(noise_of(clean)) == "none"


@pytest.mark.parametrize("name", ["camera", "astronaut", "coffee", "chelsea", "gravel"])
def test_texture_is_not_noise(name):
    clean = getattr(samples, name)()[:300, :300]
    assert psnr(clean, blind(clean, fast=True)) > 42


@pytest.mark.parametrize("name", ["gravel", "grass"])
def test_fine_texture_that_fills_the_frame_is_not_much_worse_than_its_input(name):
    clean = cv2.resize(getattr(samples, name)(), (160, 160), interpolation=cv2.INTER_AREA)
    image = saved(noisy(clean, 4))
    assert psnr(clean, blind(image)) > psnr(clean, image) - 1


def test_dense_text_under_noise_is_measured_between_its_strokes():
    image = saved(noisy(page(), 15))
    assert noise_of(image).sigma == pytest.approx(15, rel=0.2)
    told = psnr(page(), denoise(image, sigma=15))  # the gain depends on how OpenCV draws letters
    assert psnr(page(), blind(image)) > told - 0.7 > psnr(page(), image) + 1.5


@every_method
@pytest.mark.parametrize("sigma", [25, None])
def test_clipped_noise_leaves_no_grey_cast_and_never_wraps(method, sigma):
    clean = np.pad(page(1.2)[:100], [(30, 0), (0, 0)], constant_values=255)
    result = denoise(saved(noisy(clean, 25)), sigma, method=method)
    assert result[:15].mean() > 252.5  # the clipped noise has mean 245
    assert np.abs(result.astype(int) - clean).max() < 130


def test_for_photons_the_transform_is_anscombes_and_its_inverse_is_unbiased():
    stabiliser, counts = Stabiliser(VALUES / 60), np.arange(60)  # white is 60 photons
    anscombe = 2 * np.sqrt(counts + 3 / 8)
    assert_allclose(stabiliser.forward(counts / 60), anscombe - anscombe[0], atol=0.01)
    true = np.array([[0.1, 0.5, 2, 20]]) / 60
    shots = np.random.default_rng(0).poisson(60 * true, (200_000, 1, 4)) / 60
    assert_allclose(
        stabiliser.inverse(stabiliser.forward(shots).mean(axis=0), true.mean()), true, rtol=0.02
    )


@pytest.mark.parametrize("dtype", ["f4", "u2"])
@pytest.mark.parametrize(("peak", "background"), [(2, 0), (5, 0.2), (30, 0), (200, 3)])
def test_faint_counts_are_denoised_and_keep_their_light(peak, background, dtype):
    true = peak * spots(50, 4) + background
    counts = np.random.default_rng(0).poisson(true).astype(dtype)
    result = blind(counts)
    assert noise_of(counts).signal_dependent
    assert result.mean() == pytest.approx(true.mean(), rel=0.03)
    assert psnr(true, result) > psnr(true, counts) + (7 if dtype == "f4" else 2)


@pytest.mark.parametrize("sigma", [None, 10])
@pytest.mark.parametrize("value", [0, 77])
def test_a_constant_channel_stays_constant(value, sigma):
    image = saved(noisy(PORTRAIT, 10))
    image[..., 2] = value
    result = blind(image, sigma=sigma)
    assert (result[..., 2] == value).all()
    assert psnr(PORTRAIT[..., :2], result[..., :2]) > psnr(PORTRAIT[..., :2], image[..., :2]) + 4


@pytest.mark.parametrize("alike", [True, False], ids=["one scene", "three scenes"])
def test_channels_of_unlike_range_do_as_well_as_each_alone(alike):
    scenes = [samples.camera()[:256, 128:384], samples.coins()[:256, :256], 255 * spots(60, 3)]
    clean, ranges = PORTRAIT if alike else np.dstack(scenes), np.array([1, 200, 0.01])
    image = noisy(clean, 15) * ranges
    together = blind(image) / ranges
    for i in range(3):
        alone = blind(image[..., i]) / ranges[i]
        assert psnr(clean[..., i], together[..., i]) > psnr(clean[..., i], alone) - 1


def test_grey_stored_as_colour_is_denoised_as_grey():
    image = saved(noisy(CAMERA, 15))
    result = blind(np.dstack([image] * 3))
    assert not np.ptp(result, axis=2).any()
    assert psnr(CAMERA, result[..., 0]) > psnr(CAMERA, blind(image)) - 0.1


def test_chroma_scales_the_strength_for_colour_alone():
    image = noisy(PORTRAIT, 15)
    weak, usual = (blind(image, chroma=chroma) - PORTRAIT for chroma in (0.2, 1))
    assert np.diff(weak).std() > 2 * np.diff(usual).std()
    assert weak.mean(axis=2).std() == pytest.approx(usual.mean(axis=2).std(), rel=0.05)


@pytest.mark.parametrize("method", ["dct", "nonlocal"])
def test_very_weak_noise_needs_no_solver_in_python(method, monkeypatch):
    finisher = Mock(wraps=solve_from)
    monkeypatch.setattr(importlib.import_module("solvers.greedy.omp"), "solve_from", finisher)
    clean = 100 * CAMERA[:64, :64] + 1000
    image = noisy(clean, 1).round().astype(np.uint16)
    assert np.abs(denoise(image, 1, method=method) - clean).max() < 6
    assert finisher.call_count < 30  # of 3,249 patches
