"""The launcher's place between the private mesh and the public ports."""

import math
import time
from collections.abc import Callable
from typing import Any, Protocol

from starloop.bus.batch import Batch
from starloop.bus.codec import pack, unpack
from starloop.bus.log import remember
from starloop.bus.messages import Message
from starloop.bus.server import Server
from starloop.fsw.runtime.conditions import Conditions
from starloop.fsw.runtime.processes.mesh import PARCEL, SAY, WARNED, Mesh, payloads_in
from starloop.fsw.runtime.processes.plan import LAUNCHER, Plan
from starloop.fsw.scenario import Scenario

_PARCEL_S, _PARCEL_BYTES = 0.04, 64_000


class Watch(Protocol):
    """Whoever scores a run and shows its progress."""

    def rehearse(self, moment: Scenario, batches: list[Batch]) -> None: ...
    def take(self, topic: str, payloads: list[bytes]) -> None: ...
    def show(self, event: Message) -> None: ...
    def update(self, t: float) -> None: ...
    def clear(self) -> None: ...
    def result(self) -> dict[str, Any]: ...


class Relay:
    """Everything that leaves a run passes here. `now` gives the time for the launcher's stamps."""

    def __init__(self, plan: Plan, server: Server, watch: Watch) -> None:
        self.mesh = Mesh(LAUNCHER, plan.endpoints)
        self.mesh.listen([""])
        for name in plan.processes:
            self.mesh.connect(name)
        self.now: Callable[[], float] = lambda: 0.0
        self._server, self._watch = server, watch
        self.newest: dict[str, bytes] = {}
        self.conditions = Conditions()
        self.conditions.expect(plan.scenario.faults)
        self.recording_faults: list[str] = []
        self._records = "logger" in plan.processes
        self._parcel: list[tuple[str, bytes]] = []
        self._parcel_bytes, self._parcel_at, self._handed_t = 0, 0.0, -math.inf

    def forward(self, topic: str, body: bytes) -> None:
        """Pass on what a child has sent."""
        if topic == SAY:
            said = unpack(body)
            self.say(said["topic"], **said["message"])
            return
        for text in unpack(body)["texts"] if topic == WARNED else ():
            remember(text)
        if topic[0] == "~":
            return
        payloads = payloads_in(body)
        if len(payloads) == 1 or self._server.wants(topic):
            for payload in payloads:
                self._server.publish(topic, payload)
        self.newest[topic] = payloads[-1]
        self._watch.take(topic, payloads)
        if self._records and topic != "scenario":  # a recording has that in its header
            self._parcel.append((topic, body))
            self._parcel_bytes += len(body)

    def publish(self, topic: str, message: Message) -> None:
        """Send a whole message to the children and to the subscribers."""
        self.mesh.send(topic, payload := pack(message))
        self.forward(topic, payload)

    def hand_over(self, horizon: float, now: bool = False) -> None:
        """Give the logger what has passed, in parcels: each wake-up of it would delay a tick."""
        is_full = self._parcel_bytes > _PARCEL_BYTES and horizon > self._handed_t
        if now or is_full or time.monotonic() >= self._parcel_at:
            self.mesh.tell(PARCEL, t=horizon, bodies=self._parcel)
            self._parcel, self._parcel_bytes = [], 0
            self._handed_t, self._parcel_at = horizon, time.monotonic() + _PARCEL_S

    def say(self, topic: str, /, **fields: object) -> Message:
        """Publish with the topic's next seq, and the present time unless `t` is given."""
        message = self._server.numbered(topic, self.now(), fields)
        self.publish(topic, message)
        self.conditions.note(topic, message)
        if topic == "event":
            self._watch.show(message)
            if message["source"] == "logger" and message["level"] == "error":
                self.recording_faults.append(f"at t = {message['t']:.1f} s, {message['text']}")
        return message

    def report(self, name: str, level: str, source: str, text: str, **fields: object) -> None:
        self.say("event", name=name, level=level, source=source, text=text, **fields)
