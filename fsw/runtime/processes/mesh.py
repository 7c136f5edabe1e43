"""A process's end of the private mesh: it publishes on one socket and listens on another.

Here a message is one frame: the topic, a zero byte, and a body (see `bodies`).
Topics that start with `~` are the processes' own talk, and are neither forwarded nor recorded.
"""

import os
import select
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Final

import zmq

from starloop.bus import sockets
from starloop.bus.batch import Batch
from starloop.bus.codec import pack
from starloop.bus.sockets import readable
from starloop.fsw.runtime.processes.bodies import batch_body, bundled
from starloop.fsw.runtime.processes.lane import Lane

# `~done/NAME`: the time that NAME has reached, which is also its heartbeat.
DONE: Final = "~done/"
# `~to/NAME`: from the launcher to one process. It sorts after the other topics, so a publisher
# that sees this subscription has them all.
TO: Final = "~to/"
# `~detour/NAME`: what did not fit into NAME's lane.
_DETOUR: Final = "~detour/"
# The launcher's Clock, and messages that it numbers and publishes on another's behalf.
CLOCK, SAY = "~clock", "~say"
# From the launcher to the logger: the time reached, and the topics and bodies since the last one.
PARCEL: Final = "parcel"

# Up to this many messages are cheaper as payloads.
_FEW: Final = 32
_send: Final[Any] = zmq.backend.Socket.send


class Link:
    """`name` is the process's own; `places` gives each process's path for sockets and pipes."""

    def __init__(self, name: str, places: Mapping[str, Path]) -> None:
        self._name, self._places = name, places
        self.out, self.inbox = sockets.open_socket(zmq.XPUB), sockets.open_socket(zmq.SUB)
        self.out.xpub_verbose = 1
        self.out.bind(f"ipc://{places[name]}")
        self._lanes: dict[str, Lane] = {}
        self._lane = self._lane_to(name)
        self._lane.empty()
        self._detour = f"{_DETOUR}{name}\0".encode()
        self.descriptors = [self._lane.descriptor, self.inbox.fileno()]

    def listen(self, topics: Iterable[str]) -> None:
        """Subscribe to whole topics, or with "" to all of them."""
        for topic in (*topics, _DETOUR + self._name, TO + self._name):
            self.inbox.subscribe(topic and topic + "\0")

    def connect(self, name: str) -> None:
        self.inbox.connect(f"ipc://{self._places[name]}")

    def newcomers(self) -> Iterator[str]:
        """The names of the processes whose subscriptions have arrived since the last call."""
        while readable(self.out):
            notice = self.out.recv().decode()
            if notice.startswith("\x01" + TO):
                yield notice[1 + len(TO) : -1]

    def send(self, topic: str, payload: bytes) -> None:
        _send(self.out, topic.encode() + b"\0" + payload)

    def tell(self, topic: str, /, **fields: Any) -> None:
        self.send(topic, pack(fields))

    def send_batch(self, batch: Batch) -> None:
        if batch.topic == "event":
            for message in batch.messages():
                self.send(SAY, pack({"topic": "event", "message": message}))
        elif len(batch) > _FEW:
            self.send(batch.topic, batch_body(batch))
        elif payloads := [pack(message) for message in batch.messages()]:
            self.send(batch.topic, bundled(payloads) if payloads[1:] else payloads[0])

    def rush(self, name: str, topic: str, payload: bytes) -> None:
        """Send to one process by its lane, or if that will not do, by the mesh."""
        if not self._lane_to(name).write(frame := topic.encode() + b"\0" + payload):
            self.send(_DETOUR + name, frame)

    def receive(self, wait_s: float = 0.0) -> tuple[str, bytes] | None:
        """The next topic and body, or None. ZeroMQ's own waits are only whole milliseconds."""
        on_mesh = readable(self.inbox)
        ready = select.select(self.descriptors, (), (), 0.0 if on_mesh else max(wait_s, 0.0))[0]
        if self._lane.descriptor in ready:
            frame = self._lane.read()
        elif on_mesh or (ready and readable(self.inbox)):
            frame = self.inbox.recv().removeprefix(self._detour)
        else:
            return None
        topic, _, body = frame.partition(b"\0")
        return topic.decode(), body

    def has_mail(self) -> bool:
        return readable(self.inbox) or bool(select.select(self.descriptors[:1], (), (), 0.0)[0])

    def _lane_to(self, name: str) -> Lane:
        if name not in self._lanes:
            self._lanes[name] = Lane(self._places[name].with_suffix(".lane"))
        return self._lanes[name]

    def close(self) -> None:
        self.out.close()
        self.inbox.close()
        for lane in self._lanes.values():
            os.close(lane.descriptor)
