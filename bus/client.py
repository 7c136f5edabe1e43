"""A client of a running bus: it reads the telemetry, and publishes on the inbound port."""

import math
import time
import uuid
from collections.abc import Iterable, Iterator
from typing import Any, Final

import zmq

from starloop.bus import sockets
from starloop.bus.codec import unpack
from starloop.bus.errors import RunError
from starloop.bus.messages import Message
from starloop.bus.security import ClientKeys

_POLL_S: Final = 0.1


class Client:
    """Subscribes to `prefixes`, and to `clock` and `event`, by which it follows the run.

    `hears` turns true at the first `clock`, and `ended` when the run says that it is over.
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
        self._in, self._out = sockets.open_socket(zmq.SUB, queue), sockets.open_socket(zmq.XPUB)
        for prefix in (*prefixes, "event", "clock"):
            self._in.subscribe(prefix)
        ends = [(self._in, self.telemetry), (self._out, self.inbound)]
        for socket, endpoint in ends[: 1 + publishes]:
            keys.protect(socket)
            sockets.connect(socket, endpoint)
        self.ended = self.hears = self._is_heard = False

    @property
    def is_heard(self) -> bool:
        """Whether the bus has subscribed. Until then, what is published is lost."""
        while self._out.poll(0):
            self._is_heard = self._out.recv().startswith(b"\x01")
        return self._is_heard

    def receive(self, wait_s: float = _POLL_S) -> tuple[str, bytes] | None:
        if not (sockets.readable(self._in) or self._in.poll(math.ceil(max(wait_s, 0) * 1000))):
            return None
        topic, payload = self._in.recv().decode(errors="replace"), self._in.recv()
        self.hears |= topic == "clock"
        self.ended |= topic == "event" and unpack(payload)["name"] == "ended"
        return topic, payload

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
        sockets.send(self._out, topic, message)

    def send_command(self, name: str, args: dict[str, Any]) -> str:
        """Returns the id that the answer will have."""
        label = uuid.uuid4().hex[:12]
        self.publish("command", {"t": 0.0, "seq": 0, "id": label, "name": name, "args": args})
        return label

    def command(self, name: str, args: dict[str, Any], timeout_s: float) -> Message:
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
        self._in.close()
        self._out.close()
