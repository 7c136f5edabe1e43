"""The state of each sensor and process, and the alarms that stand."""

import time
from typing import Final

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.bus.messages import Message, measured_by
from starloop.fsw.runtime.conditions import FAULT, Conditions, fault_kind
from starloop.fsw.scenario import Scenario

# No figure of a row looks further back than this, in run time.
RECENT_S: Final = 60.0
_RATE_WINDOW_S: Final = 2.0
# A count that has risen within this time is still a trouble.
_RISING_S: Final = 10.0
_HEALTH_PERIOD_S: Final = 1.0
_RECENT_INNOVATIONS: Final = 100
# How many recent messages are kept of a sensor, and of any other topic.
_MOST_SAMPLES, _MOST_OTHERS = 100_000, 1000
# A seq that falls by more than this is not out of order: its sender has started again.
_RESTART_FALL: Final = 100
_TROUBLES: Final = {"lost": "losing input", "dropped": "dropping input", "overruns": "overrunning"}
# The fields that are kept of each recent message, after its t and seq.
_KEPT_FIELDS: Final = {
    "innovation": ("fused", "nis", "dof"),
    "health": ("lost", "late", "malformed", "overruns"),
}


class Stream:
    """One topic: its newest message, and some numbers of each recent one, a row for each field."""

    def __init__(self, topic: str) -> None:
        family = topic.partition("/")[0]
        self._fields = ("t", "seq", *_KEPT_FIELDS.get(family, ()))
        self._most = _MOST_SAMPLES if measured_by(family) else _MOST_OTHERS
        self._recent: Floats = np.empty((len(self._fields), 0))
        self.last: Message = {}
        self.heard_at = 0.0

    def note(self, batch: Batch, last: Message) -> None:
        recent = np.hstack([self._recent, [batch[name] for name in self._fields]])
        first_checked = max(self._recent.shape[1] - 1, 0)
        restarts = np.flatnonzero(np.diff(recent[1, first_checked:]) < -_RESTART_FALL)
        first = first_checked + restarts[-1] + 1 if len(restarts) else 0
        self._recent = recent[:, first:][:, -self._most :]
        self.last, self.heard_at = last, time.monotonic()

    def since(self, t: float) -> Floats:
        """The messages from the last one at or before t."""
        is_earlier = self._recent[0, ::-1] <= t
        return self._recent[:, -1 - is_earlier.argmax() :] if is_earlier.any() else self._recent

    def forget_before(self, t: float) -> None:
        self._recent = self.since(t)

    def rate_hz(self, now: float) -> float | None:
        """By seq, so that lost messages do not lower it."""
        t, seq = self._recent[:2, -max(self.since(now - _RATE_WINDOW_S).shape[1], 2) :]
        span_s, count = t[-1] - t[0], seq[-1] - seq[0]
        return float(count / span_s) if span_s > 0 and count > 0 else None

    def missing_since(self, t: float) -> int:
        seq = self.since(t)[1]
        if (seq[1:] > seq[:-1]).all():  # as a rule, and a sort would cost most of a frame
            return int(seq[-1] - seq[0]) + 1 - len(seq)
        return int(np.maximum(np.diff(np.sort(seq)) - 1, 0).sum())

    def is_overdue(self, now: float, period_s: float, latency_s: float = 0.0) -> bool:
        # A thinned recording has its messages further apart than their seqs say.
        intervals = np.diff(self._recent[0, -3:])
        spacing_s = intervals.min() if len(intervals) == 2 else 0.0
        return bool(now - self.last["t"] > max(3 * period_s, 3 * spacing_s, 1.0) + latency_s)


