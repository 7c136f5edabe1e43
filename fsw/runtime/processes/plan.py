"""What every process knows of a run: the table of parts, the speed, and where the sockets are."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Final

from starloop.bus.recording.thinning import Thinning
from starloop.fsw.runtime.parts import Part, Parts, Stage
from starloop.fsw.runtime.processes.system import Tuning
from starloop.fsw.scenario import Scenario

LAUNCHER: Final = "launcher"
_LEAD_S, _LEAD_WITH_FEEDBACK_S, _BLOCK_S = 0.05, 0.002, 0.02


@dataclass(frozen=True)
class Plan:
    """An infinite speed is lockstep."""

    scenario: Scenario
    parts: Parts
    speed: float
    folder: Path
    out: Path | None = None
    tuning: Tuning = field(default_factory=Tuning)
    thinning: Thinning = field(default_factory=dict)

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
    def processes(self) -> Parts:
        """The parts that are Starloop's own. Each is a child process on the mesh."""
        return {name: part for name, part in self.parts.items() if not part.external}

    @cached_property
    def externals(self) -> Parts:
        """The other parts, which use the public ports. The launcher speaks for them on the mesh."""
        return {name: part for name, part in self.parts.items() if part.external}

    def before(self, part: Part) -> list[str]:
        """The parts for which it waits. The logger gets everything from the launcher."""
        return [name for name, p in self.parts.items() if p.stage < part.stage < Stage.LOGGER]

    @property
    def endpoints(self) -> dict[str, str]:
        """Where each process publishes. Numbers keep a path within what a socket allows."""
        names = [LAUNCHER, *self.processes]
        return {name: f"ipc://{self.folder}/{number}" for number, name in enumerate(names)}


def local_ports(folder: Path) -> tuple[str, str]:
    """Telemetry and inbound for the launcher's own children, which need no keys."""
    return f"ipc://{folder}/out", f"ipc://{folder}/in"
