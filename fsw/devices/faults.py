"""The `[[faults]]` table, and what each kind of fault does to a sample as it is taken."""

import math
from typing import Annotated, Any, ClassVar, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from starloop.bus.batch import Floats
from starloop.fsw.devices.registry import Registered
from starloop.fsw.devices.sensor import Sensor, SizeKey
from starloop.fsw.keys import NonNegative, Number, PerAxis, Positive, Probability
from starloop.fsw.units import ARCSEC, PPM

_SHARE: Final = SizeKey("probability", 1.0, "Share, 0 to 1")
_OF_EVERY_FAULT: Final = ("sensor", "kind", "start_s")


class _Keys(NamedTuple):
    """The keys that a kind of fault takes, beside those of every fault."""

    size: SizeKey | str | None = None
    """The key of its size, or the sensor's attribute that has that key."""
    others: tuple[str, ...] = ("duration_s",)


_KINDS: Final = {
    "dropout": _Keys(),
    "stuck": _Keys(),
    "spike": _Keys("offset_key", ()),
    "bias_step": _Keys("offset_key"),
    "bias_ramp": _Keys("offset_key", ("duration_s", "ramp_s")),
    "noise_growth": _Keys(SizeKey("factor", 1.0, "Factor")),
    "scale_step": _Keys(SizeKey("size_ppm", PPM, "Size, ppm")),
    "saturation": _Keys("limit_key"),
    "misalignment_step": _Keys(SizeKey("size_arcsec", ARCSEC, "Size, arcsec")),
    "misidentified_star": _Keys(),
    "blinding": _Keys(),
    "clock_offset": _Keys(SizeKey("offset_s", 1.0, "Offset, s")),
    "clock_drift": _Keys(SizeKey("drift_ppm", PPM, "Drift, ppm")),
    "delay": _Keys(SizeKey("delay_s", 1.0, "Delay, s")),
    "loss": _Keys(_SHARE),
    "duplication": _Keys(_SHARE),
    "reordering": _Keys(_SHARE, ("duration_s", "delay_s")),
    "gain_step": _Keys(SizeKey("gain", 1.0, "Gain")),
    "friction": _Keys(SizeKey("friction_nm", 1.0, "Friction, N m")),
}
_ONLY_SOME_DEVICES: Final = (
    "scale_step", "saturation", "misidentified_star", "blinding", "gain_step", "friction",
)  # fmt: skip


class Fault(Registered):
    """`[[faults]]`: something that goes wrong with an emulated sensor, its link or an actuator."""

    tag: ClassVar[str] = "kind"
    registry: ClassVar[dict[str, Any]] = {}

    sensor: str
    """The name of the sensor or the actuator."""
    kind: str
    """What goes wrong."""
    start_s: NonNegative = 0.0
    """When it starts."""
    duration_s: Positive | None = None
    """How long it lasts; by default to the end. A spike lasts one sample."""
    size_deg_per_h: PerAxis = (100.0, 100.0, 100.0)
    """A gyro's spike, bias step, or ramp after `ramp_s`."""
    size_arcsec: PerAxis = (300.0, 300.0, 300.0)
    """The same for a direction or attitude, in sensor axes; a misalignment step, in body axes."""
    size_nt: PerAxis = (2000.0, 2000.0, 2000.0)
    """The same for a magnetometer."""
    size: PerAxis = (0.1, 0.1, 0.1)
    """The same for a plug-in's vector sensor, in the unit of its messages."""
    size_ppm: PerAxis = (5000.0, 5000.0, 5000.0)
    """A scale-factor step."""
    ramp_s: Positive = 10.0
    """A ramp grows by its size in this time."""
    factor: NonNegative = 10.0
    """Noise growth multiplies the white noise by this."""
    limit_deg_per_s: NonNegative = 0.1
    """A gyro's saturation level."""
    limit_nt: Positive = 10_000.0
    """A magnetometer's saturation level."""
    offset_s: Number = 0.05
    """A clock offset, added to the time tags."""
    drift_ppm: Annotated[float, Field(gt=-1e6, lt=1e6)] = 1000.0
    """A clock drift."""
    delay_s: NonNegative = 0.2
    """A link's extra delay; for reordering, that of the messages which it holds back."""
    probability: Probability = 0.5
    """The share of messages lost, duplicated or held back."""
    gain: Number = 0.5
    """A gain step multiplies an actuator's output by this; -1 reverses it."""
    friction_nm: NonNegative = 0.001
    """A wheel's extra Coulomb friction. Above the motor's torque, it seizes the wheel."""

    @property
    def end_s(self) -> float:
        return self.start_s + (self.duration_s or math.inf)

    def fits(self, sensor: Sensor) -> bool:
        """Whether that sensor can have this fault."""
        return self.kind not in _ONLY_SOME_DEVICES or sensor.can_have(self.kind)

    def size_key(self, sensor: Sensor | None) -> SizeKey | None:
        """The key that says how large this fault is on that sensor, or with None an actuator."""
        key = _KINDS.get(self.kind, _Keys()).size
        return getattr(sensor, key) if isinstance(key, str) else key

    def idle_keys(self, sensor: Sensor | None = None) -> dict[str, str]:
        """On that sensor, or with None on an actuator. A plug-in's code may read any key."""
        if self.from_plugin():
            return {}
        size = self.size_key(sensor)
        own = [*([size.name] if size else []), *_KINDS[self.kind].others]
        idle = (key for key in self.stated_keys() if key not in (*_OF_EVERY_FAULT, *own))
        other_kind = f"another kind of fault, as {self.kind} takes {', '.join(own)}"
        return {
            key: f"to be {size.name}" if size and key[:4] == size.name[:4] else other_kind
            for key in idle
        }

    def apply(self, sensor: Sensor, t: Floats, errors: NDArray[Any]) -> None:
        """Add to the errors of the samples taken at the times `t`. An error model overrides this.

        `errors` has a row for each sample. Its columns are `offset` (3, sensor axes: a turn in
        radians, or for a rate or a vector an amount in SI units), `misalignment` (3, body axes),
        `scale` (3), `noise` (a factor), `limit`, `blinded` and `misidentified`.
        """
        key = self.size_key(sensor)
        size = np.array(getattr(self, key.name)) * key.unit if key else 0.0
        match self.kind:
            case "spike" | "bias_step":
                errors["offset"] += size
            case "bias_ramp":
                errors["offset"] += ((t - self.start_s) / self.ramp_s)[:, None] * size
            case "noise_growth":
                errors["noise"] *= size
            case "scale_step":
                errors["scale"] += size
            case "saturation":
                errors["limit"] = np.minimum(errors["limit"], size)
            case "misalignment_step":
                errors["misalignment"] += size
            case "misidentified_star":
                errors["misidentified"] = True
            case "blinding":
                errors["blinded"] = True


Fault.registry.update(dict.fromkeys(_KINDS, Fault))
