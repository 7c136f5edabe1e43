"""Coarse Sun sensors: photodiodes, and the direction that they give together."""

from dataclasses import replace
from typing import Annotated, Any, ClassVar, Final, Self

import numpy as np
from pydantic import Field, model_validator

from starloop.bus import messages
from starloop.bus.batch import Floats
from starloop.fsw.devices.file_form import FileForm
from starloop.fsw.devices.kinds import DirectionSensor, Environment
from starloop.fsw.devices.registry import register
from starloop.fsw.keys import Direction, Positive, Probability

_FACES: Final = [
    tuple(sign * (k == axis) + 0.0 for k in range(3)) for axis in range(3) for sign in (1, -1)
]
# In low orbit the Earth's light turns the direction by up to half the albedo, in radians.
_TURN_PER_ALBEDO, _ALBEDO_TAU_S = 0.35, 1000.0


@register
class Photodiodes(DirectionSensor):
    """`type = "photodiodes"`: coarse Sun sensors, which also see the Earth's light."""

    apid: ClassVar[int] = 0x5C0
    needs_orbit: ClassVar[bool] = False
    file_form: ClassVar[FileForm] = FileForm("three axes of the Sun's direction", "obs")

    type: str = "photodiodes"
    normals: Annotated[list[Direction], Field(min_length=3, max_length=32)] = _FACES
    """Where each photodiode looks, in the sensor's axes; by default from the faces of a cube."""
    sigma_arcsec: Positive = 1800.0
    """Noise per axis of the direction, when it comes from the faces of a cube."""
    albedo: Probability = 0.3
    """The share of sunlight that the Earth reflects. The estimator allows for its error."""
    threshold: Probability = 0.1
    """A photodiode with none opposite counts only above this share of the full Sun."""

    @classmethod
    def message(cls) -> messages.Kind:
        cosines = messages.real(
            "cosines", "", "What each photodiode reads; the Sun along its normal gives 1",
            variable=True, optional=True,
        )  # fmt: skip
        return replace(
            super().message(),
            meaning="The direction of the Sun, from coarse Sun sensors",
            own_fields=(*super().message().own_fields, cosines),
        )

    def reference(self, environment: Environment) -> Floats:
        return environment.sun

    def visible(self, environment: Environment, value: Floats) -> Any:
        return ~environment.eclipse

    def gauss_markov_terms(self) -> list[tuple[Floats, float]]:
        albedo = np.full(3, _TURN_PER_ALBEDO * self.albedo), _ALBEDO_TAU_S
        terms = super().gauss_markov_terms()
        return [*terms, albedo] if self.albedo > 0 else terms

    @model_validator(mode="after")
    def _check(self) -> Self:
        if np.linalg.matrix_rank(self.normals) < 3:
            raise ValueError("normals lie in one plane, so they give no direction")
        return self
