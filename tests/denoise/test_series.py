"""The volumes of a series, many channels, magnitudes and complex values."""

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

from denoise import denoise, estimate_noise
from denoise.command import sources
from denoise.command.cli import app
from tests.denoise.pictures import CAMERA, noisy, volume

TISSUE = np.moveaxis(volume((6, 48, 48)), 0, 2)


def series(n_volumes=24, seed=0):
    """Each voxel mixes three courses."""
    maps = np.stack([np.moveaxis(volume((6, 48, 48), k), 0, 2) for k in range(3)], axis=3)
    return maps @ np.random.default_rng(seed).dirichlet([2, 1, 1], n_volumes).T


def magnitudes(clean, sigma):
    return np.hypot(noisy(clean, sigma), noisy(0 * clean, sigma, seed=1))


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def save(name, voxels):
    nibabel.Nifti1Image(voxels, np.diag([2, 2, 3, 1.0])).to_filename(name)


def voxels(name):
    return np.asarray(nibabel.load(name).dataobj)


@pytest.mark.parametrize(
    ("n_volumes", "sigma", "ratio"), [(24, None, 0.6), (24, 20, 0.6), (7, None, 0.9)]
)
def test_volumes_do_better_together_than_each_alone(n_volumes, sigma, ratio):
    given = noisy(clean := series(n_volumes), 20)
    alone = rms(denoise(given[..., 0], sigma, stack_axis=2) - clean[..., 0])
    assert rms(denoise(given, sigma, stack_axis=2, channel_axis=3) - clean) < ratio * alone


def test_a_repeated_and_an_empty_volume_do_the_others_no_harm():
    given = noisy(clean := series(), 20)
    plain = rms(denoise(given, stack_axis=2, channel_axis=3) - clean)
    given[..., 0], given[..., 1] = 0, given[..., 2]
    result = denoise(given, stack_axis=2, channel_axis=3)
    assert rms((result - clean)[..., 3:]) < 1.5 * plain
    assert not result[..., 0].any()


def test_noise_is_measured_by_channel_by_place_and_by_frequency():
    clean = CAMERA[..., None] * np.linspace(0.5, 1, 30) + CAMERA[::-1, :, None] * np.cos(range(30))
    sigmas, ramp = np.geomspace(3, 20, 30), np.linspace(0.5, 1.5, CAMERA.shape[1])
    found = estimate_noise(clean + noisy(0 * clean, sigmas) * ramp[:, None], channel_axis=2)
    assert_allclose(found.sigmas, sigmas, rtol=0.15)
    assert_allclose(found.sigma_map[:, 16:-16].mean(axis=0), rms(sigmas) * ramp[16:-16], rtol=0.12)
    blurred = gaussian_filter(noisy(0 * clean, 30), (0.6, 0.6, 0))
    correlated = estimate_noise(clean + blurred, channel_axis=2)
    true = np.mean(blurred[1:] * blurred[:-1]) / blurred.var()
    assert_allclose([found.correlation, correlated.correlation], [0, true], atol=0.1)
    assert_allclose(correlated.sigma, blurred.std(), rtol=0.1)


@pytest.mark.parametrize("height", [0.6, 2])
def test_a_small_region_keeps_its_time_course(height):
    course, region = 20 * height * (np.arange(96) // 8 % 2), np.s_[20:24, 30:34, 1:4]
    clean = np.repeat(TISSUE[..., None], 96, axis=3)
    clean[region] += course
    result = denoise(noisy(clean, 20), stack_axis=2, channel_axis=3)
    assert np.polyfit(course, result[region].mean(axis=(0, 1, 2)), 1)[0] > 0.75
    assert abs(np.polyfit(course, result[:14].mean(axis=(0, 1, 2)), 1)[0]) < 0.02


def test_a_spot_in_one_volume_stays_in_that_volume():
    clean, (rows, columns) = series(), np.indices((48, 48))
    spot = 120 * np.exp(-((rows - 20) ** 2 + (columns - 30) ** 2) / 8)
    given = noisy(clean, 20)
    given[:, :, 3, 9] += spot
    change = (denoise(given, stack_axis=2, channel_axis=3) - clean)[:, :, 3]
    heights = np.tensordot(spot, change, 2) / np.sum(spot**2)
    assert heights[9] > 0.85
    assert np.abs(np.delete(heights, 9)).max() < 0.15


@pytest.mark.parametrize("sigma", [None, 25])
@pytest.mark.parametrize("shape", ["series", "volume"])
def test_the_floor_of_magnitudes_is_taken_away(sigma, shape):
    clean = series() - 20 if shape == "series" else TISSUE[..., None] - 10
    given, dim = magnitudes(clean, 25), clean < 50
    plain, result = (
        denoise(given, sigma, stack_axis=2, channel_axis=3, rician=x) for x in (False, True)
    )
    assert np.mean((plain - clean)[dim]) > 8
    assert abs(np.mean((result - clean)[dim])) < 3.5


@pytest.mark.parametrize("most", [128, 13])
def test_a_4d_file_is_denoised_as_its_array_is_and_a_mask_stays_zero(command, monkeypatch, most):
    monkeypatch.setattr(sources, "_MAX_VOLUMES", most)
    clean = series()
    given = np.int16(magnitudes(clean, 15))
    given[:10] = clean[:10] = 0
    save("dwi.nii.gz", given)
    save("clean.nii", np.float32(clean))
    ran = command(app, "dwi.nii.gz", "--rician", "--reference", "clean.nii", "--save-std", "s.nii")
    assert "144 frames, denoised jointly along depth and time" in ran.out
    result, stds = voxels("dwi.denoised.nii.gz"), voxels("s.nii")
    assert (result.dtype, result[:10].any(), stds.shape) == (np.int16, False, given.shape)
    assert rms(result - clean) < 0.2 * 15
    assert_allclose(np.median(stds), 15, rtol=0.1)


def test_what_is_removed_from_a_real_series_shows_no_anatomy(data):
    given = np.float32(voxels(data / "images/diffusion/spinal-diffusion.nii.gz"))
    result = denoise(given, stack_axis=2, channel_axis=3)
    detail = result - gaussian_filter(result, (2, 2, 0, 0))
    removed = given - result
    assert rms(removed) > 120
    assert abs(np.sum(removed * detail) / np.sum(detail**2)) < 0.1
    assert abs(np.mean(removed[1:] * removed[:-1]) / removed.var()) < 0.1


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_complex_values_stay_complex(command, dtype):
    clean = TISSUE * np.exp(1j * np.linspace(-2, 2, 48))[:, None, None]
    given = (noisy(clean, 20) + 1j * noisy(0 * TISSUE, 20, seed=1)).astype(dtype)
    save("a.nii", given)
    assert command(app, "a.nii", "--rician").failed_with("does not hold magnitudes")
    command(app, "a.nii")
    command(app, "a.nii", "--depth", "32", "-o", "b.nii")
    results = voxels("a.denoised.nii"), denoise(given, 20, stack_axis=2), voxels("b.nii")
    assert [each.dtype for each in results] == [dtype, dtype, np.complex64]
    assert max(rms(each - clean) for each in results) < 0.33 * rms(given - clean)
    assert denoise(given[..., 0]).dtype == dtype
