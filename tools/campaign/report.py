"""A campaign's HTML report."""

import math
from pathlib import Path
from typing import Any, Final

import numpy as np

from starloop.tools.analysis.pages import page
from starloop.tools.analysis.pages.chart import GREY, TIME, Chart, colour
from starloop.tools.analysis.scoring.summary import figure
from starloop.tools.campaign import tables
from starloop.tools.campaign.plan import as_text
from starloop.tools.campaign.trial import METRICS

_CASES_SHOWN: Final = 24
_RUNS_SHOWN: Final = 1000
_ERRORS_SHOWN: Final = 20
_RMS: Final = "attitude_error_rms_arcsec"


def write_report(summary: dict[str, Any], path: Path) -> None:
    cases = summary["cases"]
    sections = {"Cases" if len(cases) > 1 else "Overview": _overview(summary)}
    for case in cases[:_CASES_SHOWN]:
        sections[f"Case {case['case']}" if len(cases) > 1 else "Ensemble"] = _case(case)
    sections["Runs"] = _runs(summary["runs"])
    title = f"Campaign of {Path(summary['scenario']).name}"
    page.write_page(path, title, tables.headline(summary), _opening(summary), sections)


def _opening(summary: dict[str, Any]) -> list[page.Html]:
    runs, worst = summary["runs"], summary["worst"]
    figures = [("Passed", f"{sum(run['passed'] for run in runs)} of {len(runs)}", "runs")]
    if errors := [run[_RMS] for run in runs if run[_RMS] is not None]:
        median = float(np.percentile(errors, 50, method="inverted_cdf"))
        figures.append(("RMS error", figure(median, "″"), "the median run"))
        figures.append(("Worst RMS error", figure(max(errors), "″"), "of any run"))
    warnings = []
    for case in summary["cases"]:
        where = f" with {tables.label(case)}" if case["values"] else ""
        for check in case["checks"]:
            if check["pass_rate"] < 1:
                share = figure(100 * (1 - check["pass_rate"]), "%")
                warnings.append(f"The check “{check['name']}” fails in {share} of the runs{where}.")
        ensemble = case["ensemble"]
        if ensemble["nees_inside_bounds"] < 0.9 * len(ensemble["t_s"]):
            warnings.append(
                f"The covariance does not fit the errors{where}: the ensemble NEES is inside its "
                f"bounds at only {ensemble['nees_inside_bounds']} of {len(ensemble['t_s'])} times."
            )
    blocks = [page.tiles(figures), page.warnings(warnings)]
    for run in summary["errors"][:_ERRORS_SHOWN]:
        blocks += [page.warnings([tables.failure(run)]), page.command(run["command"])]
    if worst:
        blocks += [page.paragraph(tables.worst_run(worst)), page.command(worst["command"])]
    return blocks


def _overview(summary: dict[str, Any]) -> list[page.Html]:
    cases = summary["cases"]
    scored = [run for run in summary["runs"] if run[_RMS] is not None]
    spread = Chart("Share of the runs below each RMS error", "RMS error (″)", "Share")
    # Only dispersed numbers have an axis to be plotted along.
    dispersed = {
        key: Chart(f"RMS error against {key}", key, "RMS error (″)")
        for key in summary["runs"][0]["values"]
        if key not in cases[0]["values"]
        and all(type(run["values"][key]) in (int, float) for run in scored)
    }
    for number, case in enumerate(cases[:_CASES_SHOWN]):
        name, runs = tables.label(case), [run for run in scored if run["case"] == number]
        errors = [run[_RMS] for run in runs]
        shares = np.arange(1, len(runs) + 1) / max(len(runs), 1)
        spread.line(sorted(errors), shares, name, colour(number), steps=True)
        for key, chart in dispersed.items():
            chart.points([run["values"][key] for run in runs], errors, name, colour(number))
    header, rows = tables.cases_table(cases)
    blocks = [page.table(["Case", *header], [[str(n), *row] for n, row in enumerate(rows)])]
    if len(cases) > _CASES_SHOWN:
        blocks.append(page.paragraph(f"Only the first {_CASES_SHOWN} cases are drawn."))
    return [*blocks, page.charts(spread, *dispersed.values())] if scored else blocks


def _case(case: dict[str, Any]) -> list[page.Html]:
    blocks = [page.paragraph(tables.label(case))] if case["values"] else []
    ensemble = case["ensemble"]
    if t := ensemble["t_s"]:
        spread = ensemble["error_arcsec"]
        error = Chart("Error angle across the runs", TIME, "Error (″)", log_y=True)
        error.band(t, spread["p5"], spread["p95"], "5% to 95%", colour(0))
        error.line(t, spread["max"], "largest", colour(1))
        error.line(t, ensemble["error_rms_arcsec"], "RMS", colour(0))
        error.line(t, ensemble["predicted_rms_arcsec"], "RMS by the covariance", GREY, dashed=True)
        nees = Chart("Ensemble NEES", TIME, "NEES", log_y=max(ensemble["nees"]) > 30)
        nees.band(t, ensemble["nees_low"], ensemble["nees_high"], "99% bounds", GREY)
        nees.line(t, ensemble["nees"], "mean of the runs", colour(0))
        blocks.append(page.charts(error, nees))
    else:
        blocks.append(page.paragraph("No run had a valid attitude."))
    blocks.append(page.table(*tables.metrics_table(case)))
    return [*blocks, page.table(*tables.checks_table(case))] if case["checks"] else blocks


def _runs(runs: list[dict[str, Any]]) -> list[page.Html]:
    ranked = sorted(runs, key=lambda run: (run["passed"], -(run[_RMS] or math.inf)))
    header = ["Case", "Seed", *runs[0]["values"], *tables.LABELS.values(), "Verdict"]
    rows = [
        [
            str(run["case"]),
            str(run["seed"]),
            *map(as_text, run["values"].values()),
            *(tables.metric_cell(metric, run[metric]) for metric in METRICS),
            run["error"] or "; ".join(c["name"] for c in run["checks"] if not c["passed"]) or "ok",
        ]
        for run in ranked[:_RUNS_SHOWN]
    ]
    note = f"The worst {len(rows)} runs" if len(rows) < len(runs) else "Every run"
    note += ", those that failed first. runs.csv has them all, with every digit."
    return [page.paragraph(note), page.table(header, rows)]
