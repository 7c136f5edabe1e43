"""From the order of a file, which is that of arrival at the logger, to the order of time."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.bus.recording.entries import Entries, gathered

# The least look-ahead, in messages. Lockstep delivers each topic a block at a time.
WINDOW: Final = 20_000
# Recorded times are whole nanoseconds.
ROUNDING_S: Final = 1e-9
# No clock fault moves the time tags of these.
TICK_TOPICS: Final[tuple[str, ...]] = ("consumed", "attitude")
_TRUSTED: Final = (*TICK_TOPICS, "truth")


class Due(NamedTuple):
    """Messages, each with the time at which to play it. That time never goes back."""

    when: Floats
    entries: Entries

    def take(self, rows: NDArray[np.bool_] | NDArray[np.int64] | slice) -> "Due":
        return Due(self.when[rows], self.entries.take(rows))

    def split(self, t: float) -> tuple["Due", "Due"]:
        """Those that are due by `t`, and the others."""
        count = int(self.when.searchsorted(t, "right"))
        return self.take(slice(count)), self.take(slice(count, None))


def in_time_order(blocks: Iterable[Entries], window: int = WINDOW) -> Iterator[Due]:
    """Each topic keeps its own order.

    In a run, a message whose tag lies beyond the whole look-ahead is played where it arrived, so
    that it holds up nothing.
    """
    held, is_run, now, trusted_t = Entries.of(()), False, -math.inf, -math.inf
    # Of each message held: its number in the file, and the trusted time when it arrived.
    numbers, arrived, count = np.empty(0, np.int64), np.empty(0), 0
    for block in chain(gathered(blocks, window), [None]):
        if block is not None:
            is_run = is_run or bool(block.on(TICK_TOPICS).any())
            clock = np.maximum.accumulate(np.where(block.on(_TRUSTED), block.t, trusted_t))
            arrived = np.concatenate([arrived, np.maximum(clock, trusted_t)])
            numbers = np.concatenate([numbers, count + np.arange(len(block))])
            held, count, trusted_t = Entries.join([held, block]), count + len(block), arrived[-1]
        if (spare := len(held) - (0 if block is None else window)) <= 0:
            continue
        wild = is_run & (held.t > trusted_t)
        turns = np.where(wild & (count - numbers > window), arrived, held.t)
        for _, rows in held.by_topic():
            turns[rows] = np.maximum.accumulate(turns[rows])
        first, rest = np.split(np.argsort(turns, kind="stable"), [spare])
        when = np.maximum(np.maximum.accumulate(np.where(wild, now, held.t)[first]), now)
        yield Due(when, held.take(first))
        rest.sort()
        held, numbers, arrived, now = held.take(rest), numbers[rest], arrived[rest], when[-1]


def merged(first: Iterable[Due], second: Iterable[Due]) -> Iterator[Due]:
    """Two streams as one."""
    ones, others = ((due for due in stream if len(due.when)) for stream in (first, second))
    one, other = next(ones, None), next(others, None)
    while one and other:
        t = min(one.when[-1], other.when[-1])
        (a, one), (b, other) = one.split(t), other.split(t)
        both = Due(np.concatenate([a.when, b.when]), Entries.join([a.entries, b.entries]))
        yield both.take(np.argsort(both.when, kind="stable"))
        one = one if len(one.when) else next(ones, None)
        other = other if len(other.when) else next(others, None)
    yield from chain(filter(None, [one, other]), ones, others)
