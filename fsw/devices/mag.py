"""The three-axis magnetometer."""

from typing import ClassVar

from starloop.bus.batch import Floats
from starloop.bus.messages import Kind, sensor_kind
from starloop.fsw.devices.file_form import FileForm
from starloop.fsw.devices.kinds import Environment, ScaledSensor
from starloop.fsw.devices.registry import register
from starloop.fsw.devices.sensor import Prior, SizeKey
from starloop.fsw.keys import ZERO, PerAxis, Positive, SigmaPerAxis
from starloop.fsw.units import NT


@register
class Mag(ScaledSensor):
    """`type = "mag"`: a three-axis magnetometer in the IGRF field."""

    unit: ClassVar[str] = "T"
    noise_key: ClassVar[str] = "sigma_nt"
    longest: ClassVar[float] = 0.01
    typical: ClassVar[float] = 4e-5
    own_faults: ClassVar[tuple[str, ...]] = ("scale_step", "saturation")
    offset_key: ClassVar[SizeKey] = SizeKey("size_nt", NT, "Size, nT")
    limit_key: ClassVar[SizeKey] = SizeKey("limit_nt", NT, "Limit, nT")
    apid: ClassVar[int] = 0x140
    file_form: ClassVar[FileForm] = FileForm(
        "three axes of a magnetometer",
        "b m magnetic magnetometer field mtm tam obs",
        sensor_names="magnetometer mtm tam",
        units=("nT", "uT", "T", "G", "mG", "mT"),
        # The field in low orbit is 18 to 65 µT, a span that no two of these units share.
        lengths=(1.2e-5, 8e-5),
        lengths_of="the Earth's field in low orbit",
    )

    type: str = "mag"
    sigma_nt: Positive = 100.0
    """Noise per axis."""
    bias_nt: PerAxis = ZERO
    """The known bias."""
    bias_sigma_nt: SigmaPerAxis = ZERO
    """Uncertainty (1σ) of the bias. Above 0 the estimator has states for it."""
    true_bias_nt: PerAxis | None = None
    """The emulator's bias, in place of a draw."""

    @classmethod
    def message(cls) -> Kind:
        return sensor_kind(cls.label(), cls.measures, cls.unit, "The magnetic field")

    @property
    def noise(self) -> float:
        return self.sigma_nt * NT

    @property
    def shown_unit(self) -> tuple[str, float]:
        return "nT", NT

    def errors(self) -> dict[str, Prior]:
        bias = Prior(self.bias_nt, self.bias_sigma_nt, self.true_bias_nt, NT)
        return super().errors() | {"bias": bias}

    def reference(self, environment: Environment) -> Floats:
        return environment.field
