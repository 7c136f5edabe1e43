"""Frames of real devices, worked out from their drivers' definitions without any of our code."""

import functools
import math
import operator
import struct


def stim_crc(data):
    crc = 0xFFFFFFFF
    for byte in data + bytes(-len(data) % 4):
        crc ^= byte << 24
        for _ in range(8):
            crc = (crc << 1 ^ (0x04C11DB7 if crc >> 31 else 0)) & 0xFFFFFFFF
    return crc.to_bytes(4)


def stim(rate, counter, status=0, identifier=0x90, more=b""):
    counts = (round(math.degrees(w) * 2**14).to_bytes(3, signed=True) for w in rate)
    data = bytes([identifier, *b"".join(counts), status, *more, counter % 256, 0, 0])
    return data + stim_crc(data)


def stim_datagrams(data):
    """The rate, status and counter of each good datagram 0x90."""
    at = 0
    while (at := data.find(b"\x90", at)) >= 0:
        d = data[at : at + 18]
        if stim_crc(d[:14]) == d[14:]:
            counts = (int.from_bytes(d[k : k + 3], signed=True) for k in (1, 4, 7))
            yield [math.radians(count / 2**14) for count in counts], d[10], d[11]
            at += 17
        at += 1


def nos3_command(code):
    return b"\xde\xad" + bytes([code, 0, 0, 0, 0]) + b"\xbe\xef"


def nos3_data(q, valid=True):
    return struct.pack(">H4HBH", 0xDEAD, *(int(x * 32767.0 + 32768.0) for x in q), valid, 0xBEEF)


def vectornav(text):
    return f"${text}*{functools.reduce(operator.xor, text.encode()):02X}\r\n".encode()


def nsp(*content):
    crc = 0xFFFF
    for byte in content:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x8408 if crc & 1 else 0)
    escapes = {0xC0: b"\xdb\xdc", 0xDB: b"\xdb\xdd"}
    data = (escapes.get(byte, bytes([byte])) for byte in (*content, crc & 255, crc >> 8))
    return b"\xc0" + b"".join(data) + b"\xc0"


def nsp_content(frame):
    content = frame[1:-1].replace(b"\xdb\xdc", b"\xc0").replace(b"\xdb\xdd", b"\xdb")[:-2]
    assert nsp(*content) == frame
    return content
