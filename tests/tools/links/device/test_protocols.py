"""The shipped protocols against bytes from their definitions; bad files; and fuzzing."""

import math
import random
import struct

import numpy as np
import pytest
import wire_formats as wire
from pymavlink.dialects.v10 import common as mavlink_1
from scipy.spatial.transform import Rotation

from starloop.bus.errors import InputError
from starloop.fsw.scenario import parse_scenario
from starloop.tools.links.device.device import framing_of
from starloop.tools.links.device.emulated import Emulated
from starloop.tools.links.device.external import External
from starloop.tools.links.device.framings import Scanner
from starloop.tools.links.device.protocol import load_protocol, shipped_protocols
from starloop.tools.links.device.sources import find_sources

SCENARIO = parse_scenario(
    {
        "orbit": {},
        "world": {"dynamics": "rigid_body"},
        "sensors": {
            "gyro": {"type": "gyro", "rate_hz": 125, "latency_s": 5e-4},
            "st": {"type": "tracker"},
            "mag": {"type": "mag"},
        },
        "actuators": {"rw": {"type": "wheel"}},
        "faults": [{"sensor": "gyro", "kind": "saturation", "limit_deg_per_s": 3}],
    }
)
Q = [0.5, -0.5, 0.1, 0.7]


class Rig:
    """Both sides of a protocol, with no port and no bus."""

    def __init__(self, name, *parts, settings=()):
        self.protocol = load_protocol(str(name), settings)
        self.framing = framing_of(self.protocol, str(name))
        self.sources = dict(zip(parts, find_sources(SCENARIO, parts, False), strict=True))
        self.published = []
        self.device = Emulated(
            self.protocol, [*self.sources.values()], lambda *sent: self.published.append(sent)
        )
        self.requests = Scanner(self.framing, [each.frame for each in self.protocol.requests])

    def written(self, frames):
        return b"".join(self.framing.write(*frame) for frame in frames or ())

    def hear(self, name, t=0.0, **message):
        message = {"t": t, "seq": 0, "valid": True, "dt": 0.008} | message
        return self.written(self.device.hear(self.sources[name], message))

    def ask(self, data):
        return b"".join(
            self.written(self.device.answer(f.readings) if f.intact else self.device.complain())
            for f in self.requests.feed(data)
        )

    def host(self):
        """A function from the bytes that arrive at t to messages."""
        side = External(self.protocol, [*self.sources.values()])
        scanner = Scanner(self.framing, side.templates)
        return lambda data, t=1.0: [
            message for _, message in side.samples([f.readings for f in scanner.feed(data)], t)
        ]


def degrees(*values):
    return [math.radians(value) for value in values]


def test_stim300_datagrams_byte_for_byte():
    assert wire.stim_crc(b"12345678") == bytes.fromhex("49e3c2fb")  # CRC-32/MPEG-2
    rig = Rig("stim300", "gyro")
    for t, sample, content in [
        (0.008, {"rate": degrees(1, -1, 2**-14)}, "90 004000 FFC000 000001 00 10 01F4"),
        (0.136, {"rate": degrees(0, 450, -900)}, "90 000000 640000 9C0000 16 10 01F4"),
        (0.016, {"rate": degrees(-3, 0, 0)}, "90 FF4000 000000 000000 11 20 01F4"),
        (0.0, {"rate": [0, 0, 0], "valid": False}, "90 000000 000000 000000 0F 00 01F4"),
    ]:
        data = bytes.fromhex(content)
        assert rig.hear("gyro", t, **sample) == data + wire.stim_crc(data)


@pytest.mark.parametrize(
    ("content", "identifier", "size"), [(0, 0x90, 18), (3, 0x93, 38), (7, 0xA7, 59), (15, 0xAF, 63)]
)
def test_the_stim300_tells_of_the_datagram_that_it_sends(content, identifier, size):
    rig = Rig("stim300", "gyro", settings=[f"fields.content.value={content}"])
    data, setup = rig.hear("gyro", rate=degrees(1, 2, -4)), rig.ask(b"C\r")
    assert (data[0], len(data), data[-4:]) == (identifier, size, wire.stim_crc(data[:-4]))
    assert (setup[0], len(setup), setup[-4:]) == (0xBC, 26, wire.stim_crc(setup[:-4]))
    assert (setup[3], setup[5] & 15, setup[17] >> 4) == (content << 1, 0, 0)
    (sample,) = Rig("stim300", "gyro").host()(
        wire.stim(degrees(1, 2, -4), 0, 0, data[0], data[11:-7])
    )
    assert sample["rate"] == pytest.approx(degrees(1, 2, -4)) and sample["valid"]


