"""When each sensor gave data, and what became of it."""

from typing import Any, Final

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.pages import page
from starloop.tools.analysis.pages.chart import GREY, TIME, Chart, colour
from starloop.tools.analysis.report.section import SPANS, Section
from starloop.tools.analysis.scoring.summary import counts, figure, percent

_INKS: Final = {"valid": colour(2), "invalid": GREY, "not fused": colour(1)}
_NOTABLE_UNUSED_SHARE: Final = 0.02
_NOTABLE_GAP_PERIODS: Final = 50


def coverage(flight: Flight, score: dict[str, Any]) -> Section:
    section, rows, sensors = Section(), [], flight.scenario.sensors
    first, last = flight.span
    chart = Chart("Samples of each sensor", TIME, rows=tuple(sensors), wide=True)
    for row, (name, sensor) in enumerate(sensors.items()):
        if (batch := flight.topics.get(flight.scenario.topic(name))) is None:
            section.warnings.append(f"{name} has no samples.")
            rows.append([name, sensor.type, "0", *"-----"])
            continue
        t, valid, scored = batch["t"], batch["valid"], score["sensors"][name]
        period = float(np.median(steps)) if len(steps := np.diff(np.unique(t))) else np.nan
        unused = _unused(flight.topics.get(f"innovation/{name}"))
        for state, times in zip(_INKS, (t[valid], t[~valid], unused), strict=True):
            if len(times):
                x = _stretches(times, np.nan_to_num(period), (last - first) / SPANS)
                chart.line(x, np.where(np.isnan(x), x, row), state, _INKS[state], width=14)

        gap = float(np.diff(np.concatenate([[first], t[valid], [last]])).max())
        why = counts(scored["invalid"])
        cells = [
            figure(1 / period),
            percent(scored["valid_fraction"]),
            figure(gap),
            why or "-",
        ]
        rows.append([name, sensor.type, str(len(t)), *cells, counts(scored["outcomes"]) or "-"])
        if not valid.any():
            section.warnings.append(f"{name} has no valid samples.")
        elif gap > _NOTABLE_GAP_PERIODS * period + sensor.latency_s:
            section.warnings.append(f"{name} goes {figure(gap)} s without a valid sample.")
        if (share := len(unused) / len(t)) > _NOTABLE_UNUSED_SHARE:
            section.warnings.append(f"The filter refused {share:.0%} of the samples of {name}.")
    header = ["Sensor", "Type", "Samples", "Rate (Hz)", "Valid", "Longest gap (s)"]
    section.blocks.append(page.table([*header, "Why invalid", "In the filter"], rows))
    if chart.traces:
        section.blocks.append(page.charts(chart))
    return section


def _unused(innovations: Batch | None) -> Floats:
    """The times of the samples that the sensor vouched for, and that the filter refused."""
    if innovations is None:
        return np.empty(0)
    excused = np.isin(innovations.texts("reason"), ("invalid", "waiting", "duplicate", "disabled"))
    times: Floats = innovations["t"][~innovations["fused"] & ~excused]
    return times


def _stretches(times: Floats, period: float, resolution: float) -> Floats:
    """The start and end of each run of samples, and a NaN. One sample is wide enough to see."""
    breaks = np.flatnonzero(np.diff(times) > max(1.5 * period, resolution))
    starts, ends = times[np.append(0, breaks + 1)], times[np.append(breaks, -1)]
    half = max(period, resolution) / 2
    return np.column_stack([starts - half, ends + half, starts * np.nan]).ravel()
