"""A recording's inputs through a new estimator."""

import contextlib
import copy
import itertools
import math
from collections.abc import Collection, Iterator
from functools import partial
from typing import Any, Final, Self

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Batch
from starloop.bus.codec import MalformedError, pack, unpack, unpack_untrusted
from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.messages import KINDS, Message, kind_of, measured_by
from starloop.bus.recording import Entry, Recording
from starloop.bus.recording.entries import Entries
from starloop.fsw.devices.kinds import ReferenceSensor
from starloop.fsw.runtime.inline import Chain, Outputs
from starloop.fsw.runtime.parts import Part, Stage, estimator_part, table
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.tools.analysis.scoring.scope import Scope
from starloop.tools.analysis.scoring.scorer import Scorer
from starloop.tools.files.recordings.origin import recorded_scenario
from starloop.tools.replay.feeds import LONG_STEP, SHORT_STEP, Feed, Step, obstacle
from starloop.tools.replay.ordering import TICK_TOPICS, Due, merged
from starloop.tools.replay.sources import tick_topic, window

# The other events are the old estimator's.
_KEPT_EVENTS: Final = (
    "command", "fault_started", "fault_ended", "process_died", "process_restarted", "disk_full",
    "participant_silent", "participant_back", "failed",
)  # fmt: skip
_FLAWS: Final = {
    "missing_ticks": "ticks of the run are not in the recording",
    "missing_inputs": "inputs that the run used are not in the recording",
    "malformed": "malformed messages were left out",
}


class Estimation:
    """Its `blocks` are the recorded inputs beside the new outputs.

    The estimator always starts at the beginning, so its output does not depend on where one looks.
    If it is `paced` by a clock, it works in short steps.
    """

    def __init__(
        self,
        recording: Recording,
        scenario: Scenario,
        by_latency: bool = False,
        paced: bool = False,
    ) -> None:
        recording.share_reading()
        self._step_ticks = SHORT_STEP if paced else LONG_STEP
        self._recording, self._scenario = recording, scenario
        self._recorded = recorded_scenario(recording)
        _check_data(recording, scenario)
        self._kept = [topic for topic in recording.topics if _is_kept(topic)]
        self.topics = sorted({*self._kept, *_output_topics(scenario)})
        why = "as asked" if by_latency else obstacle(recording, self._recorded, scenario)
        self._exact = why is None
        if why and "consumed" in recording.topics:
            log.info(f"inputs are released at t + latency_s: {why}")
        self._inputs = {"command", *map(scenario.topic, scenario.sensors)}
        self._begin(math.inf)

    def blocks(
        self, topics: Collection[str] | None, start: float | None, end: float, seek_t: float | None
    ) -> Iterator[Due]:
        first = start if seek_t is None else seek_t
        floor = -math.inf if first is None else first - TIME_TOLERANCE_S
        # The old ticks keep time for the ordering, whatever a sensor's clock says.
        kept = partial(self._recording.blocks, {*self._kept, *tick_topic(self._recording)})
        old = (due.take(_are_inputs(due.entries)) for due in window(kept, start, end, seek_t))
        seqs = itertools.count()
        for due in merged(old, self._outputs(floor, end)):
            due = due if topics is None else due.take(due.entries.on(topics))
            payloads = due.entries.payloads
            for row in np.flatnonzero(due.entries.on(["event"])):
                payloads[row] = pack(unpack(payloads[row]) | {"seq": next(seqs)})
            yield due

    def source(
        self, topics: Collection[str] | None, start: float | None, end: float, seek_t: float | None
    ) -> Iterator[tuple[float, Entry]]:
        """The same as `blocks`, a message at a time."""
        for when, entries in self.blocks(topics, start, end, seek_t):
            yield from zip(when.tolist(), entries, strict=True)

    def copy(self) -> Self:
        """One for another thread. Its passes do not count for this one's summary."""
        other = copy.copy(self)
        other._recording = self._recording.copy()
        return other

    def summary(self) -> dict[str, Any]:
        """Of the latest pass. Warns of what kept it from being exact."""
        for name, text in _FLAWS.items():
            if count := self._feed.flaws[name]:
                log.warning(f"{self._recording.path}: {count} {text}")
        return {
            "release": "consumed" if self._exact else "latency",
            **{name: self._feed.flaws[name] for name in _FLAWS},
            **self._scorer.result(),
            "duration_s": self._end_s,
        }

    def _begin(self, end: float) -> None:
        self._feed = Feed(self._recording, self._inputs, end, self._step_ticks)
        # The run is whatever was recorded, unless the file is known to be cut short.
        planned_s = min(end, self._recorded.duration_s) if self._recording.truncated else 0.0
        first_s = max((self._recording.span or (0.0, 0.0))[0], 0.0)
        scope = Scope(first_s, planned_s, is_replay=True)
        self._scorer, self._end_s = Scorer(self._scenario, scope=scope), 0.0

    def _outputs(self, floor: float, end: float) -> Iterator[Due]:
        self._begin(end)
        now = floor
        for batches in self._run():
            if self._end_s >= floor:
                entries = Entries.interleaved(batches)
                due = Due(np.minimum(entries.t, self._end_s), entries)
                when, entries = due.take(due.when >= floor)
                when = np.maximum(np.maximum.accumulate(when), now)
                now = when.max(initial=now)
                yield Due(when, entries)

    def _run(self) -> Iterator[list[Batch]]:
        """The estimator's output, a step at a time."""
        feed, data, chain = self._feed, RecordedData(self._recording), None
        recorded = Part("recording", Stage.SENSORS, (), ("truth", *self._inputs), lambda _: data)
        parts = table(recorded, estimator_part(self._scenario))
        steps = feed.as_consumed(self._recorded) if self._exact else feed.by_latency(self._scenario)
        for step in steps:
            start_s = (step.first_tick or 0) / self._scenario.estimator.rate_hz
            if chain is None:
                chain = Chain(parts, start_s)
            elif step.first_tick is not None:
                chain.restart("estimator", start_s)
            data.step, self._end_s = step, step.t
            yield self._scored(chain.advance(step.t))
        if chain:
            yield self._scored(chain.advance(math.inf))

    def _scored(self, outputs: Outputs) -> list[Batch]:
        for batch in [*outputs["recording"], *outputs["estimator"]]:
            self._scorer.push(batch)
        return outputs["estimator"]


