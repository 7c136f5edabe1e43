"""No metric passes without evidence, and no key of a check is ignored in silence."""

import functools
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import pytest

from starloop.bus.batch import Batch
from starloop.bus.errors import InputError
from starloop.fsw.runtime.commands import acceptance
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.scenario import parse_scenario
from starloop.fsw.scenario.checks import METRIC_KEYS, Check
from starloop.tools.analysis.scoring.junit import write_junit
from starloop.tools.analysis.scoring.metrics import MEASURES
from starloop.tools.analysis.scoring.scope import Scope
from starloop.tools.analysis.scoring.scorer import Scorer
from starloop.tools.analysis.scoring.summary import describe

TABLES = {
    "duration_s": 60,
    "estimator": {"rate_hz": 10},
    "world": {"initial_rate_deg_per_s": [0.5, 0.2, -0.3], "inertia_kg_m2": [1, 2, 2.5]},
    "sensors": {
        "gyro": {"type": "gyro", "rate_hz": 10},
        "st": {"type": "tracker", "output": "quaternion"},
        "st2": {"type": "tracker", "output": "quaternion", "mount": [1, 0, 0, 1]},
    },
    "actuators": {
        "rw": {"type": "wheel", "initial_momentum_nms": 0.01, "coulomb_friction_nm": 1e-5},
        "rw2": {"type": "wheel", "initial_momentum_nms": 0.02, "coulomb_friction_nm": 1e-5},
    },
    "faults": [{"sensor": "st", "kind": "dropout", "start_s": 57.5, "duration_s": 1}],
}
REAL_TIME = Scope(has_processes=True, speed=1.0)
STOPS_S = 30, 56


class Row(NamedTuple):
    """Limits that the run keeps, limits that it breaks, and the topics that the metric needs."""

    kept: dict
    broken: dict
    topics: tuple


ESTIMATE = ("attitude", "truth")
ROWS = {
    "attitude_error_rms_arcsec": Row({"max": 20}, {"max": 0.1}, ESTIMATE),
    "attitude_error_max_arcsec": Row({"max": 200}, {"max": 1}, ESTIMATE),
    "attitude_3_sigma_max_arcsec": Row({"max": 200}, {"max": 1}, ("attitude",)),
    "nees_mean": Row({"max": 20}, {"max": 0.1}, ESTIMATE),
    "within_3_sigma": Row({"min": 0.5}, {"max": 0.5}, ESTIMATE),
    "convergence_time_s": Row({"max": 30}, {"min": 30}, ESTIMATE),
    "valid_fraction": Row({"min": 0.99}, {"max": 0.5}, ("attitude",)),
    "longest_outage_s": Row({"max": 2}, {"max": 0.5, "sensor": "st"}, ("attitude",)),
    "nis_mean": Row({"max": 20}, {"max": 0.1}, ("innovation",)),
    "detection_time_s": Row({"max": 1, "start_s": 57.5}, {"max": 0.1, "start_s": 57.5}, ("event",)),
    "overruns": Row({"max": 100}, {"max": 0}, ("health", "health/estimator")),
    "process_restarts": Row({"max": 1}, {"max": 0}, ("health/launcher",)),
    "participant_silences": Row({"max": 1}, {"max": 0}, ("estimate",)),
    "rate_max_deg_per_s": Row({"max": 5}, {"max": 0.1}, ("truth",)),
    "pointing_error_max_arcsec": Row({"max": 7e5}, {"max": 1}, ("truth",)),
    "wheel_momentum_max_nms": Row({"max": 1}, {"max": 0.015}, ("wheel", "wheel/rw")),
}


