"""The message table: every topic and field, with its type, unit and meaning.

Validation, MCAP schemas, packet layouts, CSV columns and the manual all derive from it.
Each type of sensor adds its own message, from one of the general shapes here.
"""

import contextlib
import json
import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Final, Literal

from starloop.bus.errors import InputError

Message = dict[str, Any]
Measures = Literal["rate", "attitude", "direction", "vector", "cosine"]

VARIABLE: Final = -1
# A message that comes within this time of when it is due counts as on time.
PROMPT_S: Final = 0.5
NAME_PATTERN: Final = re.compile(r"[^\x00-\x1f\x7f/]{1,64}")

XYZ: Final = ("x", "y", "z")
XYZW: Final = ("x", "y", "z", "w")
MATRIX: Final = tuple(row + column for row in XYZ for column in XYZ)
OFF_DIAGONAL: Final = ("xy", "xz", "yz", "yx", "zx", "zy")

FUSION_REASONS: Final = (
    "fused", "started", "invalid", "outlier", "taste", "stuck", "late", "early", "duplicate",
    "disabled", "covariance", "waiting",
)  # fmt: skip


@dataclass(frozen=True)
class Field:
    """One key of a message: a scalar, or a flat list if it has `parts` or is `variable`."""

    name: str
    type: Literal["float", "int", "bool", "text", "map"]
    unit: str
    meaning: str
    parts: tuple[str, ...] = ()
    variable: bool = False
    optional: bool = False
    choices: tuple[str, ...] = ()
    in_packets: bool = True
    """False for a field that is newer than its topic's packet, whose layout may not change."""
    limits: tuple[float, float] = (-math.inf, math.inf)
    """The lowest and highest value in normal operation. Displays mark any other."""

    @property
    def size(self) -> int:
        """0 for a scalar, the length of a fixed list, or VARIABLE."""
        return VARIABLE if self.variable else len(self.parts)


@dataclass(frozen=True)
class Kind:
    """A topic, or with `named` the family of topics `name/NAME`."""

    name: str
    meaning: str
    own_fields: tuple[Field, ...]
    named: bool = False
    inbound: bool = False
    reproducible: bool = True
    measures: Measures | None = None
    """What a sensor with this message measures; None for any other topic."""

    @cached_property
    def fields(self) -> dict[str, Field]:
        return {field.name: field for field in (*_HEADER, *self.own_fields)}


def real(name: str, unit: str, meaning: str, parts: tuple[str, ...] = (), **how: bool) -> Field:
    return Field(name, "float", unit, meaning, parts, choices=(), limits=Field.limits, **how)


def whole(name: str, meaning: str, **how: bool) -> Field:
    return Field(name, "int", "", meaning, (), choices=(), limits=Field.limits, **how)


def _mishaps(name: str, meaning: str) -> Field:
    return Field(name, "int", "", meaning, limits=(-math.inf, 0))


_HEADER = (real("t", "s", "Time since the epoch"), whole("seq", "Count on this topic, from 0"))
_VALID = Field("valid", "bool", "", "Whether the other fields may be used", limits=(1, math.inf))
_Q = real("q", "", "Attitude, inertial to body", XYZW)
ARRIVAL = real(
    "arrival_t", "s", "When it is delivered, if a fault moves that from t + latency", optional=True
)
INVERSE_COVARIANCE = real(
    "inv_cov", "1/rad^2", "Inverse covariance, sensor axes", MATRIX, optional=True
)


def _attitude_fields(optional: bool) -> tuple[Field, ...]:
    return (
        _VALID,
        _Q,
        real("rate", "rad/s", "Body rate, corrected for gyro errors", XYZ, optional=optional),
        real("bias", "rad/s", "Gyro bias, gyro axes", XYZ, optional=optional),
        real("cov", "rad^2", "Attitude error covariance, body axes", MATRIX, optional=optional),
        real("inv_cov", "1/rad^2", "Inverse of cov", MATRIX, optional=optional),
        real("mode_prob", "", "Weight of each filter", variable=True, optional=optional),
    )


