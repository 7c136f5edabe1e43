"""The smoother with clock offsets, correlated errors, cosines, and no gyro or several."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from flights import assert_chi2
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from slewing import ARCSEC, Sensors, attitude_at, errors_and_nees

from starloop.tools.api import smooth_attitude
from starloop.tools.ground.passes.backward import run_passes
from starloop.tools.ground.passes.filtering import ForwardPass, Options
from starloop.tools.ground.passes.steps import Jerk

T = np.arange(1.0, 599.0)
SLOW = [(np.array([11, 11, 45]) * ARCSEC, 60.0)]
LATE = {"late": 0.02, "clock_offset_sigma": 0.05}
# The twin's states: each block's size, and the σ of its prior.
BLOCKS = {
    "attitude": (3, np.radians(1)), "rate": (3, 0.05), "acceleration": (3, 0.05),
    "bias": (3, 5e-6), "gyro_late": (1, 0.01), "late": (1, 0.01), "theta": (3, 1e-4),
    "slow": (3, 1e-4), "field_bias": (3, 1e-8), "scale": (3, 1e-3),
}  # fmt: skip


def twin(tracker, mag, diode, gyro, jerk, tau, first_rate):
    """An EKF with numerical Jacobians, and the RTS recursion, on samples a second apart."""
    sizes, sigmas = zip(*BLOCKS.values(), strict=True)
    at = dict(zip(BLOCKS, np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]), strict=True))
    sigmas, rotation = np.repeat(sigmas, sizes), Rotation.from_quat
    nudges, moving = np.diag(sigmas * 1e-4), slice(0, 9)

    def rate_of(x, k):
        if gyro is None:
            return x[at["rate"]]
        reading = gyro.rate[k] + np.gradient(gyro.rate, axis=0)[k] * x[at["gyro_late"]]
        return rotation(gyro.mount).apply(reading - x[at["bias"]])

    def moved(attitude, x, k):
        after, turn = x.copy(), rate_of(x, k)
        if gyro is None:
            change = x[at["acceleration"]]
            turn = turn + change / 2 + np.cross(turn, change) / 12
            after[at["rate"]] += change
        after[at["slow"]] *= np.exp(-1 / tau)
        return attitude * Rotation.from_rotvec(x[:3]) * Rotation.from_rotvec(turn), after

    def residuals(attitude, x, k):
        body = attitude * Rotation.from_rotvec(x[:3])
        then = body * Rotation.from_rotvec(-x[at["late"]] * rate_of(x, k))
        axes = then * Rotation.from_rotvec(-x[at["theta"]]) * rotation(tracker.mount)
        frame = (axes * Rotation.from_rotvec(x[at["slow"]])).inv() * rotation(tracker.q[k])
        field = (1 + x[at["scale"]]) * (body * rotation(mag.mount)).inv().apply(mag.ref[k])
        cosine = (body * rotation(diode.mount)).inv().apply(diode.ref[k])[2]
        return np.concatenate([
            frame.as_rotvec() / np.sqrt(np.diag(tracker.cov[k])),
            (mag.obs[k] - field - x[at["field_bias"]]) / mag.sigma[k],
            [(diode.cosine[k] - cosine) / diode.sigma[k]],
        ])  # fmt: skip

    def slope(function, x):
        return np.array([function(x + d) - function(x - d) for d in nudges]).T / (2e-4 * sigmas)

    f, g = np.zeros((2, len(sigmas), len(sigmas)))
    f[at["slow"], at["slow"]], g[at["slow"], at["slow"]] = (
        -1 / tau,
        2 * BLOCKS["slow"][1] ** 2 / tau,
    )
    if gyro is None:
        f[moving, moving], g[at["acceleration"], at["acceleration"]] = np.eye(9, k=3), jerk
    else:
        g[:3, :3] = gyro.arw**2 * np.eye(3)
    both, n = expm(np.block([[-f, g], [0 * f, f.T]])), len(f)
    noise = both[n:, n:].T @ both[:n, n:]

    attitude, x, p = attitude_at(tracker.t[0]), np.zeros(n), np.diag(sigmas**2)
    x[at["rate"]] = first_rate
    history = []
    for k in range(len(tracker.t)):
        phi = np.eye(n)
        if k:
            ahead, after = moved(attitude, x, k)

            def error(x, ahead=ahead, attitude=attitude, k=k):
                turned, states = moved(attitude, x, k)
                return np.append((ahead.inv() * turned).as_rotvec(), states[3:])

            phi = slope(error, x)
            attitude, x, p = ahead, after, phi @ p @ phi.T + noise
        predicted, total = p, np.zeros(n)
        for own in np.split(np.arange(7), [3, 6]):
            h = -slope(partial(residuals, attitude, k=k), x)[own]
            gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + np.eye(len(own)))
            step, keep = gain @ residuals(attitude, x, k)[own], np.eye(n) - gain @ h
            attitude, total = attitude * Rotation.from_rotvec(step[:3]), total + step
            x, p = np.append([0, 0, 0], (x + step)[3:]), keep @ p @ keep.T + gain @ gain.T
        history.append((attitude, p, phi, predicted, total))

    shift, cov, rows = np.zeros(n), p, []
    for k in reversed(range(len(history))):
        attitude, _, phi, predicted, step = history[k]
        rows.append(((attitude * Rotation.from_rotvec(shift[:3])).as_quat(), cov[:3, :3]))
        before, units = history[k - 1][1], np.sqrt(np.diag(predicted))[:, None]
        gain = (np.linalg.solve(predicted / units / units.T, phi @ before / units) / units).T
        shift, cov = gain @ (shift + step), before + gain @ (cov - predicted) @ gain.T
    return map(np.array, zip(*rows[::-1], strict=True))


@pytest.mark.parametrize("has_gyro", [True, False])
def test_it_equals_a_numerical_rauch_tung_striebel_with_every_kind_of_state(has_gyro):
    make, rows, jerk, tau = Sensors(4, in_step=True), slice(115, 140), 1e-9, 7.0
    errors = {"correlated": [(1e-4, tau)], "misalignment": 1e-4, "clock_offset_sigma": 0.01}
    sensors = {
        "st": make.tracker(1, **errors).take(rows).with_sigmas({"theta": 1e-4}),
        "mag": make.magnetometer(sigma=3e-9, bias_sigma=1e-8, scale_sigma=1e-3).take(rows),
        "diode": make.photodiode(sigma=1e-4).take(rows),
    }
    gyro = replace(make.gyro(1, clock_offset_sigma=0.01).take(rows), rrw=0.0) if has_gyro else None
    options = Options(jerk=Jerk(np.zeros(0), np.array([jerk])))
    forward = ForwardPass(sensors, {"gyro": gyro} if gyro else {}, options, sensors["st"].t)
    found, _, spread = run_passes(forward)

    q, cov = twin(*sensors.values(), gyro, jerk, tau, forward.restarts.records["rate"][0])
    apart = (Rotation.from_quat(q).inv() * Rotation.from_quat(found)).magnitude()
    scale = np.trace(cov, axis1=1, axis2=2)
    # The two are linearised differently, which tells in the second order.
    assert np.max(apart / np.sqrt(scale)) < 0.01
    assert np.max(np.abs(spread.reshape(-1, 3, 3) - cov) / scale[:, None, None]) < 0.01


def trackers(make, **second):
    return {"st1": make.tracker(), "st2": make.tracker(**second)}


def without(samples, start, end=np.inf):
    return samples.take((samples.t < start) | (samples.t > end))


def spoilt(gyro, start, end=np.inf, gain=1.0, bias=0.0):
    rows = ((gyro.t > start) & (gyro.t < end))[:, None]
    return replace(gyro, rate=np.where(rows, gyro.rate * gain + bias, gyro.rate))


def jumping(tracker, rows, size):
    turns = Rotation.from_rotvec(np.outer(rows, [size, 0, 0]))
    return replace(tracker, q=(Rotation.from_quat(tracker.q) * turns).as_quat())


def runs(case, seeds=12, **options):
    """Each seed's result, the RMS error in arcsec, and each seed's NEES."""
    results = [smooth_attitude(*case(Sensors(seed)), T, **options) for seed in range(seeds)]
    errors, nees = zip(*map(errors_and_nees, results), strict=True)
    return results, np.sqrt(np.mean(np.concatenate(errors) ** 2)) / ARCSEC, nees


def assert_consistent(nees):
    """The seeds are independent, so their NEES at one time add up to a χ²."""
    for row in (20, 150, 300, 450, -20):
        assert_chi2(sum(own[row] for own in nees), 3 * len(nees))
    means = [own.mean() for own in nees]
    assert abs(np.mean(means) - 3) < 4 * np.std(means, ddof=1) / len(means) ** 0.5


DECLARED = {
    "correlated errors": lambda m: ({"st": m.tracker(correlated=SLOW)}, m.gyro(2)),
    "a magnetometer's scale": lambda m: (
        {"sun": m.sun(), "mag": m.magnetometer(bias_sigma=3e-7, scale_sigma=0.01)}, m.gyro(2)
    ),
    "one photodiode": lambda m: ({"diode": m.photodiode(), "mag": m.magnetometer()}, m.gyro(2)),
    "three gyros": lambda m: (
        trackers(m), {"a": m.gyro(1, 1e-6, 1e-3), "b": m.gyro(7), "c": m.gyro(2, 3e-5, **LATE)}
    ),
    "the first gyro dies": lambda m: (
        trackers(m), {"a": without(m.gyro(2, matrix_sigma=1e-3), 150), "b": m.gyro(2, 3e-6, 1e-3)}
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", DECLARED)
def test_declared_errors_match_the_covariance(case):
    results, _, nees = runs(DECLARED[case])
    assert all(one.valid.all() and not one.warnings and not one.restarts for one in results)
    assert_consistent(nees)


@pytest.mark.parametrize("states", [6, 9])
def test_gyro_errors_that_are_left_out_still_count_in_the_covariance(states):
    def case(make):
        return trackers(make), make.gyro(2, matrix_sigma=1e-4)

    _, rms, nees = runs(case, states=states)
    assert rms > 1.1 * runs(case)[1]
    assert_consistent(nees)


@pytest.mark.parametrize("late", [0.02, -0.7])
@pytest.mark.parametrize("name", ["st2", "gyro"])
def test_a_clock_offset_is_found(name, late):
    def case(make):
        clock = {"late": late, "clock_offset_sigma": 2 * abs(late)}
        own = {sensor: clock if sensor == name else {} for sensor in ("st2", "gyro")}
        return trackers(make, **own["st2"]), make.gyro(2, **own["gyro"])

    results, _, nees = runs(case)
    offsets, sigmas = np.array([one.clock_offsets[name] for one in results]).T
    assert sigmas.max() < 1e-3
    assert_chi2(np.sum(((offsets - late) / sigmas) ** 2), len(offsets))
    assert_consistent(nees)


def test_two_gyros_are_as_good_as_one_with_half_the_variance_and_each_has_its_bias():
    make = Sensors(5)
    sensors, first, bias = trackers(make), make.gyro(2), make.bias[2:-2:2]
    both = smooth_attitude(sensors, {"a": first, "b": make.gyro(2)}, T)
    halved = {key: getattr(first, key) / 2**0.5 for key in ("arw", "rrw", "bias_sigma")}
    one = smooth_attitude(sensors, replace(first, **halved), T)
    np.testing.assert_allclose(np.trace(both.cov.T), np.trace(one.cov.T), rtol=1e-3)
    # The mean of 600 s of its noise is 1.2e-7; the trackers alone would leave 3.5e-6.
    assert np.abs(both.bias - bias).max() < 4 * 3e-6 / 600**0.5


@pytest.mark.parametrize("wrong", ["a", "b"])
@pytest.mark.parametrize(
    "fault",
    [
        {"start": 150, "gain": 0},
        {"start": 150, "gain": 1.02},
        {"start": -1, "gain": [1, -1, 1]},
        {"start": 300, "bias": 1e-5},
        {"start": 300, "end": 301, "bias": 1e-3},
    ],
    ids=["reads zero", "scale step", "wrong sign", "bias step", "glitch"],
)
def test_a_wrong_gyro_is_named_and_left_out(wrong, fault):
    def case(make):
        gyros = {name: make.gyro(2, matrix_sigma=1e-3) for name in "ab"}
        return trackers(make), gyros | {wrong: spoilt(gyros[wrong], **fault)}

    results, _, nees = runs(case, seeds=6)
    for result in results:
        (warning,) = result.warnings
        assert warning.startswith(f"{wrong} disagrees") and result.valid.all()
    assert_consistent(nees)


def test_a_gyro_that_was_wrong_for_a_while_stands_in_when_the_other_dies():
    def case(make):
        gyros = {"a": spoilt(make.gyro(2), 20, 60, bias=1e-4), "b": without(make.gyro(2), 350)}
        return {"st": without(make.tracker(), 420, 480)}, gyros

    _, rms, nees = runs(case, seeds=6)
    assert rms < 10
    assert_consistent(nees)


def test_where_nothing_says_which_gyro_is_wrong_the_covariance_covers_both():
    def case(make):
        gyros = {"a": make.gyro(2), "b": spoilt(make.gyro(2), 350, bias=1e-4)}
        return {"st": without(make.tracker(), 300)}, gyros

    results, _, nees = runs(case, seeds=4)
    assert all("cannot tell which is right" in one.warnings[0] for one in results)
    assert np.max(nees) < 30.7


# Each with the least share of valid outputs, and the RMS error (arcsec) of a single sample.
NO_GYRO = {
    "two trackers": (trackers, 1, 15),
    "a late tracker": (lambda m: trackers(m, **LATE), 1, 15),
    "correlated errors": (lambda m: {"st": m.tracker(correlated=SLOW)}, 1, 46),
    "outliers": (lambda m: {"st": jumping(m.tracker(), m.rng.random(1200) < 0.02, 2e-3)}, 1, 15),
    "one of two trackers jumps": (
        lambda m: {"a": m.tracker(), "b": jumping(m.tracker(), np.arange(1200) // 300 == 1, 0.01)},
        1, 15,
    ),
    "a slew in a gap": (lambda m: {"st": without(m.tracker(), 90, 230)}, 0.75, 15),
    "a slow tracker and a fast Sun sensor": (
        lambda m: {"st": m.tracker(0.1), "sun": m.sun(2, 5e-3)}, 0.99, 37
    ),
    "a slew in eclipse": (
        lambda m: {"sun": without(m.sun(), 90, 210), "mag": m.magnetometer()}, 0.75, 200
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", NO_GYRO)
def test_without_a_gyro_it_follows_rest_and_slews(case):
    sensors, least_valid, most_rms = NO_GYRO[case]
    results, rms, nees = runs(lambda make: (sensors(make), None))
    assert rms < most_rms and all(one.valid.mean() >= least_valid for one in results)
    # The motion is no random walk, so the covariance can only be about right.
    assert 1.5 < np.concatenate(nees).mean() < 4.5
    assert np.mean(np.concatenate(nees) > 30.7) < 1e-3


OUTAGES = {
    "two trackers": trackers,
    "a tracker with about one frame in each": lambda m: {"st": m.tracker(0.1)},
    "the Sun and the field": lambda m: {"sun": m.sun(), "mag": m.magnetometer()},
}


@pytest.mark.parametrize("case", OUTAGES)
def test_through_outages_of_the_gyro_the_errors_match_the_covariance(case):
    def sensors(make):
        gyro = make.gyro(matrix_sigma=1e-4)
        for start in make.rng.uniform(0, 600, 10):
            gyro = without(gyro, start, start + make.rng.uniform(0.3, 15))
        return OUTAGES[case](make), gyro

    results, _, nees = runs(sensors)
    assert min(one.valid.mean() for one in results) > 0.95
    assert 2 < np.concatenate(nees).mean() < 4 and np.mean(np.concatenate(nees) > 30.7) < 1e-3


def test_cosines_that_fit_two_attitudes_give_no_valid_output():
    make, rows = Sensors(6), slice(0, 1)
    sensors = {"diode": make.photodiode(sigma=1e-4), "mag": make.magnetometer(sigma=3e-9)}
    sensors = {name: samples.take(rows) for name, samples in sensors.items()}
    result = smooth_attitude(sensors, make.gyro(), T[:5])
    assert np.trace(result.cov.T).max() < np.radians(1) ** 2 and not result.valid.any()
