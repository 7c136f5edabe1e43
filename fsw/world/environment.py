"""The spacecraft's surroundings at a set of times, as a sensor's model sees them."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.messages import Message
from starloop.fsw.devices.kinds import Environment, ReferenceSensor
from starloop.fsw.devices.plugins import checked_rows, users_code
from starloop.fsw.devices.sensor import Sensor
from starloop.fsw.scenario import Scenario
from starloop.fsw.world.ephemeris import (
    FIELD,
    POSITION,
    SUN,
    VELOCITY,
    Ephemeris,
    earth_velocity,
    in_eclipse,
)
from starloop.fsw.world.held import Held


class Surroundings:
    """Gives the environment of a scenario's orbit, or of the `environment` that is supplied."""

    def __init__(self, scenario: Scenario) -> None:
        self.has_orbit, self._scenario = scenario.orbit is not None, scenario
        self.epoch, self.supplied = scenario.start, Held()

    @cached_property
    def orbit(self) -> Ephemeris:
        return Ephemeris(self._scenario)

    def at(self, times: Floats) -> "SampledEnvironment":
        return SampledEnvironment(self, times)

    def supply(self, message: Message) -> None:
        """Take an external world's message, with all of its fields."""
        vectors = (message[name] for name in ("position", "velocity", "sun", "field"))
        self.supplied.push(message["t"], [*itertools.chain(*vectors), message["eclipse"]])
        self.has_orbit = True


class SampledEnvironment:
    """The `Environment` that a sensor's model is given."""

    def __init__(self, surroundings: Surroundings, t: Floats) -> None:
        self._surroundings, self.t = surroundings, t

    @property
    def position(self) -> Floats:
        """From the Earth's centre."""
        return _vectors(self.samples, POSITION)

    @property
    def velocity(self) -> Floats:
        return _vectors(self.samples, VELOCITY)

    @property
    def barycentric_velocity(self) -> Floats:
        """Without an orbit it is the Earth's."""
        own = self.velocity if self._surroundings.has_orbit else 0.0
        return earth_velocity(self._surroundings.epoch, self.t) + own

    @property
    def sun(self) -> Floats:
        """The direction of the Sun."""
        return _vectors(self.samples, SUN)

    @property
    def eclipse(self) -> Any:
        """Whether the Earth hides the Sun. Without an orbit it never does."""
        if self._surroundings.supplied:
            return self.samples[:, -1] != 0
        return in_eclipse(self.samples) & self._surroundings.has_orbit

    @property
    def field(self) -> Floats:
        """The geomagnetic field."""
        return _vectors(self.samples, FIELD)

    @cached_property
    def samples(self) -> Floats:
        """All the vectors side by side, as Ephemeris gives them."""
        supplied = self._surroundings.supplied
        return supplied.at(self.t) if supplied else self._surroundings.orbit.sample(self.t)


def reference_of(sensor: ReferenceSensor, environment: Environment) -> Floats:
    """What a sensor's model says that it observes: unit vectors, unless it measures lengths."""
    sensor.require_plugin()
    with users_code(sensor):
        given = sensor.reference(environment)
    ref = checked_rows(sensor, "reference", given, (len(environment.t), 3), float)
    if sensor.measures != "vector":
        lengths = np.sqrt((ref * ref).sum(axis=1, keepdims=True))
        # A unit vector keeps its bits.
        np.divide(ref, lengths, out=ref, where=(np.abs(lengths - 1) > 1e-12) & (lengths > 0))
    return ref


def modelled_field(sensor: Sensor) -> str | None:
    """The field of its messages that comes from the surroundings, and that a sender may omit."""
    if isinstance(sensor, ReferenceSensor):
        return None if sensor.sees_stars else "ref"
    return "velocity" if sensor.is_aberrated else None


def model_of(sensor: Sensor, environment: SampledEnvironment) -> Floats:
    """The values of that field."""
    if isinstance(sensor, ReferenceSensor):
        return reference_of(sensor, environment)
    return environment.barycentric_velocity


def _vectors(samples: Floats, first: int) -> Floats:
    return np.ascontiguousarray(samples[:, first : first + 3])
