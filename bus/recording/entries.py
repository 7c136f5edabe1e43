"""Packed messages of any topics, one at a time and in blocks."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Batch, Floats
from starloop.bus.packing import pack_columns
from starloop.bus.spans import Ints


class Entry(NamedTuple):
    topic: str
    t: float
    payload: bytes


@dataclass(frozen=True)
class Entries:
    """A row for each message. `which` is the place of its topic in `topics`."""

    topics: tuple[str, ...]
    which: Ints
    t: Floats
    payloads: NDArray[np.object_]

    def __len__(self) -> int:
        return len(self.t)

    def __iter__(self) -> Iterator[Entry]:
        topics = np.array(self.topics, object)[self.which].tolist()
        rows = zip(topics, self.t.tolist(), self.payloads.tolist(), strict=True)
        return map(partial(tuple.__new__, Entry), rows)  # half the cost of Entry(...)

    def take(self, rows: NDArray[Any] | slice) -> "Entries":
        return Entries(self.topics, self.which[rows], self.t[rows], self.payloads[rows])

    def on(self, topics: Collection[str]) -> NDArray[np.bool_]:
        """Whether each message is on one of these topics."""
        return np.array([topic in topics for topic in self.topics], bool)[self.which]

    def by_topic(self) -> Iterator[tuple[str, Ints]]:
        """Each topic that has messages, with their rows."""
        for number in np.flatnonzero(np.bincount(self.which)).tolist():
            yield self.topics[number], np.flatnonzero(self.which == number)

    @staticmethod
    def of(entries: Iterable[Entry]) -> "Entries":
        some, numbers = list(entries), dict[str, int]()
        which = np.array([numbers.setdefault(e.topic, len(numbers)) for e in some], np.int64)
        payloads = np.fromiter((entry.payload for entry in some), object, len(some))
        return Entries(tuple(numbers), which, np.array([e.t for e in some], float), payloads)

    @staticmethod
    def of_topic(topic: str, t: Floats, payloads: NDArray[np.object_]) -> "Entries":
        return Entries((topic,), np.zeros(len(t), np.int64), t, payloads)

    @staticmethod
    def join(parts: Sequence["Entries"]) -> "Entries":
        if len(parts) < 2:
            return parts[0] if parts else Entries.of(())
        topics = tuple(dict.fromkeys(chain.from_iterable(part.topics for part in parts)))
        which = [np.array([*map(topics.index, p.topics)], np.int64)[p.which] for p in parts]
        t = np.concatenate([part.t for part in parts])
        return Entries(
            topics, np.concatenate(which), t, np.concatenate([p.payloads for p in parts])
        )

    @staticmethod
    def interleaved(batches: Collection[Batch]) -> "Entries":
        """The batches packed, and merged by time. Each keeps its own order."""
        if not batches:
            return Entries.of(())
        parts = [Entries.of_topic(b.topic, b["t"], pack_columns(b)) for b in batches]
        reached = np.concatenate([np.maximum.accumulate(part.t) for part in parts])
        return Entries.join(parts).take(np.argsort(reached, kind="stable"))


def gathered(blocks: Iterable[Entries], size: int) -> Iterator[Entries]:
    """The same messages in blocks of `size`, of which the last may be smaller."""
    held, count = list[Entries](), 0
    for block in blocks:
        held.append(block)
        if (count := count + len(block)) >= size:
            whole, count = Entries.join(held), count % size
            for start in range(0, len(whole) - count, size):
                yield whole.take(slice(start, start + size))
            held = [whole.take(slice(len(whole) - count, None))]
    if count:
        yield Entries.join(held)
