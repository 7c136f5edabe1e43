"""One device's faults: when each is active, and the events that say so."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Final, cast

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.messages import Message
from starloop.fsw.devices.faults import Fault
from starloop.fsw.devices.plugins import users_code
from starloop.fsw.jit.records import Array, Floats3, Record
from starloop.fsw.maths.cadence import Cadence
from starloop.fsw.maths.noise import stream
from starloop.fsw.scenario import Scenario
from starloop.fsw.scenario.loading import parse_table
from starloop.fsw.units import TIME_TOLERANCE_S


class Effect(Record):
    """What the kernels are told of the faults, for each sample or once for all of a block."""

    offset: Floats3
    scale: Floats3
    misalignment: Floats3
    noise: float
    limit: float
    misidentified: bool
    blinded: bool


Effects = Array[Effect]
_HEALTHY: Final = Effect.zeros(1)
_HEALTHY[0].noise, _HEALTHY[0].limit = 1.0, math.inf


def for_each(effects: Effects, count: int) -> Effects:
    """A copy with a record for each of so many samples."""
    return cast(Effects, np.resize(effects, count))


@dataclass(eq=False)
class Episode:
    """A fault, from its start until it ends or is cleared."""

    fault: Fault
    end_s: float
    chance: np.random.Generator
    announced: bool = False
    frozen: Batch | None = None

    @property
    def next_news_s(self) -> float:
        return self.end_s if self.announced else self.fault.start_s

    def covers(self, times: Floats) -> slice:
        bounds = self.fault.start_s - TIME_TOLERANCE_S, self.end_s - TIME_TOLERANCE_S
        return slice(*np.searchsorted(times, bounds).tolist())


class Faults:
    """The scheduled and the commanded faults of one sensor or actuator."""

    def __init__(self, scenario: Scenario, name: str, cadence: Cadence, start_s: float) -> None:
        self._scenario, self._name, self._cadence, self._start_s = scenario, name, cadence, start_s
        self._first_index = cadence.index
        self._added = self._events = 0
        self._episodes: list[Episode] = []
        self._untold: list[Episode] = []
        self.next_news_s = math.inf
        for fault in scenario.faults:
            if fault.sensor == name:
                self._add(fault)

    def command(self, message: Message) -> None:
        """Act on an `inject` or a `clear` that concerns this device."""
        t, args = float(message["t"]), message.get("args") or {}
        if message["name"] == "inject" and args.get("sensor") == self._name:
            try:
                fault = parse_table(Fault, {**args, "start_s": max(t, 0.0)}, "inject")
                self._scenario.check_fault(fault)
            except (InputError, ValueError) as error:
                log.warning("command ignored", reason=str(error))
            else:
                self._add(fault)
        elif message["name"] == "clear" and args.get("sensor") in (None, self._name):
            for episode in self._untold:
                if args.get("kind") in (None, episode.fault.kind) and episode.fault.start_s <= t:
                    episode.end_s = min(episode.end_s, t)
            self._reschedule()

    def during(self, times: Floats) -> list[tuple[Episode, slice]]:
        """The faults of the next samples, each with the rows that it covers."""
        if not self._episodes:
            return []
        first, last = times.item(0), times.item(-1) + TIME_TOLERANCE_S
        self._episodes = [e for e in self._episodes if e.end_s > first]
        begun = ((e, e.covers(times)) for e in self._episodes if e.fault.start_s <= last)
        return [(episode, rows) for episode, rows in begun if rows.stop > rows.start]

    def effects(self, times: Floats, active: list[tuple[Episode, slice]]) -> Effects:
        """A record for each sample, or one for all. Faults that overlap add up."""
        if not active:
            return _HEALTHY
        effects, sensor = for_each(_HEALTHY, len(times)), self._scenario.sensors[self._name]
        for episode, rows in active:
            with users_code(episode.fault):
                episode.fault.apply(sensor, times[rows], effects[rows])
        return effects

    def silenced(self, first: int, end: int) -> int:
        """How many of the samples with these numbers fall in a dropout."""
        count = 0
        dropouts = (e for e in self._episodes if e.fault.kind == "dropout")
        for episode in sorted(dropouts, key=lambda episode: episode.fault.start_s):
            first = max(first, self._cadence.first_from(episode.fault.start_s))
            last = self._cadence.first_from(min(episode.end_s, self._cadence.time(end)))
            count, first = count + max(0, last - first), max(first, last)
        return count

    def news(self, t: float) -> list[Batch]:
        """The `fault_started` and `fault_ended` events up to t."""
        events = list(self._announce(t))
        return [Batch.from_messages("event", events)] if events else []

    def _add(self, fault: Fault) -> None:
        fault.require_plugin()
        end_s = fault.end_s
        if fault.kind == "spike":
            index = max(self._cadence.first_from(fault.start_s), self._first_index)
            end_s = self._cadence.time(index + 1)
        chance = stream(self._scenario.seed, self._name, "fault", self._added)
        self._added += 1
        episode = Episode(fault, end_s, chance)
        self._episodes.append(episode)
        self._untold.append(episode)
        self._reschedule()

    def _reschedule(self) -> None:
        self.next_news_s = min((e.next_news_s for e in self._untold), default=math.inf)

    def _announce(self, t: float) -> Iterator[Message]:
        while (when := self.next_news_s) <= t + TIME_TOLERANCE_S:
            episode = next(e for e in self._untold if e.next_news_s == when)
            verb = "ended" if episode.announced else "started"
            if episode.announced:
                self._untold.remove(episode)
            episode.announced = True
            self._reschedule()
            if when >= self._start_s:
                self._events += 1
                yield {
                    "t": when,
                    "seq": self._events - 1,
                    "name": f"fault_{verb}",
                    "level": "info" if verb == "ended" else "warning",
                    "source": self._name,
                    "text": f"{episode.fault.kind} {verb}",
                }
