"""The statistics of a campaign. They do not depend on the order in which its runs finished."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import groupby
from typing import Any, Final

import numpy as np
from scipy.special import chdtri

from starloop.bus.batch import Floats
from starloop.tools.analysis.scoring.verdicts import Verdict
from starloop.tools.campaign.plan import Plan
from starloop.tools.campaign.trial import METRICS, OURS, Outcome

PERCENTILES: Final = {"min": 0, "p5": 5, "p50": 50, "p95": 95, "p99": 99, "max": 100}
_NEES_CONFIDENCE: Final = 0.99


def summarise(plan: Plan, outcomes: Iterable[Outcome]) -> dict[str, Any]:
    """What `starloop campaign --json` prints."""
    ordered = sorted(outcomes, key=lambda outcome: (outcome.case, outcome.seed))
    by_case = groupby(ordered, lambda outcome: outcome.case)
    finished = [outcome for outcome in ordered if outcome.error is None]
    topics = sorted({OURS, *(topic for outcome in finished for topic in outcome.estimates)})

    def row(outcome: Outcome) -> dict[str, Any]:
        return {
            "case": outcome.case,
            "seed": outcome.seed,
            "values": plan.run(outcome.case, outcome.seed).values,
            "passed": outcome.passed,
            "error": outcome.error,
            **_for_each(topics, lambda topic: {m: outcome.metric(topic, m) for m in METRICS}),
            "checks": outcome.checks,
        }

    def with_command(outcome: Outcome) -> dict[str, Any]:
        return {**row(outcome), "command": plan.command(outcome.case, outcome.seed)}

    def worst(topic: str, only_its_checks: bool = True) -> dict[str, Any] | None:
        found = max(finished, key=partial(_badness, topic, only_its_checks), default=None)
        return with_command(found) if found else None

    failures = Counter(c["subject"] for o in finished for c in o.checks if c["status"] == "failed")
    return {
        "passed": all(outcome.passed for outcome in ordered),
        "scenario": plan.source,
        "first_seed": plan.seeds[0],
        "last_seed": plan.seeds[-1],
        "cases": [_case(plan, case, list(group), topics) for case, group in by_case],
        "worst": worst(max(topics, key=lambda topic: failures[topic]), only_its_checks=False),
        "worst_by_estimate": {topic: worst(topic) for topic in topics},
        "errors": [with_command(outcome) for outcome in ordered if outcome.error is not None],
        "runs": [row(outcome) for outcome in ordered],
    }


def of_estimate(entry: dict[str, Any], topic: str) -> dict[str, Any]:
    """One estimate's part of a case or of a run in the summary."""
    return entry if topic == OURS else entry["estimates"][topic.partition("/")[2]]


def percentiles(values: Iterable[float | None]) -> dict[str, Any]:
    """By nearest rank, so each is the value of some run. `count` runs had a value."""
    known = [value for value in values if value is not None and not math.isnan(value)]
    if not known:
        return {"count": 0, **dict.fromkeys(PERCENTILES)}
    found = np.percentile(known, list(PERCENTILES.values()), method="inverted_cdf")
    return {"count": len(known), **dict(zip(PERCENTILES, found.tolist(), strict=True))}


def _for_each(topics: Sequence[str], part: Callable[[str], dict[str, Any]]) -> dict[str, Any]:
    """Starloop's own figures, and under `estimates` the same for each external estimate."""
    others = {topic.partition("/")[2]: part(topic) for topic in topics if topic != OURS}
    return {**part(OURS), "estimates": others}


def _badness(topic: str, only_its_checks: bool, outcome: Outcome) -> tuple[int, float, float]:
    """The failed checks, then how far the worst of them is off, then the RMS error."""
    checks = (c for c in outcome.checks if c["subject"] == topic or not only_its_checks)
    excesses = [_excess(check) for check in checks if check["status"] == "failed"]
    rms = outcome.metric(topic, "attitude_error_rms_arcsec")
    return len(excesses), max(excesses, default=0.0), math.inf if rms is None else rms


