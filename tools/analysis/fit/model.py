"""The sensors with their values so far, and the flight filter run on them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Final, Literal, NamedTuple, Self

import numpy as np

from starloop.bus.batch import Floats
from starloop.tools.ground.calibration import filter_with
from starloop.tools.ground.coarse.placement import Data
from starloop.tools.ground.passes.filtering import Filtered, Options
from starloop.tools.ground.passes.steps import Jerk
from starloop.tools.ground.samples import (
    Attitudes,
    Fields,
    Rates,
    Samples,
    matrix,
    quaternion,
    rotation_vector,
    turn,
)

Kind = Literal["mount", "offset", "bias", "scale", "skew"]
# A gyro's matrix is kept symmetric, as its mount holds the turn. These are xy, xz and yz.
SKEW: Final = ([0, 0, 1], [1, 2, 2])


class Key(NamedTuple):
    """A constant of one sensor. A step in a mount is a turn about the body's axes."""

    sensor: str
    kind: Kind

    @property
    def size(self) -> int:
        return 1 if self.kind == "offset" else 3


@dataclass(frozen=True)
class SensorModel:
    """The first sensor is the anchor: its mount fixes the body frame. At most one is a gyro.

    The samples keep their time tags, which are late by `offsets`.
    """

    sensors: dict[str, Data]
    offsets: dict[str, float]
    widths: Mapping[Key, float] = field(default_factory=dict)
    """The 1σ that the filter gives each constant about its value so far. It is no prior."""
    jerk: Jerk | None = None

    @property
    def anchor(self) -> str:
        return next(iter(self.sensors))

    @property
    def gyro(self) -> str | None:
        return next((name for name, s in self.sensors.items() if isinstance(s, Rates)), None)

    @property
    def rates(self) -> Rates | None:
        return next((s for s in self.sensors.values() if isinstance(s, Rates)), None)

    @property
    def aiding(self) -> dict[str, Samples]:
        return {name: s for name, s in self.sensors.items() if not isinstance(s, Rates)}

    @property
    def reference_clock(self) -> str:
        """The sensor on whose clock the filter runs."""
        return self.gyro or self.anchor

    def constants(self, clock: str) -> list[Key]:
        """All that can be fitted, if the sensor `clock` has the right time."""
        keys = []
        for name, sensor in self.sensors.items():
            kinds: list[Kind] = [] if name == self.anchor else ["mount"]
            if name != clock:
                kinds.append("offset")
            if isinstance(sensor, Rates | Fields):
                kinds += (
                    ["bias", "scale", "skew"] if isinstance(sensor, Rates) else ["bias", "scale"]
                )
            keys += [Key(name, kind) for kind in kinds]
        return keys

    def value(self, key: Key) -> Floats:
        """A mount is a matrix."""
        sensor: Any = self.sensors[key.sensor]
        if key.kind == "offset":
            return np.array([self.offsets[key.sensor]])
        if key.kind == "mount":
            return matrix(sensor.mount)
        if key.kind == "bias" or not isinstance(sensor, Rates):
            return np.array(getattr(sensor, key.kind))
        return np.diag(sensor.errors) if key.kind == "scale" else sensor.errors[SKEW]

    def step_to(self, key: Key, value: Floats) -> Floats:
        own = self.value(key)
        return rotation_vector(value @ own.T) if key.kind == "mount" else value - own

    def moved(self, key: Key, step: Floats) -> Self:
        name, sensor = key.sensor, self.sensors[key.sensor]
        if key.kind == "offset":
            return replace(self, offsets=self.offsets | {name: self.offsets[name] + step.item()})
        if key.kind == "mount":
            return self.changed(name, mount=quaternion(turn(step) @ self.value(key)))
        if key.kind == "bias" or not isinstance(sensor, Rates):
            return self.changed(name, **{key.kind: self.value(key) + step})
        return self.changed(name, errors=sensor.errors + symmetric(key.kind, step))

    def changed(self, name: str, **values: Any) -> Self:
        return self.having({name: replace(self.sensors[name], **values)})

    def having(self, sensors: Mapping[str, Data]) -> Self:
        return replace(self, sensors=self.sensors | dict(sensors))

    def without(self, name: str) -> Self:
        return replace(self, sensors={n: s for n, s in self.sensors.items() if n != name})

    def on_time(self) -> dict[str, Data]:
        return {n: replace(s, t=s.t - self.offsets[n]) for n, s in self.sensors.items()}

    def filtered(self, false_alarm: float) -> Filtered:
        """The filter has a state for each constant that has a width, and for no other."""
        sensors = {}
        for name, one in self.on_time().items():
            own = {
                self.block(key): width for key, width in self.widths.items() if key.sensor == name
            }
            sensors[name] = replace(one, clock_offset_sigma=0.0).with_sigmas({"theta": 0.0} | own)
        return filter_with(sensors, [], Options(false_alarm=false_alarm, jerk=self.jerk))

    def block(self, key: Key) -> str:
        """The filter's block of states for a constant."""
        if key.kind == "mount":
            return "misalignment" if key.sensor == self.gyro else "theta"
        return "clock_offset" if key.kind == "offset" else key.kind


def symmetric(kind: Kind, values: Floats) -> Floats:
    """The part of a gyro's matrix that its scale or its skew makes."""
    if kind == "scale":
        return np.diag(values)
    upper = np.zeros((3, 3))
    upper[SKEW] = values
    return upper + upper.T


def noisier(sensor: Samples, factors: Floats | float) -> Samples:
    """With its white noise multiplied. Only a tracker's may differ by axis."""
    if isinstance(sensor, Attitudes):
        return replace(sensor, cov=sensor.cov * np.outer(factors, factors))
    return replace(sensor, sigma=sensor.sigma * float(np.mean(factors)))
