"""The filters and banks side by side, on the same sensor data."""

import math
from collections.abc import Iterator
from typing import Any, Final

import numpy as np

from starloop.fsw.runtime.inline import run_inline
from starloop.fsw.runtime.parts import estimator_part, parts_of, refuse_absent, table
from starloop.fsw.scenario import Scenario
from starloop.fsw.scenario.checks import Check
from starloop.tools.analysis.scoring.scorer import Scorer

VARIANTS: Final[dict[str, dict[str, Any]]] = {
    **{kind: {"kind": kind} for kind in ("mekf6", "mekf9", "mekf15", "mmae", "imm")},
    "imm as in the paper": {"kind": "imm", "mixing": "outputs", "transition": "paper"},
    "imm, identify_noise": {"kind": "imm", "identify_noise": True},
}
_METRICS: Final = ("attitude_error_rms_arcsec", "nees_mean")


def scored_from_s(scenario: Scenario) -> float:
    """Where the scenario's own check of the RMS error starts; 0 if it has none."""
    return next((c.start_s for c in scenario.checks if c.metric == _METRICS[0]), 0.0)


def run_variants(scenario: Scenario, names: list[str]) -> dict[str, dict[str, Any]]:
    """One seed: each variant's error, NEES, restarts and last identified angle random walk."""
    start_s = scored_from_s(scenario)
    checks = [Check(metric=metric, start_s=start_s, min=0.0) for metric in _METRICS]
    scenario = scenario.model_copy(update={"checks": checks})
    parts = [part for part in parts_of(scenario).values() if part.name != "estimator"]
    refuse_absent(table(*parts), takes_code=False)
    for name in names:
        options = scenario.estimator.model_copy(update={"identify_noise": False, **VARIANTS[name]})
        parts.append(estimator_part(scenario.model_copy(update={"estimator": options}), f"/{name}"))
    scorers, arw = {name: Scorer(scenario) for name in names}, dict.fromkeys(names, math.nan)
    for outputs in run_inline(scenario, table(*parts)):
        for name, scorer in scorers.items():
            for batch in [*outputs["world"], *outputs[f"/{name}"]]:  # no sensor's name has a slash
                scorer.push(batch)
                if batch.topic == "noise":
                    arw[name] = batch["arw"][-1]
    rows = {}
    for name, scorer in scorers.items():
        result = scorer.result()
        values = {
            c["metric"]: math.nan if c["value"] is None else c["value"] for c in result["checks"]
        }
        rows[name] = {**values, "restarts": result["events"].get("restarted", 0), "arw": arw[name]}
    return rows


def each_seed(scenario: Scenario, seeds: int, names: list[str]) -> Iterator[dict[str, Any]]:
    for seed in range(scenario.seed, scenario.seed + seeds):
        yield run_variants(scenario.model_copy(update={"seed": seed}), names)


def pooled(runs: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """For each variant, its figures over all seeds."""
    table = {}
    for name in runs[0]:
        error, nees, restarts, arw = np.array([list(run[name].values()) for run in runs]).T
        table[name] = {
            "attitude_error_rms_arcsec": math.sqrt(np.mean(error**2)),
            "nees_mean": float(nees.mean()),
            "restarts_per_run": float(restarts.mean()),
            "arw_range_rad_per_sqrt_s": None if np.isnan(arw).any() else [arw.min(), arw.max()],
        }
    return table
