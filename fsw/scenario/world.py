"""The `[orbit]` and `[world]` tables."""

from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from starloop.fsw.keys import (
    IDENTITY,
    ZERO,
    Direction,
    Matrix,
    Number,
    Positive,
    PositivePerAxis,
    Quaternion,
    RateHz,
    SigmaPerAxis,
    Table,
    Vector,
)
from starloop.fsw.scenario.tle import checked, epoch_of, tidied


class Orbit(Table):
    """`[orbit]`: SGP4 mean elements at the epoch, or a two-line element set."""

    tle: Annotated[list[str], BeforeValidator(tidied), AfterValidator(checked)] | None = None
    """The two lines, in place of the keys below. Their epoch is the default for `epoch`."""
    altitude_km: Annotated[float, Field(ge=120, le=400_000)] = 550.0
    """Semi-major axis less the Earth's radius."""
    eccentricity: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """Eccentricity."""
    inclination_deg: Annotated[float, Field(ge=0, le=180)] = 97.6
    """Inclination to the true equator of date."""
    raan_deg: Number = 0.0
    """Right ascension of the ascending node, from the equinox of date (TEME), not of J2000."""
    ltan_h: Annotated[float, Field(ge=0, le=24)] | None = None
    """Mean local time of the ascending node, in place of `raan_deg`: 10.5 is 10:30."""
    arg_perigee_deg: Number = 0.0
    """Argument of perigee."""
    mean_anomaly_deg: Number = 0.0
    """Mean anomaly."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.ltan_h is not None and (self.raan_deg or self.tle):
            raise ValueError("ltan_h gives the node, so leave raan_deg and tle out")
        return self

    def idle_keys(self) -> dict[str, str]:
        elements = [key for key in Orbit.model_fields if key != "tle"]
        return self._changed(elements if self.tle else [], "an orbit without tle")

    @property
    def tle_epoch(self) -> datetime | None:
        return epoch_of(self.tle) if self.tle else None


class Hold(Table):
    """`mode = "hold"`: stand still in inertial space."""

    mode: Literal["hold"] = "hold"
    duration_s: Annotated[float, Field(ge=0.01)] | None = None
    """How long it lasts. The last segment goes on for ever, unless the profile repeats."""
    transition_s: Positive = 10.0
    """Time taken to blend in from the motion before."""


class Nadir(Table):
    """`mode = "nadir"`: +z to the Earth's centre, +x ahead."""

    mode: Literal["nadir"] = "nadir"
    duration_s: Annotated[float, Field(ge=0.01)] | None = None
    """How long it lasts."""
    transition_s: Positive = 120.0
    """Time taken to turn to it from the motion before."""
    axis: Direction = (1.0, 0.0, 0.0)
    """The body axis of an offset from nadir pointing; by default the roll axis."""
    angle_deg: Number = 0.0
    """The angle of that offset."""


class Spin(Table):
    """`mode = "spin"`: turn at a constant body rate."""

    mode: Literal["spin"] = "spin"
    duration_s: Annotated[float, Field(ge=0.01)] | None = None
    """How long it lasts."""
    transition_s: Positive = 10.0
    """Time taken to spin up."""
    rate_deg_per_s: Vector = (0.0, 0.0, 1.0)
    """The body rate."""


class Slew(Table):
    """`mode = "slew"`: a minimum-jerk turn that ends at rest. Peak rate: 1.875 angle / duration."""

    mode: Literal["slew"] = "slew"
    duration_s: Annotated[float, Field(ge=0.01)] = 60.0
    """How long it takes."""
    axis: Direction = (0.0, 0.0, 1.0)
    """The axis, in body axes."""
    angle_deg: Number = 30.0
    """The angle."""
    q: Quaternion | None = None
    """The attitude to reach, in place of `axis` and `angle_deg`."""

    def idle_keys(self) -> dict[str, str]:
        return self._changed(["axis", "angle_deg"] if self.q else [], "a slew without q")


Segment = Hold | Nadir | Spin | Slew


class Drag(Table):
    """`[world.drag]`: the air's torque on a box."""

    area_m2: SigmaPerAxis
    """The area seen along the body's x, y and z."""
    centre_m: Vector
    """The centre of pressure, from the centre of mass, in body axes."""
    coefficient: Positive = 2.2
    """The drag coefficient."""
    density_kg_per_m3: Positive | None = None
    """A constant density, in place of the exponential atmosphere."""


class World(Table):
    """`[world]`: the true attitude."""

    rate_hz: RateHz | None = None
    """Rate of `truth`; by default the highest of the estimator's and the gyros'."""
    external: bool = False
    """True: `truth` arrives on `--inbound`."""
    initial_q: Quaternion | Literal["random"] = IDENTITY
    """The attitude at the start, or `"random"` to draw it from the seed."""
    profile: list[Annotated[Segment, Field(discriminator="mode")]] = []
    """`[[world.profile]]` segments, in order. With none, the attitude is held."""
    repeat: bool = False
    """Start the profile again when it ends."""
    dynamics: Literal["profile", "rigid_body"] = "profile"
    """`rigid_body`: Euler's equations, driven by `torque` and actuators, and their default."""
    inertia_kg_m2: PositivePerAxis | Matrix = (10.0, 12.0, 8.0)
    """A rigid body's principal moments, or its 3×3 inertia matrix, without wheels' spin."""
    initial_rate_deg_per_s: Vector = ZERO
    """A rigid body's rate at the start."""
    gravity_gradient: bool = True
    """Whether a rigid body feels the gravity-gradient torque."""
    max_torque_nm: Positive = 10.0
    """Each axis of `torque` is clipped to this."""
    residual_dipole_am2: Vector = ZERO
    """A rigid body's own magnetic dipole, in body axes."""
    drag: Drag | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        timed = self.profile if self.repeat else self.profile[:-1]
        for index, segment in enumerate(timed):
            if segment.duration_s is None:
                raise ValueError(f"profile[{index}] needs duration_s, as a segment follows it")
        if self.dynamics == "rigid_body" and self.profile:
            raise ValueError("a rigid body follows its torque, so it takes no profile")
        if self.dynamics == "profile" and (self.drag or any(self.residual_dipole_am2)):
            raise ValueError('drag and residual_dipole_am2 need dynamics = "rigid_body"')
        if not _positive_definite(self.inertia_matrix):
            raise ValueError("inertia_kg_m2 must be symmetric and positive definite")
        return self

    def idle_keys(self) -> dict[str, str]:
        if self.dynamics == "rigid_body":
            return self._changed(["repeat"], "a profile")
        of_body = ["inertia_kg_m2", "initial_rate_deg_per_s", "gravity_gradient", "max_torque_nm"]
        idle = self._changed(of_body, 'dynamics = "rigid_body"')
        return idle | self._changed([] if self.profile else ["repeat"], "a profile")

    @property
    def inertia_matrix(self) -> list[list[float]]:
        rows: tuple[float | tuple[float, ...], ...] = self.inertia_kg_m2
        return [
            list(row) if isinstance(row, tuple) else [row * (i == j) for j in range(3)]
            for i, row in enumerate(rows)
        ]


def _positive_definite(matrix: list[list[float]]) -> bool:
    (a, b, c), (d, e, f), (g, h, i) = matrix
    determinant = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
    return (b, c, f) == (d, g, h) and min(a, a * e - b * d, determinant) > 0
