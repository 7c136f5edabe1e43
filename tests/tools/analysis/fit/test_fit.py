"""`fit_telemetry` on random spacecraft, whose files come from a simulation of their own."""

import tomllib

import numpy as np
import pytest
from fit_scores import body_axes, replay_errors, scores, true_scenario
from scipy.spatial.transform import Rotation
from scipy.stats import binom, chi2, norm
from unknown_spacecraft import ARCSEC, TLE, Spacecraft, nadir, slews, still, swaying

from starloop.fsw.scenario import parse_scenario
from starloop.tools.api import InputError, fit_telemetry
from starloop.tools.files.importing.importer import import_files


def usual(folder, seed, duration=400.0, motion=slews, **gyro):
    craft = Spacecraft(folder, seed, duration, motion)
    craft.gyro(**gyro)
    craft.tracker("st1")
    craft.tracker("st2")
    return craft


def assert_covered(craft, fitted):
    """No error is beyond what one in 1000 such fits would show, and noise is within 15%."""
    errors, levels = scores(craft, fitted)
    limit = norm.isf(1e-3 / 2 / sum(map(len, errors.values())))
    assert {key: z for key, z in errors.items() if np.abs(z).max() > limit} == {}
    assert {key: ratio for key, ratio in levels.items() if np.abs(ratio - 1).max() > 0.15} == {}
    return np.concatenate(list(errors.values()))


def test_errors_are_as_large_as_their_sigmas_and_the_replay_as_good_as_with_true_values(tmp_path):
    every = []
    for seed in range(4):
        craft = usual(tmp_path, seed, 600)
        if seed % 2:
            craft.truth()
        fitted = fit_telemetry(craft.files)
        assert fitted.frame == fitted.clock == ("truth" if seed % 2 else "gyro")
        assert not any(fitted.scenario.sensors[name].correlated for name in ("st1", "st2"))
        every += list(assert_covered(craft, fitted))
        assert not fitted.findings["gyro"]["arw_rad_per_sqrt_s"].unobservable
        if seed < 2:
            own, nees, _ = replay_errors(craft, fitted, fitted.scenario)
            best, _, _ = replay_errors(craft, fitted, true_scenario(craft, fitted))
            # Without a truth, the body axes are known only up to a constant turn.
            own -= own.mean(axis=0) * (fitted.frame == "gyro")
            assert np.sqrt(np.mean(own**2) / np.mean(best**2)) < 1.3
            assert np.mean(nees > chi2.isf(1e-6, 3)) < 0.05
    assert np.sum(np.abs(every) > 3) <= binom.isf(1e-3, len(every), 0.0027)
    # The errors of one fit are correlated, so they count as half as many.
    low, high = chi2.ppf([1e-4, 1 - 1e-4], len(every) / 2) / (len(every) / 2)
    assert low < np.mean(np.square(every)) < high


def least_sigma_of_the_gyro_s_axes(craft, arw=3e-6, dt=0.5):
    """The Cramér-Rao bound in arcsec, by a covariance recursion with the clocks known.

    The states are the attitude, the gyro's bias and matrix, and the second tracker's mount.
    """
    cov = np.diag(np.repeat([1e-2, 1e-3, 1e-2, 1e-2], [3, 3, 9, 3]) ** 2)
    attitudes = craft.attitude(np.arange(0, craft.duration, dt))
    for turn in attitudes[:-1].inv() * attitudes[1:]:
        step = np.eye(18)
        step[:3, :3] = turn.inv().as_matrix()
        step[:3, 3:15] = np.c_[dt * np.eye(3), np.kron(np.eye(3), turn.as_rotvec())]
        cov = step @ cov @ step.T + np.diag([arw**2 * dt] * 3 + [0] * 15)
        for name in ("st1", "st2"):
            true = craft.true[name]
            whiten = true["mount"].inv().as_matrix() / (true["sigma"][:, None] * ARCSEC)
            h = whiten @ (np.eye(18)[:3] + np.eye(18)[15:] * (name == "st2"))
            gain = np.linalg.solve(h @ cov @ h.T + np.eye(3), h @ cov).T
            keep = np.eye(18) - gain @ h
            cov = keep @ cov @ keep.T + gain @ gain.T
    turns = (np.eye(18)[[13, 8, 9]] - np.eye(18)[[11, 12, 7]]) / 2
    return np.sqrt(np.diag(turns @ cov @ turns.T)) / ARCSEC


