"""A campaign's summary as tables: for the terminal, for its report, and as CSV."""

import csv
from pathlib import Path
from typing import Any, Final

from starloop.tools.analysis.scoring.summary import Table, figure, percent, printable, table
from starloop.tools.campaign.ensemble import PERCENTILES
from starloop.tools.campaign.plan import as_settings, as_text
from starloop.tools.campaign.trial import METRICS
from starloop.tools.files.exporting.tables import as_spreadsheet_text

LABELS: Final = {
    "attitude_error_rms_arcsec": "RMS error (″)",
    "attitude_error_max_arcsec": "Largest error (″)",
    "nees_mean": "Mean NEES",
    "within_3_sigma": "Within 3σ",
    "valid_fraction": "Valid",
    "convergence_time_s": "Convergence (s)",
}
_SHARES: Final = ("within_3_sigma", "valid_fraction")
_ERRORS_SHOWN: Final = 10


def describe(summary: dict[str, Any]) -> str:
    cases = summary["cases"]
    parts = [headline(summary), table(*cases_table(cases))]
    if len(cases) == 1:
        parts.append(table(*metrics_table(cases[0])))
    for case in cases:
        if case["checks"]:
            heading = f"{printable(label(case))}\n" if len(cases) > 1 else ""
            parts.append(heading + table(*checks_table(case)))
    for run in summary["errors"][:_ERRORS_SHOWN]:
        parts.append(f"{printable(failure(run))}\n  {printable(run['command'])}")
    if (more := len(summary["errors"]) - _ERRORS_SHOWN) > 0:
        parts.append(f"{more} more runs could not finish; --out and --json list them all.")
    if worst := summary["worst"]:
        parts.append(f"{printable(worst_run(worst))}\n  {printable(worst['command'])}")
    return "\n\n".join(parts)


def headline(summary: dict[str, Any]) -> str:
    runs, errors = summary["runs"], len(summary["errors"])
    failed = sum(not run["passed"] for run in runs) - errors
    counts = {
        "passed" if any(run["checks"] for run in runs) else "finished": len(runs) - errors - failed,
        "failed a check": failed,
        "could not finish": errors,
    }
    verdicts = ", ".join(f"{count} {what}" for what, count in counts.items() if count)
    return f"{len(runs)} runs, seeds {summary['first_seed']} to {summary['last_seed']}: {verdicts}"


def label(case: dict[str, Any]) -> str:
    return ", ".join(as_settings(case["values"])) or "all runs"


def failure(run: dict[str, Any]) -> str:
    return f"Seed {run['seed']} could not finish: {run['error']}"


def worst_run(run: dict[str, Any]) -> str:
    failed = [check["name"] for check in run["checks"] if not check["passed"]]
    rms = run["attitude_error_rms_arcsec"]
    error = "no valid attitude" if rms is None else f"an RMS error of {figure(rms, '″')}"
    return f"The worst run has {error}" + (f", and fails {'; '.join(failed)}:" if failed else ":")


def metric_cell(metric: str, value: float | None) -> str:
    return percent(value) if metric in _SHARES else figure(value)


def cases_table(cases: list[dict[str, Any]]) -> Table:
    rows = []
    for case in cases:
        rms, ensemble = case["metrics"]["attitude_error_rms_arcsec"], case["ensemble"]
        rows.append(
            [
                *map(as_text, case["values"].values()),
                f"{case['passed']} of {case['runs']}",
                *(figure(rms[name], "″") for name in ("p50", "p95", "max")),
                figure(ensemble["nees_mean"]),
                f"at {ensemble['nees_inside_bounds']} of {len(ensemble['t_s'])} times",
            ]
        )
    header = ["Passed", "Median RMS", "p95", "Worst", "Ensemble NEES", "Inside its 99% bounds"]
    return [*cases[0]["values"], *header], rows


def metrics_table(case: dict[str, Any]) -> Table:
    rows = [
        [
            LABELS[metric],
            str(spread["count"]),
            *(metric_cell(metric, spread[p]) for p in PERCENTILES),
        ]
        for metric, spread in case["metrics"].items()
    ]
    return ["Metric", "Runs", *PERCENTILES], rows


def checks_table(case: dict[str, Any]) -> Table:
    shown = ("min", "p50", "max")
    rows = [
        [check["name"], percent(check["pass_rate"]), *(figure(check["value"][p]) for p in shown)]
        for check in case["checks"]
    ]
    return ["Check", "Pass rate", *shown], rows


def write_runs(summary: dict[str, Any], path: Path) -> None:
    """A row for each run, with every digit, and a column for the value of each check."""
    runs = summary["runs"]
    names = [check["name"] for check in max((run["checks"] for run in runs), key=len)]
    header = ["case", "seed", *runs[0]["values"], "passed", *METRICS, "failed_checks", "error"]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, [*header, *(f"check: {name}" for name in names)]))
        for run in runs:
            failed = "; ".join(check["name"] for check in run["checks"] if not check["passed"])
            values = [check["value"] for check in run["checks"]]
            row = [run["case"], run["seed"], *run["values"].values(), run["passed"]]
            row += [*(run[name] for name in METRICS), failed, run["error"]]
            writer.writerow(map(_cell, [*row, *values, *[None] * (len(names) - len(values))]))


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return as_spreadsheet_text(value)
    return "" if value is None else as_text(value)
