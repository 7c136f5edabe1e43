"""A replay's earlier messages, for a display that joins late or follows a seek.

They go through a socket of their own, so the subscribers of the telemetry never see them. A
request is a map with `start`, `end` and `families`. The answer is a series of parts, each a map
from topics to lists of payloads, and then `true`, or `false` if the messages could not be read.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Final

import msgpack
import zmq

from starloop.bus import sockets
from starloop.bus.codec import pack, unpack_untrusted
from starloop.bus.errors import InputError, RunError
from starloop.bus.log import log
from starloop.bus.recording.entries import Entries

# Every message of these counts, however old: a fault or a switch lasts until another one ends it.
LASTING_TOPICS: Final = ("command", "event")

Past = Callable[[float, float], Iterable[Entries]]
"""From a start and an end time: all that is played between them, and from before the start the
newest message of each topic and the whole of LASTING_TOPICS."""

Part = dict[str, list[bytes]]

_QUEUED_PARTS: Final = 4
_POLL_S, _CONNECT_S, _STALL_S = 0.05, 1.0, 10.0


class HistoryServer:
    """Answers in a thread, so that the replay keeps its pace. It listens as locally as `beside`."""

    def __init__(self, past: Past, beside: str) -> None:
        self._past, self._closed = past, threading.Event()
        self._socket = sockets.open_socket(zmq.ROUTER, _QUEUED_PARTS)
        self._socket.router_mandatory, self._socket.maxmsgsize = 1, 64 * 1024
        anywhere = "ipc://*" if beside.startswith("ipc:") else "tcp://127.0.0.1:*"
        self.endpoint = sockets.bind(self._socket, anywhere)
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def _serve(self) -> None:
        with self._socket:
            while not self._closed.is_set():
                if self._socket.poll(round(_POLL_S * 1000)):
                    client, *_, request = self._socket.recv_multipart()
                    for part in self._answer(request):
                        if not self._send(client, msgpack.packb(part)):
                            break

    def _answer(self, payload: bytes) -> Iterator[Part | bool]:
        try:
            request = unpack_untrusted(payload)
            families = set(request["families"])
            for entries in self._past(float(request["start"]), float(request["end"])):
                yield {
                    topic: entries.payloads[rows].tolist()
                    for topic, rows in entries.by_topic()
                    if topic.partition("/")[0] in families
                }
        except (InputError, RunError, ValueError, TypeError, KeyError, OverflowError) as error:
            log.warning(f"a display gets no history: {error}")
            yield False
        else:
            yield True

    def _send(self, client: bytes, part: bytes) -> bool:
        """False if the client has gone, or has stopped reading."""
        deadline = time.monotonic() + _STALL_S
        while not self._closed.is_set() and time.monotonic() < deadline:
            try:
                self._socket.send_multipart([client, part], zmq.NOBLOCK)
            except zmq.Again:
                self._closed.wait(0.005)
            except zmq.ZMQError:
                return False
            else:
                return True
        return False


class HistoryRequest:
    """Call `parts` now and then, until `complete` is true, or false if there is no history.

    It stays None, and `stalled` turns true, if a server that is there stops answering.
    """

    def __init__(self, endpoint: str, start: float, end: float, families: Collection[str]) -> None:
        self._unsent = pack({"start": start, "end": end, "families": sorted(families)})
        self._socket = sockets.open_socket(zmq.DEALER, _QUEUED_PARTS)
        self._socket.immediate = 1  # so that it is writable only while it is connected
        self._heard_at = time.monotonic()
        self.complete: bool | None = None
        with contextlib.suppress(InputError):
            if sockets.is_loopback(endpoint):
                sockets.connect(self._socket, endpoint)

    @property
    def stalled(self) -> bool:
        return time.monotonic() - self._heard_at > _STALL_S

    def parts(self) -> Iterator[Part]:
        """Those that have come since the last call, a few at most."""
        connected = self._socket.poll(0, zmq.POLLOUT)
        if connected and self._unsent:
            self._socket.send(self._unsent)
            self._unsent = b""
        if not connected and time.monotonic() - self._heard_at > _CONNECT_S:
            self.complete = None if sockets.readable(self._socket) else False
        for _ in range(_QUEUED_PARTS):
            if self.complete is not None or not sockets.readable(self._socket):
                return
            part = msgpack.unpackb(self._socket.recv())
            if type(part) is dict:
                yield part
            else:
                self.complete = part is True
            self._heard_at = time.monotonic()

    def close(self) -> None:
        self._socket.close()
