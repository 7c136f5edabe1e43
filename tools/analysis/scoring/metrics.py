"""How each metric is measured, and which data it rests on."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Final, NamedTuple

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.bus.messages import FUSION_REASONS
from starloop.fsw.scenario.checks import Check
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.tools.analysis.scoring.availability import Availability, Schedule, Window
from starloop.tools.analysis.scoring.control import pointing_error_arcsec, rate_deg_per_s
from starloop.tools.analysis.scoring.subjects import Mean, Subjects, has_nis, reason_codes, topic_of
from starloop.tools.analysis.scoring.tally import Needs

# A fault counts as detected by one of these events, or by a measurement refused for these reasons.
_ALARMS: Final = (
    "stale", "stuck", "rejected", "invalid", "saturated", "lost", "anomaly", "inconsistent",
)  # fmt: skip
_IS_REFUSAL: Final = np.isin(FUSION_REASONS, ("invalid", "outlier", "taste", "stuck", "duplicate"))
_WHAT_IT_NEEDS: Final[dict[Needs, str]] = {
    "error": "a valid {}",
    "sigma": "a valid {} with a covariance",
    "nees": "a valid {} with a covariance",
}
# A process reports its health each second, and once more when it ends.
_HEALTH_LAG_S: Final = 2.0


class Evidence(NamedTuple):
    """Data that must cover a metric's window. `what` names it in a sentence."""

    what: str
    availability: Availability


class Measure(ABC):
    """Follows one check's metric through a run."""

    only_grows: bool = False
    """Whether more data could never lower the value, so that an excess is final."""
    families: tuple[str, ...] = ()
    """The topics, or families of them, that `push` takes."""

    def __init__(self, check: Check, subjects: Subjects) -> None:
        self.check, self._subjects = check, subjects
        self.window = Window(check.start_s, check.end_s or math.inf, check.every_s or math.inf)
        self.subject = check.sensor or topic_of(check.estimate)
        self.evidence: list[Evidence] = []
        self._unmeasured: str | None = None
        """Why this kind of run cannot measure it."""
        if check.estimate is not None and subjects.scope.is_replay:
            self._unmeasured = "a replay does not run an external estimator"

    def why_unmeasured(self) -> str | None:
        """This kind of run cannot measure it, or the recording has lost messages that it reads."""
        scenario, sensor = self._subjects.scenario, self.check.sensor
        topics = self.families or (scenario.topic(sensor) if sensor else self.subject,)
        return self._unmeasured or self._subjects.scope.thinning_of(topics)

    def push(self, batch: Batch) -> None:  # noqa: B027
        """Take messages of its `families`."""

    @abstractmethod
    def value(self) -> float | None:
        """None if it had no data."""

    def at_least(self) -> float | None:
        """A value that more data could not undercut."""
        return self.value() if self.only_grows else None

    def deadline_s(self) -> float:
        """For a time that has not elapsed yet, when it will be too late. Otherwise 0."""
        is_pending = self.check.metric.endswith("_time_s") and self.value() in (None, math.inf)
        latest_s = min(self.window.start_s + (self.check.max or 0.0), self.window.end_s)
        return latest_s if is_pending else 0.0

    def is_final(self) -> bool:
        """Whether the rest of the window cannot change the value."""
        return False

    def lack(self) -> str | None:
        """What its data lacks, beside the gaps in `evidence`."""
        return None

    def _rest_on(self, what: str, source: Availability | Schedule) -> Availability:
        availability = source if isinstance(source, Availability) else Availability(source)
        availability.watch(self.window)
        self.evidence.append(Evidence(what, availability))
        return availability


class _OfEstimate(Measure):
    """A figure of an estimate's error or covariance."""

    def __init__(self, check: Check, subjects: Subjects, needs: Needs, only_grows: bool) -> None:
        super().__init__(check, subjects)
        self.subject, self.only_grows = topic_of(check.estimate), only_grows
        if self._unmeasured:
            return
        tally = subjects.estimate(check.estimate)
        tally.watch(self.window, check.threshold_arcsec)
        if needs != "sigma":
            self._rest_on("the truth", subjects.truth_availability())
        # For the other metrics, a tick that is not valid counts against the value itself.
        if what := _WHAT_IT_NEEDS.get(needs):
            self._rest_on(what.format(self.subject), tally.availability(needs))

    def value(self) -> float | None:
        check, tally = self.check, self._subjects.estimates.get(self.check.estimate)
        if self._unmeasured or tally is None:
            return None
        return tally.figures(self.window, check.threshold_arcsec, check.axis)[check.metric]


class _Validity(Measure):
    """Silence is itself the evidence, since it counts as not valid."""

    def __init__(self, check: Check, subjects: Subjects, is_outage: bool) -> None:
        super().__init__(check, subjects)
        self.only_grows, self._availability = is_outage, Availability(Schedule(0.0, 1.0))
        if check.sensor is not None:
            self._availability = subjects.sensors[check.sensor].availability
        elif not self._unmeasured:
            self._availability = subjects.estimate(check.estimate).availability("valid")
        self._count = self._availability.watch(self.window)

    def value(self) -> float | None:
        if math.isinf(self._availability.last_s):
            return None
        outage_s = self._availability.longest_outage_s(self.window)
        return outage_s if self.only_grows else self._count.share


