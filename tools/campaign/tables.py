"""A campaign's summary as tables: for the terminal, for its report, and as CSV."""

import csv
import itertools
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final

from starloop.tools.analysis.scoring.summary import (
    STATUS_WORDS,
    Table,
    figure,
    limits,
    listed,
    percent,
    printable,
    subject_of,
    table,
)
from starloop.tools.campaign.ensemble import PERCENTILES, of_estimate
from starloop.tools.campaign.plan import as_settings, as_text
from starloop.tools.campaign.trial import METRICS, OURS
from starloop.tools.files.exporting.tables import as_spreadsheet_text

LABELS: Final = {
    "attitude_error_rms_arcsec": "RMS error (″)",
    "attitude_error_max_arcsec": "Largest error (″)",
    "nees_mean": "Mean NEES",
    "within_3_sigma": "Within 3σ",
    "valid_fraction": "Valid",
    "convergence_time_s": "Convergence (s)",
    "longest_outage_s": "Longest outage (s)",
}
RMS: Final = "attitude_error_rms_arcsec"
_SHARES: Final = ("within_3_sigma", "valid_fraction")
_ERRORS_SHOWN: Final = 10
_NEARLY_ALWAYS: Final = 0.99


def describe(summary: dict[str, Any]) -> str:
    cases, topics, parts = summary["cases"], topics_of(summary), [headline(summary)]
    for case in cases:
        heading = f"{printable(label(case))}\n" if len(cases) > 1 else ""
        if reached := [check for check in case["checks"] if not _is_beyond(check)]:
            parts.append(heading + table(*checks_table(reached)))
    parts += map(printable, beyond_the_runs(summary))
    parts.append(table(*cases_table(cases, topics)))
    if len(cases) == 1:
        parts += [table(*metrics_table(cases[0], topic)) for topic in topics]
    for run in summary["errors"][:_ERRORS_SHOWN]:
        parts.append(f"{printable(failure(run))}\n  {printable(run['command'])}")
    if (more := len(summary["errors"]) - _ERRORS_SHOWN) > 0:
        parts.append(f"{more} more runs could not finish; --out and --json list them all.")
    parts += [f"{printable(text)}\n  {printable(command)}" for text, command in worst_runs(summary)]
    return "\n\n".join(parts)


def topics_of(summary: dict[str, Any]) -> list[str]:
    """The estimates, with those under test before Starloop's own."""
    return sorted(summary["worst_by_estimate"], key=lambda topic: topic == OURS)


def headline(summary: dict[str, Any]) -> str:
    def outcome(run: dict[str, Any]) -> str:
        statuses = {check["status"] for check in run["checks"]}
        if run["error"] is not None:
            return "could not finish"
        if run["passed"]:
            return "passed" if statuses else "finished"
        if "failed" in statuses:
            return "failed a check"
        return "did not reach a check" if "not_reached" in statuses else "measured no check"

    runs = summary["runs"]
    counts = Counter(
        map(outcome, sorted(runs, key=lambda r: (r["error"] is not None, r["passed"])))
    )
    verdicts = ", ".join(f"{count} {what}" for what, count in counts.items())
    return f"{len(runs)} runs, seeds {summary['first_seed']} to {summary['last_seed']}: {verdicts}"


def beyond_the_runs(summary: dict[str, Any]) -> list[str]:
    """At most one sentence, on the checks that no run of a case reached."""
    names = {c["name"]: 0 for case in summary["cases"] for c in case["checks"] if _is_beyond(c)}
    return [f"The runs end too soon for {listed(list(names))}."] if names else []


def label(case: dict[str, Any]) -> str:
    return ", ".join(as_settings(case["values"])) or "all runs"


def failure(run: dict[str, Any]) -> str:
    return f"Seed {run['seed']} could not finish: {run['error']}"


def failed_checks(run: dict[str, Any], subject: str | None = None) -> list[str]:
    failed = (check for check in run["checks"] if check["status"] == "failed")
    return [check["name"] for check in failed if subject in (None, check["subject"])]


