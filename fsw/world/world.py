"""The world: publishes `truth` and `environment`."""

import math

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
from starloop.fsw.world.ephemeris import POSITION, SUN, Ephemeris, in_eclipse
from starloop.fsw.world.profile import Profile
from starloop.fsw.world.rigid_body import RigidBody


class World:
    """A Component. If the truth is external, it publishes only the environment."""

    inputs: tuple[str, ...] = ("torque", "command")

    def __init__(
        self, scenario: Scenario, start_s: float = 0.0, last_truth: Message | None = None
    ) -> None:
        world = scenario.world
        self._external = world.external
        self._has_orbit = scenario.orbit is not None
        self._ephemeris = Ephemeris(scenario)
        self._truth, self._environment = Cadence(scenario.truth_rate_hz), Cadence(1.0)
        for cadence in (self._truth, self._environment):
            cadence.index = cadence.first_from(start_s)

        initial_q = world.initial_q
        if isinstance(initial_q, str):
            initial_q = tuple(stream(scenario.seed, "world", "initial_q").normal(size=4).tolist())
        model = RigidBody if world.dynamics == "rigid_body" else Profile
        self._motion = model(world, rot.quat(normalised(initial_q)), self._ephemeris)
        if isinstance(self._motion, RigidBody) and last_truth is not None:
            self._motion.restore(last_truth["t"], last_truth["q"], last_truth["rate"])
        self._now = 0.0
        self._skip_to = start_s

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
            batches.append(self._move(times))
        if self._environment.next_t <= t + TIME_TOLERANCE_S:
            batches.append(self._surroundings(self._environment.take(t)))
        return batches

    def finish(self) -> list[Batch]:
        return []

    def _move(self, times: Floats) -> Batch:
        if self._skip_to:
            # Not before now, so that a restarted world can first be given the earlier commands.
            self._motion.skip_to(self._skip_to - TIME_TOLERANCE_S)
            self._skip_to = 0.0
        q, rate = self._motion.run(times)
        self._now = times.item(-1)
        if not math.isfinite(q.item(-1)):
            raise RunError("world: the body spins too fast to integrate; lower max_torque_nm")
        seq = np.arange(self._truth.index - len(times), self._truth.index)
        return Batch("truth", {"t": times, "seq": seq, "q": q, "rate": rate})

    def _surroundings(self, times: Floats) -> Batch:
        samples = self._ephemeris.sample(times)
        columns = {
            "t": times,
            "seq": times.astype(np.int64),
            "position": samples[:, POSITION : POSITION + 3],
            "sun": samples[:, SUN : SUN + 3],
            "eclipse": in_eclipse(samples) & self._has_orbit,
        }
        return Batch("environment", columns)
