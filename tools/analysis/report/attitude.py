"""The attitude's error and its 3σ, for the filter and for the smoother."""

from typing import Any, Final

import numpy as np

from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.pages import page
from starloop.tools.analysis.pages.chart import GREY, TIME, Chart, colour
from starloop.tools.analysis.report.errors import ErrorHistory
from starloop.tools.analysis.report.estimates import Estimates
from starloop.tools.analysis.report.section import (
    AXES,
    Section,
    bounds,
    ceiling,
    symmetric_range,
    trace,
)
from starloop.tools.analysis.scoring.summary import estimates_table, figure, percent, subject_of

NO_ESTIMATE: Final = "The recording has no estimate; `starloop replay --estimate` makes one."
# Of a consistent estimate's errors 99.7% are within 3σ; a short run can have fewer by chance.
_LEAST_WITHIN_3_SIGMA: Final = 0.97
_MOST_NEES: Final = 9.0
_LEAST_VALID: Final = 0.95


def attitude(flight: Flight, found: Estimates) -> Section:
    section, score = Section(), found.score
    topics = [name for name in found.errors if name != "smoothed"]
    if not topics:
        section.warnings.append(NO_ESTIMATE)
        return section.say(NO_ESTIMATE)
    if "truth" not in flight.names:
        section.say("The recording has no truth, so the error is unknown; the plots show 3σ alone.")
    else:
        section.say("The error is the estimate minus the truth, about each body axis.")
    section.blocks.append(page.table(*estimates_table(score)))
    for topic in sorted(topics):
        errors = found.errors[topic]
        if errors.rms is not None:
            section.blocks.append(page.charts(*_by_axis(f"Error of {topic}", errors)))
            section.blocks.append(page.charts(_angle(topic, errors)))
        elif errors.median_sigma is not None:
            section.blocks.append(page.charts(_sigmas(topic, errors)))
        name = topic.partition("/")[2]
        _headline(section, topic, score["estimates"][name] if name else score, errors)
    return section


def smoother(found: Estimates) -> Section:
    section, own, gap = Section(), found.errors["smoothed"], found.gap
    if found.smoother_failure:
        return section.say(f"There is no smoothed attitude: {found.smoother_failure}.")
    for warning in found.smoother_notes:
        section.say(f"Note: {warning}.")
    rows = [["Smoother", figure(own.rms, "″"), figure(own.median_sigma, "″")]]
    charts = _by_axis("Error of the smoother", own) if own.rms is not None else []
    if own.rms is not None:
        section.figures.append(("Smoothed RMS error", figure(own.rms, "″"), "against the truth"))
    if (filtered := found.errors.get("attitude")) is not None:
        rows.insert(0, ["Filter", figure(filtered.rms, "″"), figure(filtered.median_sigma, "″")])
        for axis, chart in enumerate(charts):
            limit = ceiling(filtered.sigma.t, 3 * filtered.sigma.high[:, axis])
            chart.y_range = symmetric_range(
                np.append(own.error.low[:, axis], own.error.high[:, axis]), limit[1]
            )
            for sign in (1, -1):
                chart.line(limit[0], sign * limit[1], "the filter's 3σ", GREY, width=1)
        if gap.rms is not None:
            charts += _by_axis("Filter minus smoother", gap, "the filter's 3σ")
            rows.append(["Filter minus smoother", figure(gap.rms, "″"), "-"])
            if own.rms is None:
                section.figures.append(("Filter − smoother", figure(gap.rms, "″"), "RMS per axis"))
    section.say("The smoother uses the data after each moment as well as the data before it.")
    section.blocks.append(page.table(["Attitude", "RMS error", "Median 1σ"], rows))
    section.blocks.append(page.charts(*charts or [_sigmas("the smoother", own)]))
    return section


def _headline(section: Section, topic: str, score: dict[str, Any], errors: ErrorHistory) -> None:
    rms, within = score["attitude_error_rms_arcsec"], score["within_3_sigma"]
    subject = subject_of(topic)
    if rms is not None:
        largest = f"{subject}; largest angle {figure(score['attitude_error_max_arcsec'], '″')}"
        section.figures.append(("RMS error per axis", figure(rms, "″"), largest))
    if errors.median_sigma is not None:
        three_sigma = figure(3 * errors.median_sigma, "″")
        section.figures.append(("Median 3σ", three_sigma, f"{subject}; per axis"))
    if within is not None:
        remark = f"{subject}; {percent(within)} within 3σ"
        section.figures.append(("Mean NEES (ideally 3)", figure(score["nees_mean"]), remark))
        if within < _LEAST_WITHIN_3_SIGMA:
            section.warnings.append(
                f"{subject} is too sure of itself: only {percent(within)} of its errors are "
                "within 3σ, where 99.7% should be."
            )
        elif score["nees_mean"] > _MOST_NEES:
            section.warnings.append(
                f"{subject} is at times far too sure of itself: its mean NEES is "
                f"{figure(score['nees_mean'])}, where it should be 3."
            )
    first_s, share = score["first_valid_s"], score["valid_fraction"]
    remark = "never" if first_s is None else f"first at {first_s:g} s"
    section.figures.append(("Valid attitude", percent(share), f"{subject}; {remark}"))
    if share is not None and share < _LEAST_VALID:
        section.warnings.append(f"{subject} is valid in only {percent(share)} of its ticks.")


def _by_axis(title: str, errors: ErrorHistory, limit_name: str = "3σ") -> list[Chart]:
    charts = []
    for axis, letter in enumerate(AXES):
        low, high = errors.error.low[:, axis], errors.error.high[:, axis]
        limit = 3 * errors.sigma.high[:, axis]
        reach = symmetric_range(np.append(low, high), limit)
        chart = Chart(f"{title} about {letter}", TIME, "arcsec", y_range=reach)
        chart.band(*bounds(errors.sigma.t, -limit, limit), limit_name, GREY)
        chart.line(*trace(errors.error.t, low, high), letter, colour(axis), width=0.8)
        charts.append(chart)
    return charts


def _angle(topic: str, errors: ErrorHistory) -> Chart:
    chart = Chart(f"Error angle of {topic}", TIME, "arcsec", log_y=True, wide=True)
    chart.line(*ceiling(errors.error.t, errors.error.high[:, 3]), "error", colour(0))
    limit = ceiling(errors.sigma.t, 3 * errors.sigma.high[:, 3])
    chart.line(*limit, "3σ, root sum square of the axes", GREY)
    return chart


def _sigmas(name: str, errors: ErrorHistory) -> Chart:
    chart = Chart(f"3σ of {name}", TIME, "arcsec", log_y=True, wide=True)
    for axis, letter in enumerate(AXES):
        chart.line(*ceiling(errors.sigma.t, 3 * errors.sigma.high[:, axis]), letter, colour(axis))
    return chart
