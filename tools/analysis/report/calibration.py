"""What the estimator learnt: the weights of its filters, and the sensors' errors."""

from collections.abc import Iterator, Sequence
from typing import Final, NamedTuple

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.bus.messages import OFF_DIAGONAL
from starloop.fsw.devices.kinds import ScaledSensor
from starloop.fsw.units import ARCSEC, DEG_PER_H, PPM, URAD
from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.pages import page
from starloop.tools.analysis.pages.chart import TIME, Chart, colour
from starloop.tools.analysis.report.attitude import NO_ESTIMATE
from starloop.tools.analysis.report.estimates import FILTERS, Estimates
from starloop.tools.analysis.report.section import AXES, Section, bounds, trace
from starloop.tools.analysis.scoring.summary import figure

# An error counts as estimated once its σ has come down to this share of the prior's.
_LEARNT: Final = 0.9
_GYRO_ERRORS: Final = (
    ("bias", "Gyro bias", "°/h", DEG_PER_H, AXES),
    ("scale", "Gyro scale factors", "ppm", PPM, AXES),
    ("misalignment", "Gyro misalignments", "µrad", URAD, OFF_DIAGONAL),
)
_NOISES: Final = (
    ("arw", "Angle random walk", "rad/√s"),
    ("rrw", "Rate random walk", "rad/s/√s"),
    ("scale_walk", "Scale-factor walk", "1/√s"),
)


class _Estimate(NamedTuple):
    title: str
    unit: str
    parts: Sequence[str]
    t: Floats
    value: Floats
    sigma: Floats
    needs_motion: bool = False


def modes(found: Estimates) -> Section:
    section, weights = Section(), found.weights
    if "attitude" not in found.errors:
        return section.say(NO_ESTIMATE)
    if not len(weights.t):
        return section.say("The estimator is a single filter, so it has no mode probabilities.")
    if weights.high.max() - weights.low.min() < 1e-6:
        return section.say(
            "The three filters keep equal weights. Only a gyro with a stated scale or misalignment "
            "uncertainty, and motion, can tell them apart."
        )
    chart = Chart("Weight of each filter", TIME, "Probability", y_range=(-0.03, 1.03), wide=True)
    for number, name in enumerate(FILTERS):
        chart.line(
            *trace(weights.t, weights.low[:, number], weights.high[:, number]), name, colour(number)
        )
    section.say("9 states add the gyro's scale factors to 6, and 15 add its misalignments as well.")
    section.blocks.append(page.charts(chart))
    return section


def calibration(flight: Flight) -> Section:
    section, rows, charts = Section(), [], []
    for estimate in _estimates(flight):
        if not estimate.sigma.any():
            continue
        learnt = estimate.sigma.min(axis=0) < _LEARNT * estimate.sigma.max(axis=0)
        known = learnt | (not estimate.needs_motion)
        if not known.any():
            section.say(f"{estimate.title}: there was too little motion to estimate them.")
            continue
        final = zip(estimate.parts, estimate.value[-1], estimate.sigma[-1], known, strict=True)
        cells = [
            f"{part}: {figure(value)} ± {figure(sigma)}" if seen else f"{part}: too little motion"
            for part, value, sigma, seen in final
        ]
        label = f"{estimate.title} ({estimate.unit})"
        rows += [[label * (not at), *cells[at : at + 3]] for at in range(0, len(cells), 3)]
        charts.append(_chart(estimate))
    if (noise := flight.topics.get("noise")) is not None:
        charts += _noise_charts(noise)
    if not charts:
        ran = "attitude" in flight.names
        return section.say("The estimator published no calibration." if ran else NO_ESTIMATE)
    section.say("By the largest filter, with 3σ shaded. `starloop align` calibrates the mounts.")
    section.blocks += [page.table(["At the end, ± 1σ", "", "", ""], rows), page.charts(*charts)]
    return section


def _estimates(flight: Flight) -> Iterator[_Estimate]:
    if (gyro := flight.topics.get("calibration")) is not None:
        for field, title, unit, size, parts in _GYRO_ERRORS:
            value, sigma = gyro[field] / size, gyro[f"{field}_sigma"] / size
            yield _Estimate(title, unit, parts, gyro["t"], value, sigma, field != "bias")
    for name, sensor in flight.scenario.attitude_sensors.items():
        if (batch := flight.topics.get(f"alignment/{name}")) is not None:
            value, sigma = batch["theta"] / ARCSEC, np.sqrt(batch["cov"][:, ::4]) / ARCSEC
            yield _Estimate(f"Misalignment of {name}", "arcsec", AXES, batch["t"], value, sigma)
        batch = flight.topics.get(f"mag_bias/{name}")
        if batch is not None and isinstance(sensor, ScaledSensor):
            unit, size = sensor.shown_unit
            value, sigma = batch["bias"] / size, batch["sigma"] / size
            yield _Estimate(f"Bias of {name}", unit, AXES, batch["t"], value, sigma)


def _chart(estimate: _Estimate) -> Chart:
    # The wide bounds of the first moments would flatten all that follows.
    value, limit = (rows[len(rows) // 10 :] for rows in (estimate.value, 3.5 * estimate.sigma))
    low, high = float(np.min(value - limit)), float(np.max(value + limit))
    chart = Chart(estimate.title, TIME, estimate.unit)
    chart.y_range = (low, high) if np.isfinite(high - low) else None
    for number, part in enumerate(estimate.parts):
        value, limit = estimate.value[:, number], 3 * estimate.sigma[:, number]
        chart.line(*trace(estimate.t, value), part, colour(number))
        chart.band(*bounds(estimate.t, value - limit, value + limit), part, colour(number))
    return chart


def _noise_charts(noise: Batch) -> Iterator[Chart]:
    for field, title, unit in _NOISES:
        if np.any(noise[field] > 0):
            chart = Chart(title, TIME, unit, log_y=True)
            chart.line(*trace(noise["t"], noise[field]), "identified", colour(0))
            chart.band(*bounds(noise["t"], *noise[f"{field}_bounds"].T), "identified", colour(0))
            yield chart
