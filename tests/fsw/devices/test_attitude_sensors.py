import numpy as np
import pytest
from emulation import MOUNT, TUMBLE, angles, measure, output_of, scenario_with, truth_of, turns
from scipy import stats
from scipy.spatial.transform import Rotation

from starloop.fsw.emulators import emulator_of
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.scenario import load_scenario
from starloop.fsw.scenario.model import DEFAULT_EPOCH
from starloop.fsw.units import ARCSEC, NT
from starloop.fsw.world.sky import guide_stars
from starloop.fsw.world.world import World

TRACKER = {"type": "tracker", "mount": MOUNT}
WORLD = {**TUMBLE, "rate_hz": 10}
SKY = guide_stars(DEFAULT_EPOCH, 6.0, 120.0)


def observe(sensor, duration_s, **tables):
    """A 10 Hz sensor's messages, and its nominal attitude at each."""
    scenario = scenario_with(sensor, world=WORLD, duration_s=duration_s, **tables)
    truth = truth_of(scenario)
    attitude = Rotation.from_quat(truth["q"]) * Rotation.from_quat(MOUNT)
    return output_of(scenario, truth)[0], attitude


def assert_chi2(values, dof):
    low, high = stats.chi2.interval(0.999, dof * len(values))
    assert low < np.sum(values) < high


def reasons(frames):
    return np.array([message.get("reason") for message in frames.messages()])


@pytest.mark.parametrize("n", [3, 6])
def test_taste_has_the_mean_and_variance_of_chi_square(n):
    frames, _ = observe({**TRACKER, "max_stars": n, "taste_false_alarm": 0}, 2000)
    taste, dof = frames["taste"][frames["n_stars"] == n], 2 * n - 3
    assert len(taste) > 19_000
    assert_chi2(taste, dof)
    assert abs(taste.var() - 2 * dof) < 3.3 * np.sqrt(8 * dof * (dof + 6) / len(taste))
    assert stats.kstest(taste, "chi2", (dof,)).pvalue > 1e-3


def test_taste_can_be_recovered_from_the_inverse_covariance():
    frames, _ = observe(TRACKER, 300)
    recovered = 2 * frames["n_stars"] / frames["sigma"] ** 2 - frames["inv_cov"][:, ::4].sum(axis=1)
    assert np.abs(recovered - frames["taste"]).max() < 0.01


def test_the_error_of_a_frame_fits_its_inverse_covariance():
    frames, attitude = observe(TRACKER, 500)
    error, information = turns(attitude.as_quat(), frames["q"]), frames["inv_cov"].reshape(-1, 3, 3)
    assert_chi2(np.einsum("ni,nij,nj->n", error, information, error), 3)


def test_a_frame_holds_the_brightest_stars_of_the_field_and_their_solution():
    frames, attitude = observe({**TRACKER, "fov_deg": 12, "taste_false_alarm": 0}, 200)
    for row, frame in list(enumerate(frames.messages()))[::7]:
        inside = SKY.directions @ attitude[row].apply([0, 0, 1]) >= np.cos(np.radians(6))
        assert frame["valid"] == (inside.sum() >= 2)
        if frame["valid"]:
            assert frame["star_ids"] == SKY.ids[inside][:10].tolist()
            ref, obs = (np.reshape(frame[key], (-1, 3)) for key in ("star_ref", "star_obs"))
            assert angles(Rotation.align_vectors(ref, obs)[0].as_quat(), frame["q"]) < 1e-9


def test_a_vendor_that_understates_the_noise_shows_in_taste():
    sensor = {**TRACKER, "sigma_arcsec": 6, "vendor_sigma_arcsec": 3, "taste_false_alarm": 0}
    frames, _ = observe({**sensor, "max_stars": 4}, 300)
    assert frames["sigma"][0] == 3 * ARCSEC
    assert_chi2(frames["taste"][frames["n_stars"] == 4] / 4, 5)


def test_the_taste_test_drops_a_star_as_often_as_it_is_set_to():
    frames, _ = observe({**TRACKER, "max_stars": 4, "taste_false_alarm": 0.05}, 500)
    low, high = stats.binom.interval(0.999, len(frames), 0.05)
    assert low < (frames["n_stars"] < 4).sum() < high


def test_too_few_stars_give_an_invalid_frame_without_a_number():
    frame = next(measure({**TRACKER, "max_stars": 1}).messages())
    assert (frame["valid"], frame["reason"], frame["q"]) == (False, "few_stars", [0, 0, 0, 1])
    assert frame["star_ids"] == []
    assert not {"taste", "inv_cov"} & frame.keys()


def test_the_misalignment_is_shusters_in_body_axes():
    sensor = {**TRACKER, "sigma_arcsec": 1e-3, "true_misalignment_arcsec": [100, -200, 300]}
    mount = Rotation.from_rotvec(-np.array([100, -200, 300]) * ARCSEC) * Rotation.from_quat(MOUNT)
    assert angles(measure(sensor)["q"], mount.as_quat()).max() < 0.02 * ARCSEC
    scenario = scenario_with(
        {**sensor, "true_misalignment_arcsec": None, "misalignment_sigma_arcsec": 60}
    )
    theta = emulator_of(scenario, "it").true_errors["theta"]
    mount = Rotation.from_rotvec(-theta) * Rotation.from_quat(MOUNT)
    assert np.linalg.norm(theta) > 10 * ARCSEC
    assert angles(output_of(scenario)[0]["q"], mount.as_quat()).max() < 0.02 * ARCSEC


