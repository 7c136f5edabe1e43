"""MAVLink through pymavlink. It writes version 2, and reads versions 1 and 2."""

import re
from typing import Any, Final

from pymavlink.dialects.v20 import common

from starloop.bus.errors import suggest
from starloop.tools.links.device.bodies import Counts
from starloop.tools.links.device.framings import Framing
from starloop.tools.links.device.protocol import Protocol

_MESSAGES: Final = {kind.msgname: kind for kind in common.mavlink_map.values()}
# The marker, the length, and in version 2 whether it is signed.
_START: Final = re.compile(rb"\xfd(.)([\0\1])|\xfe(.)", re.DOTALL)
_LONGEST: Final = 280


class MavlinkBody:
    """`MESSAGE a,b,c={field} d=56`. A message fits if it has at least the bits of each number."""

    def __init__(self, protocol: Protocol, template: str) -> None:
        name, *words = template.split() or [""]
        if name not in _MESSAGES:
            raise ValueError(f"MAVLink's common dialect has no message '{name}'")
        self._kind = kind = _MESSAGES[name]
        self._keys: dict[str, list[str]] = {}
        self._fixed: dict[str, int] = {}
        for word in words:
            if not (match := re.fullmatch(r"([\w,]+)=(?:\{(.+)\}|(\d+))", word)):
                raise ValueError(f"'{word}' is neither key={{field}} nor key=number")
            keys = match[1].split(",")
            for key in set(keys) - set(kind.fieldnames):
                raise ValueError(f"{name} has no '{key}'; {suggest(key, kind.fieldnames)}")
            if match[3]:
                self._fixed |= dict.fromkeys(keys, int(match[3]))
            elif len(keys) == len(protocol.fields[match[2]].axes):
                self._keys[match[2]] = keys
            else:
                raise ValueError(f"'{word}' needs one key for each of the field's numbers")
        try:
            for end in (0, 1):
                extremes = {
                    n: [protocol.fields[n].range[end]] * len(k) for n, k in self._keys.items()
                }
                self.write(extremes).pack(common.MAVLink(None))
        except Exception as error:  # pymavlink passes on whatever its packing raises
            raise ValueError(f"the formats do not fit the keys of {name}: {error}") from None

    def write(self, counts: Counts) -> Any:
        lengths = dict(zip(self._kind.ordered_fieldnames, self._kind.lengths, strict=True))
        values = {key: [0] * n if n > 1 else 0 for key, n in lengths.items()} | self._fixed
        for name, keys in self._keys.items():
            values |= dict(zip(keys, counts[name], strict=True))
        return self._kind(**values)

    def read(self, message: Any) -> Counts | None:
        fits = type(message) is self._kind and all(
            type(value := getattr(message, key)) is int and value & bits == bits
            for key, bits in self._fixed.items()
        )
        if not fits:
            return None
        return {name: [getattr(message, key) for key in keys] for name, keys in self._keys.items()}


class Mavlink(Framing):
    BODY = MavlinkBody

    def __init__(self, protocol: Protocol, origin: str) -> None:
        super().__init__(protocol, origin)
        self._link, self.has_checksum = common.MAVLink(None, srcSystem=1, srcComponent=1), True

    def write(self, template: str, counts: Counts, spoil: bool = False) -> bytes:
        frame = bytearray(self.bodies[template].write(counts).pack(self._link))
        self._link.seq = (self._link.seq + 1) % 256
        frame[-1] ^= spoil
        return bytes(frame)

    def finders(self, templates: list[str]) -> tuple[list[re.Pattern[bytes]], int]:
        return [_START], _LONGEST

    def unwrap(self, match: re.Match[bytes]) -> tuple[int, Any] | None:
        # pymavlink's own parser would lose what follows a marker that is only noise.
        size = match[3][0] + 8 if match[3] else match[1][0] + 12 + 13 * match[2][0]
        end = match.start() + size
        if end > len(match.string):
            return None
        try:
            message = self._link.decode(bytearray(match.string[match.start() : end]))
        except common.MAVError:
            return None
        # The checksum of an unknown message cannot be checked.
        return (end, message) if message.get_msgId() in common.mavlink_map else None
