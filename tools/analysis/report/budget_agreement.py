"""The error budget's total against the estimator's own σ over time: where they differ, and why."""

from collections.abc import Iterator
from typing import Final, NamedTuple, TypedDict

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.estimator.io.configure import layout_of
from starloop.fsw.estimator.io.sizing import TIERS
from starloop.fsw.estimator.model.blocks import Tier
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.pages import page
from starloop.tools.analysis.pages.chart import TIME, Chart, colour
from starloop.tools.analysis.report.errors import Errors
from starloop.tools.analysis.report.section import AXES, Section
from starloop.tools.analysis.scoring.summary import figure
from starloop.tools.ground.samples import Mask

FACTOR: Final = 2.0
# The two are compared as means over so many of the budget's times, which hides the phase of σ
# between two measurements.
_WINDOW: Final = 15
_ROWS_SHOWN: Final = 20
_EVENTS_NAMED: Final = 4
_UNKNOWN: Final = "No cause is known."


class History(NamedTuple):
    """The budget's filter at each of `t`, which stands for the ticks from one edge to the next."""

    edges: Floats
    t: Floats
    variances: Floats
    """About each axis, in rad². NaN where the attitude is not valid."""
    restarts: list[float]
    outages: list[tuple[float, float]]
    """Of the gyros."""


class Difference(TypedDict):
    """`ratio` is the estimator's σ over the budget's, about the axis where they differ most."""

    start_s: float
    end_s: float
    axis: str
    ratio: float
    causes: list[str]


class Agreement:
    def __init__(self, flight: Flight, history: History) -> None:
        self._flight, self._history = flight, history
        self._sums, self._counts = np.zeros((len(history.t), 3)), np.zeros(len(history.t))
        self._has_invalid = np.zeros(len(history.t), bool)

    def add(self, errors: Errors) -> None:
        """Some of the estimator's."""
        cells = self._history.edges.searchsorted(errors.t, "right") - 1
        inside, valid = (cells >= 0) & (cells < len(self._counts)), np.isfinite(errors.sigma[:, 0])
        self._has_invalid[cells[inside & ~valid]] = True
        rows = inside & valid
        np.add.at(self._sums, cells[rows], (errors.sigma[rows] * ARCSEC) ** 2)
        np.add.at(self._counts, cells[rows], 1)

    def differences(self) -> list[Difference] | None:
        """Where the two are over `FACTOR` apart. None if they are never valid at the same time."""
        edges, budget, own = self._windows()
        if np.isnan(own).all():
            return None
        logs = np.nan_to_num(np.log(own / budget)) / 2
        worst = logs[np.arange(len(logs)), np.abs(logs).argmax(axis=1)]
        sides = np.sign(worst) * (np.abs(worst) > np.log(FACTOR))
        found = []
        for rows in np.split(np.arange(len(sides)), np.flatnonzero(np.diff(sides)) + 1):
            if side := sides[rows[0]]:
                ratios = np.sqrt(own[rows].mean(axis=0) / budget[rows].mean(axis=0))
                axis = int(np.argmax(side * np.log(ratios)))
                start, end = float(edges[rows[0]]), float(edges[rows[-1] + 1])
                causes = self._causes(start, end, is_wider=side > 0)
                ratio = float(ratios[axis])
                found.append(
                    Difference(
                        start_s=start, end_s=end, axis=AXES[axis], ratio=ratio, causes=causes
                    )
                )
        return found

    def invalid_share(self, rows: Mask) -> float:
        """The share of the budget's variance at some of its times where the estimator has none."""
        variances = np.nan_to_num(self._history.variances[rows]).sum(axis=1)
        return float(variances @ self._has_invalid[rows] / variances.sum())

    def main_cause(self, rows: Mask, is_wider: bool) -> str:
        """In words: where, among some of the budget's times, the two differ most, and why."""
        edges, t, variances, *_ = self._history
        excess = np.nan_to_num(self._sums - variances * self._counts[:, None]).sum(axis=1)
        cell = int(np.argmax(np.where(rows, excess if is_wider else -excess, -np.inf)))
        around = (
            one for one in self.differences() or () if one["start_s"] <= t[cell] < one["end_s"]
        )
        start, end = next(
            ((one["start_s"], one["end_s"]) for one in around), edges[cell : cell + 2]
        )
        causes = " ".join(self._causes(start, end, is_wider)) or _UNKNOWN
        return f"The difference is largest from {start:.6g} to {end:.6g} s. {causes}"

    def describe(self, section: Section) -> None:
        if (found := self.differences()) is None:
            section.say("The recording has no valid `attitude` to compare the budget with.")
            return
        edges, budget, own = self._windows()
        chart = Chart("The budget and the estimator's σ", TIME, "arcsec", log_y=True, wide=True)
        for axis, letter in enumerate(AXES):
            for name, variances in ("budget", budget), ("estimator", own):
                sigma = np.sqrt(variances[:, axis]) / ARCSEC
                middles = (edges[1:] + edges[:-1]) / 2
                chart.line(middles, sigma, f"{name} {letter}", colour(axis), name == "budget")
        section.blocks.append(page.charts(chart))
        if not found:
            section.say(
                f"The estimator's σ is within a factor of {FACTOR:g} of the budget's total "
                "wherever both are valid."
            )
            return
        largest = sorted(found, key=lambda one: -abs(np.log(one["ratio"])))[:_ROWS_SHOWN]
        total_s = sum(one["end_s"] - one["start_s"] for one in found)
        text = (
            f"The estimator's σ differs from the error budget by more than a factor of {FACTOR:g} "
            f"for {figure(total_s)} s. It is {times(largest[0]['ratio'])} from "
            f"{largest[0]['start_s']:.6g} to {largest[0]['end_s']:.6g} s."
        )
        if len(found) > len(largest):
            text += f" These are the {len(largest)} largest of {len(found)} differences."
        rows = [
            [
                f"{one['start_s']:.6g} to {one['end_s']:.6g}",
                f"{times(one['ratio'])} about {one['axis']}",
                " ".join(one["causes"]) or _UNKNOWN,
            ]
            for one in sorted(largest, key=lambda one: one["start_s"])
        ]
        section.say(text).blocks.append(
            page.table(["Time (s)", "The estimator's σ is", "What can explain it"], rows)
        )

    def _windows(self) -> tuple[Floats, Floats, Floats]:
        """Their edges, and the two mean variances over the times at which both are valid."""
        edges, _, variances, *_ = self._history
        counts = self._counts * (np.isfinite(variances).all(axis=1) & ~self._has_invalid)
        starts = np.arange(0, len(counts), _WINDOW)
        totals = np.add.reduceat(counts, starts)[:, None]
        budget, own = (
            np.add.reduceat(sums, starts) / np.where(totals > 0, totals, np.nan)
            for sums in (
                np.nan_to_num(variances) * counts[:, None],
                self._sums * (counts > 0)[:, None],
            )
        )
        return np.append(edges[starts], edges[-1]), budget, own

    def _causes(self, start: float, end: float, is_wider: bool) -> list[str]:
        history = self._history
        # What ended in the window before may still act.
        start -= _WINDOW * float(history.edges[1] - history.edges[0])
        causes = [*_events_between(self._flight, start, end)][:_EVENTS_NAMED]
        if not is_wider and (restarts := [t for t in history.restarts if start <= t <= end]):
            causes.append(f"The budget's filter loses the attitude at {restarts[0]:.6g} s.")
        if any(begin < end and start < stop for begin, stop in history.outages):
            causes.append("No gyro gives the rate, and each filter infers its changes by itself.")
        cells = slice(*history.t.searchsorted([start, end]))
        least = float(np.nanmin(history.variances[cells], initial=np.inf))
        return causes or [*_by_design(self._flight.scenario, is_wider, least)]


