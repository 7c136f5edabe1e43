"""A campaign's HTML report."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.tools.analysis.pages import page
from starloop.tools.analysis.pages.chart import GREY, TIME, Chart, colour
from starloop.tools.analysis.scoring.summary import figure, limits, subject_of
from starloop.tools.campaign import tables
from starloop.tools.campaign.ensemble import of_estimate
from starloop.tools.campaign.plan import as_text
from starloop.tools.campaign.tables import RMS
from starloop.tools.campaign.trial import METRICS

_CASES_SHOWN: Final = 24
_RUNS_SHOWN: Final = 1000
_ERRORS_SHOWN: Final = 20
_FAILURES_SHOWN: Final = 8
# Of a consistent filter's ensemble NEES 99% is inside the bounds, less by chance when errors last.
_LEAST_INSIDE: Final = 0.9


def write_report(summary: dict[str, Any], path: Path) -> None:
    cases, topics = summary["cases"], tables.topics_of(summary)
    sections = {"Cases" if len(cases) > 1 else "Overview": _overview(summary, topics)}
    for case in cases[:_CASES_SHOWN]:
        sections[f"Case {case['case']}" if len(cases) > 1 else "Ensemble"] = _case(case, topics)
    sections["Runs"] = _runs(summary["runs"], topics)
    title = f"Campaign of {Path(summary['scenario']).name}"
    page.write_page(path, title, tables.headline(summary), _opening(summary, topics), sections)


def _opening(summary: dict[str, Any], topics: list[str]) -> list[page.Html]:
    runs = summary["runs"]
    figures = [("Passed", f"{sum(run['passed'] for run in runs)} of {len(runs)}", "runs")]
    for topic in topics:
        if errors := [_rms(run, topic) for run in _scored(runs, topic)]:
            median = float(np.percentile(errors, 50, method="inverted_cdf"))
            figures.append(("Median RMS error", figure(median, "″"), subject_of(topic)))
            figures.append(("Worst RMS error", figure(max(errors), "″"), subject_of(topic)))
    warnings = [text for case in summary["cases"] for text in _failures(case)]
    if (more := len(warnings) - _FAILURES_SHOWN) > 0:
        warnings[_FAILURES_SHOWN:] = [f"{more} more checks fail; the tables below list them."]
    warnings += tables.beyond_the_runs(summary)
    for case, topic in itertools.product(summary["cases"], topics):
        ensemble = of_estimate(case, topic)["ensemble"]
        inside, times = ensemble["nees_inside_bounds"], ensemble["nees_times"]
        if inside < _LEAST_INSIDE * times:
            warnings.append(
                f"The covariance of {topic} does not fit its errors{_where(case)}: the ensemble "
                f"NEES is inside its bounds at only {inside} of {times} times."
            )
    blocks = [page.tiles(figures), page.warnings(warnings)]
    for run in summary["errors"][:_ERRORS_SHOWN]:
        blocks += [page.warnings([tables.failure(run)]), page.command(run["command"])]
    for text, command in tables.worst_runs(summary):
        blocks += [page.paragraph(text), page.command(command)]
    return blocks


def _failures(case: dict[str, Any]) -> Iterator[str]:
    for check in case["checks"]:
        if failed := check["statuses"].get("failed"):
            share = figure(100 * failed / sum(check["statuses"].values()), "%")
            yield (
                f"The check “{check['name']}” fails in {share} of the runs{_where(case)}. "
                f"Its limits for {subject_of(check['subject'])}: {limits(check)}."
            )


def _where(case: dict[str, Any]) -> str:
    return f" with {tables.label(case)}" if case["values"] else ""


def _overview(summary: dict[str, Any], topics: list[str]) -> list[page.Html]:
    cases = summary["cases"]
    header, rows = tables.cases_table(cases, topics)
    numbered = [[str(n // len(topics)), *row] for n, row in enumerate(rows)]
    blocks = [page.table(["Case", *header], numbered)]
    if len(cases) > _CASES_SHOWN:
        blocks.append(page.paragraph(f"Only the first {_CASES_SHOWN} cases are drawn."))
    for topic in topics:
        if scored := _scored(summary["runs"], topic):
            blocks.append(page.charts(*_spreads(cases, scored, topic)))
    return blocks


def _spreads(cases: list[dict[str, Any]], scored: list[dict[str, Any]], topic: str) -> list[Chart]:
    spread = Chart(f"Share of the runs below each RMS error of {topic}", "RMS error (″)", "Share")
    # Only dispersed numbers have an axis to be plotted along.
    dispersed = {
        key: Chart(f"RMS error of {topic} against {key}", key, "RMS error (″)")
        for key in scored[0]["values"]
        if key not in cases[0]["values"]
        and all(type(run["values"][key]) in (int, float) for run in scored)
    }
    for number, case in enumerate(cases[:_CASES_SHOWN]):
        name, runs = tables.label(case), [run for run in scored if run["case"] == number]
        errors = [_rms(run, topic) for run in runs]
        shares = np.arange(1, len(runs) + 1) / max(len(runs), 1)
        spread.line(sorted(errors), shares, name, colour(number), steps=True)
        for key, chart in dispersed.items():
            chart.points([run["values"][key] for run in runs], errors, name, colour(number))
    return [spread, *dispersed.values()]


def _case(case: dict[str, Any], topics: list[str]) -> list[page.Html]:
    blocks = [page.paragraph(tables.label(case))] if case["values"] else []
    if case["checks"]:
        blocks.append(page.table(*tables.checks_table(case["checks"])))
    for topic in topics:
        if (ensemble := of_estimate(case, topic)["ensemble"])["t_s"]:
            blocks.append(page.charts(*_histories(ensemble, topic)))
        else:
            blocks.append(page.paragraph(f"No run had a valid {topic}."))
        blocks.append(page.table(*tables.metrics_table(case, topic)))
    return blocks


def _histories(ensemble: dict[str, Any], topic: str) -> Iterator[Chart]:
    def series(key: str, of: dict[str, Any] = ensemble) -> Floats:
        return np.array(of[key], dtype=float)

    t, spread = series("t_s"), ensemble["error_arcsec"]
    error = Chart(f"Error angle of {topic} across the runs", TIME, "Error (″)", log_y=True)
    error.band(t, series("p5", spread), series("p95", spread), "5% to 95%", colour(0))
    error.line(t, series("largest_error_arcsec"), "largest since the point before", colour(1))
    error.line(t, series("error_rms_arcsec"), "RMS", colour(0))
    if ensemble["nees_times"]:
        error.line(t, series("predicted_rms_arcsec"), "RMS by the covariance", GREY, dashed=True)
    yield error
    if ensemble["nees_times"]:
        log_y = bool(np.nanmax(series("nees")) > 30)
        nees = Chart(f"Ensemble NEES of {topic}", TIME, "NEES", log_y=log_y)
        nees.band(t, series("nees_low"), series("nees_high"), "99% bounds", GREY)
        nees.line(t, series("nees"), "mean of the runs", colour(0))
        yield nees


def _runs(runs: list[dict[str, Any]], topics: list[str]) -> list[page.Html]:
    ranked = sorted(runs, key=lambda run: (run["passed"], -_rms(run, topics[0])))[:_RUNS_SHOWN]
    header = ["Case", "Seed", *runs[0]["values"], "Estimate", *tables.LABELS.values(), "Verdict"]
    rows = [
        [
            str(run["case"]),
            str(run["seed"]),
            *map(as_text, run["values"].values()),
            topic,
            *(tables.metric_cell(metric, of_estimate(run, topic)[metric]) for metric in METRICS),
            "ok" if run["passed"] else run["error"] or "; ".join(tables.failed_checks(run)) or "-",
        ]
        for run, topic in itertools.product(ranked, topics)
    ]
    note = f"The worst {len(ranked)} runs" if len(ranked) < len(runs) else "Every run"
    note += ", those that failed first. runs.csv has them all, with every digit."
    return [page.paragraph(note), page.table(header, rows)]


def _rms(run: dict[str, Any], topic: str) -> float:
    """Infinite for a run with no valid attitude."""
    rms: float | None = of_estimate(run, topic)[RMS]
    return math.inf if rms is None else rms


def _scored(runs: list[dict[str, Any]], topic: str) -> list[dict[str, Any]]:
    return [run for run in runs if math.isfinite(_rms(run, topic))]
