"""The error budget, against a steady Kalman filter in closed form and against simulated errors."""

import json

import numpy as np
import pytest
from flights import flight_of
from harness import starloop
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from starloop.bus.batch import Batch
from starloop.fsw.scenario import parse_scenario
from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.report.budget import Budget, error_budget
from starloop.tools.analysis.report.errors import Errors

ARW, NOISE = 1.0, {"st1": 10.0, "st2": 20.0}


def at_rest(**second):
    """Two trackers and a gyro with no bias, all at 10 Hz, for 300 s."""
    gyro = {
        "arw_rad_per_sqrt_s": ARW * ARCSEC,
        "rrw_rad_per_s_sqrt_s": 0,
        "bias_sigma_deg_per_h": 0,
    }
    sensors = {n: {"type": "tracker", "attitude_sigma_arcsec": s} for n, s in NOISE.items()}
    sensors["st2"] |= second
    scenario = parse_scenario(
        {
            "estimator": {"rate_hz": 10},
            "sensors": {"gyro": {"type": "gyro", "rate_hz": 10, **gyro}, **sensors},
        }
    )
    t, rng = np.arange(3001) / 10, np.random.default_rng(1)
    common = {"t": t, "valid": np.ones(len(t), bool)}
    rate = rng.normal(0, ARW * ARCSEC * 10**0.5, (len(t), 3))
    batches = [Batch("gyro/gyro", common | {"dt": np.full(len(t), 0.1), "rate": rate})]
    for name, sigma in NOISE.items():
        q = np.c_[rng.normal(0, sigma * ARCSEC / 2, (len(t), 3)), np.ones(len(t))]
        batches.append(Batch(f"tracker/{name}", common | {"q": q}))
    return Flight.from_batches(scenario, batches)


def test_each_source_has_its_part_of_the_steady_variance():
    q, r = ARW**2 * 0.1, np.array(list(NOISE.values())) ** 2
    before = solve_discrete_are([[1.0]], [[1.0, 1.0]], [[q]], np.diag(r)).item()
    after = 1 / (1 / before + np.sum(1 / r))
    inputs = {"gyro": q * (after / before) ** 2, **dict(zip(NOISE, after**2 / r, strict=True))}
    budget = error_budget(at_rest())[0]
    steady = budget["phases"]["steady"]
    for name, variance in inputs.items():
        part = solve_discrete_lyapunov([[after / before]], [[variance]]).item()
        assert steady["sources_arcsec"][f"{name} noise"] == pytest.approx([part**0.5] * 3, rel=0.02)
    assert steady["sigma_arcsec"] == pytest.approx([after**0.5] * 3, rel=0.02)
    assert not np.any([steady["sources_arcsec"][n] for n in ("calibration", "alignment", "clock")])
    assert 0 < budget["settled_at_s"] < 3 * 0.1 * before / q
    assert np.all(budget["phases"]["start"]["sigma_arcsec"] > 1.25 * steady["sigma_arcsec"])


def test_a_declared_misalignment_has_its_row():
    steady = error_budget(at_rest(misalignment_sigma_arcsec=[0.5, 0, 0]))[0]["phases"]["steady"]
    x, y, z = steady["sources_arcsec"]["alignment"]
    # The second tracker has a fifth of the weight.
    assert 0.03 < x < 0.5 / 5 and max(y, z) < x / 10


def test_the_report_sets_eclipse_apart(tmp_path):
    log, page = tmp_path / "run.mcap", tmp_path / "report.html"
    slow = ["estimator.rate_hz=1", "sensors.gyro.rate_hz=1", "checks=[]"]
    starloop("simulate", "cubesat", "--duration", 5600, *(f"--set={s}" for s in slow), "--out", log)
    phases = json.loads(starloop("report", log, "--out", page, "--json").stdout)["error_budget"][
        "phases"
    ]
    assert list(phases) == ["start", "sunlight", "eclipse"]
    assert 1500 < phases["eclipse"]["duration_s"] < 2300
    for phase in phases.values():
        total = np.sqrt(np.sum(np.square(list(phase["sources_arcsec"].values())), axis=0))
        assert total == pytest.approx(phase["sigma_arcsec"])
        assert len(phase["error_arcsec"]) == 3
    dark, lit = (np.linalg.norm(phases[name]["sigma_arcsec"]) for name in ("eclipse", "sunlight"))
    assert dark > lit
    assert dark == pytest.approx(
        np.linalg.norm(phases["eclipse"]["estimator_sigma_arcsec"]), rel=0.3
    )
    assert "Eclipse z" in page.read_text("utf-8")


