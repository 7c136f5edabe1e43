"""The emulation of clock offsets, correlated errors and redundant gyro channels."""

import numpy as np
import pytest
from emulation import MOUNT, PERFECT_GYRO, TUMBLE, measure, scenario_with, truth_of, turns
from scipy import stats
from scipy.spatial.transform import Rotation

from starloop.bus.errors import InputError
from starloop.fsw.units import ARCSEC

EXACT = {"type": "tracker", "output": "quaternion", "attitude_sigma_arcsec": 1e-9, "mount": MOUNT}
TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5


@pytest.mark.parametrize(
    ("sensor", "field"), [(PERFECT_GYRO, "rate"), (EXACT, "q"), ({"type": "mag"}, "obs")]
)
@pytest.mark.parametrize("offset_s", [0.25, -0.04])
def test_a_clock_offset_moves_the_time_tag_and_nothing_else(sensor, field, offset_s):
    sensor = sensor | {"latency_s": 0.1}
    right = measure(sensor, world=TUMBLE)
    wrong = measure(sensor | {"true_clock_offset_s": offset_s}, world=TUMBLE)
    assert wrong["t"] - right["t"] == pytest.approx(offset_s, abs=1e-12)
    assert np.array_equal(wrong[field], right[field])
    assert wrong["arrival_t"] == pytest.approx(right["t"] + 0.1, abs=1e-12)


def test_a_clock_offset_is_drawn_from_its_prior():
    sensor = {"type": "sun", "clock_offset_s": 0.3, "clock_offset_sigma_s": 0.05}
    tags = [measure(sensor, seed=seed, duration_s=0.05)["t"][0] for seed in range(150)]
    assert stats.kstest(tags, stats.norm(0.3, 0.05).cdf).pvalue > 1e-3


def test_correlated_terms_add_up_to_their_autocovariance_in_sensor_axes():
    terms = [{"sigma_arcsec": [2, 0, 8], "tau_s": 0.5}, {"sigma_arcsec": [3, 0, 0], "tau_s": 2}]
    tables = {"duration_s": 6000, "world": TUMBLE | {"rate_hz": 10}}
    plain, seen = measure(EXACT, **tables), measure(EXACT | {"correlated": terms}, **tables)
    error = turns(plain["q"], seen["q"]) / ARCSEC
    assert np.abs(error[:, 1]).max() < 1e-2

    def expected(lag):
        parts = (np.square(t["sigma_arcsec"]) * np.exp(-0.1 * lag / t["tau_s"]) for t in terms)
        return sum(parts)

    # Bartlett's formula bounds the variance of a sample autocovariance at any lag.
    sigma = np.sqrt(2 * sum(expected(abs(lag)) ** 2 for lag in range(-200, 201)) / len(error))
    for lag in (0, 1, 5, 20, 100):
        found = np.mean(error[lag:] * error[: len(error) - lag], axis=0)
        assert np.all(np.abs(found - expected(lag)) <= 4 * sigma + 1e-4), lag


def test_a_correlated_term_starts_in_its_steady_state():
    sensor = EXACT | {"correlated": [{"sigma_arcsec": 5, "tau_s": 1000}]}
    q = [measure(sensor, seed=seed, duration_s=0.05)["q"][0] for seed in range(60)]
    error = turns(measure(EXACT, duration_s=0.05)["q"][0], q) / ARCSEC
    assert stats.kstest(error.ravel(), stats.norm(0, 5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("kind", ["tracker", "sun", "mag"])
def test_a_correlated_term_turns_whatever_the_sensor_sees(kind):
    """The same name and seed give the same term, so an exact tracker shows what it is."""
    term = {"correlated": [{"sigma_arcsec": 100, "tau_s": 3}]}
    turn = Rotation.from_rotvec(turns(measure(EXACT)["q"], measure(EXACT | term)["q"]))
    sensor = {"type": kind, "mount": MOUNT, "sigma_nt" if kind == "mag" else "sigma_arcsec": 1e-4}
    plain, seen = measure(sensor), measure(sensor | term)
    field = "star_obs" if kind == "tracker" else "obs"
    before, after = (
        batch[field][:, :3] / np.linalg.norm(plain[field][:, :3], axis=1, keepdims=True)
        for batch in (plain, seen)
    )
    assert np.abs(turn.inv().apply(before) - after).max() < 0.01 * ARCSEC
    assert np.abs(before - after).max() > 100 * ARCSEC


def test_each_channel_of_a_gyro_measures_along_its_axis():
    keys = {"mount": MOUNT, "channel_axes": (2 * TETRAHEDRON).tolist()}
    gyro = measure(PERFECT_GYRO | keys, world=TUMBLE)
    body = truth_of(scenario_with(world=TUMBLE))["rate"][-1]
    expected = TETRAHEDRON @ Rotation.from_quat(MOUNT).inv().apply(body)
    assert np.abs(gyro["channels"] - expected).max() < 1e-12


def test_the_channels_have_independent_noise_and_the_rate_is_their_least_squares_fit():
    sensor = PERFECT_GYRO | {"arw_rad_per_sqrt_s": 1e-5}
    still = {"duration_s": 200, "world": {"profile": [{"mode": "hold"}]}}
    gyro = measure(sensor | {"channel_axes": TETRAHEDRON.tolist()}, **still)
    assert np.array_equal(gyro["rate"], measure(sensor, **still)["rate"])
    fitted = np.linalg.lstsq(TETRAHEDRON, gyro["channels"].T)[0].T
    assert np.abs(fitted - gyro["rate"]).max() < 1e-15
    # Four channels share the work of three, so each may have 4/3 of an axis's variance.
    scaled = np.cov(gyro["channels"].T) / (4 / 3 * 1e-5**2 / 0.01)
    assert np.abs(scaled - np.eye(4)).max() < 4 * np.sqrt(2 / len(gyro))


def test_channels_in_one_plane_are_refused():
    axes = [[1, 0, 0], [0, 1, 0], [1, 1, 0], [1, -1, 0]]
    with pytest.raises(InputError, match="lie in one plane"):
        scenario_with(PERFECT_GYRO | {"channel_axes": axes})
