"""A recording in memory: its scenario, and its topics as numpy columns in order of time."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from starloop.bus.batch import Batch
from starloop.bus.messages import KINDS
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
        topics: dict[str, Batch] = {}
        for batch in batches:
            if len(batch := batch.where(batch["t"] <= end_s + TIME_TOLERANCE_S)):
                topics[batch.topic] = _extended(topics.get(batch.topic), batch)
        for batch in topics.values():
            if not (batch["t"][1:] >= batch["t"][:-1]).all():
                order = np.argsort(batch["t"], kind="stable")
                for arrays in batch.columns, batch.lengths:
                    for name in arrays:
                        arrays[name] = arrays[name][order]
        return cls(scenario, topics)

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
        batch = batch.where(batch["valid"])
        return batch.where(np.diff(batch["t"], prepend=-math.inf) > TIME_TOLERANCE_S)


def load_flight(
    path: str | Path,
    settings: Iterable[str] = (),
    duration_s: float | None = None,
    topics: Collection[str] | None = ("truth",),
    source: str | None = None,
    done: Callable[[float], None] = lambda _: None,
    without: Mapping[str, Collection[str]] | None = None,
) -> Flight:
    """Read every sensor's topic and `topics`, or with None every topic.

    `settings` are `dotted.key=value` overrides of the scenario: `source`, or else the recorded
    one. All the data is read, whatever that scenario's `duration_s` says, unless `duration_s` is
    given here. `done` is told the fraction that is read. `without` names, by family of topics,
    the fields that are not needed, to save their memory.
    """
    recording = Recording(Path(path))
    scenario = scenario_for(recording, source, settings)
    wanted = None if topics is None else {*topics, *map(scenario.topic, scenario.sensors)}
    first, last = recording.span or (0.0, 0.0)

    def batches() -> Iterator[Batch]:
        for batch in recording.batches(wanted):
            done((batch["t"][-1] - first) / (last - first or 1))
            for name in (without or {}).get(batch.topic.partition("/")[0], ()):
                batch.columns.pop(name, None)
                batch.lengths.pop(name, None)
            yield batch

    return Flight.from_batches(scenario, batches(), duration_s or math.inf)


def sensor_details() -> dict[str, list[str]]:
    """For `without`: the sensors' counts and lists, such as a tracker's stars."""
    sensors = (kind for kind in KINDS.values() if kind.measures)
    return {k.name: ["seq", *(f.name for f in k.own_fields if f.variable)] for k in sensors}


def _extended(whole: Batch | None, batch: Batch) -> Batch:
    """The arrays grow in place, so that a long topic is never in memory twice."""
    if whole is None:
        return Batch.join([batch])
    more = Batch.join([whole.take(slice(0)), batch])
    forms = [[(c.shape[1:], c.dtype) for c in each.columns.values()] for each in (whole, more)]
    if forms[0] != forms[1] or whole.lengths.keys() != more.lengths.keys():
        return Batch.join([whole, batch])
    for arrays, added in (whole.columns, more.columns), (whole.lengths, more.lengths):
        for name, array in arrays.items():
            array.resize((len(array) + len(batch), *array.shape[1:]), refcheck=False)
            array[-len(batch) :] = added[name]
    return whole