_CALIBRATION = (
    real("bias", "rad/s", "Bias", XYZ),
    real("bias_sigma", "rad/s", "Its 1σ", XYZ),
    real("scale", "", "Scale-factor errors", XYZ),
    real("scale_sigma", "", "Their 1σ; 0 if they are not estimated", XYZ),
    real("misalignment", "rad", "Off-diagonal terms of the gyro matrix", OFF_DIAGONAL),
    real("misalignment_sigma", "rad", "Their 1σ; 0 if they are not estimated", OFF_DIAGONAL),
)

_TABLE = (
    Kind("truth", "The true attitude", (
        _Q,
        real("rate", "rad/s", "Body rate at t", XYZ, optional=True),
    ), inbound=True),
    Kind("environment", "The surroundings, once a second or as an external world sends them", (
        real("position", "m", "From the Earth's centre, inertial axes", XYZ),
        real("sun", "", "Direction of the Sun, inertial axes", XYZ, optional=True),
        Field("eclipse", "bool", "", "Whether the Earth hides the Sun", optional=True),
        real("velocity", "m/s", "Inertial axes", XYZ, optional=True, in_packets=False),
        real("field", "T", "Magnetic field, inertial axes", XYZ, optional=True, in_packets=False),
    ), inbound=True),
    Kind("attitude", "The estimate, one a tick", _attitude_fields(optional=False)),
    Kind("estimate", "The output of an external estimator", (
        *_attitude_fields(optional=True),
        real("arrival_t", "s", f"Set by the run: when it came, if over {PROMPT_S} s after t",
             optional=True, in_packets=False),
    ), named=True, inbound=True),
    Kind("smoothed", "The smoother's estimate", (
        _VALID,
        _Q,
        real("bias", "rad/s", "Gyro bias, gyro axes", XYZ),
        real("cov", "rad^2", "Attitude error covariance, body axes", MATRIX),
    )),
    Kind("innovation", "What the estimator made of one measurement", (
        real("residual", "rad", "Observed minus predicted, sensor axes; a magnetometer's is "
               "divided by the field strength", XYZ),
        real("variance", "rad^2", "Predicted variance of the residual", XYZ),
        # χ² with three degrees of freedom passes this limit once in 10,000.
        Field("nis", "float", "", "Normalised innovation squared", limits=(-math.inf, 21.1)),
        whole("dof", "Its degrees of freedom; 0 if no residual was formed"),
        Field("fused", "bool", "", "Whether it was used"),
        Field("reason", "text", "", "How it was used, or why not", choices=FUSION_REASONS),
    ), named=True),
    Kind("calibration", "The first gyro's estimated errors, once a second", _CALIBRATION),
    Kind("gyro_calibration", "The same for each further gyro", _CALIBRATION, named=True),
    Kind("noise", "The gyro's identified noise, once a second", (
        real("arw", "rad/s^0.5", "Angle random walk"),
        real("arw_bounds", "rad/s^0.5", "Its 3σ bounds", ("low", "high")),
        real("rrw", "rad/s^1.5", "Rate random walk"),
        real("rrw_bounds", "rad/s^1.5", "Its 3σ bounds", ("low", "high")),
        real("scale_walk", "1/s^0.5", "Random walk of the scale factors"),
        real("scale_walk_bounds", "1/s^0.5", "Its 3σ bounds", ("low", "high")),
    )),
    Kind("alignment", "A sensor's estimated misalignment, once a second", (
        real("theta", "rad", "Misalignment, body axes", XYZ),
        real("cov", "rad^2", "Its covariance", MATRIX),
    ), named=True),
    Kind("mag_bias", "The estimated bias of a magnetometer or other vector sensor, once a second", (
        real("bias", "T", "Bias, sensor axes", XYZ),
        real("sigma", "T", "Its 1σ", XYZ),
    ), named=True),
    Kind("scale", "A vector sensor's estimated scale-factor errors, once a second", (
        real("scale", "", "Scale-factor errors, sensor axes", XYZ),
        real("sigma", "", "Their 1σ", XYZ),
    ), named=True),
    Kind("clock_offset", "A sensor's estimated clock offset, once a second", (
        real("offset", "s", "Its time tag less the true time"),
        real("sigma", "s", "The 1σ of that estimate"),
    ), named=True),
    Kind("precision", "A tracker's running precision from TASTE, once a second", (
        real("sigma", "rad", "Estimated noise per star and axis"),
        real("sigma_error", "rad", "The 1σ of that estimate"),
    ), named=True),
    Kind("frame", "What a tracker's camera sees, reduced, at the camera's `preview_hz`", (
        whole("width", "Of the image, in pixels"),
        whole("height", "Of the image, in pixels"),
        whole("columns", "Of the preview"),
        whole("preview", "Brightness from 0 to 127, row by row from the top left", variable=True),
        real("centroids", "", "x and y of each spot, in pixels from the top left corner (2N)",
             variable=True),
        whole("star_ids", "Hipparcos number of each spot; 0 if it has none (N)", variable=True),
        Field("mode", "text", "", "How the stars were sought", choices=("lost", "tracking")),
    ), named=True),
    Kind("consumed", "The inputs that one tick took, in order, for exact replay", (
        Field("fresh", "bool", "", "The first tick of a newly started estimator"),
        whole("sensors", "Place of each sensor in the scenario; -1 for a command", variable=True),
        whole("seqs", "The seq of each input", variable=True),
        real("times", "s", "The t of each input", variable=True),
    )),
    Kind("torque", "The control torque, held until the next one", (
        real("torque", "N m", "Body axes", XYZ),
    ), inbound=True),
    Kind("drive", "What an actuator is told to do, held until the next one", (
        real("value", "", "The torque on a wheel about its axis, in N m, or a magnetorquer's "
               "dipole, in A m²"),
    ), named=True, inbound=True),
    Kind("wheel", "The true state of a wheel, with each `truth`", (
        real("speed", "rad/s", "About its axis, relative to the body"),
        real("momentum", "N m s", "About its axis, relative to inertial space"),
    ), named=True, inbound=True),
    Kind("magnetorquer", "The true state of a magnetorquer, with each `truth`", (
        real("dipole", "A m^2", "Along its axis, just before t"),
    ), named=True, inbound=True),
    Kind("command", "A command; once accepted, its t is when it takes effect", (
        Field("id", "text", "", "The sender's label, text or an integer, repeated in the answer"),
        Field("name", "text", "", "What to do"),
        Field("args", "map", "", "Its arguments", optional=True),
    ), inbound=True, reproducible=False),
    Kind("event", "Something that happened", (
        Field("name", "text", "", "The kind of event"),
        Field("level", "text", "", "How serious it is", choices=("info", "warning", "error")),
        Field("source", "text", "", "The sensor or process that it concerns"),
        Field("text", "text", "", "What happened, in words"),
        Field("id", "text", "", "The id of the command that it answers", optional=True),
        Field("ok", "bool", "", "Whether that command was accepted", optional=True),
        Field("reason", "text", "", "Why it was refused", optional=True),
    ), reproducible=False),
    Kind("health", "The state of one process, about once a second", (
        whole("pid", "Process id"),
        real("rate_hz", "Hz", "Ticks per second of wall time since the last report"),
        real("tick_time", "s", "Mean work per tick since the last report"),
        real("lateness", "s", "Median lateness of a tick since the last report"),
        real("lateness_p99", "s", "Its 99th percentile"),
        real("lateness_max", "s", "Its maximum"),
        _mishaps("overruns", "Ticks more than one period late, in all"),
        _mishaps("lost", "Input messages missing by seq, in all"),
        _mishaps("late", "Input messages too old or too far ahead to use, in all"),
        _mishaps("malformed", "Input messages dropped as malformed, in all"),
        _mishaps("limited", "Input messages dropped by the rate limit, in all"),
    ), named=True, reproducible=False),
    Kind("clock", "The time of the run", (
        real("speed", "", "Run time per wall time; 0 in lockstep"),
        Field("paused", "bool", "", "Whether time stands still at t"),
        real("wall_t0", "s", "Unix time of t = 0, except in lockstep", optional=True),
    ), reproducible=False),
    Kind("ack", "A lockstep participant has sent all that it has for step t", (),
         named=True, inbound=True, reproducible=False),
    Kind("scenario", "The resolved scenario, every few seconds, for displays that join late", (
        Field("json", "text", "", "The scenario as JSON"),
        Field("replay", "map", "", "In a replay, its start and end times", optional=True),
        Field("conditions", "map", "", "In a run, the `events` of the alarms and faults that "
              "stand, and the sensors that are switched `off`", optional=True),
        Field("history", "text", "", "In a replay, the address at which the console asks for the "
              "messages before the present time", optional=True),
    ), reproducible=False),
)  # fmt: skip

