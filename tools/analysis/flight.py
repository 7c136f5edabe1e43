"""A recording in memory: its scenario, and its topics as numpy columns in order of time."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from starloop.bus.batch import Batch
from starloop.bus.messages import KINDS
from starloop.bus.recording import Recording
from starloop.bus.recording.entries import Entries
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.tools.analysis.thinning import blocks_of
from starloop.tools.files.recordings.origin import scenario_for


class Stream(NamedTuple):
    """A topic that stays in its file, where it is in order of time."""

    first_t: float
    last_t: float
    read: Callable[[], Iterator[Batch]]


@dataclass(frozen=True)
class Flight:
    """`topics` are in memory and `streams` are not. Both have only topics with messages."""

    scenario: Scenario
    topics: dict[str, Batch]
    streams: dict[str, Stream] = field(default_factory=dict)

    @classmethod
    def from_batches(cls, scenario: Scenario, batches: Iterable[Batch]) -> Self:
        """Join the batches of each topic, and sort them by time tag."""
        topics: dict[str, Batch] = {}
        for batch in filter(len, batches):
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
        times += [t for one in self.streams.values() for t in (one.first_t, one.last_t)]
        return min(times), max(times)

    @property
    def names(self) -> list[str]:
        return [*self.topics, *self.streams]

    def batches(self, topic: str) -> Iterator[Batch]:
        """Any of `names`, in order of time."""
        if topic in self.streams:
            return self.streams[topic].read()
        return map(self.topics[topic].take, blocks_of(len(self.topics[topic])))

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
    streamed: Collection[str] = (),
    condense: Callable[[Batch], Batch] = lambda batch: batch,
) -> Flight:
    """Read every sensor's topic and `topics`, or with None every topic.

    `settings` are `dotted.key=value` overrides of the scenario: `source`, or else the recorded
    one. All the data is read, whatever that scenario's `duration_s` says, unless `duration_s` is
    given here. `done` is told the fraction that is read. `without` names, by family of topics,
    the fields that are not needed, and `condense` may shrink each batch further. The families in
    `streamed` are left in the file, unless their messages are out of order there.
    """
    recording = Recording(Path(path))
    scenario = scenario_for(recording, source, settings)
    wanted = None if topics is None else {*topics, *map(scenario.topic, scenario.sensors)}
    (first, last), end_s = recording.span or (0.0, 0.0), duration_s or math.inf
    left = [topic for topic in recording.topics if topic.partition("/")[0] in streamed]
    spans, unordered = dict[str, tuple[float, float]](), set[str]()

    def held() -> Iterator[Entries]:
        for block in recording.blocks(wanted):
            done((block.t[-1] - first) / (last - first or 1))
            is_left = block.on(left)
            for topic, rows in block.take(is_left).by_topic():
                t = block.t[is_left][rows]
                if len(t := t[t <= end_s + TIME_TOLERANCE_S]):
                    begin, end = spans.get(topic, (t[0], t[0]))
                    spans[topic] = float(begin), float(t[-1])
                    unordered.update([topic] * bool(np.any(np.diff(t, prepend=end) < 0)))
            yield block.take(~is_left)
        if unordered:
            yield from recording.blocks(unordered)

    def batches(blocks: Iterable[Entries]) -> Iterator[Batch]:
        for batch in recording.decoded(blocks):
            for name in (without or {}).get(batch.topic.partition("/")[0], ()):
                batch.columns.pop(name, None)
                batch.lengths.pop(name, None)
            if len(batch := batch.where(batch["t"] <= end_s + TIME_TOLERANCE_S)):
                yield condense(batch)

    def read(topic: str) -> Iterator[Batch]:
        recording.share_reading()
        return batches(recording.blocks([topic]))

    flight = Flight.from_batches(scenario, batches(held()))
    streams = {
        n: Stream(*span, partial(read, n)) for n, span in spans.items() if n not in unordered
    }
    return replace(flight, streams=streams)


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
