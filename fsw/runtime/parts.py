"""The table of a run's parts. Every driver derives its wiring from these rows."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from typing import Final

from starloop.bus.errors import InputError, suggest
from starloop.bus.messages import Message
from starloop.fsw.component import Component
from starloop.fsw.emulators import emulator_of
from starloop.fsw.estimator.estimator import Estimator
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.fsw.world.world import World


class _Everything(tuple[str, ...]):
    def __contains__(self, topic: object) -> bool:
        return True


# In place of a list of topics. Every topic is in it, and as prefixes it subscribes to them all.
EVERYTHING: Final = _Everything([""])


class Stage(IntEnum):
    """The order within a step. A part has the step's messages from the stages before its own."""

    WORLD = 0
    SENSORS = 1
    ESTIMATOR = 2
    CONTROL = 3
    LOGGER = 4


@dataclass(frozen=True)
class Start:
    """When a part starts, and the newest message of each topic that it `remembers`."""

    t: float = 0.0
    last: Mapping[str, Message] = field(default_factory=dict)


@dataclass(frozen=True)
class Part:
    """One row of the table."""

    name: str
    stage: Stage
    takes: tuple[str, ...] = ()
    gives: tuple[str, ...] = ()
    """Its data. Any part may also give events, and the estimator its diagnostics."""
    make: Callable[[Start], Component] | None = None
    """Makes its model. There is none for the logger, or for a program that only the user has."""
    external: bool = False
    """It is not Starloop's, so its messages are checked and lockstep waits for its `ack`."""
    supplied: bool = False
    """It is external, and `make` gives the user's function."""
    rate_hz: float = 0.0
    remembers: tuple[str, ...] = ()
    """The topics that hold its state, and from which it goes on after a restart."""

    @property
    def public_name(self) -> str:
        """As it is in `ack/NAME` and `--participant NAME=`."""
        return "truth" if self.stage == Stage.WORLD else self.name


Parts = dict[str, Part]


def parts_of(scenario: Scenario, logger: bool = False) -> Parts:
    """The rows of a scenario by name, in the order of their stages."""
    inputs, states = World.inputs_of(scenario), tuple(map(scenario.topic, scenario.actuators))
    world = Part(
        "world",
        Stage.WORLD,
        takes=inputs,
        gives=("truth", "environment", *states),
        make=partial(_world, scenario),
        external=scenario.world.external,
        rate_hz=scenario.truth_rate_hz,
        remembers=("truth", *states, *(topic for topic in inputs if topic != "command")),
    )
    sensors = [
        Part(
            name,
            Stage.SENSORS,
            takes=scenario.emulator_inputs(name),
            gives=(scenario.topic(name),),
            make=partial(_emulator, scenario, name),
            external=sensor.external,
            rate_hz=sensor.rate_hz,
            remembers=("environment",),
        )
        for name, sensor in scenario.sensors.items()
    ]
    participants = [
        Part(name, Stage.CONTROL, EVERYTHING, external=True)
        for name in scenario.participants
        if name not in scenario.sensors
    ]
    recorder = [Part("logger", Stage.LOGGER, EVERYTHING)] * logger
    return table(world, *sensors, estimator_part(scenario), *participants, *recorder)


def estimator_part(scenario: Scenario, name: str = "estimator") -> Part:
    takes = ("command", *map(scenario.topic, scenario.sensors))
    make, rate_hz = partial(_estimator, scenario), scenario.estimator.rate_hz
    return Part(name, Stage.ESTIMATOR, takes, ("attitude",), make, rate_hz=rate_hz)


def table(*rows: Part) -> Parts:
    return {part.name: part for part in sorted(rows, key=lambda part: part.stage)}


def turn_topic(parts: Parts, stage: Stage) -> str:
    """The topic that tells an external part that its turn in a lockstep step has come."""
    if stage == Stage.SENSORS and parts["world"].external:
        return "ack/truth"
    return "clock" if stage <= Stage.SENSORS else "ack/starloop"


def external_part(parts: Parts, name: str, option: str) -> Part:
    """The row that a user's code is to fill, or InputError. `option` is what the user typed."""
    part = parts.get("world" if name == "truth" else name)
    if part and part.external:
        return part
    if part and part.stage <= Stage.SENSORS:
        raise InputError(f"{option}: the run has its own; use --set {external_key(part)}=true")
    known = [p.public_name for p in parts.values() if p.external]
    hint = f"{suggest(name, known).rstrip('?')}, or " if known else ""
    raise InputError(
        f"{option}: the scenario has no external part of that name; "
        f"{hint}add it to the key `participants`"
    )


def refuse_absent(parts: Parts, takes_code: bool = True) -> None:
    """Without a bus, every external part must be a user's function."""
    for part in parts.values():
        if part.external and not part.supplied:
            key, name = external_key(part), part.public_name
            off = "'participants=[]'" if part.stage == Stage.CONTROL else f"{key}=false"
            ways = f"give --participant {name}=FILE.py:OBJECT, use `starloop run`, or " * takes_code
            raise InputError(
                f"{key}: '{name}' is an external part, and a simulation has no bus on which it "
                f"could join; {ways}give --set {off}"
            )


def external_key(part: Part) -> str:
    """The scenario key that makes a part external."""
    keys = {Stage.WORLD: "world.external", Stage.SENSORS: f"sensors.{part.name}.external"}
    return keys.get(part.stage, "participants")


def _world(scenario: Scenario, start: Start) -> Component:
    # `starloop component world` is the world that a run calls external.
    world = scenario.world.model_copy(update={"external": False})
    return World(scenario.model_copy(update={"world": world}), start.t, start.last)


def _emulator(scenario: Scenario, name: str, start: Start) -> Component:
    return emulator_of(scenario, name, start.t)


def _estimator(scenario: Scenario, start: Start) -> Component:
    return Estimator(scenario, math.ceil((start.t - TIME_TOLERANCE_S) * scenario.estimator.rate_hz))
