"""Gyro rows, as rates, increments or accumulated angles on any channels, to mean rates."""

import math
from dataclasses import dataclass
from typing import Final, Literal, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from starloop.bus.batch import Floats
from starloop.bus.codec import MAX_RATE_RAD_PER_S
from starloop.fsw.devices.gyro import (
    ANGLE_WORDS,
    COUNT_WORDS,
    INCREMENT_WORDS,
    RATE_WORDS,
    TOTAL_WORDS,
)
from starloop.tools.files.importing.fields import stated_unit
from starloop.tools.files.reading.names import word_set
from starloop.tools.files.reading.units import Unit, per, unit
from starloop.tools.files.report import Report
from starloop.tools.files.series import Series
from starloop.tools.files.times import SECOND
from starloop.tools.ground.samples import norms

Output = Literal["rates", "increments", "accumulated"]

_RATE_UNITS: Final = ("rad/s", "deg/s", "deg/h", "mrad/s", "urad/s", "mdeg/s", "rpm")
_ANGLE_UNITS: Final = ("rad", "deg", "arcsec", "mrad", "urad")
_MAX_DT_S: Final = 3600.0


class Reading(NamedTuple):
    """One way to read a gyro's values."""

    output: Output
    unit: Unit

    def __str__(self) -> str:
        return f"{self.output.replace('accumulated', 'accumulated angles')} in {self.unit.name}"

    def options(self, report: Report) -> str:
        angles = "" if self.output == "rates" else f" {report.option('angles', self.output)}"
        return report.option("unit", self.unit.name) + angles


@dataclass
class Rates:
    """Mean rates in the gyro's axes over the `dt` that ends at each row; NaN where unknown."""

    t: Floats
    dt: Floats
    rate: Floats
    # Of more than three channels: the rate along each, and a unit row for its axis.
    channels: Floats | None = None
    axes: Floats | None = None


def _may_count(series: Series) -> bool:
    """Whether the scenario gives the size of counts, and for as many channels as this file has."""
    scale = series.spec.counts_per_rad
    return len(scale) == series["values"].shape[1] if isinstance(scale, list) else bool(scale)


def _are_whole(series: Series) -> bool:
    return not (np.nan_to_num(series["values"]) % 1).any()


def counts_hint(series: Series) -> str:
    """For an error, if the values look like counts whose size the scenario does not give."""
    if series.spec.counts_per_rad or not _are_whole(series):
        return ""
    return (
        f"; if these whole numbers are counts, give data.{series.report.name}.counts_per_rad, as "
        "one number or as a row of x, y and z for each channel"
    )


def all_readings(series: Series) -> list[Reading]:
    counts = ("counts",) * _may_count(series)
    rates = [Reading("rates", unit(name)) for name in (*_RATE_UNITS, *(f"{c}/s" for c in counts))]
    outputs: tuple[Output, ...] = ("increments", "accumulated")
    return rates + [Reading(o, unit(name)) for o in outputs for name in (*_ANGLE_UNITS, *counts)]


def possible_readings(series: Series) -> list[Reading]:
    """The readings that agree with all that is stated."""
    spec, words = series.spec, series.stated.words
    known = stated_unit(series) or (unit("rad/s") if series.messages else None)
    if known and known.quantity == "rate":
        return [Reading("rates", known)]
    outputs = _angle_outputs(series)
    # "wx_deg" is a loose name for a rate, and a rate gyro's counts are rates too.
    if words & word_set(RATE_WORDS) and not (spec.angles and spec.unit):
        outputs = ["rates", *outputs] if known else ["rates"]
    elif not (words & word_set(ANGLE_WORDS) or spec.angles or spec.unit):
        outputs = ["rates", *outputs]
    if not known and (words & word_set(COUNT_WORDS) or (_may_count(series) and _are_whole(series))):
        known = unit("counts")
    if known:
        return [Reading(o, per(known, unit("s")) if o == "rates" else known) for o in outputs]
    return [reading for reading in all_readings(series) if reading.output in outputs]


