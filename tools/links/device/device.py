"""`starloop device`: between the bus and a port, as the device or as its host."""

import math
import random
import time
from collections.abc import Sequence
from typing import Final, Literal

from starloop.bus.codec import MalformedError, unpack, validate
from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.messages import KINDS, Message
from starloop.fsw.devices.faults import Fault
from starloop.fsw.keys import NonNegative, Positive, Probability, Table
from starloop.fsw.scenario import Scenario
from starloop.tools.links.device.emulated import Emulated, Frames
from starloop.tools.links.device.external import External
from starloop.tools.links.device.fields import MEASURED
from starloop.tools.links.device.framings import Binary, Found, Framing, Scanner, Slip, Text
from starloop.tools.links.device.protocol import Protocol
from starloop.tools.links.device.sources import DevicePart, find_sources
from starloop.tools.links.link import Bus, Link
from starloop.tools.links.ports import Port

# Streamed frames are discarded when they have not been read for this long, but not soon after a
# reply, which would go with them.
_MAX_AGE_S, _REPLY_S = 0.5, 2.0
# A run whose clock has been silent for this long has ended.
_GONE_S: Final = 2.0
_READS_AT_ONCE: Final = 64


class WireFault(Table):
    """A `--fault`, which strikes the frames that are sent."""

    kind: Literal["bad_checksum", "cut_frame", "no_reply"]
    start_s: NonNegative = 0.0
    duration_s: Positive = math.inf
    probability: Probability = 1.0


def framing_of(protocol: Protocol, origin: str) -> Framing:
    if protocol.framing == "mavlink":
        try:
            from starloop.tools.links.device.mavlink import Mavlink
        except ImportError:
            raise InputError(f"{origin} needs pymavlink: pip install 'starloop[mavlink]'") from None
        return Mavlink(protocol, origin)
    return {"binary": Binary, "slip": Slip, "text": Text}[protocol.framing](protocol, origin)