def times(ratio: float) -> str:
    return f"{figure(max(ratio, 1 / ratio))} times {'larger' if ratio > 1 else 'smaller'}"


def _events_between(flight: Flight, start: float, end: float) -> Iterator[str]:
    """The injected faults, and then the alarms. Each lasts until its source's next of its kind."""
    if (batch := flight.topics.get("event")) is None:
        return
    t, names = batch["t"], batch["name"]
    is_fault = np.isin(names, ["fault_started", "fault_ended"])
    for kind in is_fault, ~is_fault:
        for source in sorted(set(batch["source"][kind]), key=lambda name: name != "estimator"):
            rows = np.flatnonzero(kind & (batch["source"] == source))
            ends = np.where(names[rows] == "restarted", t[rows], np.append(t[rows][1:], np.inf))
            is_open = (batch["level"][rows] != "info") & (t[rows] <= end) & (ends >= start)
            for row in rows[is_open]:
                yield f"{source}, {t[row]:.6g} s: {batch['text'][row].partition('. ')[0]}."


def _by_design(scenario: Scenario, is_wider: bool, variance: float) -> Iterator[str]:
    """How the estimator differs from the budget's filter, which has this variance, at all times."""
    options, tiers = scenario.estimator, TIERS[scenario.estimator.kind]
    uncertain = {p.tier for p in layout_of(scenario).blocks if p.sigma.any() or p.walk.any()}
    if options.identify_noise:
        yield "With estimator.identify_noise, the gyro's noise is not the scenario's."
    if len(tiers) > 1 and uncertain & set(tiers[1:]) and not is_wider:
        yield f"{options.kind} favours its smaller filters while the gyro shows no scale errors."
    if not is_wider:
        return
    if Tier.CONSIDERED in uncertain:
        yield "estimator.align is false, so the declared misalignments are not estimated."
    if any(tiers[-1] < tier < Tier.CONSIDERED for tier in uncertain):
        yield f"{options.kind} does not estimate all the declared errors of the gyro."
    walk = min((max(gyro.arw_rad_per_sqrt_s) for gyro in scenario.gyros.values()), default=0.0)
    for name, sensor in scenario.attitude_sensors.items():
        if walk**2 * sensor.latency_s > variance:
            yield f"The samples of {name} arrive {sensor.latency_s:g} s late."
    if options.integrity_false_alarm and options.gate_false_alarm:
        yield "σ grows for a moment when a test of the innovations nears its limit, also by chance."
