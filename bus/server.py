"""The two public ports of a run or a replay: one for telemetry, and one for input."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from typing import Final

import zmq

from starloop.bus import sockets
from starloop.bus.codec import pack
from starloop.bus.log import log
from starloop.bus.messages import Message
from starloop.bus.security import Access, Authenticator
from starloop.bus.sockets import readable

# How often a server publishes `clock` and `scenario`.
CLOCK_S: Final = 0.1
SCENARIO_S: Final = 2.0
# The wait for clients that were started first: ZeroMQ tries again every 0.1 to 0.2 s.
SETTLE_S: Final = 0.25

# Far above the limit on a payload, because ZeroMQ hangs up on a sender that exceeds it.
_MAX_FRAME_BYTES: Final = 32 * 1024 * 1024
_INBOUND_QUEUE, _LOSSLESS_QUEUE = 20_000, 5000
_STALL_MS, _LINGER_MS, _LOSSLESS_LINGER_MS = 2000, 2000, 5000


class Server:
    """`telemetry` and `inbound` are the addresses, and the `local` pair asks for no keys.

    A subscriber whose queue is full misses messages. A `lossless` server waits for it instead,
    until one has stalled for 2 s.
    """

    def __init__(
        self,
        telemetry: str | None,
        inbound: str | None,
        access: Access,
        local: tuple[str, str] | None = None,
        lossless: bool = False,
    ) -> None:
        access.check(inbound)
        self._authenticator = Authenticator(access.key, access.allow) if access.key else None
        self._out = sockets.open_socket(
            zmq.XPUB, _LOSSLESS_QUEUE if lossless else sockets.QUEUE_MESSAGES
        )
        self._out.xpub_verbose = 1
        self._linger_ms = _LOSSLESS_LINGER_MS if lossless else _LINGER_MS
        if lossless:
            self._out.xpub_nodrop, self._out.sndtimeo = 1, _STALL_MS
        self.inbox = sockets.open_socket(zmq.SUB, _INBOUND_QUEUE)
        self._out.maxmsgsize, self.inbox.maxmsgsize = 1024, _MAX_FRAME_BYTES
        self.inbox.subscribe("")
        self.sockets = [self._out, self.inbox]
        for socket, endpoint in zip(self.sockets, local or (), strict=False):
            sockets.bind(socket, endpoint)
        if self._authenticator:
            self._authenticator.protect(self._out)
            self._authenticator.protect(self.inbox)
            self.sockets.append(self._authenticator.socket)
        self.telemetry = sockets.bind(self._out, telemetry, sockets.DEFAULT_TELEMETRY)
        self.inbound = sockets.bind(self.inbox, inbound, sockets.DEFAULT_INBOUND)
        if not (self._authenticator or sockets.is_loopback(self.telemetry)):
            log.warning(f"any host that reaches {self.telemetry} can read the telemetry")
        self.opened_at, self.subscribed_at = time.monotonic(), math.inf
        self.prefixes: set[bytes] = set()
        self._seqs: Counter[str] = Counter()

    def wants(self, topic: str) -> bool:
        """Whether anyone has subscribed, and so whether a block of messages is worth sending."""
        return topic.encode().startswith(tuple(self.prefixes))

    def publish(self, topic: str, payload: bytes) -> None:
        try:
            sockets.send_packed(self._out, topic.encode(), payload)
        except zmq.Again:
            self._out.xpub_nodrop = 0

    def numbered(self, topic: str, t: float, fields: Message) -> Message:
        """One of the server's own messages, with the topic's next seq. `fields` may replace `t`."""
        message = {"t": t, "seq": 0} | fields | {"seq": self._seqs[topic]}
        self._seqs[topic] += 1
        return message

    def publish_end(self, t: float, source: str, text: str) -> None:
        """Tell the subscribers that nothing follows."""
        event = {"name": "ended", "level": "info", "source": source, "text": text}
        self.publish("event", pack(self.numbered("event", t, event)))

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

    def authenticate(self) -> str | None:
        """Let in a client that is waiting, or return its address if its key is not listed."""
        if self._authenticator and readable(self._authenticator.socket):
            return self._authenticator.answer()
        return None

    def wait(self, wait_s: float) -> None:
        """Return when there is input or a new client, or else after that time."""
        sockets.wait(self.sockets, wait_s)

    def receive(self) -> list[bytes] | None:
        """The frames of the next message on the inbound port, unchecked."""
        return self.inbox.recv_multipart() if readable(self.inbox) else None

    def close(self) -> None:
        self._out.linger = self._linger_ms
        for socket in self.sockets:
            socket.close()
