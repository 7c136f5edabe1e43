import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from flights import assert_chi2, flight_of, import_sentinel2, record
from harness import outside_data, starloop
from scipy.linalg import expm
from scipy.spatial.transform import Rotation, Slerp

from starloop.fsw.units import ARCSEC, DEG
from starloop.tools.analysis.extract import attitude_samples, gyro_rates
from starloop.tools.analysis.flight import load_flight
from starloop.tools.analysis.smooth.smoother import smooth, smooth_flight
from starloop.tools.api import Attitudes, InputError, Rates, read_topic, smooth_attitude
from starloop.tools.ground.track import denoised

SLOW = "estimator.rate_hz=10", "sensors.gyro.rate_hz=10", "duration_s=160"
SUN = 'sensors.sun={type="sun", sigma_arcsec=20, rate_hz=1, mount=[0.1, 0.2, 0.3, 0.9]}'
PLUGIN = """
from starloop.tools.api import CosineSensor, VectorSensor, register

@register
class Diode(CosineSensor):
    type: str = "diode"

    def reference(self, environment):
        return environment.sun

@register
class Flow(VectorSensor):
    type: str = "flow"
    unit = "m/s"

    def reference(self, environment):
        return environment.velocity
"""
# The gyro matrix in the order of the states.
ELEMENTS = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2), (1, 0), (2, 0), (2, 1)]


def faults(*entries):
    tables = (
        f'{{sensor="{sensor}", kind="{kind}", start_s={start}, duration_s={length}{"".join(more)}}}'
        for sensor, kind, start, length, *more in entries
    )
    return f"faults=[{','.join(tables)}]"


def cross(v):
    return np.cross(np.eye(3), v)


def rauch_tung_striebel(tracker, sun, gyro, n, restart_s):
    """A plain MEKF with Van Loan's discretisation, and the RTS recursion on its error state."""
    to_body, dt = Rotation.from_quat(gyro.mount).as_matrix(), gyro.dt[0]
    steady, elements = (
        denoised(gyro.rate, dt, gyro.arw),
        tuple(np.array(ELEMENTS[: n - 6], int).reshape(-1, 2).T),
    )
    x = np.concatenate([np.zeros(3), gyro.bias, gyro.errors[elements]])
    p = np.diag(np.concatenate([np.zeros(3), gyro.bias_sigma, gyro.errors_sigma[elements]]) ** 2)
    walks = np.concatenate([gyro.rrw, gyro.errors_walk[elements]])
    attitude, history = Rotation.identity(), []
    tracker_mount, sun_mount = Rotation.from_quat(tracker.mount), Rotation.from_quat(sun.mount)

    def update(residual, h, noise, reorient):
        nonlocal attitude, x, p
        h = np.hstack([h, np.zeros((3, n - 3))])
        gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + noise)
        step, keep, reset = gain @ residual, np.eye(n) - gain @ h, np.eye(n)
        if reorient:
            reset[:3, :3] = Rotation.from_rotvec(step[:3]).as_matrix().T
            reset[3:6, 3:6] = to_body.T @ reset[:3, :3] @ to_body
        p = reset @ (keep @ p @ keep.T + gain @ noise @ gain.T) @ reset.T
        attitude = attitude * Rotation.from_rotvec(step[:3])
        x = np.concatenate([np.zeros(3), x[3:] + step[3:]])
        return step, reset

    for k, t in enumerate(gyro.t):
        errors = gyro.errors.copy()
        errors[elements] = x[6:]
        undo = np.linalg.inv(np.eye(3) + errors)
        rate, sensed = to_body @ undo @ (gyro.rate[k] - x[3:6]), undo @ (steady[k] - x[3:6])
        f, g = np.zeros((2, n, n))
        f[:3, :3], f[:3, 3:6] = -cross(rate), -to_body @ undo
        for state, (row, column) in enumerate(ELEMENTS[: n - 6], 6):
            f[:3, state] = f[:3, 3 + row] * sensed[column]
        g[:3, :3], g[3:, 3:] = f[:3, 3:6] * gyro.arw, np.diag(walks)
        both = expm(np.block([[-f, g @ g.T], [np.zeros((n, n)), f.T]]) * dt)
        phi = both[n:, n:].T
        p, attitude = (
            phi @ p @ phi.T + phi @ both[:n, n:],
            attitude * Rotation.from_rotvec(rate * dt),
        )
        frames, sightings = (np.flatnonzero(np.isclose(s.t, t, 0, 1e-6)) for s in (tracker, sun))
        if k == 0 or np.isclose(t, restart_s):
            attitude = Rotation.from_quat(tracker.q[frames[0]]) * tracker_mount.inv()
            phi[:3], p[:3], p[:, :3] = 0, 0, 0
            p[:3, :3] = DEG**2 * np.eye(3)
        predicted, updates = p, []
        for i in frames:
            residual = (
                (attitude * tracker_mount).inv() * Rotation.from_quat(tracker.q[i])
            ).as_rotvec()
            updates.append(update(residual, tracker_mount.as_matrix().T, tracker.cov[i], False))
        for i in sightings:
            expected = (attitude * sun_mount).inv().apply(sun.ref[i])
            h = cross(expected) @ sun_mount.as_matrix().T
            updates.append(update(sun.obs[i] - expected, h, sun.sigma[i] ** 2 * np.eye(3), True))
        history.append((attitude, x, p, phi, predicted, updates))

    shift, cov, rows = np.zeros(n), p, []
    for k in reversed(range(len(history))):
        attitude, x, _, phi, predicted, updates = history[k]
        q = (attitude * Rotation.from_rotvec(shift[:3])).as_quat()
        rows.append((q, x[3:6] + shift[3:6], cov[:3, :3]))
        for step, reset in reversed(updates):
            shift, cov = reset.T @ shift + step, reset.T @ cov @ reset
        before = history[k - 1][2]
        gain = np.linalg.solve(predicted, phi @ before).T
        shift, cov = gain @ shift, before + gain @ (cov - predicted) @ gain.T
    return map(np.array, zip(*rows[::-1], strict=True))


