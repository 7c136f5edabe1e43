"""A scorer's result for people."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, Final

import click

# A header and its rows.
Table = tuple[list[str], list[list[str]]]
# In the order in which checks are listed.
STATUS_WORDS: Final = {
    "failed": "failed",
    "not_reached": "not reached",
    "not_measured": "not measured",
    "passed": "passed",
}
_MOST_NAMES: Final = 3


def print_summary(result: dict[str, Any]) -> None:
    click.echo(describe(result))


def describe(result: dict[str, Any]) -> str:
    """The end-of-run summary."""
    parts = [
        f"{result['duration_s']:g} s, seed {result['seed']}",
        table(*estimates_table(result)),
        table(
            ["Sensor", "Samples", "Valid", "Longest outage", "TASTE/dof", "NIS", "Outcome"],
            [_sensor_row(name, sensor) for name, sensor in result["sensors"].items()],
        ),
    ]
    if processes := result.get("processes"):
        header = ["Process", "Worst lateness", "Overruns", "Lost", "Late", "Malformed", "Limited"]
        parts.append(table(header, [_process_row(*item) for item in processes.items()]))
    if restarts := result["restarted_processes"]:
        times = (f"{name} ({count}×)" for name, count in restarts.items())
        parts.append(printable(f"Processes that died and were restarted: {', '.join(times)}"))
    files = ", ".join(map(str, result.get("files", ())))
    if faults := result.get("recording_faults"):
        parts.append("\n  ".join([f"The recording in {files} is INCOMPLETE:", *faults]))
    elif files:
        parts.append(f"Recorded to {files}")
    if result["events"]:
        parts.append(f"Events: {counts(result['events'])}")
    parts += [f"Warning: {printable(text)}" for text in result["findings"]]
    if checks := result["checks"]:
        if reached := [check for check in checks if check["status"] != "not_reached"]:
            parts.append(table(*checks_table(reached)))
        if beyond := [check["name"] for check in checks if check["status"] == "not_reached"]:
            parts.append(printable(not_reached(beyond, result["duration_s"])))
        parts.append(tally_of([check["status"] for check in checks]))
    return "\n\n".join(parts)


def estimates_table(result: dict[str, Any]) -> Table:
    estimates = {"attitude": result} | {f"estimate/{n}": e for n, e in result["estimates"].items()}
    header = ["Estimate", "Valid", "RMS error", "Largest", "Final 3σ", "NEES", "Within 3σ"]
    header += ["Period", "Longest outage"]
    return header, [_estimate_row(name, estimate) for name, estimate in estimates.items()]


def checks_table(checks: list[dict[str, Any]]) -> Table:
    """Those that failed come first."""
    ranked = sorted(checks, key=lambda check: list(STATUS_WORDS).index(check["status"]))
    rows = [[c["name"], c["subject"], figure(c["value"]), limits(c), _outcome(c)] for c in ranked]
    return ["Check", "Of", "Value", "Limits", "Verdict"], rows


def subject_of(topic: str) -> str:
    """An estimate in a sentence, so that Starloop's own is not taken for the one under test."""
    return "Starloop's filter" if topic == "attitude" else topic


def tally_of(statuses: Sequence[str]) -> str:
    found = Counter(statuses)
    others = [f"{found[s]} {words}" for s, words in STATUS_WORDS.items() if found[s]]
    others = others[:-1] if found["passed"] else others
    return "; ".join([f"{found['passed']} of {len(statuses)} checks passed", *others])


def not_reached(names: Sequence[str], end_s: float) -> str:
    """One sentence on all the checks whose windows the run did not span."""
    return f"The run ends at {end_s:g} s, and does not span the window of {listed(names)}."


def listed(names: Sequence[str]) -> str:
    """The first few in quotes, and the number of the others."""
    shown = ", ".join(f"“{name}”" for name in names[:_MOST_NAMES])
    return f"{shown} and {len(names) - _MOST_NAMES} more" if names[_MOST_NAMES:] else shown


def table(header: list[str], rows: list[list[str]]) -> str:
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
    return "\n".join(lines)


def figure(value: float | None, unit: str = "") -> str:
    if value is None or math.isnan(value):
        return "-"
    return f"{value:.0f}{unit}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}{unit}"


def percent(fraction: float | None) -> str:
    return "-" if fraction is None else f"{fraction:.2%}"


def limits(check: dict[str, Any]) -> str:
    return ", ".join(f"{key} {check[key]:g}" for key in ("min", "max") if check[key] is not None)


def printable(text: str) -> str:
    """Without the characters that drive a terminal or that XML cannot hold."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", "?", text)


def _outcome(check: dict[str, Any]) -> str:
    if check["passed"]:
        share = math.floor(100 * (1 if check["coverage"] is None else check["coverage"]))
        return "ok" if share >= 99 else f"ok, on {share}% of its window"
    word = "FAIL" if check["status"] == "failed" else check["status"].replace("_", " ")
    return f"{word}: {check['reason']}"


def _estimate_row(name: str, estimate: dict[str, Any]) -> list[str]:
    sigma = estimate["final_sigma_arcsec"]
    return [
        name,
        percent(estimate["valid_fraction"]),
        figure(estimate["attitude_error_rms_arcsec"], "″"),
        figure(estimate["attitude_error_max_arcsec"], "″"),
        " ".join(figure(3 * axis, "″") for axis in sigma) if sigma else "-",
        figure(estimate["nees_mean"]),
        percent(estimate["within_3_sigma"]),
        figure(estimate["period_s"], " s"),
        figure(estimate["longest_outage_s"], " s"),
    ]


def _sensor_row(name: str, sensor: dict[str, Any]) -> list[str]:
    why = counts(sensor["invalid"])
    return [
        name,
        str(sensor["samples"]),
        percent(sensor["valid_fraction"]),
        figure(sensor["longest_outage_s"], " s"),
        figure(sensor["taste_per_dof"]),
        figure(sensor["nis_mean"]),
        (counts(sensor["outcomes"]) or "-") + (f"; why invalid: {why}" if why else ""),
    ]


def _process_row(name: str, totals: dict[str, Any]) -> list[str]:
    counts = (str(totals[key]) for key in ("overruns", "lost", "late", "malformed", "limited"))
    return [name, figure(totals["lateness_max_s"] * 1e3, " ms"), *counts]


def counts(tally: dict[str, int]) -> str:
    return ", ".join(f"{count} {name}" for name, count in tally.items())
