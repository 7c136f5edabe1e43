"""The sensors with their values so far, and the flight filter run on them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Final, Literal, NamedTuple, Self

import numpy as np
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Floats
from starloop.tools.ground.coarse.placement import Data
from starloop.tools.ground.passes.filtering import Filtered, Options, filter_attitude
from starloop.tools.ground.passes.steps import Jerk
from starloop.tools.ground.samples import (
    Attitudes,
    Fields,
    Rates,
    Samples,
    matrix,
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
class Model:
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
    def timekeeper(self) -> str:
        """The sensor on whose clock the filter runs."""
        return self.gyro or self.anchor

    def constants(self, clock: str) -> list[Key]:
        """All that can be fitted, if the sensor `clock` has the right time."""
        keys = []
        for name, sensor in self.sensors.items():
            kinds: list[Kind] = ["mount"] * (name != self.anchor)
            kinds += ["offset"] * (name != clock)
            kinds += ["bias", "scale"] * isinstance(sensor, Rates | Fields)
            kinds += ["skew"] * isinstance(sensor, Rates)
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
        """The filter has a state for each constant that has a width."""
        sensors: dict[str, Samples] = {}
        gyros: dict[str, Rates] = {}
        turns = {}
        for name, one in self.on_time().items():
            width = {key.kind: value for key, value in self.widths.items() if key.sensor == name}
            if isinstance(one, Rates):
                matrix_width = np.full((3, 3), width.get("mount", 0.0))
                np.fill_diagonal(matrix_width, width.get("scale", 0.0))
                gyros[name] = replace(
                    one, bias_sigma=width["bias"], errors_sigma=matrix_width, clock_offset_sigma=0.0
                )
                continue
            if isinstance(one, Fields):
                bias, scale = (np.full(3, width.get(kind, 0.0)) for kind in ("bias", "scale"))
                one = replace(one, bias_sigma=bias, scale_sigma=scale)
            late = width.get("offset", 0.0) * (name != self.timekeeper)
            sensors[name], turns[name] = (
                replace(one, clock_offset_sigma=late),
                width.get("mount", 0.0),
            )
        options = Options(misalignment_sigma=turns, false_alarm=false_alarm, jerk=self.jerk)
        return filter_attitude(sensors, gyros, options)


def symmetric(kind: Kind, values: Floats) -> Floats:
    """The part of a gyro's matrix that its scale or its skew makes."""
    if kind == "scale":
        return np.diag(values)
    upper = np.zeros((3, 3))
    upper[SKEW] = values
    return upper + upper.T


def quaternion(rotation: Floats) -> Floats:
    q: Floats = Rotation.from_matrix(rotation).as_quat(canonical=True)
    return q


def length_of(sensor: Data) -> float:
    """What turns a sensor's angles into its own unit."""
    return (
        float(np.median(np.linalg.norm(sensor.ref, axis=1))) if isinstance(sensor, Fields) else 1.0
    )


def white_of(sensor: Samples) -> Floats:
    """The white noise about each axis, in radians."""
    if isinstance(sensor, Attitudes):
        return np.sqrt(np.median(np.reshape(sensor.cov, (-1, 9))[:, ::4], axis=0))
    return np.full(3, np.median(sensor.sigma) / length_of(sensor))


def noisier(sensor: Samples, factors: Floats | float) -> Samples:
    """With its white noise multiplied. Only a tracker's may differ by axis."""
    if isinstance(sensor, Attitudes):
        return replace(sensor, cov=sensor.cov * np.outer(factors, factors))
    return replace(sensor, sigma=sensor.sigma * float(np.mean(factors)))
