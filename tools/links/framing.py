"""Frames on a byte stream: SLIP (RFC 1055) around a packet and its CRC-32.

The delimiter never occurs inside a frame, so noise costs only the frames that it touches. With
a length field instead, one wrong byte could stall the link until that many more had come.
"""

import zlib
from typing import Final

from starloop.tools.links.packets import MAX_BYTES

_END, _ESC, _ESCAPED_END, _ESCAPED_ESC = b"\xc0", b"\xdb", b"\xdb\xdc", b"\xdb\xdd"
_CRC_BYTES: Final = 4
MAX_FRAME_BYTES: Final = 2 * (MAX_BYTES + _CRC_BYTES)


def slip(data: bytes) -> bytes:
    return _END + data.replace(_ESC, _ESCAPED_ESC).replace(_END, _ESCAPED_END) + _END


def unescape(escaped: bytes) -> bytes:
    return escaped.replace(_ESCAPED_END, _END).replace(_ESCAPED_ESC, _ESC)


def frame(packet: bytes) -> bytes:
    return slip(packet + zlib.crc32(packet).to_bytes(_CRC_BYTES))


class Deframer:
    """Takes bytes in pieces of any size. `corrupt` counts what it threw away."""

    def __init__(self) -> None:
        self.corrupt = 0
        self.pending = b""

    def feed(self, data: bytes) -> list[bytes]:
        *frames, self.pending = (self.pending + data).split(_END)
        if len(self.pending) > MAX_FRAME_BYTES:
            self.corrupt, self.pending = self.corrupt + 1, b""
        packets = []
        for escaped in filter(None, frames):
            content = unescape(escaped)
            packet, crc = content[:-_CRC_BYTES], content[-_CRC_BYTES:]
            if packet and zlib.crc32(packet) == int.from_bytes(crc):
                packets.append(packet)
            else:
                self.corrupt += 1
        return packets
