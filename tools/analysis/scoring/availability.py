"""At which of its due ticks a topic had usable data. Silence counts as a lack of it."""

import math
from dataclasses import dataclass
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.fsw.units import TIME_TOLERANCE_S

Flags = NDArray[np.bool_]

# Messages may come out of order by this much.
_REORDER_S: Final = 30.0
# A topic's usual period is the lower quartile of its first intervals, so that losses do not
# lengthen it. A topic that is slower than the limit must state its rate.
_LEARNING_MESSAGES: Final = 33
_LONGEST_USUAL_PERIOD_S: Final = 10.0
_SHORTEST_PERIOD_S: Final = 5e-5
# In periods: an interval this long has lost a message, and a shorter one is jitter.
_GAP: Final = 1.95
# In periods: times this close are the same tick, and silence this long at the end is a stop.
_SAME_TICK: Final = 0.01
_STOP: Final = 3
_BLOCK_TICKS: Final = 1 << 16


class Window(NamedTuple):
    """From `start_s` to `end_s`, both included, and again after each `every_s`."""

    start_s: float = 0.0
    end_s: float = math.inf
    every_s: float = math.inf

    def covers(self, t: Floats) -> Flags:
        since = t - self.start_s + TIME_TOLERANCE_S
        phase = since if math.isinf(self.every_s) else np.fmod(since, self.every_s)
        return (since >= 0) & (phase <= self.end_s - self.start_s + 2 * TIME_TOLERANCE_S)

    def meets(self, first_s: float, last_s: float) -> bool:
        """Whether it has any time from `first_s` to `last_s`."""
        behind_s = first_s - self.end_s - TIME_TOLERANCE_S
        if behind_s <= 0:
            return self.start_s <= last_s + TIME_TOLERANCE_S
        if math.isinf(self.every_s):
            return False
        next_s = self.start_s + self.every_s * math.ceil(behind_s / self.every_s)
        return next_s <= last_s + TIME_TOLERANCE_S


class Schedule(NamedTuple):
    """When a topic's messages are due."""

    start_s: float
    period_s: float
    is_stated: bool = True
    """If not, the topic's usual period replaces `period_s` as soon as it shows."""
    latency_s: float = 0.0
    """The messages of this last stretch of a run are not due."""
    lag_s: float = 0.0
    """So much longer they may be on their way."""


@dataclass
class Count:
    """The due ticks of one window."""

    due: int = 0
    usable: int = 0
    outage: int = 0
    """Ticks in a row without usable data, up to the latest."""
    longest_outage: int = 0
    last_due_s: float = -math.inf
    last_lacking_s: float = -math.inf

    def add(self, ticks: Floats, inside: Flags, usable: Flags) -> None:
        lacking = inside & ~usable
        self.due += int(np.count_nonzero(inside))
        self.usable += int(np.count_nonzero(inside & usable))
        if inside.any():
            self.last_due_s = float(ticks[inside][-1])
        if not lacking.any():
            self.outage = 0
            return
        self.last_lacking_s = float(ticks[lacking][-1])
        bounds = np.concatenate([[-1 - self.outage], np.flatnonzero(~lacking), [len(ticks)]])
        outages = np.diff(bounds) - 1
        self.outage = int(outages[-1])
        self.longest_outage = max(self.longest_outage, int(outages.max()))

    @property
    def share(self) -> float | None:
        return self.usable / self.due if self.due else None


