"""One row of the table alone, as a client of a run's public ports, on this host or another."""

import json
import math
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Final

from starloop.bus.client import Client
from starloop.bus.codec import unpack
from starloop.bus.errors import InputError, RunError, suggest
from starloop.bus.log import log
from starloop.bus.messages import Message, kind_of
from starloop.bus.recording import FLUSH_S, Recorder
from starloop.bus.security import ClientKeys
from starloop.fsw.component import Component
from starloop.fsw.runtime.parts import Part, Parts, Stage, Start, external_part, turn_topic
from starloop.fsw.scenario import Scenario, parse_scenario
from starloop.fsw.units import TIME_TOLERANCE_S

# A participant's process subscribes to this and its name once it hears and is heard.
READY: Final = "~ready/"
# Wall time by which, in real time, the world runs ahead of the clock and an estimator behind it.
_WORLD_LEAD_S, _ESTIMATOR_LAG_S = 0.01, 0.03
# The longest that a user's sensor is kept waiting, in real time, for the truth of its tick.
_TRUTH_WAIT_S: Final = 1.0


class Telemetry:
    """The messages of a run until it ends. Making one waits for the run and for its scenario."""

    def __init__(self, client: Client, stop: threading.Event, timeout_s: float) -> None:
        self._client, self._stop, self._timeout_s = client, stop, timeout_s
        self._early: deque[tuple[str, bytes]] = deque()
        for topic, payload in self._live():
            if topic == "scenario":
                text = unpack(payload)["json"]
                self.scenario = parse_scenario(json.loads(text), origin="the scenario on the bus")
                return
            self._early.append((topic, payload))
        raise KeyboardInterrupt

    def __iter__(self) -> Iterator[tuple[str, bytes]]:
        while self._early:
            yield self._early.popleft()
        yield from self._live()

    def _live(self) -> Iterator[tuple[str, bytes]]:
        client, heard_at = self._client, time.monotonic()
        while not (client.ended or self._stop.is_set()):
            if received := client.receive():
                yield received
                heard_at = time.monotonic()
            elif time.monotonic() - heard_at > self._timeout_s:
                raise client.silence(client.telemetry, self._timeout_s)


def movable_part(parts: Parts, name: str) -> Part:
    """The row of `starloop component NAME`. An estimator or a logger runs beside the run's own."""
    if name not in parts:
        raise InputError(f"{name}: the run has no such component; {suggest(name, parts)}")
    if parts[name].stage in (Stage.ESTIMATOR, Stage.LOGGER):
        return parts[name]
    if not external_part(parts, name, name).make:
        raise InputError(f"{name}: give its code, with --participant {name}=FILE.py:OBJECT")
    return parts[name]


def host_participant(
    scenario: Scenario, parts: Parts, part: Part, telemetry: str, inbound: str
) -> None:
    """Be the process in which a launcher runs a user's function."""
    client = Client(telemetry, inbound, ClientKeys(), part.takes, queue=0)
    assert part.make
    standalone = Standalone(client, scenario, parts, part, component=part.make(Start()))
    while not client.is_heard:
        time.sleep(0.005)
    client.subscribe([READY + part.name])
    standalone.follow(client.until_the_end())


def record(feed: Telemetry, out: Path, force: bool) -> int:
    """Be a logger. Returns the number of messages, or raises RunError if it has missed some."""
    count, flush_at, missed_at = 0, 0.0, None
    # The newest seq of the topics in which no sensor's fault can leave a gap.
    seqs = {"clock": math.inf, "event": math.inf, "attitude": math.inf}
    with Recorder(out, feed.scenario.header(), force) as recorder:
        for topic, payload in feed:
            if topic != "scenario":
                recorder.write(topic, (message := unpack(payload))["t"], payload)
                count += 1
            if topic in seqs:
                if message["seq"] > seqs[topic] + 1 and missed_at is None:
                    missed_at = message["t"]
                seqs[topic] = message["seq"]
                if message.get("name") == "process_died":  # then the run itself skips ticks
                    seqs.pop("attitude", None)
            if time.monotonic() >= flush_at:
                flush_at = time.monotonic() + FLUSH_S / 2  # `clock` keeps this loop turning
                recorder.flush()
    if missed_at is not None:
        raise RunError(
            f"{out}: is incomplete: this logger fell behind or lost its connection, and missed "
            f"messages before t = {missed_at:g} s; the run's own --out loses none"
        )
    return count


