"""Each test spoils the data in one way, and asserts what is announced and what survives."""

import numpy as np
import pytest
from emulation import command
from estimation import Run, sensed, shipped
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from starloop.fsw.units import ARCSEC, DEG

# The NEES of a consistent filter stays below this at every tick of these runs.
WORST_NEES = chi2.isf(1e-7, 3)


def faulty(*faults, name="demo", duration_s=60, settings=()):
    tables = ", ".join("{" + fault + "}" for fault in faults)
    return shipped(name, f"faults=[{tables}]", *settings, duration_s=duration_s)


def names(events):
    return [name for name, _ in events]


def alarms(run, source):
    return [event for event in run.events(source) if not event[0].startswith("fault")]


@pytest.mark.parametrize(
    ("kind", "alarm", "within_s"),
    [
        ("dropout", "stale", 0.6),
        ("stuck", "stuck", 0.7),
        ("blinding", "invalid", 0.4),
        ("misalignment_step", "rejected", 0.6),
    ],
)
def test_a_trackers_fault_is_announced_survived_and_cleared(kind, alarm, within_s):
    run = Run(faulty(f'sensor="st1", kind="{kind}", start_s=25, duration_s=10'))
    (raised, raised_t), (cleared, cleared_t) = alarms(run, "st1")
    assert (raised, cleared) == (alarm, "recovered")
    assert 25 < raised_t <= 25 + within_s
    assert 35 <= cleared_t < 36.5
    assert names(run.events("estimator")) == ["started"]
    assert run.nees(1).max() < WORST_NEES


@pytest.mark.parametrize("bad", ["st1", "st2"])
def test_of_two_trackers_it_keeps_the_one_that_agrees_with_the_gyro(bad):
    good = "st2" if bad == "st1" else "st1"
    run = Run(faulty(
        f'sensor="{bad}", kind="misalignment_step", start_s=10',
        f'sensor="{good}", kind="dropout", start_s=30, duration_s=10',
        settings=[f"sensors.{good}.rate_hz=0.4"],
    ))  # fmt: skip
    assert set(run.reasons(bad, 10.1)) == {"outlier"}
    assert set(run.reasons(good, 1)) == {"fused"}
    assert run.nees(1).max() < WORST_NEES


def test_a_small_gyro_drift_is_not_blamed_on_the_tracker_that_sees_it_best():
    for seed in range(10):
        fault = 'sensor="gyro", kind="bias_step", start_s=60, size_deg_per_h=[0, 0, 10]'
        upright = "sensors.st1.mount=[0,0,0,1]", "sensors.st2.mount=[-1,0,0,1]"
        run = Run(
            faulty(fault, duration_s=70, settings=[*upright, "world.profile=[]", f"seed={seed}"])
        )
        assert "anomaly" in names(run.events("estimator"))
        assert set(run.reasons("st2", 65)) == {"fused"}


def jump(data, start_s, turn):
    """The spacecraft turns at once, and the gyro misses it."""
    gyro = data["gyro/gyro"]
    row = gyro["t"].searchsorted(start_s)
    gyro["rate"][row] -= np.array(turn) / gyro["dt"][row]


@pytest.mark.parametrize("degrees", [0.02, 5, 180])
def test_a_real_jump_restarts_the_filter(degrees):
    scenario = shipped("demo", duration_s=20)
    data = sensed(scenario)
    jump(data, 10, np.array([0.6, 0.0, 0.8]) * degrees * DEG)
    run = Run(scenario, data)
    assert names(run.events("estimator")) == ["started", *["lost"] * (degrees > 10), "restarted"]
    assert run.events("estimator")[-1][1] == pytest.approx(11.1, abs=0.15)
    # From the second rejected frame on, the covariance admits the dispute.
    assert run.nees(10.2).max() < WORST_NEES


@pytest.mark.parametrize("about", ["the Sun", "any axis"])
@pytest.mark.parametrize("degrees", [20, 180])
def test_a_cubesat_recovers_from_a_jump(about, degrees):
    scenario = shipped("cubesat", duration_s=400)
    data = sensed(scenario)
    axis = data["sun/sun"]["obs"][200] if about == "the Sun" else np.array([0.6, 0.0, 0.8])
    jump(data, 200, axis * degrees * DEG)
    run = Run(scenario, data)
    assert names(run.events("estimator")).count("restarted") == 1
    assert run.nees(220).max() < WORST_NEES


def test_a_disturbed_magnetometer_in_eclipse_does_not_restart_the_filter():
    fault = 'sensor="mag", kind="bias_step", start_s=2500, duration_s=60, size_nt=8000'
    run = Run(faulty(fault, name="cubesat", duration_s=2700))
    assert not run.data["sun/sun"]["valid"][2500:2560].any()
    assert names(alarms(run, "mag")) == ["rejected", "recovered"]
    assert run.nees(10).max() < WORST_NEES