def test_a_stim300_that_reports_an_error_is_invalid():
    read = Rig("stim300", "gyro").host()
    data = b"".join(wire.stim([0, 0, 0], 0, status) for status in (0, 0x21, 0x40, 0x11, 0x80))
    assert [sample["valid"] for sample in read(data)] == [True, True, False, False, False]


def test_nos3_frames_byte_for_byte():
    rig, command = Rig("nos3_tracker", "st"), wire.nos3_command
    assert rig.ask(command(0)) == command(0)
    assert rig.ask(command(3)) == rig.ask(command(2)) == b""  # unknown; and no frame yet
    rig.hear("st", q=Q)
    data = bytes.fromhex("DEAD BFFF 4000 8CCC D998 01 BEEF")
    assert rig.ask(command(2)) == command(2) + data == command(2) + wire.nos3_data(Q)
    assert rig.ask(command(1)) == command(1) + bytes.fromhex("DEAD 00000004 BEEF")
    rig.hear("st", q=[0, 0, 0, 1], valid=False)
    assert rig.ask(command(2))[9:] == wire.nos3_data([0, 0, 0, 1], valid=False)
    rig.device.t = 1.0  # a dropout
    assert rig.ask(command(2)) == b""


def test_vectornav_sentences_and_errors():
    rig = Rig("vectornav", "gyro", "st", "mag")
    rig.hear("st", q=[-0.017057, -0.000767, 0.056534, 0.998255])
    rig.hear("mag", obs=[1.067e-4, -0.2568e-4, 3.0696e-4])
    assert rig.hear("gyro", rate=[0, 0, 0]).startswith(b"$VNYMR,+006.")
    assert rig.ask(b"$VNWRG,6,8*XX\n") == wire.vectornav("VNWRG,06,8")
    assert rig.hear("gyro", rate=[-0.002801, -0.001186, -0.001582]) == wire.vectornav(
        "VNQMR,-0.017057,-0.000767,+0.056534,+0.998255,+1.0670,-0.2568,+3.0696,"
        "+00.000,+00.000,+00.000,-0.002801,-0.001186,-0.001582"
    )
    assert sum(bool(rig.hear("gyro", 1 + k / 125, rate=[0, 0, 0])) for k in range(125)) == 40
    assert rig.ask(b"$VNRRG,09*7A\r\n").startswith(b"$VNRRG,09,-0.017057,")
    assert rig.ask(b"$VNRRG,09*7B\r\n") == wire.vectornav("VNERR,03")
    for request, error in [("VNFOO", 4), ("VNWRG,07,33", 7), ("VNRRG,58", 8), ("VNRRG,190", 8)]:
        assert rig.ask(wire.vectornav(request)) == wire.vectornav(f"VNERR,{error:02}")
    assert Rig("vectornav", "gyro").ask(wire.vectornav("VNRRG,9")) == wire.vectornav("VNERR,08")


def test_yaw_pitch_and_roll_agree_with_scipy_both_ways():
    rig = Rig("vectornav", "st")
    read, poles = rig.host(), Rotation.from_euler("ZYX", [[30, 90, 0], [30, -90, 10]], degrees=True)
    for turn in [*Rotation.random(50, 1), *poles]:
        rig.hear("st", q=turn.as_quat().tolist())
        reply = rig.ask(wire.vectornav("VNRRG,8"))
        angles = list(map(float, reply[10:-5].split(b",")))
        for other in (
            Rotation.from_euler("ZYX", angles, degrees=True),
            Rotation.from_quat(read(reply)[0]["q"]),
        ):
            assert math.degrees((other * turn.inv()).magnitude()) < 0.0015


