"""Whole reports: their numbers, their warnings, and how they draw in a real browser."""

import base64
import html
import json
import re

import numpy as np
import pytest
from flights import assert_chi2, flight_of, import_sentinel2, record
from harness import starloop
from reports import opened

from starloop.fsw.units import DEG_PER_H
from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.report.document import write_report


class Report:
    """A flight's report, read back from its file."""

    def __init__(self, flight, folder):
        self.path = folder / "report.html"
        self.result = write_report(flight, self.path, "a flight")
        self.body = self.path.read_text(encoding="utf-8").partition("</main>")[0]
        figures = re.findall(r"<figcaption>(.*?)</figcaption>.*?json\">(.*?)</script>", self.body)
        self.charts = {html.unescape(title): json.loads(data)["data"] for title, data in figures}

    def curve(self, title, name):
        traces = next(traces for found, traces in self.charts.items() if found.startswith(title))
        trace = next(trace for trace in traces if trace["name"] == name)
        return [np.frombuffer(base64.b64decode(trace[a]["bdata"]), trace[a]["dtype"]) for a in "xy"]


def without(flight, *topics):
    kept = {n: batch for n, batch in flight.topics.items() if n.partition("/")[0] not in topics}
    return Flight(flight.scenario, kept)


@pytest.fixture(scope="module")
def flight():
    return flight_of("duration_s=200", estimate=True)


@pytest.fixture(scope="module")
def report(flight, tmp_path_factory):
    return Report(flight, tmp_path_factory.mktemp("report"))


def test_a_healthy_run_has_no_warnings(report):
    assert report.result["warnings"] == []


def test_calibration_that_the_motion_cannot_give_has_no_number(report):
    # By 200 s the demo has slewed about x and y, but not z.
    assert re.findall(r"(\w+): too little motion", report.body) == ["z", "xz", "yz"]


def test_the_plotted_error_is_the_scorers(report):
    _, angle = report.curve("Error angle of attitude", "error")
    assert np.nanmax(angle) == pytest.approx(report.result["attitude_error_max_arcsec"], rel=1e-6)


def test_taste_is_drawn_over_its_distribution(report):
    seen, expected = (report.curve("st1: TASTE", name)[1] for name in ("seen", "χ²(2N−3)"))
    filled = expected > 5
    assert_chi2(np.sum((seen[:-1] - expected)[filled] ** 2 / expected[filled]), filled.sum())


def test_the_allan_deviation_is_the_gyros_noise_though_the_body_slews(report):
    for axis in "xyz":
        tau, deviation = report.curve("gyro: Allan deviation", axis)
        ratio = deviation * DEG_PER_H / (3e-6 / np.sqrt(tau))
        assert np.all(np.abs(ratio - 1) < 4 * np.sqrt(tau / 200))


@pytest.mark.parametrize(
    ("setting", "warnings"),
    [
        ("sensors.st1.true_misalignment_arcsec=[4,0,0]", ["inconsistent at", "st1"]),
        ('faults=[{sensor="gyro",kind="noise_growth",factor=2}]', ["gyro is noisier"]),
        ('faults=[{sensor="st1",kind="noise_growth",factor=1.5}]', ["times as noisy"]),
        ('faults=[{sensor="st2",kind="dropout",start_s=40}]', ["st2 goes 20.1 s without"]),
        ('faults=[{sensor="st2",kind="bias_step",start_s=30}]', ["refused 50% of", "1 rejected"]),
        ('faults=[{sensor="st2",kind="dropout"}]', ["st2 has no samples"]),
        ("sensors.st1.max_stars=1", ["st1 has no valid samples"]),
        ('checks=[{metric="nees_mean",max=0}]', ["“nees_mean” fails"]),
    ],
)
def test_trouble_is_named_at_the_top(setting, warnings, tmp_path):
    report = Report(flight_of("duration_s=60", setting, estimate=True), tmp_path)
    opening = report.body.partition('id="summary"')[2].partition("</section>")[0]
    assert [warning for warning in warnings if warning not in opening] == []


@pytest.mark.parametrize(
    ("topics", "said", "absent"),
    [
        (["truth"], "no truth", "Error of attitude about x"),
        (["attitude", "innovation", "calibration"], "no estimate", "Weight of each filter"),
        (["gyro"], "the smoother does without it", "gyro: Allan deviation"),
        (["gyro", "tracker", "truth"], "st1 has no samples", "gyro: Allan deviation"),
    ],
)
def test_what_is_missing_is_said_and_not_drawn(flight, report, topics, said, absent, tmp_path):
    partial = Report(without(flight, *topics), tmp_path)
    assert said in partial.body and said not in report.body
    assert absent in report.charts.keys() - partial.charts.keys()


@pytest.mark.parametrize("name", ["demo", "cubesat", "euve", "directions"])
@pytest.mark.parametrize("duration_s", [0.01, 1, 30])
def test_any_sensors_and_any_length_give_a_report_without_nan(name, duration_s, tmp_path):
    report = Report(flight_of(f"duration_s={duration_s}", name=name, estimate=True), tmp_path)
    assert "Coverage" in report.body
    assert not re.search(r"\b(nan|None)\b", re.sub(r"<script.*?</script>", "", report.body))


def test_a_browser_draws_every_chart_and_keeps_names_as_text(tmp_path):
    name, out = "<b>a&amp;<img>", tmp_path / "report.html"
    flight = flight_of("duration_s=20", f"sensors.{name}.type=sun", estimate=True)
    starloop("report", record(flight, tmp_path / "run.mcap"), "--out", out)
    with opened(out) as page:
        figures = page.locator("figure")
        assert figures.count() == figures.filter(has=page.locator(".trace path")).count() > 20
        assert name in page.locator(".ytick text").all_text_contents()
        assert name in page.locator("td").all_text_contents()
        assert page.locator("img, b").count() == 0

        plot = page.locator(".nsewdrag").first
        plot.scroll_into_view_if_needed()
        box = plot.bounding_box()
        middle = box["y"] + box["height"] / 2
        page.mouse.move(box["x"] + box["width"] / 2, middle)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] * 0.9, middle, steps=3)
        page.mouse.up()
        page.wait_for_function("() => timed.every((plot) => plot.layout.xaxis.range[0] > 5)")


def test_a_live_run_has_its_timing_and_is_not_overwritten(tmp_path):
    log, out = tmp_path / "run.mcap", tmp_path / "report.html"
    starloop("run", "--duration", 3, "--out", log)
    starloop("report", log, "--out", out)
    assert re.search(r"<tr><td>estimator</td><td>\d", out.read_text(encoding="utf-8"))
    assert "already exists" in starloop("report", log, "--out", out, status=2).stderr
    assert "also an input" in starloop("report", log, "--out", log, "--force", status=2).stderr


def test_sentinel2(tmp_path):
    log, out = tmp_path / "estimate.mcap", tmp_path / "report.html"
    imported = import_sentinel2(tmp_path / "flight.mcap")
    starloop("replay", imported, "--estimate", "--speed", "max", "--out", log)
    result = json.loads(starloop("report", log, "--out", out, "--json").stdout)
    assert result["attitude_error_rms_arcsec"] < 2
    assert any("not white" in warning for warning in result["warnings"])
    assert "st1 gives no TASTE" in out.read_text(encoding="utf-8")