@functools.cache
def flown():
    """A simulation, with what a real-time run and an estimator under test would add to it."""
    blocks = [batch for block in simulate(parse_scenario(TABLES)) for batch in block]
    topics = {b.topic: Batch.join([c for c in blocks if c.topic == b.topic]) for b in blocks}
    ours, late = topics["attitude"], np.maximum(np.arange(601) - 1, 0)
    theirs = {"q": ours["q"][late], "cov": 4 * ours["cov"], "valid": ours["seq"] % 100 != 50}
    stoppages = [
        {"t": t, "name": name, "source": source, "level": "info", "text": ""}
        for t, name, source in [
            (10, "process_died", "st2"),
            (11, "process_restarted", "st2"),
            (10, "participant_silent", "fsw"),
            (11, "participant_back", "fsw"),
        ]
    ]
    reports = [{"t": t, "pid": 1, "overruns": t // 2} for t in range(61)]
    return [
        *topics.values(),
        Batch("estimate/fsw", ours.columns | theirs),
        Batch.from_messages("event", stoppages),
        *(Batch.from_messages(f"health/{name}", reports) for name in ("launcher", "estimator")),
    ]


def until(stop_s, topic=""):
    """The run, with the topics that start so cut off."""
    return [b.take(b["t"] < stop_s) if b.topic.startswith(topic) else b for b in flown()]


def scored(*checks, batches=None, scope=REAL_TIME, **tables):
    scorer = Scorer(parse_scenario(TABLES | tables | {"checks": list(checks)}), scope=scope)
    for batch in flown() if batches is None else batches:
        scorer.push(batch)
    return scorer.result()


def verdict(metric, keys, **how):
    result = scored({"metric": metric, **keys}, **how)
    (check,) = result["checks"]
    assert result["passed"] == check["passed"] == (check["status"] == "passed")
    return check


def test_every_metric_has_its_row():
    assert set(ROWS) == set(METRIC_KEYS) == set(MEASURES)


@pytest.mark.parametrize("metric", ROWS)
def test_it_passes_a_run_that_keeps_it_and_fails_one_that_breaks_it(metric):
    assert verdict(metric, ROWS[metric].kept)["status"] == "passed"
    broken = verdict(metric, ROWS[metric].broken)
    assert broken["status"] == "failed" and "imum of" in broken["reason"]


@pytest.mark.parametrize("metric", ROWS)
def test_it_fails_without_data(metric):
    for topic in (t for t in ROWS[metric].topics if t != "health/estimator"):
        assert verdict(metric, ROWS[metric].kept, batches=until(-1, topic))["status"] == "failed"


@pytest.mark.parametrize("stop_s", STOPS_S)
@pytest.mark.parametrize("metric", ROWS)
def test_it_fails_if_its_data_stops_early(metric, stop_s):
    for topic in ROWS[metric].topics:
        check = verdict(metric, ROWS[metric].kept, batches=until(stop_s, topic))
        assert check["status"] == "failed", (topic, check)


@pytest.mark.parametrize("metric", ROWS)
def test_it_is_not_reached_if_the_whole_run_is_cut_short(metric):
    assert verdict(metric, ROWS[metric].kept, batches=until(30))["status"] == "not_reached"


@pytest.mark.parametrize("stop_s", STOPS_S)
@pytest.mark.parametrize("metric", [m for m in ROWS if "estimate" in METRIC_KEYS[m]])
def test_an_estimate_that_ends_invalid_or_silent_fails_while_ours_goes_on(metric, stop_s):
    *others, ours = sorted(flown(), key=lambda batch: batch.topic == "attitude")
    keys = ROWS[metric].kept | {"estimate": "mine"}
    early = ours["t"] < stop_s
    for columns, status in [
        (ours.columns, "passed"),
        (ours.take(early).columns, "failed"),
        (ours.columns | {"valid": early}, "failed"),
    ]:
        batches = [*others, ours, Batch("estimate/mine", columns)]
        assert verdict(metric, keys, batches=batches)["status"] == status


def test_a_long_outage_fails_a_metric_unless_the_check_allows_for_it():
    gapped = [
        Batch(b.topic, b.columns | {"valid": (b["t"] < 10) | (b["t"] >= 30)})
        if b.topic == "attitude"
        else b
        for b in flown()
    ]
    check = verdict("nees_mean", {"max": 20}, batches=gapped)
    assert check["coverage"] == 401 / 601 and "only 66.7% of its window" in check["reason"]
    assert verdict("nees_mean", {"max": 20, "min_coverage": 0.6}, batches=gapped)["passed"]
    assert verdict("longest_outage_s", {"max": 30}, batches=gapped)["value"] == pytest.approx(20)


def test_one_repeat_without_data_is_not_hidden_by_the_others():
    holed = [b.take((b["t"] < 20) | (b["t"] > 22)) if b.topic == "attitude" else b for b in flown()]
    check = verdict("nees_mean", {"max": 20, "end_s": 2, "every_s": 4}, batches=holed)
    assert check["coverage"] == 0 and "one repeat" in check["reason"]


def test_a_covariance_that_is_at_times_not_positive_keeps_no_limit():
    *others, ours = sorted(flown(), key=lambda batch: batch.topic == "attitude")
    signs = np.where(ours["seq"] % 20 == 7, -1, 1)[:, None]
    batches = [*others, Batch("attitude", ours.columns | {"cov": signs * ours["cov"]})]
    assert verdict("attitude_3_sigma_max_arcsec", {"max": 200}, batches=batches)["value"] == np.inf
    assert verdict("within_3_sigma", {"min": 0.5}, batches=batches)["value"] <= 571 / 601


@pytest.mark.parametrize("metric", ROWS)
def test_a_recording_that_has_thinned_its_topic_cannot_pass_it(metric):
    family = ROWS[metric].topics[0]
    topic = next(batch.topic for batch in flown() if batch.topic.startswith(family))
    scope = Scope(has_processes=True, speed=1.0, one_in={topic: 5})
    assert verdict(metric, ROWS[metric].kept, scope=scope)["status"] == "not_measured"


def test_a_stated_rate_makes_a_slower_estimator_miss_ticks():
    slow = [b.take(slice(0, None, 2)) if b.topic == "estimate/fsw" else b for b in flown()]
    keys = {"estimate": "fsw", "min": 0.9}
    assert verdict("valid_fraction", keys, batches=slow)["value"] == 295 / 301
    stated = {"fsw": {"rate_hz": 10}}
    assert verdict("valid_fraction", keys, batches=slow, estimates=stated)["value"] == 295 / 601


def test_a_stated_latency_excuses_the_end_of_a_run():
    keys, late = {"estimate": "fsw", "max": 1e4}, until(58, "estimate")
    assert not verdict("attitude_error_max_arcsec", keys, batches=late)["passed"]
    stated = {"fsw": {"latency_s": 2}}
    assert verdict("attitude_error_max_arcsec", keys, batches=late, estimates=stated)["passed"]


def test_a_stop_command_ends_an_open_window_but_not_a_stated_one():
    stop = Batch.from_messages("event", [{"t": 30, **acceptance({"name": "stop", "id": "1"})}])
    checks = ({"metric": "nees_mean", "max": 20, **keys} for keys in ({}, {"end_s": 40}))
    result = scored(*checks, batches=[*until(30), stop])
    assert [check["status"] for check in result["checks"]] == ["passed", "not_reached"]


def test_a_stoppage_that_began_before_the_window_counts_in_it():
    assert not verdict("participant_silences", {"max": 0, "start_s": 10.5})["passed"]
    assert verdict("participant_silences", {"max": 0, "start_s": 11.5})["passed"]


# A value for each key that changes the result of any metric which takes it.
KEYS = {
    "start_s": {"start_s": 45},
    "end_s": {"end_s": 5},
    "every_s": {"end_s": 5, "every_s": 9},
    "min_coverage": {"min_coverage": 0.01},
    "estimate": {"estimate": "fsw"},
    "sensor": {"sensor": "st"},
    "axis": {"axis": "x"},
    "threshold_arcsec": {"threshold_arcsec": 1},
    "target_q": {"target_q": [1, 0, 0, 0]},
}


def test_every_key_has_its_row():
    assert {*KEYS, "metric", "name", "min", "max"} == set(Check.model_fields)


@pytest.mark.parametrize("metric", ROWS)
@pytest.mark.parametrize("key", KEYS)
def test_a_key_has_an_effect_or_else_is_named_and_fails_the_check(key, metric):
    keys = {"max": 1e9} | ({"sensor": "rw"} if key == "sensor" and "wheel" in metric else KEYS[key])
    try:
        scenario = parse_scenario(TABLES | {"checks": [{"metric": metric, **keys}]})
    except InputError as error:
        assert key in str(error) and key not in METRIC_KEYS[metric]
        return
    batches = [b.take((b["t"] < 20) | (b["t"] > 40) | (key == "sensor")) for b in flown()]
    if key == "sensor" and metric == "detection_time_s":
        keys["sensor"] = "st2"
    without = {name: value for name, value in keys.items() if name != key}
    changed, usual = (verdict(metric, k, batches=batches) for k in (keys, without))
    if warnings := scenario.idle_key_warnings():
        assert [text.split()[0] for text in warnings] == [f"checks[0].{key}"]
        assert changed["status"] == "failed" and changed["reason"].startswith(f"{key} has no")
    else:
        figures = "value", "status", "coverage"
        assert [changed[name] for name in figures] != [usual[name] for name in figures]


def test_a_key_is_idle_even_at_its_default_and_a_check_has_one_subject():
    assert not verdict("nees_mean", {"max": 20, "threshold_arcsec": 30})["passed"]
    both = verdict("valid_fraction", {"min": 0.5, "sensor": "st", "estimate": "fsw"})
    assert both["reason"].startswith("estimate has no effect")


@pytest.mark.parametrize(
    ("scope", "unmeasured"),
    [
        (Scope(), ["overruns", "process_restarts", "participant_silences"]),
        (Scope(has_processes=True), ["overruns", "participant_silences"]),
    ],
    ids=["simulate", "lockstep"],
)
def test_what_a_run_cannot_measure_is_skipped_and_not_passed(tmp_path, scope, unmeasured):
    result = scored(*({"metric": m, "name": m, **row.kept} for m, row in ROWS.items()), scope=scope)
    assert result["passed"]
    assert [c["name"] for c in result["checks"] if not c["passed"]] == unmeasured
    assert f"{len(ROWS) - len(unmeasured)} of {len(ROWS)} checks passed;" in describe(result)
    write_junit(result, tmp_path / "checks.xml")
    suite = ElementTree.parse(tmp_path / "checks.xml").find("testsuite")
    assert [case.get("name") for case in suite.findall("testcase[skipped]")] == unmeasured
    assert (suite.get("skipped"), suite.get("failures")) == (str(len(unmeasured)), "0")
    assert suite.get("errors") == "0"
    result = scored({"metric": "overruns", "max": 99}, scope=scope)
    assert not result["passed"]
    write_junit(result, tmp_path / "checks.xml")
    assert ElementTree.parse(tmp_path / "checks.xml").getroot().get("errors") == "1"


def test_checks_beyond_the_run_stand_apart_from_failures(tmp_path):
    checks = [
        {"name": "sound", "metric": "nees_mean", "max": 20},
        {"name": "later", "metric": "nees_mean", "start_s": 70, "max": 20},
        {"name": "partly", "metric": "attitude_error_max_arcsec", "end_s": 70, "max": 200},
        {"name": "broken", "metric": "attitude_error_max_arcsec", "end_s": 70, "max": 1},
        {"name": "missed", "metric": "detection_time_s", "sensor": "st2", "end_s": 70, "max": 9},
    ]
    result = scored(*checks)
    statuses = [check["status"] for check in result["checks"]]
    assert statuses == ["passed", "not_reached", "not_reached", "failed", "failed"]
    text = describe(result)
    assert text.index("broken") < text.index("sound") < text.index("“later”, “partly”")
    write_junit(result, tmp_path / "checks.xml")
    suite = ElementTree.parse(tmp_path / "checks.xml").getroot()
    assert (suite.get("failures"), suite.get("errors")) == ("2", "2")


@pytest.mark.parametrize(
    "keys",
    [
        {"metric": "nees_mean", "start_s": 60, "max": 99},
        {"metric": "detection_time_s", "start_s": 59.5, "max": 2},
        {"metric": "convergence_time_s", "start_s": 55, "threshold_arcsec": 0.01, "max": 9},
    ],
    ids=["one tick", "still in time to detect", "still in time to converge"],
)
def test_a_window_that_has_only_just_begun_gives_no_verdict(keys):
    assert scored(keys)["checks"][0]["status"] == "not_reached"


def test_a_sensor_that_was_blinded_already_does_not_detect_another_ones_fault():
    faults = [
        {"sensor": "st2", "kind": "blinding", "start_s": 5},
        {"sensor": "st", "kind": "bias_step", "start_s": 30, "size_arcsec": 0.001},
    ]
    batches = [b for block in simulate(parse_scenario(TABLES | {"faults": faults})) for b in block]
    checks = ({"metric": "detection_time_s", "start_s": t, "max": 1} for t in (5, 30))
    assert [check["value"] for check in scored(*checks, batches=batches)["checks"]] == [0, None]
