"""Which recorded inputs each tick of a new estimator gets."""

import contextlib
import math
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Final

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.bus.codec import MalformedError, unpack_untrusted
from starloop.bus.columns import decode_valid
from starloop.bus.recording import Recording
from starloop.bus.recording.entries import Entries, gathered
from starloop.bus.spans import Ints
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.tools.replay.ordering import TICK_TOPICS, Due, in_time_order
from starloop.tools.replay.sources import tick_topic
from starloop.tools.replay.ticks import Matched, Matcher

# A short step does not hold up a replay that keeps pace with the clock. A long one costs less.
SHORT_STEP: Final = 100
LONG_STEP: Final = 4000
_BLOCK_MESSAGES: Final = 20_000


@dataclass
class Step:
    """The `inputs` of the ticks up to `t`. The estimator starts anew at `first_tick`."""

    t: float
    first_tick: int | None = None
    inputs: list[Batch] = field(default_factory=list)


def obstacle(recording: Recording, recorded: Scenario, scenario: Scenario) -> str | None:
    """Why the ticks of `scenario` cannot take what the recorded ticks took, if they cannot."""
    if "consumed" not in recording.topics:
        return "the recording has no ticks"
    if scenario.estimator.rate_hz != recorded.estimator.rate_hz:
        return "estimator.rate_hz has changed"
    if scenario.gyro_name != recorded.gyro_name:
        return "the estimator has another gyro"
    for name, sensor in scenario.sensors.items():
        if name in recorded.sensors and sensor.latency_s != recorded.sensors[name].latency_s:
            return f"sensors.{name}.latency_s has changed"
        if name not in recorded.sensors and scenario.topic(name) in recording.topics:
            return f"sensors.{name} is new"
    return None


