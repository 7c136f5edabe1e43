"""The shipped CubeSat with its example controller, and the metrics of control."""

import json

import numpy as np
import pytest
from emulation import scenario_with
from harness import ROOT, starloop

from starloop.fsw.runtime.inline import simulate
from starloop.tools.analysis.scoring.scorer import Scorer

CONTROLLER = f"controller={ROOT}/docs/examples/cubesat_controller.py:Controller"


def failed(*settings, status):
    words = "simulate", "cubesat_control", "--participant", CONTROLLER, "--json", *settings
    checks = json.loads(starloop(*words, status=status).stdout)["checks"]
    return [check["name"] for check in checks if not check["passed"]]


def test_it_detumbles_points_and_dumps_momentum():
    assert failed(status=0) == []


def test_without_magnetorquers_the_momentum_stays():
    faults = ", ".join(f'{{sensor="mtq_{a}", kind="dropout", start_s=400}}' for a in "xyz")
    assert failed("--duration", 3010, "--set", f"faults=[{faults}]", status=1) == [
        "momentum dumped"
    ]


def test_the_metrics_of_a_steady_spin():
    checks = [
        {"metric": "rate_max_deg_per_s"},
        {"metric": "pointing_error_max_arcsec", "end_s": 4},
        {"metric": "pointing_error_max_arcsec", "target_q": [0, 0, -3, 0], "start_s": 5},
        {"metric": "wheel_momentum_max_nms"},
        {"metric": "wheel_momentum_max_nms", "sensor": "slow"},
        {"metric": "rate_max_deg_per_s", "start_s": 99},
    ]
    wheels = {"slow": 0.01, "fast": -0.02}
    scenario = scenario_with(
        world={"initial_rate_deg_per_s": [0, 0, 2], "gravity_gradient": False},
        actuators={
            name: {"type": "wheel", "initial_momentum_nms": h} for name, h in wheels.items()
        },
        checks=[check | {"max": 1} for check in checks],
    )
    scorer = Scorer(scenario)
    for block in simulate(scenario, estimate=False, block_s=3):
        for batch in block:
            scorer.push(batch)
    *values, none = (check["value"] for check in scorer.result()["checks"])
    assert np.array(values) == pytest.approx([2, 8 * 3600, 170 * 3600, 0.02, 0.01])
    assert none is None