KINDS: Final = {kind.name: kind for kind in _TABLE}


def sensor_kind(
    name: str, measures: Measures, unit: str = "", meaning: str = "", fields: tuple[Field, ...] = ()
) -> Kind:
    """The message of a type of sensor. `fields` follow the measurement, in place of the usual."""
    obs = real("obs", unit, "As observed, sensor axes", XYZ)
    ref = real("ref", unit, "As modelled, inertial axes", XYZ, optional=True)
    channels = real(
        "channels", "rad/s", "The mean rate along each of `channel_axes`",
        variable=True, optional=True, in_packets=False,
    )  # fmt: skip
    shapes = {
        "rate": ("A gyro sample", (
            real("dt", "s", "Length of the interval that ends at t"),
            real("rate", "rad/s", "Mean rate over that interval, sensor axes", XYZ),
        ), (ARRIVAL, channels)),
        "attitude": ("A measured attitude", (
            real("q", "", "Attitude, inertial to sensor", XYZW),
        ), (INVERSE_COVARIANCE, ARRIVAL)),
        "direction": ("A measured direction", (obs, ref), (ARRIVAL,)),
        "vector": ("A measured vector", (obs, ref), (ARRIVAL,)),
        "cosine": ("A measured cosine", (
            real("cosine", "", "Between the sensor's +z axis and the direction"), ref,
        ), (ARRIVAL,)),
    }  # fmt: skip
    usual_meaning, measurement, usual = shapes[measures]
    own_fields = (_VALID, *measurement, *(fields or usual))
    return Kind(name, meaning or usual_meaning, own_fields, True, True, measures=measures)