def _excess(check: Verdict) -> float:
    """Beyond its limit, as a share of the larger of the two. 1 for a check that lacks its data."""
    value, low, high = check["value"], check["min"], check["max"]
    if value is None or not math.isfinite(value):
        return 1.0
    limit = min(max(value, -math.inf if low is None else low), math.inf if high is None else high)
    return abs(value - limit) / max(abs(value), abs(limit)) if value != limit else 1.0


def _case(
    plan: Plan, case: int, outcomes: Sequence[Outcome], topics: Sequence[str]
) -> dict[str, Any]:
    finished = [outcome for outcome in outcomes if outcome.error is None]
    # A dispersion can move a check's window, and with it the name, but not its place.
    checks: dict[int, list[Verdict]] = {}
    for outcome in finished:
        for place, check in enumerate(outcome.checks):
            checks.setdefault(place, []).append(check)

    def statistics(topic: str) -> dict[str, Any]:
        marked = [o.estimates[topic]["at_marks"] for o in finished if topic in o.estimates]
        return {
            "metrics": {m: percentiles(o.metric(topic, m) for o in finished) for m in METRICS},
            "ensemble": _ensemble(plan.marks[case], marked),
        }

    return {
        "case": case,
        "values": plan.cases[case],
        "runs": len(outcomes),
        "finished": len(finished),
        "passed": sum(outcome.passed for outcome in outcomes),
        **_for_each(topics, statistics),
        "checks": [_check(verdicts) for verdicts in checks.values()],
    }


def _check(verdicts: Sequence[Verdict]) -> dict[str, Any]:
    first, statuses = verdicts[0], Counter(verdict["status"] for verdict in verdicts)
    unpassed = sorted((v for v in verdicts if not v["passed"]), key=lambda v: v["status"])
    return {
        "name": first["name"],
        "subject": first["subject"],
        "min": first["min"],
        "max": first["max"],
        "pass_rate": statuses["passed"] / len(verdicts),
        "statuses": dict(sorted(statuses.items())),
        "reason": unpassed[0]["reason"] if unpassed else None,
        "value": percentiles(verdict["value"] for verdict in verdicts),
    }


def _ensemble(marks: Sequence[float], marked: Sequence[list[list[float]]]) -> dict[str, Any]:
    """Across the runs, at each mark up to which any had a valid attitude.

    If the filter is consistent, N times the mean NEES of N runs is χ² with 3N degrees of freedom.
    """
    table = np.array(marked).reshape(-1, len(marks), 4)
    kept = ~np.isnan(table[:, :, 3]).all(axis=0)
    times, table = np.array(marks)[kept], table[:, kept]
    counts = np.count_nonzero(~np.isnan(table[:, :, :3]), axis=0)
    with np.errstate(invalid="ignore"):  # an estimate need not have a covariance
        error, sigma, nees = (np.nansum(table[:, :, :3] ** [2, 2, 1], axis=0) / counts).T
        tail, with_nees = (1 - _NEES_CONFIDENCE) / 2, np.where(counts[:, 2], counts[:, 2], np.nan)
        low, high = (chdtri(3 * with_nees, chance) / with_nees for chance in (1 - tail, tail))
    spreads = [percentiles(errors) for errors in table[:, :, 0].T.tolist()]
    known = nees[~np.isnan(nees)]
    return {
        "nees_mean": float(known.mean()) if len(known) else None,
        "nees_times": len(known),
        "nees_inside_bounds": int(np.count_nonzero((low <= nees) & (nees <= high))),
        "t_s": times.tolist(),
        "runs": counts[:, 0].tolist(),
        "nees": _listed(nees),
        "nees_low": _listed(low),
        "nees_high": _listed(high),
        "error_rms_arcsec": _listed(np.sqrt(error)),
        "predicted_rms_arcsec": _listed(np.sqrt(sigma)),
        "error_arcsec": {name: [spread[name] for spread in spreads] for name in PERCENTILES},
        "largest_error_arcsec": np.fmax.reduce(table[:, :, 3], initial=0.0).tolist(),
    }


def _listed(values: Floats) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]
