"""The smoother when a mount is wrong and no sigma says so."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import chi2
from slewing import ARCSEC, Sensors, errors_and_nees

from starloop.tools.api import smooth_attitude

T = np.arange(1.0, 599.0)


def turned(sensor, arcsec):
    turn = Rotation.from_rotvec(np.array([0.6, -0.48, 0.64]) * arcsec * ARCSEC)
    return replace(sensor, mount=(turn * Rotation.from_quat(sensor.mount)).as_quat())


@pytest.mark.parametrize("wrong", ["a", "b"])
@pytest.mark.parametrize("arcsec", [40, 300, 3600, 8 * 3600])
@pytest.mark.parametrize("has_gyro", [True, False])
def test_the_covariance_covers_either_of_two_trackers_being_wrong(wrong, arcsec, has_gyro):
    make = Sensors(arcsec)
    sensors = {"a": make.tracker(), "b": make.tracker()}
    sensors[wrong] = turned(sensors[wrong], arcsec)
    result = smooth_attitude(sensors, make.gyro(matrix_sigma=1e-3) if has_gyro else None, T)
    assert any("sensors.a.mount" in text and "sensors.b.mount" in text for text in result.warnings)
    assert result.valid.mean() > 0.99
    assert np.quantile(errors_and_nees(result)[1], 0.99) < chi2.isf(1e-4, 3)


def test_trackers_that_are_far_apart_give_no_valid_attitude():
    make = Sensors(1)
    sensors = {"a": turned(make.tracker(), 115 * 3600), "b": make.tracker()}
    result = smooth_attitude(sensors, make.gyro(), T)
    assert not result.valid.any() and "a steady 115°" in result.warnings[0]


@pytest.mark.parametrize("wrong", ["a", "c", "sun"])
def test_a_sensor_that_is_outvoted_or_coarse_takes_the_blame_alone(wrong):
    make = Sensors(2)
    sensors = {name: make.tracker() for name in "abc"} | {"sun": make.sun()}
    sensors[wrong] = turned(sensors[wrong], 2000 if wrong == "sun" else 60)
    result = smooth_attitude(sensors, make.gyro(), T)
    (warning,) = result.warnings
    assert f"so sensors.{wrong}.mount is wrong" in warning
    errors, nees = errors_and_nees(result)
    assert errors.std() < 3 * ARCSEC and nees.mean() < 6


def test_declared_errors_and_a_tracker_that_gives_noise_are_not_taken_for_a_wrong_mount():
    make, slow = Sensors(3), [(30 * ARCSEC, 300.0)]
    sensors = {"a": make.tracker(correlated=slow), "b": turned(make.tracker(), 300)}
    gyro, sigmas = make.gyro(), {"b": 200 * ARCSEC}
    assert smooth_attitude(sensors, gyro, T, misalignment_sigma=sigmas).warnings == []
    noise = Rotation.random(len(sensors["b"].t), make.rng).as_quat()
    result = smooth_attitude({"a": make.tracker(), "b": replace(sensors["b"], q=noise)}, gyro, T)
    (warning,) = result.warnings
    assert warning.startswith("the smoother rejects")
    assert np.median(np.trace(result.cov, axis1=1, axis2=2)) < (15 * ARCSEC) ** 2
