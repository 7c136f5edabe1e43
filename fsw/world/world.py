"""The world: publishes `truth`, `environment` and the state of the actuators."""

import math
from collections.abc import Mapping

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.bus.errors import InputError, RunError
from starloop.bus.log import log
from starloop.bus.messages import Message
from starloop.fsw.keys import normalised
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.cadence import Cadence
from starloop.fsw.maths.noise import stream
from starloop.fsw.scenario import Scenario
from starloop.fsw.scenario.loading import parse_table
from starloop.fsw.scenario.world import Slew
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.fsw.world.actuators import Actuators
from starloop.fsw.world.environment import Surroundings
from starloop.fsw.world.profile import Profile
from starloop.fsw.world.rigid_body import RigidBody


class World:
    """A Component. If the truth is external, it publishes only the environment."""

    def __init__(
        self, scenario: Scenario, start_s: float = 0.0, last: Mapping[str, Message] | None = None
    ) -> None:
        """After a restart, `last` has the newest message of each of its topics."""
        world, last = scenario.world, last or {}
        self.inputs = self.inputs_of(scenario)
        self._drives = {f"drive/{name}": number for number, name in enumerate(scenario.actuators)}
        self._actuators = Actuators(scenario, start_s, last)
        self._external = world.external
        self._surroundings = Surroundings(scenario)
        self._truth, self._environment = Cadence(scenario.truth_rate_hz), Cadence(1.0)
        for cadence in (self._truth, self._environment):
            cadence.index = cadence.first_from(start_s)

        initial_q = world.initial_q
        if isinstance(initial_q, str):
            initial_q = tuple(stream(scenario.seed, "world", "initial_q").normal(size=4).tolist())
        start = world, rot.quat(normalised(initial_q)), self._surroundings.orbit
        rigid = world.dynamics == "rigid_body"
        self._motion = RigidBody(*start, self._actuators) if rigid else Profile(*start)
        if isinstance(self._motion, RigidBody) and (truth := last.get("truth")):
            self._motion.restore(truth["t"], truth["q"], truth["rate"])
        self._now = 0.0
        self._skip_to = start_s

    @staticmethod
    def inputs_of(scenario: Scenario) -> tuple[str, ...]:
        return "torque", "command", *(f"drive/{name}" for name in scenario.actuators)

    @property
    def next_due(self) -> float:
        """The time of the next message."""
        return min(math.inf if self._external else self._truth.next_t, self._environment.next_t)

    def push(self, batch: Batch) -> None:
        for message in batch.messages():
            self.push_message(batch.topic, message)

    def push_message(self, topic: str, message: Message) -> None:
        if topic == "torque" and isinstance(self._motion, RigidBody):
            self._motion.apply_torque(message["t"], message["torque"])
        elif topic in self._drives and isinstance(self._motion, RigidBody):
            self._motion.apply_drive(message["t"], self._drives[topic], message["value"])
        elif topic == "command" and message["name"] in ("inject", "clear"):
            for faults in self._actuators.faults:
                faults.command(message)
        elif topic == "command" and message["name"] == "slew" and isinstance(self._motion, Profile):
            try:
                slew = parse_table(Slew, message.get("args") or {}, "slew")
            except InputError as error:
                log.warning("command ignored", reason=str(error))
            else:
                # Truth that is already out cannot change, or the attitude would jump.
                self._motion.slew(max(message["t"], self._now), slew)

    def advance(self, t: float) -> list[Batch]:
        batches = []
        if not self._external and len(times := self._truth.take(t)):
            batches += self._move(times)
        if self._environment.next_t <= t + TIME_TOLERANCE_S:
            batches.append(self._describe(self._environment.take(t)))
        for faults in self._actuators.faults:
            batches += faults.news(t)
        return batches

    def finish(self) -> list[Batch]:
        return []

    def _move(self, times: Floats) -> list[Batch]:
        if self._skip_to:
            # Not before now, so that a restarted world can first be given the earlier commands.
            self._motion.skip_to(self._skip_to - TIME_TOLERANCE_S)
            self._skip_to = 0.0
        q, rate = self._motion.run(times)
        self._now = times.item(-1)
        if not math.isfinite(q.item(-1)):
            raise RunError("world: the body spins too fast to integrate; lower max_torque_nm")
        header = {"t": times, "seq": np.arange(self._truth.index - len(times), self._truth.index)}
        truth = Batch("truth", header | {"q": q, "rate": rate})
        if not isinstance(self._motion, RigidBody):
            return [truth]
        # A magnetometer that has the truth must already have the dipoles.
        return [*self._actuators.reports(header, self._motion.samples), truth]

    def _describe(self, times: Floats) -> Batch:
        environment = self._surroundings.at(times)
        names = "position", "sun", "eclipse", "velocity", "field"
        columns = {name: getattr(environment, name) for name in names}
        return Batch("environment", {"t": times, "seq": times.astype(np.int64), **columns})
