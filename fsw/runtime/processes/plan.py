"""The table of processes: who runs, what each takes, and whom each waits for."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Final, Literal

from starloop.fsw.runtime.processes.mesh import PARCEL
from starloop.fsw.runtime.processes.system import Tuning
from starloop.fsw.scenario import Scenario

LAUNCHER: Final = "launcher"
_LEAD_S, _LEAD_WITH_FEEDBACK_S, _BLOCK_S = 0.05, 0.002, 0.02


@dataclass(frozen=True)
class Role:
    """One process. It may run up to the time that the launcher and all of `after` have reached."""

    name: str
    job: Literal["world", "sensor", "estimator", "logger"]
    inputs: tuple[str, ...]
    after: tuple[str, ...] = ()


@dataclass(frozen=True)
class Plan:
    """What every process knows of a run. An infinite speed is lockstep."""

    scenario: Scenario
    speed: float
    folder: Path
    out: Path | None = None
    tuning: Tuning = field(default_factory=Tuning)

    @property
    def lockstep(self) -> bool:
        return math.isinf(self.speed)

    @property
    def feedback(self) -> bool:
        world = self.scenario.world
        return world.dynamics == "rigid_body" and not world.external

    @property
    def lead_s(self) -> float:
        """How far the world runs ahead of the clock, so that no sensor has to wait for it."""
        if self.feedback:
            return self.speed * _LEAD_WITH_FEEDBACK_S
        # It works between two ticks, when the estimator does not need the processor.
        rate_hz = self.scenario.estimator.rate_hz
        ticks = self.speed * _LEAD_S * rate_hz
        return (math.ceil(ticks) - 0.4 if ticks >= 1 else ticks) / rate_hz

    @property
    def world_step_s(self) -> float:
        """How much truth the world makes at once against the clock: whole periods."""
        rate_hz = self.scenario.truth_rate_hz
        wanted_s = self.lead_s if self.feedback else self.speed * _BLOCK_S
        return max(round(wanted_s * rate_hz), 1) / rate_hz

    @cached_property
    def roles(self) -> dict[str, Role]:
        scenario, sensors = self.scenario, tuple(self.scenario.sensors)
        roles = [] if scenario.world.external else [Role("world", "world", ("command", "torque"))]
        roles += [
            Role(name, "sensor", ("command", "truth"), ("world",))
            for name, sensor in scenario.sensors.items()
            if not sensor.external
        ]
        topics = ("command", *(t for t in map(scenario.topic, sensors) if t != self.urgent_topic))
        roles.append(Role("estimator", "estimator", topics, ("world", *sensors)))
        if self.out:
            roles.append(Role("logger", "logger", (PARCEL,)))
        return {role.name: role for role in roles}

    @cached_property
    def externals(self) -> tuple[str, ...]:
        """The participants that are not our processes. The launcher speaks for them."""
        parts = ("world", *self.scenario.sensors, *self.scenario.participants)
        return tuple(name for name in dict.fromkeys(parts) if name not in self.roles)

    @cached_property
    def urgent_topic(self) -> str | None:
        """The gyro for which a real-time tick waits. It travels by lanes."""
        gyro = None if self.lockstep else self.scenario.gyro_name
        return gyro and self.scenario.topic(gyro)

    @property
    def places(self) -> dict[str, Path]:
        """Where each process publishes. Numbers keep a path within what a socket allows."""
        return {name: self.folder / str(n) for n, name in enumerate([LAUNCHER, *self.roles])}
