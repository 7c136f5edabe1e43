"""The `[data.NAME]` tables: how `starloop import` reads the file of a sensor, or of `truth`."""

import codecs
import re
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from starloop.fsw.keys import Direction, Number, Positive, Table


def _encoding(name: str) -> str:
    try:
        b"0".decode(name, "ignore")
    except (LookupError, ValueError):
        raise ValueError(f"'{name}' is not a text encoding; one is \"cp1251\"") from None
    return codecs.lookup(name).name


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _iso(value: Any) -> Any:
    return value.isoformat() if isinstance(value, date) else value


def _lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _sequence(value: Any) -> str:
    digits = re.sub(r"[ ,-]", "", str(value)).lower().translate(str.maketrans("xyz", "123"))
    if not re.fullmatch(r"([123])(?!\1)([123])(?!\2)[123]", digits):
        raise ValueError(f"'{value}' is not an Euler sequence, such as 321, 313 or \"ZYX\"")
    return digits


def _text(value: Any) -> Any:
    return str(value) if type(value) is int else value


TimeFormat = Literal["text", "unix", "gps", "j2000", "mjd", "jd", "excel", "datenum", "elapsed"]
AttitudeForm = Literal["quaternion", "matrix", "mrp", "gibbs", "rotation_vector", "euler"]
QuaternionDirection = Literal["inertial_to_sensor", "sensor_to_inertial"]
Line = Annotated[int, Field(ge=1)]
Column = str | Annotated[int, Field(ge=1)]
Channels = Annotated[list[Direction], Field(min_length=3, max_length=16)]
TimeScale = Annotated[Literal["utc", "tai", "gps", "tt"], BeforeValidator(_lower)]


class Columns(Table):
    """`[data.NAME.columns]`: columns by name, or by number from 1, where usual names fail."""

    time: Annotated[list[Column], BeforeValidator(_listed), Field(min_length=1)] | None = None
    """The time; or a date and a clock time, a GPS week and its seconds, or year to second."""
    values: Annotated[list[Column], BeforeValidator(_listed), Field(min_length=1)] | None = None
    """The attitude, the vector or the gyro's channels. One name may stand for an array."""
    ref: (
        Annotated[list[Column], BeforeValidator(_listed), Field(min_length=1, max_length=3)] | None
    ) = None
    """The inertial reference vector of a Sun sensor, magnetometer or star."""
    valid: Column | None = None
    """The validity flag; `""` to use none."""
    channel: Column | None = None
    """The gyro channel that a row belongs to."""


class DataFile(Table):
    """`[data.NAME]`: what the file of `--data NAME=FILE` does not say, or says wrongly."""

    table: Annotated[str, BeforeValidator(_text)] | None = None
    """The sheet, FITS extension, group or topic to read; in an AEM, the spacecraft or frame."""
    columns: Columns = Columns()
    header_line: Annotated[int, Field(ge=0)] | None = None
    """The line that names the columns, below a block of metadata; 0 if there is none."""
    lines: Annotated[list[Line], Field(min_length=2, max_length=2)] | None = None
    """The first and the last line to read, or row of a binary file."""
    partial: bool = False
    """Read what is left of a log that is cut short or damaged."""
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    """The text encoding; by default UTF-8, UTF-16 or Windows-1252, by content."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    valid_values: list[str | int | bool] | None = None
    """The values of the validity column that mean valid."""
    time_format: TimeFormat | None = None
    """Dates as text, or what a numeric time counts from."""
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = None
    """The unit of a numeric time."""
    time_scale: TimeScale | None = None
    """The scale of the times."""
    start: Annotated[str, BeforeValidator(_iso)] | None = None
    """The date and time, on that scale, that elapsed times count from; by default `epoch`."""
    period_s: Annotated[float, Field(ge=1e-6, le=1e6)] | None = None
    """The time between rows, for a file without times. The first row is at `start`."""
    time_file: str | None = None
    """A text file with the time of each row. It is looked for beside the data first."""
    date_order: Literal["dmy", "mdy"] | None = None
    """How to read a date such as 01/02/2024."""
    time_offset_s: Annotated[float, Field(ge=-1e9, le=1e9)] = 0.0
    """Added to every time."""
    unit: str | None = None
    """The unit of the values, such as `deg/s`, `deg/h`, `urad`, `counts`, `counts/s` or `nT`."""
    full_scale: Positive | None = None
    """What a cosine sensor reads when it faces the direction; its values are divided by this."""
    attitude_form: AttitudeForm | None = None
    """The form of an attitude, where the names of its columns do not say."""
    euler_sequence: Annotated[str, BeforeValidator(_sequence)] | None = None
    """The axes of the three turns, each about the axis as it has moved: 321 is yaw, pitch, roll."""
    quaternion_order: Literal["scalar_last", "scalar_first"] | None = None
    """Where the scalar is, among the columns in the order of their numbers or of `values`."""
    quaternion_direction: QuaternionDirection | None = None
    """Whether the attitude, in any form, is as in messages or the inverse. `truth` is the body."""
    angles: Literal["increments", "accumulated"] | None = None
    """What a gyro's angles or counts are."""
    rollover: Positive | None = None
    """The span after which an accumulated angle wraps, in its own unit: 65536 for 16 bits."""
    counts_per_rad: Annotated[Number, Field(gt=0)] | Channels | None = None
    """The scale of counts: one number, or for each channel a row about the gyro's x, y and z."""
    channel_axes: Channels | None = None
    """The input axis of each skewed channel, in the gyro's axes."""

    def given(self) -> dict[str, object]:
        """The keys that differ from their defaults, with those of `columns` as `columns.KEY`.

        A scenario that is read back from a recording states every key, so that is what counts.
        """
        keys = self.model_dump(exclude_defaults=True)
        return {f"columns.{key}": value for key, value in keys.pop("columns", {}).items()} | keys

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.channel_axes and isinstance(self.counts_per_rad, list):
            raise ValueError("rows of counts_per_rad hold the axes, so leave channel_axes out")
        if self.period_s and (self.time_file or self.columns.time):
            raise ValueError("period_s gives the times, so leave time_file and columns.time out")
        if self.euler_sequence and self.attitude_form not in (None, "euler"):
            raise ValueError(f"euler_sequence does not apply to the form {self.attitude_form}")
        if self.lines and self.lines[0] > self.lines[1]:
            raise ValueError("lines gives the first line, then the last")
        return self
