"""From a measured value and its evidence to a check's verdict."""

import math
from collections.abc import Iterator, Sequence
from typing import Final, Literal, NamedTuple, TypedDict

from starloop.fsw.scenario.checks import Check
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.tools.analysis.scoring.metrics import Measure

Status = Literal["passed", "failed", "not_reached", "not_measured"]
_USUAL_MIN_COVERAGE: Final = 0.9


class Verdict(TypedDict):
    name: str
    metric: str
    subject: str
    value: float | None
    min: float | None
    max: float | None
    coverage: float | None
    status: Status
    passed: bool
    reason: str | None


class Course(NamedTuple):
    """How far a run got, beside how far it was to go."""

    start_s: float
    end_s: float
    planned_end_s: float
    tick_s: float
    broke_down_s: float


def verdict_of(measure: Measure, course: Course) -> Verdict:
    check = measure.check
    status, reason = next(_objections(measure, course), ("passed", None))
    shares = (source.availability.coverage(measure.window) for source in measure.evidence)
    coverage = min((share for share in shares if share is not None), default=None)
    return Verdict(
        name=check.name or _name(check),
        metric=check.metric,
        subject=measure.subject,
        value=None if status == "not_measured" else measure.value(),
        min=check.min,
        max=check.max,
        coverage=None if status == "not_measured" else coverage,
        status=status,
        passed=status == "passed",
        reason=reason,
    )


def all_clear(statuses: Sequence[str]) -> bool:
    """A check that was not measured does not count against a run, unless none was measured."""
    return not statuses or set(statuses) - {"not_measured"} == {"passed"}


def _objections(measure: Measure, course: Course) -> Iterator[tuple[Status, str | None]]:
    """The reasons against a pass, the most telling first."""
    check, value, least = measure.check, measure.value(), measure.at_least()
    for key, need in check.idle_keys().items():
        yield "failed", f"{key} has no effect on {check.metric}; it needs {need}"
    lack = next(filter(None, _lacks(measure)), None)
    faults = list(filter(None, [_excess(check, value), lack]))
    reason = (": " if value is None else "; ").join(faults)
    if least is not None and check.max is not None and least > check.max:
        yield "failed", reason
    if why := measure.why_unmeasured():
        yield "not_measured", why
    is_open = check.end_s is None or check.every_s is not None
    if course.broke_down_s < (math.inf if is_open else measure.window.end_s):
        yield "failed", f"the run broke down at {course.broke_down_s:g} s, within its window"
    needed_s = max(check.start_s + course.tick_s, check.end_s or 0.0, measure.deadline_s())
    needed_s = max(needed_s, course.planned_end_s if is_open else 0.0)
    if course.end_s + course.tick_s < needed_s + TIME_TOLERANCE_S and not measure.is_final():
        yield "not_reached", f"the run ends at {course.end_s:g} s, and it needs {needed_s:g} s"
    if 0 < check.start_s < course.start_s - course.tick_s:
        yield "not_reached", f"the data begins at {course.start_s:g} s, after its window does"
    if faults:
        yield "failed", reason


def _excess(check: Check, value: float | None) -> str | None:
    if value is None:
        return "no data"
    if check.metric == "convergence_time_s" and math.isinf(value):
        return f"it does not end valid and with an error below {check.threshold_arcsec:g} arcsec"
    if check.max is not None and not value <= check.max:
        return f"{value:.6g} is above the maximum of {check.max:g}"
    if check.min is not None and not value >= check.min:
        return f"{value:.6g} is below the minimum of {check.min:g}"
    return None


def _lacks(measure: Measure) -> Iterator[str | None]:
    """Why the data does not cover the window."""
    yield measure.lack()
    stated = measure.check.min_coverage
    least = _USUAL_MIN_COVERAGE if stated is None else stated
    for what, availability in measure.evidence:
        count = availability.watch(measure.window)
        # A check that allows for outages allows for one at the end too, but not for silence.
        last_s = availability.last_usable_s if stated is None else availability.last_s
        if (share := availability.coverage(measure.window)) is None:
            continue
        if not count.usable:
            yield f"none of its window has {what}"
        elif (
            availability.is_stale(last_s) and count.last_due_s > last_s + availability.period_s / 2
        ):
            yield f"none of its window after {last_s:g} s has {what}"
        elif share < least:
            part = "its window" if share == count.share else "one repeat of its window"
            share = math.floor(1000 * share) / 1000
            yield f"only {share:.1%} of {part} has {what}, and min_coverage is {least:g}"


def _name(check: Check) -> str:
    subject = check.sensor or check.estimate
    name = f"{check.metric} of {subject}" if subject else check.metric
    if check.axis:
        name += f" about {check.axis}"
    if check.start_s:
        name += f" from {check.start_s:g} s"
    if check.end_s:
        name += f" to {check.end_s:g} s"
    return f"{name}, every {check.every_s:g} s" if check.every_s else name
