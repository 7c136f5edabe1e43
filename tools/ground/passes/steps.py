"""The data as one sequence of steps, each with a stretch of motion and at most one measurement.

A step's records are many times the size of its samples, so they are made a part at a time.
"""

from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.bus.spans import Ints
from starloop.fsw.estimator.model.dynamics import Reading
from starloop.fsw.estimator.model.records import KINDS, Measurement
from starloop.fsw.jit.records import Array, joined
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.tools.ground.passes.forward import OUTAGE_END, Outage, Step
from starloop.tools.ground.passes.parity import compare
from starloop.tools.ground.passes.readings import Disagreement, GyroReader
from starloop.tools.ground.samples import Aiding, Attitudes, Cosines, Rates, unit
from starloop.tools.ground.track import GyroTrack

# The pass keeps its state once a block and can be run again from there, so that the smoother
# holds the covariances of only one block.
BLOCK: Final = 1024
PART_BLOCKS = 64
_PARTS_HELD: Final = 2
_LEAST_VARIANCE: Final = 1e-9**2


class Jerk(NamedTuple):
    """The jerk's spectral density (rad²/s⁵) up to each `t`, and then after the last."""

    t: Floats
    density: Floats

    def at(self, t: Floats) -> Floats:
        return self.density[np.searchsorted(self.t, t)]


class StepRange(NamedTuple):
    """The steps from number `first` on."""

    first: int
    steps: Array[Step]
    readings: Array[Array[Reading]]
    measurements: Array[Measurement]