def errors_of(flight, t, q):
    truth = flight.topics["truth"]
    true = Rotation.from_quat(truth["q"][np.searchsorted(truth["t"], t - 1e-6)])
    return (Rotation.from_quat(q).inv() * true).as_rotvec()


def nees_of(flight, result):
    rows = result.valid & (result.t <= flight.topics["truth"]["t"][-1]) & (result.t >= 0)
    errors, cov = errors_of(flight, result.t[rows], result.q[rows]), result.cov[rows]
    return np.sum(errors * np.linalg.solve(cov, errors[:, :, None])[:, :, 0], axis=1)


@pytest.mark.parametrize("states", [6, 9, 15])
def test_it_equals_rauch_tung_striebel_through_slews_a_gap_and_a_restart(states):
    flight = flight_of(
        *SLOW,
        SUN,
        "sensors.st1.rate_hz=2",
        "sensors.gyro.mount=[0.3, -0.2, 0.5, 0.7]",
        "sensors.gyro.arw_rad_per_sqrt_s=[2e-6, 3e-6, 4e-6]",
        "sensors.gyro.rrw_rad_per_s_sqrt_s=1e-7",
        "sensors.gyro.scale_ppm=[1000, -2000, 500]",
        f"sensors.gyro.scale_sigma_ppm={500 * (states > 6)}",
        f"sensors.gyro.scale_walk_ppm_per_sqrt_s={5 * (states > 6)}",
        f"sensors.gyro.misalignment_sigma_urad={500 * (states > 9)}",
        faults(("st1", "dropout", 30, 30), ("gyro", "spike", 90.25, 0.1, ", size_deg_per_h=1e4")),
    )
    gyro, (tracker, sun) = gyro_rates(flight), (attitude_samples(flight, n) for n in ("st1", "sun"))
    tracker, sun = (s.take(s.t >= 0.5) for s in (tracker, sun))
    rows = gyro.t > 0.45
    gyro = replace(gyro, t=gyro.t[rows], dt=gyro.dt[rows], rate=gyro.rate[rows])
    found = smooth_attitude({"st1": tracker, "sun": sun}, gyro, gyro.t, states)
    assert found.restarts == [90.5]
    assert found.t[~found.valid] == pytest.approx([90.1, 90.2, 90.3, 90.4])

    q, bias, cov = rauch_tung_striebel(tracker, sun, gyro, states, 90.5)
    apart = (Rotation.from_quat(q).inv() * Rotation.from_quat(found.q)).magnitude()
    scale = np.trace(cov, axis1=1, axis2=2)
    assert np.max(apart / np.sqrt(scale)) < 1e-5
    assert np.max(np.abs(found.cov - cov) / scale[:, None, None]) < 1e-5
    np.testing.assert_allclose(found.bias, bias, atol=1e-12)


