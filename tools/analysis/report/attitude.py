"""The attitude's error and its 3σ, for the filter and for the smoother."""

from dataclasses import dataclass
from typing import Any, Final, Self

import numpy as np
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Batch, Floats
from starloop.bus.errors import InputError
from starloop.fsw.units import ARCSEC
from starloop.fsw.world.truth_track import TruthTrack
from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.pages import page
from starloop.tools.analysis.pages.chart import GREY, TIME, Chart, colour
from starloop.tools.analysis.report.section import (
    AXES,
    Section,
    blocks_of,
    bounds,
    ceiling,
    symmetric_range,
    trace,
)
from starloop.tools.analysis.scoring.summary import estimates_table, figure, percent
from starloop.tools.analysis.smooth.smoother import as_batch, smooth_flight
from starloop.tools.progress import progress

NO_ESTIMATE: Final = "The recording has no estimate; `starloop replay --estimate` makes one."
# Of a consistent estimate's errors 99.7% are within 3σ; a short run can have fewer by chance.
_LEAST_WITHIN_3_SIGMA: Final = 0.97
_LEAST_VALID: Final = 0.95
# More rows than an interpolation reads on either side.
_NEIGHBOURS: Final = 8


@dataclass(frozen=True)
class Errors:
    """An estimate against a reference, in arcseconds and body axes; NaN where it is unknown."""

    t: Floats
    error: Floats
    sigma: Floats

    @classmethod
    def of(cls, estimate: Batch, reference: Batch | None) -> Self:
        t, valid = estimate["t"], estimate["valid"]
        error, sigma = np.full((2, len(t), 3), np.nan)
        if "cov" in estimate.columns:
            sigma[valid] = np.sqrt(np.abs(estimate["cov"][valid, ::4]))
        for rows in blocks_of(len(t)):
            if reference is None:
                break
            true, q = attitude_at(reference, t[rows]), estimate["q"][rows]
            if (known := valid[rows] & np.isfinite(true + q).all(axis=1)).any():
                turn = Rotation.from_quat(true[known]).inv() * Rotation.from_quat(q[known])
                error[rows][known] = turn.as_rotvec()
        error /= ARCSEC
        sigma /= ARCSEC
        return cls(t, error, sigma)

    @property
    def rms(self) -> float | None:
        known = self.error[np.isfinite(self.error)]
        return float(np.sqrt(np.mean(known**2))) if len(known) else None

    @property
    def median_sigma(self) -> float | None:
        """Pooled over the axes, as `rms` is."""
        pooled = np.sqrt(np.mean(self.sigma**2, axis=1))
        return float(np.nanmedian(pooled)) if np.isfinite(pooled).any() else None


def attitude_at(reference: Batch, times: Floats) -> Floats:
    """Quaternions between those of a topic. NaN outside it, and where it is not valid."""
    q = np.empty((len(times), 4))
    for rows in blocks_of(len(times)):
        first, last = reference["t"].searchsorted([times[rows].min(), times[rows].max()])
        near = reference.take(slice(max(first - _NEIGHBOURS, 0), last + _NEIGHBOURS))
        track, valid = TruthTrack(), near.columns.get("valid", np.ones(len(near), bool))
        track.push(near.where(valid))
        q[rows] = track.sample(np.array(times[rows]))[0]
        q[rows][np.interp(times[rows], near["t"], valid) < 1 - 1e-6] = np.nan
    return q


def attitude(flight: Flight, score: dict[str, Any]) -> Section:
    section, truth = Section(), flight.topics.get("truth")
    topics = [name for name in flight.topics if name.partition("/")[0] in ("attitude", "estimate")]
    if not topics:
        section.warnings.append(NO_ESTIMATE)
        return section.say(NO_ESTIMATE)
    if truth is None:
        section.say("The recording has no truth, so the error is unknown; the plots show 3σ alone.")
    section.blocks.append(page.table(*estimates_table(score)))
    for topic in sorted(topics):
        errors = Errors.of(flight.topics[topic], truth)
        if errors.rms is not None:
            section.blocks.append(page.charts(*_by_axis(f"Error of {topic}", errors)))
            section.blocks.append(page.charts(_angle(topic, errors)))
        elif errors.median_sigma is not None:
            section.blocks.append(page.charts(_sigmas(topic, errors)))
        if topic == "attitude":
            _headline(section, score, errors)
    return section


