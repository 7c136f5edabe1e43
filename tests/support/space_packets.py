"""Packets and frames as a device's maker would write them from docs/how-to/links.md alone."""

import binascii
import json
import math
import struct

COMMAND, EVENT, CLOCK, ATTITUDE, GYRO, TRACKER, ACK = 1, 2, 3, 6, 0x40, 0x80, 0x380


def packet(apid, t, seq, present, body, telecommand=False):
    data = struct.pack(">QdqI", 0, t, seq, present) + body
    first = (0x1800 if telecommand else 0x0800) | apid
    return struct.pack(">HHH", first, 0xC000 | seq % 0x4000, len(data) - 1) + data


def gyro(place, t, seq, dt, rate):
    return packet(GYRO + place, t, seq, 0b111, struct.pack(">Bd3dd", 1, dt, *rate, 0))


def tracker(place, t, seq, q):
    return packet(TRACKER + place, t, seq, 0b11, struct.pack(">B4d", 1, *q) + bytes(105 + 6))


def ack(place, t):
    return packet(ACK + place, t, -1, 0, b"")


def command(label, name, telecommand=True, **args):
    texts = (text.encode() for text in (label, name, json.dumps(args)))
    body = b"".join(struct.pack(">H", len(text)) + text for text in texts)
    return packet(COMMAND, math.nan, -1, 0b111, body, telecommand)


def header(data):
    """APID, t and seq."""
    first, t, seq = struct.unpack_from(">H12xdq", data)
    return first & 0x7FF, t, seq


def attitude(data):
    """Whether it is valid, and q."""
    valid, *q = struct.unpack_from(">B4d", data, 34)
    return bool(valid), q


def frame(data):
    escapes = {0xC0: b"\xdb\xdc", 0xDB: b"\xdb\xdd"}
    content = data + struct.pack(">I", binascii.crc32(data))
    return b"\xc0" + b"".join(escapes.get(byte, bytes([byte])) for byte in content) + b"\xc0"


def unframe(escaped):
    """The packet between two delimiters, or None if its CRC is wrong."""
    first, *rest = escaped.split(b"\xdb")
    content = first + b"".join((b"\xc0" if p[:1] == b"\xdc" else b"\xdb") + p[1:] for p in rest)
    good = content[-4:] == struct.pack(">I", binascii.crc32(content[:-4]))
    return content[:-4] if good and content[:-4] else None