def test_the_gyro_s_axes_are_found_as_well_as_the_data_allows_and_counted_once(tmp_path):
    craft = usual(tmp_path, 31, 600, axes=np.eye(3))
    fitted = fit_telemetry(craft.files)
    least, stated = least_sigma_of_the_gyro_s_axes(craft), fitted.findings["st1"]["mount"].sigma
    print(f"stated {stated}, bound {least}")
    assert stated == pytest.approx(least, rel=0.15)
    assert "shows the axes of gyro only to ± [" in fitted.toml.partition("\n\n")[0]
    # The trackers are tied to each other by the mean of their frames, far better than to the gyro.
    first, second = (fitted.scenario.sensors[n].misalignment_sigma_arcsec for n in ("st1", "st2"))
    white = np.linalg.norm([craft.true[name]["sigma"] for name in ("st1", "st2")])
    assert not any(first)
    assert np.linalg.norm(second) == pytest.approx(white / 1200**0.5, rel=0.1)


def test_motion_between_a_gyro_s_samples_is_not_given_as_its_noise(tmp_path):
    def shaking(rng, duration):
        steady, phases = slews(rng, duration), rng.uniform(0, 6, 3)
        shake = lambda t: 30 * ARCSEC * np.sin(2 * np.pi * 0.7 * t[:, None] + phases)  # noqa: E731
        return lambda t: steady(t) * Rotation.from_rotvec(shake(t))

    craft = Spacecraft(tmp_path, 6, 300, shaking)
    craft.gyro(rate_hz=1, arw=3e-7)
    craft.tracker("st1", rate_hz=5, sigma=(3, 3, 10))
    craft.tracker("st2", rate_hz=5, sigma=(3, 3, 10))
    walk = fit_telemetry(craft.files).findings["gyro"]["arw_rad_per_sqrt_s"]
    assert np.all(walk.value > 3e-7) and "upper bound" in walk.unobservable


@pytest.mark.parametrize(
    ("names", "late"),
    [("gyro sun mag", 0.04), ("gyro sun mag", 18.02), ("sun mag", 0.04), ("gyro mag", 0.04)],
)
def test_references_from_an_orbit_that_is_mostly_in_eclipse(tmp_path, names, late):
    craft = Spacecraft(tmp_path, 41, 3600, in_orbit=True)
    craft.gyro(rate_hz=2, arw=5e-5, rrw=1e-7, bias=5e-4, scale=5e-3)
    craft.sun()
    craft.mag(offset=late)
    craft.files = {name: craft.files[name] for name in names.split()}
    (tmp_path / "orbit.toml").write_text(f"[orbit]\ntle = {TLE}\n")
    fitted = fit_telemetry(craft.files, tmp_path / "orbit.toml")
    assert_covered(craft, fitted)
    assert [warning for warning in fitted.warnings if "left-handed" not in warning] == []
    assert not any(fitted.scenario.sensors[name].correlated for name in fitted.sensors)
    if "gyro" in names:
        walk = fitted.findings["gyro"]["rrw_rad_per_s_sqrt_s"]
        assert abs(walk.value - 1e-7) < 4 * walk.sigma


def test_a_wrong_orbit_is_refused_and_named(tmp_path):
    craft = Spacecraft(tmp_path, 42, 1500, in_orbit=True)
    craft.gyro(rate_hz=2, arw=5e-5)
    craft.sun()
    craft.mag()
    (tmp_path / "orbit.toml").write_text("[orbit]\ninclination_deg = 51\n")
    with pytest.raises(InputError, match=r"same motion.*\[orbit\]"):
        fit_telemetry(craft.files, tmp_path / "orbit.toml")


def one_tracker_and_a_poor_gyro(craft):
    craft.gyro(rate_hz=25, arw=1e-4, rrw=1e-5, bias=1e-2, scale=0.02)
    craft.tracker("st1", rate_hz=4, sigma=(10, 10, 50))


def no_gyro(craft):
    craft.tracker("st1")
    craft.tracker("st2", rate_hz=4)


def two_gyros(craft):
    craft.gyro()
    craft.gyro("gyro2", rate_hz=5, arw=1e-5, offset=0.03)
    craft.tracker("st1")


def gaps_spikes_and_gps_time(craft):
    craft.gyro(spikes=0.005, gaps=[(185, 210)])
    craft.tracker("st1", gaps=[(0, 50), (300, 360)], bursts=[(240, 250)], outliers=0.03)
    craft.tracker("st2", gaps=[(330, 400)], bursts=[(0, 3)], offset=18.02)


