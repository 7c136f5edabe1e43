"""The estimator's errors against its own covariance, and its covariance against a closed form."""

import numpy as np
import pytest
from estimation import Run, shipped
from scipy.stats import binom, chi2, norm

from starloop.fsw.emulators import emulator_of
from starloop.fsw.scenario import parse_scenario
from starloop.fsw.units import ARCSEC


def assert_chi2(values, dof, confidence=0.99):
    low, high = chi2.interval(confidence, dof * len(values))
    assert low < np.sum(values) < high, f"mean {np.mean(values):.2f} for {dof} degrees of freedom"


@pytest.mark.parametrize("kind", ["mekf6", "imm"])
def test_nees_with_latency_at_rest_and_in_a_slew(kind):
    settings = f"estimator.kind={kind}", "sensors.gyro.scale_sigma_ppm=0"
    settings += ("sensors.gyro.misalignment_sigma_urad=0",)
    runs = [Run(shipped("demo", *settings, duration_s=36, seed=seed)) for seed in range(50)]
    for t in (15.05, 35.05):
        assert_chi2([run.nees(t, t)[0] for run in runs], 3)


def test_nees_with_frames_that_fall_between_gyro_samples():
    settings = "sensors.gyro.rate_hz=5", "sensors.st1.phase_s=0.037", "sensors.st2.latency_s=0.33"
    runs = [Run(shipped("demo", *settings, duration_s=30, seed=seed)) for seed in range(50)]
    for t in (15.2, 26.2):
        assert_chi2([run.nees(t, t)[0] for run in runs], 3)
    # In between, the rate is held through an acceleration, and the covariance is a bound.
    assert np.mean([run.nees(22, 30).mean() for run in runs]) < chi2.ppf(0.995, 150) / 50


@pytest.mark.parametrize(("arw", "rrw", "dt"), [(3e-6, 3e-8, 0.5), (1e-6, 1e-6, 10.0)])
def test_steady_state_is_farrenkopfs(arw, rrw, dt):
    gyro = {"type": "gyro", "rate_hz": 2, "arw_rad_per_sqrt_s": arw, "rrw_rad_per_s_sqrt_s": rrw}
    tracker = {"type": "tracker", "output": "quaternion", "rate_hz": 1 / dt}
    run = Run(parse_scenario({
        "duration_s": 2000,
        "estimator": {"kind": "mekf6", "rate_hz": 2},
        "sensors": {"gyro": gyro, "st": {**tracker, "attitude_sigma_arcsec": 5}},
    }))  # fmt: skip
    sigma = 5 * ARCSEC
    su, sv = rrw * dt**1.5 / sigma, arw * dt**0.5 / sigma
    beta = np.sqrt(su**2 * (4 + sv**2) + su**4 / 12)
    x = -0.5 * (su**2 / 2 + beta + np.sqrt((su**2 / 2 + beta) ** 2 - 4 * su**2))
    attitude = sigma**2 * (1 - (su / x) ** 2)
    bias = (sigma / dt) ** 2 * (su**2 * (1 / x - 0.5) - x)
    np.testing.assert_allclose(run.attitude["cov"][-1][::4], attitude, rtol=0.02)
    np.testing.assert_allclose(run["calibration"]["bias_sigma"][-1] ** 2, bias, rtol=0.02)


def test_the_gyros_true_calibration_is_within_3_sigma_as_often_as_it_should_be():
    scores = []
    for seed in range(60):
        scenario = shipped("slews", duration_s=1000, seed=seed)
        truth, found = emulator_of(scenario, "gyro").true_errors, Run(scenario)["calibration"]
        for name in ("scale", "misalignment"):
            assert found[f"{name}_sigma"][-1].max() < 100e-6
            scores += list((found[name][-1] - truth[name]) / found[f"{name}_sigma"][-1])
    assert np.sum(np.abs(scores) > 3) <= binom.ppf(0.995, len(scores), 2 * norm.sf(3))
    assert_chi2(np.square(scores), 1)


@pytest.mark.parametrize("anomaly_deg", [0, 130], ids=["sunlit", "in eclipse"])
def test_cubesat_converges_from_any_attitude_and_stays_consistent(anomaly_deg):
    starts = ["[1,0,0,0]", "[0,1,0,0]", "[0,0,1,0]", "[1,1,1,0]", "[0,0,0,1]"] + ["random"] * 25
    early, late = [], []
    for seed, q in enumerate(starts):
        settings = f"world.initial_q={q}", f"orbit.mean_anomaly_deg={anomaly_deg}"
        run = Run(shipped("cubesat", *settings, duration_s=4000, seed=seed))
        assert run.data["sun/sun"]["valid"][:1000].any() == (anomaly_deg == 0)
        assert [name for name, _ in run.events("estimator")] == ["started"]
        assert run.attitude["valid"][run.t >= 300].all()
        assert run.worst_arcsec(2400) < 3600
        early.append(run.nees(300, 300)[0])
        late.append(run.nees(4000)[0])
    assert_chi2(early, 3)
    assert_chi2(late, 3)


def test_alignment_finds_the_relative_rotation_and_keeps_the_common_one_uncertain():
    settings = ["estimator.align=true", "sensors.gyro.rate_hz=10", "estimator.rate_hz=10"]
    settings += [f"sensors.{name}.misalignment_sigma_arcsec=60" for name in ("st1", "st2")]
    nees, scores = [], []
    for seed in range(30):
        scenario = shipped("demo", *settings, duration_s=20, seed=seed)
        run = Run(scenario)
        errors = []
        for name in ("st1", "st2"):
            found = run[f"alignment/{name}"]
            errors.append(found["theta"][-1] - emulator_of(scenario, name).true_errors["theta"])
            # Only the difference is seen, so each keeps the variance of the mean of two draws.
            np.testing.assert_allclose(found["cov"][-1][::4], (60 * ARCSEC) ** 2 / 2, rtol=0.01)
        assert np.linalg.norm(errors[0] - errors[1]) < 5 * ARCSEC
        scores.append(errors[1] @ np.linalg.solve(found["cov"][-1].reshape(3, 3), errors[1]))
        nees.append(run.nees(20)[0])
    assert_chi2(scores, 3)
    assert_chi2(nees, 3)


def test_single_stars_start_the_filter_and_keep_it_consistent():
    sensors = {
        "gyro": {"type": "gyro", "rate_hz": 2, "quantisation_urad": 5},
        "a": {"type": "star", "rate_hz": 0.2},
        "b": {"type": "star", "rate_hz": 0.2, "phase_s": 2.3, "mount": [1, 0, 0, 1]},
    }
    tables = {"duration_s": 200, "estimator": {"rate_hz": 2}, "world": {"initial_q": "random"}}
    runs = [Run(parse_scenario({**tables, "sensors": sensors, "seed": seed})) for seed in range(40)]
    assert all(run.attitude["valid"][run.t > 3].all() for run in runs)
    assert_chi2([run.nees(200)[0] for run in runs], 3)