class Feed:
    """Steps up to `end`, with inputs from `topics`. `flaws` counts what the recording lacked.

    What each tick gets does not depend on `step_ticks`, the most ticks in a step.
    """

    def __init__(
        self, recording: Recording, topics: Collection[str], end: float, step_ticks: int
    ) -> None:
        self._recording, self._topics, self._end = recording, set(topics), end + TIME_TOLERANCE_S
        self._step_ticks = step_ticks
        self.flaws: Counter[str] = Counter()

    def as_consumed(self, recorded: Scenario) -> Iterator[Step]:
        """Each tick gets what the recorded one took, and the estimator restarts where it did."""
        expected = None
        for ticks, taken, missing in self._matched(recorded):
            beyond = ticks["t"] > self._end
            count = int(np.argmax(beyond)) if beyond.any() else len(ticks)
            t, seqs, fresh = (ticks[name][:count] for name in ("t", "seq", "fresh"))
            gaps = np.diff(seqs, prepend=(expected or 0) - 1) - 1
            self.flaws["missing_ticks"] += int(gaps[~fresh & (gaps > 0)].sum())
            self.flaws["missing_inputs"] += int(missing[:count].sum())
            fresh[:1] |= expected is None
            starts = {*np.flatnonzero(fresh).tolist(), *range(0, count, self._step_ticks)}
            for start, end in pairwise([*sorted(starts), count]):
                step = Step(float(t[end - 1]), int(seqs[start]) if fresh[start] else None)
                for inputs, rows in taken:
                    if len(own := rows[some := slice(*rows.searchsorted([start, end]))]):
                        step.inputs.append(_arriving(inputs.take(some), t[own]))
                yield step
            if beyond.any():
                return
            expected = int(seqs[-1]) + 1

    def by_latency(self, scenario: Scenario) -> Iterator[Step]:
        """Each input is due at `t + latency_s`. Ticks span the recorded run, or else the data."""
        rate_hz, is_run = scenario.estimator.rate_hz, bool(tick_topic(self._recording))
        latencies = {scenario.topic(name): s.latency_s for name, s in scenario.sensors.items()}
        first_t = max((self._recording.span or (0.0, 0.0))[0], 0.0)
        first = tick = math.floor(math.floor(first_t) * rate_hz)
        step, last_t = Step(tick / rate_hz, tick), first_t
        for when, entries in self._in_order():
            when = np.minimum(when, self._end)
            ticks = entries.on(TICK_TOPICS)
            last_t = entries.t[ticks].max(initial=last_t)
            # An input that is far out of order goes back no further than one short step.
            steps = np.ceil(((when - TIME_TOLERANCE_S) * rate_hz - first) / SHORT_STEP)
            earliest = (first + (steps - 1) * SHORT_STEP + 1) / rate_hz
            inputs = []
            for batch, rows in self._decoded(entries, self._topics):
                due = batch["t"] + latencies.get(batch.topic, 0.0)
                if "arrival_t" in batch.columns:
                    due = np.where(np.isnan(batch["arrival_t"]), due, batch["arrival_t"])
                if not is_run:
                    latest = math.ceil((due.max() - TIME_TOLERANCE_S) * rate_hz) / rate_hz
                    last_t = max(last_t, latest)
                inputs.append((batch, rows, np.maximum(due, earliest[rows])))
            start = 0
            while True:
                end = int(when.searchsorted(step.t + TIME_TOLERANCE_S, "right"))
                for batch, rows, due in inputs:
                    if len(rows[some := slice(*rows.searchsorted([start, end]))]):
                        step.inputs.append(_arriving(batch.take(some), due[some]))
                if (start := end) == len(when):
                    break
                yield step
                tick += self._step_ticks
                step = Step(min(tick / rate_hz, self._end))
        step.t = min(float(last_t), self._end)
        yield step

    def _in_order(self) -> Iterator[Due]:
        """The inputs and the old ticks, up to the first message after the end."""
        blocks = self._recording.blocks({*self._topics, *tick_topic(self._recording)})
        for due in in_time_order(map(_at_arrival, blocks)):
            yield due.take(slice(due.when.searchsorted(self._end, "right") + 1))
            if due.when[-1] > self._end:
                return

    def _matched(self, recorded: Scenario) -> Iterator[Matched]:
        topics = dict(enumerate(map(recorded.topic, recorded.sensors))) | {-1: "command"}
        matcher = Matcher({n: topic for n, topic in topics.items() if topic in self._topics})
        for block in gathered(self._recording.blocks({*self._topics, "consumed"}), _BLOCK_MESSAGES):
            matcher.add([batch for batch, _ in self._decoded(block, block.topics)])
            yield from matcher.ready()
        yield from matcher.ready(ended=True, cut_short=self._recording.truncated)

    def _decoded(self, entries: Entries, topics: Collection[str]) -> Iterator[tuple[Batch, Ints]]:
        """The valid messages of each of these topics, with their rows."""
        for topic, rows in entries.by_topic():
            if topic in topics:
                batch, valid = decode_valid(topic, entries.payloads[rows].tolist())
                self.flaws["malformed"] += len(rows) - len(batch)
                if batch:
                    yield batch, rows[valid]


def _arriving(batch: Batch, times: Floats) -> Batch:
    if batch.topic != "command":
        return replace(batch, columns=batch.columns | {"arrival_t": times})
    commands = zip(batch.messages(), times.tolist(), strict=True)
    return Batch.verbatim("command", [command | {"arrival_t": t} for command, t in commands])


def _at_arrival(entries: Entries) -> Entries:
    """A clock that runs ahead tags a message with a time after its arrival."""
    t, payloads = entries.t.copy(), entries.payloads.tolist()
    for row, payload in enumerate(payloads if b"arrival_t" in b"".join(payloads) else ()):
        if b"arrival_t" in payload:
            with contextlib.suppress(MalformedError, KeyError, TypeError):
                t[row] = min(float(t[row]), unpack_untrusted(payload)["arrival_t"])
    return replace(entries, t=t)
