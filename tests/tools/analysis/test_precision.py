import numpy as np
import pytest
from flights import assert_chi2, flight_of
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.precision.summary import flight_precision
from starloop.tools.api import Attitudes, InputError, Rates, quaternion_precision, star_losses

LONG = "duration_s=200"
QUATERNIONS = "sensors.st1.output='quaternion'", "sensors.st1.attitude_sigma_arcsec=[1, 2, 8]"


def squared_error(result, name, true):
    errors = (result["sigma_arcsec"][name] - np.array(true)) / result["sigma_error_arcsec"][name]
    return np.sum(errors**2)


def with_only(flight, **fields):
    batch = flight.topics["tracker/st1"]
    batch.columns = {name: batch[name] for name in ("t", "valid", "q")} | fields
    batch.lengths = {}
    return flight


def test_losses_equal_scipys():
    rng = np.random.default_rng(1)
    ref = rng.normal(size=(5, 7, 3))
    ref /= np.linalg.norm(ref, axis=2, keepdims=True)
    obs = ref @ Rotation.random(random_state=rng).as_matrix() + 1e-3 * rng.normal(size=ref.shape)
    obs /= np.linalg.norm(obs, axis=2, keepdims=True)
    counts = np.array([7, 5, 3, 2, 1])
    expected = [
        Rotation.align_vectors(w[:n], v[:n])[1] ** 2
        for w, v, n in zip(obs, ref, counts[:-1], strict=False)
    ]
    np.testing.assert_allclose(star_losses(obs, ref, counts), [*expected, np.nan], rtol=1e-6)


def test_stars_taste_and_the_inverse_covariance_give_the_same_sigma():
    flight = flight_of(LONG, "sensors.st1.vendor_sigma_arcsec=4", name="taste")
    results = [flight_precision(flight, source) for source in ("stars", "taste", "inv_cov")]
    assert squared_error(results[0], "st1", 3) < 16
    assert results[0]["sigma_error_arcsec"]["st1"] == pytest.approx(
        3 / (18 * 2001) ** 0.5, rel=0.02
    )
    for result in results[1:]:
        assert result["sigma_arcsec"] == pytest.approx(results[0]["sigma_arcsec"], rel=1e-5)


@pytest.mark.parametrize("true", [3, 4, 5.5])
def test_the_gate_is_corrected_for_and_the_error_bar_holds(true):
    tracker = [f"sensors.st1.sigma_arcsec={true}", "sensors.st1.vendor_sigma_arcsec=3"]
    gated = LONG, *tracker, "sensors.st1.taste_false_alarm=0.01"
    results = [flight_precision(flight_of(*gated, f"seed={n}", name="taste")) for n in range(30)]
    assert_chi2(sum(squared_error(result, "st1", true) for result in results), 30)
    if true > 3:
        assert all(r["sensors"]["st1"]["uncorrected_arcsec"] < 0.95 * true for r in results)


def test_a_gate_that_hides_the_noise_gives_no_figure():
    hidden = "sensors.st1.sigma_arcsec=12", "sensors.st1.vendor_sigma_arcsec=3"
    result = flight_precision(flight_of("duration_s=100", *hidden))
    assert "st1" not in result["sigma_arcsec"]
    assert "gate" in result["missing"]["st1"]


def test_misidentified_stars_are_rejected_when_the_tracker_has_no_gate():
    fault = 'faults=[{sensor="st1", kind="misidentified_star", start_s=50, duration_s=10}]'
    result = flight_precision(flight_of(LONG, fault, name="taste"))
    assert result["sensors"]["st1"]["rejected"] == 100
    assert squared_error(result, "st1", 3) < 16


