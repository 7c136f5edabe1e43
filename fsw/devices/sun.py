"""The Sun sensor."""

import math
from typing import Annotated, Any, ClassVar

from pydantic import Field

from starloop.bus.batch import Floats
from starloop.bus.messages import Kind, sensor_kind
from starloop.fsw.devices.file_form import FileForm
from starloop.fsw.devices.kinds import DirectionSensor, Environment
from starloop.fsw.devices.registry import register
from starloop.fsw.units import DEG


@register
class Sun(DirectionSensor):
    """`type = "sun"`: looks along its +z. With an `[orbit]` it is blind in eclipse."""

    apid: ClassVar[int] = 0x100
    needs_orbit: ClassVar[bool] = False
    file_form: ClassVar[FileForm] = FileForm(
        "three axes of a Sun sensor", "s css fss obs", sensor_names="css fss dss"
    )

    type: str = "sun"
    fov_deg: Annotated[float, Field(gt=0, le=360)] = 360.0
    """Full angle of the conical field of view."""

    @classmethod
    def message(cls) -> Kind:
        return sensor_kind(cls.label(), cls.measures, meaning="The direction of the Sun")

    def reference(self, environment: Environment) -> Floats:
        return environment.sun

    def visible(self, environment: Environment, value: Floats) -> Any:
        edge = math.cos(self.fov_deg * DEG / 2) if self.fov_deg < 360 else -math.inf
        return ~environment.eclipse & (value[:, 2] >= edge)
