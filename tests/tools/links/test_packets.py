"""Packets and frames: against a device's own code, round trips, and seeded fuzzing."""

import random
import struct

import pytest
import space_packets
from sample_messages import sample

from starloop.bus.codec import MalformedError, validate
from starloop.bus.messages import KINDS, kind_of
from starloop.fsw.scenario import parse_scenario
from starloop.tools.links import layout
from starloop.tools.links.framing import MAX_FRAME_BYTES, Deframer, frame
from starloop.tools.links.packets import DEFAULT_MAX_BYTES, Packets, split

TYPES = ("gyro", "tracker", "star", "sun", "mag", "photodiodes")
SENSORS = {f"my {kind}": {"type": kind} for kind in TYPES}
ACTUATORS = {f"my {kind}": {"type": kind} for kind in ("wheel", "magnetorquer")}
APIDS = layout.assign_apids(parse_scenario({"sensors": SENSORS, "actuators": ACTUATORS}))
EPOCH_NS = 1_774_008_000 * 10**9


def test_every_kind_has_an_apid_or_is_known_to_have_none():
    assert {topic.partition("/")[0] for topic in APIDS} | {*layout.NOT_CARRIED} == {*KINDS}


def test_apids_are_unique_in_the_largest_scenario():
    sensors = {f"s{place}": {"type": TYPES[place % 5]} for place in range(64)}
    tables = {"sensors": sensors, "participants": [f"p{n}" for n in range(99)], "orbit": {}}
    apids = list(layout.assign_apids(parse_scenario(tables)).values())
    assert len(set(apids)) == len(apids) and max(apids) < layout.IDLE_APID


def test_a_device_written_from_the_manual_is_understood():
    decode = Packets(APIDS, EPOCH_NS).decode
    assert decode(space_packets.gyro(0, 1.5, 7, 0.01, [0.1, 0.2, 0.3])) == (
        "gyro/my gyro",
        {"t": 1.5, "seq": 7, "valid": True, "dt": 0.01, "rate": [0.1, 0.2, 0.3]},
    )
    assert decode(space_packets.tracker(1, 2.0, 0, [0, 0.6, 0, 0.8])) == (
        "tracker/my tracker",
        {"t": 2.0, "seq": 0, "valid": True, "q": [0, 0.6, 0, 0.8]},
    )
    assert decode(space_packets.ack(3, 2.0)) == ("ack/my sun", {"t": 2.0})
    assert decode(space_packets.command("c1", "step", count=2)) == (
        "command",
        {"id": "c1", "name": "step", "args": {"count": 2}},
    )


def test_a_device_written_from_the_manual_understands():
    packets, message = Packets(APIDS, EPOCH_NS), sample("attitude", random.Random(1))
    packets.encode("attitude", message)
    data = packets.encode("attitude", {**message, "t": 1.25})
    assert space_packets.header(data) == (space_packets.ATTITUDE, 1.25, message["seq"])
    assert space_packets.attitude(data) == (message["valid"], message["q"])
    assert struct.unpack_from(">2xHHQ", data) == (0xC001, len(data) - 7, 1_774_008_001_250)
    assert frame(data + b"\xc0\xdb\xdc") == space_packets.frame(data + b"\xc0\xdb\xdc")


@pytest.mark.parametrize("topic", {t.partition("/")[0]: t for t in APIDS}.values())
def test_a_round_trip_loses_nothing(topic):
    packets, rng = Packets(APIDS, EPOCH_NS), random.Random(topic)
    for _ in range(50):
        message = sample(topic, rng, packet=True)
        assert packets.decode(packets.encode(topic, message)) == (topic, message)