def sum_over_stars(batch):
    stars = batch["star_obs"].reshape(len(batch), -1, 3)
    return (6 * np.eye(3) - stars.mT @ stars).reshape(-1, 9) / (3 * ARCSEC) ** 2


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda batch: batch["inv_cov"].astype(np.float32).astype(float), "32 bits"),
        (lambda batch: np.char.mod("%.8e", batch["inv_cov"]).astype(float), "rounded"),
        (lambda batch: batch["inv_cov"] * (1 - 1e-8), "vendor's σ"),
        (sum_over_stars, "always 2N"),
    ],
)
def test_a_matrix_that_cannot_carry_taste_gives_no_figure(spoil, cause):
    flight = flight_of(name="taste")
    batch = flight.topics["tracker/st1"]
    good, spoiled = batch["inv_cov"], spoil(batch)
    assert squared_error(flight_precision(with_only(flight, inv_cov=good)), "st1", 3) < 16
    result = flight_precision(with_only(flight, inv_cov=spoiled))
    assert not result["sigma_arcsec"]
    assert cause in result["missing"]["st1"]


def test_three_sensors_are_recovered_despite_misalignment_and_wrong_stated_noise():
    true, total = {"fine": 5, "medium": 10, "coarse": 20}, 0
    shocks = [f"sensors.{name}.misalignment_sigma_arcsec=1000" for name in true]
    for seed in range(10):
        flight = flight_of("duration_s=500", *shocks, f"seed={seed}", name="directions")
        for name, sensor in list(flight.scenario.sensors.items())[1:]:
            flight.scenario.sensors[name] = sensor.model_copy(update={"sigma_arcsec": 10})
        result = flight_precision(flight)
        total += squared_error(result, "medium", 10) + squared_error(result, "coarse", 20)
        assert "fine" in result["missing"] or squared_error(result, "fine", 5) < 16
    assert_chi2(total, 20)


def test_a_sun_sensor_and_a_magnetometer_are_judged_beside_trackers_at_other_times():
    flight = flight_of(
        "duration_s=300",
        'sensors.sun={type="sun", sigma_arcsec=60, rate_hz=2, phase_s=0.03}',
        'sensors.mag={type="mag", rate_hz=5, phase_s=0.07, sigma_nt=20, bias_sigma_nt=300}',
    )
    result = flight_precision(flight)
    mag = result["sensors"]["mag"]
    assert squared_error(result, "sun", 60) < 16
    assert abs(mag["sigma_nt"] - 20) < 4 * mag["sigma_error_nt"] < 2


def test_two_single_direction_sensors_are_too_few():
    result = flight_precision(flight_of("duration_s=100", name="euve"))
    assert not result["sigma_arcsec"]
    assert any("three attitude sensors" in why for why in result["missing"].values())


@pytest.mark.parametrize("faults", ["[]", '[{sensor="gyro", kind="dropout"}]'])
def test_quaternions_give_the_noise_per_axis_through_slews_with_and_without_a_gyro(faults):
    total = 0
    for seed in range(8):
        flight = flight_of("duration_s=150", *QUATERNIONS, f"faults={faults}", f"seed={seed}")
        result = flight_precision(flight)
        total += squared_error(result, "st1", [1, 2, 8])
        assert (result["sensors"]["st1"]["lag_s"] is None) == (faults != "[]")
    assert_chi2(total, 24)


def test_noise_that_lasts_for_several_frames_is_counted_in_full():
    rng, t = np.random.default_rng(4), np.arange(20_000) / 10
    noise = lfilter([0.8], [1, -0.6], rng.normal(size=(len(t), 3)), axis=0) * 2 * ARCSEC
    tracker = Attitudes(t, Rotation.from_rotvec(noise).as_quat(), np.eye(3))
    found = quaternion_precision(tracker, Rates(t, 0.1, np.zeros((len(t), 3)), 1e-8, 0.0, 0.0))
    assert np.all(np.abs(found.sigma - 2 * ARCSEC) < 4 * found.sigma_error)
    np.testing.assert_allclose(found.white, 2 * ARCSEC * 0.4**0.5, rtol=0.03)
    with pytest.raises(InputError, match="too few"):
        quaternion_precision(tracker.take(slice(10)))
