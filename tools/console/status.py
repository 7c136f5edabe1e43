"""The state of each sensor and process, and the alarms that stand."""

import math
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any, Final

from starloop.bus.batch import Batch
from starloop.bus.messages import Message, measured_by
from starloop.fsw.runtime.conditions import FAULT, Conditions, fault_kind
from starloop.fsw.scenario import Scenario

_RATE_WINDOW_S: Final = 2.0
_HEALTH_PERIOD_S: Final = 1.0
_RECENT_INNOVATIONS: Final = 100
# A count that has risen within this much wall time is still a trouble.
_RECENT_S: Final = 10.0
_TROUBLES: Final = {"lost": "losing input", "dropped": "dropping input", "overruns": "overrunning"}


@dataclass
class Stream:
    """One topic: its newest message, its rate in run time, and the gaps in its `seq`."""

    last: Message = field(default_factory=dict)
    heard: float = 0.0
    lost: int = 0
    marks: deque[tuple[float, int]] = field(default_factory=lambda: deque(maxlen=50))

    def note(self, batch: Batch, last: Message) -> None:
        before = self.marks[-1][1] if self.marks else int(batch["seq"].min()) - 1
        newest = int(batch["seq"].max())
        if newest < before - 100:  # the sender has started again
            self.marks.clear()
        else:
            newest = max(newest, before)
            self.lost = max(self.lost + newest - before - len(batch), 0)
        self.last, self.heard = last, time.monotonic()
        self.marks.append((last["t"], newest))
        while len(self.marks) > 2 and last["t"] - self.marks[1][0] > _RATE_WINDOW_S:
            self.marks.popleft()

    @property
    def rate_hz(self) -> float | None:
        (start, first), (end, last) = self.marks[0], self.marks[-1]
        return (last - first) / (end - start) if end > start else None

    def is_silent(self, now: float, period_s: float, latency_s: float = 0.0) -> bool:
        """Overdue by both clocks, so that neither a pause nor a fast run looks like silence."""
        overdue = now - self.last["t"] > max(3 * period_s, 1.0) + latency_s
        return bool(overdue and time.monotonic() - self.heard > 1.0)


