"""What every sensor emulator does: follow the truth, keep time, suffer faults and deliver."""

import math
from abc import ABC, abstractmethod
from typing import Final

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.bus.messages import Message
from starloop.fsw.emulators.correlated import GaussMarkov
from starloop.fsw.emulators.delivery import Delivery
from starloop.fsw.jit import routine
from starloop.fsw.keys import normalised
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.cadence import Cadence
from starloop.fsw.maths.noise import Noise, drawn, stream
from starloop.fsw.maths.rotations import Quat
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.fsw.world.environment import Surroundings
from starloop.fsw.world.episodes import Effect, Effects, Episode, Faults, for_each
from starloop.fsw.world.truth_track import TruthTrack

# A seed must go on drawing the same misalignment, so its stream keeps this name.
_STREAMS: Final = {"theta": "misalignment"}


class Emulator(ABC):
    """A Component that turns `truth` into one sensor's messages."""

    true_errors: dict[str, Floats]
    """What was drawn for the start of the run, in SI units, named as the estimator names it."""

    # How many periods a sample looks back over.
    _span = 0

    def __init__(self, scenario: Scenario, name: str, start_s: float) -> None:
        sensor = scenario.sensors[name]
        sensor.require_plugin()
        self.name, self.topic = name, scenario.topic(name)
        self.inputs = scenario.emulator_inputs(name)
        self._surroundings, self._aberrated = Surroundings(scenario), sensor.is_aberrated
        self._seed, self._start_s, self._latency_s = scenario.seed, start_s, sensor.latency_s
        self.true_errors = {
            error: drawn(self._stream(_STREAMS.get(error, error)), p.mean, p.sigma, p.true) * p.unit
            for error, p in sensor.errors().items()
        }
        self._cadence = Cadence(sensor.rate_hz, sensor.phase_s, self._span)
        self._faults = Faults(scenario, name, self._cadence, start_s)
        self._cadence.index = max(self._span, self._cadence.first_from(start_s))
        self._delivery = Delivery(sensor.latency_s, self.true_errors["clock_offset"].item())
        self._truth = TruthTrack()
        self._started = False
        # A sample that is due before the world's next truth is extrapolated from the last.
        wait_s = 1 / scenario.truth_rate_hz - sensor.latency_s - 3 * TIME_TOLERANCE_S
        self._reach_s = 0.0 if scenario.world.external else max(wait_s, 0.0)

        self._mount = rot.quat(normalised(sensor.mount))
        if "theta" in self.true_errors:
            self._mount = rot.misaligned(self._mount, la.vec(self.true_errors["theta"]))
        self._correlated = [
            GaussMarkov(term, 1 / sensor.rate_hz, self._fresh_stream("correlated", number))
            for number, term in enumerate(getattr(sensor, "correlated", ()))
        ]

    @property
    def next_due(self) -> float:
        """The time of the next output. If that has passed, the sensor is waiting for truth."""
        sample_due = self._cadence.next_t + self._latency_s
        return min(sample_due, self._delivery.next_due, self._faults.next_news_s)

    def push(self, batch: Batch) -> None:
        if batch.topic == "truth":
            self._truth.push(batch)
        else:
            for message in batch.messages():
                self.push_message(batch.topic, message)

    def push_message(self, topic: str, message: Message) -> None:
        if topic == "truth":
            self._truth.push_message(message)
        elif topic == "command":
            self._faults.command(message)
        elif topic == "environment":
            self._surroundings.supply(message)

    def advance(self, t: float) -> list[Batch]:
        known_s = self._truth.last_t + max(self._reach_s - 1.5 * TIME_TOLERANCE_S, 0.0)
        if self._cadence.next_t <= min(t, known_s) + TIME_TOLERANCE_S:
            self._take_samples(min(t, known_s))
        batches = self._delivery.deliver(t)
        if self._faults.next_news_s <= t + TIME_TOLERANCE_S:
            batches += self._faults.news(t)
        return batches

    def finish(self) -> list[Batch]:
        """Messages still on their way when the run ends never arrive."""
        return []

    def _take_samples(self, until_s: float) -> None:
        cadence = self._cadence
        if not self._started:
            cadence.index = max(cadence.index, cadence.first_from(self._truth.first_t) + self._span)
            if cadence.next_t > until_s + TIME_TOLERANCE_S:
                return
            if self._start_s:
                silenced = self._faults.silenced(self._span, cadence.index)
                self._delivery.seq = cadence.index - self._span - silenced
            self._start()
            self._started = True
        if len(times := cadence.take(until_s)):
            q, rate = self._truth.sample(times, self._reach_s)
            self._truth.keep_from = times.item(-1)
            active = self._faults.during(times)
            batch = self._measure(times, q, rate, self._effects(times, active))
            if self._aberrated:
                batch.columns["velocity"] = self._surroundings.at(times).barycentric_velocity
            self._delivery.send(batch, active)

    def _effects(self, times: Floats, active: list[tuple[Episode, slice]]) -> Effects:
        effects = self._faults.effects(times, active)
        for term in self._correlated:
            effects = for_each(effects, len(times))
            x, y, z = term.take(len(times)).T[:, :, None]
            axes = np.array(rot.matrix(self._mount))
            effects["misalignment"] += x * axes[0] + y * axes[1] + z * axes[2]
        return effects

    def _start(self) -> None:  # noqa: B027
        """Called before the first sample, once there is truth for it."""

    @abstractmethod
    def _measure(self, times: Floats, q: Floats, rate: Floats, effects: Effects) -> Batch:
        """The messages for these true attitudes and rates, without `seq`."""

    def _stream(self, *source: str | int) -> np.random.Generator:
        return stream(self._seed, self.name, *source)

    def _fresh_stream(self, *source: str | int) -> np.random.Generator:
        """A restarted sensor must not repeat the noise with which the run began."""
        return self._stream(*source, math.ceil(self._start_s * 1e3))

    def _white_noise(self, width: int) -> Noise:
        return Noise(self._fresh_stream("noise"), width)


@routine
def effect_at(effects: Effects, row: int) -> Effect:
    return effects[min(row, len(effects) - 1)]


@routine
def sensor_attitude(q: Quat, mount: Quat, effect: Effect) -> Quat:
    """Inertial to sensor, with a fault's misalignment."""
    return rot.compose(rot.misaligned(mount, la.vec(effect.misalignment)), q)


@routine
def scattered(direction: la.Vec, sigma: float, first: float, second: float) -> la.Vec:
    """The QUEST model: a unit vector, with two unit normals as noise across it."""
    x, y, z = direction
    sign = math.copysign(1.0, z)
    k = -1.0 / (sign + z)
    across = 1.0 + sign * x * x * k, sign * x * y * k, -sign * x
    noisy = la.add_scaled(direction, across, sigma * first)
    return la.unit(la.add_scaled(noisy, la.cross(direction, across), sigma * second))
