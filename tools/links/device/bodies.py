"""A frame's template, compiled: from the counts of its fields to bytes, and back."""

import re
import struct
from collections.abc import Iterator
from typing import Any, Final

from starloop.tools.links.device.fields import TEXT, WireField
from starloop.tools.links.device.protocol import PLACEHOLDER, Protocol

# For each field a list of numbers, or the bytes of a `rest`.
Counts = dict[str, Any]

_FLOATS: Final = {"f32": struct.Struct(">f"), "f64": struct.Struct(">d")}
_NUMBERS: Final = {
    "d": r" *[+-]?\d{1,20}",
    "x": r" *[0-9A-Fa-f]{1,16}",
    **dict.fromkeys("ef", r" *[+-]?(?:\d{1,40}(?:\.\d{0,99})?|\.\d{1,99})(?:[eE][+-]?\d\d?)?"),
}


def pieces(template: str) -> Iterator[tuple[str, str]]:
    """Each literal text, and the name in braces after it, which is empty at the end."""
    parts = [*PLACEHOLDER.split(template), ""]
    return zip(parts[::2], parts[1::2], strict=True)


def from_hex(text: str) -> bytes:
    try:
        return bytes.fromhex(text)
    except ValueError:
        raise ValueError(f"'{text.strip()}' is neither hexadecimal bytes nor a {{field}}") from None


class BinaryBody:
    """`pattern` matches its fixed bytes and its length. A bad template raises ValueError."""

    def __init__(self, protocol: Protocol, template: str) -> None:
        self._little = protocol.byte_order == "little"
        self._slots: list[tuple[str, WireField, int]] = []
        self._rest, self._fixed, self.pattern, at = "", 0, b"", 0
        for text, name in pieces(template):
            literal, field = from_hex(text), protocol.fields.get(name)
            if (literal or not name) and at % 8:
                raise ValueError("fields of odd widths must add up to whole bytes")
            if self._rest and (literal or name):
                raise ValueError(f"{{{self._rest}}} must come last")
            self._fixed = self._fixed << 8 * len(literal) | int.from_bytes(literal)
            self.pattern += re.escape(literal)
            at += 8 * len(literal)
            if field and field.format == "rest" and protocol.framing == "slip":
                self._rest = name
            elif field:
                if not field.bits:
                    raise ValueError(f"the format of {{{name}}} is not for binary frames")
                self._slots.append((name, field, at))
                width = field.bits * len(field.axes)
                self.pattern += b"." * ((at + width) // 8 - at // 8)
                self._fixed, at = self._fixed << width, at + width
        if not (at or self._rest):
            raise ValueError("is empty")
        self.size = at // 8
        self._regex = re.compile(self.pattern + b".*" * bool(self._rest), re.DOTALL)

    def write(self, counts: Counts) -> bytes:
        word = self._fixed
        for name, field, at in self._slots:
            for value in counts[name]:
                if not field.is_whole:
                    value = int.from_bytes(_FLOATS[field.format].pack(value))
                at += field.bits
                word |= self._ordered(value % (1 << field.bits), field) << 8 * self.size - at
        return word.to_bytes(self.size) + (counts[self._rest] if self._rest else b"")

    def read(self, body: bytes) -> Counts | None:
        if not self._regex.fullmatch(body):
            return None
        word = int.from_bytes(body[: self.size])
        counts: Counts = {self._rest: body[self.size :]} if self._rest else {}
        for name, field, at in self._slots:
            counts[name] = []
            for _ in field.axes:
                at += field.bits
                value = self._ordered((word >> 8 * self.size - at) % (1 << field.bits), field)
                if not field.is_whole:
                    (value,) = _FLOATS[field.format].unpack(value.to_bytes(field.bits // 8))
                elif value > field.range[1]:
                    value -= 1 << field.bits
                counts[name].append(value)
        return counts

    def _ordered(self, value: int, field: WireField) -> int:
        if self._little and not field.bits % 8:
            return int.from_bytes(value.to_bytes(field.bits // 8), "little")
        return value


class TextBody:
    """A whole number in the template also matches with more or fewer leading zeros."""

    def __init__(self, protocol: Protocol, template: str) -> None:
        if not re.fullmatch(r"[\t -~]*", template):
            raise ValueError("has other than printable ASCII; a line end belongs in `envelope`")
        self._separator, pattern = protocol.separator, ""
        self._pieces = [(text, name, protocol.fields.get(name)) for text, name in pieces(template)]
        for text, name, field in self._pieces:
            pattern += re.sub(r"\b0*(\d+)\b", r"0*\1", re.escape(text))
            if field and field.format == "rest":
                pattern += "(.*)"
            elif field:
                if not TEXT.fullmatch(field.format):
                    raise ValueError(f"the format of {{{name}}} is not for text frames")
                number = f"({_NUMBERS[field.format[-1].lower()]})"
                pattern += re.escape(self._separator).join([number] * len(field.axes))
        self._regex = re.compile(pattern.encode())

    def write(self, counts: Counts) -> bytes:
        body = ""
        for text, name, field in self._pieces:
            body += text
            if field and field.format == "rest":
                body += counts[name].decode()
            elif field:
                body += self._separator.join(format(value, field.format) for value in counts[name])
        return body.encode()

    def read(self, body: bytes) -> Counts | None:
        if not (match := self._regex.fullmatch(body)):
            return None
        groups = iter(match.groups())
        counts: Counts = {}
        for _, name, field in self._pieces:
            if field and field.format == "rest":
                counts[name] = next(groups)
            elif field:
                base = 10 if field.format[-1] == "d" else 16
                texts = [next(groups) for _ in field.axes]
                counts[name] = [
                    int(each, base) if field.is_whole else float(each) for each in texts
                ]
        return counts