class Status:
    def __init__(self) -> None:
        self.streams: dict[str, Stream] = {}
        self._innovations: dict[str, deque[tuple[bool, float, int]]] = {}
        self.conditions = Conditions()
        self.acknowledged: set[str] = set()
        self._counts: dict[tuple[str, str], tuple[int, float]] = {}

    def note(self, batch: Batch, last: Message) -> None:
        self.streams.setdefault(batch.topic, Stream()).note(batch, last)
        family, _, name = batch.topic.partition("/")
        if family == "innovation":
            recent = self._innovations.setdefault(name, deque(maxlen=_RECENT_INNOVATIONS))
            columns = (
                batch[key][-_RECENT_INNOVATIONS:].tolist() for key in ("fused", "nis", "dof")
            )
            recent.extend(zip(*columns, strict=True))

    def rows(self, now: float, scenario: Scenario | None) -> list[dict[str, Any]]:
        """A row for each sensor, then each other process. A sensor's has its process's figures."""
        topics = {name: scenario.topic(name) for name in scenario.sensors} if scenario else {}
        processes = {}
        for topic, stream in self.streams.items():
            family, _, name = topic.partition("/")
            if measured_by(family):
                topics.setdefault(name, topic)
            elif family == "health":
                processes[name] = self._process(stream, now)
        sensors = [
            processes.pop(name, {}) | self._sensor(name, topic, now, scenario)
            for name, topic in topics.items()
        ]
        if attitude := self.streams.get("attitude"):
            row = processes.setdefault("estimator", _state("info", "ok"))
            row["rate_hz"] = attitude.rate_hz
            if attitude.is_silent(now, 1 / (attitude.rate_hz or 1.0)):
                row |= _state("error", "silent")
            elif not attitude.last["valid"]:
                row |= _state("warning", "no valid attitude")
        others = sorted(processes.items())
        rows = sensors + [{"name": name, "type": "process", **row} for name, row in others]
        standing = {e["source"]: e for e in self.conditions.events if e["name"] != FAULT}
        for row in rows:
            if row["level"] == "info" and (event := standing.get(row["name"])):
                row |= _state(event["level"], event["name"].replace("_", " "))
            row["rising"] = [key for key in _TROUBLES if self._has_risen(row, key)]
            if row["level"] == "info" and row["rising"]:
                row["trouble"] = _TROUBLES[row["rising"][0]]
        return rows

    def alarms(self, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """From events where there are any, else from the data, as a replay may have skipped them.

        One that ends and comes again must be acknowledged again.
        """
        events = [event for event in self.conditions.events if event["name"] != FAULT]
        alarms = [_alarm(e["level"], e["source"], e["name"], e["text"], e["t"]) for e in events]
        told = {alarm["source"] for alarm in alarms}
        alarms += [
            _alarm(row["level"], row["name"], row["state"], row["state"])
            for row in rows
            if row["level"] in ("error", "warning") and row["name"] not in told
        ]
        self.acknowledged &= {alarm["key"] for alarm in alarms}
        alarms = [alarm | {"acknowledged": alarm["key"] in self.acknowledged} for alarm in alarms]
        return sorted(alarms, key=lambda alarm: (alarm["acknowledged"], alarm["level"] != "error"))

    def faults(self) -> list[dict[str, Any]]:
        started = (event for event in self.conditions.events if event["name"] == FAULT)
        return [{"sensor": e["source"], "kind": fault_kind(e), "t": e["t"]} for e in started]

    def _has_risen(self, row: dict[str, Any], key: str) -> bool:
        count, now = row.get(key), time.monotonic()
        if count is None:
            return False
        before, rose_at = self._counts.get((row["name"], key), (count, -math.inf))
        self._counts[row["name"], key] = count, (rose_at := now if count > before else rose_at)
        return now - rose_at < _RECENT_S

    def _process(self, stream: Stream, now: float) -> dict[str, Any]:
        keys = ("rate_hz", "tick_time", "lateness_p99", "overruns", "lost")
        silent = stream.is_silent(now, _HEALTH_PERIOD_S) and time.monotonic() - stream.heard > 3
        figures = {key: stream.last[key] for key in keys}
        figures["dropped"] = stream.last["late"] + stream.last["malformed"]
        return _state("error", "silent", **figures) if silent else _state("info", "ok", **figures)

    def _sensor(
        self, name: str, topic: str, now: float, scenario: Scenario | None
    ) -> dict[str, Any]:
        row: dict[str, Any] = {"name": name, "type": topic.partition("/")[0]}
        row["off"] = name in self.conditions.off
        if (stream := self.streams.get(topic)) is None:
            return row | _state("idle", "no data")
        row |= {"rate_hz": stream.rate_hz, "lost": stream.lost}
        sensor = scenario.sensors.get(name) if scenario else None
        rate_hz = min(filter(None, (stream.rate_hz, sensor.rate_hz if sensor else 0)), default=1.0)
        if stream.is_silent(now, 1 / rate_hz, sensor.latency_s if sensor else 0.0):
            return row | _state("error", "silent", rate_hz=0.0)
        if row["off"]:
            return row | _state("warning", "switched off")
        if not stream.last["valid"]:
            reason = stream.last.get("reason")
            return row | _state("warning", f"invalid: {reason}" if reason else "invalid")
        recent = self._innovations.get(name, ())
        if fused := [(nis, dof) for used, nis, dof in recent if used and dof > 0]:
            row["nis"] = sum(nis for nis, _ in fused) / sum(dof for _, dof in fused)
        if recent:
            row["fused"] = sum(used for used, _, _ in recent) / len(recent)
        if len(recent) >= 3 and not any(used for used, _, _ in list(recent)[-3:]):
            reason = self.streams[f"innovation/{name}"].last["reason"]
            return row | _state("warning", f"not fused: {reason}")
        return row | _state("info", "ok")


def _state(level: str, state: str, **figures: Any) -> dict[str, Any]:
    return {"level": level, "state": state, **figures}


def _alarm(level: str, source: str, name: str, text: str, t: float | None = None) -> dict[str, Any]:
    key = f"{source} {name} {t}"
    return {"key": key, "level": level, "source": source, "name": name, "text": text}
