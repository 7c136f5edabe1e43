"""Messages to bytes and back, with the checks that anything from outside must pass."""

import math
from typing import Any, Final

import msgpack

from starloop.bus.messages import VARIABLE, Field, Kind, Message

MAX_PAYLOAD_BYTES: Final = 64 * 1024
MAX_TIME_S: Final = 4e9
MAX_RATE_RAD_PER_S: Final = 1e3
# Far beyond any physical value, yet its square cannot overflow a filter.
_MAX_MAGNITUDE: Final = 1e30
# Quaternions rounded to two digits still pass.
_NORM_TOLERANCE: Final = 0.02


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


def validate(kind: Kind, message: Message) -> None:
    """Raise MalformedError unless the message fits its kind.

    Unknown fields pass. A message with `valid` false needs no data.
    """
    usable = message.get("valid") is not False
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
        good = all(type(v) in (float, int) and abs(v) < _MAX_MAGNITUDE for v in values)
        wanted = "finite numbers"
    elif field.type == "int":
        good = all(type(v) is int and -1 <= v < 2**53 for v in values)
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

    if (q := given("q")) is not None and abs(math.hypot(*q) - 1) > _NORM_TOLERANCE:
        raise MalformedError("'q' is not a unit quaternion")
    if (rate := given("rate")) is not None and math.hypot(*rate) > MAX_RATE_RAD_PER_S:
        raise MalformedError("'rate' is out of range")
    if (dt := given("dt")) is not None and not 1e-7 < dt <= 3600:
        raise MalformedError("'dt' must be positive and at most an hour")
    for name in ("obs", "ref"):
        if (vector := given(name)) is not None and math.hypot(*vector) < 1e-15:
            raise MalformedError(f"'{name}' has no direction")
    obs, ref = (given(name) for name in ("star_obs", "star_ref"))
    lengths = {len(stars) for stars in (obs, ref) if stars is not None}
    if len(lengths) > 1 or any(length % 3 for length in lengths):
        raise MalformedError("'star_obs' and 'star_ref' must hold three numbers a star")
