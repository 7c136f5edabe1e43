"""The client of the bus that gives each message its time, and hands it to the displays."""

import json
import math
import threading
import time
from collections import deque
from collections.abc import Collection, Iterable
from typing import Final

from starloop.bus import sockets
from starloop.bus.client import Client
from starloop.bus.codec import MAX_TIME_S, unpack
from starloop.bus.errors import InputError, suggest
from starloop.bus.log import log
from starloop.bus.messages import KINDS, Kind, Message, kind_of
from starloop.fsw.scenario import Scenario, parse_scenario
from starloop.tools.feeds.display import Counts, Display, Sample
from starloop.tools.files.recordings.topics import names_topic

_POLL_S: Final = 0.1
# Waking for each message would cost more than the work itself.
_GATHER_S: Final = 0.02
_TURN: Final = 2000
_MALFORMED: Final = (ValueError, TypeError, KeyError, OverflowError, RecursionError)


class Feed:
    """Follows one run after another. Messages wait for their scenario, which has the epoch."""

    def __init__(
        self, client: Client, displays: Iterable[Display], patterns: Collection[str]
    ) -> None:
        self._client, self._displays, self._patterns = client, list(displays), patterns
        self.counts = Counts("received", "missing", "malformed", "undated")
        self._scenario: Scenario | None = None
        self._announced, self._is_replay, self._epoch_ns = "", False, 0
        self._held: deque[tuple[str, bytes]] = deque()
        self._seqs: dict[str, int] = {}
        self._reached = -math.inf

    def run(self, stop: threading.Event, duration_s: float) -> None:
        deadline = time.monotonic() + duration_s
        while not stop.is_set() and time.monotonic() < deadline:
            if self._client.has_disconnected():
                self._end_run()
            self._client.wait(_POLL_S)
            if 0 < self._read(_TURN) < _TURN:
                time.sleep(_GATHER_S)
            for display in self._displays:
                display.check()
        self._end_run()

    def _read(self, most: int) -> int:
        received = list(self._client.drain(most))
        for topic, payload in received:
            self._take(topic, payload)
        return len(received)

    def _end_run(self) -> None:
        self._read(2 * sockets.QUEUE_MESSAGES)
        self._drop_held(len(self._held))
        self._scenario, self._announced = None, ""

    def _drop_held(self, count: int) -> None:
        for _ in range(count):
            self._held.popleft()
            self.counts.lose("undated", 1, "dropped messages whose scenario and epoch never came")

    def _take(self, topic: str, payload: bytes) -> None:
        if self._scenario is None and topic != "scenario":
            self._held.append((topic, payload))
            return self._drop_held(len(self._held) - sockets.QUEUE_MESSAGES)
        try:
            message = unpack(payload)
            if topic == "scenario":
                self._adopt(message)
            if (kind := kind_of(topic)) is None or not abs(message["t"]) <= MAX_TIME_S:
                raise ValueError("it does not fit the message table")
            time_ns = self._epoch_ns + round(message["t"] * 1e9)
            self._follow(Sample(topic, kind, time_ns, message, payload))
        except _MALFORMED as error:
            self.counts.lose("malformed", 1, f"dropped a message on {topic[:80]!r}: {error}")

    def _adopt(self, message: Message) -> None:
        if message["json"] == self._announced:
            return
        tables = json.loads(message["json"])
        self._scenario = parse_scenario(tables, origin="the scenario on the bus")
        for pattern in self._patterns:  # only now is a plug-in's topic known
            family = pattern.partition("/")[0]
            if not any(names_topic(family, name) for name in KINDS):
                raise InputError(f"--topic {pattern}: no such topic; {suggest(family, KINDS)}")
        self._announced, self._is_replay = message["json"], "replay" in message
        self._epoch_ns = self._scenario.header().epoch_ns
        log.info(f"feeding a run whose epoch is {self._scenario.start:%Y-%m-%dT%H:%M:%SZ}")
        self._begin()
        while self._held:
            self._take(*self._held.popleft())

    def _begin(self) -> None:
        scenario = self._scenario
        assert scenario is not None
        self._seqs, self._reached = {}, -math.inf
        topics = ["attitude", "truth", "event", *map(scenario.topic, scenario.sensors)]
        for display in self._displays:
            display.begin(scenario, list(filter(self._is_wanted, topics)))

    def _is_wanted(self, topic: str) -> bool:
        return not self._patterns or any(names_topic(each, topic) for each in self._patterns)

    def _follow(self, sample: Sample) -> None:
        topic, message = sample.topic, sample.message
        if topic == "clock":
            if message["t"] < self._reached - 1e-3:  # a seek or a loop
                self._begin()
            self._reached = message["t"]
            for display in self._displays:
                display.set_time(sample.time_ns)
        elif topic == "attitude" and self._is_replay:  # a whole loop may fit between two clocks
            self._reached = max(self._reached, message["t"])
        elif topic == "event" and message["text"] == "seek accepted":
            self._seqs.clear()
        if self._is_wanted(topic):
            self._count(topic, sample.kind, message["seq"])
            for display in self._displays:
                display.show(sample)

    def _count(self, topic: str, kind: Kind, seq: int) -> None:
        self.counts["received"] += 1
        gap, self._seqs[topic] = seq - self._seqs.get(topic, seq) - 1, seq
        # A sensor's own faults leave gaps too.
        if gap > 0 and kind.reproducible and not kind.measures:
            why = "gaps in seq: the feed is too slow for this run, or the recording is thinned"
            self.counts.lose("missing", gap, why)