def test_the_wheel_obeys_its_own_address_and_refuses_what_it_lacks():
    # As the driver logged it, on its way to a real wheel.
    idle = bytes.fromhex("c0 01 11 88 00 00 00 00 00 00 d3 81 c0")
    assert Rig("rw4_wheel", "rw").ask(idle) == b""
    rig = Rig("rw4_wheel", "rw", settings=["fields.wheel.allowed=[1]"])
    assert rig.ask(idle) == wire.nsp(0x11, 1, 0xA8, *bytes(6))
    for mode, value in [(0x12, -6.0), (0, 5.0), (0x12, math.nan)]:  # -6.0 has two bytes 0xC0
        rig.ask(wire.nsp(1, 0x11, 0x88, 0, mode, *struct.pack("<f", value)))
    assert rig.published == [("drive/rw", {"value": value}) for value in (0, -6, 0)]
    assert rig.ask(wire.nsp(1, 0x11, 0x87, 0x7E)) == wire.nsp(0x11, 1, 0x87, 0x7E)


def test_a_users_protocol_with_bit_fields_increments_and_single_axes(tmp_path):
    (path := tmp_path / "fog.toml").write_text(
        """framing = "binary"
        byte_order = "little"
        envelope = "AA 55 {body} {checksum}"
        checksum = { kind = "sum", bits = 16 }
        streams = [{ frame = "{ok}{count} {z} {xy}" }]
        [fields]
        ok = { quantity = "valid", format = "u1" }
        count = { quantity = "seq", format = "u7" }
        z = { quantity = "angle", order = "z", format = "i16", counts_per_unit = -1e6 }
        xy = { quantity = "angle", order = "xy", format = "f32" }"""
    )
    rig = Rig(path, "gyro")
    body = struct.pack("<Bhff", 0x80 | 2, -2400, 0.0008, 0.0016)
    frame = b"\xaa\x55" + body + sum(body).to_bytes(2, "little")
    assert rig.hear("gyro", seq=130, rate=[0.1, 0.2, 0.3]) == frame
    assert rig.host()(frame)[0]["rate"] == pytest.approx([0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    ("name", "setting", "message"),
    [
        (
            "stim300",
            "fields.rate.formt=u8",
            "fields.rate.formt: unknown key; did you mean 'format'",
        ),
        ("stim300", "fields.rate.format=i99", "fields.rate.format: unknown value"),
        ("stim300", "fields.rate.quantity=rates", "fields.rate.quantity: .* 'rate'"),
        ("stim300", "fields.rate.unit=gauss", "fields.rate: unit"),
        ("stim300", "fields.rate.order=xx", "fields.rate: order"),
        ("stim300", "fields.rate.counts_per_unit=0", "fields.rate: counts_per_unit"),
        ("stim300", "fields.content.value=16", "fields.content: value"),
        ("stim300", "fields.counter.format=u7", r"streams\[0\].frame: .* whole bytes"),
        ("stim300", "fields.counter.format=d", r"streams\[0\].frame: .* not for binary"),
        ("stim300", "streams.1.frame=9G {rate}", r"streams\[1\].frame: '9G'"),
        ("stim300", "streams.1.frame=90 {rat}", r"streams\[1\].frame: no field 'rat'"),
        ("stim300", "streams.2.when.rate=1", r"streams\[2\].when: no register"),
        ("stim300", 'requests.0.frame=" "', r"requests\[0\].frame: is empty"),
        ("stim300", "checksum.bits=16", "checksum: polynomial"),
        ("stim300", "envelope={body}", "envelope: needs"),
        ("vectornav", "fields.q.format=f32", r"streams\[1\].frame: .* not for text"),
        ("vectornav", "requests.0.reply=é", r"requests\[0\].reply: .* ASCII"),
        ("mavlink", "streams.0.frame=HARTBEAT", r"streams\[0\].frame: .* 'HARTBEAT'"),
        ("mavlink", "fields.ms.format=u64", r"streams\[3\].frame: the formats"),
    ],
)
def test_a_bad_protocol_is_refused_with_its_key(name, setting, message):
    with pytest.raises(InputError, match=f"^{name}: {message}"):
        Rig(name, settings=[setting])


def mavlink_frame(rate, k):
    link = mavlink_1.MAVLink(None)
    return link.hil_sensor_encode(k * 8000, 0, 0, 0, *rate, *[0] * 7, 0x1FFF).pack(link)


GYRO_FRAMES = {
    "stim300": lambda rate, k: wire.stim(rate, 16 * k),
    "vectornav": lambda rate, k: wire.vectornav("VNGYR,{:+.6f},{:+.6f},{:+.6f}".format(*rate)),
    "mavlink": mavlink_frame,
}


@pytest.mark.parametrize("name", GYRO_FRAMES)
def test_noise_costs_only_the_frames_that_it_touches(name):
    rng, read, stream, intact = random.Random(1), Rig(name, "gyro").host(), b"", []
    for k in range(2000):
        frame = bytearray(GYRO_FRAMES[name]([k / 1000, 0.5, -0.5], k))
        if (luck := rng.random()) < 0.15:
            frame[rng.randrange(len(frame) - 5)] ^= 1 << rng.randrange(8)
        elif luck < 0.3:
            del frame[rng.randrange(len(frame) - 5) :]
        else:
            intact.append(k)
        stream += bytes(rng.choices(b"\x90\xfd\xfe$*\r\n\0A", k=rng.choice([0, 9]))) + frame
    samples, at = [], 0
    while at < len(stream):
        samples += read(stream[at : (at := at + rng.randint(1, 200))], 1 + at / 1000)
    assert [round(sample["rate"][0] * 1000) for sample in samples] == intact


@pytest.mark.parametrize("name", shipped_protocols())
def test_fuzzed_frames_with_good_checksums_raise_nothing(name):
    parts = (
        ["rw"]
        if name == "rw4_wheel"
        else ["st"] * (name != "stim300") + ["gyro"] * (name[0] != "n")
    )
    rig, rng, found = Rig(name, *parts), random.Random(name), 0
    read = rig.host() if parts != ["rw"] else None
    templates = [text for _, text in rig.protocol.templates()]
    scanner = Scanner(rig.framing, templates)

    def number(field):
        low, high = field.range
        if field.is_whole:
            return rng.choice([0, 1, 0x20, rng.randint(int(max(low, -1e9)), int(min(high, 1e9)))])
        return rng.choice([0.0, 1e30, math.nan, math.inf, rng.gauss(0, 1)])

    for k in range(3000):
        template = rng.choice(templates)
        counts = {
            key: b"7,x" if field.format == "rest" else [number(field) for _ in field.axes]
            for key, field in rig.protocol.fields_in(template).items()
        }
        data = rng.randbytes(rng.choice([0, 0, 5, 300])) + rig.framing.write(template, counts)
        found += len(scanner.feed(data))
        rig.ask(data)
        rig.hear(parts[0], k, q=Q, rate=[1e3, 0, -1e3], speed=1.0, momentum=0.1)
        assert not read or all(math.isfinite(m["t"]) for m in read(data, k))
        assert len(scanner.pending) < 3000
    assert found > 2500 and all(math.isfinite(m["value"]) for _, m in rig.published)


@pytest.mark.parametrize("name", GYRO_FRAMES)
def test_time_tags_are_steadier_than_arrivals_and_keep_gaps(name):
    """A USB adapter hands over what it has every 16 ms, and the host is up to 2 ms late."""
    rng, read, samples = random.Random(1), Rig(name, "gyro").host(), []
    kept = [k for k in range(2000) if not 1000 <= k < 1050]
    for k in kept[::2]:
        data = b"".join(GYRO_FRAMES[name]([0, 0, 0], each) for each in (k, k + 1))
        samples += read(data, (k + 1) * 0.008 + 5e-4 + rng.uniform(0, 0.002))
    errors = np.array([sample["t"] for sample in samples]) - np.array(kept) * 0.008
    assert abs(errors).max() < 0.002 and np.median(abs(errors)) < 3e-4
    assert np.median([sample["dt"] for sample in samples]) == 0.008