@pytest.mark.parametrize(("kind", "alarm"), [("dropout", "stale"), ("stuck", "stuck")])
@pytest.mark.parametrize("start_s", [15, 25], ids=["as a slew begins", "in a slew"])
def test_it_follows_the_trackers_while_the_gyro_is_out(kind, alarm, start_s):
    run = Run(faulty(f'sensor="gyro", kind="{kind}", start_s={start_s}, duration_s=15'))
    assert names(alarms(run, "gyro")) == [alarm, "recovered"]
    # The rate reaches 1.25°/s, and frames are up to 0.2 s old.
    assert run.worst_arcsec(1) < 1.25 * 3600 * 0.3
    assert run.worst_arcsec(start_s + 17) < 10


def test_a_saturated_gyro_is_announced_and_not_believed():
    run = Run(shipped("demo", "sensors.gyro.saturation_deg_per_s=1", duration_s=60))
    assert names(run.events("gyro")) == ["saturated", "recovered"]
    assert run.nees(1).max() < WORST_NEES


@pytest.mark.parametrize("size", [10, 100, 5000])
def test_a_step_in_the_gyros_bias_is_learnt(size):
    run = Run(
        faulty(
            f'sensor="gyro", kind="bias_step", start_s=60, size_deg_per_h={size}', duration_s=115
        )
    )
    assert "inconsistent" in names(run.events("estimator"))
    assert run.nees(90).max() < WORST_NEES
    assert run.attitude["bias"][-1] == pytest.approx(size * ARCSEC, abs=4 * ARCSEC)


def test_after_a_long_outage_it_says_that_it_is_lost_and_starts_again():
    run = Run(faulty(
        *(f'sensor="{s}", kind="dropout", start_s=5, duration_s=3000' for s in ("sun", "mag")),
        name="cubesat",
        duration_s=3300,
        settings=["orbit.raan_deg=90"],
    ))  # fmt: skip
    assert names(run.events("estimator")) == ["started", "lost", "restarted"]
    lost_t, back_t = (t for _, t in run.events("estimator")[1:])
    np.testing.assert_array_equal(run.attitude["valid"], (run.t < lost_t) | (run.t >= back_t))
    assert run.nees(back_t).max() < WORST_NEES


def test_frames_with_a_high_taste_or_a_bad_inverse_covariance_are_not_fused():
    scenario = shipped("demo", duration_s=10)
    data = sensed(scenario)
    data["tracker/st1"]["taste"][20:40] = 500
    data["tracker/st2"]["inv_cov"][60:80, 4] *= -1
    run = Run(scenario, data)
    assert run.reasons("st1", 1.95, 4.05) == ["taste"] * 20 + ["fused"]
    assert run.reasons("st2", 5.95, 8.05) == ["covariance"] * 20 + ["fused"]
    assert names(run.events("st1")) == names(run.events("st2")) == ["rejected", "recovered"]


@pytest.mark.parametrize("true_arcsec", [1.5, 3.0, 4.5, 12.0])
def test_the_running_precision_finds_the_true_noise(true_arcsec):
    settings = f"sigma_arcsec={true_arcsec}", "vendor_sigma_arcsec=3", "taste_false_alarm=0"
    run = Run(shipped("demo", *(f"sensors.st1.{s}" for s in settings), duration_s=60))
    found = run["precision/st1"]
    assert found["sigma_error"][-1] < 0.02 * found["sigma"][-1]
    assert abs(found["sigma"][-1] - true_arcsec * ARCSEC) < 3.3 * found["sigma_error"][-1]
    assert run.nees(10).max() < WORST_NEES


def test_commands_disable_enable_and_reset():
    commands = [
        command(2, "disable", sensor="st1"),
        command(4, "enable", sensor="st1"),
        command(6, "reset"),
        command(7, "disable", sensor="nobody"),
    ]
    run = Run(shipped("demo", duration_s=10), commands=commands)
    assert set(run.reasons("st1", 1.85, 3.85)) == {"disabled"}
    assert set(run.reasons("st1", 3.85, 5.85)) == {"fused"}
    assert run.events("estimator")[1:] == [("lost", 6.0), ("restarted", 6.1)]
    np.testing.assert_array_equal(
        run.attitude["valid"][10:], (run.t < 6)[10:] | (run.t >= 6.1)[10:]
    )
    assert not run.attitude["bias"][600].any()


def test_a_tracker_that_reports_nonsense_never_takes_over():
    scenario = shipped("slews", duration_s=200)
    data = sensed(scenario)
    data["tracker/st1"]["q"][100:300] = Rotation.random(200, rng=0).as_quat()
    run = Run(scenario, data)
    assert names(run.events("estimator")) == ["started"]
    assert run.nees(1).max() < WORST_NEES


@pytest.mark.parametrize("seed", range(3))
def test_at_rest_the_estimate_stays_between_two_trackers_that_disagree(seed):
    wrong = "sensors.st2.true_misalignment_arcsec=[700,0,0]"
    run = Run(shipped("demo", wrong, "world.profile=[]", duration_s=60, seed=seed))
    assert run.worst_arcsec(2) < 700
