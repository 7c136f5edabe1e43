"""The recent messages of a run, for displays that ask for them."""

import sys
import threading
import uuid
from collections import deque
from itertools import takewhile
from typing import Final, NamedTuple

# What Python needs to hold one message, beside its payload.
_OVERHEAD_BYTES: Final = 200


class Kept(NamedTuple):
    number: int
    time_ns: int
    payload: bytes


class History:
    """One thread adds and others read. Past `most_bytes` the oldest messages go.

    `count` messages have been added, of which the first `forgotten` are gone. `label` tells this
    history from any other.
    """

    def __init__(self, most_bytes: float, topics: list[str]) -> None:
        self.label, self.count, self.forgotten = uuid.uuid4().hex, 0, 0
        self._room, self._lock = most_bytes, threading.Lock()
        self._topics: dict[str, deque[Kept]] = {topic: deque() for topic in topics}
        self._order: deque[str] = deque()

    def add(self, topic: str, time_ns: int, payload: bytes) -> None:
        with self._lock:
            self._topics.setdefault(topic, deque()).append(Kept(self.count, time_ns, payload))
            self._order.append(sys.intern(topic))
            self.count += 1
            self._room -= len(payload) + _OVERHEAD_BYTES
            while self._room < 0:
                oldest = self._topics[self._order.popleft()].popleft()
                self._room += len(oldest.payload) + _OVERHEAD_BYTES
                self.forgotten += 1

    def newest(self) -> dict[str, Kept | None]:
        with self._lock:
            return {topic: kept[-1] if kept else None for topic, kept in self._topics.items()}

    def numbered(self, topic: str, first: int, end: int) -> list[Kept]:
        with self._lock:
            kept = reversed(self._topics.get(topic, ()))
            recent = list(takewhile(lambda each: each.number >= first, kept))
        return [each for each in reversed(recent) if each.number < end]

    def between(self, topic: str, start_ns: float, end_ns: float) -> list[Kept]:
        kept = self.numbered(topic, 0, self.count)
        found = (each for each in kept if start_ns <= each.time_ns <= end_ns)
        return sorted(found, key=lambda each: each.time_ns)
