"""Which recorded inputs each tick of a new estimator gets."""

import math
from collections import Counter, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Final

from starloop.bus.codec import MalformedError, unpack_untrusted, validate
from starloop.bus.messages import KINDS, Message
from starloop.bus.recording import Entry, Recording
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.tools.replay.ordering import in_time_order

_TICKS_A_STEP: Final = 100
# How far apart in a file, in messages, an input and the tick that took it may be.
_REACH: Final = 50_000

_Key = tuple[str, int, float]  # topic, seq, t


@dataclass
class Step:
    """The `inputs`, by topic, of the ticks up to `t`. The estimator starts anew at `first_tick`."""

    t: float
    first_tick: int | None = None
    inputs: dict[str, list[Message]] = field(default_factory=dict)


def obstacle(recording: Recording, recorded: Scenario, scenario: Scenario) -> str | None:
    """Why the ticks of `scenario` cannot take what the recorded ticks took, if they cannot."""
    if "consumed" not in recording.topics:
        return "the recording has no ticks"
    if scenario.estimator.rate_hz != recorded.estimator.rate_hz:
        return "estimator.rate_hz has changed"
    if scenario.gyro_name != recorded.gyro_name:
        return "the estimator has another gyro"
    for name, sensor in scenario.sensors.items():
        if name in recorded.sensors and sensor.latency_s != recorded.sensors[name].latency_s:
            return f"sensors.{name}.latency_s has changed"
        if name not in recorded.sensors and scenario.topic(name) in recording.topics:
            return f"sensors.{name} is new"
    return None


class Feed:
    """Steps up to `end`, with inputs from `topics`. `flaws` counts what the recording lacked."""

    def __init__(self, recording: Recording, topics: Collection[str], end: float) -> None:
        self._recording, self._topics, self._end = recording, set(topics), end + TIME_TOLERANCE_S
        self.flaws: Counter[str] = Counter()

    def as_consumed(self, recorded: Scenario) -> Iterator[Step]:
        """Each tick gets what the recorded one took, and the estimator restarts where it did."""
        step, expected = None, 0
        for tick, inputs in self._recorded_ticks(recorded):
            if tick["t"] > self._end:
                break
            if not tick["fresh"]:
                self.flaws["missing_ticks"] += max(tick["seq"] - expected, 0)
            fresh = tick["fresh"] or step is None
            if step and (fresh or tick["seq"] % _TICKS_A_STEP == 0):
                yield step
                step = None
            step = step or Step(tick["t"], tick["seq"] if fresh else None)
            step.t, expected = tick["t"], tick["seq"] + 1
            for topic, message in inputs:
                step.inputs.setdefault(topic, []).append(message | {"arrival_t": tick["t"]})
        if step:
            yield step

    def by_latency(self, scenario: Scenario) -> Iterator[Step]:
        """Each input is due at `t + latency_s`. Ticks span the recorded run, or else the data."""
        rate_hz, is_run = scenario.estimator.rate_hz, "attitude" in self._recording.topics
        latencies = {scenario.topic(name): s.latency_s for name, s in scenario.sensors.items()}
        first_t = max((self._recording.span or (0.0, 0.0))[0], 0.0)
        tick, last_t = math.floor(math.floor(first_t) * rate_hz), first_t
        step = Step(tick / rate_hz, tick)
        entries = self._recording.entries({*self._topics, "attitude"})
        for when, (topic, t, payload) in in_time_order(map(_at_arrival, entries)):
            while step.t + TIME_TOLERANCE_S < min(when, self._end):
                yield step
                tick += _TICKS_A_STEP
                step = Step(min(tick / rate_hz, self._end))
            if topic == "attitude":
                last_t = max(last_t, t)
            elif message := self._read(topic, payload):
                step.inputs.setdefault(topic, []).append(message)
                if not is_run:
                    due = message.get("arrival_t", t + latencies.get(topic, 0.0))
                    last_t = max(last_t, math.ceil((due - TIME_TOLERANCE_S) * rate_hz) / rate_hz)
            if when > self._end:
                break
        step.t = min(last_t, self._end)
        yield step

    def _recorded_ticks(
        self, recorded: Scenario
    ) -> Iterator[tuple[Message, list[tuple[str, Message]]]]:
        """Each `consumed` with its inputs, which the logger may have got before it or after."""
        topics = dict(enumerate(map(recorded.topic, recorded.sensors))) | {-1: "command"}
        pool, waiting = _Pool(), deque[tuple[int, Message, list[_Key]]]()
        entries = self._recording.entries({*self._topics, "consumed"})
        for count, (topic, _, payload) in enumerate(entries):
            if (message := self._read(topic, payload)) is None:
                continue
            if topic == "consumed":
                names = [topics.get(number, "") for number in message["sensors"]]
                listed = (names, message["seqs"], message["times"])
                keys = [key for key in zip(*listed, strict=False) if key[0] in self._topics]
                waiting.append((count, message, keys))
            else:
                pool.add(topic, message)
            while waiting and (pool.has(waiting[0][2]) or count - waiting[0][0] > _REACH):
                _, tick, keys = waiting.popleft()
                yield tick, self._take(pool, keys)
        for _, tick, keys in waiting:
            if self._recording.truncated and any(map(pool.is_beyond, keys)):
                return
            yield tick, self._take(pool, keys)

    def _take(self, pool: "_Pool", keys: list[_Key]) -> list[tuple[str, Message]]:
        found = [(key[0], message) for key in keys if (message := pool.take(key))]
        self.flaws["missing_inputs"] += len(keys) - len(found)
        return found

    def _read(self, topic: str, payload: bytes) -> Message | None:
        try:
            message = unpack_untrusted(payload)
            validate(KINDS[topic.partition("/")[0]], message)
        except MalformedError:
            self.flaws["malformed"] += 1
            return None
        return message


class _Pool:
    """The inputs read lately, in two generations so that its size is bounded."""

    def __init__(self) -> None:
        self._new: dict[_Key, list[Message]] = {}
        self._old: dict[_Key, list[Message]] = {}
        self._commands: dict[_Key, Message] = {}  # a restarted estimator is told them again
        self._newest: dict[str, float] = {}

    def add(self, topic: str, message: Message) -> None:
        key = topic, message["seq"], message["t"]
        self._newest[topic] = message["t"]
        if topic == "command":
            self._commands[key] = message
            return
        if len(self._new) >= 2 * _REACH:
            self._old, self._new = self._new, {}
        (self._old if key in self._old else self._new).setdefault(key, []).append(message)

    def has(self, keys: list[_Key]) -> bool:
        return all(
            key in self._commands or len(self._new.get(key) or self._old.get(key, ())) >= wanted
            for key, wanted in Counter(keys).items()
        )

    def take(self, key: _Key) -> Message | None:
        for generation in (self._new, self._old):
            if copies := generation.get(key):
                if len(copies) == 1:
                    del generation[key]
                return copies.pop(0)
        return self._commands.get(key)

    def is_beyond(self, key: _Key) -> bool:
        """Whether an input came after the last that was recorded of its topic."""
        return not self.has([key]) and key[2] >= self._newest.get(key[0], -math.inf)


def _at_arrival(entry: Entry) -> Entry:
    """A clock that runs ahead tags a message with a time after its arrival."""
    if b"arrival_t" in entry.payload:
        try:
            return entry._replace(t=min(entry.t, unpack_untrusted(entry.payload)["arrival_t"]))
        except (MalformedError, KeyError, TypeError):
            pass
    return entry
