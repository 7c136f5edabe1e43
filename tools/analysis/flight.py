"""A recording in memory: its scenario, and its topics as numpy columns in order of time."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from starloop.bus.batch import Batch
from starloop.bus.recording import Recording
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.tools.files.recordings.origin import scenario_for


@dataclass(frozen=True)
class Flight:
    """`topics` holds only those that have messages."""

    scenario: Scenario
    topics: dict[str, Batch]

    @classmethod
    def from_batches(
        cls, scenario: Scenario, batches: Iterable[Batch], end_s: float = math.inf
    ) -> Self:
        """Join the batches of each topic, up to `end_s`, and sort them by time tag."""
        parts: dict[str, list[Batch]] = {}
        for batch in batches:
            if (kept := batch["t"] <= end_s + TIME_TOLERANCE_S).any():
                parts.setdefault(batch.topic, []).append(batch.take(kept))
        joined = (Batch.join(parts.pop(topic)) for topic in list(parts))
        return cls(scenario, {b.topic: b.take(np.argsort(b["t"], kind="stable")) for b in joined})

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time tag."""
        times = [float(batch["t"][end]) for batch in self.topics.values() for end in (0, -1)]
        return min(times), max(times)

    def samples(self, sensor: str) -> Batch | None:
        """A sensor's valid samples, without those that a link repeated. None if it has none."""
        batch = self.topics.get(self.scenario.topic(sensor))
        if batch is None or not batch["valid"].any():
            return None
        batch = batch.take(batch["valid"])
        return batch.take(np.diff(batch["t"], prepend=-math.inf) > TIME_TOLERANCE_S)


def load_flight(
    path: str | Path,
    settings: Iterable[str] = (),
    duration_s: float | None = None,
    topics: Collection[str] | None = ("truth",),
    source: str | None = None,
    done: Callable[[float], None] = lambda _: None,
) -> Flight:
    """Read every sensor's topic and `topics`, or with None every topic.

    `settings` are `dotted.key=value` overrides of the scenario: `source`, or else the recorded
    one. All the data is read, whatever that scenario's `duration_s` says, unless `duration_s` is
    given here. `done` is told the fraction that is read.
    """
    recording = Recording(Path(path))
    scenario = scenario_for(recording, source, settings)
    wanted = None if topics is None else {*topics, *map(scenario.topic, scenario.sensors)}
    first, last = recording.span or (0.0, 0.0)

    def batches() -> Iterator[Batch]:
        for batch in recording.batches(wanted):
            done((batch["t"][-1] - first) / (last - first or 1))
            yield batch

    return Flight.from_batches(scenario, batches(), duration_s or math.inf)
