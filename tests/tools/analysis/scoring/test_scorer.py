from xml.etree import ElementTree

import numpy as np
import pytest
from emulation import TUMBLE, scenario_with, truth_of
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Batch
from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.scoring.junit import write_junit
from starloop.tools.analysis.scoring.scope import Scope
from starloop.tools.analysis.scoring.scorer import Scorer
from starloop.tools.analysis.scoring.summary import describe

TRUTH = truth_of(scenario_with(world=TUMBLE))
T = TRUTH["t"]
COV = np.array([[4.0, 1.0, 0.0], [1.0, 9.0, -2.0], [0.0, -2.0, 16.0]])
ERRORS = np.random.default_rng(0).multivariate_normal(np.zeros(3), 2 * COV, len(T))


def estimate(errors=ERRORS, valid=T >= 1, topic="attitude", **matrices):
    q = (Rotation.from_quat(TRUTH["q"]) * Rotation.from_rotvec(errors * ARCSEC)).as_quat()
    q[::2] *= -1
    matrices = matrices or {"cov": COV * ARCSEC**2}
    columns = {key: np.tile(m.ravel(), (len(T), 1)) for key, m in matrices.items() if m is not None}
    return Batch(topic, {"t": T, "seq": TRUTH["seq"], "valid": valid, "q": q, **columns})


def score(batches, *checks):
    sensor, checks = {"type": "sun", "latency_s": 0.25}, [{"max": 1e9, **c} for c in checks]
    scorer = Scorer(scenario_with(sensor, checks=checks), scope=Scope(has_processes=True, speed=1))
    for batch in batches:
        scorer.push(batch)
    return scorer.result()


def values(batches, *checks):
    return [check["value"] for check in score(batches, *checks)["checks"]]


def innovations(name, *rows):
    keys = ("t", "nis", "reason")
    return Batch.from_messages(
        f"innovation/{name}",
        [
            {**dict(zip(keys, r, strict=True)), "dof": 2, "fused": r[2] in ("fused", "started")}
            for r in rows
        ],
    )


def test_the_error_metrics_agree_with_numpy():
    e = ERRORS[200:501]
    expected = {
        "attitude_error_rms_arcsec": np.sqrt(np.mean(e**2)),
        "attitude_error_max_arcsec": np.linalg.norm(e, axis=1).max(),
        "nees_mean": np.mean(np.sum(e @ np.linalg.inv(COV) * e, axis=1)),
        "within_3_sigma": np.mean(np.abs(e) <= [6, 9, 12]),
    }
    checks = [{"metric": metric, "start_s": 2, "end_s": 5} for metric in expected]
    assert values([TRUTH, estimate()], *checks) == pytest.approx(list(expected.values()))
    result = score([TRUTH, estimate()])
    assert result["attitude_error_rms_by_axis_arcsec"] == pytest.approx(
        np.sqrt(np.mean(ERRORS[100:] ** 2, axis=0))
    )
    assert (result["valid_fraction"], result["first_valid_s"]) == (901 / 1001, 1)
    assert result["final_sigma_arcsec"] == pytest.approx([2, 3, 4])


def test_the_result_does_not_depend_on_the_batches_or_their_order():
    pieces = [b.take(slice(i, i + 37)) for i in range(0, 1001, 37) for b in (estimate(), TRUTH)]
    assert score(pieces) == score([TRUTH, estimate()]) == score([estimate(), TRUTH])


def test_an_estimate_between_truths_is_scored_against_their_interpolation():
    sparse = TRUTH.take(slice(None, None, 50))
    assert score([sparse, estimate(0 * ERRORS)])["attitude_error_max_arcsec"] < 1e-6


def test_external_estimates_are_scored_beside_ours_with_whatever_covariance_they_have():
    others = [
        estimate(2 * ERRORS, topic="estimate/inverse", inv_cov=np.linalg.inv(COV) / ARCSEC**2),
        estimate(topic="estimate/bare", cov=None),
        estimate(topic="estimate/negative", cov=-COV),
    ]
    names = "inverse", "bare", "negative", "no"
    checks = [{"metric": "nees_mean", "estimate": n, "start_s": 1} for n in names]
    result = score([TRUTH, estimate(), *others], *checks)
    expected = [pytest.approx(4 * result["nees_mean"]), None, np.inf, None]
    assert [check["value"] for check in result["checks"]] == expected
    assert [check["passed"] for check in result["checks"]] == [True, False, False, False]
    assert "No estimate/no came. The run has attitude, estimate/inverse" in result["warnings"][0]
    assert "estimate/bare" in describe(result)


def test_convergence_counts_from_the_last_bad_tick():
    errors = np.where(((T > 2) & (T < 3.995))[:, None], 100, ERRORS)
    check = {"metric": "convergence_time_s"}
    windows = [check, {**check, "start_s": 3}, {**check, "end_s": 2}, {**check, "end_s": 3}]
    assert values([TRUTH, estimate(errors)], *windows) == [4, 1, 1, np.inf]
    assert not score([TRUTH, estimate(valid=T < 9)], check)["passed"]


