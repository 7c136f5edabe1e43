"""The bridge: a client of the bus that carries topics to a port as packets, and back."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Final

from starloop.bus.codec import MalformedError, is_end, pack, unpack_untrusted
from starloop.bus.log import log
from starloop.bus.messages import Message
from starloop.fsw.scenario import Scenario
from starloop.tools.files.recordings.topics import choose_topics
from starloop.tools.links.framing import Deframer, frame
from starloop.tools.links.layout import NOT_CARRIED, assign_apids, layout_for
from starloop.tools.links.link import Bus, Link
from starloop.tools.links.packets import DEFAULT_MAX_BYTES, Packets, is_telecommand, split
from starloop.tools.links.ports import Port

# Each of these is news in itself, or is waited for in lockstep.
_NEVER_THINNED: Final = ("ack", "clock", "command", "event")


@dataclass(frozen=True)
class Downlink:
    """What goes from the bus to the port."""

    enabled: bool = True
    patterns: Collection[str] = ()
    max_rate_hz: float = math.inf
    max_bytes: int = DEFAULT_MAX_BYTES


class Bridge(Link):
    """Without a scenario it follows the one that the bus announces."""

    COUNTS = ("sent", "trimmed", "dropped", "received", "corrupt", "malformed", "refused")

    def __init__(self, bus: Bus, port: Port, scenario: Scenario | None, downlink: Downlink) -> None:
        super().__init__(bus, port, "")
        self._given, self._downlink = scenario, downlink
        self._packets: Packets | None = None
        self._deframer = Deframer()
        self._chosen: Collection[str] = ()
        self._periods: dict[str, int] = {}
        self._seqs: Counter[str] = Counter()
        self._undriven, self._drives = set[str](), 0
        if scenario:
            self.scenario = scenario
            self.adopt(scenario)

    def adopt(self, scenario: Scenario, replayed: bool = False) -> None:
        apids, own = assign_apids(self._given or scenario), assign_apids(scenario)
        if apids != own:
            log.warning("the bus has other APIDs than the given scenario, whose APIDs are used")
        self._undriven = {t for t in own if t.startswith("drive/")}
        self._drives = len(self._undriven)
        patterns = self._downlink.patterns
        self._chosen = set(choose_topics(patterns, apids) if patterns else apids)
        self._packets = Packets(apids, scenario.header().epoch_ns, self._downlink.max_bytes)

    def from_bus(self, topic: str, payload: bytes) -> None:
        if topic == "event" and is_end(payload):
            self._name_undriven()
        if self._packets and self._downlink.enabled:
            if topic in self._chosen:
                self._send(self._packets, topic, unpack_untrusted(payload))
            elif not self._downlink.patterns and topic not in NOT_CARRIED:
                self.drop("dropped", f"{topic} has no APID in this scenario")

    def from_port(self, pieces: list[bytes]) -> None:
        for data in self._deframer.feed(b"".join(pieces)) if self.port.is_stream else pieces:
            for packet in split(data):
                self._from_port(packet)
        self.counts["corrupt"] = self._deframer.corrupt

    def _name_undriven(self) -> None:
        """A program that was built for another order of the actuators drives the wrong ones."""
        if 0 < len(self._undriven) < self._drives:
            log.warning(
                f"no packet came for {', '.join(sorted(self._undriven))}; APIDs follow the order "
                "of the scenario's actuators, so write --c-header again if that has changed"
            )

    def _send(self, packets: Packets, topic: str, message: Message) -> None:
        thinned = topic.partition("/")[0] not in _NEVER_THINNED
        if thinned and math.isfinite(self._downlink.max_rate_hz):
            period = math.floor(message["t"] * self._downlink.max_rate_hz + 1e-6)
            if self._periods.get(topic) == period:
                return
            self._periods[topic] = period
        trimmed, packet = packets.trimmed, packets.encode(topic, message)
        self.counts["trimmed"] += packets.trimmed - trimmed
        if self.port.send(frame(packet) if self.port.is_stream else packet):
            self.counts["sent"] += 1
        else:
            self.drop("dropped", "the link is down or too slow; see --topic and --max-rate")

    def _from_port(self, packet: bytes) -> None:
        # Nothing is held for a bus that is away: an old command must not reach the next run.
        if not (self._packets and self.ready):
            return self.drop("refused", "the bus is not connected")
        try:
            topic, message = self._packets.decode(packet)
        except MalformedError as error:
            return self.drop("malformed", str(error))
        if not layout_for(topic).kind.inbound:
            return self.drop("refused", f"{topic} is not an input of the bus")
        # Commands are also reported as telemetry, and a link that echoes must not repeat them.
        if topic == "command" and not is_telecommand(packet):
            return self.drop("refused", "a command needs the packet type bit set")
        self._undriven.discard(topic)
        self._seqs[topic] = message.setdefault("seq", self._seqs[topic]) + 1
        try:
            payload = pack(message)
        except (ValueError, OverflowError):
            return self.drop("malformed", f"{topic}: its JSON does not fit in a message")
        self.client.publish_packed(topic, payload)
        self.counts["received"] += 1