def test_the_printed_offsets_are_the_real_ones():
    message = sample("tracker/my tracker", random.Random(1), optional=1)
    data = Packets(APIDS, EPOCH_NS).encode("tracker/my tracker", message)
    offsets = {row["field"]: row["offset"] for row in layout.describe("tracker/my tracker")}
    for name in ("t", "taste", "arrival_t"):
        assert struct.unpack_from(">d", data, offsets[name]) == (message[name],)
    assert struct.unpack_from(">H", data, offsets["star_ids"]) == (len(message["star_ids"]),)


@pytest.mark.parametrize(("stars", "trimmed"), [(23, 0), (24, 1)])
def test_a_frame_too_large_for_a_datagram_loses_only_its_stars(stars, trimmed):
    packets, topic = Packets(APIDS, EPOCH_NS, DEFAULT_MAX_BYTES), "tracker/my tracker"
    lists = {"star_ids": [1] * stars, "star_obs": [0.5] * 3 * stars, "star_ref": [0.5] * 3 * stars}
    message = sample(topic, random.Random(1), optional=1, packet=True) | lists
    kept = {key: value for key, value in message.items() if not (trimmed and key in lists)}
    assert packets.decode(packets.encode(topic, message)) == (topic, kept)
    assert packets.trimmed == trimmed


def test_a_datagram_may_hold_several_packets_and_idle_ones():
    one, other = space_packets.ack(0, 1.0), space_packets.ack(1, 1.0)
    idle = bytes.fromhex("07ffc000000055")
    assert list(split(one + idle + other + one[:9])) == [one, other, one[:9]]


def mutate(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.choice([0, 1, 1, 1, 8, 99])] = rng.choice(
            [b"", b"\xff", b"\xc0", b"\xdb", b"\x7f\xf0", rng.randbytes(1), rng.randbytes(8)]
        )
    return data


def test_fuzzed_packets_are_refused_or_fit_the_table():
    packets, rng, accepted = Packets(APIDS, EPOCH_NS), random.Random(2), 0
    seeds = [packets.encode(topic, sample(topic, rng, packet=True)) for topic in list(APIDS) * 5]
    for _ in range(30_000):
        data = mutate(rng.choice(seeds), rng)
        if len(data) > 6 and rng.random() < 0.8:  # a true length lets it reach the fields
            data[4:6] = (len(data) - 7).to_bytes(2)
        for piece in split(bytes(data)):
            try:
                topic, message = packets.decode(piece)
            except MalformedError:
                continue
            validate(kind_of(topic), {"t": 0.0, "seq": 0, **message})
            accepted += 1
    assert 1000 < accepted < 20_000


def test_deeply_nested_arguments_are_refused():
    body = bytes(4) + (60_000).to_bytes(2) + b"[" * 60_000
    with pytest.raises(MalformedError):
        Packets(APIDS, EPOCH_NS).decode(space_packets.packet(1, 0, 0, 0b111, body))


def test_noise_on_a_serial_line_costs_only_the_frames_that_it_touches():
    rng, deframer, stream, sent, intact = random.Random(3), Deframer(), bytearray(), [], []
    for number in range(10_000):
        sent.append(number.to_bytes(4) + bytes(rng.choices(b"\xc0\xdb\xdc\xdd\x00a", k=40)))
        stream += rng.randbytes(rng.choice([0, 0, 0, 30]))
        if rng.random() < 0.3:
            stream += mutate(space_packets.frame(sent[-1]), rng)
        else:
            stream += space_packets.frame(sent[-1])
            intact.append(sent[-1])
    received, at = [], 0
    while at < len(stream):
        received += deframer.feed(bytes(stream[at : (at := at + rng.randint(1, 200))]))
    assert set(intact) <= set(received) <= set(sent)
    assert received == sorted(set(received))
    assert deframer.corrupt > 2000


def test_a_line_with_no_delimiter_takes_bounded_memory():
    deframer = Deframer()
    for _ in range(100):
        assert deframer.feed(bytes(10_000)) == []
        assert len(deframer.pending) <= MAX_FRAME_BYTES
    assert deframer.feed(space_packets.frame(b"next")) == [b"next"]
