"""The running figures of what a run's checks can be about: estimates, sensors and the truth."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Batch, Floats
from starloop.bus.messages import FUSION_REASONS, measured_by
from starloop.fsw.scenario import Scenario
from starloop.fsw.scenario.checks import Check
from starloop.fsw.units import ARCSEC
from starloop.fsw.world.truth_track import TruthTrack
from starloop.tools.analysis.scoring.availability import Availability, Flags, Schedule, Window
from starloop.tools.analysis.scoring.scope import Scope
from starloop.tools.analysis.scoring.tally import PATIENCE_S, Tally

WHOLE_RUN: Final = Window()
_THRESHOLD_ARCSEC: Final[float] = Check.model_fields["threshold_arcsec"].default
_REASON_CODES: Final = {reason: code for code, reason in enumerate(FUSION_REASONS)}


@dataclass
class Mean:
    """Summed in order, so that the result does not depend on how messages were batched."""

    total: float = 0.0
    count: int = 0

    def add(self, values: Floats) -> None:
        self.total = float(np.concatenate([[self.total], values]).cumsum()[-1])
        self.count += len(values)

    @property
    def value(self) -> float | None:
        return self.total / self.count if self.count else None


class SensorTally:
    """One sensor's samples, and what the estimator made of them."""

    def __init__(self, schedule: Schedule, clock_offset_s: float) -> None:
        self.samples, self.valid, self.invalid = 0, 0, Counter[str]()
        self.availability = Availability(schedule)
        self.availability.watch(WHOLE_RUN)
        self._clock_offset_s, self._taste, self._nis = clock_offset_s, Mean(), Mean()
        self._reasons = np.zeros(len(FUSION_REASONS), int)

    def count_samples(self, batch: Batch, now_s: float) -> None:
        self.samples += len(batch)
        self.valid += int(np.count_nonzero(batch["valid"]))
        self.availability.push(batch["t"] - self._clock_offset_s, batch["valid"], now_s)
        if "reason" in batch.columns and not batch["valid"].all():
            self.invalid.update(filter(None, batch.take(~batch["valid"]).texts("reason").tolist()))
        if "taste" in batch.columns and "n_stars" in batch.columns:
            rows = batch["valid"] & (batch["n_stars"] >= 2) & np.isfinite(batch["taste"])
            self._taste.add(batch["taste"][rows] / (2 * batch["n_stars"][rows] - 3))

    def count_innovations(self, batch: Batch) -> None:
        self._reasons += np.bincount(reason_codes(batch), minlength=len(FUSION_REASONS))
        self._nis.add(batch["nis"][has_nis(batch)])

    def summary(self) -> dict[str, object]:
        outcomes = zip(FUSION_REASONS, self._reasons.tolist(), strict=True)
        return {
            "samples": self.samples,
            "valid": self.valid,
            **_availability_figures(self.availability),
            "invalid": dict(sorted(self.invalid.items())),
            "taste_per_dof": self._taste.value,
            "nis_mean": self._nis.value,
            "outcomes": {reason: count for reason, count in outcomes if count},
        }


