"""The scenario as a whole, and its `[estimator]` table."""

from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta
from typing import Annotated, Any, Final, Literal, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

from starloop.bus.errors import suggest
from starloop.bus.messages import NAME_PATTERN
from starloop.bus.recording import Header
from starloop.fsw.devices.faults import Fault
from starloop.fsw.devices.gyro import Gyro
from starloop.fsw.devices.kinds import AttitudeSensor, measures_rate
from starloop.fsw.devices.sensor import Sensor
from starloop.fsw.keys import Matrix, NonNegative, Positive, RateHz, Table
from starloop.fsw.scenario.actuators import Actuator, Magnetorquer
from starloop.fsw.scenario.checks import Check
from starloop.fsw.scenario.data import DataFile
from starloop.fsw.scenario.world import Orbit, World

DEFAULT_EPOCH: Final = datetime(2026, 3, 20, 12, tzinfo=UTC)
MAX_SENSORS: Final = 64
MAX_ACTUATORS: Final = 64
RESERVED_NAMES: Final = ("world", "truth", "estimator", "logger", "launcher", "starloop")


def _utc(value: Any) -> datetime:
    if type(value) is date:
        value = value.isoformat()
    try:
        moment = value if isinstance(value, datetime) else datetime.fromisoformat(value)
    except (TypeError, ValueError):
        raise ValueError('must be a UTC time such as "2026-03-20T12:00:00Z"') from None
    if not 1970 <= moment.year < 2100:
        raise ValueError("must be between 1970 and 2099")
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


class Estimator(Table):
    """`[estimator]`."""

    kind: Literal["mekf6", "mekf9", "mekf15", "mmae", "imm"] = "imm"
    """A Kalman filter of 6, 9 or 15 states, or a bank of all three."""
    rate_hz: RateHz = 100.0
    """Ticks per second."""
    max_delay_s: Annotated[float, Field(ge=0, le=60)] = 0.5
    """The age of the oldest measurement that is still fused."""
    gyro: str | None = None
    """Use this gyro alone, and only record the others. By default all are used."""
    identify_noise: bool = False
    """Estimate the gyro's noise levels on line."""
    align: bool = False
    """Estimate the misalignment of each sensor that has a `misalignment_sigma_arcsec`."""
    correct_aberration: bool = True
    """Take stellar aberration out of the frames of each tracker that has `aberration`."""
    mixing: Literal["states", "outputs"] = "states"
    """Whether `imm` mixes its filters' states, or only blends their outputs."""
    mean_stay_s: Positive = 5000.0
    """How long `imm` expects one filter to remain the right one."""
    transition: Literal["paper"] | Matrix | None = None
    """A transition matrix per measurement in place of that; `"paper"` is Lam and Crassidis's."""
    gate_false_alarm: Annotated[float, Field(ge=0, lt=1)] = 1e-6
    """Chance that a good measurement is rejected, for its residual or its stars' χ². 0: no gate."""
    integrity_false_alarm: Annotated[float, Field(ge=0, le=1e-3)] = 1e-10
    """Chance per sample that one test for `inconsistent` fails on good data. 0: no such tests."""
    lost_after_s: Positive = 1.0
    """Restart from the sensors after rejecting all of them for this long."""
    valid_sigma_deg: Positive = 10.0
    """`attitude` is valid only while the root of the trace of `cov` is below this."""
    angular_accel_deg_per_s2: NonNegative = 1e-3
    """Unforeseen angular acceleration (1σ), by which `cov` grows while the rate is held."""
    grace_s: NonNegative | None = None
    """How long a real-time tick waits for its gyro sample; by default a period, at least 5 ms."""

    def idle_keys(self) -> dict[str, str]:
        if self.kind != "imm":
            return self._changed(["mixing", "mean_stay_s", "transition"], 'kind = "imm"')
        return self._changed(["mean_stay_s"] if self.transition else [], "no transition")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if isinstance(self.transition, tuple):
            for row in self.transition:
                if min(row) < 0 or abs(sum(row) - 1) > 0.01:
                    raise ValueError("each row of transition must be probabilities that sum to 1")
        return self


class Estimate(Table):
    """`[estimates.NAME]`: an external estimator, which sends `estimate/NAME`."""

    rate_hz: RateHz | None = None
    """Estimates per second that are due from it; by default its usual rate."""
    latency_s: NonNegative = 0.0
    """From an estimate's time tag to its delivery. None is due for this last stretch of a run."""


