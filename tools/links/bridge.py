"""The bridge: a client of the bus that carries topics to a port as packets, and back."""

import json
import math
import threading
import time
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Final

import zmq

from starloop.bus import sockets
from starloop.bus.codec import MalformedError, pack, unpack_untrusted
from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.messages import Message
from starloop.fsw.scenario import Scenario, parse_scenario
from starloop.tools.files.recordings.topics import choose_topics
from starloop.tools.links.framing import Deframer, frame
from starloop.tools.links.layout import NOT_CARRIED, assign_apids, layout_for
from starloop.tools.links.packets import DEFAULT_MAX_BYTES, Packets, is_telecommand, split
from starloop.tools.links.ports import Port

COUNTS: Final = ("sent", "trimmed", "dropped", "received", "corrupt", "malformed", "refused")
# Each of these is news in itself, or is waited for in lockstep.
_NEVER_THINNED: Final = ("ack", "clock", "command", "event")
_IDLE_MS, _BUSY_MS = 100, 2
_WARN_EVERY_S: Final = 10.0


@dataclass(frozen=True)
class Downlink:
    """What goes from the bus to the port."""

    enabled: bool = True
    patterns: Collection[str] = ()
    max_rate_hz: float = math.inf
    max_bytes: int = DEFAULT_MAX_BYTES


class Bridge:
    """`telemetry` is a SUB and `inbound` an XPUB, which shows when the bus is listening.

    Without a scenario it follows the one that the bus announces.
    """

    def __init__(
        self,
        telemetry: sockets.Socket,
        inbound: sockets.Socket,
        port: Port,
        scenario: Scenario | None,
        downlink: Downlink,
    ) -> None:
        self._telemetry, self._inbound, self._port = telemetry, inbound, port
        self._given, self._downlink = scenario, downlink
        self._packets: Packets | None = None
        self._deframer = Deframer()
        self._announced = ""
        self._chosen: Collection[str] = ()
        self._periods: dict[str, int] = {}
        self._seqs: Counter[str] = Counter()
        self._counts: Counter[str] = Counter()
        self._warned_at: dict[str, float] = {}
        self._listened_to = self._ready = False
        if scenario:
            self._adopt(scenario)

    def run(self, stop: threading.Event, duration_s: float = math.inf) -> dict[str, int]:
        deadline = time.monotonic() + duration_s
        while not stop.is_set() and time.monotonic() < deadline:
            wait_ms = _BUSY_MS if self._port.flush() else _IDLE_MS
            sources = (self._telemetry, self._inbound, self._port.fileno())
            zmq.zmq_poll([(each, zmq.POLLIN) for each in sources if each is not None], wait_ms)
            for topic, payload in sockets.drain(self._telemetry, limit=200):
                self._from_bus(topic.decode(errors="replace"), payload)
            self._watch_bus()
            for data in self._port.receive():
                for packets in self._deframer.feed(data) if self._port.is_stream else [data]:
                    for packet in split(packets):
                        self._from_port(packet)
        self._counts["corrupt"] = self._deframer.corrupt
        self._counts["trimmed"] += self._packets.trimmed if self._packets else 0
        return {name: self._counts[name] for name in COUNTS}

    def _watch_bus(self) -> None:
        while self._inbound.poll(0):
            self._listened_to = self._inbound.recv().startswith(b"\x01")
        ready = self._listened_to and self._packets is not None
        if ready != self._ready:
            log.info("the bus is connected" if ready else "the bus has gone; waiting for it")
            self._ready = ready

    def _adopt(self, scenario: Scenario) -> None:
        apids = assign_apids(self._given or scenario)
        patterns = self._downlink.patterns
        self._chosen = set(choose_topics(patterns, apids) if patterns else apids)
        self._counts["trimmed"] += self._packets.trimmed if self._packets else 0
        self._packets = Packets(apids, scenario.header().epoch_ns, self._downlink.max_bytes)

    def _hear_scenario(self, text: str) -> None:
        if text != self._announced:
            self._announced = text
            try:
                scenario = parse_scenario(json.loads(text), origin="the scenario on the bus")
            except (ValueError, TypeError) as error:
                raise InputError("the scenario on the bus is not valid JSON") from error
            if self._given and list(scenario.sensors) != list(self._given.sensors):
                log.warning(
                    "the bus has other sensors than the given scenario, which sets the APIDs"
                )
            self._adopt(scenario)

    def _from_bus(self, topic: str, payload: bytes) -> None:
        try:
            if topic == "scenario":
                self._hear_scenario(unpack_untrusted(payload).get("json", ""))
            elif self._packets and self._downlink.enabled:
                if topic in self._chosen:
                    self._send(self._packets, topic, unpack_untrusted(payload))
                elif not self._downlink.patterns and topic not in NOT_CARRIED:
                    self._drop("dropped", f"{topic} has no APID in this scenario")
        except MalformedError as error:
            self._drop("dropped", str(error))

    def _send(self, packets: Packets, topic: str, message: Message) -> None:
        thinned = topic.partition("/")[0] not in _NEVER_THINNED
        if thinned and math.isfinite(self._downlink.max_rate_hz):
            period = math.floor(message["t"] * self._downlink.max_rate_hz + 1e-6)
            if self._periods.get(topic) == period:
                return
            self._periods[topic] = period
        packet = packets.encode(topic, message)
        if self._port.send(frame(packet) if self._port.is_stream else packet):
            self._counts["sent"] += 1
        else:
            self._drop("dropped", "the link is down or too slow; see --topic and --max-rate")

    def _from_port(self, packet: bytes) -> None:
        # Nothing is held for a bus that is away: an old command must not reach the next run.
        if not (self._packets and self._ready):
            return self._drop("refused", "the bus is not connected")
        try:
            topic, message = self._packets.decode(packet)
        except MalformedError as error:
            return self._drop("malformed", str(error))
        if not layout_for(topic).kind.inbound:
            return self._drop("refused", f"{topic} is not an input of the bus")
        # Commands are also reported as telemetry, and a link that echoes must not repeat them.
        if topic == "command" and not is_telecommand(packet):
            return self._drop("refused", "a command needs the packet type bit set")
        self._seqs[topic] = message.setdefault("seq", self._seqs[topic]) + 1
        try:
            payload = pack(message)
        except (ValueError, OverflowError):
            return self._drop("malformed", f"{topic}: its JSON does not fit in a message")
        sockets.send_packed(self._inbound, topic.encode(), payload)
        self._counts["received"] += 1

    def _drop(self, count: str, why: str) -> None:
        self._counts[count] += 1
        if time.monotonic() - self._warned_at.get(count, -math.inf) > _WARN_EVERY_S:
            self._warned_at[count] = time.monotonic()
            log.warning(f"{count}: {why}", so_far=self._counts[count])
