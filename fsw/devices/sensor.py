"""What every type of sensor declares: its keys, message, errors and faults."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Final, NamedTuple

from pydantic import Field

from starloop.bus.batch import Floats
from starloop.bus.messages import Kind, Measures, declare_sensor, sensor_kind
from starloop.fsw.devices.file_form import FileForm
from starloop.fsw.devices.registry import Registered
from starloop.fsw.keys import IDENTITY, NonNegative, Quaternion, RateHz
from starloop.fsw.units import ARCSEC

MAX_CLOCK_OFFSET_S: Final = 60.0
ClockOffset = Annotated[float, Field(ge=-MAX_CLOCK_OFFSET_S, le=MAX_CLOCK_OFFSET_S)]
# For each kind of measurement, the base of a stand-in for a plug-in. `kinds` fills it in.
GENERAL_KINDS: Final[dict[str, type["Sensor"]]] = {}


@dataclass(frozen=True)
class Prior:
    """One error of a sensor, in the `unit` of its keys.

    The emulator draws from it unless `true` is stated, and the estimator starts from it.
    """

    mean: tuple[float, ...]
    sigma: tuple[float, ...]
    true: tuple[float, ...] | None
    unit: float
    walk: tuple[float, ...] | float = 0.0
    """The error's random walk per √s, in SI units."""


class SizeKey(NamedTuple):
    """The key of `[[faults]]` that gives a size in a sensor's own quantity."""

    name: str
    unit: float
    label: str


class Sensor(Registered):
    """Keys of every sensor."""

    tag: ClassVar[str] = "type"
    registry: ClassVar[dict[str, Any]] = {}

    measures: ClassVar[Measures]
    unit: ClassVar[str] = ""
    """The SI unit of a measured vector."""
    own_faults: ClassVar[tuple[str, ...]] = ()
    """The kinds of fault that it can have, beside those of every sensor."""
    offset_key: ClassVar[SizeKey] = SizeKey("size_arcsec", ARCSEC, "Size, arcsec")
    limit_key: ClassVar[SizeKey | None] = None
    apid: ClassVar[int] = 0x400
    """The first APID of its packets. Plug-ins share one block, as no two sensors share a place."""
    sees_stars: ClassVar[bool] = False
    file_form: ClassVar[FileForm] = FileForm()
    """How users' files hold it."""

    type: str
    rate_hz: RateHz = 10.0
    """Samples per second."""
    phase_s: NonNegative = 0.0
    """Offset of the sample times from multiples of the period."""
    latency_s: NonNegative = 0.0
    """From a sample's time tag to its delivery."""
    mount: Quaternion = IDENTITY
    """The quaternion from body axes to sensor axes; it is normalised."""
    external: bool = False
    """True: there is no emulator, and the data arrives on `--inbound`."""
    clock_offset_s: ClockOffset = 0.0
    """The known offset of its clock: its time tag less the true time."""
    clock_offset_sigma_s: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The uncertainty of that offset. Above 0 the estimator has a state for it."""
    true_clock_offset_s: ClockOffset | None = None
    """The emulator's offset, in place of a draw."""

    @classmethod
    def message(cls) -> Kind:
        """Its entry in the message table."""
        return sensor_kind(cls.label(), cls.measures, cls.unit)

    @property
    def is_aberrated(self) -> bool:
        """Whether its `q` has stellar aberration in it, for which its `velocity` accounts."""
        return False

    def errors(self) -> dict[str, Prior]:
        """Its errors by name. The emulator and the estimator's state blocks both start here."""
        true = None if self.true_clock_offset_s is None else (self.true_clock_offset_s,)
        prior = Prior((self.clock_offset_s,), (self.clock_offset_sigma_s,), true, 1.0)
        return {"clock_offset": prior}

    def gauss_markov_terms(self) -> list[tuple[Floats, float]]:
        """The 1σ on each axis, in SI units, and the correlation time of each correlated error.

        They turn an attitude sensor, and they change a gyro's bias.
        """
        return []

    def can_have(self, fault_kind: str) -> bool:
        """Whether it can have one of the kinds of fault that only some sensors can."""
        return fault_kind in self.own_faults

    @classmethod
    def on_register(cls) -> None:
        declare_sensor(cls.message())

    @classmethod
    def outline(cls) -> dict[str, str]:
        return {"measures": cls.measures, "unit": cls.unit}

    @classmethod
    def from_outline(cls, outline: Any) -> Any:
        if not isinstance(outline, dict) or str(outline.get("measures")) not in GENERAL_KINDS:
            raise ValueError("plugin: does not say what the sensor measures")

        general: Any = GENERAL_KINDS[outline["measures"]]

        class Outlined(general):  # type: ignore[misc]
            unit: ClassVar[str] = str(outline.get("unit", ""))

        return Outlined
