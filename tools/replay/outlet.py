"""The two ports of a replay."""

import time
from collections.abc import Iterator

import zmq

from starloop.bus import sockets
from starloop.bus.codec import MalformedError, unpack_untrusted, validate
from starloop.bus.errors import InputError
from starloop.bus.messages import KINDS, Message


class Outlet:
    def __init__(self, telemetry: str | None, inbound: str | None) -> None:
        for endpoint in filter(None, (telemetry, inbound)):
            if not sockets.is_loopback(endpoint):
                raise InputError(f"{endpoint}: a replay listens on loopback only")
        self._out, self._in = sockets.open_socket(zmq.XPUB, 5000), sockets.open_socket(zmq.SUB)
        self._out.xpub_verbose = self._out.xpub_nodrop = 1
        self._out.sndtimeo = 2000
        self._in.subscribe("")
        self.telemetry = sockets.bind(self._out, telemetry, sockets.DEFAULT_TELEMETRY)
        self.inbound = sockets.bind(self._in, inbound, sockets.DEFAULT_INBOUND)
        self.subscriptions = 0
        self.subscribed_at = time.monotonic()

    def publish(self, topic: str, payload: bytes) -> None:
        try:
            sockets.send_packed(self._out, topic.encode(), payload)
        except zmq.Again:
            self._out.xpub_nodrop = 0

    def commands(self, wait_s: float) -> Iterator[Message]:
        zmq.zmq_poll([(self._in, zmq.POLLIN), (self._out, zmq.POLLIN)], round(wait_s * 1000))
        while self._out.poll(0):
            if self._out.recv().startswith(b"\x01"):
                self.subscriptions += 1
                self.subscribed_at = time.monotonic()
        for _ in range(100):
            if not self._in.poll(0):
                return
            frames = self._in.recv_multipart()
            try:
                if len(frames) == 2 and frames[0] == b"command":
                    message = unpack_untrusted(frames[1]) | {"t": 0.0, "seq": 0}
                    validate(KINDS["command"], message)
                    yield message
            except MalformedError:
                continue

    def close(self) -> None:
        self._in.close()
        self._out.close(linger=5000)
        zmq.Context.instance().destroy()
