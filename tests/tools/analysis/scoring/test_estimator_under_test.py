"""The verdict on a user's estimator, through the commands."""

import csv
import json
import math

import pytest
from harness import starloop
from live import Live
from reports import opened

SCENARIO = """
duration_s = 30
participants = ["fsw"]
estimator.rate_hz = 10
sensors.gyro = { type = "gyro", rate_hz = 10 }
sensors.st = { type = "tracker", output = "quaternion" }
checks = [
    { metric = "attitude_error_rms_arcsec", max = 100 },
    { metric = "attitude_error_max_arcsec", estimate = "fsw", max = 200 },
    { metric = "valid_fraction", estimate = "fsw", min = 0.9 },
    { metric = "participant_silences", max = 0 },
]
"""
ESTIMATORS = """
def copies(run, t):
    run.publish("estimate/fsw", t=t, valid=True, q=run.latest("attitude")["q"])

def hangs(run, t):
    if t < 2.95:
        copies(run, t)

backlog = []

def hoards(run, t):
    backlog.append(run.latest("attitude"))
    while round(10 * t) % 50 == 0 and backlog:
        ours = backlog.pop(0)
        run.publish("estimate/fsw", t=ours["t"], valid=True, q=ours["q"])

def glitches(run, t):
    q = [0.005, 0, 0, 1] if round(10 * t) == 143 else run.latest("attitude")["q"]
    run.publish("estimate/fsw", t=t, valid=True, q=q)
"""


@pytest.fixture
def rig(tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    (tmp_path / "fsw.py").write_text(ESTIMATORS)

    def run(command, function, *words, status):
        words = command, "s.toml", "--participant", f"fsw=fsw.py:{function}", *words
        return starloop(*words, status=status, cwd=tmp_path).stdout

    return run


def statuses(result):
    return [check["status"] for check in result["checks"]]


def test_an_estimator_that_hangs_fails_in_the_run_and_in_its_report(rig, tmp_path):
    result = json.loads(rig("simulate", "hangs", "--out", "run.mcap", "--json", status=1))
    theirs = result["estimates"]["fsw"]
    assert (theirs["valid_ticks"], theirs["due_ticks"], theirs["stopped_s"]) == (30, 301, 2.9)
    assert statuses(result) == ["passed", "failed", "failed", "not_measured"]
    assert "estimate/fsw stopped at 2.9 s" in result["warnings"][0]
    words = "report", "run.mcap", "--out", "run.html", "--json"
    report = json.loads(starloop(*words, cwd=tmp_path).stdout)
    assert report["checks"] == result["checks"]
    assert "fails for estimate/fsw" in report["warnings"][0]


def test_an_estimate_that_comes_late_is_not_valid(rig):
    result = json.loads(rig("simulate", "hoards", "--json", status=1))
    assert result["estimates"]["fsw"]["valid_ticks"] == 1 + 6 * 6
    assert "264 messages of estimate/fsw came late" in result["warnings"][0]
    rig("simulate", "hoards", "--set", "estimates.fsw.latency_s=5", status=0)


def test_a_thinned_recording_is_not_taken_for_a_silent_estimator(rig, tmp_path):
    rig("simulate", "copies", "--out", "run.mcap", "--thin", "attitude,tracker=7", status=0)
    words = "report", "run.mcap", "--out", "run.html", "--json"
    report = json.loads(starloop(*words, cwd=tmp_path).stdout)
    assert report["valid_fraction"] == 1 and "only one in 7" in report["findings"][0]
    assert statuses(report) == ["not_measured", "passed", "passed", "not_measured"]
    assert report["sensors"]["st"]["valid_fraction"] == 1


def test_a_client_that_sends_nan_in_most_ticks_is_not_taken_for_a_slow_one(tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    with Live(tmp_path / "s.toml", "--duration", 2, "--speed", "max") as run:
        for tick in range(21):
            t = run.until("ack/starloop", lambda ack, tick=tick: ack["t"] > tick / 10 - 0.01)["t"]
            q = [0, 0, 0, math.nan if tick % 4 else 1]
            run.send("estimate/fsw", t=t, valid=True, q=q)
            run.send("ack/fsw", t=t)
        theirs = run.result(status=1)["estimates"]["fsw"]
    assert (theirs["valid_ticks"], theirs["due_ticks"]) == (6, 21)


def test_a_campaign_gives_each_estimates_own_figures(rig, tmp_path):
    said = rig("campaign", "glitches", "--runs", 3, "--workers", 1, "--out", "c", status=1)
    summary = json.loads((tmp_path / "c/summary.json").read_text())
    glitch_arcsec = math.degrees(2 * math.atan(0.005)) * 3600
    theirs = summary["cases"][0]["estimates"]["fsw"]
    largest = theirs["metrics"]["attitude_error_max_arcsec"]["max"]
    assert (
        largest == pytest.approx(glitch_arcsec) == max(theirs["ensemble"]["largest_error_arcsec"])
    )
    assert max(summary["cases"][0]["ensemble"]["largest_error_arcsec"]) < 200
    rms = summary["worst"]["estimates"]["fsw"]["attitude_error_rms_arcsec"]
    assert f"The worst run of estimate/fsw has an RMS error of {rms:.3g}″" in said
    first_check = said.split("\n\n")[1].splitlines()[1]
    assert first_check.startswith("attitude_error_max_arcsec of fsw") and "max 200" in first_check
    with (tmp_path / "c/runs.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert max(float(row["estimate/fsw: attitude_error_max_arcsec"]) for row in rows) == largest
    with opened(tmp_path / "c/report.html") as page:
        assert "Error angle of estimate/fsw across the runs" in page.inner_text("main")
