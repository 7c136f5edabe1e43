"""What stands behind a device on the bus, and its messages as a protocol's quantities."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Final

from starloop.bus.errors import InputError, suggest
from starloop.bus.messages import Message
from starloop.fsw.devices.faults import Fault
from starloop.fsw.devices.kinds import measures_rate
from starloop.fsw.scenario import Scenario
from starloop.fsw.scenario.actuators import Wheel
from starloop.fsw.units import DEG, RPM

# The quantities that follow from what a sensor measures, and the field of its message with each.
_OF_SENSORS: Final = {
    "rate": {"rate": "rate", "angle": "rate"},
    "attitude": {"quaternion": "q", "euler": "q"},
    "direction": {"direction": "obs"},
    "vector": {"vector": "obs"},
    "cosine": {"cosine": "cosine"},
}
_OF_WHEELS: Final = {"speed": "speed", "momentum": "momentum"}


@dataclass(eq=False)
class DevicePart:
    """A sensor, an actuator or the estimate. `limits` are the levels at which it may saturate."""

    name: str
    topic: str
    quantities: Mapping[str, str]
    rate_hz: float
    latency_s: float = 0.0
    external: bool = False
    wheel_inertia: float = 0.0
    limits: list[float] = field(default_factory=list)

    def note_fault(self, scenario: Scenario, fault: Fault) -> None:
        sensor = scenario.sensors.get(self.name)
        if (fault.sensor, fault.kind) == (self.name, "saturation") and sensor and sensor.limit_key:
            self.limits.append(getattr(fault, sensor.limit_key.name) * sensor.limit_key.unit)

    def saturated_axes(self, message: Message) -> list[int]:
        values = message.get("rate") or message.get("obs") or []
        return [
            axis
            for axis, value in enumerate(values)
            if self.limits and any(math.isclose(abs(value), limit) for limit in self.limits)
        ]

    def read(self, quantity: str, message: Message) -> list[float] | None:
        value = message.get(self.quantities[quantity])
        if value is None:
            return None
        if quantity == "angle":
            return [rate * message["dt"] for rate in value]
        return _euler(*value) if quantity == "euler" else value if type(value) is list else [value]

    def fields(self, quantity: str, values: list[float]) -> Message:
        """The other way round."""
        if quantity == "angle":
            values = [angle * self.rate_hz for angle in values]
        elif quantity == "euler":
            values = _quaternion(*values)
        return {self.quantities[quantity]: values if len(values) > 1 else values[0]}


def find_sources(scenario: Scenario, names: Sequence[str], replayed: bool) -> list[DevicePart]:
    sources: list[DevicePart] = []
    for name in names:
        if sensor := scenario.sensors.get(name):
            source = DevicePart(
                name, scenario.topic(name), _OF_SENSORS[sensor.measures], sensor.rate_hz
            )
            source.latency_s, source.external = sensor.latency_s, sensor.external and not replayed
            if measures_rate(sensor) and sensor.saturation_deg_per_s:
                source.limits.append(sensor.saturation_deg_per_s * DEG)
            for fault in scenario.faults:
                source.note_fault(scenario, fault)
        elif actuator := scenario.actuators.get(name):
            source = DevicePart(
                name, scenario.topic(name), {"dipole": "dipole"}, scenario.truth_rate_hz
            )
            if isinstance(actuator, Wheel):
                source.quantities = _OF_WHEELS
                source.wheel_inertia = actuator.max_momentum_nms / (actuator.max_speed_rpm * RPM)
        elif name == "attitude":
            source = DevicePart(name, name, _OF_SENSORS["attitude"], scenario.estimator.rate_hz)
        else:
            known = [*scenario.sensors, *scenario.actuators, "attitude"]
            raise InputError(f"the run has no sensor or actuator '{name}'; {suggest(name, known)}")
        for other in sources:
            if other.quantities == source.quantities or other.external != source.external:
                raise InputError(
                    f"'{other.name}' and '{name}' cannot be one device: its parts measure "
                    "different things, and are all emulated or all external"
                )
        sources.append(source)
    return sources


def _euler(x: float, y: float, z: float, w: float) -> list[float]:
    """Yaw, pitch and roll, in the sequence 3-2-1. This form also holds at a pitch of ±90°."""
    plus, minus = math.atan2(z + x, w - y), math.atan2(z - x, w + y)
    pitch = 2 * math.atan2(math.hypot(w + y, z - x), math.hypot(w - y, z + x)) - math.pi / 2
    return [math.remainder(plus + minus, math.tau), pitch, math.remainder(plus - minus, math.tau)]


def _quaternion(*angles: float) -> list[float]:
    (cy, sy), (cp, sp), (cr, sr) = ((math.cos(a / 2), math.sin(a / 2)) for a in angles)
    return [
        cy * cp * sr - sy * sp * cr,
        cy * sp * cr + sy * cp * sr,
        sy * cp * cr - cy * sp * sr,
        cy * cp * cr + sy * sp * sr,
    ]
