"""One component alone, as an external participant of a run elsewhere."""

import json
import math
import threading
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Final

from starloop.bus.client import Client
from starloop.bus.codec import unpack
from starloop.bus.errors import InputError, suggest
from starloop.bus.log import log
from starloop.bus.messages import Message
from starloop.bus.recording import Recorder
from starloop.fsw.component import Component
from starloop.fsw.runtime.parts import cue_of
from starloop.fsw.runtime.processes.lockstep import make_component
from starloop.fsw.runtime.processes.logger import FLUSH_S
from starloop.fsw.scenario import Scenario, parse_scenario

# Wall time by which, in real time, the world runs ahead of the clock and an estimator behind it.
_WORLD_LEAD_S, _ESTIMATOR_LAG_S = 0.01, 0.03
_INPUTS: Final = {"world": ("torque",), "estimator": ("",), "logger": ("",)}


def prefixes_for(name: str) -> tuple[str, ...]:
    return ("scenario", "command", "ack/", *_INPUTS.get(name, ("truth",)))


class Feed:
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


def check_part(scenario: Scenario, name: str) -> None:
    """Refuse a component that the run has itself, or does not know."""
    if name not in (known := ["world", *scenario.sensors, "estimator", "logger"]):
        raise InputError(f"{name}: the run has no such component; {suggest(name, known)}")
    part = scenario.world if name == "world" else scenario.sensors.get(name)
    if part and not part.external:
        key = "world" if name == "world" else f"sensors.{name}"
        raise InputError(f"{name}: the run has its own; start it with --set {key}.external=true")


def record(feed: Feed, out: Path, force: bool) -> int:
    """Be a logger. Returns the number of messages."""
    count, flush_at = 0, 0.0
    with Recorder(out, feed.scenario.header(), force) as recorder:
        for topic, payload in feed:
            if topic != "scenario":
                recorder.write(topic, unpack(payload)["t"], payload)
                count += 1
            if time.monotonic() >= flush_at:
                flush_at = time.monotonic() + FLUSH_S / 2  # `clock` keeps this loop turning
                recorder.flush()
    return count


class Remote:
    """The world, a sensor or an estimator. An estimator publishes `estimate/ALIAS`."""

    def __init__(self, client: Client, scenario: Scenario, name: str, alias: str) -> None:
        self._client, self._name = client, name
        self._ack = "ack/" + {"world": "truth", "estimator": alias}.get(name, name)
        self._outputs = {"attitude": f"estimate/{alias}", "truth": "truth"}
        self._cue = cue_of(scenario, name)
        if name in scenario.sensors:
            self._outputs = {scenario.topic(name): scenario.topic(name)}
        if name == "world":
            world = scenario.world.model_copy(update={"external": False})
            scenario = scenario.model_copy(update={"world": world})
        self._scenario = scenario
        self._component: Component | None = None
        self._inputs: deque[tuple[str, Message]] = deque()
        self._speed, self._done, self.sent = math.nan, -math.inf, 0

    def follow(self, feed: Feed) -> None:
        for topic, payload in feed:
            message = unpack(payload)
            if topic == "clock":
                self._speed = message["speed"]
            if topic == "clock" and self._speed > 0:
                self._step(message["t"] + self._offset_s())
            elif topic == self._cue and self._speed == 0:
                self._step(message["t"])
            elif not topic.startswith(("clock", "ack/", "event", "scenario")):
                self._inputs.append((topic, message))

    def _offset_s(self) -> float:
        if self._name == "world":
            return 1 / self._scenario.estimator.rate_hz + _WORLD_LEAD_S * self._speed
        return -_ESTIMATOR_LAG_S * self._speed if self._name == "estimator" else 0.0

    def _step(self, t: float) -> None:
        if not (self._component or self._client.is_heard):
            return
        is_first = self._component is None
        if self._component is None:
            self._component = make_component(self._scenario, self._name, max(t, 0.0))
            log.info(f"{self._name} has joined the run", t=round(t, 3))
        while self._inputs:
            topic, message = self._inputs.popleft()
            if topic in self._component.inputs:
                self._component.push_message(topic, message)
        if t > self._done:
            self._done = t
            self._publish(self._component, min(t, self._scenario.duration_s))
        if is_first or self._speed == 0:
            self._client.publish(self._ack, {"t": t, "seq": 0, "emulated": True})

    def _publish(self, component: Component, t: float) -> None:
        for batch in component.advance(t):
            if batch.topic == "event":
                for event in batch.messages():
                    log.info(event["text"], t=round(event["t"], 3))
            elif topic := self._outputs.get(batch.topic):
                for message in batch.messages():
                    self._client.publish(topic, message)
                self.sent += len(batch)