class Availability:
    """Counts the due ticks of each watched window. Its memory does not grow."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self.period_s = schedule, schedule.period_s
        self.last_s = self.last_usable_s = -math.inf
        """The times of the newest message, and of the newest that was usable."""
        self._end_s = -math.inf
        self._counts: dict[Window, Count] = {}
        self._times: list[Floats] = []
        self._usable: list[Flags] = []
        self._messages, self._next_tick, self._counted_s = 0, 0, schedule.start_s
        self._first_tick_s = math.nan

    def watch(self, window: Window) -> Count:
        """The count of a window, which must be named before the first message."""
        return self._counts.setdefault(window, Count())

    def push(self, t: Floats, usable: Flags, now_s: float) -> None:
        """Take messages. No tick after the run's time `now_s` is counted, whatever their tags."""
        if not len(t):
            return
        self._times.append(t)
        self._usable.append(usable)
        self._messages += len(t)
        self.hear(float(t.max()))
        self.last_usable_s = float(t.max(where=usable, initial=self.last_usable_s))
        if self._messages - len(t) < _LEARNING_MESSAGES:
            self._learn_period(np.sort(np.concatenate(self._times)[:_LEARNING_MESSAGES]))
        settled_s = min(self.last_s, now_s) - _REORDER_S
        if settled_s > self._counted_s + _REORDER_S and self._messages >= _LEARNING_MESSAGES:
            self._count_until(settled_s)

    def hear(self, t: float) -> None:
        """Note a message that neither fills its tick nor spoils it."""
        self.last_s = max(self.last_s, t)

    def finish(self, end_s: float) -> None:
        """Count to the end of the run."""
        self._end_s, due_s = end_s, end_s - self._schedule.latency_s
        self._count_until(due_s if self.has_stopped else min(self.last_s, due_s))

    @property
    def has_stopped(self) -> bool:
        """After `finish`: whether the topic fell silent before the end."""
        return self.is_stale(self.last_s)

    def is_stale(self, t: float, now_s: float | None = None) -> bool:
        """Whether a message later than `t` is long overdue, by default at the end of the run."""
        age_s = (self._end_s if now_s is None else now_s) - t
        return age_s > self._schedule.latency_s + self._schedule.lag_s + _STOP * self.period_s

    def coverage(self, window: Window) -> float | None:
        """The usable share of a window. No repeat of it can hide an outage behind the others."""
        count, length_s = self._counts[window], window.end_s - window.start_s
        if count.share is None or math.isinf(window.every_s) or count.longest_outage < 2:
            return count.share
        return max(min(count.share, 1 - count.longest_outage * self.period_s / length_s), 0.0)

    def longest_outage_s(self, window: Window) -> float | None:
        count = self._counts[window]
        room_s = min(window.end_s - window.start_s, count.last_due_s - window.start_s)
        return min(count.longest_outage * self.period_s, room_s) if count.due else None

    def _count_until(self, until_s: float) -> None:
        t = np.concatenate([[-math.inf], *self._times, [math.inf]])
        usable = np.concatenate([[True], *self._usable, [True]])
        if (t[1:] < t[:-1]).any():
            order = np.argsort(t, kind="stable")
            t, usable = t[order], usable[order]
        if math.isnan(self._first_tick_s):
            self._set_ticks(float(t[1]) if self._messages else self._schedule.start_s)
        period, slack = self.period_s, _SAME_TICK * self.period_s
        end = math.floor((max(until_s - self._first_tick_s, -period) + slack) / period) + 1
        for first in range(self._next_tick, end, _BLOCK_TICKS):
            numbers = np.arange(first - 1, min(first + _BLOCK_TICKS, end))
            ticks = self._first_tick_s + period * numbers
            found = _usable_at(ticks, t, usable, period)
            for window, count in self._counts.items():
                if window.meets(ticks[1], ticks[-1]):
                    count.add(ticks[1:], window.covers(ticks[1:]), found)
                else:
                    count.outage = 0
        self._next_tick, self._counted_s = max(self._next_tick, end), until_s
        last_tick_s = self._first_tick_s + period * (self._next_tick - 1)
        kept = slice(max(int(t.searchsorted(last_tick_s)) - 1, 1), -1)
        self._times, self._usable = [t[kept]], [usable[kept]]

    def _learn_period(self, times: Floats) -> None:
        schedule, intervals = self._schedule, np.diff(times)
        if not schedule.is_stated and len(intervals := intervals[intervals > TIME_TOLERANCE_S]):
            usual_s = max(float(np.sort(intervals)[len(intervals) // 4]), _SHORTEST_PERIOD_S)
            self.period_s = min(usual_s, max(_LONGEST_USUAL_PERIOD_S, schedule.period_s))

    def _set_ticks(self, first_s: float) -> None:
        """The ticks have the phase of the first message."""
        earlier = math.floor((first_s - self._schedule.start_s) / self.period_s + _SAME_TICK)
        self._first_tick_s = first_s - earlier * self.period_s


def _usable_at(ticks: Floats, t: Floats, usable: Flags, period: float) -> Flags:
    """For each tick but the first: whether it has a fresh message, and none since the tick before
    was unusable. The times `t` are in order, between two infinite ones.
    """
    slack = _SAME_TICK * period
    first, last = t.searchsorted(ticks[[0, -1]] + slack, "right")
    t, usable = t[first - 1 : last + 1], usable[first - 1 : last + 1]
    if usable.all() and np.diff(t).max() < _GAP * period:
        return np.ones(len(ticks) - 1, bool)
    newest = t.searchsorted(ticks + slack, "right") - 1
    unusable_since = np.diff(np.cumsum(~usable)[newest])
    before, after = t[newest[1:]], t[newest[1:] + 1]
    is_fresh = (ticks[1:] - before < period - slack) | (after - before < _GAP * period)
    found: Flags = is_fresh & usable[newest[1:]] & (unusable_since == 0)
    return found
