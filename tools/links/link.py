"""A client of the bus with a port at its other end. It may start before a run, and outlives it."""

import contextlib
import json
import math
import threading
import time
from collections import Counter
from dataclasses import dataclass
from typing import ClassVar, Final

from starloop.bus.client import Client
from starloop.bus.codec import MalformedError, unpack_untrusted
from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.messages import Message
from starloop.bus.security import ClientKeys
from starloop.fsw.scenario import Scenario, parse_scenario
from starloop.tools.links.ports import Port

_IDLE_S, _BUSY_S = 0.1, 0.002
_WARN_EVERY_S: Final = 10.0


@dataclass(frozen=True)
class Bus:
    """Where a run's two ports are; None is the default."""

    telemetry: str | None
    inbound: str | None
    keys: ClientKeys


class Link:
    """`ready` is true while the scenario is known and the bus listens."""

    COUNTS: ClassVar[tuple[str, ...]]

    def __init__(self, bus: Bus, port: Port, *prefixes: str) -> None:
        self.port, self.ready = port, False
        self.counts: Counter[str] = Counter()
        self.client = Client(bus.telemetry, bus.inbound, bus.keys, ["scenario", *prefixes])
        self.scenario: Scenario | None = None
        self._announced = ""
        self._warned_at: dict[str, float] = {}

    def adopt(self, scenario: Scenario, replayed: bool) -> None:
        """Take up a scenario that the bus has announced."""
        raise NotImplementedError

    def from_bus(self, topic: str, payload: bytes) -> None:
        raise NotImplementedError

    def from_port(self, pieces: list[bytes]) -> None:
        raise NotImplementedError

    def work(self) -> float:
        """Do what is due, and return the seconds until more is."""
        return math.inf

    def run(self, stop: threading.Event, duration_s: float = math.inf) -> dict[str, int]:
        log.info(f"waiting for the bus at {self.client.telemetry}")
        deadline = time.monotonic() + duration_s
        with contextlib.closing(self.client):
            while not stop.is_set() and time.monotonic() < deadline:
                self._poll()
        return {name: self.counts[name] for name in self.COUNTS}

    def drop(self, count: str, why: str, amount: int = 1) -> None:
        self.counts[count] += amount
        if amount and time.monotonic() - self._warned_at.get(count, -math.inf) > _WARN_EVERY_S:
            self._warned_at[count] = time.monotonic()
            log.warning(f"{count}: {why}", so_far=self.counts[count])

    def _poll(self) -> None:
        wait_s = min(self.work(), _BUSY_S if self.port.flush() else _IDLE_S)
        self.client.wait(wait_s, self.port.fileno())
        for topic, payload in self.client.drain(limit=200):
            try:
                if topic == "scenario":
                    self._hear_scenario(unpack_untrusted(payload))
                elif self.scenario:
                    self.from_bus(topic, payload)
            except MalformedError as error:
                self.drop("dropped", str(error))
        if (ready := self.client.is_heard and self.scenario is not None) != self.ready:
            log.info("the bus is connected" if ready else "the bus has gone; waiting for it")
            self.ready = ready
        if pieces := self.port.receive():
            self.from_port(pieces)

    def _hear_scenario(self, message: Message) -> None:
        if (text := message.get("json", "")) != self._announced:
            try:
                scenario = parse_scenario(json.loads(text), origin="the scenario on the bus")
            except (ValueError, TypeError) as error:
                raise InputError("the scenario on the bus is not valid JSON") from error
            self._announced, self.scenario = text, scenario
            self.adopt(scenario, "replay" in message)
