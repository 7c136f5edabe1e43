"""The two public sockets of a run."""

import math
import time
from collections.abc import Iterator
from typing import Final

import zmq

from starloop.bus import sockets
from starloop.bus.log import log
from starloop.bus.security import Access, Doorkeeper
from starloop.bus.sockets import readable

# Far above the limit on a payload, because ZeroMQ hangs up on a sender that exceeds it.
_MAX_FRAME_BYTES: Final = 32 * 1024 * 1024
_INBOUND_QUEUE: Final = 20_000
_FAREWELL_MS: Final = 2000


class Ports:
    """`telemetry` and `inbound` are the addresses. The `local` pair asks for no keys."""

    def __init__(
        self, telemetry: str | None, inbound: str | None, access: Access, local: tuple[str, str]
    ) -> None:
        access.check(inbound)
        self._door = Doorkeeper(access.key, access.allow) if access.key else None
        self._out = sockets.open_socket(zmq.XPUB)
        self.inbox = sockets.open_socket(zmq.SUB, _INBOUND_QUEUE)
        self._out.xpub_verbose = 1
        self._out.maxmsgsize, self.inbox.maxmsgsize = 1024, _MAX_FRAME_BYTES
        self.inbox.subscribe("")
        for socket, endpoint in zip((self._out, self.inbox), local, strict=True):
            sockets.bind(socket, endpoint)
        if self._door:
            self._door.protect(self._out)
            self._door.protect(self.inbox)
        self.telemetry = sockets.bind(self._out, telemetry, sockets.DEFAULT_TELEMETRY)
        self.inbound = sockets.bind(self.inbox, inbound, sockets.DEFAULT_INBOUND)
        if not (self._door or sockets.is_loopback(self.telemetry)):
            log.warning(f"any host that reaches {self.telemetry} can read the telemetry")
        self.sockets = [self._out, self.inbox, *([self._door.socket] if self._door else [])]
        self.opened_at, self.subscribed_at = time.monotonic(), math.inf
        self.prefixes: set[bytes] = set()

    def wants(self, topic: str) -> bool:
        """Whether anyone has subscribed, and so whether a block of messages is worth sending."""
        return topic.encode().startswith(tuple(self.prefixes))

    def publish(self, topic: str, payload: bytes) -> None:
        """Never blocks: a subscriber whose queue is full misses the message."""
        sockets.send_packed(self._out, topic.encode(), payload)

    def subscriptions(self) -> Iterator[bytes]:
        """The prefixes that clients have subscribed to since the last call."""
        for _ in range(100):
            if not readable(self._out):
                return
            notice = self._out.recv()
            if notice[:1] == b"\x01":
                self.prefixes.add(notice[1:])
                self.subscribed_at = min(self.subscribed_at, time.monotonic())
                yield notice[1:]
            elif notice[:1] == b"\x00":
                self.prefixes.discard(notice[1:])

    def refusal(self) -> str | None:
        """Let in a client that is waiting, or return its address if its key is not listed."""
        return self._door.answer() if self._door and readable(self._door.socket) else None

    def receive(self) -> list[bytes] | None:
        return self.inbox.recv_multipart() if readable(self.inbox) else None

    def close(self) -> None:
        self._out.linger = _FAREWELL_MS
        for socket in self.sockets:
            socket.close()