def test_it_beats_the_flight_filter_and_ends_where_that_does():
    prompt = "sensors.st1.latency_s=0", "sensors.st2.latency_s=0", "estimator.kind='mekf15'"
    flight = flight_of(*SLOW, *prompt, estimate=True)
    smoothed, forward = smooth(flight), flight.topics["attitude"]
    smoothed = smoothed.take(slice(-len(forward), None))
    np.testing.assert_allclose(smoothed["t"], forward["t"])
    rms = [np.std(errors_of(flight, one["t"], one["q"])[10:]) for one in (smoothed, forward)]
    assert rms[0] < 0.9 * rms[1]
    np.testing.assert_allclose(smoothed["cov"][-1], forward["cov"][-1], rtol=1e-2, atol=1e-16)


@pytest.mark.parametrize(
    "settings",
    [
        ["sensors.st2.phase_s=0.037", "sensors.st1.rate_hz=3", "estimator.rate_hz=5"],
        ["sensors.st1.sigma_arcsec=6", "sensors.st1.vendor_sigma_arcsec=3",
         "sensors.st1.taste_false_alarm=0"],
        ["estimator.align=false", "sensors.st2.misalignment_sigma_arcsec=100",
         "estimator.kind='mekf6'", "sensors.gyro.scale_sigma_ppm=2000"],
        ["sensors.st2.clock_offset_s=-3", "sensors.gyro.clock_offset_s=0.5",
         "sensors.gyro.clock_offset_sigma_s=0.05", "estimator.rate_hz=1",
         "sensors.st1.correlated=[{sigma_arcsec=[2, 2, 10], tau_s=5}]"],
        ['sensors.g2={type="gyro", rate_hz=3, phase_s=0.05, quantisation_urad=5}'],
        [SUN, 'sensors.mag={type="mag", rate_hz=2, sigma_nt=5, bias_sigma_nt=100}',
         faults(("st1", "dropout", 0, 200), ("st2", "dropout", 0, 200))],
    ],
    ids=["own clocks", "understated noise", "errors that the flight filter leaves out",
         "clock offsets and correlated errors", "a second gyro", "sun and magnetometer"],
)  # fmt: skip
def test_errors_match_the_covariance(settings):
    flights = (flight_of(*SLOW, *settings, f"seed={seed}") for seed in range(20))
    means = [nees_of(flight, smooth_flight(flight)).mean() for flight in flights]
    assert abs(np.mean(means) - 3) < 4 * np.std(means, ddof=1) / len(means) ** 0.5


@pytest.mark.parametrize(
    ("entries", "restarts", "least_valid"),
    [
        ([("gyro", "dropout", 10, 50)], 0, 1),
        ([("gyro", "dropout", 0, 30), ("gyro", "dropout", 130, 40)], 0, 1),
        ([("gyro", "loss", 0, 200)], 0, 1),
        ([("gyro", "dropout", 0, 200)], 0, 1),
        ([("gyro", "stuck", 25, 10)], 0, 1),
        ([("st1", "dropout", 0, 70), ("st2", "dropout", 0, 70)], 0, 1),
        ([("st1", "bias_step", 60, 50)], 0, 1),
        ([("gyro", "bias_step", 100.05, 100, ", size_deg_per_h=1000")], 1, 0.99),
        (
            [("gyro", "dropout", 10, 50), ("st1", "dropout", 10, 70), ("st2", "dropout", 10, 70)],
            1,
            0.68,
        ),
    ],
)
def test_gaps_and_faults_leave_every_valid_output_within_its_covariance(
    entries, restarts, least_valid
):
    flight = flight_of(*SLOW, faults(*entries))
    result = smooth_flight(flight)
    assert len(result.restarts) == restarts
    assert result.valid.mean() >= least_valid
    assert nees_of(flight, result).max() < 36  # 1,600 values of χ²(3) pass 9,999 times in 10,000
    assert np.median(np.trace(result.cov, axis1=1, axis2=2)) < (5 * ARCSEC) ** 2


