"""The checks on everything that arrives on `--inbound`."""

import math
import time
from collections import Counter
from typing import Any, Final

from starloop.bus.codec import MalformedError, pack, unpack_untrusted, validate
from starloop.bus.messages import Kind, Message, kind_of
from starloop.fsw.runtime.health import Meter
from starloop.fsw.runtime.processes.plan import Plan

TIME_WINDOW_S: Final = 10.0
MAX_ESTIMATES: Final = 16
# A topic may come at ten times its usual rate, or at this one, with two seconds' worth at once.
_LEAST_LIMIT_HZ, _COMMAND_LIMIT_HZ, _BURST_S = 1000.0, 100.0, 2.0


class RefusedCommandError(MalformedError):
    """A malformed command whose id is good enough to answer."""

    def __init__(self, label: str | int, reason: str) -> None:
        super().__init__(reason)
        self.label = label


class _Bucket:
    def __init__(self, rate_hz: float) -> None:
        self._rate_hz, self._empty_at = rate_hz, -math.inf

    def admits(self, now: float) -> bool:
        empty_at = max(self._empty_at, now - _BURST_S) + 1 / self._rate_hz
        if empty_at <= now:
            self._empty_at = empty_at
        return empty_at <= now


class Intake:
    """Lets in only good messages of the topics that the scenario expects, at a bounded rate."""

    def __init__(self, plan: Plan, meter: Meter) -> None:
        scenario, self._meter = plan.scenario, meter
        self._tick_hz = scenario.estimator.rate_hz
        rates = {scenario.topic(n): s.rate_hz for n, s in scenario.sensors.items() if s.external}
        rates |= {"truth": scenario.truth_rate_hz} if scenario.world.external else {}
        self._buckets = {topic: _bucket(rate_hz) for topic, rate_hz in rates.items()}
        self._buckets |= {"torque": _bucket(self._tick_hz), "command": _Bucket(_COMMAND_LIMIT_HZ)}
        self._shared_bucket = _bucket(self._tick_hz * max(len(plan.externals), 1))
        self._estimates = 0
        slowest_s = max(sensor.latency_s for sensor in scenario.sensors.values())
        self._window_s = TIME_WINDOW_S + slowest_s + 1 / self._tick_hz
        self._seqs: Counter[str] = Counter()
        self._lockstep, self._step_t = plan.lockstep, 0.0
        self._speed = max(plan.speed, 1.0)
        self._recent: tuple[set[bytes], set[bytes]] = (set(), set())

    def admit(self, frames: list[bytes], now_t: float) -> tuple[str, Message] | None:
        """The topic and the stamped message; None for a repeat or a flood; or MalformedError."""
        if len(frames) != 2:
            raise MalformedError(f"a message has two frames, topic and payload, not {len(frames)}")
        topic = frames[0][:300].decode(errors="replace")
        kind = self._kind(topic)
        message = _cleaned(kind, unpack_untrusted(frames[1]))
        sender_seq = message.get("seq")
        message = {"t": now_t, "seq": 0} | message
        self._check(kind, message, now_t)
        message |= {"t": float(message["t"]), "seq": 0}
        if kind.name == "estimate" and topic not in self._buckets:
            self._buckets[topic] = _bucket(self._tick_hz)
            self._estimates += 1
        if self._lockstep and kind.name not in ("ack", "command") and self._repeats(topic, message):
            return None
        # The limit follows the speed of a run that is faster than real time.
        now = time.monotonic() + now_t if self._lockstep else time.monotonic() * self._speed
        if not self._buckets.get(topic, self._shared_bucket).admits(now):
            self._meter.counts["limited"] += 1
            return None
        if kind.name not in ("ack", "command"):
            if sender_seq is not None:
                self._meter.follow(topic, sender_seq)
            message["seq"] = self._seqs[topic]
            self._seqs[topic] += 1
        return topic, message

    def _kind(self, topic: str) -> Kind:
        kind = kind_of(topic)
        if kind and (topic in self._buckets or kind.name == "ack"):
            return kind
        if kind and kind.name == "estimate":
            if self._estimates < MAX_ESTIMATES:
                return kind
            raise MalformedError(f"there can be only {MAX_ESTIMATES} external estimates")
        raise MalformedError("the scenario does not declare this topic external")

    def _check(self, kind: Kind, message: Message, now_t: float) -> None:
        try:
            validate(kind, message)
        except MalformedError as error:
            if kind.name == "command" and type(label := message.get("id")) in (str, int):
                raise RefusedCommandError(label, str(error)) from None  # type: ignore[arg-type]
            raise
        for name in ("t", "arrival_t") if kind.name != "command" else ():
            if name in kind.fields and abs(message.get(name, now_t) - now_t) > self._window_s:
                raise MalformedError(f"'{name}' is {message[name]:g} s at t = {now_t:.3f} s")

    def _repeats(self, topic: str, message: Message) -> bool:
        """A participant may answer a repeated `clock` with the same data again."""
        if message["t"] > self._step_t or len(self._recent[0]) > 10_000:
            self._step_t, self._recent = max(self._step_t, message["t"]), (set(), self._recent[0])
        key = topic.encode() + pack(message)
        if key in self._recent[0] or key in self._recent[1]:
            return True
        self._recent[0].add(key)
        return False


def _bucket(rate_hz: float) -> _Bucket:
    return _Bucket(max(10 * rate_hz, _LEAST_LIMIT_HZ))


def _cleaned(kind: Kind, message: Message) -> Message:
    """Without nil fields, and with only such extra fields as every reader can take."""
    return {
        name: value
        for name, value in message.items()
        if (value is not None if name in kind.fields else type(name) is str and _is_plain(value))
    }


def _is_plain(value: Any) -> bool:
    values = value if type(value) is list else [value]
    return all(
        type(v) in (str, bool, int) or (type(v) is float and math.isfinite(v)) for v in values
    )
