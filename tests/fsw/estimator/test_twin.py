"""The kernels against their plain numpy twin."""

import itertools

import numpy as np
import pytest
import twin
from emulation import MOUNT
from estimation import Run
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from starloop.fsw.scenario import parse_scenario

SIZES = {"mekf6": [0], "mekf9": [3], "mekf15": [9], "mmae": [0, 3, 9], "imm": [0, 3, 9]}
PAPER = np.array([[0.9, 0.005, 0.095], [0.0033, 0.9333, 0.0633], [0.0667, 0.1333, 0.8]])
GYRO = {
    "type": "gyro",
    "rate_hz": 2,
    "mount": MOUNT,
    "arw_rad_per_sqrt_s": [3e-6, 4e-6, 5e-6],
    "rrw_rad_per_s_sqrt_s": 1e-7,
    "scale_ppm": [3000, -2000, 1000],
    "scale_sigma_ppm": 300,
    "scale_walk_ppm_per_sqrt_s": 2,
    "misalignment_urad": [900, -800, 700, 600, -500, 400],
    "misalignment_sigma_urad": 200,
    "misalignment_walk_urad_per_sqrt_s": 1,
}
TRACKER = {"type": "tracker", "rate_hz": 1, "mount": [0.5, 0.1, -0.2, 0.8], "taste_false_alarm": 0}
DIRECTIONS = {
    "st": {**TRACKER, "rate_hz": 0.25, "misalignment_sigma_arcsec": 40},
    "star": {"type": "star", "misalignment_sigma_arcsec": 40},
    "sun": {"type": "sun", "rate_hz": 1, "sigma_arcsec": 60, "mount": MOUNT},
    "mag": {"type": "mag", "rate_hz": 1, "sigma_nt": 20, "bias_sigma_nt": 100, "mount": MOUNT},
}


def scenario_with(sensors, duration_s=16, **estimator):
    slews = [
        {"mode": "slew", "axis": axis, "angle_deg": 3, "duration_s": 8}
        for axis in ([1, 2, 0], [0, -1, 2])
    ]
    return parse_scenario({
        "duration_s": duration_s,
        "estimator": {"rate_hz": 2, "gate_false_alarm": 0, "mean_stay_s": 30, **estimator},
        "world": {"initial_q": "random", "profile": slews},
        "sensors": {"gyro": GYRO, **sensors},
    })  # fmt: skip


def steps(scenario, data):
    """For each tick: the gyro's reading, its steady value, and the measurements."""
    band, steady, reading = 4.5 * 5e-6 / np.sqrt(0.5), None, None
    gyro = {m["t"]: np.array(m["rate"]) for m in data["gyro/gyro"].messages()}
    for t in np.arange(0, scenario.duration_s + 0.1, 0.5):
        if t:
            reading = gyro[t]
            steady = reading if steady is None else np.clip(steady, reading - band, reading + band)
        frames = [
            (name, message)
            for name in scenario.attitude_sensors
            for message in data[scenario.topic(name)].messages()
            if message["t"] == t and message["valid"]
        ]
        yield t, reading, steady, frames


def started(scenario, data, size):
    """A filter that knows next to nothing, about the attitude of the first frame."""
    f, frame = twin.Filter(scenario, size), next(data["tracker/st"].messages())
    f.attitude = Rotation.from_quat(frame["q"]) * Rotation.from_quat(TRACKER["mount"]).inv()
    f.p[:3, :3] = np.eye(3) * 0.1**2
    # The kernel's bias has walked since its timeline began.
    f.p[3:, 3:] += np.diag(f.walk[3 : f.n] ** 2) * 1.75
    return f


def assert_close(mean_offset, cov, expected_cov):
    sigma = np.sqrt(np.diag(expected_cov))
    np.testing.assert_allclose(mean_offset / sigma, 0, atol=2e-3)
    np.testing.assert_allclose((cov - expected_cov) / np.outer(sigma, sigma), 0, atol=1e-3)