class _MeanNis(Measure):
    families = ("innovation",)

    def __init__(self, check: Check, subjects: Subjects) -> None:
        super().__init__(check, subjects)
        scenario, self._mean = subjects.scenario, Mean()
        self._names = [check.sensor] if check.sensor else list(scenario.attitude_sensors)
        self.subject = ", ".join(self._names)
        # Any of the sensors will do, so the ticks are those of the slowest.
        schedules = (subjects.scope.of_sensor(scenario, n, f"innovation/{n}") for n in self._names)
        slowest = max(schedules, key=lambda schedule: schedule.period_s)
        self._fused = self._rest_on(f"a fused measurement of {' or '.join(self._names)}", slowest)

    def push(self, batch: Batch) -> None:
        if (name := batch.topic.partition("/")[2]) in self._names:
            fused = has_nis(batch)
            self._mean.add(batch["nis"][fused & self.window.covers(batch["t"])])
            t = batch["t"] - self._subjects.scenario.sensors[name].clock_offset_s
            self._fused.push(t[fused], fused[fused], self._subjects.now_s)
            self._fused.hear(float(t.max()))

    def value(self) -> float | None:
        return self._mean.value


class _Detection(Measure):
    families = ("innovation", "event")

    def __init__(self, check: Check, subjects: Subjects) -> None:
        super().__init__(check, subjects)
        self.subject, self._first_alarm_s = check.sensor or "any sensor", math.inf
        self._was_refused = dict.fromkeys(subjects.scenario.sensors, False)

    def push(self, batch: Batch) -> None:
        name, sensors = batch.topic.partition("/")[2], self._subjects.scenario.sensors
        if batch.topic == "event":
            alarms = (e for e in batch.messages() if e["name"] in _ALARMS)
            times = np.array([e["t"] for e in alarms if self.check.sensor in (None, e["source"])])
        elif name in sensors and self.check.sensor in (None, name):
            # A sensor that was refused already, as a blinded one is, shows nothing new.
            refused = np.append(self._was_refused[name], _IS_REFUSAL[reason_codes(batch)])
            self._was_refused[name] = bool(refused[-1])
            # A measurement cannot be refused before it has arrived.
            times = batch["t"][refused[1:] & ~refused[:-1]] + sensors[name].latency_s
        else:
            return
        times = times[self.window.covers(times)]
        self._first_alarm_s = float(times.min(initial=self._first_alarm_s))

    def value(self) -> float | None:
        return max(self._first_alarm_s - self.window.start_s, 0.0) if self.is_final() else None

    def at_least(self) -> float | None:
        waited_s = min(self._subjects.now_s, self.window.end_s) - self.window.start_s
        return self.value() if self.is_final() else waited_s

    def is_final(self) -> bool:
        return math.isfinite(self._first_alarm_s)

    def lack(self) -> str | None:
        return None if self.is_final() else "nothing was detected"


class _Peak(Measure):
    """The largest value of something true."""

    only_grows = True

    def __init__(
        self, check: Check, subjects: Subjects, family: str, read: Callable[[Batch, Check], Floats]
    ) -> None:
        super().__init__(check, subjects)
        scenario, topics = subjects.scenario, [family]
        if family != "truth":
            names = (name for name in scenario.actuators if check.sensor in (None, name))
            topics = [t for t in map(scenario.topic, names) if t.startswith(f"{family}/")]
            if subjects.scope.is_replay:
                self._unmeasured = "a replay does not run the actuators"
        self.families, self._read, self._peak = (family,), read, math.nan
        self.subject = ", ".join(topics) or check.sensor or f"any {family}"
        schedule = subjects.scope.usual(scenario.truth_rate_hz)
        self._sources = {topic: self._rest_on(f"a value in {topic}", schedule) for topic in topics}

    def push(self, batch: Batch) -> None:
        if source := self._sources.get(batch.topic):
            values = self._read(batch, self.check)
            source.push(batch["t"], ~np.isnan(values), self._subjects.now_s)
            inside = values[self.window.covers(batch["t"])]
            self._peak = float(np.fmax.reduce(inside, initial=self._peak))

    def value(self) -> float | None:
        return None if math.isnan(self._peak) else self._peak


class _OfProcesses(Measure):
    """A count that rests on the processes' `health`."""

    only_grows = True

    def __init__(self, check: Check, subjects: Subjects) -> None:
        super().__init__(check, subjects)
        self.subject, self._reported_s = "the processes", dict[str, float]()

    def lack(self) -> str | None:
        """Reports are cumulative, so one at the end covers all before it."""
        end_s = self._subjects.now_s if self.check.every_s else self.window.end_s
        due_s = min(end_s, self._subjects.now_s)
        due_s -= _HEALTH_LAG_S * max(self._subjects.scope.speed, 1.0)
        late = (f"{topic} stops at {t:g} s" for topic, t in self._reported_s.items() if t < due_s)
        return next(late, None) if self._reported_s else "no process reported its health"


