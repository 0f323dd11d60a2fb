"""The generator of training examples. Training itself needs PyTorch, and is not run here."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data as samples

from denoise.noise.features import SPECTRA
from denoise.noise.spectrum import RINGS
from imaging import Picture, write_image
from training import examples, sensors
from training.scenes import Scenes


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pictures")
    write_image(folder / "colour.png", Picture(samples.chelsea()))
    write_image(folder / "grey.png", Picture(257 * samples.coins().astype(np.uint16)))
    return Scenes(folder)


def test_examples_are_finite_and_depend_on_the_seed_alone(scenes):
    first, again = ([examples.example(scenes, 48, seed) for seed in range(150)] for _ in range(2))
    for one, other in zip(first, again, strict=True):
        assert one.log_powers.shape == (SPECTRA * RINGS, 3, 3)
        for part, same in zip(one, other, strict=True):
            assert np.isfinite(part).all()
            assert_array_equal(part, same)
    assert len({each.cells.tobytes() for each in first}) > 140


@pytest.mark.parametrize("sensor", sensors.SENSORS, ids=lambda sensor: sensor.expose.__name__)
def test_the_noise_target_is_the_variance_between_shots(scenes, sensor):
    simulations = [examples.simulate(scenes, 96, seed, sensor) for seed in range(7)]
    targets = [np.mean(each.noise**2) for each in simulations]
    variances = [np.var([each.shoot() for _ in range(8)], 0, ddof=1).mean() for each in simulations]
    assert_allclose(targets, variances, rtol=0.5, atol=1e-10)
    assert (np.median(targets) > 0) == (sensor.expose is not sensors.noiseless)


def test_a_new_sensor_is_one_function(scenes, monkeypatch):
    monkeypatch.setattr(sensors, "SENSORS", [])
    monkeypatch.setattr(examples, "SENSORS", sensors.SENSORS)

    @sensors.sensor(1)
    def planted(scene, settings, rng):
        return scene + rng.normal(0, 0.05, scene.shape)

    sigmas = [examples.simulate(scenes, 64, seed).noise.std() for seed in range(20)]
    assert np.mean(np.isclose(sigmas, 0.05, rtol=0.05)) > 0.3  # the rest are resized or compressed
