"""The launcher's place between the private mesh and the public ports."""

import math
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, Protocol

from starloop.bus.batch import Batch
from starloop.bus.codec import pack, unpack
from starloop.bus.messages import Message
from starloop.fsw.runtime.launcher.ports import Ports
from starloop.fsw.runtime.processes.bodies import bundled, contents
from starloop.fsw.runtime.processes.mesh import PARCEL, SAY, Link
from starloop.fsw.runtime.processes.plan import LAUNCHER, Plan
from starloop.fsw.scenario import Scenario

_PARCEL_S, _PARCEL_BYTES = 0.04, 64_000


class Watch(Protocol):
    """Whoever scores a run and shows its progress."""

    def rehearse(self, moment: Scenario, batches: list[Batch]) -> None: ...
    def take_payload(self, topic: str, payload: bytes) -> None: ...
    def take_batch(self, batch: Batch) -> None: ...
    def newest(self, topic: str) -> Message | None: ...
    def show(self, event: Message) -> None: ...
    def update(self, t: float) -> None: ...
    def clear(self) -> None: ...
    def result(self) -> dict[str, Any]: ...


class Gateway:
    """Everything that leaves a run passes here. `now` gives the time for the launcher's stamps."""

    def __init__(self, plan: Plan, ports: Ports, watch: Watch) -> None:
        self.link = Link(LAUNCHER, plan.places)
        self.link.listen([""])
        for name in plan.roles:
            self.link.connect(name)
        self.now: Callable[[], float] = lambda: 0.0
        self._ports, self._watch = ports, watch
        self._seqs: Counter[str] = Counter()
        self._urgent_topic = plan.urgent_topic
        self._records = "logger" in plan.roles
        self._parcel: list[tuple[str, bytes]] = []
        self._parcel_bytes, self._parcel_at, self._handed_t = 0, 0.0, -math.inf

    def forward(self, topic: str, body: bytes) -> None:
        """Pass on what a child has sent."""
        if topic == SAY:
            said = unpack(body)
            self.say(said["topic"], **said["message"])
            return
        if topic[0] == "~":
            return
        if isinstance(found := contents(body), list):
            for payload in found:
                self._ports.publish(topic, payload)
                self._watch.take_payload(topic, payload)
        else:
            if self._ports.wants(topic):
                for message in found.messages():
                    self._ports.publish(topic, pack(message))
            self._watch.take_batch(found)
        if self._records and topic != "scenario":  # a recording has that in its header
            self._parcel.append((topic, body))
            self._parcel_bytes += len(body)

    def publish(self, topic: str, message: Message) -> None:
        """Send a whole message to the children and to the subscribers."""
        if topic == self._urgent_topic:
            self.link.rush("estimator", topic, payload := pack(message))
        else:
            self.link.send(topic, payload := pack(message))
        self.forward(topic, payload)

    def hand_over(self, horizon: float, now: bool = False) -> None:
        """Give the logger what has passed, in parcels: each wake-up of it would delay a tick."""
        is_full = self._parcel_bytes > _PARCEL_BYTES and horizon > self._handed_t
        if now or is_full or time.monotonic() >= self._parcel_at:
            self.link.send(PARCEL, bundled((horizon, self._parcel)))
            self._parcel, self._parcel_bytes = [], 0
            self._handed_t, self._parcel_at = horizon, time.monotonic() + _PARCEL_S

    def say(self, topic: str, /, **fields: Any) -> Message:
        """Publish with the topic's next seq, and the present time unless `t` is given."""
        message = {"t": self.now(), "seq": 0} | fields | {"seq": self._seqs[topic]}
        self._seqs[topic] += 1
        self.publish(topic, message)
        if topic == "event":
            self._watch.show(message)
        return message

    def report(self, name: str, level: str, source: str, text: str, **fields: Any) -> None:
        self.say("event", name=name, level=level, source=source, text=text, **fields)

    def bid_farewell(self) -> None:
        """Tell the subscribers that nothing follows. The recording is closed by now."""
        event = {"t": self.now(), "seq": self._seqs["event"], "name": "ended", "level": "info"}
        self._ports.publish(
            "event", pack(event | {"source": LAUNCHER, "text": "The run has ended"})
        )