def worst_runs(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """A sentence on each estimate's worst run, with its command. Checks of others come first."""
    worst, topics = summary["worst"], topics_of(summary)
    if worst is None:
        return
    if len(failed := failed_checks(worst)) > sum(len(failed_checks(worst, t)) for t in topics):
        yield f"The worst run fails {listed(failed)}:", worst["command"]
    for topic in topics:
        run = summary["worst_by_estimate"][topic]
        rms, valid = (of_estimate(run, topic)[key] for key in (RMS, "valid_fraction"))
        error = "no valid attitude" if rms is None else f"an RMS error of {figure(rms, '″')}"
        text = f"The worst run of {subject_of(topic)} has {error}"
        if rms is not None and valid < _NEARLY_ALWAYS:
            text += f" in the {percent(valid)} of its ticks that are valid"
        if failed := failed_checks(run, topic):
            text += f", and fails {listed(failed)}"
        yield f"{text}:", run["command"]


def metric_cell(metric: str, value: float | None) -> str:
    return percent(value) if metric in _SHARES else figure(value)


def cases_table(cases: list[dict[str, Any]], topics: list[str]) -> Table:
    """A row for each case and estimate."""
    rows = []
    for case, topic in itertools.product(cases, topics):
        metrics, ensemble = (of_estimate(case, topic)[key] for key in ("metrics", "ensemble"))
        inside = f"at {ensemble['nees_inside_bounds']} of {ensemble['nees_times']} times"
        rows.append(
            [
                *map(as_text, case["values"].values()),
                f"{case['passed']} of {case['runs']}",
                topic,
                *(figure(metrics[RMS][name], "″") for name in ("p50", "p95", "max")),
                percent(metrics["valid_fraction"]["min"]),
                figure(ensemble["nees_mean"]),
                inside if ensemble["nees_times"] else "-",
            ]
        )
    header = ["Passed", "Estimate", "Median RMS", "p95", "Worst", "Least valid", "Ensemble NEES"]
    return [*cases[0]["values"], *header, "Inside its 99% bounds"], rows


def metrics_table(case: dict[str, Any], topic: str) -> Table:
    rows = [
        [
            LABELS[metric],
            str(spread["count"]),
            *(metric_cell(metric, spread[p]) for p in PERCENTILES),
        ]
        for metric, spread in of_estimate(case, topic)["metrics"].items()
    ]
    return [f"Metric of {topic}", "Runs", *PERCENTILES], rows


def checks_table(checks: list[dict[str, Any]]) -> Table:
    """Those that failed come first, with the reason that the first such run gave."""

    def worst_status(check: dict[str, Any]) -> str:
        return next(status for status in STATUS_WORDS if status in check["statuses"])

    rows = []
    for check in sorted(
        checks, key=lambda c: (list(STATUS_WORDS).index(worst_status(c)), c["pass_rate"])
    ):
        status, values = worst_status(check), (check["value"][p] for p in ("min", "p50", "max"))
        rate = "-" if status == "not_measured" else percent(check["pass_rate"])
        verdict = f"{STATUS_WORDS[status]}: {check['reason']}" if check["reason"] else "ok"
        rows.append(
            [check["name"], check["subject"], rate, *map(figure, values), limits(check), verdict]
        )
    return ["Check", "Of", "Pass rate", "min", "p50", "max", "Limits", "Verdict"], rows


def write_runs(summary: dict[str, Any], path: Path) -> None:
    """A row for each run, with every digit, and a column for the value of each check."""
    runs, others = summary["runs"], topics_of(summary)[:-1]
    names = [check["name"] for check in max((run["checks"] for run in runs), key=len)]
    # Columns that a later release added come last, so that the others keep their places.
    added = [(OURS, METRICS[-1]), *itertools.product(others, METRICS)]
    header = ["case", "seed", *runs[0]["values"], "passed", *METRICS[:-1], "failed_checks", "error"]
    header += [f"check: {name}" for name in names]
    header += [metric if topic == OURS else f"{topic}: {metric}" for topic, metric in added]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        for run in runs:
            values = [check["value"] for check in run["checks"]]
            row = [run["case"], run["seed"], *run["values"].values(), run["passed"]]
            row += [*(run[name] for name in METRICS[:-1]), "; ".join(failed_checks(run))]
            row += [run["error"], *values, *[None] * (len(names) - len(values))]
            row += [of_estimate(run, topic)[metric] for topic, metric in added]
            writer.writerow(map(_cell, row))


def _is_beyond(check: dict[str, Any]) -> bool:
    return list(check["statuses"]) == ["not_reached"]


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return as_spreadsheet_text(value)
    return "" if value is None else as_text(value)
