"""The spacecraft's surroundings at a set of times, as a sensor's model sees them."""

from functools import cached_property
from typing import Any

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.devices.kinds import ReferenceSensor
from starloop.fsw.devices.plugins import checked_rows, users_code
from starloop.fsw.scenario import Scenario
from starloop.fsw.world.ephemeris import FIELD, POSITION, SUN, VELOCITY, Ephemeris, in_eclipse


class Surroundings:
    """Gives the Environment of a scenario. The field is tabulated only if it is asked for."""

    def __init__(self, scenario: Scenario) -> None:
        self.has_orbit, self._scenario = scenario.orbit is not None, scenario

    @cached_property
    def orbit(self) -> Ephemeris:
        return Ephemeris(self._scenario)

    @cached_property
    def field(self) -> Ephemeris:
        return Ephemeris(self._scenario, field=True)

    def at(self, times: Floats) -> "Environment":
        return Environment(self, times)


class Environment:
    """Each attribute has a row for each time in `t`, in inertial axes and SI units."""

    def __init__(self, surroundings: Surroundings, t: Floats) -> None:
        self._surroundings, self.t = surroundings, t

    @property
    def position(self) -> Floats:
        """From the Earth's centre."""
        return _vectors(self._samples, POSITION)

    @property
    def velocity(self) -> Floats:
        return _vectors(self._samples, VELOCITY)

    @property
    def sun(self) -> Floats:
        """The direction of the Sun."""
        return _vectors(self._samples, SUN)

    @property
    def eclipse(self) -> Any:
        """Whether the Earth hides the Sun. Without an `[orbit]` it never does."""
        return in_eclipse(self._samples) & self._surroundings.has_orbit

    @property
    def field(self) -> Floats:
        """The geomagnetic field."""
        return _vectors(self._surroundings.field.sample(self.t), FIELD)

    @cached_property
    def _samples(self) -> Floats:
        return self._surroundings.orbit.sample(self.t)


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


def _vectors(samples: Floats, first: int) -> Floats:
    return np.ascontiguousarray(samples[:, first : first + 3])