@pytest.mark.parametrize(
    ("start", "length", "blind"), [(80, 10, []), (10, 50, []), (80, 10, ["st1", "st2"])]
)
def test_it_bridges_an_outage_of_the_gyro_better_than_the_flight_filter(start, length, blind):
    outage = faults(*((name, "dropout", start, length) for name in ["gyro", *blind]))
    squares, variances, nees = np.zeros(2), np.zeros(2), []
    for seed in range(6):
        flight = flight_of(*SLOW, outage, f"seed={seed}", estimate=True)
        for k, one in enumerate((smooth(flight), flight.topics["attitude"])):
            one = one.take((one["t"] > start) & (one["t"] < start + length))
            assert one["valid"].all()
            squares[k] += np.mean(errors_of(flight, one["t"], one["q"]) ** 2)
            variances[k] += np.mean(one["cov"][:, ::4])
        nees.append(nees_of(flight, smooth_flight(flight)).max())
    assert squares[0] < squares[1] / 2 and variances[0] < variances[1] / 2
    assert squares[0] < 2 * variances[0] and max(nees) < 40


def test_a_lone_direction_in_a_long_outage_of_the_gyro_gives_no_false_attitude():
    eclipse = faults(("gyro", "dropout", 2600, 1000))
    flight = flight_of("duration_s=4000", "estimator.rate_hz=1", eclipse, name="cubesat")
    result = smooth_flight(flight)
    assert result.valid[result.t < 2600].all() and nees_of(flight, result).max() < 36


def test_a_coarse_sensor_does_not_hide_that_the_attitude_is_lost():
    spike = faults(("gyro", "spike", 90.25, 0.1, ", size_deg_per_h=2000"))
    flight = flight_of(*SLOW, SUN, "sensors.sun.sigma_arcsec=1000", "sensors.sun.rate_hz=10", spike)
    assert smooth_flight(flight).restarts == [90.3]


def test_a_magnetometer_that_gives_unit_vectors_counts_as_a_direction():
    flight = flight_of("duration_s=300", "sensors.mag.bias_sigma_nt=0", name="cubesat")
    mag = flight.topics["mag/mag"]
    mag["obs"][:] /= np.linalg.norm(mag["obs"], axis=1, keepdims=True)
    result = smooth_flight(flight)
    assert result.fused["mag"].mean() > 0.99
    assert np.abs(errors_of(flight, result.t, result.q)).max() < 0.3 * DEG


def test_data_that_cannot_answer_says_what_is_missing():
    blind = ("st1", "dropout", 0, 99), ("st2", "dropout", 0, 99)
    for settings, cause in [
        ([faults(*blind)], "st1, st2: there are no valid samples"),
        ([faults(*blind), SUN], "never fixes all three axes"),
        ([faults(*blind, ("gyro", "dropout", 0, 99)), SUN], "without a gyro that takes a tracker"),
    ]:
        with pytest.raises(InputError, match=cause):
            smooth(flight_of("duration_s=10", *settings))
    flight = flight_of("duration_s=1")
    with pytest.raises(InputError, match="t must increase"):
        smooth_attitude({"st1": attitude_samples(flight, "st1")}, gyro_rates(flight), [1, 0])


def test_the_command_writes_a_topic_that_exports_like_attitude(tmp_path):
    flight = flight_of(*SLOW)
    log, out, aem = record(flight, tmp_path / "log.mcap"), tmp_path / "s.mcap", tmp_path / "s.aem"
    result = json.loads(starloop("smooth", log, "--out", out, "--json").stdout)
    assert result["messages"] == 1601
    np.testing.assert_equal(read_topic(out, "smoothed"), smooth(flight).columns)
    starloop("export", out, "--topic", "smoothed", "--out", aem)
    assert "QUATERNION" in aem.read_text()
    assert "already exists" in starloop("smooth", log, "--out", out, status=2).stderr
    again = starloop("smooth", out, "--out", tmp_path / "again.mcap", status=2)
    assert "s.mcap: st1, st2: there are no valid samples" in again.stderr
    assert not (tmp_path / "again.mcap").exists()