def test_nis_is_of_the_fused_measurements():
    batches = [
        innovations("it", (1, 2.0, "fused"), (2, 900.0, "outlier"), (3, 4.0, "fused")),
        innovations("other", (1, 9.0, "fused"), (2, 900.0, "started")),
    ]
    check = {"metric": "nis_mean"}
    checks = check, {**check, "sensor": "it"}, {**check, "start_s": 2}
    assert values(batches, *checks) == [5, 3, 4]
    assert score(batches)["sensors"]["it"]["outcomes"] == {"fused": 2, "outlier": 1}


def test_a_fault_is_detected_by_the_estimator_and_not_by_its_announcement():
    events = [
        {"t": t, "name": name, "source": source}
        for t, name, source in [
            (1, "fault_started", "it"),
            (2, "stale", "other"),
            (3, "stuck", "it"),
        ]
    ]
    batches = [Batch.from_messages("event", events), innovations("it", (5, 900.0, "outlier"))]
    checks = [{"metric": "detection_time_s", "sensor": "it", "start_s": t} for t in (1, 4, 6)]
    assert values(batches, {"metric": "detection_time_s"}, *checks) == [2, 2, 1.25, None]


def test_overruns_add_up_over_processes_and_restarts():
    def health(name, *rows):
        reports = [{"t": t, "pid": pid, "overruns": count} for t, pid, count in rows]
        return Batch.from_messages(f"health/{name}", reports)

    batches = [health("a", (1, 7, 2), (2, 7, 5), (3, 8, 1)), health("b", (1, 9, 4), (3, 9, 4))]
    assert values(batches, {"metric": "overruns"}, {"metric": "overruns", "start_s": 2}) == [10, 4]


def test_junit_and_the_summary_keep_a_checks_name_as_text(tmp_path):
    checks = [
        {"metric": "valid_fraction", "min": 0.95, "name": "<b>&\x1b[31m"},
        {"metric": "valid_fraction", "min": 0.9},
    ]
    result = score([TRUTH, estimate()], *checks)
    write_junit(result, tmp_path / "checks.xml")
    suite = ElementTree.parse(tmp_path / "checks.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures")) == ("2", "1")
    assert suite[0].get("name") == "<b>&?[31m"
    assert "below the minimum of 0.95" in suite[0].find("failure").get("message")
    assert suite[1].find("failure") is None
    assert "\x1b" not in describe(result)


def test_a_check_can_take_one_axis_or_the_largest_3_sigma():
    e = ERRORS[100:]
    expected = [np.sqrt(np.mean(e[:, 1] ** 2)), np.abs(e[:, 0]).max(), 3 * 3, 3 * 4]
    checks = [
        {"metric": "attitude_error_rms_arcsec", "axis": "y"},
        {"metric": "attitude_error_max_arcsec", "axis": "x"},
        {"metric": "attitude_3_sigma_max_arcsec", "axis": "y"},
        {"metric": "attitude_3_sigma_max_arcsec"},
    ]
    assert values([TRUTH, estimate()], *checks) == pytest.approx(expected)
    assert values([estimate()], *checks) == [None, None, pytest.approx(9), pytest.approx(12)]


def test_a_breakdown_fails_the_run_and_each_check_whose_window_it_cut_short():
    fields = {"seq": 0, "level": "error", "source": "launcher", "text": "It broke"}
    names = {3.0: "participant_silent", 6.0: "failed"}
    events = Batch.from_messages("event", [{"t": t, "name": n, **fields} for t, n in names.items()])
    checks = [{"metric": "valid_fraction", "end_s": 5}, {"metric": "participant_silences"}]
    result = score([TRUTH, estimate(), events], *checks)
    assert [(c["value"], c["passed"]) for c in result["checks"]] == [(401 / 501, True), (1, False)]
    assert not score([TRUTH, estimate(), events])["passed"]


def test_the_cause_of_a_breakdown_is_told_after_any_number_of_warnings():
    said = [("inconsistent", "warning", f"sensor {name} is off") for name in "abcdefghijkl"]
    events = [
        {"t": 1.0, "seq": 0, "source": "estimator", "name": name, "level": level, "text": text}
        for name, level, text in [*said, ("failed", "error", "It broke")]
    ]
    warnings = score([TRUTH, estimate(), Batch.from_messages("event", events)])["warnings"]
    assert len(warnings) < len(said) and "failed at 1 s: It broke." in warnings


def test_a_window_can_repeat():
    window, rows = {"start_s": 2, "end_s": 2.5, "every_s": 3}, np.r_[200:251, 500:551, 800:851]
    checks = [{"metric": m, **window} for m in ("attitude_error_rms_arcsec", "rate_max_deg_per_s")]
    rate = np.degrees(np.linalg.norm(TRUTH["rate"][rows], axis=1).max())
    expected = [np.sqrt(np.mean(ERRORS[rows] ** 2)), rate]
    assert values([TRUTH, estimate()], *checks) == pytest.approx(expected)
