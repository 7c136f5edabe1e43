"""Wheels and magnetorquers: from their drives, through their faults, to what acts on the body."""

import math
from collections.abc import Mapping
from typing import Any

from starloop.bus.batch import Batch, Floats
from starloop.bus.messages import Message
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array, Floats3, Record
from starloop.fsw.keys import normalised
from starloop.fsw.maths import linear as la
from starloop.fsw.maths.cadence import Cadence
from starloop.fsw.maths.linear import Vec
from starloop.fsw.scenario import Scenario
from starloop.fsw.scenario.actuators import Wheel
from starloop.fsw.units import RPM
from starloop.fsw.world.episodes import Faults


class ActuatorState(Record):
    axis: Floats3
    limit: float
    drive: float
    output: float  # a motor's torque, or a dipole
    # The rest is a wheel's, and 0 for a magnetorquer.
    inertia: float
    max_momentum: float
    coulomb: float
    viscous: float
    momentum: float


class ActuatorSample(Record):
    """For one sample of the truth: an actuator's faults on the way there, and what it reports."""

    gain: float
    friction: float
    stuck: bool
    speed: float
    momentum: float
    dipole: float


Samples = Array[Array[ActuatorSample]]


class Actuators:
    """`state` is for the integrator. Wheels go on from their `last` messages, if there are any."""

    def __init__(self, scenario: Scenario, start_s: float, last: Mapping[str, Message]) -> None:
        self.topics = [scenario.topic(name) for name in scenario.actuators]
        self.state = ActuatorState.zeros(len(self.topics))
        cadence = Cadence(scenario.truth_rate_hz)
        self.faults = [Faults(scenario, name, cadence, start_s) for name in scenario.actuators]
        for row, topic, keys in zip(
            self.state, self.topics, scenario.actuators.values(), strict=True
        ):
            row.axis[:] = normalised(keys.axis)
            if isinstance(keys, Wheel):
                row.limit, row.max_momentum = keys.max_torque_nm, keys.max_momentum_nms
                row.inertia = keys.max_momentum_nms / (keys.max_speed_rpm * RPM)
                row.coulomb = keys.coulomb_friction_nm
                row.viscous = keys.viscous_friction_nm_per_rpm / RPM
                row.momentum = last.get(topic, {}).get("momentum", keys.initial_momentum_nms)
            else:
                row.limit = keys.max_dipole_am2

    def samples(self, starts: Floats) -> Samples:
        """The faults of the intervals that start at these times, with room for the reports."""
        samples = ActuatorSample.grid(len(starts), len(self.state))
        samples["gain"] = 1.0
        for number, faults in enumerate(self.faults):
            for episode, rows in faults.during(starts):
                fault, struck = episode.fault, samples[rows, number]
                match fault.kind:
                    case "dropout":
                        struck["gain"] = 0.0
                    case "gain_step":
                        struck["gain"] *= fault.gain
                    case "friction":
                        struck["friction"] += fault.friction_nm
                    case "stuck":
                        struck["stuck"] = True
        return samples

    def reports(self, header: dict[str, Any], samples: Samples) -> list[Batch]:
        batches = []
        for topic, inertia, own in zip(self.topics, self.state["inertia"], samples.T, strict=True):
            names = ("speed", "momentum") if inertia else ("dipole",)
            batches.append(Batch(topic, header | {name: own[name].copy() for name in names}))
        return batches


@routine
def actuate(
    actuators: Array[ActuatorState], faults: Array[ActuatorSample], rate: Vec, step: float
) -> tuple[Vec, Vec, Vec]:
    """Take a step, over which each torque is constant.

    Returns the wheels' momentum at its start, the torque on them, and the dipole, in body axes.
    """
    momentum, torque, dipole = la.ZERO, la.ZERO, la.ZERO
    for k in range(len(actuators)):
        unit, fault, axis = actuators[k], faults[k], la.vec(actuators[k].axis)
        if not fault.stuck:
            unit.output = fault.gain * _clip(unit.drive, -unit.limit, unit.limit)
        if unit.inertia:
            net = _wheel_torque(unit, fault.friction, _speed(unit, rate), step)
            momentum = la.add_scaled(momentum, axis, unit.momentum)
            torque = la.add_scaled(torque, axis, net)
            unit.momentum += net * step
        else:
            dipole = la.add_scaled(dipole, axis, unit.output)
    return momentum, torque, dipole


@routine
def report(actuators: Array[ActuatorState], rate: Vec, samples: Array[ActuatorSample]) -> None:
    for k in range(len(actuators)):
        unit, sample = actuators[k], samples[k]
        if unit.inertia:
            sample.speed, sample.momentum = _speed(unit, rate), unit.momentum
        else:
            sample.dipole = unit.output


@routine
def _wheel_torque(wheel: ActuatorState, extra_friction: float, speed: float, step: float) -> float:
    """The motor stops at the momentum limit, and friction at rest: neither overshoots."""
    friction = wheel.coulomb + extra_friction + wheel.viscous * math.fabs(speed)
    net = _clip(-wheel.inertia * speed / step, wheel.output - friction, wheel.output + friction)
    least, most = -wheel.max_momentum - wheel.momentum, wheel.max_momentum - wheel.momentum
    return _clip(net, least / step, most / step)


@routine
def _speed(wheel: ActuatorState, rate: Vec) -> float:
    return wheel.momentum / wheel.inertia - la.dot(la.vec(wheel.axis), rate)


@routine
def _clip(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)