def test_the_sun_and_the_earth_blind_it_only_with_an_orbit():
    sensor = {**TRACKER, "rate_hz": 1, "output": "quaternion"}
    world = {"profile": [{"mode": "spin", "rate_deg_per_s": [0, 1, 0]}], "rate_hz": 1}
    assert measure(sensor, world=world, duration_s=6000)["valid"].all()

    scenario = scenario_with(sensor, world=world, duration_s=6000, orbit={})
    truth, environment = World(scenario).advance(6000)
    boresight = (Rotation.from_quat(truth["q"]) * Rotation.from_quat(MOUNT)).apply([0, 0, 1])
    radius = np.linalg.norm(environment["position"], axis=1)
    from_nadir = np.arccos(-(boresight * environment["position"]).sum(axis=1) / radius)
    earth = from_nadir - np.arcsin(6_378_135 / radius) < np.radians(20)
    sun = (boresight * environment["sun"]).sum(axis=1) > np.cos(np.radians(30))
    sun &= ~environment["eclipse"]
    expected = np.where(sun, "sun", np.where(earth, "earth", None))
    assert set(expected) == {"sun", "earth", None}
    assert (reasons(output_of(scenario, truth)[0]) == expected).all()


def test_it_is_blind_above_its_rate_limit():
    world = {"profile": [{"mode": "slew", "angle_deg": 40, "duration_s": 10}], "rate_hz": 10}
    fast = np.degrees(truth_of(scenario_with(world=world))["rate"][:, 2]) > 5
    assert 0 < fast.mean() < 1
    assert (reasons(measure(TRACKER, world=world)) == np.where(fast, "rate", "ok")).all()


def test_a_quaternion_tracker_gives_q_alone_with_its_stated_noise():
    sensor = {**TRACKER, "output": "quaternion", "attitude_sigma_arcsec": [1, 2, 11]}
    frames, attitude = observe(sensor, 300)
    assert list(next(frames.messages())) == ["t", "seq", "valid", "q"]
    for axis in (turns(attitude.as_quat(), frames["q"]) / ARCSEC / [1, 2, 11]).T:
        assert_chi2(axis**2, 1)


@pytest.mark.parametrize("kind", ["star", "sun"])
def test_a_direction_has_the_same_noise_on_both_axes_across_it(kind):
    samples, attitude = observe(
        {"type": kind, "mount": MOUNT, "rate_hz": 10, "sigma_arcsec": 9}, 400
    )
    expected = attitude.inv().apply(samples["ref"])
    across = np.cross(expected, [0.3, 0.9, 0.1])
    across /= np.linalg.norm(across, axis=1)[:, None]
    for axis in (across, np.cross(expected, across)):
        assert_chi2(((samples["obs"] * axis).sum(axis=1) / (9 * ARCSEC)) ** 2, 1)
    assert np.abs(np.linalg.norm(samples["obs"], axis=1) - 1).max() < 1e-15


def test_a_star_sensor_takes_the_brightest_stars_in_turn():
    brightest = next(measure(TRACKER).messages())["star_ids"][:3]
    stars = measure({"type": "star", "mount": MOUNT, "max_stars": 3}, duration_s=5)
    assert stars["star_id"].tolist() == brightest * 2
    assert not measure({"type": "star", "magnitude_limit": -2})["valid"].any()


def test_a_sun_sensor_needs_the_sun_in_its_field_and_no_eclipse():
    sensor = {"type": "sun", "fov_deg": 120, "rate_hz": 1}
    scenario = scenario_with(sensor, world={**TUMBLE, "rate_hz": 1}, orbit={}, duration_s=6000)
    truth, environment = World(scenario).advance(6000)
    inside = Rotation.from_quat(truth["q"]).inv().apply(environment["sun"])[:, 2] >= 0.5
    assert (inside & environment["eclipse"]).any()
    assert (output_of(scenario, truth)[0]["valid"] == inside & ~environment["eclipse"]).all()


def test_a_magnetometer_has_its_scale_factors_bias_and_noise():
    errors = {"true_bias_nt": [500, -900, 0], "true_scale_ppm": [2e4, 0, -1e4], "sigma_nt": 30}
    samples, attitude = observe({"type": "mag", "mount": MOUNT, **errors}, 300)
    expected = attitude.inv().apply(samples["ref"]) / NT * [1.02, 1, 0.99] + [500, -900, 0]
    assert 18_000 < np.linalg.norm(samples["ref"][0]) / NT < 55_000
    for axis in ((samples["obs"] / NT - expected) / 30).T:
        assert_chi2(axis**2, 1)


def test_the_demo_keeps_both_trackers_in_the_dark():
    blocks = simulate(load_scenario("demo"), estimate=False)
    assert all(b["valid"].all() for block in blocks for b in block if "tracker" in b.topic)
