"""What kind of run is scored, and from that, when each of its topics is due."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Final

import numpy as np

from starloop.bus.batch import Batch
from starloop.bus.messages import PROMPT_S
from starloop.bus.recording import Recording
from starloop.bus.recording.entries import Entries
from starloop.fsw.scenario import Scenario
from starloop.tools.analysis.scoring.availability import Schedule

# In real time a message may also be held up this long by the wall clock.
_LAG_WALL_S: Final = 0.25
# Thinning shows in the steps of `seq` within so many messages, or blocks of the file.
_THINNING_MESSAGES: Final = 32
_THINNING_BLOCKS: Final = 4


@dataclass(frozen=True)
class Scope:
    """By default, a simulation in one process of the scenario's whole duration."""

    start_s: float = 0.0
    end_s: float | None = None
    """The time that the run must reach, where that is not the scenario's `duration_s`."""
    has_processes: bool = False
    speed: float = 0.0
    """Run time per wall time; 0 unless the run is paced by the wall clock."""
    is_replay: bool = False
    one_in: Mapping[str, int] = field(default_factory=dict)
    """For each topic that a recording has thinned, one message in how many it kept. 0: none."""

    def thinning_of(self, topics: Iterable[str]) -> str | None:
        """Why a recording cannot show what happened on these topics, or families of them."""
        for topic, one_in in self.one_in.items():
            if {topic, topic.partition("/")[0]} & set(topics):
                kept = f"only one in {one_in}" if one_in else "none"
                return f"the recording has {kept} of the messages of {topic}"
        return None

    def of_estimate(self, scenario: Scenario, name: str | None) -> Schedule:
        """The schedule of `estimate/NAME`, or with None of `attitude`."""
        if name is None:
            # A replay's ticks begin at the whole second before its data.
            start_s = math.floor(self.start_s) if self.is_replay else self.start_s
            return self._stated("attitude", scenario.estimator.rate_hz)._replace(start_s=start_s)
        keys, schedule = scenario.estimates.get(name), self.usual(scenario.estimator.rate_hz)
        if keys and keys.rate_hz:
            schedule = self._stated(f"estimate/{name}", keys.rate_hz)
        return schedule._replace(latency_s=keys.latency_s) if keys else schedule

    def of_sensor(self, scenario: Scenario, name: str, topic: str) -> Schedule:
        """The schedule of a sensor's samples, or of another topic that follows them."""
        sensor = scenario.sensors[name]
        schedule = self._stated(topic, sensor.rate_hz)
        # A gyro's first sample comes at the end of its first period.
        wait_s = 0.5 / sensor.rate_hz if sensor.measures == "rate" else 0.0
        first_s = max(self.start_s, sensor.phase_s) + wait_s
        return schedule._replace(start_s=first_s, latency_s=sensor.latency_s)

    def usual(self, rate_hz: float) -> Schedule:
        """The schedule of a topic that keeps its own rate, which may well be this one."""
        return Schedule(self.start_s, 1 / rate_hz, False, lag_s=PROMPT_S + _LAG_WALL_S * self.speed)

    def _stated(self, topic: str, rate_hz: float) -> Schedule:
        return self.usual(rate_hz / self.one_in.get(topic, 1))._replace(is_stated=True)


def recorded_scope(recording: Recording, end_s: float) -> Scope:
    """The scope of the run that made a recording, as far as `end_s`."""
    start_s, speed, one_in = max((recording.span or (0.0, 0.0))[0], 0.0), 0.0, {}
    for topic in recording.topics:
        if first := _first_messages(recording, topic):
            steps = np.diff(first["seq"])
            if len(steps := steps[steps > 0]) and steps.min() > 1:
                one_in[topic] = int(steps.min())
            if topic == "clock":
                speed = float(first["speed"][0])
    has_processes = any(topic.startswith("health/") for topic in recording.topics)
    if has_processes and "event" not in recording.topics:  # a run has events, unless omitted
        one_in["event"] = 0
    return Scope(start_s, end_s, has_processes, speed, one_in=one_in)


def _first_messages(recording: Recording, topic: str) -> Batch | None:
    """A few, from no more of the file than it takes."""
    blocks: list[Entries] = []
    for block in recording.rare_blocks([topic]):
        blocks.append(block.take(slice(_THINNING_MESSAGES)))
        if sum(map(len, blocks)) >= _THINNING_MESSAGES or len(blocks) >= _THINNING_BLOCKS:
            break
    return next(recording.decoded(blocks), None)