def test_the_worst_moment_is_the_end_of_an_outage():
    flight = at_rest(correlated=[{"sigma_arcsec": 3, "tau_s": 20}])
    for topic in ("tracker/st1", "tracker/st2"):
        t = flight.topics[topic]["t"]
        flight.topics[topic] = flight.topics[topic].take((t <= 100) | (t >= 200))
    worst = error_budget(flight)[0]["worst"]
    assert worst["t"] == pytest.approx([200] * 3, abs=0.001)
    assert worst["sources_arcsec"]["gyro noise"] == pytest.approx([ARW * 100**0.5] * 3, rel=0.02)
    assert np.all(worst["sources_arcsec"]["st2 correlated errors"] > 0)


def test_bias_instability_has_its_row(tmp_path):
    out, instability = tmp_path / "run.mcap", "sensors.gyro.bias_instability_deg_per_h=2"
    starloop("simulate", "--duration", 60, "--set", instability, "--out", out)
    done = starloop("report", out, "--out", tmp_path / "report.html", "--json")
    sources = json.loads(done.stdout)["error_budget"]["phases"]["sunlight"]["sources_arcsec"]
    assert min(sources["gyro bias instability"]) > 0.1 and "motion that no gyro sees" not in sources


def compared(*settings, name="demo"):
    """The budget of a flight with the flight estimator's σ, and the report's section."""
    flight = flight_of("estimator.rate_hz=20", *settings, name=name, estimate=True)
    budget = Budget(flight)
    budget.add(Errors.of(flight.topics["attitude"], flight.topics["truth"]))
    return budget.found, budget.section()


@pytest.mark.parametrize(
    "setting",
    [
        'faults=[{sensor="gyro", kind="dropout", start_s=80, duration_s=10}]',
        'faults=[{sensor="gyro", kind="stuck", start_s=80, duration_s=10}]',
        'faults=[{sensor="gyro", kind="loss", start_s=60, duration_s=50}]',
        "sensors.gyro.quantisation_urad=50",
    ],
)
def test_it_agrees_with_the_estimator_whatever_the_gyro_lacks(setting):
    found, section = compared("duration_s=120", "sensors.gyro.rate_hz=20", setting)
    phase = found["phases"]["sunlight"]
    ratios = phase["estimator_sigma_arcsec"] / phase["sigma_arcsec"]
    assert np.all((ratios > 0.5) & (ratios < 2))
    assert phase["difference"] is None and not section.warnings


def test_it_is_not_taken_only_just_after_each_measurement():
    slow = [f"sensors.{name}.{key}" for name in NOISE for key in ("rate_hz=1", "latency_s=0")]
    gyro = "sensors.gyro.rate_hz=20", "sensors.gyro.arw_rad_per_sqrt_s=1e-4"
    found, _ = compared("duration_s=3000", "world.profile=[]", "world.repeat=false", *slow, *gyro)
    phase = found["phases"]["sunlight"]
    assert phase["sigma_arcsec"] == pytest.approx(phase["estimator_sigma_arcsec"], rel=0.05)


def test_a_fault_that_widens_the_estimator_is_placed_and_named():
    fault = 'faults=[{sensor="gyro", kind="bias_step", start_s=80, duration_s=10}]'
    found, section = compared("duration_s=120", fault)
    assert all(79 < one["start_s"] < 110 for one in found["differences"])
    assert "gyro, 80 s: bias_step started." in found["differences"][0]["causes"]
    assert "bias_step" in found["phases"]["sunlight"]["difference"] in section.warnings[0]


def test_errors_that_the_estimator_leaves_out_are_named():
    found, _ = compared(name="alignment")
    assert "estimator.align is false" in found["phases"]["steady"]["difference"]
    found, _ = compared("estimator.align=true", "estimator.kind='mekf15'", name="alignment")
    assert found["phases"]["steady"]["difference"] is None
