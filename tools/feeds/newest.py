"""The newest message of a topic, for a display that reads less often than the bus sends."""

import functools
import math
import threading
import time
from pathlib import Path
from typing import Final

from starloop.bus.client import Client
from starloop.bus.codec import unpack
from starloop.bus.errors import RunError
from starloop.bus.messages import Message
from starloop.bus.security import ClientKeys

# A run sends its clock several times a second, also while it is paused.
_SILENT_S: Final = 3.0


class _Reader:
    """A thread takes every message as it comes, so that no queue builds up."""

    def __init__(self, topic: str, telemetry: str | None, keys: ClientKeys) -> None:
        self._topic, self._client = topic, Client(telemetry, None, keys, [topic], publishes=False)
        self._payload: bytes | None = None
        self._changed = threading.Condition()
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        heard_at, clock_t = -math.inf, -math.inf
        while True:
            topic, payload = self._client.receive() or ("", b"")
            is_over = time.monotonic() - heard_at > _SILENT_S
            heard_at = time.monotonic() if topic else heard_at
            if topic == "clock":  # it goes back at a seek, and for a new run
                before, clock_t = clock_t, unpack(payload)["t"]
                is_over |= clock_t < before - 1e-3
            if is_over or topic == self._topic:
                with self._changed:
                    self._payload = payload if topic == self._topic else None
                    self._changed.notify_all()

    def get(self, timeout_s: float) -> Message:
        with self._changed:
            if payload := self._changed.wait_for(lambda: self._payload, timeout_s):
                return unpack(payload)
        raise RunError(
            f"no message on '{self._topic}' from {self._client.telemetry} within {timeout_s:g} s; "
            "is a run with that topic going on there?"
        )


@functools.cache
def _reader(topic: str, telemetry: str | None, *keys: str | Path | None) -> _Reader:
    return _Reader(topic, telemetry, ClientKeys(*(Path(key) if key else None for key in keys)))


def latest(
    topic: str,
    telemetry: str | None = None,
    timeout_s: float = 5.0,
    key: str | Path | None = None,
    server_key: str | Path | None = None,
) -> Message:
    """The newest message of a topic on a running bus, however seldom this is called.

    The first call subscribes, and waits for a message. Later calls return at once, also during a
    pause. If the bus has been silent for 3 s, it waits again, and raises RunError at the timeout.
    """
    return _reader(topic, telemetry, key, server_key).get(timeout_s)
