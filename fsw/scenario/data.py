"""The `[data.NAME]` tables: how `starloop import` reads the file of a sensor, or of `truth`."""

import codecs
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


Column = str | Annotated[int, Field(ge=1)]
Channels = Annotated[list[Direction], Field(min_length=3, max_length=16)]
TimeScale = Annotated[Literal["utc", "tai", "gps", "tt"], BeforeValidator(_lower)]


class Columns(Table):
    """`[data.NAME.columns]`: columns by name, or by number from 1, where usual names fail."""

    time: Annotated[list[Column], BeforeValidator(_listed), Field(min_length=1)] | None = None
    """The time; or a date and a clock time, a GPS week and its seconds, or year to second."""
    values: Annotated[list[Column], BeforeValidator(_listed), Field(min_length=1)] | None = None
    """The quaternion, the vector or the gyro's channels; one column if each row is one channel."""
    ref: Annotated[list[Column], Field(min_length=3, max_length=3)] | None = None
    """The inertial reference vector of a Sun sensor, magnetometer or star."""
    valid: Column | None = None
    """The validity flag; `""` to use none."""
    channel: Column | None = None
    """The gyro channel that a row belongs to."""


class DataFile(Table):
    """`[data.NAME]`: what the file of `--data NAME=FILE` does not say, or says wrongly."""

    table: str | None = None
    """Which to read, where a file has several tables, or an AEM several spacecraft or frames."""
    columns: Columns = Columns()
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    """The text encoding; by default UTF-8, UTF-16 or Windows-1252, by content."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    valid_values: list[str | int | bool] | None = None
    """The values of the validity column that mean valid."""
    time_format: Literal["text", "unix", "gps", "j2000", "mjd", "jd", "excel", "elapsed"] | None = (
        None
    )
    """Dates as text, or what a numeric time counts from."""
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = None
    """The unit of a numeric time."""
    time_scale: TimeScale | None = None
    """The scale of the times."""
    start: Annotated[str, BeforeValidator(_iso)] | None = None
    """The date and time, on that scale, that elapsed times count from; by default `epoch`."""
    date_order: Literal["dmy", "mdy"] | None = None
    """How to read a date such as 01/02/2024."""
    time_offset_s: Annotated[float, Field(ge=-1e9, le=1e9)] = 0.0
    """Added to every time."""
    unit: str | None = None
    """The unit of the values, such as `deg/s`, `deg/h`, `urad`, `counts`, `counts/s` or `nT`."""
    quaternion_order: Literal["scalar_last", "scalar_first"] | None = None
    """Where the scalar is, among the columns in the order of their numbers or of `values`."""
    quaternion_direction: Literal["inertial_to_sensor", "sensor_to_inertial"] | None = None
    """Whether the quaternion is as in messages, or its conjugate. For `truth`, sensor is body."""
    angles: Literal["increments", "accumulated"] | None = None
    """What a gyro's angles or counts are. Rates ignore it."""
    rollover: Positive | None = None
    """The span after which an accumulated angle wraps, in its own unit: 65536 for 16 bits."""
    counts_per_rad: Annotated[Number, Field(gt=0)] | Channels | None = None
    """The scale of counts: one number, or for each channel a row about the gyro's x, y and z."""
    channel_axes: Channels | None = None
    """The input axis of each skewed channel, in the gyro's axes."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.channel_axes and isinstance(self.counts_per_rad, list):
            raise ValueError("rows of counts_per_rad hold the axes, so leave channel_axes out")
        return self
