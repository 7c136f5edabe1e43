"""Each recorded tick with the inputs that it took, which the logger got before it or after."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Batch, Floats
from starloop.bus.spans import Ints

# How far apart in a file, in messages, an input and the tick that took it may be.
_REACH: Final = 50_000


class Taken(NamedTuple):
    """The inputs of one topic, and the row of the tick that took each."""

    inputs: Batch
    ticks: Ints


class Matched(NamedTuple):
    """Rows of `consumed`, their inputs, and how many inputs each row misses."""

    ticks: Batch
    taken: list[Taken]
    missing: Ints


class Matcher:
    """`topics` are those of the inputs, by the numbers that `consumed` has for them."""

    def __init__(self, topics: Mapping[int, str]) -> None:
        self._topics = topics
        self._pools: dict[str, Batch] = {}
        self._newest: dict[str, float] = {}
        self._waiting: Batch | None = None
        self._count = 0

    def add(self, batches: Collection[Batch]) -> None:
        self._count += sum(map(len, batches))
        for batch in filter(len, batches):
            if batch.topic == "consumed":
                batch.columns["read_at"] = np.full(len(batch), self._count)
                self._waiting = _joined(self._waiting, batch)
            else:
                held = self._pools.get(batch.topic)
                recent = held and held.take(slice(-4 * _REACH, None))
                self._pools[batch.topic] = _joined(recent, batch)
                self._newest[batch.topic] = batch["t"][-1]

    def ready(self, ended: bool = False, cut_short: bool = False) -> Iterator[Matched]:
        """The ticks that have all their inputs, or have waited long enough, if there are any.

        A recording that was cut short ends before the first tick whose input came after the cut.
        """
        if not (ticks := self._waiting):
            return
        found, missing, stop = [], np.zeros(len(ticks), np.int64), np.zeros(len(ticks), bool)
        for number, topic in self._topics.items():
            rows, seqs, times = _listed(ticks, number)
            places = _find(self._pools.get(topic), seqs, times, again=topic == "command")
            lacking = places < 0
            missing += np.bincount(rows[lacking], minlength=len(ticks))
            if cut_short:
                stop[rows[lacking & (times >= self._newest.get(topic, -math.inf))]] = True
            found.append((topic, rows[~lacking], places[~lacking]))
        if not ended:
            stop = (missing > 0) & (self._count - ticks["read_at"] <= _REACH)
        if count := int(np.argmax(stop)) if stop.any() else len(ticks):
            self._waiting = ticks.take(slice(count, None))
            taken = [
                Taken(self._take(topic, places[rows < count]), rows[rows < count])
                for topic, rows, places in found
                if (rows < count).any()
            ]
            yield Matched(ticks.take(slice(count)), taken, missing[:count])

    def _take(self, topic: str, places: Ints) -> Batch:
        pool = self._pools[topic]
        if topic != "command":  # a restarted estimator is told the commands again
            left = np.ones(len(pool), bool)
            left[places] = False
            self._pools[topic] = pool.take(left)
        return pool.take(places)


def _joined(held: Batch | None, batch: Batch) -> Batch:
    return Batch.join([held, batch]) if held else batch


def _listed(ticks: Batch, number: int) -> tuple[Ints, Ints, Floats]:
    """The row, seq and t of each input of one sensor that the ticks name."""
    lengths = np.minimum.reduce([ticks.lengths[name] for name in ("sensors", "seqs", "times")])
    rows, places = np.nonzero(ticks["sensors"] == number)
    rows, places = (each[places < lengths[rows]] for each in (rows, places))
    return rows, ticks["seqs"][rows, places], ticks["times"][rows, places]


def _find(pool: Batch | None, seqs: Ints, times: Floats, again: bool) -> Ints:
    """The place of each in the pool, or -1. Unless `again`, each copy is found only once."""
    if not pool:
        return np.full(len(seqs), -1)
    # Complex numbers sort as pairs do.
    held, wanted = pool["seq"] + 1j * pool["t"], seqs + 1j * times
    order = np.argsort(held, kind="stable")
    held = held[order]
    at = held.searchsorted(wanted, "right") - 1 if again else held.searchsorted(wanted)
    at += 0 if again else _earlier_copies(wanted)
    near = at.clip(0, len(held) - 1)
    return np.where((at == near) & (held[near] == wanted), order[near], -1)


def _earlier_copies(keys: NDArray[np.complex128]) -> Ints:
    order, copies = np.argsort(keys, kind="stable"), np.empty(len(keys), np.int64)
    copies[order] = np.arange(len(keys)) - keys[order].searchsorted(keys[order])
    return copies
