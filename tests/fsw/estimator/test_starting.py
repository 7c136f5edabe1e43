"""It starts, it recovers, and it raises no false alarm."""

import itertools
import json

import pytest
from estimation import Run, shipped
from telemetry_files import invoke

from starloop.fsw.emulators import emulator_of
from starloop.fsw.estimator.io.configure import configured
from starloop.fsw.jit.block import words_of
from starloop.fsw.scenario import parse_scenario

NO_SUN = 'faults=[{sensor="sun", kind="dropout", start_s=0}]'
CLEAN = ["alignment", "cubesat", "demo", "directions", "euve", "sentinel2", "slews", "taste"]


def names(run):
    return [name for name, _ in run.events("estimator")]


@pytest.mark.parametrize("name", CLEAN)
def test_clean_data_raises_no_alarm(name):
    for seed in range(2):
        assert not {"anomaly", "inconsistent"} & set(names(Run(shipped(name, seed=seed))))


@pytest.mark.parametrize("seed", range(20))
def test_a_cubesat_starts_with_nothing_calibrated(seed):
    rough = "sensors.mag.bias_sigma_nt=8000", "sensors.gyro.bias_sigma_deg_per_h=1000"
    run = Run(shipped("cubesat", *rough, seed=seed))
    assert run.attitude["valid"].mean() > 0.7
    assert run.worst_arcsec(6000) < 3600


def test_a_magnetometers_scale_errors_are_found():
    scenario = shipped("cubesat", "sensors.mag.scale_sigma_ppm=30000")
    found, truth = Run(scenario)["scale/mag"], emulator_of(scenario, "mag").true_errors["scale"]
    assert (found["sigma"][-1] < 1e-3).all()
    assert (abs(found["scale"][-1] - truth) < 4 * found["sigma"][-1]).all()


def test_a_run_that_cannot_start_says_why():
    settings = f"--set={NO_SUN}", "--set=sensors.gyro.bias_sigma_deg_per_h=1800", "--set=checks=[]"
    words = "simulate", "cubesat", "--duration", 400, *settings
    result = json.loads(invoke(*words, "--json"))
    assert result["valid_fraction"] == 0
    assert any("sensors.gyro.bias_sigma_deg_per_h" in text for text in result["warnings"])
    assert "sensors.gyro.bias_sigma_deg_per_h" in invoke(*words)


def test_the_summary_and_the_report_show_what_is_inconsistent(tmp_path):
    words = "simulate", "--duration", 20, "--set=sensors.st2.true_misalignment_arcsec=[700,0,0]"
    summary = invoke(*words, "--set=checks=[]", "--out", tmp_path / "run.mcap")
    invoke("report", tmp_path / "run.mcap", "--out", tmp_path / "run.html")
    assert "sensors.st2.mount" in summary
    assert "sensors.st2.mount" in (tmp_path / "run.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("rate_hz", "spin"), [*itertools.product([0.1, 0.5, 10], [0, 3])])
def test_a_jump_of_a_tracker_costs_few_restarts(rate_hz, spin):
    for size, start_s in itertools.product([100, 2e4, 648000], [0, 3, 50]):
        fault = {"sensor": "st", "kind": "misalignment_step", "start_s": start_s, "duration_s": 20}
        run = Run(parse_scenario({
            "duration_s": 400,
            "estimator": {"rate_hz": 1},
            "world": {"profile": [{"mode": "spin", "rate_deg_per_s": [0.6 * spin, 0.8 * spin, 0]}]},
            "sensors": {
                "gyro": {"type": "gyro", "rate_hz": 1},
                "st": {"type": "tracker", "output": "quaternion", "rate_hz": rate_hz},
            },
            "faults": [fault | {"size_arcsec": [0.6 * size, 0, 0.8 * size]}],
        }))  # fmt: skip
        assert names(run).count("restarted") <= 4
        assert run.attitude["valid"][300:].all()
        assert run.nees(300).max() < 30.7


def test_memory_is_sized_for_the_scenario():
    small, large = (
        words_of(configured(shipped("demo", f"estimator.max_delay_s={s}"))).nbytes for s in (0.5, 5)
    )
    assert small < 5e6 < large