class Steps:
    """Steps end wherever a gyro sample starts or ends, and at each measurement and output.

    `t` has the end of each step, and `places` the step of each sample, by sensor.
    """

    def __init__(
        self,
        sensors: Sequence[Aiding],
        gyros: Sequence[Rates],
        outputs: Floats,
        acceleration: float,
        disagreements: Sequence[Disagreement] = (),
    ) -> None:
        self._sensors, tracks = sensors, [GyroTrack(gyro) for gyro in gyros]
        self.comparisons = compare(tracks)
        seen = [*(samples.t for samples in sensors), self.comparisons.t]
        edges = [edge for one in tracks for edge in (one.gaps.ends[:-1], one.gyro.t)]
        # The end of each outage has a step of its own.
        returns = [one.gaps.ends[:-1][one.gaps.is_outage[:-1]] for one in tracks]
        self.t, places = _ends([*edges, *seen, outputs], np.concatenate([*seen, *returns]))
        self.firsts = np.cumsum([0, *map(len, seen)])
        """The number of each sensor's first sample; then of the comparisons', and the total."""
        *self.places, self._compared = np.split(places[: self.firsts[-1]], self.firsts[1:-1])
        self.is_output = np.zeros(len(self.t), bool)
        self.is_output[np.searchsorted(self.t, outputs, "right") - 1] = True
        self.sensed = np.sort(places[: self.firsts[-2]], kind="stable")
        """The steps that have a sensor's sample."""
        self.gyros = GyroReader(tracks, self.t, self.t[self.sensed], acceleration, disagreements)
        self._ended = np.flatnonzero(self.gyros.outages["gyro"] >= 0)
        self._outage_ends = self.t.searchsorted(self.gyros.outages["end"][self._ended], "right") - 1
        self.jerk = Jerk(np.zeros(0), np.zeros(1))
        self.part_size = PART_BLOCKS * BLOCK
        self.parts = -(-len(self.t) // self.part_size)
        self._restarts: dict[int, int] = {}
        self._held: dict[int, StepRange] = {}

    def part(self, number: int) -> StepRange:
        part = self._held.pop(number, None) or self._made(number * self.part_size)
        self._held = dict([*self._held.items(), (number, part)][-_PARTS_HELD:])
        return part

    def mark(self, at: int, restart: int) -> None:
        """Set the `restart` of a step."""
        self._restarts[at] = restart
        if part := self._held.get(at // self.part_size):
            part.steps["restart"][at - part.first] = restart

    def set_jerk(self, jerk: Jerk, start: float = -np.inf) -> None:
        """For the steps that end after `start`."""
        kept = self.jerk.t < start
        self.jerk = Jerk(
            np.r_[self.jerk.t[kept], start, jerk.t],
            np.r_[self.jerk.density[: kept.sum() + 1], jerk.density],
        )
        for part in self._held.values():
            self._write_jerk(part.steps[part.steps["t"].searchsorted(start) :])

    def steps_in(self, outage: Outage) -> range:
        """The steps that take no time go with the one before, or at the start with the next."""
        first, end = self.t.searchsorted([outage.begin, outage.end], "right")
        return range(first if outage.begin - self.t[0] > TIME_TOLERANCE_S else 0, end)

    def sensed_alone(self, span: range) -> tuple[Ints, Array[Step], Array[Measurement]]:
        """The numbers of the steps of `sensed` in a span, those steps, and their measurements."""
        limits = [span.start, span.stop]
        numbers = self.sensed[slice(*self.sensed.searchsorted(limits))]
        steps, spans = _blank(self.t[numbers]), [p.searchsorted(limits) for p in self.places]
        rows = [numbers.searchsorted(p[a:b]) for p, (a, b) in zip(self.places, spans, strict=True)]
        return numbers, steps, self._measured(steps, rows, [begin for begin, _ in spans])

    def _write_jerk(self, steps: Array[Step]) -> None:
        if len(self.gyros.outages):
            steps["jerk"] = self.jerk.at(steps["t"] - steps["dt"] / 2)

    def _made(self, first: int) -> StepRange:
        end = min(first + self.part_size, len(self.t))
        steps = _blank(self.t[first:end])
        steps["dt"] = np.diff(steps["t"], prepend=self.t[max(first - 1, 0)])
        outputs = np.flatnonzero(self.is_output[first:end])
        steps["output"][outputs] = np.arange(len(outputs))
        for at in (at for at in self._restarts if first <= at < end):
            steps["restart"][at - first] = self._restarts[at]
        self._write_jerk(steps)
        compared = np.arange(*self._compared.searchsorted([first, end]))
        steps["measurement"][self._compared[compared] - first] = compared
        steps["sample"][self._compared[compared] - first] = self.firsts[-2] + compared
        ended = slice(*self._outage_ends.searchsorted([first, end]))
        own = self._outage_ends[ended] - first
        steps["measurement"][own], steps["sensor"][own] = self._ended[ended], OUTAGE_END
        steps["sample"][own] = self.firsts[-1]
        spans = [places.searchsorted([first, end]) for places in self.places]
        rows = [places[a:b] - first for places, (a, b) in zip(self.places, spans, strict=True)]
        measurements = self._measured(steps, rows, [begin for begin, _ in spans])
        return StepRange(first, steps, self.gyros.read(steps), measurements)

    def _measured(
        self, steps: Array[Step], rows: Sequence[Ints], begins: Sequence[int]
    ) -> Array[Measurement]:
        """Give each sensor's samples from its begin on to its rows of the steps."""
        found = [Measurement.zeros(0)]
        for sensor, (own, begin) in enumerate(zip(rows, begins, strict=True)):
            steps["sensor"][own], numbers = sensor, np.arange(len(own))
            steps["sample"][own] = self.firsts[sensor] + begin + numbers
            steps["measurement"][own] = sum(map(len, found)) + numbers
            found.append(_measurements(self._sensors[sensor].take(slice(begin, begin + len(own)))))
        return joined(*found)


def _ends(times: Sequence[Floats], seen: Floats) -> tuple[Floats, NDArray[np.int64]]:
    """The end of each step, and the step of each of `seen`, of which no two share one."""
    nodes = np.concatenate(times)
    nodes.sort(kind="stable")
    nodes = nodes[np.append(True, nodes[1:] - nodes[:-1] > TIME_TOLERANCE_S)]
    at = np.searchsorted(nodes, seen, "right") - 1
    order = np.argsort(at, kind="stable")
    at = at[order]
    again = np.diff(at, prepend=-1) == 0
    places = np.empty(len(seen), np.int64)
    places[order] = at + np.cumsum(again)
    return np.insert(nodes, at[again], nodes[at[again]]), places


def _blank(t: Floats) -> Array[Step]:
    steps = Step.zeros(len(t))
    steps["t"] = t
    for name in ("restart", "outage", "sensor", "sample", "measurement", "output"):
        steps[name] = -1
    return steps


def _measurements(samples: Aiding) -> Array[Measurement]:
    rows = Measurement.zeros(len(samples.t))
    rows["kind"] = KINDS.index(samples.measures)
    if isinstance(samples, Attitudes):
        rows["value"], cov = unit(samples.q), samples.cov
    elif isinstance(samples, Cosines):
        rows["value"][:, 0], rows["ref"] = samples.cosine, samples.ref
        cov = np.multiply.outer(np.square(samples.sigma), np.eye(3))
    else:
        rows["value"][:, :3], rows["ref"] = samples.obs, samples.ref
        cov = np.multiply.outer(samples.sigma**2 / np.sum(samples.ref**2, axis=1), np.eye(3))
    rows["cov"] = np.reshape(cov + _LEAST_VARIANCE * np.eye(3), (-1, 9))
    return rows
