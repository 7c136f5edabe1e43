from itertools import combinations

import numpy as np
import pytest
from flights import assert_chi2, flight_of, misaligned, true_errors
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.align import absolute
from starloop.tools.analysis.align.summary import align_flight
from starloop.tools.api import Attitudes, Directions, InputError, estimate_alignment
from starloop.tools.ground.samples import OFF_DIAGONAL
from starloop.tools.ground.signals import roughness

METHODS = ["batch", "filter", "two-stage", "friedland"]
SHOCKED = [
    "duration_s=280",
    "estimator.rate_hz=10",
    "sensors.gyro.rate_hz=20",
    "sensors.st1.rate_hz=2",
    "sensors.st2.rate_hz=2",
    "sensors.st1.misalignment_sigma_arcsec=60",
    "sensors.st2.misalignment_sigma_arcsec=60",
]
SUN = 'sensors.sun={type="sun", sigma_arcsec=60, rate_hz=2, misalignment_sigma_arcsec=300}'
MAG = (
    'sensors.mag={type="mag", rate_hz=2, phase_s=0.07, sigma_nt=5, bias_sigma_nt=300, '
    "scale_sigma_ppm=5000, misalignment_sigma_arcsec=600}"
)


def squared(errors, cov):
    return errors.ravel() @ np.linalg.solve(cov, errors.ravel())


def relative_chi2(flight, found):
    true = Rotation.from_rotvec([-true_errors(flight, name)["theta"] for name in found.names])
    errors = found.relative + (true[0].inv() * true).as_rotvec()
    return squared(errors[1:], found.relative_cov[3:, 3:])


def vector_sensors(rng, directions, thetas, sigmas):
    """Sensors that see `directions` (sensors, frames, 3) of the body, at random attitudes."""
    attitudes = Rotation.random(directions.shape[1], rng)
    sensors = {}
    for index, (body, theta, sigma) in enumerate(zip(directions, thetas, sigmas, strict=True)):
        body = body / np.linalg.norm(body, axis=1, keepdims=True)
        obs = misaligned([0, 0, 0, 1], theta).inv().apply(body) + sigma * rng.normal(
            size=body.shape
        )
        obs /= np.linalg.norm(obs, axis=1, keepdims=True)
        t = np.arange(len(body), dtype=float)
        sensors[f"s{index}"] = Directions(t, obs, attitudes.apply(body), sigma)
    return sensors


def test_batch_equals_the_papers_cosines_with_their_correlations():
    rng, count, frames = np.random.default_rng(1), 4, 60
    sigmas = np.array([1, 2, 3, 4]) * ARCSEC
    thetas = rng.normal(size=(count, 3)) * 3 * ARCSEC
    sensors = vector_sensors(rng, rng.normal(size=(count, frames, 3)), thetas, sigmas)
    information, gradient = np.zeros((12, 12)), np.zeros(12)
    for k in range(frames):
        w, v = (
            np.array([getattr(s, part)[k] for s in sensors.values()]) for part in ("obs", "ref")
        )
        z, h = np.zeros(6), np.zeros((6, count, 3))
        for row, (i, j) in enumerate(combinations(range(count), 2)):
            z[row] = w[i] @ w[j] - v[i] @ v[j]
            h[row, i], h[row, j] = np.cross(w[i], w[j]), -np.cross(w[i], w[j])
        h = h.reshape(6, 12)
        weight = np.linalg.pinv(h * np.repeat(sigmas**2, 3) @ h.T, rcond=1e-10)
        information += h.T @ weight @ h
        gradient += h.T @ weight @ z
    cov = np.linalg.inv(information[3:, 3:])
    found = estimate_alignment(sensors)
    np.testing.assert_allclose(found.relative[1:].ravel(), cov @ gradient[3:], atol=1e-3 * ARCSEC)
    np.testing.assert_allclose(found.relative_cov[3:, 3:], cov, atol=1e-3 * cov.max())


def test_coplanar_frames_with_missing_sensors_give_errors_that_match_the_covariance():
    rng, total, trials = np.random.default_rng(2), 0, 30
    for _ in range(trials):
        planes = Rotation.random(80, rng)
        flat = rng.normal(size=(4, 80, 3)) * [1, 1, 0]
        thetas = np.vstack([np.zeros(3), rng.normal(size=(3, 3)) * 100 * ARCSEC])
        directions = np.array([planes.apply(one) for one in flat])
        sensors = vector_sensors(rng, directions, thetas, [5 * ARCSEC] * 4)
        found = estimate_alignment({n: s.take(rng.random(80) < 0.7) for n, s in sensors.items()})
        total += squared((found.relative - thetas)[1:], found.relative_cov[3:, 3:])
    assert_chi2(total, 9 * trials)