class Subjects:
    """Truth and estimates may come in either order. `now_s` is how far the run has come."""

    def __init__(self, scenario: Scenario, scope: Scope, marks: Sequence[float]) -> None:
        self.scenario, self.scope, self.now_s = scenario, scope, 0.0
        self.sensors = {
            name: SensorTally(
                scope.of_sensor(scenario, name, scenario.topic(name)), sensor.clock_offset_s
            )
            for name, sensor in scenario.sensors.items()
        }
        self.estimates: dict[str | None, Tally] = {}
        """By the name of `estimate/NAME`, and `attitude` under None."""
        self._truth, self._marks = TruthTrack(), np.array(marks, dtype=float)
        self._truth_availability: Availability | None = None
        for name in (None, *(() if scope.is_replay else scenario.estimates)):
            self.estimate(name)

    def estimate(self, name: str | None) -> Tally:
        if name not in self.estimates:
            self.estimates[name] = Tally(self.scope.of_estimate(self.scenario, name), self._marks)
            self.estimates[name].watch(WHOLE_RUN, _THRESHOLD_ARCSEC)
        return self.estimates[name]

    def truth_availability(self) -> Availability:
        if self._truth_availability is None:
            self._truth_availability = Availability(self.scope.usual(self.scenario.truth_rate_hz))
        return self._truth_availability

    def push(self, batch: Batch) -> None:
        family, _, name = batch.topic.partition("/")
        # A replay reads its truth ahead, and ends with its last tick.
        if family == "attitude" or (family == "truth" and not self.scope.is_replay):
            self.now_s = max(self.now_s, float(batch["t"][-1]))
        if family == "truth":
            self._truth.keep_from = self._truth.last_t - PATIENCE_S
            self._truth.push(batch)
            if self._truth_availability:
                self._truth_availability.push(batch["t"], np.ones(len(batch), bool), self.now_s)
            for tally in self.estimates.values():
                tally.catch_up(self._truth)
        elif family in ("attitude", "estimate"):
            self.estimate(name or None).push(batch, self._truth, self.now_s)
        elif measured_by(family) and name in self.sensors:
            self.sensors[name].count_samples(batch, self.now_s)
        elif family == "innovation" and name in self.sensors:
            self.sensors[name].count_innovations(batch)

    def finish(self) -> None:
        if not self.now_s:  # imported telemetry may have samples alone
            self.now_s = max(0.0, *(sensor.availability.last_s for sensor in self.sensors.values()))
        for tally in self.estimates.values():
            tally.finish(self._truth, self.now_s)
        for sensor in self.sensors.values():
            sensor.availability.finish(self.now_s)

    def estimate_summary(self, name: str | None) -> dict[str, object]:
        tally = self.estimates[name]
        valid, figures = tally.availability("valid"), tally.figures(WHOLE_RUN, _THRESHOLD_ARCSEC)
        by_axis = (tally.figures(WHOLE_RUN, _THRESHOLD_ARCSEC, axis) for axis in "xyz")
        rms = [about["attitude_error_rms_arcsec"] for about in by_axis]
        final = np.full(6, math.nan) if valid.has_stopped else tally.latest[:6] / ARCSEC
        error, sigma = (p.tolist() if np.isfinite(p).all() else None for p in np.split(final, 2))
        return {
            **figures,
            **_availability_figures(valid),
            "attitude_error_rms_by_axis_arcsec": None if None in rms else rms,
            "first_valid_s": tally.first_valid_s,
            "final_error_arcsec": error,
            "final_sigma_arcsec": sigma,
        }


def topic_of(estimate: str | None) -> str:
    return "attitude" if estimate is None else f"estimate/{estimate}"


def reason_codes(innovations: Batch) -> NDArray[np.int64]:
    """The place of each `reason` in FUSION_REASONS."""
    reasons = innovations["reason"]
    return reasons if reasons.dtype.kind == "i" else np.array([_REASON_CODES[r] for r in reasons])


def has_nis(innovations: Batch) -> Flags:
    """A measurement that restarts the filter has its NIS against the estimate that was given up."""
    is_start = reason_codes(innovations) == _REASON_CODES["started"]
    found: Flags = innovations["fused"] & (innovations["dof"] > 0) & ~is_start
    return found


def _availability_figures(availability: Availability) -> dict[str, float | None]:
    count, heard = availability.watch(WHOLE_RUN), math.isfinite(availability.last_s)
    return {
        "period_s": availability.period_s,
        "due_ticks": count.due,
        "valid_ticks": count.usable,
        "valid_fraction": count.share if heard else None,
        "longest_outage_s": availability.longest_outage_s(WHOLE_RUN) if heard else None,
        "stopped_s": availability.last_s if heard and availability.has_stopped else None,
    }