def test_the_command_gives_whole_clock_offsets_and_its_warnings(tmp_path):
    clock = "clock_offset_s=2", "clock_offset_sigma_s=0.1", "true_clock_offset_s=2.03"
    spare = 'sensors.spare={type="gyro", rate_hz=10}', faults(("spare", "dropout", 0, 200))
    flight = flight_of(*SLOW, *spare, *(f"sensors.st2.{key}" for key in clock))
    words = "smooth", record(flight, tmp_path / "log.mcap"), "--out", tmp_path / "s.mcap"
    result = json.loads(starloop(*words, "--json").stdout)
    found = result["clock_offsets"]["st2"]
    assert abs(found["offset_s"] - 2.03) < 4 * found["sigma_s"] < 0.002
    assert result["warnings"] == ["spare has no valid samples, so the smoother does without it"]
    assert f"{1e3 * found['offset_s']:.2f}" in starloop(*words, "--force").stdout


def test_plug_ins_of_a_vector_and_of_cosines_give_the_attitude(tmp_path):
    (plugin := tmp_path / "mine.py").write_text(PLUGIN)
    mounts = [0, 0, 0, 1], [1, 0, 0, 1], [0, 1, 0, 1]
    tables = [
        f'd{k}={{type="diode", rate_hz=2, sigma=1e-3, mount={m}}}' for k, m in enumerate(mounts)
    ]
    tables += ['gyro={type="gyro", rate_hz=10}', 'flow={type="flow", sigma=5, rate_hz=2}']
    (scenario := tmp_path / "mine.toml").write_text(
        "duration_s=200\nestimator.rate_hz=10\n[sensors]\n" + "\n".join(tables)
    )
    log, out = tmp_path / "log.mcap", tmp_path / "s.mcap"
    starloop("simulate", scenario, "--plugin", plugin, "--out", log)
    result = json.loads(starloop("smooth", log, "--out", out, "--json").stdout)
    assert result["valid_fraction"] == 1 and all(
        n["used"] > 390 for n in result["samples"].values()
    )
    ours, truth = read_topic(out, "smoothed"), read_topic(log, "truth")
    true = Rotation.from_quat(truth["q"][np.searchsorted(truth["t"], 100 - 1e-6)])
    row = np.searchsorted(ours["t"], 100 - 1e-6)
    error = (Rotation.from_quat(ours["q"][row]).inv() * true).as_rotvec()
    assert_chi2(error @ np.linalg.solve(ours["cov"][row].reshape(3, 3), error), 3)
    assert "d0 measures only a cosine" in starloop("align", log, status=2).stderr


def test_sentinel2_agrees_with_its_onboard_estimate_with_or_without_its_gyro(tmp_path):
    whole = load_flight(import_sentinel2(tmp_path / "flight.mcap"))
    trackers = {topic: batch for topic, batch in whole.topics.items() if topic != "gyro/gyro"}
    for flight in (whole, replace(whole, topics=trackers)):
        smoothed, onboard = smooth(flight), flight.topics["truth"]
        onboard = onboard.take(
            (onboard["t"] > smoothed["t"][0]) & (onboard["t"] < smoothed["t"][-1])
        )
        ours = Slerp(smoothed["t"], Rotation.from_quat(smoothed["q"]))(onboard["t"])
        apart = (ours.inv() * Rotation.from_quat(onboard["q"])).as_rotvec()
        assert smoothed["valid"].all()
        assert np.sqrt(np.mean(apart**2)) < 1.5 * ARCSEC


def test_the_clock_offset_of_the_gyro_of_broad():
    (path,) = outside_data("broad").glob("*.hdf5")
    with h5py.File(path) as file:
        rate, q = file["imu_gyr"][:], np.roll(file["opt_quat"][:], -1, axis=1)
    t = np.arange(len(rate)) * 0.0035
    seen = np.flatnonzero(np.isfinite(q[:, 0]))[::10]
    optical = Attitudes(t[seen], q[seen], (0.2 * DEG) ** 2 * np.eye(3))
    matrix_sigma = np.full((3, 3), 0.01)
    gyro = Rates(
        t, 0.0035, rate, 1e-3, 1e-5, 0.01, errors_sigma=matrix_sigma, clock_offset_sigma=0.05
    )
    offset, _ = smooth_attitude({"optical": optical}, gyro, t[seen]).clock_offsets["gyro"]
    print(f"{1e3 * offset:.1f} ms")
    assert offset == pytest.approx(0.0022, abs=5e-4)