class Standalone:
    """Steps a part in its turn, and acknowledges. An estimator publishes `estimate/ALIAS`.

    Without a `component` it makes one at its first step, for whatever time that is.
    """

    def __init__(
        self,
        client: Client,
        scenario: Scenario,
        parts: Parts,
        part: Part,
        alias: str = "",
        component: Component | None = None,
    ) -> None:
        self._client, self._scenario, self._part, self._alias = client, scenario, part, alias
        self._component, self._turn_topic = component, turn_topic(parts, part.stage)
        # These race with a sensor's turn. They are held for a step, so no result depends on it.
        sensors = (p for p in parts.values() if p.stage == part.stage == Stage.SENSORS)
        self._racing = {topic for sensor in sensors for topic in (*sensor.gives, "event")}
        self._inputs: list[tuple[str, Message]] = []
        self._held: list[tuple[str, Message]] = []
        self._speed, self._done, self.sent = math.nan, -math.inf, 0
        has_truth = parts["world"].supplied or not parts["world"].external
        self._awaits_truth = has_truth and part.supplied and part.stage == Stage.SENSORS
        self._truth_t = self._turn_t = -math.inf

    def follow(self, messages: Iterable[tuple[str, bytes]]) -> None:
        paced_topic = "attitude" if self._part.stage == Stage.CONTROL else "clock"
        for topic, payload in messages:
            message = unpack(payload)
            if topic == "clock":
                self._speed = message["speed"]
            elif topic == "ack/starloop":
                self._inputs, self._held = self._inputs + self._held, []
            elif topic in self._part.takes and not topic.startswith(
                ("ack/", "health/", "scenario")
            ):
                is_held = topic in self._racing and not self._speed > 0
                (self._held if is_held else self._inputs).append((topic, message))
            if topic == "truth":
                self._truth_t = message["t"]
            if self._speed > 0:
                self._inputs, self._held = self._held + self._inputs, []
                if topic == paced_topic:
                    self._turn_t = message["t"]
                if topic == paced_topic or (topic == "truth" and self._awaits_truth):
                    self._step(self._turn_t, self._offset_s())
            elif topic == self._turn_topic and self._speed == 0:
                self._step(message["t"], 0.0)
        if self._component:
            self._component.finish()

    def _offset_s(self) -> float:
        if self._awaits_truth:
            next_truth_t = self._truth_t + 1 / self._scenario.truth_rate_hz
            lag_s = self._turn_t - (next_truth_t - 2 * TIME_TOLERANCE_S)
            return -min(max(lag_s, 0.0), _TRUTH_WAIT_S * self._speed)
        if self._part.stage == Stage.WORLD:
            return 1 / self._scenario.estimator.rate_hz + _WORLD_LEAD_S * self._speed
        return -_ESTIMATOR_LAG_S * self._speed if self._part.stage == Stage.ESTIMATOR else 0.0

    def _step(self, t: float, offset_s: float) -> None:
        part, is_first = self._part, self._component is None
        if self._component is None:
            if not (self._client.is_heard and part.make):
                return
            self._component = part.make(Start(t))
            log.info(f"{part.name} has joined the run", t=round(t, 3))
        for topic, message in self._inputs:
            if topic in self._component.inputs:
                self._component.push_message(topic, message)
        self._inputs.clear()
        if t + offset_s > self._done:
            self._done = t + offset_s
            self._publish(self._component, min(self._done, self._scenario.duration_s))
        if is_first or self._speed == 0:
            name = self._alias if part.stage == Stage.ESTIMATOR else part.public_name
            self._client.publish(f"ack/{name}", {"t": t, "seq": 0, "emulated": not part.supplied})

    def _publish(self, component: Component, t: float) -> None:
        for batch in component.advance(t):
            topic = f"estimate/{self._alias}" if batch.topic == "attitude" else batch.topic
            if topic == "event":
                for event in batch.messages():
                    log.info(event["text"], t=round(event["t"], 3))
            elif topic == "environment" and not self._part.supplied:
                continue  # the sensors have the same orbit, and at any time
            elif (kind := kind_of(topic)) and kind.inbound:
                for message in batch.messages():
                    self._client.publish(topic, message)
                self.sent += len(batch)
