"""A gyro as its data sheet gives it: in the emulator, the filter and the smoother."""

import numpy as np
import pytest
from emulation import measure, output_of, scenario_with, truth_of, turns
from estimation import Run
from flights import assert_chi2

from starloop.bus.errors import InputError
from starloop.fsw.emulators import emulator_of
from starloop.fsw.scenario import load_scenario, parse_scenario
from starloop.fsw.units import DEG_PER_H
from starloop.tools.analysis.extract import attitude_samples, gyro_rates
from starloop.tools.api import smooth_attitude
from starloop.tools.validation.papers.figures import fly

SHEET = {"type": "gyro", "arw_deg_per_sqrt_h": 0.02, "bias_instability_deg_per_h": 2}


def with_outage(seed):
    return parse_scenario({
        "duration_s": 200,
        "seed": seed,
        "estimator": {"rate_hz": 10},
        "world": {"profile": [{"mode": "spin", "rate_deg_per_s": [0.1, 0, 0.05]}]},
        "sensors": {
            "gyro": SHEET | {"rate_hz": 10},
            "st": {"type": "tracker", "output": "quaternion", "rate_hz": 2},
        },
        "faults": [{"sensor": "st", "kind": "dropout", "start_s": 60, "duration_s": 120}],
    })  # fmt: skip


def test_the_angle_random_walk_may_be_in_either_unit_but_not_in_both():
    gyro = load_scenario("demo", ["sensors.gyro.arw_deg_per_sqrt_h=0.15"]).sensors["gyro"]
    assert gyro.arw_rad_per_sqrt_s == pytest.approx([4.3633e-5] * 3, rel=1e-4)
    assert (
        type(gyro).model_validate(gyro.model_dump()).arw_rad_per_sqrt_s == gyro.arw_rad_per_sqrt_s
    )
    with pytest.raises(InputError, match=r"sensors\.it: give either"):
        scenario_with(SHEET | {"arw_rad_per_sqrt_s": 1e-6})
    with pytest.raises(InputError, match=r"it\.arw_deg_per_sqrt_h: must be greater"):
        scenario_with(SHEET | {"arw_deg_per_sqrt_h": -1})


def test_the_allan_deviation_has_a_flat_floor():
    sensor = SHEET | {"rate_hz": 1, "bias_instability_deg_per_h": [2, 2, 5]}
    rates = measure(sensor, world={"rate_hz": 0.01}, duration_s=400_000)["rate"] / DEG_PER_H
    for tau in (20, 50, 100, 300, 1000):
        means = rates[: len(rates) // tau * tau].reshape(-1, tau, 3)
        deviation = np.sqrt(np.mean(np.diff(means.mean(axis=1), axis=0) ** 2, axis=0) / 2)
        assert deviation == pytest.approx([2, 2, 5], rel=0.15)


def test_a_restarted_gyro_keeps_its_wandering_bias():
    scenario = scenario_with(SHEET | {"arw_deg_per_sqrt_h": 0, "rrw_rad_per_s_sqrt_s": 0})
    again = emulator_of(scenario, "it", 6.0)
    again.push(truth_of(scenario))
    assert (again.advance(10)[0]["rate"] == output_of(scenario)[0]["rate"][-401:]).all()


def test_the_filters_nees_is_in_bounds_also_through_an_outage():
    runs = [Run(with_outage(seed)) for seed in range(60)]
    for t in (30.0, 59.4, 65.0, 100.0, 179.9, 199.0):
        assert_chi2(sum(run.nees(t, t)[0] for run in runs), 3 * len(runs))
    assert not any("inconsistent" in run["event"]["name"] for run in runs)


def test_the_smoothers_nees_is_in_bounds_also_within_an_outage():
    times, total = np.array([30.0, 70.0, 120.0]), 0
    for seed in range(60):
        flight = fly(with_outage(seed), False)
        found = smooth_attitude({"st": attitude_samples(flight, "st")}, gyro_rates(flight), times)
        errors = turns(found.q, flight.topics["truth"]["q"][(times * 10).astype(int)])
        total += np.einsum("ni,nij,nj->n", errors, np.linalg.inv(found.cov), errors)
    for value in total:
        assert_chi2(value, 180)
