"""A client of a running bus: it reads the telemetry, and publishes on the inbound port."""

import math
import time
import uuid
from collections.abc import Iterable, Iterator
from typing import Final

import zmq

from starloop.bus import sockets
from starloop.bus.codec import is_end, pack, unpack
from starloop.bus.errors import RunError
from starloop.bus.messages import Message
from starloop.bus.security import ClientKeys

_POLL_S: Final = 0.1


class Client:
    """Subscribes to `prefixes`, and to `clock` and `event`, by which it follows the run.

    It may start before the bus, and finds the next one on the same ports. `hears` turns true at
    the first `clock`, and `ended` when the run says that it is over.
    """

    def __init__(
        self,
        telemetry: str | None,
        inbound: str | None,
        keys: ClientKeys,
        prefixes: Iterable[str] = (),
        queue: int = sockets.QUEUE_MESSAGES,
        publishes: bool = True,
    ) -> None:
        self.telemetry = telemetry or sockets.DEFAULT_TELEMETRY
        self.inbound = inbound or sockets.DEFAULT_INBOUND
        # Unlike PUB, XPUB shows when the bus is listening.
        self._in, self._out = sockets.open_socket(zmq.SUB, queue), sockets.open_socket(zmq.XPUB)
        # Nothing is queued for a bus that has gone: an old command must not reach the next run.
        self._out.immediate = 1
        self._disconnections: sockets.Socket | None = None
        self.subscribe([*prefixes, "event", "clock"])
        ends = [(self._in, self.telemetry), (self._out, self.inbound)]
        for socket, endpoint in ends if publishes else ends[:1]:
            keys.protect(socket)
            sockets.connect(socket, endpoint)
        self.ended = self.hears = self._is_heard = False

    @property
    def is_heard(self) -> bool:
        """Whether the bus has subscribed. Until then, what is published is lost."""
        while sockets.readable(self._out):
            self._is_heard = self._out.recv().startswith(b"\x01")
        return self._is_heard

    def has_disconnected(self) -> bool:
        """Whether the connection to the telemetry has broken since the last call."""
        if self._disconnections is None:
            self._disconnections = self._in.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        return sockets.readable(self._disconnections) and bool(
            self._disconnections.recv_multipart()
        )

    def wait(self, wait_s: float, descriptor: int | None = None) -> None:
        """Return on a message, a change of `is_heard` or a readable descriptor, or at that time."""
        others = [] if descriptor is None else [descriptor]
        sockets.wait([self._in, self._out, *others], wait_s)

    def receive(self, wait_s: float = _POLL_S) -> tuple[str, bytes] | None:
        """The next topic and payload, or None if there is none within that time."""
        if not sockets.readable(self._in) and not (
            wait_s > 0 and self._in.poll(math.ceil(wait_s * 1000))
        ):
            return None
        topic, payload = self._in.recv().decode(errors="replace"), self._in.recv()
        if topic == "clock":
            self.hears = True
        elif topic == "event" and is_end(payload):
            self.ended = True
        return topic, payload

    def drain(self, limit: int) -> Iterator[tuple[str, bytes]]:
        """The messages that are waiting, up to a number."""
        for _ in range(limit):
            if not (received := self.receive(0)):
                return
            yield received

    def until_the_end(self) -> Iterator[tuple[str, bytes]]:
        while not self.ended:
            if received := self.receive():
                yield received

    def subscribe(self, prefixes: Iterable[str], instead_of: str | None = None) -> None:
        for prefix in prefixes:
            self._in.subscribe(prefix)
        if instead_of is not None:
            self._in.unsubscribe(instead_of)

    def publish(self, topic: str, message: Message) -> None:
        self.publish_packed(topic, pack(message))

    def publish_packed(self, topic: str, payload: bytes) -> None:
        sockets.send_packed(self._out, topic.encode(), payload)

    def send_command(self, name: str, args: Message) -> str:
        """Returns the id that the answer will have."""
        label = uuid.uuid4().hex[:12]
        self.publish("command", {"t": 0.0, "seq": 0, "id": label, "name": name, "args": args})
        return label

    def command(self, name: str, args: Message, timeout_s: float) -> Message:
        """Send a command once both ports are connected, and return the event that answers it."""
        deadline, label = time.monotonic() + timeout_s, None
        while time.monotonic() < deadline:
            if label is None and self.hears and self.is_heard:
                label = self.send_command(name, args)
            received = self.receive(0.01)
            event = unpack(received[1]) if received and received[0] == "event" else {}
            if label and event.get("id") == label:
                return event
        if label:
            raise RunError(f"the command was sent, but not answered within {timeout_s:g} s")
        raise self.silence(self.inbound if self.hears else self.telemetry, timeout_s)

    def silence(self, endpoint: str, timeout_s: float) -> RunError:
        return RunError(
            f"no answer from {endpoint} within {timeout_s:g} s; is a run going on there, and if "
            "it has keys, is --key on its allow-list?"
        )

    def close(self) -> None:
        if self._disconnections:
            self._in.disable_monitor()
            self._disconnections.close()
        self._in.close()
        self._out.close()