def many_outliers(craft):
    craft.gyro()
    craft.tracker("st1", outliers=0.15)
    craft.tracker("st2", outliers=0.15)


def trackers_in_turn(craft):
    craft.gyro()
    craft.tracker("st1", gaps=[(390, 800)])
    craft.tracker("st2", gaps=[(0, 400)], rewrite=lambda q: q * [-1, -1, -1, 1])


def sun_and_magnetometer(craft):
    craft.gyro(rate_hz=2, arw=5e-5, rrw=1e-7, bias=5e-4, scale=5e-3)
    craft.sun(gaps=[(600, 1000)])
    craft.mag(offset=0.04)


@pytest.mark.parametrize(
    ("sensors", "motion", "duration"),
    [
        (one_tracker_and_a_poor_gyro, swaying, 500),
        (no_gyro, swaying, 400),
        (two_gyros, slews, 500),
        (gaps_spikes_and_gps_time, slews, 500),
        (many_outliers, slews, 500),
        (trackers_in_turn, slews, 800),
        (sun_and_magnetometer, slews, 1500),
    ],
)
def test_other_sets_of_sensors(tmp_path, sensors, motion, duration):
    sensors(craft := Spacecraft(tmp_path, 7, duration, motion))
    fitted = fit_telemetry(craft.files)
    assert_covered(craft, fitted)
    assert not any(found["mount"].unobservable for found in fitted.findings.values())


@pytest.mark.parametrize(("late", "motion"), [(69.184, slews), (-69.184, swaying), (37.0, swaying)])
def test_an_offset_that_import_finds_is_fitted_too(tmp_path, late, motion):
    craft = Spacecraft(tmp_path, 8, 400, motion)
    craft.gyro(axes=np.eye(3))
    craft.tracker("st1", offset=late, mount=Rotation.identity())
    fitted = fit_telemetry(craft.files)
    assert_covered(craft, fitted)
    stated = parse_scenario({"sensors": {"gyro": {"type": "gyro"}, "st1": {"type": "tracker"}}})
    _, tracker = import_files(stated, craft.files, tmp_path / "log.mcap", {}).reports
    assert tracker.time_offset_s == pytest.approx(late, abs=0.02)


def test_a_correlated_error_is_found_in_the_tracker_that_has_it(tmp_path):
    craft = Spacecraft(tmp_path, 3, 700)
    craft.gyro(arw=5e-7)
    craft.tracker("st1", sigma=(2, 2, 12))
    craft.tracker("st2", sigma=(2, 2, 12), correlated=((2, 2, 10), 5.0))
    fitted = fit_telemetry(craft.files)
    assert_covered(craft, fitted)
    assert fitted.scenario.sensors["st1"].correlated == []
    (term,), (sigma,) = (
        getattr(fitted.findings["st2"]["correlated"], k) for k in ("value", "sigma")
    )
    assert np.all(np.abs(term["sigma_arcsec"] - [2, 2, 10]) < 4 * sigma["sigma_arcsec"])
    assert abs(term["tau_s"] - 5) < 4 * sigma["tau_s"] < 5


def test_steady_nadir_pointing_leaves_the_pitch_of_the_gyro_and_the_offsets_open(tmp_path):
    craft = usual(tmp_path, 2, motion=nadir, axes=np.eye(3))
    craft.truth()
    fitted = fit_telemetry(craft.files)
    assert_covered(craft, fitted)
    gyro, lines = fitted.findings["gyro"], fitted.toml.splitlines()
    assert "a slew about another axis" in gyro["mount"].unobservable
    assert gyro["mount"].sigma.argmax() == 1 and gyro["mount"].sigma[1] > 30 * 3600
    assert abs(Rotation.from_quat(gyro["mount"].value).as_rotvec()[1]) < 0.01
    for sensor in fitted.scenario.sensors.values():
        assert sensor.clock_offset_s == 0 and sensor.clock_offset_sigma_s > 0.02
    offsets = [line for line in lines if line.startswith("clock_offset_s ")]
    assert len(offsets) == 3 and all("UNOBSERVABLE" in s and "change of rate" in s for s in offsets)