def _angle_outputs(series: Series) -> list[Output]:
    """What the values may be, if they are angles."""
    given, words = series.spec.angles, series.stated.words
    named: Output | None = "accumulated" if words & word_set(TOTAL_WORDS) else None
    named = "increments" if words & word_set(INCREMENT_WORDS) else named
    if given and named and given != named:
        series.report.warnings.append(
            f"its columns are named as {named}, but are read as {given}, which "
            f"data.{series.report.name}.angles says"
        )
    return [output] if (output := given or named) else ["increments", "accumulated"]


def mean_rates(
    series: Series, output: Output, counts: bool, period_s: float, report: Report
) -> Rates:
    """In rad/s from counts, and else in the values' own unit per second."""
    t, values = series.ns / SECOND, np.where(series["valid"][:, None], series["values"], np.nan)
    steps = np.diff(series.ns) / SECOND
    if output != "rates":
        report.use("angles")
    if output == "accumulated":
        report.use("rollover")
        dt, angles = _differences(series, values, report)
        values = angles / dt[:, None]
    else:
        dt = series.columns["dt"] if "dt" in series.columns else _intervals(steps, period_s)
        values = values / dt[:, None] if output == "increments" else values
    geometry = _geometry(series, counts, report)
    rates = Rates(t, dt, _solve(values, geometry, report))
    if len(geometry) > 3:
        rates.channels, rates.axes = values / norms(geometry), geometry / norms(geometry)[:, None]
    return rates


def _intervals(steps: Floats, period_s: float) -> Floats:
    """A sample covers the time since the one before, except after a gap."""
    if not len(steps):
        return np.array([period_s])
    steps = np.r_[np.median(steps[:9]), steps]
    usual = median_filter(steps, size=min(9, len(steps)), mode="mirror")
    dt: Floats = np.where(steps > 1.5 * usual, usual, steps)
    return dt


def _differences(series: Series, totals: Floats, report: Report) -> tuple[Floats, Floats]:
    """The time and the angle since the last row that was usable."""
    dt, angles = np.full(len(series), np.nan), np.full(totals.shape, np.nan)
    rows = np.flatnonzero(np.isfinite(totals).sum(axis=1) >= 3)
    if len(rows) < 2:
        return dt, angles
    steps, change = np.diff(series.ns[rows])[:, None] / SECOND, np.diff(totals[rows], axis=0)
    span = series.spec.rollover or _find_rollover(totals[rows], change, report)
    if span:
        change -= span * np.round(change / span)
    speed = np.nan_to_num(abs(change / steps)).max(axis=1)
    local = median_filter(speed, size=5, mode="mirror")
    # A reset or a wrong bit; or a gap in which the counter could have wrapped unseen.
    lost = speed > 100 * (local + np.median(speed[speed > 0]) if speed.any() else 0)
    lost |= local * steps[:, 0] > (span or math.inf) / 2
    dt[rows[1:]], angles[rows[1:]] = steps[:, 0], np.where(lost[:, None], np.nan, change)
    return dt, angles


def _find_rollover(totals: Floats, change: Floats, report: Report) -> float | None:
    """The span, if taking it from every large step leaves one like all the others."""
    extent = float(np.fmax.reduce(np.fmax.reduce(totals) - np.fmin.reduce(totals)))
    for span in (2.0 ** math.ceil(math.log2(extent + 1)), 360.0, math.tau):
        wraps, rest = abs(change) > span / 2, abs(change) <= span / 2
        if extent <= span and wraps.any() and rest.any():
            usual = np.percentile(abs(change[rest]), 99)
            if usual < span / 4 and (span - abs(change[wraps])).max() <= 3 * usual:
                report.assumed.append(f"a rollover at {span:.10g}, which {wraps.sum()} steps show")
                return span
    return None


