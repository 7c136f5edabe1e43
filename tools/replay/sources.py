"""What a replay plays: which topics, from when to when."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Final

from starloop.bus.errors import InputError
from starloop.bus.recording import Recording
from starloop.bus.recording.entries import Entries
from starloop.tools.replay.ordering import TICK_TOPICS, Due, in_time_order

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
        within, beyond = due.split(end + 1e-9)
        yield within
        if len(beyond.when):
            return
