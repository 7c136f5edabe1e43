"""Where each field of the message table sits in a space packet, and each topic's APID."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Final, NamedTuple

from starloop.bus.messages import KINDS, Field, Kind
from starloop.fsw.scenario import Scenario

# Devices are built against these numbers: add to them, and never change one. A family of topics
# takes a block of 64, or of 128 if processes and participants are in it. A sensor declares its own.
BASE_APIDS: Final = {
    "command": 0x001, "event": 0x002, "clock": 0x003, "truth": 0x004, "environment": 0x005,
    "attitude": 0x006, "smoothed": 0x007, "calibration": 0x008, "noise": 0x009, "torque": 0x00A,
    "innovation": 0x180, "alignment": 0x1C0, "mag_bias": 0x200, "precision": 0x240,
    "estimate": 0x280, "health": 0x300, "ack": 0x380,
    "clock_offset": 0x440, "gyro_calibration": 0x480, "scale": 0x4C0,
    "drive": 0x500, "wheel": 0x540, "magnetorquer": 0x580,
}  # fmt: skip
NOT_CARRIED: Final = ("consumed", "frame", "scenario")
IDLE_APID: Final = 0x7FF
NO_CHOICE: Final = 255

# The CCSDS primary header (identification, sequence, length), Unix ms, t, seq, fields present.
HEADER: Final = struct.Struct(">HHHQdqI")
PRIMARY_BYTES: Final = 6
COUNT: Final = struct.Struct(">H")
CODES: Final = {"float": "d", "int": "q", "bool": "B", "text": "B"}

# These lists get fixed room, so that a ground system can plot their elements.
_ROOM: Final = {"mode_prob": 3}
# What the estimator may publish of a sensor, by what that measures.
_ESTIMATED: Final = {
    **dict.fromkeys(("attitude", "direction", "cosine"), ("innovation", "alignment")),
    "vector": ("innovation", "alignment", "mag_bias", "scale"),
    "rate": ("gyro_calibration",),
}
_PROCESSES: Final = ("world", "estimator", "logger", "launcher")
_BLOCK: Final = 64


class Slot(NamedTuple):
    """A field's place. `parts` names its values if it has fixed room; `bit` is in `present`."""

    field: Field
    bit: int
    parts: tuple[str, ...]


@dataclass(frozen=True)
class Layout:
    """The fields of fixed size, and then those whose size varies, each after a 16-bit count."""

    kind: Kind
    fixed: tuple[Slot, ...]
    trailing: tuple[Slot, ...]

    @cached_property
    def body(self) -> struct.Struct:
        codes = (
            "H" * slot.field.variable + CODES[slot.field.type] * len(slot.parts)
            for slot in self.fixed
        )
        return struct.Struct(">" + "".join(codes))

    def columns(self) -> Iterator[tuple[str, Field | None]]:
        """The name and field of each value in the fixed part. A list's count has no field."""
        for field, _, parts in self.fixed:
            if field.variable:
                yield f"{field.name}_count", None
            for part in parts:
                yield f"{field.name}_{part}" if part else field.name, field


@cache
def layout_of(kind_name: str) -> Layout:
    kind, fixed, trailing = KINDS[kind_name], [], []
    for index, field in enumerate(kind.own_fields):
        if not field.in_packets:
            continue
        if field.variable:
            parts = tuple(map(str, range(_ROOM.get(field.name, 0))))
        elif field.type == "map" or (field.type == "text" and not field.choices):
            parts = ()
        else:
            parts = field.parts or ("",)
        if parts:
            fixed.append(Slot(field, 1 << index, parts))
        else:
            trailing.append(Slot(field, 1 << index, parts))
    return Layout(kind, tuple(fixed), tuple(trailing))


def assign_apids(scenario: Scenario) -> dict[str, int]:
    """The APID of each topic that a scenario can have: its family's base plus its place."""
    apids = {name: base for name, base in BASE_APIDS.items() if not KINDS[name].named}
    places: list[tuple[str, str, int]] = []
    for place, (name, sensor) in enumerate(scenario.sensors.items()):
        apids[scenario.topic(name)] = sensor.apid + place
        families = ["health", "ack", "clock_offset", *_ESTIMATED[sensor.measures]]
        families += ["precision"] * ("taste" in sensor.message().fields)
        places += [(family, name, place) for family in families]
    for place, (name, actuator) in enumerate(scenario.actuators.items()):
        places += [("drive", name, place), (actuator.type, name, place)]
    others = scenario.participants[: _BLOCK - 2]
    places += [("health", name, _BLOCK + place) for place, name in enumerate(_PROCESSES)]
    places += [("ack", name, _BLOCK + place) for place, name in enumerate(["truth", *others])]
    places += [("ack", "starloop", 2 * _BLOCK - 1)]
    places += [("estimate", name, place) for place, name in enumerate(["external", *others])]
    for family, name, place in places:
        apids.setdefault(f"{family}/{name}", BASE_APIDS[family] + place)
    return dict(sorted(apids.items(), key=lambda item: item[1]))


def layout_for(topic: str) -> Layout:
    return layout_of(topic.partition("/")[0])


def describe(topic: str) -> list[dict[str, object]]:
    """A row for each field of a topic's packet. An offset is None once sizes vary."""
    layout, names = layout_for(topic), {"d": "f64", "q": "i64", "B": "u8"}
    rows: list[tuple[int | None, str, str, int | None, str]] = [
        (0, "primary_header", "6 bytes", None, ""),
        (6, "unix_ms", "u64", None, "ms"),
        (14, "t", "f64", None, "s"),
        (22, "seq", "i64", None, ""),
        (30, "present", "u32", None, ""),
    ]
    offset = HEADER.size
    for field, bit, parts in layout.fixed:
        code = CODES[field.type]
        form = "u16 count, " * field.variable + names[code] + f" x {len(parts)}" * (len(parts) > 1)
        choices = " ".join(f"{index}={choice}" for index, choice in enumerate(field.choices))
        rows.append((offset, field.name, form, bit.bit_length() - 1, choices or field.unit))
        offset += COUNT.size * field.variable + struct.calcsize(code) * len(parts)
    for index, (field, bit, _) in enumerate(layout.trailing):
        item = {"text": "UTF-8", "map": "JSON"}.get(field.type) or names[CODES[field.type]]
        form = f"u16 count, {item}"
        rows.append((None if index else offset, field.name, form, bit.bit_length() - 1, field.unit))
    return [dict(zip(("offset", "field", "type", "bit", "unit"), row, strict=True)) for row in rows]