class _Overruns(_OfProcesses):
    families = ("health",)

    def __init__(self, check: Check, subjects: Subjects) -> None:
        super().__init__(check, subjects)
        self._total, self._before = 0, dict[str, tuple[int, int]]()
        if not subjects.scope.speed:
            self._unmeasured = "only a real-time run has deadlines"

    def push(self, batch: Batch) -> None:
        for report in batch.messages():
            pid, before = self._before.get(batch.topic, (None, 0))
            since_s = self._reported_s.get(batch.topic, -math.inf) + 2 * TIME_TOLERANCE_S
            if self.window.meets(since_s, report["t"]):
                # A restarted process counts from 0 again.
                self._total += report["overruns"] - (before if pid == report["pid"] else 0)
            self._before[batch.topic] = report["pid"], report["overruns"]
            self._reported_s[batch.topic] = report["t"]

    def value(self) -> float | None:
        return float(self._total) if self._reported_s else None


class _Stoppages(Measure):
    """How many stoppages reach into the window. Each lasts from one event to another."""

    only_grows = True
    events: ClassVar[tuple[str, str]]

    def __init__(self, check: Check, subjects: Subjects) -> None:
        super().__init__(check, subjects)
        self._ended, self._open = 0, list[tuple[str, float]]()

    def _note(self, events: Batch) -> None:
        for event in events.messages():
            if event["name"] == self.events[0]:
                self._open.append((event["source"], event["t"]))
            elif event["name"] == self.events[1]:
                for stoppage in [each for each in self._open if each[0] == event["source"]][:1]:
                    self._open.remove(stoppage)
                    self._ended += self.window.meets(stoppage[1], event["t"])

    def _count(self) -> float:
        return float(self._ended + sum(self.window.meets(t, math.inf) for _, t in self._open))


class _Restarts(_Stoppages, _OfProcesses):
    families = ("event", "health/launcher")
    events = ("process_died", "process_restarted")

    def __init__(self, check: Check, subjects: Subjects) -> None:
        super().__init__(check, subjects)
        if not subjects.scope.has_processes:
            self._unmeasured = "this kind of run has no separate processes"

    def push(self, batch: Batch) -> None:
        if batch.topic == "event":
            self._note(batch)
        else:
            self._reported_s[batch.topic] = float(batch["t"][-1])

    def value(self) -> float | None:
        return self._count() if self._count() or self._reported_s else None


class _Silences(_Stoppages):
    events = ("participant_silent", "participant_back")

    def __init__(self, check: Check, subjects: Subjects) -> None:
        super().__init__(check, subjects)
        scenario, self.subject = subjects.scenario, "the participants"
        self.families = ("event", "estimate", "torque", "drive")
        if scenario.world.external:
            self.families += ("truth",)
        period_s = scenario.silence_s or max(1.0, 1 / scenario.estimator.rate_hz)
        schedule = subjects.scope.usual(1 / period_s)._replace(is_stated=True)
        self._heard = self._rest_on("a message from a participant", schedule)
        if not subjects.scope.speed:
            self._unmeasured = "only a real-time run watches for silence"

    def push(self, batch: Batch) -> None:
        if batch.topic == "event":
            self._note(batch)
        else:
            self._heard.push(batch["t"], np.ones(len(batch), bool), self._subjects.now_s)

    def value(self) -> float | None:
        return self._count() if self._count() or math.isfinite(self._heard.last_s) else None


MEASURES: Final[dict[str, Callable[[Check, Subjects], Measure]]] = {
    "attitude_error_rms_arcsec": partial(_OfEstimate, needs="error", only_grows=False),
    "attitude_error_max_arcsec": partial(_OfEstimate, needs="error", only_grows=True),
    "attitude_3_sigma_max_arcsec": partial(_OfEstimate, needs="sigma", only_grows=True),
    "nees_mean": partial(_OfEstimate, needs="nees", only_grows=False),
    "within_3_sigma": partial(_OfEstimate, needs="nees", only_grows=False),
    "convergence_time_s": partial(_OfEstimate, needs="valid", only_grows=False),
    "valid_fraction": partial(_Validity, is_outage=False),
    "longest_outage_s": partial(_Validity, is_outage=True),
    "nis_mean": _MeanNis,
    "detection_time_s": _Detection,
    "overruns": _Overruns,
    "process_restarts": _Restarts,
    "participant_silences": _Silences,
    "rate_max_deg_per_s": partial(_Peak, family="truth", read=lambda b, _: rate_deg_per_s(b)),
    "pointing_error_max_arcsec": partial(
        _Peak, family="truth", read=lambda batch, c: pointing_error_arcsec(batch, c.target_q)
    ),
    "wheel_momentum_max_nms": partial(
        _Peak, family="wheel", read=lambda batch, _: np.abs(batch["momentum"])
    ),
}
