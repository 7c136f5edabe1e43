"""What the banks promise over single filters."""

import json

import numpy as np
import pytest
from estimation import Run, filters_of, sensed, shipped
from harness import starloop
from scipy.spatial.transform import Rotation

from starloop.fsw.estimator.estimator import Estimator
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.units import ARCSEC
from starloop.tools.validation.comparison import each_seed, pooled

IDENTIFYING = "imm, identify_noise"


def compared(name, *variants):
    table = pooled(list(each_seed(shipped(name), 20, list(variants))))
    return {variant: row["attitude_error_rms_arcsec"] for variant, row in table.items()}, table


def test_with_gyro_errors_imm_matches_the_15_state_filter():
    error, table = compared("slews", "mekf6", "mekf15", "imm", IDENTIFYING)
    assert error["imm"] < 1.02 * error["mekf15"] < error["mekf6"]
    assert 2.5 < table["imm"]["nees_mean"] < 3.5
    assert error[IDENTIFYING] < 1.05 * error["mekf15"]


def test_without_gyro_errors_imm_matches_the_6_state_filter():
    error, table = compared("slews_ideal_gyro", "mekf6", "mekf15", "imm")
    assert error["imm"] < min(1.02 * error["mekf6"], error["mekf15"])
    assert 2.5 < table["imm"]["nees_mean"] < 3.5


def test_a_tenfold_rise_in_noise_is_identified():
    error, table = compared("slews_noisy_gyro", "mekf15", IDENTIFYING)
    # Integrity monitoring also raises the noise, but only roughly.
    assert error[IDENTIFYING] < error["mekf15"]
    lowest, highest = table[IDENTIFYING]["arw_range_rad_per_sqrt_s"]
    assert 3e-5 / 1.5 < lowest < highest < 3e-5 * 1.5


def test_identification_follows_a_change_and_its_end_after_hours():
    settings = "faults.0.start_s=14400", "faults.0.duration_s=600", "sensors.st1.rate_hz=1"
    noise = Run(shipped("slews_noisy_gyro", *settings, duration_s=16000))["noise"]
    for t, level in ((14400, 3e-6), (14700, 3e-5), (16000, 3e-6)):
        row = noise["t"].searchsorted(t)
        assert level / 1.5 < noise["arw"][row] < level * 1.5
        assert noise["arw_bounds"][row, 0] < level < noise["arw_bounds"][row, 1]


def test_compare_prints_a_row_for_each_filter():
    arguments = "compare", "slews", "--seeds", 2, "--duration", 100
    filters = json.loads(starloop(*arguments, "--json").stdout)["slews"]["filters"]
    text = starloop(*arguments).stdout
    assert {"mekf6", "mekf9", "mekf15", "mmae", "imm"} < set(filters)
    assert all(f"{row['attitude_error_rms_arcsec']:.3f}″" in text for row in filters.values())


@pytest.mark.parametrize("kind", ["mmae", "imm"])
def test_a_1000_sigma_outlier_moves_nothing(kind):
    for seed in range(20):
        scenario = shipped("slews", f"estimator.kind={kind}", duration_s=300, seed=seed)
        data, row = sensed(scenario), 400 + 9 * seed
        frames = data["tracker/st1"]
        without = Run(scenario, {**data, "tracker/st1": frames.take(frames["seq"] != row)})
        wild = Rotation.from_rotvec(np.roll([15_000 * ARCSEC, 0, 0], seed))
        frames["q"][row] = (Rotation.from_quat(frames["q"][row]) * wild).as_quat()
        run = Run(scenario, data)
        assert run.reasons("st1").count("outlier") == 1
        for name in ("q", "cov", "mode_prob"):
            np.testing.assert_array_equal(run.attitude[name], without.attitude[name])


@pytest.mark.parametrize("kind", ["mmae", "imm"])
def test_weights_change_only_with_a_measurement(kind):
    for seed in range(20):
        run = Run(shipped("slews", f"estimator.kind={kind}", duration_s=230, seed=seed))
        changed = np.diff(run.attitude["mode_prob"], axis=0).any(axis=1)
        measured = np.isin(run.t[1:], run.data["tracker/st1"]["t"])
        assert changed[measured].any()
        assert not changed[~measured].any()


@pytest.mark.parametrize("kind", ["mmae", "imm"])
def test_three_identical_filters_give_that_filters_result(kind):
    settings = "sensors.gyro.scale_sigma_ppm=0", "sensors.gyro.misalignment_sigma_urad=0"
    for seed in range(20):
        bank, single = (
            Run(shipped("slews", f"estimator.kind={k}", *settings, duration_s=300, seed=seed))
            for k in (kind, "mekf6")
        )
        np.testing.assert_allclose(bank.attitude["q"], single.attitude["q"], atol=1e-12)
        np.testing.assert_allclose(bank.attitude["cov"], single.attitude["cov"], atol=1e-20)
        np.testing.assert_allclose(bank.attitude["mode_prob"], 1 / 3)


def test_the_sign_of_a_measured_quaternion_changes_nothing():
    for seed in range(20):
        scenario = shipped("slews", "world.initial_q=random", duration_s=300, seed=seed)
        plain = Run(scenario)
        q = plain.data["tracker/st1"]["q"]
        q *= np.random.default_rng(seed).choice([-1.0, 1.0], (len(q), 1))
        flipped = Run(scenario, plain.data)
        for name, column in plain.attitude.columns.items():
            assert column.tobytes() == flipped.attitude[name].tobytes()


@pytest.mark.timeout(600)
def test_ten_million_ticks_leave_every_covariance_symmetric_and_positive_definite():
    scenario = shipped("slews", "estimator.rate_hz=100", "sensors.gyro.rate_hz=100", duration_s=1e5)
    estimator, ticks = Estimator(scenario), 0
    for batches in simulate(scenario, estimate=False, block_s=100):
        for batch in batches:
            if batch.topic in estimator.inputs:
                estimator.push(batch)
        attitude = estimator.advance(batches[0]["t"][-1])[0]
        ticks += attitude["valid"].sum()
        for _, cov in filters_of(estimator):
            assert (cov == cov.T).all()
            np.linalg.cholesky(cov)
    assert ticks == 10_000_001
