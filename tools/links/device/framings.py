"""The framings: how a body becomes a frame, and how frames are found among noise."""

import re
from collections.abc import Iterable
from typing import Any, ClassVar, Final, NamedTuple

from starloop.bus.errors import InputError
from starloop.tools.links.device.bodies import BinaryBody, Counts, TextBody, from_hex, pieces
from starloop.tools.links.device.protocol import Protocol
from starloop.tools.links.framing import slip, unescape

MAX_BODY_BYTES: Final = 1024


class Framing:
    """A bad template is refused here, with its key."""

    BODY: ClassVar[Any] = BinaryBody

    def __init__(self, protocol: Protocol, origin: str) -> None:
        self.protocol, self.has_checksum = protocol, protocol.checksum is not None
        self._bare = {request.frame for request in protocol.requests if request.bare}
        self.bodies: dict[str, Any] = {}
        key = "envelope"
        try:
            self._envelope = [(self._literal(text), n) for text, n in pieces(protocol.envelope)]
            for key, template in protocol.templates():  # noqa: B007
                self.bodies[template] = self.BODY(protocol, template)
        except ValueError as error:
            raise InputError(f"{origin}: {key}: {error}") from None

    def write(self, template: str, counts: Counts, spoil: bool = False) -> bytes:
        """With `spoil` the checksum is wrong."""
        body: bytes = self.bodies[template].write(counts)
        if template in self._bare:
            return body
        places = {"body": body, "checksum": self._checksum(body, spoil), "": b""}
        return b"".join(literal + places[name] for literal, name in self._envelope)

    def finders(self, templates: list[str]) -> tuple[list[re.Pattern[bytes]], int]:
        """The patterns at whose matches a frame may start, and the most bytes that one has."""
        raise NotImplementedError

    def unwrap(self, match: re.Match[bytes]) -> tuple[int, Any] | None:
        """Where the frame ends, and its body, or None for that if its checksum is wrong.

        None if this is no frame, or not yet a whole one.
        """
        raise NotImplementedError

    def _literal(self, text: str) -> bytes:
        return from_hex(text)

    def _checksum(self, body: bytes, spoil: bool = False) -> bytes:
        if not (checksum := self.protocol.checksum):
            return b""
        return (checksum.of(body) ^ spoil).to_bytes(checksum.bits // 8, self.protocol.byte_order)

    def _enveloped(self, body: bytes) -> bytes:
        size = len(self._checksum(b""))
        places = {"body": b"(?P<body>%s)" % body, "checksum": b"(?P<sum>.{%d})" % size, "": b""}
        return b"".join(re.escape(literal) + places[name] for literal, name in self._envelope)

    def _is_intact(self, match: re.Match[bytes]) -> bool:
        return "sum" not in match.re.groupindex or match["sum"] == self._checksum(match["body"])


class Binary(Framing):
    def finders(self, templates: list[str]) -> tuple[list[re.Pattern[bytes]], int]:
        patterns = (
            b"(?P<body>%s)" % body if template in self._bare else self._enveloped(body)
            for template in templates
            for body in [self.bodies[template].pattern]
        )
        longest = max((self.bodies[template].size for template in templates), default=0)
        longest += len(self.protocol.envelope)
        return [re.compile(pattern, re.DOTALL) for pattern in patterns], longest

    def unwrap(self, match: re.Match[bytes]) -> tuple[int, Any] | None:
        return (match.end(), match["body"]) if self._is_intact(match) else None


class Slip(Framing):
    def write(self, template: str, counts: Counts, spoil: bool = False) -> bytes:
        return slip(super().write(template, counts, spoil))

    def finders(self, templates: list[str]) -> tuple[list[re.Pattern[bytes]], int]:
        pattern = rb"(?:\xc0{1,8}|^|(?<=\xc0))([^\xc0]{1,%d})\xc0" % (2 * MAX_BODY_BYTES)
        return [re.compile(pattern)], 2 * MAX_BODY_BYTES + 8

    def unwrap(self, match: re.Match[bytes]) -> tuple[int, Any] | None:
        inner = re.fullmatch(self._enveloped(b".*"), unescape(match[1]), re.DOTALL)
        return match.end(), inner["body"] if inner and self._is_intact(inner) else None


class Text(Framing):
    BODY = TextBody

    def finders(self, templates: list[str]) -> tuple[list[re.Pattern[bytes]], int]:
        # A body never holds the start of a frame, so one that is cut costs no other.
        start = re.escape(self._envelope[0][0]) or rb"\n"
        pattern = self._enveloped(rb"(?:(?!%s)[\t -~]){1,%d}?" % (start, MAX_BODY_BYTES))
        pattern = pattern.replace(re.escape(b"\r\n"), rb"\r?\n")
        return [re.compile(pattern)], MAX_BODY_BYTES + len(self.protocol.envelope)

    def unwrap(self, match: re.Match[bytes]) -> tuple[int, Any] | None:
        if checksum := self.protocol.checksum:
            good = self._checksum(match["body"]), (checksum.bypass or "").upper().encode()
            if match["sum"].upper() not in good:
                return match.end(), None
        return match.end(), match["body"]

    def _literal(self, text: str) -> bytes:
        return text.encode()

    def _checksum(self, body: bytes, spoil: bool = False) -> bytes:
        checksum = self.protocol.checksum
        return b"%0*X" % (checksum.bits // 4, checksum.of(body) ^ spoil) if checksum else b""


class Found(NamedTuple):
    """A frame: whether its checksum is right, and each template that it fits."""

    intact: bool
    readings: dict[str, Counts]


class Scanner:
    """Takes bytes in pieces of any size. `corrupt` counts bad frames and stretches of noise."""

    def __init__(self, framing: Framing, templates: Iterable[str]) -> None:
        self._framing, self._templates = framing, list(dict.fromkeys(templates))
        self._finders, self._longest = framing.finders(self._templates)
        self._fields = framing.protocol.fields
        self.corrupt, self.pending, self._in_noise = 0, b"", False

    def feed(self, data: bytes) -> list[Found]:
        data, found, done = self.pending + data, [], 0
        matches = [finder.search(data) for finder in self._finders]
        while any(matches):
            match = min(filter(None, matches), key=re.Match.start)
            if frame := self._framing.unwrap(match):
                self._skip(match.start() > done)
                (done, body), self._in_noise = frame, False
                self.corrupt += body is None
                found.append(Found(body is not None, {} if body is None else self._read(body)))
            matches = [
                m.re.search(data, max(done, m.start() + 1)) if m is match or m.start() < done else m
                for m in filter(None, matches)
            ]
        kept = max(done, len(data) - self._longest)
        self._skip(kept > done)
        self.pending = data[kept:]
        return found

    def _skip(self, is_noise: bool) -> None:
        self.corrupt += is_noise and not self._in_noise
        self._in_noise |= is_noise

    def _read(self, body: Any) -> dict[str, Counts]:
        return {
            template: counts
            for template in self._templates
            if (counts := self._framing.bodies[template].read(body)) is not None
            and all(
                set(values) <= set(allowed)
                for name, values in counts.items()
                if (allowed := self._fields[name].allowed)
            )
        }
