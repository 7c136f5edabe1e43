"""Messages to bytes and back, with the checks that anything from outside must pass."""

import math
from typing import Any, Final

import msgpack

from starloop.bus.messages import VARIABLE, Field, Kind, Message

MAX_PAYLOAD_BYTES: Final = 64 * 1024
MAX_TIME_S: Final = 4e9
MAX_RATE_RAD_PER_S: Final = 1e3
# Far beyond any physical value, yet its square cannot overflow a filter.
MAX_MAGNITUDE: Final = 1e30
MAX_WHOLE: Final = 2**53
# The least and the greatest length of a vector, or value of a number.
NORMS: Final = {
    "q": (0.98, 1.02, "is not a unit quaternion"),  # rounded to two digits, one still passes
    "rate": (0.0, MAX_RATE_RAD_PER_S, "is out of range"),
    "dt": (math.nextafter(1e-7, 1), 3600.0, "must be positive and at most an hour"),
    "obs": (1e-15, math.inf, "has no direction"),
    "ref": (1e-15, math.inf, "has no direction"),
    "sun": (1e-15, math.inf, "has no direction"),
    "position": (6.3e6, math.inf, "is inside the Earth; it must be in metres"),
    "field": (0.0, 0.01, "is too strong; it must be in tesla"),
}
STAR_LISTS: Final = ("star_obs", "star_ref")


class MalformedError(ValueError):
    """A message does not fit the table. Its text says how."""


def pack(message: Message) -> bytes:
    packed: bytes = msgpack.packb(message)
    return packed


def unpack(payload: bytes) -> Message:
    """Decode a payload that is known to be good."""
    message: Message = msgpack.unpackb(payload)
    return message


def unpack_untrusted(payload: bytes) -> Message:
    """Decode any bytes to a map, or raise MalformedError. `validate` comes next."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise MalformedError(f"{len(payload)} bytes is over the limit of {MAX_PAYLOAD_BYTES}")
    try:
        message = msgpack.unpackb(payload)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise MalformedError("not one msgpack value") from error
    if type(message) is not dict:
        raise MalformedError("not a map")
    return message


def is_end(event: bytes) -> bool:
    """Whether a packed event is `ended`, the last message of a run."""
    try:
        return unpack_untrusted(event).get("name") == "ended"
    except MalformedError:
        return False


def validate(kind: Kind, message: Message) -> None:
    """Raise MalformedError unless the message fits its kind.

    Unknown fields pass. A message with `valid` false needs no data.
    """
    usable = message.get("valid") is not False or "valid" not in kind.fields
    for name, field in kind.fields.items():
        value = message.get(name)
        if value is not None:
            _check_field(field, value)
        elif not field.optional and (usable or name in ("t", "seq")):
            raise MalformedError(f"'{name}' is missing")
    if abs(message["t"]) > MAX_TIME_S:
        raise MalformedError("'t' is out of range")
    if usable:
        _check_physics(kind, message)


def _check_field(field: Field, value: Any) -> None:
    size = field.size
    if not size:
        values = [value]
    elif type(value) is list and (size == VARIABLE or len(value) == size):
        values = value
    else:
        wanted = "a list" if size == VARIABLE else f"a list of {size}"
        raise MalformedError(f"'{field.name}' must be {wanted}")
    if field.type == "float":
        good = all(type(v) in (float, int) and abs(v) < MAX_MAGNITUDE for v in values)
        wanted = "finite numbers"
    elif field.type == "int":
        good = all(type(v) is int and -1 <= v < MAX_WHOLE for v in values)
        wanted = "whole numbers, not negative"
    else:
        expected = {"bool": bool, "text": str, "map": dict}[field.type]
        good = type(value) is expected or (field.name == "id" and type(value) is int)
        wanted = f"a {field.type} value"
    if not good:
        raise MalformedError(f"'{field.name}' must hold {wanted}")


def _check_physics(kind: Kind, message: Message) -> None:
    def given(name: str) -> Any:
        return message.get(name) if name in kind.fields else None

    for name, (least, most, complaint) in NORMS.items():
        if (value := given(name)) is not None:
            norm = math.hypot(*value) if type(value) is list else value
            if not least <= norm <= most:
                raise MalformedError(f"'{name}' {complaint}")
    lengths = {len(stars) for stars in map(given, STAR_LISTS) if stars is not None}
    if len(lengths) > 1 or any(length % 3 for length in lengths):
        raise MalformedError("'star_obs' and 'star_ref' must hold three numbers a star")