def _geometry(series: Series, counts: bool, report: Report) -> Floats:
    """A row for each channel: its reading for a unit rate about x, y and z."""
    spec, width = series.spec, series["values"].shape[1]
    scale = spec.counts_per_rad if counts else 1.0
    if counts:
        report.use("counts_per_rad")
    if scale is None:
        option = report.option("counts_per_rad", 206265)
        raise report.error(f"its values are counts; give their size as in {option}")
    if isinstance(scale, list):
        key, rows = "counts_per_rad", np.array(scale)
    elif spec.channel_axes and not (series.stated.cartesian and len(spec.channel_axes) > 3):
        key, axes = "channel_axes", np.array(spec.channel_axes)
        rows = scale * axes / norms(axes)[:, None]
    elif width == 3:
        return scale * np.eye(3)
    else:
        example = ["[1,0,0]", "[0,1,0]", "[0,0,1]", *(f"[1,1,{n + 1}]" for n in range(width - 3))]
        option = report.option("channel_axes", f"[{','.join(example)}]")
        hint = counts_hint(series)
        raise report.error(f"has {width} channels; give the axis of each, as in {option}{hint}")
    report.use(key)
    if len(rows) != width:
        raise report.error(
            f"has {width} channels, but data.{report.name}.{key} has {len(rows)} rows"
        )
    if not _spans_space(rows):
        raise report.error(f"the rows of data.{report.name}.{key} lie in one plane")
    return rows


def _spans_space(rows: Floats) -> bool:
    return len(rows) >= 3 and bool(np.linalg.cond(rows) < 1e3)


def _solve(channels: Floats, geometry: Floats, report: Report) -> Floats:
    """Least squares over the channels that each row has."""
    if np.array_equal(geometry, np.eye(3)):
        return channels
    rate = np.full((len(channels), 3), np.nan)
    patterns = np.isfinite(channels) @ 2 ** np.arange(len(geometry))
    for pattern in np.unique(patterns):
        rows, have = patterns == pattern, (pattern >> np.arange(len(geometry))) % 2 == 1
        if _spans_space(geometry[have]):
            rate[rows] = channels[rows][:, have] @ np.linalg.pinv(geometry[have]).T
    if len(geometry) > 3:
        whole = np.isfinite(channels).all(axis=1)
        _check_residual(channels[whole], rate[whole] @ geometry.T, report)
    return rate


def _check_residual(channels: Floats, fitted: Floats, report: Report) -> None:
    """Judged in the fastest turns, since at rest the channels hold only their own errors."""
    note, size = f"{channels.shape[1]} channels by least squares", norms(channels)
    if len(size) > 2:
        noise = np.median(norms(np.diff(channels, 2, axis=0)))
        lasting = np.minimum(size, median_filter(size, size=min(9, len(size)), mode="mirror"))
        turning = lasting > max(lasting.max() / 2, 3 * noise)
        if turning.any():
            share = np.median(norms(channels - fitted)[turning] / size[turning])
            note += f", with a residual of {share:.2%} in its fastest turns"
            if share > 0.1:
                report.warnings.append(f"{note}; unless it never turns, check their axes and order")
    report.read.append(note)


def apply_reading(series: Series, reading: Reading, period_s: float) -> Rates:
    """Give the series its `rate` and `dt`, and return those of its valid rows."""
    report = series.report
    rates = mean_rates(series, reading.output, reading.unit.counts, period_s, report)
    series.columns |= {"rate": rates.rate * reading.unit.si, "dt": rates.dt}
    del series.columns["values"]
    if rates.channels is not None and rates.axes is not None:
        series.columns["channels"] = rates.channels * reading.unit.si
        series.channel_axes = rates.axes.tolist()
    if reading.output == "accumulated":
        # The first angle is only the one that the second is counted from.
        series.take(~(series["valid"] & np.isnan(series["dt"])))
        series.skip(~series["valid"], "flagged invalid")
    cause = "the angle jumps" if reading.output == "accumulated" else "too few channels"
    series.skip(series["valid"] & np.isnan(series["rate"]).any(axis=1), cause)
    wrong_dt = ~((series["dt"] > 1e-7) & (series["dt"] <= _MAX_DT_S))
    series.skip(series["valid"] & wrong_dt, "an interval that is not between 0.1 µs and an hour")
    fast = series["valid"] & (norms(series["rate"]) > MAX_RATE_RAD_PER_S)
    series.skip(fast, f"a rate over {MAX_RATE_RAD_PER_S:g} rad/s as {reading}")
    valid = series["valid"]
    return Rates(series.ns[valid] / SECOND, series["dt"][valid], series["rate"][valid])