def declare_sensor(kind: Kind) -> None:
    """Add a sensor's message to the table."""
    if kind.name in KINDS and not KINDS[kind.name].measures:
        raise InputError(f"'{kind.name}' is the name of a topic, so it cannot be a type of sensor")
    KINDS[kind.name] = kind


def declare_recorded_sensors(scenario_json: str) -> None:
    """Add the messages of a recorded scenario's plug-ins, so that they can be read without them."""
    with contextlib.suppress(ValueError, TypeError, KeyError, AttributeError, RecursionError):
        for sensor in json.loads(scenario_json)["sensors"].values():
            if "plugin" in sensor and sensor["type"] not in KINDS:
                declare_sensor(sensor_kind(sensor["type"], **sensor["plugin"]))


def measured_by(topic: str) -> Measures | None:
    """What the sensor behind a topic or a family measures; None if it is not a sensor's."""
    kind = KINDS.get(topic.partition("/")[0])
    return kind.measures if kind else None


def kind_of(topic: str) -> Kind | None:
    """The table's entry for a topic, or None if there is no such topic."""
    family, slash, name = topic.partition("/")
    kind = KINDS.get(family)
    if kind is None or kind.named != bool(slash):
        return None
    return kind if not slash or NAME_PATTERN.fullmatch(name) else None


def json_schema(kind: Kind) -> dict[str, Any]:
    """The JSON Schema of one kind of message, as recordings carry it."""
    names = {"float": "number", "int": "integer", "bool": "boolean", "text": "string"}
    properties = {}
    for field in kind.fields.values():
        schema: dict[str, Any] = {"type": names.get(field.type, "object")}
        if field.size:
            schema = {"type": "array", "items": schema}
        unit = f" [{field.unit}]" if field.unit else ""
        properties[field.name] = {**schema, "description": field.meaning + unit}
    return {"title": kind.name, "type": "object", "properties": properties}