class Device(Link):
    COUNTS = (
        "sent", "faulted", "dropped", "stale_bytes", "received", "published", "corrupt", "ignored",
        "malformed", "refused",
    )  # fmt: skip

    def __init__(
        self,
        bus: Bus,
        port: Port,
        names: Sequence[str],
        framing: Framing,
        faults: Sequence[WireFault],
        seed: int,
    ) -> None:
        super().__init__(bus, port, "command")
        self._names, self._framing, self._faults = names, framing, faults
        self._chance = random.Random(seed)
        self._sources: dict[str, DevicePart] = {}
        self._side: Emulated | External | None = None
        self._scanner = Scanner(framing, ())
        self._clock: Message = {"t": 0.0}
        self._clock_at = self._replied_at = -math.inf

    def adopt(self, scenario: Scenario, replayed: bool) -> None:
        protocol, sources = self._framing.protocol, find_sources(scenario, self._names, replayed)
        carried = protocol.quantities_in(*(text for _, text in protocol.templates()))
        for source in sources:
            if not carried & {*source.quantities}:
                raise InputError(
                    f"the protocol has no field for '{source.name}', which gives "
                    f"{' and '.join(source.quantities)}; it carries "
                    f"{', '.join(sorted(carried & MEASURED.keys())) or 'no measurement'}"
                )
        self._sources = {source.topic: source for source in sources}
        if sources[0].external:
            self._side = External(protocol, sources)
            self._scanner = Scanner(self._framing, self._side.templates)
            log.info(f"reading {', '.join(self._names)} from the device")
            return
        self._side = Emulated(protocol, sources, self._drive)
        self._scanner = Scanner(self._framing, (request.frame for request in protocol.requests))
        for source in sources:
            self.client.subscribe([source.topic])
            carried -= {*source.quantities}
        log.info(f"emulating {', '.join(self._names)}")
        if missing := ", ".join(sorted(carried & MEASURED.keys())):
            log.warning(f"no NAME gives {missing}: frames that also have other data have 0 there")

    def from_bus(self, topic: str, payload: bytes) -> None:
        message, side = unpack(payload), self._side
        if topic == "clock":
            if not message["speed"] and self._clock.get("speed") != 0:
                if isinstance(side, External):
                    raise InputError("a real device cannot follow lockstep; run in real time")
                log.warning("the run is not in real time, and does not wait for this device")
            self._clock, self._clock_at = message, time.monotonic()
            if isinstance(side, Emulated):
                side.t = message["t"]
        elif topic == "command" and message["name"] == "inject" and self.scenario:
            for source in self._sources.values():
                source.note_fault(self.scenario, Fault.model_construct(**message["args"]))
        elif isinstance(side, Emulated) and topic in self._sources:
            self._send(side.hear(self._sources[topic], message), message["t"])

    def from_port(self, pieces: list[bytes]) -> None:
        # A backlog is taken whole, because its time tags are counted back from its end.
        while len(pieces) < _READS_AT_ONCE and (more := self.port.receive()):
            pieces += more
        if not self._side:
            return
        corrupt, found = self._scanner.corrupt, self._scanner.feed(b"".join(pieces))
        why = "noise, a wrong checksum or an unknown frame; are the protocol and --baud right?"
        self.drop("corrupt", why, self._scanner.corrupt - corrupt)
        self.counts["received"] += sum(frame.intact for frame in found)
        if isinstance(self._side, Emulated):
            for frame in found:
                self._answer(self._side, frame)
        else:
            self.counts["ignored"] += sum(frame.intact and not frame.readings for frame in found)
            self._take(self._side, [frame.readings for frame in found if frame.readings])

    def work(self) -> float:
        if not isinstance(self._side, External) or (t := self._now()) is None:
            return math.inf
        requests, wait_s = self._side.polls(t)
        self._send(requests, t)
        return float(wait_s / self._clock["speed"])

    def _now(self) -> float | None:
        """The run's time, while that follows the wall clock."""
        clock = self._clock
        if not self.ready or clock.get("paused") or "wall_t0" not in clock:
            return None
        return float((time.time() - clock["wall_t0"]) * clock["speed"])

    def _answer(self, side: Emulated, frame: Found) -> None:
        if time.monotonic() > self._clock_at + _GONE_S:
            side.forget_samples()
        if frame.intact:
            replies = side.answer(frame.readings)
            self.drop("ignored", "a request that the protocol does not have", replies is None)
        else:
            replies = side.complain()
        if replies:
            self._replied_at = time.monotonic()
            self._send(replies, side.t)

    def _take(self, side: External, frames: list[dict[str, Message]]) -> None:
        if (t := self._now()) is None:
            self.counts["refused"] += len(frames)
            return
        for topic, message in side.samples(frames, t):
            try:
                validate(KINDS[topic.partition("/")[0]], message | {"seq": 0})
            except MalformedError as error:
                self.drop("malformed", f"{topic}: {error}")
            else:
                self.client.publish(topic, message)
                self.counts["published"] += 1

    def _drive(self, topic: str, message: Message) -> None:
        self.counts["published" if self.ready else "refused"] += 1
        self.client.publish(topic, message)

    def _send(self, frames: Frames, t: float) -> None:
        if frames and time.monotonic() > self._replied_at + _REPLY_S:
            self.counts["stale_bytes"] += self.port.forget(_MAX_AGE_S)
        kinds = {
            fault.kind
            for fault in self._faults
            if 0 <= t - fault.start_s < fault.duration_s
            and self._chance.random() < fault.probability
        }
        self.counts["faulted"] += len(frames) * bool(kinds)
        for template, counts in frames * ("no_reply" not in kinds):
            data = self._framing.write(template, counts, spoil="bad_checksum" in kinds)
            if "cut_frame" in kinds:
                data = data[: self._chance.randrange(1, max(len(data) - 1, 2))]
            if self.port.send(data):
                self.counts["sent"] += 1
            else:
                self.drop("dropped", "nothing is connected, or the line is too slow")