class RecordedData:
    """A recording as a Component: it gives its truth, and the inputs of each step.

    Set `step` before each `advance`.
    """

    inputs: tuple[str, ...] = ()

    def __init__(self, recording: Recording) -> None:
        self.step = Step(0.0)
        self._truth = recording.batches(["truth"], size=4000)
        self._unread: Batch | None = None
        self._truth_t = -np.inf

    def push(self, batch: Batch) -> None:
        """It takes nothing."""

    def push_message(self, topic: str, message: Message) -> None:
        """It takes nothing."""

    def advance(self, t: float) -> list[Batch]:
        batches = []
        # One batch, up to the first sample past `t`: a scorer forgets all but the newest truth.
        while self._truth_t < t and (batch := self._unread or next(self._truth, None)):
            count = int(np.searchsorted(batch["t"], t)) + 1
            batches.append(batch.take(slice(count)))
            self._unread, self._truth_t = batch.take(slice(count, None)), batches[-1]["t"][-1]
        return [Batch.join(batches), *self.step.inputs] if batches else self.step.inputs

    def finish(self) -> list[Batch]:
        return []


def _check_data(recording: Recording, scenario: Scenario) -> None:
    recorded = [topic for topic in recording.topics if measured_by(topic)]
    wanted = [scenario.topic(name) for name in scenario.sensors]
    if recorded and not set(recorded) & set(wanted):
        raise InputError(
            f"{recording.path}: has no data for the scenario's sensors ({', '.join(wanted)}); "
            f"it has {', '.join(recorded)}"
        )
    if absent := [topic for topic in wanted if topic not in recorded]:
        advice = "the filter starts better if the scenario leaves out a sensor that is not there"
        log.warning(f"{recording.path}: has no data for {', '.join(absent)}; {advice}")
    if unused := [topic for topic in recorded if topic not in wanted]:
        log.warning(f"the scenario has no sensor for {', '.join(unused)}")
    for name, sensor in scenario.sensors.items():
        if sensor.is_stand_in and isinstance(sensor, ReferenceSensor):
            # Now, and not at its first sample, by when --out would have been replaced.
            first = next(recording.batches([scenario.topic(name)]), None)
            if first and first["valid"].any() and "ref" not in first.columns:
                sensor.require_plugin()
    first_t = (recording.span or (0.0, 0.0))[0]
    if first_t < -1 and not tick_topic(recording):
        log.warning(
            f"{recording.path}: ticks begin at the epoch, so its first {-first_t:g} s are not "
            "used; import it with an earlier epoch"
        )


def _is_kept(topic: str) -> bool:
    kind = kind_of(topic)
    return kind is None or kind.inbound or topic == "event"


def _are_inputs(entries: Entries) -> NDArray[np.bool_]:
    kept = ~entries.on([*TICK_TOPICS, "event"])
    for row in np.flatnonzero(entries.on(["event"])):
        with contextlib.suppress(MalformedError):
            kept[row] = unpack_untrusted(entries.payloads[row]).get("name") in _KEPT_EVENTS
    return kept


def _output_topics(scenario: Scenario) -> Iterator[str]:
    """Whatever is repeatable, and is neither an input nor the smoother's, is the estimator's."""
    yield "event"
    for name, kind in KINDS.items():
        if kind.reproducible and not kind.inbound and name != "smoothed":
            yield from [f"{name}/{sensor}" for sensor in scenario.sensors] if kind.named else [name]
