import numpy as np
import pytest
from emulation import MOUNT, PERFECT_GYRO, TUMBLE, measure, scenario_with, truth_of
from scipy import stats
from scipy.spatial.transform import Rotation

from starloop.fsw.emulators import emulator_of
from starloop.fsw.units import DEG, DEG_PER_H

RATE = np.array(TUMBLE["profile"][0]["rate_deg_per_s"]) * DEG


def test_it_measures_through_its_mount_scale_factors_misalignments_and_bias():
    errors = {
        "true_bias_deg_per_h": [10, -20, 30],
        "true_scale_ppm": [100, 200, 300],
        "true_misalignment_urad": [1e3, 2e3, 3e3, 4e3, 5e3, 6e3],
    }
    gyro = measure({**PERFECT_GYRO, "mount": MOUNT, **errors}, world=TUMBLE)
    s = np.array([[100, 1e3, 2e3], [4e3, 200, 3e3], [5e3, 6e3, 300]]) * 1e-6
    rate = Rotation.from_quat(MOUNT).inv().apply(RATE)
    assert (
        np.abs(gyro["rate"] - rate - s @ rate - np.array([10, -20, 30]) * DEG_PER_H).max() < 1e-12
    )
    assert (gyro["t"][0], gyro["dt"][0], gyro["seq"][0], len(gyro)) == (0.01, 0.01, 0, 1000)


@pytest.mark.parametrize("rate_hz", [1, 37])
def test_its_samples_add_up_to_the_angle_of_a_slew(rate_hz):
    world = {"profile": [{"mode": "slew", "duration_s": 7.3}], "rate_hz": 50}
    gyro = measure({**PERFECT_GYRO, "rate_hz": rate_hz}, world=world)
    assert (gyro["rate"] / rate_hz).sum(axis=0) == pytest.approx([0, 0, 30 * DEG], abs=1e-12)


@pytest.mark.parametrize("rate_hz", [1, 25])
def test_its_allan_variance_is_the_same_at_any_rate(rate_hz):
    arw, rrw = np.array([1e-5, 2e-5, 0]), np.array([0, 1e-5, 4e-6])
    noise = {"arw_rad_per_sqrt_s": arw.tolist(), "rrw_rad_per_s_sqrt_s": rrw.tolist()}
    sensor = {"type": "gyro", "rate_hz": rate_hz, **noise}
    rates = measure(sensor, world={"rate_hz": 1}, duration_s=20_000)["rate"]
    for tau in (1, 4, 20):
        means = rates.reshape(-1, tau * rate_hz, 3).mean(axis=1)
        # Pairs that share no sample are independent, so the estimate is χ².
        halves = (means[1::2] - means[::2]) ** 2 / 2
        ratio = halves.sum(axis=0) / (arw**2 / tau + rrw**2 * tau / 3)
        low, high = stats.chi2.interval(0.9999, len(halves))
        assert ((low < ratio) & (ratio < high)).all()


def test_its_errors_are_drawn_from_the_prior_and_wander_as_stated():
    sensor = {
        **PERFECT_GYRO,
        "rate_hz": 2,
        "bias_deg_per_h": 5,
        "bias_sigma_deg_per_h": 2,
        "scale_sigma_ppm": 100,
        "misalignment_sigma_urad": [10, 200, 3000],
        "scale_walk_ppm_per_sqrt_s": 7,
        "misalignment_walk_urad_per_sqrt_s": 3,
    }
    truth, scores = truth_of(scenario_with(sensor)), []
    for seed in range(200):
        gyro = emulator_of(scenario_with(sensor, seed=seed), "it")
        gyro.push(truth)
        gyro.advance(9)
        start, end = gyro.true_errors, gyro.current_errors
        scores.append([
            *(start["bias"] / DEG_PER_H - 5) / 2,
            *start["scale"] / 100e-6,
            *start["misalignment"] / np.repeat([10e-6, 200e-6, 3000e-6], 2),
            *(end["scale"] - start["scale"]) / 21e-6,
            *(end["misalignment"] - start["misalignment"]) / 9e-6,
        ])  # fmt: skip
    low, high = stats.chi2.interval(0.9999, 200)
    squares = np.square(scores).sum(axis=0)
    assert ((low < squares) & (squares < high)).all()


def test_quantisation_gives_whole_counts_and_loses_no_angle():
    angle = measure({**PERFECT_GYRO, "quantisation_urad": 400}, world=TUMBLE)["rate"] * 0.01
    assert np.abs(angle / 400e-6 - np.rint(angle / 400e-6)).max() < 1e-9
    assert np.abs(angle.cumsum(axis=0) - np.outer(np.arange(1, 1001), RATE) / 100).max() <= 200e-6


def test_each_axis_saturates_alone():
    gyro = measure({**PERFECT_GYRO, "saturation_deg_per_s": 0.6}, world=TUMBLE)
    assert gyro["rate"][-1] / DEG == pytest.approx([0.5, -0.6, 0.6])