@pytest.mark.parametrize("method", ["batch", "two-stage"])
def test_errors_match_the_covariances_when_samples_are_not_simultaneous(method):
    relative = whole = 0
    for seed in range(12):
        flight = flight_of(*SHOCKED, "sensors.st2.phase_s=0.13", f"seed={seed}")
        found = align_flight(flight, method)
        true = np.array([true_errors(flight, name)["theta"] for name in found.names])
        relative += relative_chi2(flight, found)
        whole += squared(found.absolute - true, found.absolute_cov)
    assert_chi2(relative, 3 * 12)
    assert_chi2(whole, 6 * 12)


@pytest.mark.parametrize("method", METHODS)
def test_degrees_of_misalignment_are_found_whatever_the_prior_says(method):
    wrong = "sensors.st2.true_misalignment_arcsec=[3600, -7200, 4000]"
    flight = flight_of(*SHOCKED, wrong, "sensors.st2.misalignment_sigma_arcsec=0.01")
    found = align_flight(flight, method)
    assert_chi2(relative_chi2(flight, found), 3)
    assert np.diag(found.relative_cov).max() < ARCSEC**2
    assert "contradicts the prior" in " ".join(found.notes)


@pytest.mark.parametrize("method", ["batch", "filter"])
def test_outliers_and_gaps_do_not_move_the_result(method):
    faults = (
        'faults=[{sensor="st2", kind="bias_step", start_s=130, duration_s=20},'
        '{sensor="st1", kind="stuck", start_s=30, duration_s=10},'
        '{sensor="gyro", kind="dropout", start_s=240, duration_s=10},'
        '{sensor="gyro", kind="spike", start_s=100, size_deg_per_h=1e5}]'
    )
    flight = flight_of(*SHOCKED, faults)
    found = align_flight(flight, method)
    assert_chi2(relative_chi2(flight, found), 3)
    assert 40 <= found.rejected[1] <= 70


def test_the_three_dynamic_forms_agree_and_find_the_gyro_and_magnetometer_errors():
    tumble = 'world.profile=[{mode="hold", duration_s=40},' + (
        '{mode="spin", rate_deg_per_s=[1, 0, 0], duration_s=80},'
        '{mode="spin", rate_deg_per_s=[0, 1, 0], duration_s=80},'
        '{mode="spin", rate_deg_per_s=[0, 0, 1], duration_s=80}]'
    )
    flight = flight_of(*SHOCKED, SUN, MAG, tumble)
    augmented, two_stage, friedland = (align_flight(flight, method) for method in METHODS[1:])
    np.testing.assert_allclose(friedland.absolute, two_stage.absolute, atol=1e-4 * ARCSEC)
    np.testing.assert_allclose(friedland.gyro_matrix.value, two_stage.gyro_matrix.value, atol=1e-9)
    # The flight filter linearises about its own estimates, which tells in the second order.
    np.testing.assert_allclose(augmented.absolute, two_stage.absolute, atol=1e-3 * ARCSEC)
    np.testing.assert_allclose(augmented.gyro_matrix.value, two_stage.gyro_matrix.value, atol=2e-8)
    assert_chi2(relative_chi2(flight, augmented), 9)

    gyro, mag = true_errors(flight, "gyro"), true_errors(flight, "mag")
    matrix = np.diag(gyro["scale"])
    matrix[OFF_DIAGONAL] = gyro["misalignment"]
    estimates = augmented.gyro_matrix, *augmented.magnetometers["mag"]
    for estimate, true in zip(estimates, (matrix, mag["bias"], mag["scale"]), strict=True):
        assert np.all(np.abs(estimate.value - true) < 4 * estimate.sigma)
    assert np.all(np.diag(augmented.gyro_matrix.sigma) < 50e-6)
    assert np.all(augmented.magnetometers["mag"][0].sigma < 10e-9)


@pytest.mark.parametrize("method", METHODS)
def test_at_a_steady_rate_a_clock_s_sigma_is_that_of_the_alignment_too(method):
    spin = 'world.profile=[{mode="spin", rate_deg_per_s=[0, 0.2, 0]}]', "world.repeat=false"
    clock = "sensors.st2.clock_offset_sigma_s=0.02", "sensors.st2.true_clock_offset_s=0.016"
    flight = flight_of(*SHOCKED, *spin, *clock, "duration_s=100")
    found = align_flight(flight, method)
    x, y, z = np.sqrt(np.diag(found.relative_cov)[3:]) / ARCSEC
    assert y == pytest.approx(720 * 0.02, rel=0.05) and max(x, z) < 1
    assert_chi2(relative_chi2(flight, found), 3)


@pytest.mark.parametrize("method", ["batch", "filter"])
@pytest.mark.parametrize(
    "error",
    [
        "st1.clock_offset_sigma_s=0.01",
        "gyro.clock_offset_sigma_s=0.05",
        "st2.correlated=[{sigma_arcsec=3, tau_s=30}]",
    ],
)
def test_other_declared_errors_are_within_the_covariance(method, error):
    flights = (flight_of(*SHOCKED, f"sensors.{error}", f"seed={seed}") for seed in range(4))
    total = sum(relative_chi2(flight, align_flight(flight, method)) for flight in flights)
    assert total < chi2.isf(1e-4, 3 * 4)