def test_at_rest_the_gyro_s_noise_does_not_pass_for_motion(tmp_path):
    craft = usual(tmp_path, 2, motion=still, arw=1e-4)
    fitted = fit_telemetry(craft.files)
    assert_covered(craft, fitted)
    assert fitted.scenario.sensors["gyro"].scale_ppm == (0, 0, 0)
    assert "x, y, z" in fitted.findings["gyro"]["scale_ppm"].unobservable
    assert "any axis" in fitted.findings["st1"]["mount"].unobservable
    assert any("cannot tell the direction" in warning for warning in fitted.warnings)


def test_data_without_noise_gives_the_values_all_but_exactly(tmp_path):
    craft = Spacecraft(tmp_path, 2, 400)
    craft.gyro(arw=0, rrw=0, axes=np.eye(3))
    craft.tracker("st1", sigma=(0, 0, 0), outliers=0)
    tracker, true = fit_telemetry(craft.files).scenario.sensors["st1"], craft.true["st1"]
    assert (Rotation.from_quat(tracker.mount).inv() * true["mount"]).magnitude() < 0.1 * ARCSEC
    assert tracker.clock_offset_s == pytest.approx(true["offset"], abs=1e-5)


def test_the_order_and_direction_of_quaternions_are_found_with_no_mount_known(tmp_path):
    craft = Spacecraft(tmp_path, 5, 300)
    craft.gyro()
    craft.tracker("st1", rewrite=lambda q: q * [-1, -1, -1, 1])
    craft.tracker("st2", rewrite=lambda q: np.roll(q, 1, axis=1), header="q1,q2,q3,q4")
    fitted = fit_telemetry(craft.files)
    assert_covered(craft, fitted)
    assert fitted.scenario.data["st1"].quaternion_direction == "sensor_to_inertial"
    assert fitted.scenario.data["st2"].quaternion_order == "scalar_first"


def test_what_a_scenario_states_is_kept_until_it_is_to_be_fitted_again(tmp_path):
    craft = usual(tmp_path, 4, axes=np.array([[0, 1.0, 0], [1, 0, 0], [0, 0, 1]]))
    right = craft.true["st1"]["mount"].as_quat().tolist()
    wrong = (Rotation.from_rotvec([0, 0.004, 0]) * craft.true["st2"]["mount"]).as_quat().tolist()
    given = tmp_path / "given.toml"
    given.write_text(
        "seed = 9\n[estimator]\nkind = 'mekf15'\n"
        "[sensors.gyro]\ntype = 'gyro'\nmount = [0, 0, 0, 1]\n"
        f"[sensors.st1]\ntype = 'tracker'\nmount = {right}\nattitude_sigma_arcsec = 5\n"
        f"[sensors.st2]\ntype = 'tracker'\nmount = {wrong}\nlatency_s = 0.1\n"
        "[[checks]]\nmetric = 'attitude_error_rms_arcsec'\nmax = 50\n"
    )
    kept = fit_telemetry(craft.files, given)
    tables, stated = tomllib.loads(kept.toml), tomllib.loads(given.read_text())
    for name, keys in stated["sensors"].items():
        assert keys.items() <= tables["sensors"][name].items()
    assert (tables["seed"], tables["checks"], kept.frame) == (9, stated["checks"], "st1")
    assert tables["data"]["gyro"]["channel_axes"] == [[0, 1, 0], [1, 0, 0], [0, 0, 1]]
    advice = sorted(w.split("--refit ")[1] for w in kept.warnings if "--refit" in w)
    assert advice == ["st1.noise", "st2.mount"]
    sigma = kept.scenario.sensors["st2"].misalignment_sigma_arcsec
    assert sigma[1] == pytest.approx(0.004 / ARCSEC, rel=0.02)

    again = fit_telemetry(craft.files, given, refit=advice)
    assert_covered(craft, again)
    assert body_axes(craft, again).magnitude() < 1e-9
    assert not any("--refit" in warning for warning in again.warnings)
    with pytest.raises(InputError, match=r"--refit st2.mont.*st2\.mount"):
        fit_telemetry(craft.files, given, refit=["st2.mont"])


@pytest.mark.parametrize("other", ["gyro", "st2"])
def test_files_of_different_flights_are_refused(tmp_path, other):
    (tmp_path / "other").mkdir()
    files = usual(tmp_path, 1, 300).files | {other: usual(tmp_path / "other", 2, 300).files[other]}
    with pytest.raises(InputError, match=f"{other} and st1 do not describe the same motion"):
        fit_telemetry(files)
