"""A process's end of the private mesh: it publishes on one socket and listens on another.

A message is two frames, as on the bus: the topic and one msgpack value. That value is the bus
payload itself, or an array of several. Topics that start with `~` steer the processes, and are
neither forwarded nor recorded.
"""

import select
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Final

import msgpack
import zmq

from starloop.bus import sockets
from starloop.bus.batch import Batch
from starloop.bus.codec import pack
from starloop.bus.sockets import readable

# `~done/NAME`: the time that NAME has reached, which is also its heartbeat.
DONE: Final = "~done/"
# `~to/NAME`: from the launcher to one process. It sorts after the other topics, so a publisher
# that sees this subscription has them all.
TO: Final = "~to/"
# The launcher's Clock; messages that it numbers and publishes for another; a child's warnings.
CLOCK, SAY, WARNED = "~clock", "~say", "~warned"
# From the launcher to the logger: the time reached, and the messages since the last parcel.
PARCEL: Final = "parcel"

_ARRAY_MARKERS: Final = frozenset([*range(0x90, 0xA0), 0xDC, 0xDD])


def payloads_in(body: bytes) -> list[bytes]:
    return list(msgpack.unpackb(body)) if body[0] in _ARRAY_MARKERS else [body]


class Mesh:
    """`name` is the process's own, and `endpoints` says where each process publishes."""

    def __init__(self, name: str, endpoints: Mapping[str, str]) -> None:
        self._name, self._endpoints = name, endpoints
        self.out, self.inbox = sockets.open_socket(zmq.XPUB), sockets.open_socket(zmq.SUB)
        self.out.xpub_verbose = 1
        self.out.bind(endpoints[name])
        self._descriptors = [self.inbox.fileno()]

    def listen(self, prefixes: Iterable[str]) -> None:
        for prefix in (*prefixes, TO + self._name):
            self.inbox.subscribe(prefix)

    def connect(self, name: str) -> None:
        self.inbox.connect(self._endpoints[name])

    def newcomers(self) -> Iterator[str]:
        """The names of the processes whose subscriptions have arrived since the last call."""
        while readable(self.out):
            notice = self.out.recv().decode()
            if notice.startswith("\x01" + TO):
                yield notice[1 + len(TO) :]

    def send(self, topic: str, body: bytes) -> None:
        sockets.send_packed(self.out, topic.encode(), body)

    def tell(self, topic: str, /, **fields: Any) -> None:
        self.send(topic, pack(fields))

    def send_batch(self, batch: Batch) -> None:
        if batch.topic == "event":
            for message in batch.messages():
                self.tell(SAY, topic="event", message=message)
        elif payloads := list(map(msgpack.Packer().pack, batch.messages())):
            self.send(batch.topic, msgpack.packb(payloads) if payloads[1:] else payloads[0])

    def receive(self, wait_s: float = 0.0) -> tuple[str, bytes] | None:
        """The next topic and body, or None. ZeroMQ's own waits are only whole milliseconds."""
        if not readable(self.inbox):
            woken = wait_s > 0 and select.select(self._descriptors, (), (), wait_s)[0]
            if not (woken and readable(self.inbox)):
                return None
        return self.inbox.recv().decode(), self.inbox.recv()

    def close(self) -> None:
        self.out.close()
        self.inbox.close()