def test_an_alignment_that_changes_widens_the_error_bars():
    steady = align_flight(flight_of(*SHOCKED))
    step = 'faults=[{sensor="st2", kind="misalignment_step", start_s=140, size_arcsec=4}]'
    changing = align_flight(flight_of(*SHOCKED, step))
    assert not steady.notes
    assert "stretches of the data disagree" in changing.notes[0]
    assert np.trace(changing.relative_cov) > 2 * np.trace(steady.relative_cov)


@pytest.mark.parametrize("method", ["batch", "filter"])
def test_a_sensor_whose_direction_never_moves_is_left_out(method):
    still = "world.profile=[]", "world.repeat=false"
    found = align_flight(flight_of(*SHOCKED, SUN, *still), method)
    assert found.names == ["st1", "st2"]
    assert "motion" in found.missing["sun"]


def test_data_that_cannot_answer_says_what_is_missing():
    apart = (
        'faults=[{sensor="st2", kind="dropout", duration_s=160},'
        '{sensor="st1", kind="dropout", start_s=120}]'
    )
    with pytest.raises(InputError, match="st2 overlaps the other sensors in 0"):
        align_flight(flight_of(*SHOCKED, apart))
    with pytest.raises(InputError, match="two attitude sensors"):
        align_flight(flight_of(name="taste"))
    with pytest.raises(InputError, match="st2 has no valid samples"):
        align_flight(flight_of("duration_s=5", 'faults=[{sensor="st2", kind="dropout"}]'))
    with pytest.raises(InputError, match="needs a gyro"):
        align_flight(
            flight_of("duration_s=5", 'faults=[{sensor="gyro", kind="dropout"}]'), "filter"
        )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"q": np.zeros((9, 4))}, "b: q has zero length"),
        ({"q": np.ones((9, 3))}, "b: q has shape"),
        ({"t": np.zeros(9)}, "b: t must increase"),
        ({"cov": -np.eye(3)}, "b: cov must be positive definite"),
        ({"cov": np.full((3, 3), np.nan)}, "b: cov is not finite"),
    ],
)
def test_bad_arrays_are_named(change, cause):
    good = {"t": np.arange(9.0), "q": np.tile([0.0, 0, 0, 1], (9, 1)), "cov": np.eye(3) * 1e-10}
    with pytest.raises(InputError, match=cause):
        estimate_alignment({"a": Attitudes(**good), "b": Attitudes(**good | change)})


def test_the_launch_shock_maximises_the_papers_likelihood():
    rng = np.random.default_rng(3)
    relative, root = rng.normal(size=(3, 3)) * 40, rng.normal(size=(9, 9)) * 8
    cov, shape = root @ root.T, np.kron(np.eye(3) + 1, np.eye(3))

    def cost(level):
        total = cov + (level**2 + 3.5**2) * shape
        return squared(relative, total) + np.linalg.slogdet(total)[1]

    levels = np.arange(0, 100, 0.05)
    found = absolute.launch_shock(relative, cov, prelaunch_sigma=3.5)
    assert found.likelihood == pytest.approx(levels[np.argmin([*map(cost, levels)])], abs=0.05)
    eq_32 = (np.sum(relative**2) - np.sum(relative.sum(axis=0) ** 2) / 4) / 9
    assert found.closed_form == pytest.approx(eq_32**0.5)


def test_the_attitude_error_that_remains_is_that_of_equation_116():
    informations = np.array([[np.eye(3) - np.outer(axis, axis) for axis in np.eye(3)]]) / 10**2
    common = np.kron(np.ones((3, 3)), np.eye(3)) * 60**2 / 3
    noise, alignment = absolute.attitude_covariances(informations, common)
    np.testing.assert_allclose(noise[0], np.eye(3) * 10**2 / 2)
    np.testing.assert_allclose(alignment[0], np.eye(3) * 60**2 / 3)


def test_a_flight_worked_through_in_spans_gives_the_same_alignment(monkeypatch):
    flight = flight_of(*SHOCKED, SUN, MAG, "duration_s=140")
    whole = align_flight(flight)
    monkeypatch.setattr("starloop.tools.analysis.align.batch.SPAN_FRAMES", 64)
    spans = align_flight(flight)
    assert (spans.used, spans.rejected) == (whole.used, whole.rejected)
    for name in "relative", "absolute", "attitude_error", "misfit":
        np.testing.assert_allclose(getattr(spans, name), getattr(whole, name), rtol=1e-6)


def test_the_noise_of_a_long_series_is_judged_from_all_its_length():
    noise = np.random.default_rng(1).normal(size=(1_200_001, 2))
    noise[600_000:, 1] *= 1.5
    assert roughness(noise) == pytest.approx([1, (1 / 2 + 1.5**2 / 2) ** 0.5], rel=0.01)
