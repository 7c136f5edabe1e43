"""What a replay plays: which topics, from when to when, and what came before."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property, partial
from typing import Final

import numpy as np

from starloop.bus.errors import InputError
from starloop.bus.history import LASTING_TOPICS
from starloop.bus.recording import Recording
from starloop.bus.recording.entries import Entries
from starloop.tools.replay.ordering import ROUNDING_S, TICK_TOPICS, Due, in_time_order

# A replay speaks for itself on these.
OWN_TOPICS: Final = ("clock", "scenario")


def tick_topic(recording: Recording) -> list[str]:
    """One topic that has a message at each tick, or none if the recording is not of a run."""
    return [topic for topic in TICK_TOPICS if topic in recording.topics][:1]


def choose_span(
    recording: Recording, start: float | None, end: float | None, duration: float | None
) -> tuple[float, float]:
    """The start and end of a replay. The end is infinite unless one was asked for."""
    first, last = recording.span or (0.0, 0.0)
    if tick_topic(recording):
        first = max(first, 0.0)  # a run starts at 0, whatever a sensor's clock said
    if start is not None and not start <= last:
        raise InputError(f"--start {start:g}: {recording.path} ends at {last:g} s")
    first = first if start is None else max(first, start)
    if end is not None and not end >= first:
        raise InputError(f"--end {end:g}: is before the start, at {first:g} s")
    return first, min(math.inf if end is None else end, first + (duration or math.inf))


def window(
    blocks: Callable[[float | None], Iterable[Entries]],
    start: float | None,
    end: float,
    seek_t: float | None,
) -> Iterator[Due]:
    """The messages from `seek_t` or else `start` to `end`."""
    for due in in_time_order(blocks(start if seek_t is None else seek_t)):
        within, beyond = due.split(end + ROUNDING_S)
        yield within
        if len(beyond.when):
            return


class RecordedPast:
    """The history of a recording (bus/history.py), at a cost that does not grow with its length."""

    def __init__(self, recording: Recording, topics: Collection[str]) -> None:
        self._recording, self._topics = recording.copy(), set(topics)

    def __call__(self, start: float, end: float) -> Iterator[Entries]:
        for due in self._lasting:
            yield due.split(end + ROUNDING_S)[0].entries
        others = self._topics.difference(LASTING_TOPICS)
        yield self._recording.newest(others, start)
        for due in window(partial(self._recording.blocks, others), start, end, None):
            yield due.entries

    @cached_property
    def _lasting(self) -> list[Due]:
        blocks = self._recording.rare_blocks(self._topics.intersection(LASTING_TOPICS))
        entries = Entries.join(list(blocks))
        topics = (entries.take(entries.on([topic])) for topic in LASTING_TOPICS)
        return [Due(np.maximum.accumulate(each.t), each) for each in topics]


def past_of(played: Callable[[], Iterable[Due]], start: float, end: float) -> Iterator[Entries]:
    """The history (bus/history.py) of messages that can only be had from their beginning."""
    newest: dict[str, Entries] = {}
    for due in played():
        within, beyond = due.split(end + ROUNDING_S)
        (_, older), (_, recent) = within.split(start)
        for topic, rows in older.by_topic():
            if topic not in LASTING_TOPICS:
                newest[topic] = older.take(rows[-1:])
        parts = [older.take(older.on(LASTING_TOPICS))]
        if len(recent):
            parts, newest = [*parts, *newest.values(), recent], {}
        yield Entries.join(parts)
        if len(beyond.when):
            break
    yield Entries.join(list(newest.values()))
