"""A protocol's `[fields.NAME]`: how a quantity or a register is written in a frame."""

import math
import re
import sys
from functools import cached_property
from typing import Annotated, Any, Final, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from starloop.bus.errors import suggest
from starloop.fsw.keys import NonNegative, Number, Table
from starloop.fsw.units import ARCSEC, DEG, DEG_PER_H, NT, RPM

# What a source on the bus measures: its SI unit, and its axes, or "-" for one number.
MEASURED: Final = {
    "rate": ("rad/s", "xyz"), "angle": ("rad", "xyz"), "quaternion": ("", "xyzw"),
    "euler": ("rad", "ypr"), "direction": ("", "xyz"), "vector": ("T", "xyz"), "cosine": ("", "-"),
    "speed": ("rad/s", "-"), "momentum": ("N m s", "-"), "dipole": ("A m^2", "-"),
}  # fmt: skip
COMMANDED: Final = {
    "drive": ("", "-"), "target_speed": ("rad/s", "-"), "target_momentum": ("N m s", "-"),
}  # fmt: skip
QUANTITIES: Final = MEASURED | COMMANDED | {
    "time": ("s", "-"), "latency": ("s", "-"),
    **dict.fromkeys(("valid", "status", "seq", "requests", "rate_hz"), ("", "-")),
}  # fmt: skip
_COUNTERS: Final = ("time", "seq", "requests")
_UNITS: Final = {
    "rad": {"deg": DEG, "arcsec": ARCSEC},
    "rad/s": {"deg/s": DEG, "deg/h": DEG_PER_H, "rpm": RPM},
    "T": {"gauss": 1e-4, "mG": 1e-7, "uT": 1e-6, "nT": NT},
    "s": {"ms": 1e-3, "us": 1e-6},
}
_BINARY: Final = re.compile(r"[ui](?:[1-9]|[1-5]\d|6[0-4])|f32|f64")
TEXT: Final = re.compile(r"\+?(?:0?[1-9]\d?)?(?:[dXx]|(?:\.\d\d?)?[fe])")
_FLOAT_32: Final = 3.4e38


def _known_quantity(name: str) -> str:
    if name not in QUANTITIES:
        raise ValueError(f"unknown value '{name}'; {suggest(name, QUANTITIES)}")
    return name


def _known_format(name: str) -> str:
    if not (name == "rest" or _BINARY.fullmatch(name) or TEXT.fullmatch(name)):
        raise ValueError(
            f"unknown value '{name}'; binary frames take u8, i24, f32 and the like, and text "
            "frames d, 02X, +.6f and the like"
        )
    return name


Bits = Annotated[int, Field(ge=0, lt=2**63)]


