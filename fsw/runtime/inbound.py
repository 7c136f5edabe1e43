"""The checks on everything that comes from outside: on `--inbound`, or from a user's function."""

import contextlib
import math
import time
from collections import Counter
from typing import Any, Final

from starloop.bus.codec import MalformedError, pack, unpack_untrusted, validate
from starloop.bus.messages import PROMPT_S, Kind, Message, kind_of
from starloop.fsw.runtime.completion import Completion
from starloop.fsw.runtime.health import HealthMeter
from starloop.fsw.runtime.parts import Parts
from starloop.fsw.scenario import Scenario
from starloop.fsw.world.world import World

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


class InboundChecks:
    """Lets in only good messages of the topics that the table expects, at a bounded rate.

    `rates_hz` has those topics and their usual rates. An infinite speed is lockstep.
    """

    def __init__(self, scenario: Scenario, parts: Parts, speed: float = math.inf) -> None:
        self.meter, self._tick_hz = HealthMeter(), scenario.estimator.rate_hz
        rates = dict.fromkeys(World.inputs_of(scenario), self._tick_hz)
        rates |= {t: p.rate_hz if p.external else 0.0 for p in parts.values() for t in p.gives}
        rates["environment"] = min(rates["environment"], 1.0)
        self.rates_hz = {t: hz for t, hz in rates.items() if hz and (k := kind_of(t)) and k.inbound}
        self._buckets = {"command": _Bucket(_COMMAND_LIMIT_HZ)}
        self._estimates = 0
        slowest_s = max(sensor.latency_s for sensor in scenario.sensors.values())
        self._window_s = TIME_WINDOW_S + slowest_s + 1 / self._tick_hz
        self._ack_hz = self._tick_hz * max(sum(part.external for part in parts.values()), 1)
        self._seqs: Counter[str] = Counter()
        self._completion = Completion(scenario)
        self._speed, self._step_t = max(speed, 1.0), 0.0
        self._recent: tuple[set[bytes], set[bytes]] = (set(), set())

    def admit(self, frames: list[bytes], now_t: float) -> tuple[str, Message] | None:
        """The topic and the stamped message; None for a repeat or a flood; or MalformedError."""
        if len(frames) != 2:
            raise MalformedError(f"a message has two frames, topic and payload, not {len(frames)}")
        topic = frames[0][:300].decode(errors="replace")
        message = self.read(topic, frames[1], now_t)
        is_data, lockstep = topic != "command" and topic[:4] != "ack/", math.isinf(self._speed)
        if is_data and lockstep and not self.is_new(topic, message):
            return None
        # The limit follows the speed of a run that is faster than real time.
        now = time.monotonic() + now_t if lockstep else time.monotonic() * self._speed
        if (key := topic if topic in self.rates_hz else "ack") not in self._buckets:
            usual_hz = self.rates_hz.get(key, self._ack_hz)
            self._buckets[key] = _Bucket(max(10 * usual_hz, _LEAST_LIMIT_HZ))
        if not self._buckets[key].admits(now):
            self.meter.counts["limited"] += 1
            return None
        if is_data and message["seq"] >= 0:
            self.meter.follow(topic, message["seq"])
        return topic, self.numbered(topic, message) if is_data else message

    def admit_as_invalid(self, frames: list[bytes], now_t: float) -> tuple[str, Message] | None:
        """What stands for a malformed estimate. Were it only dropped, an estimator that sends NaN
        in nine of ten would pass for a sound one at a tenth of the rate.
        """
        if not frames[0].startswith(b"estimate/"):
            return None
        t: object = now_t
        with contextlib.suppress(MalformedError, LookupError):
            t = unpack_untrusted(frames[1])["t"]
        for tag in (t, now_t):
            with contextlib.suppress(MalformedError):
                return self.admit([frames[0], pack({"t": tag, "valid": False})], now_t)
        return None

    def read(self, topic: str, payload: bytes, now_t: float) -> Message:
        """The message, with `t` and with the sender's `seq` or else -1; or MalformedError."""
        kind = self._kind(topic)
        message = {"t": now_t, "seq": -1} | _cleaned(kind, unpack_untrusted(payload))
        self._check(kind, message, now_t)
        if kind.name == "estimate" and topic not in self.rates_hz:
            self.rates_hz[topic] = self._tick_hz
            self._estimates += 1
        if kind.name == "estimate" and now_t - message["t"] > PROMPT_S:
            message["arrival_t"] = now_t
        return message | {"t": float(message["t"])}

    def numbered(self, topic: str, message: Message) -> Message:
        """The message as the run passes it on: with the topic's next `seq`, and completed."""
        self._seqs[topic] += 1
        return self._completion.completed(topic, message) | {"seq": self._seqs[topic] - 1}

    def is_new(self, topic: str, message: Message) -> bool:
        """A lockstep participant may answer a repeated `clock` with the same data again."""
        if message["t"] > self._step_t or len(self._recent[0]) > 10_000:
            self._step_t, self._recent = max(self._step_t, message["t"]), (set(), self._recent[0])
        key = topic.encode() + pack(message | {"seq": 0})
        if key in self._recent[0] or key in self._recent[1]:
            return False
        self._recent[0].add(key)
        return True

    def _kind(self, topic: str) -> Kind:
        kind = kind_of(topic)
        if kind and (topic in self.rates_hz or kind.name == "ack"):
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
