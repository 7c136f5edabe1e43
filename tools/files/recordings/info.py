"""What a recording holds, topic by topic."""

import math
from dataclasses import dataclass
from typing import Any

import msgpack

from starloop.bus.recording import Recording
from starloop.tools.files.recordings.origin import recorded_epoch, recorded_scenario


@dataclass
class _Tally:
    messages: int = 0
    invalid: int = 0
    first_t: float = math.inf
    last_t: float = -math.inf
    # A sender that restarts counts from 0 again, so seq is followed one stretch at a time.
    stretch_messages: int = 0
    low_seq: int = 0
    high_seq: int = 0
    missing_before: int = 0

    def add(self, t: float, payload: bytes) -> None:
        self.messages += 1
        try:
            message = msgpack.unpackb(payload)
            self.invalid += message.get("valid") is False
            self._follow(message["seq"], newest=t > self.last_t)
        except (ValueError, TypeError, AttributeError, KeyError):
            self.invalid += 1
        if t < self.first_t:
            self.first_t = t
        if t > self.last_t:
            self.last_t = t

    def _follow(self, seq: int, newest: bool) -> None:
        if not self.stretch_messages or (newest and seq < self.high_seq):
            self.missing_before = self.missing
            self.stretch_messages, self.low_seq, self.high_seq = 1, seq, seq
        elif seq > self.high_seq:
            self.stretch_messages += 1
            self.high_seq = seq
        elif seq < self.high_seq:
            self.stretch_messages += 1
            self.low_seq = min(self.low_seq, seq)

    @property
    def missing(self) -> int:
        expected = self.high_seq - self.low_seq + 1 if self.stretch_messages else 0
        return self.missing_before + max(expected - self.stretch_messages, 0)

    def result(self) -> dict[str, Any]:
        span_s = self.last_t - self.first_t
        return {
            "messages": self.messages,
            "rate_hz": (self.messages - 1) / span_s if span_s else None,
            "start_s": self.first_t,
            "end_s": self.last_t,
            "invalid": self.invalid,
            "missing": self.missing,
        }


def summarise(recording: Recording) -> dict[str, Any]:
    scenario = recorded_scenario(recording)
    tallies: dict[str, _Tally] = {}
    for topic, t, payload in recording.entries():
        if (tally := tallies.get(topic)) is None:
            tally = tallies[topic] = _Tally()
        tally.add(t, payload)
    start_s = min((tally.first_t for tally in tallies.values()), default=0.0)
    end_s = max((tally.last_t for tally in tallies.values()), default=0.0)
    return {
        "file": str(recording.path),
        "size_bytes": recording.path.stat().st_size,
        "format_version": recording.format_version,
        "product_version": recording.product_version,
        "platform": recording.platform,
        "truncated": recording.truncated,
        "damaged_at_bytes": sorted(recording.damaged),
        "epoch": recorded_epoch(recording).isoformat().replace("+00:00", "Z"),
        "seed": recording.header.seed,
        "start_s": start_s,
        "end_s": end_s,
        "duration_s": end_s - start_s,
        "messages": sum(tally.messages for tally in tallies.values()),
        "topics": {topic: tallies[topic].result() for topic in sorted(tallies)},
        "scenario": scenario.model_dump(mode="json", exclude_none=True),
    }


def describe(summary: dict[str, Any]) -> str:
    """The summary as text."""
    estimator, sensors = summary["scenario"]["estimator"], summary["scenario"]["sensors"]
    faults = ["cut short"] * summary["truncated"] + ["damaged"] * bool(summary["damaged_at_bytes"])
    state = " and ".join(faults) + "; `starloop recover` repairs it" if faults else "complete"
    platform = dict(summary["platform"])
    machine = [platform.pop(name) for name in ("cpu", "system") if name in platform]
    facts = {
        "File": f"{summary['file']}, {summary['size_bytes'] / 1e6:.2f} MB, {state}",
        "Written by": f"Starloop {summary['product_version']}, format {summary['format_version']}",
        "Machine": ", ".join(machine) or "not recorded",
        "Libraries": ", ".join(map(" ".join, platform.items())) or "not recorded",
        "Epoch": summary["epoch"],
        "Time": f"{summary['start_s']:.3f} to {summary['end_s']:.3f} s",
        "Seed": summary["seed"],
        "Estimator": f"{estimator['kind']} at {estimator['rate_hz']:g} Hz",
        "Sensors": ", ".join(f"{name} ({sensor['type']})" for name, sensor in sensors.items()),
        "Messages": summary["messages"],
    }
    width = max(map(len, ["Topic", *summary["topics"]]))
    row = "{:<{width}}  {:>9}  {:>9}  {:>10}  {:>10}  {:>7}  {:>7}"
    titles = ("Topic", "Messages", "Rate (Hz)", "From (s)", "To (s)", "Invalid", "Missing")
    lines = [f"{name:<11} {fact}" for name, fact in facts.items()]
    lines += ["", row.format(*titles, width=width)]
    for name, topic in summary["topics"].items():
        rate = "-" if topic["rate_hz"] is None else f"{topic['rate_hz']:.2f}"
        times = f"{topic['start_s']:.3f}", f"{topic['end_s']:.3f}"
        counts = topic["invalid"], topic["missing"]
        lines.append(row.format(name, topic["messages"], rate, *times, *counts, width=width))
    return "\n".join(lines)
