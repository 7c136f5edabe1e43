"""Coarse Sun sensors."""

import numpy as np
import pytest
from emulation import MOUNT, TUMBLE, output_of, scenario_with, truth_of
from estimation import Run, shipped
from scipy import stats
from scipy.spatial.transform import Rotation

from starloop.bus.errors import InputError
from starloop.fsw.units import ARCSEC
from starloop.fsw.world.environment import Surroundings

QUIET = {"type": "photodiodes", "rate_hz": 0.1, "sigma_arcsec": 1e-6, "mount": MOUNT}
CUBE = np.repeat(np.eye(3), 2, axis=0) * np.tile([1, -1], 3)[:, None]
PYRAMID = np.array([[1, 0, 1], [0, 1, 1], [-1, 0, 1], [0, -1, 1]]) / np.sqrt(2)


def orbit_of(sensor):
    """The messages, the rotation from sensor axes to inertial ones, and the surroundings."""
    scenario = scenario_with(sensor, orbit={}, world=TUMBLE | {"rate_hz": 0.1}, duration_s=5800)
    truth = truth_of(scenario)
    axes = Rotation.from_quat(truth["q"]) * Rotation.from_quat(MOUNT)
    return output_of(scenario, truth)[0], axes, Surroundings(scenario).at(truth["t"])


@pytest.mark.parametrize("normals", [CUBE, PYRAMID])
def test_each_photodiode_follows_the_cosine_law_and_together_they_give_the_sun(normals):
    css, axes, around = orbit_of(QUIET | {"albedo": 0, "normals": normals.tolist()})
    sun = axes.inv().apply(around.sun)
    expected = np.maximum(sun @ normals.T, 0) * ~around.eclipse[:, None]
    assert np.abs(css["cosines"] - expected).max() < 1e-9
    enough = (expected > 0.1).sum(axis=1) >= 3 if normals is PYRAMID else ~around.eclipse
    assert (css["valid"] == enough).all() and 0.1 < enough.mean() < 0.9
    assert np.abs(css["obs"] - sun)[enough].max() < 1e-9


def test_the_albedo_is_that_of_a_sum_over_the_earths_surface():
    (css, axes, around), (bare, _, _) = orbit_of(QUIET), orbit_of(QUIET | {"albedo": 0})
    z, longitude = np.meshgrid((np.arange(700) + 0.5) / 350 - 1, np.arange(700) * np.pi / 350)
    across = np.sqrt(1 - z * z)
    ground = np.stack([across * np.cos(longitude), across * np.sin(longitude), z], -1).reshape(
        -1, 3
    )
    for i in range(0, len(css), 53):
        rays = ground - around.position[i] / 6_378_135
        distance = np.linalg.norm(rays, axis=1)
        rays /= distance[:, None]
        seen = np.maximum(-(rays * ground).sum(axis=1), 0) * 4 * np.pi / len(ground) / distance**2
        light = 0.3 / np.pi * np.maximum(ground @ around.sun[i], 0) * seen
        expected = light @ np.maximum(rays @ axes[i].apply(CUBE).T, 0)
        assert css["cosines"][i] - bare["cosines"][i] == pytest.approx(expected, abs=1e-3)
    assert 0.2 < (css["cosines"] - bare["cosines"]).max() < 0.3


def test_the_noise_of_a_cube_is_as_stated():
    css, axes, around = orbit_of(QUIET | {"albedo": 0, "sigma_arcsec": 900})
    errors = (css["obs"] - axes.inv().apply(around.sun))[css["valid"]] / (900 * ARCSEC)
    low, high = stats.chi2.interval(0.9999, 2 * len(errors))
    assert low < np.sum(errors**2) < high


def test_normals_in_one_plane_are_refused():
    with pytest.raises(InputError, match=r"sensors\.it: normals lie in one plane"):
        scenario_with({"type": "photodiodes", "normals": CUBE[:4].tolist()})


def test_the_estimator_starts_in_spite_of_the_albedo_and_is_not_overconfident():
    nees = []
    for seed in range(12):
        settings = "sensors.sun.type=photodiodes", f"orbit.mean_anomaly_deg={15 * seed - 90}"
        run = Run(shipped("cubesat", *settings, "estimator.rate_hz=1", duration_s=1500, seed=seed))
        assert run.attitude["valid"][600:].all()
        nees.append(run.nees(run.t[run.attitude["valid"].argmax()]).mean())
    assert np.mean(nees) < stats.chi2.ppf(0.995, 36) / 12