@pytest.mark.parametrize(
    ("sensors", "options"),
    [
        *(({"st": TRACKER}, {"kind": kind}) for kind in SIZES),
        ({"st": TRACKER}, {"kind": "imm", "transition": "paper"}),
        ({"st": TRACKER}, {"kind": "imm", "transition": "paper", "mixing": "outputs"}),
        (DIRECTIONS, {"kind": "mekf6"}),
        (DIRECTIONS, {"kind": "imm", "align": True}),
    ],
)
def test_every_tick_and_every_filter_agree_with_the_twin(sensors, options):
    scenario = scenario_with(sensors, **options)
    run = Run(scenario)
    filters = [started(scenario, run.data, size) for size in SIZES[options["kind"]]]
    # The guard has every declared error, where the filters do not.
    guards = []
    if options["kind"] in ("mekf6", "mekf9"):
        guards = [started(scenario_with(sensors, **options, align=True), run.data, 9)]
    weights, mixed_t = np.full(len(filters), 1 / len(filters)), 0.0
    for tick, (t, reading, steady, frames) in enumerate(steps(scenario, run.data)):
        for f in filters + guards if t else ():
            f.propagate(reading, steady, 0.5)
        for name, message in frames:
            weights = twin.reweighed(weights, [f.update(name, message) for f in filters], 1e-9)
            for guard in guards:
                guard.update(name, message)
            if options["kind"] == "imm" and t > mixed_t:
                rates = (np.ones((3, 3)) - 3 * np.eye(3)) / (2 * scenario.estimator.mean_stay_s)
                transition = expm(rates * (t - mixed_t))
                if "transition" in options:
                    transition = PAPER / PAPER.sum(axis=1, keepdims=True)
                weights, mixed_t = (
                    twin.mix(filters, weights, transition, "mixing" not in options),
                    t,
                )
        attitude, cov = twin.blend(filters, weights)
        for guard in guards:
            apart = (attitude.inv() * guard.attitude).as_rotvec()
            cov = guard.p[:3, :3] + np.outer(apart, apart)
        offset = (attitude.inv() * Rotation.from_quat(run.attitude["q"][tick])).as_rotvec()
        assert_close(offset, run.attitude["cov"][tick].reshape(3, 3), cov)
        np.testing.assert_allclose(run.attitude["mode_prob"][tick], weights, atol=1e-3)
    rate = weights @ [f.body_rate(reading, f.x) for f in filters]
    np.testing.assert_allclose(run.attitude["rate"][-1], rate, atol=1e-8)
    for f, (x, cov) in zip(filters, run.filters(), strict=True):
        assert_close(x[: f.n] - f.x[: f.n], cov, f.p)


def test_noise_identification_agrees_with_the_twin():
    scenario = scenario_with({"st": TRACKER}, 5, kind="mekf9", identify_noise=True, max_delay_s=0)
    run = Run(scenario)
    inner = run.estimator.memory.identifier
    levels = np.array(list(itertools.product(range(-3, 11), range(-1, 3), range(3))))
    factors = np.array([1.6, 10.0, 10.0]) ** levels
    prior = np.where(levels == 0, 0.9, 0.1 / np.array([13, 3, 2])).prod(axis=1)
    first, *rest = (step for step in steps(scenario, run.data) if step[0] <= inner["t"])
    filters = [started(scenario, run.data, 3) for _ in levels]
    for f, factor in zip(filters, factors, strict=True):
        f.update(*first[3][0])
        f.walk[:9] *= np.repeat(factor, 3)
    weights = prior
    for _, reading, steady, frames in rest:
        for f in filters:
            f.propagate(reading, steady, 0.5)
        for frame in frames:
            weights = weights + (prior - weights) / 3000
            weights = twin.reweighed(weights, [f.update(*frame) for f in filters], 1e-30)
    assert np.abs(np.log(weights / prior)).max() > 3
    np.testing.assert_allclose(np.log(inner.weights), np.log(weights), atol=0.02)
    found = inner["estimate"][::3]
    np.testing.assert_allclose(found, np.exp(weights @ np.log(factors)) * [5e-6, 1e-7, 2e-6], 1e-2)