class Status:
    """Of a replay it depends on run time alone, and never on the wall clock."""

    def __init__(self, replayed: bool) -> None:
        self.replayed = replayed
        self.scenario: Scenario | None = None
        self.streams: dict[str, Stream] = {}
        self.conditions = Conditions()

    def adopt(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.conditions.expect(scenario.faults)

    def note(self, batch: Batch, last: Message) -> None:
        stream = self.streams.get(batch.topic) or Stream(batch.topic)
        stream.note(batch, last)
        self.streams[batch.topic] = stream

    def rows(self, now: float) -> list[Message]:
        """A row for each sensor, then each other process. A sensor's has its process's figures."""
        scenario, processes = self.scenario, {}
        topics = {name: scenario.topic(name) for name in scenario.sensors} if scenario else {}
        for topic, stream in sorted(self.streams.items()):
            stream.forget_before(now - RECENT_S)
            family, _, name = topic.partition("/")
            if measured_by(family):
                topics.setdefault(name, topic)
            elif family == "health":
                processes[name] = self._process(stream, now)
        sensors = [
            self._sensor(name, topic, now, processes.pop(name, {"rising": []}))
            for name, topic in topics.items()
        ]
        if attitude := self.streams.get("attitude"):
            row = processes.setdefault("estimator", _state("info", "ok", rising=[]))
            row["rate_hz"] = attitude.rate_hz(now)
            if self._is_silent(attitude, now, 1 / (row["rate_hz"] or 1.0)):
                row |= _state("error", "silent")
            elif not attitude.last["valid"]:
                row |= _state("warning", "no valid attitude")
        others = sorted(processes.items())
        rows = sensors + [{"name": name, "type": "process", **row} for name, row in others]
        standing = {event["source"]: event for event in self.conditions.alarms()}
        for row in rows:
            if row["level"] == "info" and (event := standing.get(row["name"])):
                row |= _state(event["level"], event["name"].replace("_", " "))
            if row["level"] == "info" and row["rising"]:
                row["trouble"] = _TROUBLES[row["rising"][0]]
        return rows

    def alarms(self, rows: list[Message], acknowledged: set[str]) -> list[Message]:
        """From events where there are any, else from the data, as a recording may have none.

        One that ends is taken out of `acknowledged`, so it is new again if it returns.
        """
        events = self.conditions.alarms()
        alarms = [_alarm(e["level"], e["source"], e["name"], e["text"], e["t"]) for e in events]
        with_event = {alarm["source"] for alarm in alarms}
        alarms += [
            _alarm(row["level"], row["name"], row["state"], row["state"])
            for row in rows
            if row["level"] in ("error", "warning") and row["name"] not in with_event
        ]
        acknowledged &= {alarm["key"] for alarm in alarms}
        alarms = [alarm | {"acknowledged": alarm["key"] in acknowledged} for alarm in alarms]
        return sorted(alarms, key=lambda alarm: (alarm["acknowledged"], alarm["level"] != "error"))

    def faults(self) -> list[Message]:
        started = (event for event in self.conditions.events if event["name"] == FAULT)
        return [{"sensor": e["source"], "kind": fault_kind(e), "t": e["t"]} for e in started]

    def _is_silent(self, stream: Stream, now: float, period_s: float, latency_s: float = 0) -> bool:
        """A fast run sends its topics in blocks, so there the wall clock must agree."""
        is_quiet = self.replayed or time.monotonic() - stream.heard_at > 1.0
        return is_quiet and stream.is_overdue(now, period_s, latency_s)

    def _process(self, stream: Stream, now: float) -> Message:
        keys = ("rate_hz", "tick_time", "lateness_p99", "overruns", "lost")
        figures = {key: stream.last[key] for key in keys}
        figures["dropped"] = stream.last["late"] + stream.last["malformed"]
        _, _, lost, late, malformed, overruns = stream.since(now - _RISING_S)
        counts = {"lost": lost, "dropped": late + malformed, "overruns": overruns}
        figures["rising"] = [key for key in _TROUBLES if (np.diff(counts[key]) > 0).any()]
        # Reports follow the run's wall clock, which a replay lacks. It has `process_died` instead.
        is_quiet = not self.replayed and time.monotonic() - stream.heard_at > 3 * _HEALTH_PERIOD_S
        if is_quiet and now - stream.last["t"] > 3 * _HEALTH_PERIOD_S:
            return _state("error", "silent", **figures)
        return _state("info", "ok", **figures)

    def _sensor(self, name: str, topic: str, now: float, process: Message) -> Message:
        row = process | {"name": name, "type": topic.partition("/")[0]}
        if stream := self.streams.get(topic):
            rising = [key for key in row["rising"] if key != "lost"]
            row["rising"] = ["lost", *rising] if stream.missing_since(now - _RISING_S) else rising
            seen_hz = row["rate_hz"] = stream.rate_hz(now)
            row["lost"] = stream.missing_since(now - RECENT_S)
            sensor = self.scenario.sensors.get(name) if self.scenario else None
            rate_hz = min(filter(None, (seen_hz, sensor.rate_hz if sensor else 0)), default=1)
            if self._is_silent(stream, now, 1 / rate_hz, sensor.latency_s if sensor else 0.0):
                row |= _state("error", "silent", rate_hz=0.0, silent=True)
            elif not stream.last["valid"]:
                reason = stream.last.get("reason")
                row |= _state("warning", f"invalid: {reason}" if reason else "invalid")
            else:
                row |= self._fusion(name, now)
        else:
            row |= _state("idle", "no data")
        if name in self.conditions.off:
            row |= _state("warning", "switched off", fused=None, nis=None)
        return row | {"off": name in self.conditions.off}

    def _fusion(self, name: str, now: float) -> Message:
        """What the estimator has made of a sensor's recent measurements."""
        row = _state("info", "ok")
        if (stream := self.streams.get(f"innovation/{name}")) is None:
            return row
        _, _, fused, nis, dof = stream.since(now - RECENT_S)[:, -_RECENT_INNOVATIONS:]
        row["fused"] = float(fused.mean())
        if (used := (fused > 0) & (dof > 0)).any():
            row["nis"] = float(nis[used].sum() / dof[used].sum())
        if len(fused) >= 3 and not fused[-3:].any():
            row |= _state("warning", f"not fused: {stream.last['reason']}")
        return row


def _state(level: str, state: str, **figures: object) -> Message:
    return {"level": level, "state": state, **figures}


def _alarm(level: str, source: str, name: str, text: str, t: float | None = None) -> Message:
    key = f"{source} {name} {t}"
    return {"key": key, "level": level, "source": source, "name": name, "text": text}
