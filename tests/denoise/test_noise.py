"""Noise that is found, and removed, with no options."""

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data as samples

from denoise import denoise, estimate_noise, estimate_sigma, psnr
from denoise.noise.clipping import UNCLIPPED
from denoise.noise.stabilising import Stabiliser, brightness_grid
from imaging import read_image
from tests.denoise.pictures import (
    CAMERA,
    PORTRAIT,
    axis_of,
    every_method,
    noisy,
    page,
    saved,
    spots,
)


def blind(image, **options):
    return denoise(image, channel_axis=axis_of(image), **options)


def found_in(image):
    return estimate_noise(image, channel_axis=axis_of(image))


def blurred_noise(shape, sigma, radius):
    grain = cv2.GaussianBlur(noisy(np.zeros(shape), 1), (0, 0), radius)
    return grain * (sigma / grain.std())


def as_jpeg(image, quality):
    content = cv2.imencode(".jpg", saved(image)[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, quality])[1]
    return cv2.imdecode(content, cv2.IMREAD_COLOR)[..., ::-1]


@pytest.mark.parametrize("sigma", [10, 50])
@pytest.mark.parametrize("store", [np.asarray, saved], ids=["float", "clipped"])
def test_white_noise_is_estimated(sigma, store):
    found = found_in(store(noisy(CAMERA, sigma)))
    assert found.sigma == pytest.approx(sigma, rel=0.12)
    assert (found.impulses, found.signal_dependent) == (0, False)
    assert found.correlation < 0.1


@pytest.mark.parametrize("radius", [0.8, 1.6])
def test_a_planted_correlation_is_found(radius):
    found = found_in(PORTRAIT + blurred_noise(PORTRAIT.shape, 14, radius))
    assert found.sigma == pytest.approx(14, rel=0.2)
    assert found.correlation == pytest.approx(np.exp(-1 / (4 * radius**2)), abs=0.08)
    assert "shared by neighbours" in str(found)


def test_each_channel_has_its_own_level():
    found = found_in(noisy(PORTRAIT, np.array([30, 6, 15])))
    assert_allclose(found.sigmas, [30, 6, 15], rtol=0.2)


def test_a_large_image_is_measured_on_crops():
    image = noisy(np.tile(samples.camera(), (3, 4)), 12)
    assert estimate_sigma(image) == pytest.approx(12, rel=0.08)


UNEVEN = {
    "correlated": lambda clean: clean + blurred_noise(clean.shape, 12, 1),
    "by channel": lambda clean: noisy(clean, np.array([30, 8, 18])),
    "by brightness": lambda clean: noisy(clean, np.sqrt(3 * clean + 4)),
    "JPEG": lambda clean: as_jpeg(noisy(clean, 18), 85),
}


@every_method
@pytest.mark.parametrize("kind", UNEVEN)
def test_estimation_beats_the_true_deviation_on_uneven_noise(kind, method):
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
    assert str(found_in(clean)) == "none"


@pytest.mark.parametrize("name", ["camera", "astronaut", "coffee", "chelsea", "gravel"])
def test_texture_is_not_noise(name):
    clean = getattr(samples, name)()[:300, :300]
    assert psnr(clean, blind(clean, fast=True)) > 42


@pytest.mark.parametrize("name", ["grass", "gravel"])
def test_white_noise_is_told_from_texture_with_no_flat_ground(name):
    clean = getattr(samples, name)()
    assert found_in(clean).sigma < 7  # the texture's own deviation is 38
    assert found_in(noisy(clean, 25)).sigma == pytest.approx(25, rel=0.1)


def test_dense_text_under_noise_is_measured_between_its_strokes():
    image = saved(noisy(page(), 15))
    assert found_in(image).sigma == pytest.approx(15, rel=0.15)
    told = psnr(page(), denoise(image, sigma=15))  # the gain depends on how OpenCV draws letters
    assert psnr(page(), blind(image)) > told > psnr(page(), image) + 2


@every_method
@pytest.mark.parametrize("sigma", [25, None])
def test_clipped_noise_leaves_no_grey_cast_and_never_wraps(method, sigma):
    clean = np.pad(page(1.2)[:100], [(30, 0), (0, 0)], constant_values=255)
    result = denoise(saved(noisy(clean, 25)), sigma, method=method)
    assert result[:15].mean() > 252.5  # the clipped noise has mean 245
    assert np.abs(result.astype(int) - clean).max() < 130


def test_for_photons_the_transform_is_anscombes_and_its_inverse_is_unbiased():
    counts = brightness_grid(0, 60)
    stabiliser = Stabiliser(counts, counts, UNCLIPPED)
    anscombe = 2 * np.sqrt(np.arange(60) + 3 / 8)
    assert_allclose(stabiliser.forward(np.arange(60.0)), anscombe - anscombe[0], atol=0.01)
    true = np.array([0.1, 0.5, 2, 20])
    means = stabiliser.forward(np.random.default_rng(0).poisson(true, (200_000, 4))).mean(axis=0)
    assert_allclose(stabiliser.inverse(means, true.mean()), true, rtol=0.02)


@pytest.mark.parametrize("dtype", ["f4", "u2"])
@pytest.mark.parametrize(("peak", "ground"), [(2, 0), (5, 0.2), (30, 0), (200, 3)])
def test_faint_counts_are_denoised_and_keep_their_light(peak, ground, dtype):
    true = peak * spots(50, 4) + ground
    counts = np.random.default_rng(0).poisson(true).astype(dtype)
    result = blind(counts)
    assert found_in(counts).signal_dependent
    assert result.mean() == pytest.approx(true.mean(), rel=0.03)
    assert psnr(true, result) > psnr(true, counts) + (7 if dtype == "f4" else 2.5)


@pytest.mark.parametrize(
    ("share", "values", "sigma"),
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
def test_impulses_are_mended(share, values, sigma, together):
    rng, clean = np.random.default_rng(0), 0.8 * PORTRAIT + 25
    shape = (*clean.shape[:2], 1 if together else 3)
    hit = np.broadcast_to(rng.random(shape) < share, clean.shape)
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
        assert psnr(clean[..., i], together[..., i]) > psnr(clean[..., i], alone) - 0.5


def test_grey_stored_as_colour_is_denoised_as_grey():
    image = saved(noisy(CAMERA, 15))
    result = blind(np.dstack([image] * 3))
    assert not np.ptp(result, axis=2).any()
    assert psnr(CAMERA, result[..., 0]) > psnr(CAMERA, blind(image)) - 0.1


def test_grain_that_is_clipped_at_black_is_not_taken_for_impulses():
    clean = np.tile(np.repeat([0, 120], 128), (256, 1))
    found = found_in(saved(noisy(clean, 15)))
    assert found.impulses < 1e-3
    assert found.sigma == pytest.approx(15, rel=0.1)
