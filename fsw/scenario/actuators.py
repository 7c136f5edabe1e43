"""The `[actuators.NAME]` tables."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from starloop.fsw.keys import Direction, NonNegative, Number, Positive, Table, Vector


class Wheel(Table):
    """`type = "wheel"`: a balanced reaction wheel. `drive/NAME` is its motor's torque."""

    own_faults: ClassVar[tuple[str, ...]] = ("dropout", "stuck", "gain_step", "friction")

    type: Literal["wheel"] = "wheel"
    axis: Direction = (0.0, 0.0, 1.0)
    """The spin axis, in body axes; it is normalised."""
    max_torque_nm: Positive = 0.002
    """The drive is clipped to this."""
    max_momentum_nms: Positive = 0.03
    """The motor takes the wheel no further than this."""
    max_speed_rpm: Annotated[float, Field(ge=1, le=1e6)] = 6000.0
    """The speed at that momentum, which gives the wheel's inertia."""
    initial_momentum_nms: Number = 0.0
    """The momentum at the start."""
    coulomb_friction_nm: NonNegative = 0.0
    """The friction that does not depend on the speed. It also holds a wheel at rest."""
    viscous_friction_nm_per_rpm: NonNegative = 0.0
    """The friction that grows with the speed."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if abs(self.initial_momentum_nms) > self.max_momentum_nms:
            raise ValueError("initial_momentum_nms is beyond max_momentum_nms")
        return self


class Magnetorquer(Table):
    """`type = "magnetorquer"`: a torque rod or coil. `drive/NAME` is its dipole."""

    own_faults: ClassVar[tuple[str, ...]] = ("dropout", "stuck", "gain_step")

    type: Literal["magnetorquer"] = "magnetorquer"
    axis: Direction = (0.0, 0.0, 1.0)
    """The direction of a positive dipole, in body axes; it is normalised."""
    max_dipole_am2: Positive = 0.2
    """The drive is clipped to this."""
    stray_field_nt_per_am2: dict[str, Vector] = {}
    """Its field at each named magnetometer, in that sensor's axes: `{ mag = [900, 0, -300] }`."""


Actuator = Annotated[Wheel | Magnetorquer, Field(discriminator="type")]