class Scenario(Table):
    """The top level."""

    epoch: Annotated[datetime, BeforeValidator(_utc)] | None = None
    """The UTC time of t = 0; by default that of imported data or a TLE, or 2026-03-20T12:00Z."""
    duration_s: Annotated[float, Field(gt=0, le=1e9)] = 600.0
    """Length of a run."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1
    """Seeds every noise source."""
    participants: list[str] = []
    """External programs beside sensors and truth for whose `ack/NAME` lockstep waits."""
    silence_s: Positive | None = None
    """In real time, a participant is silent after this long; by default 1 s, or three periods."""
    on_silence: Literal["hold", "zero"] = "hold"
    """Whether the last `torque` or `drive/NAME` of a silent participant is held, or set to zero."""
    estimator: Estimator = Estimator()
    estimates: dict[str, Estimate] = {}
    orbit: Orbit | None = None
    world: World = World()
    sensors: dict[str, SerializeAsAny[Sensor]] = {}
    actuators: dict[str, Actuator] = {}
    data: dict[str, DataFile] = {}
    faults: list[SerializeAsAny[Fault]] = []
    checks: list[Check] = []

    @property
    def start(self) -> datetime:
        tle_epoch = self.orbit.tle_epoch if self.orbit else None
        return self.epoch or (tle_epoch if tle_epoch and tle_epoch.year >= 1970 else DEFAULT_EPOCH)

    @property
    def gyros(self) -> dict[str, Gyro]:
        """The gyros that the estimator uses."""
        gyros = {n: s for n, s in self.sensors.items() if measures_rate(s)}
        return {n: s for n, s in gyros.items() if self.estimator.gyro in (None, "", n)}

    @property
    def gyro_name(self) -> str | None:
        """The first of them, whose bias and calibration are those without a name."""
        return self.estimator.gyro or next(iter(self.gyros), None)

    @property
    def attitude_sensors(self) -> dict[str, AttitudeSensor]:
        return {n: s for n, s in self.sensors.items() if isinstance(s, AttitudeSensor)}

    @property
    def truth_rate_hz(self) -> float:
        gyros = (sensor.rate_hz for sensor in self.sensors.values() if measures_rate(sensor))
        return self.world.rate_hz or max([self.estimator.rate_hz, *gyros])

    def topic(self, name: str) -> str:
        """That of a sensor's samples, or of an actuator's state."""
        return f"{(self.sensors.get(name) or self.actuators[name]).type}/{name}"

    def stray_fields(self, sensor: str) -> dict[str, tuple[float, ...]]:
        """The topic of each magnetorquer that a sensor feels, and its field in nT for each A m²."""
        return {
            self.topic(name): actuator.stray_field_nt_per_am2[sensor]
            for name, actuator in self.actuators.items()
            if isinstance(actuator, Magnetorquer) and sensor in actuator.stray_field_nt_per_am2
        }

    def emulator_inputs(self, sensor: str) -> tuple[str, ...]:
        supplied = ["environment"] * (self.world.external and sensor in self.attitude_sensors)
        return "command", "truth", *supplied, *self.stray_fields(sensor)

    def idle_key_warnings(self) -> list[str]:
        """What has no effect on a simulation. Imported or external data may need such keys."""
        tables: dict[str, Table] = {"estimator": self.estimator, "orbit": self.orbit or Orbit()}
        tables |= {f"sensors.{n}": s for n, s in self.sensors.items() if not s.external}
        tables |= {f"faults[{index}]": fault for index, fault in enumerate(self.faults)}
        tables |= {f"checks[{index}]": check for index, check in enumerate(self.checks)}
        if not self.world.external:
            tables["world"] = self.world
            tables |= {f"world.profile[{i}]": part for i, part in enumerate(self.world.profile)}
        texts = [
            f"{name}.{key} has no effect here; it needs {need}"
            for name, table in tables.items()
            for key, need in self.idle_keys_of(table).items()
        ]
        return [*texts, *self._idle_faults()]

    def idle_keys_of(self, table: Table) -> dict[str, str]:
        """A fault's keys depend on the device that has it."""
        if isinstance(table, Fault):
            return table.idle_keys(self.sensors.get(table.sensor))
        return table.idle_keys()

    def _idle_faults(self) -> Iterator[str]:
        for name in dict.fromkeys(fault.sensor for fault in self.faults):
            if self.sensors.get(name, self.world).external:
                yield f"{name} is external: its faults happen only in `starloop component`"
        late = [i for i, fault in enumerate(self.faults) if fault.start_s > self.duration_s]
        if late:
            others = f" and {len(late) - 1} more faults" if late[1:] else ""
            yield f"the run ends before faults[{late[0]}]{others} can start"

    def to_json(self) -> str:
        return self.model_dump_json(exclude_none=True)

    def header(self) -> Header:
        """The header of a recording of this scenario."""
        microseconds = (self.start - datetime.fromtimestamp(0, UTC)) // timedelta(microseconds=1)
        return Header(self.to_json(), self.seed, microseconds * 1000)

    def check_sensor(self, name: str, or_actuator: bool = False) -> None:
        if name not in (known := [*self.sensors, *(self.actuators if or_actuator else ())]):
            raise ValueError(f"there is no sensor '{name}'; {suggest(name, known)}")

    def check_fault(self, fault: Fault) -> None:
        """Raise ValueError unless this scenario can have the fault."""
        if actuator := self.actuators.get(fault.sensor):
            if fault.kind not in actuator.own_faults:
                raise ValueError(
                    f"the {actuator.type} '{fault.sensor}' cannot have the fault '{fault.kind}'; "
                    f"choose from {', '.join(actuator.own_faults)}"
                )
            return
        self.check_sensor(fault.sensor, or_actuator=True)
        sensor = self.sensors[fault.sensor]
        if not fault.fits(sensor):
            raise ValueError(
                f"the {sensor.type} sensor '{fault.sensor}' cannot have the fault '{fault.kind}'"
            )

    @model_validator(mode="before")
    @classmethod
    def _default_dynamics(cls, values: Any) -> Any:
        """Actuators make the body a rigid one, unless the scenario says otherwise."""
        if isinstance(values, dict) and values.get("actuators"):
            world = values.get("world", {})
            if isinstance(world, dict) and not world.get("profile"):
                return values | {"world": {"dynamics": "rigid_body"} | world}
        return values

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_sensors()
        self._check_actuators()
        for name in self.data:
            if name not in (known := [*self.sensors, "truth"]):
                raise ValueError(f"data.{name}: there is no such sensor; {suggest(name, known)}")
        for table, entries in (("faults", self.faults), ("checks", self.checks)):
            for index, entry in enumerate(entries):
                try:
                    if isinstance(entry, Fault):
                        self.check_fault(entry)
                    elif isinstance(entry, Check) and entry.sensor is not None:
                        self.check_sensor(entry.sensor, entry.metric.startswith("wheel"))
                except ValueError as error:
                    raise ValueError(f"{table}[{index}]: {error}") from None
        return self

    def _check_sensors(self) -> None:
        for table in ("sensors", "actuators", "participants", "estimates"):
            for name in getattr(self, table):
                if name in RESERVED_NAMES or not NAME_PATTERN.fullmatch(name):
                    raise ValueError(
                        f"{table}: {name!r} cannot be a name; use 1 to 64 characters without '/', "
                        f"other than {', '.join(RESERVED_NAMES)}"
                    )
        if not self.attitude_sensors:
            raise ValueError("sensors: there is no attitude sensor; add a tracker, sun or mag")
        if len(self.sensors) > MAX_SENSORS:
            raise ValueError(f"sensors: at most {MAX_SENSORS} are supported")
        if self.gyro_name and not measures_rate(self.sensors.get(self.gyro_name)):
            raise ValueError(f"estimator.gyro: there is no gyro '{self.gyro_name}'")

    def _check_actuators(self) -> None:
        if len(self.actuators) > MAX_ACTUATORS:
            raise ValueError(f"actuators: at most {MAX_ACTUATORS} are supported")
        if self.actuators and self.world.dynamics == "profile" and not self.world.external:
            raise ValueError(
                'actuators: a prescribed attitude ignores them; use world.dynamics = "rigid_body" '
                "and no profile"
            )
        magnetometers = [name for name, sensor in self.sensors.items() if sensor.unit == "T"]
        for name, actuator in self.actuators.items():
            if name in self.sensors:
                raise ValueError(f"actuators.{name}: a sensor has the same name")
            for sensor in getattr(actuator, "stray_field_nt_per_am2", ()):
                if sensor not in magnetometers:
                    raise ValueError(
                        f"actuators.{name}.stray_field_nt_per_am2: there is no magnetometer "
                        f"'{sensor}'; {suggest(sensor, magnetometers)}"
                    )