class WireField(Table):
    """`[fields.NAME]`. One without a quantity is a register: it keeps what a request last gave."""

    format: Annotated[str, AfterValidator(_known_format)]
    """Binary: `u` or `i` and the bits, `f32` or `f64`. Text: a format such as `d`, `02X` or
    `+.6f`. `rest` takes the remaining bytes of a text or SLIP frame."""
    quantity: Annotated[str, AfterValidator(_known_quantity)] | None = None
    """What it carries."""
    order: str | None = None
    """Which of the quantity's axes, in which order, such as `wxyz` or `z`."""
    unit: str | None = None
    """Such as `deg/s`, `rpm`, `gauss` or `us`; by default the SI unit."""
    counts_per_unit: Number = 1.0
    """On the wire is the value times this, plus `offset`."""
    offset: Number = 0.0
    """In counts."""
    rounding: Literal["nearest", "down"] = "nearest"
    """To a whole count."""
    limit: NonNegative | None = None
    """It saturates at this value in `unit`, and at the range of its format. Counters wrap."""
    value: int | Number | None = None
    """A register's first value; by default the first of `allowed`, or 0."""
    count: Annotated[int, Field(ge=1, le=64)] = 1
    """A register holds this many numbers."""
    allowed: list[int] = []
    """A frame with any other value in this field does not match."""
    codes: dict[Annotated[str, Field(pattern=r"^-?\d+$")], Bits] = {}
    """A code for each value of the quantity; any other is written as `value`."""
    invalid: Bits = 0
    """The bits that a `status` has for an invalid sample."""
    saturated: Annotated[list[Bits], Field(max_length=4)] = []
    """The bits that a `status` has while each axis is saturated."""
    errors: Bits | None = None
    """A sample is read as invalid if its `status` has one of these bits; by default any."""

    @cached_property
    def axes(self) -> list[int]:
        """For each of its numbers, the place in the quantity."""
        known = QUANTITIES[self.quantity][1] if self.quantity else ""
        return [known.index(axis) for axis in self.order or known] or [0] * self.count

    @cached_property
    def bits(self) -> int:
        """Of each number; 0 in text."""
        return int(self.format[1:]) if _BINARY.fullmatch(self.format) else 0

    @cached_property
    def is_whole(self) -> bool:
        return self.format[0] in "ui" or self.format[-1] in "dXx"

    @cached_property
    def scale(self) -> float:
        """Counts for each SI unit."""
        others = _UNITS.get(QUANTITIES[self.quantity][0], {}) if self.quantity else {}
        return self.counts_per_unit / others.get(self.unit or "", 1.0)

    @cached_property
    def range(self) -> tuple[float, float]:
        """In counts."""
        if self.bits and self.is_whole:
            least = -(2 ** (self.bits - 1)) if self.format[0] == "i" else 0
            return least, least + 2**self.bits - 1
        most = _FLOAT_32 if self.bits == 32 else sys.float_info.max
        return 0 if self.format[-1] in "Xx" else -most, most

    @property
    def initial(self) -> Any:
        value = self.value if self.value is not None else next(iter(self.allowed), 0)
        return b"" if self.format == "rest" else [value] * len(self.axes)

    def to_counts(self, value: float) -> tuple[float, bool]:
        """And whether it saturated."""
        if self.codes:
            return self.codes.get(f"{value:g}", self.initial[0]), False
        least, most = self.range
        limited = self.limited(value)
        counts = limited * self.scale + self.offset
        if self.is_whole:
            counts = math.floor(counts + 0.5 * (self.rounding == "nearest"))
            if self.bits and self.quantity in _COUNTERS:
                return (counts - least) % 2**self.bits + least, False
        clipped = min(max(counts, least), most)
        return clipped, clipped != counts or limited != value

    def limited(self, value: float) -> float:
        reach = math.inf if self.limit is None else self.limit * self.counts_per_unit / self.scale
        return min(max(value, -reach), reach)

    def to_value(self, counts: float) -> float:
        return (counts - self.offset) / self.scale

    @model_validator(mode="after")
    def _check(self) -> Self:
        unit, axes = QUANTITIES[self.quantity] if self.quantity else ("", "")
        units = [unit] * bool(unit) + list(_UNITS.get(unit, ()))
        if self.unit is not None and self.unit not in units:
            raise ValueError(f"unit: '{self.unit}' does not fit it; {suggest(self.unit, units)}")
        if self.order is not None and not (
            0 < len(self.order) == len(set(self.order) & set(axes.strip("-")))
        ):
            raise ValueError(f"order: takes each of the axes '{axes.strip('-')}' at most once")
        if not self.counts_per_unit:
            raise ValueError("counts_per_unit: cannot be 0")
        if self.quantity and (self.format == "rest" or self.count > 1):
            raise ValueError("quantity: only a register has a count, or the format 'rest'")
        if self.quantity == "status" and not self.is_whole:
            raise ValueError("format: a status is a whole number")
        numbers = {"value": [self.value or 0], "codes": self.codes.values()}
        numbers |= {"allowed": self.allowed, "invalid": [self.invalid], "saturated": self.saturated}
        for key, values in numbers.items():
            if not all(map(self.holds, values)):
                raise ValueError(f"{key}: does not fit the format {self.format}")
        return self

    def holds(self, counts: float) -> bool:
        fits = self.range[0] <= counts <= self.range[1]
        return fits and (isinstance(counts, int) or not self.is_whole)