def smoother(flight: Flight) -> Section:
    section, truth = Section(), flight.topics.get("truth")
    if (smoothed := flight.topics.get("smoothed")) is None:
        try:
            with progress("smoothing") as done:
                result = smooth_flight(flight, done=done)
        except InputError as error:
            return section.say(f"There is no smoothed attitude: {error}.")
        smoothed = as_batch(result)
        for warning in result.warnings:
            section.say(f"Note: {warning}.")
    own = Errors.of(smoothed, truth)
    rows = [["Smoother", figure(own.rms, "″"), figure(own.median_sigma, "″")]]
    charts = _by_axis("Error of the smoother", own) if own.rms is not None else []
    if own.rms is not None:
        section.figures.append(("Smoothed RMS error", figure(own.rms, "″"), "against the truth"))
    if (estimate := flight.topics.get("attitude")) is not None:
        filtered, gap = Errors.of(estimate, truth), Errors.of(estimate, smoothed)
        rows.insert(0, ["Filter", figure(filtered.rms, "″"), figure(filtered.median_sigma, "″")])
        for axis, chart in enumerate(charts):
            limit = ceiling(filtered.t, 3 * filtered.sigma[:, axis])
            chart.y_range = symmetric_range(own.error[:, axis], limit[1])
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


def _headline(section: Section, score: dict[str, Any], errors: Errors) -> None:
    rms, within = score["attitude_error_rms_arcsec"], score["within_3_sigma"]
    if rms is not None:
        largest = f"largest angle {figure(score['attitude_error_max_arcsec'], '″')}"
        section.figures.append(("RMS error per axis", figure(rms, "″"), largest))
    if errors.median_sigma is not None:
        three_sigma = figure(3 * errors.median_sigma, "″")
        section.figures.append(("Median 3σ", three_sigma, "per axis, by the filter"))
    if within is not None:
        remark = f"{percent(within)} within 3σ"
        section.figures.append(("Mean NEES (ideally 3)", figure(score["nees_mean"]), remark))
        if within < _LEAST_WITHIN_3_SIGMA:
            section.warnings.append(
                f"The filter is too sure of itself: only {percent(within)} of its errors are "
                "within 3σ, where 99.7% should be."
            )
    first_s, share = score["first_valid_s"], score["valid_fraction"]
    remark = "never" if first_s is None else f"first at {first_s:g} s"
    section.figures.append(("Valid attitude", percent(share), remark))
    if share is not None and share < _LEAST_VALID:
        section.warnings.append(f"The attitude is valid in only {percent(share)} of the ticks.")


def _by_axis(title: str, errors: Errors, limit_name: str = "3σ") -> list[Chart]:
    charts = []
    for axis, letter in enumerate(AXES):
        error, limit = errors.error[:, axis], 3 * errors.sigma[:, axis]
        chart = Chart(
            f"{title} about {letter}", TIME, "arcsec", y_range=symmetric_range(error, limit)
        )
        chart.band(*bounds(errors.t, -limit, limit), limit_name, GREY)
        chart.line(*trace(errors.t, error), letter, colour(axis), width=0.8)
        charts.append(chart)
    return charts


def _angle(topic: str, errors: Errors) -> Chart:
    chart = Chart(f"Error angle of {topic}", TIME, "arcsec", log_y=True, wide=True)
    chart.line(*ceiling(errors.t, np.linalg.norm(errors.error, axis=1)), "error", colour(0))
    limit = 3 * np.linalg.norm(errors.sigma, axis=1)
    chart.line(*ceiling(errors.t, limit), "3σ, root sum square of the axes", GREY)
    return chart


def _sigmas(name: str, errors: Errors) -> Chart:
    chart = Chart(f"3σ of {name}", TIME, "arcsec", log_y=True, wide=True)
    for axis, letter in enumerate(AXES):
        chart.line(*ceiling(errors.t, 3 * errors.sigma[:, axis]), letter, colour(axis))
    return chart
