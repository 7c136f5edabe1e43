"""`starloop device` on live runs: with clients that we did not write, and as a device's host."""

import itertools
import math
import random
import socket
import struct
import time

import numpy as np
import pytest
import serial
import wire_formats as wire
from devices import SerialDevice, client, counts, log_until
from harness import free_port, starloop
from live import PATIENCE_S, Live, wait_until
from pymavlink import mavutil
from pymavlink.dialects.v20 import common as mavlink_2
from vectornav import VN200

from starloop.tools.validation.bench import stim300

SCENARIO = """
duration_s = 3000
estimator = { kind = "mekf6", rate_hz = 10 }
orbit = { altitude_km = 700, inclination_deg = 98.2, raan_deg = 90 }
world = { dynamics = "rigid_body", initial_rate_deg_per_s = [0.3, -0.2, 0.1] }
actuators.rw = { type = "wheel", max_torque_nm = 0.01 }
[sensors]
gyro = { type = "gyro", rate_hz = 50 }
st = { type = "tracker", output = "quaternion", sun_exclusion_deg = 0, earth_exclusion_deg = 0 }
mag = { type = "mag" }
desk_gyro = { type = "gyro", rate_hz = 10, external = true }
desk_st = { type = "tracker", external = true }
"""
RATE, Q = [0.001, -0.002, 0.003], [0.5, -0.5, 0.1, 0.7]


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    (path := tmp_path_factory.mktemp("run") / "desk.toml").write_text(SCENARIO)
    with Live(path, topics=["gyro/", "tracker/", "mag/", "wheel/", "event", "clock"]) as run:
        run.until("clock")
        yield run


@pytest.fixture
def device(live):
    started = []

    def start(*args):
        started.append(live.enter_context(client("device", *args, *live.options)))
        log_until(started[-1], "the bus is connected")
        return started[-1]

    yield start
    for process in started:
        process.kill()


def on_the_bus(live, topic, key, values, tolerance):
    """The newest message with these values."""

    def fits(message):
        return np.allclose(message[key], values, rtol=0, atol=tolerance)

    return next(filter(fits, reversed(live.seen[topic])), None) or live.until(topic, fits)


def catch_up(live):
    clock = live.until("clock", lambda m: m["wall_t0"] + m["t"] > time.time() - 0.2)
    live.seen.clear()
    return clock


def test_the_vectornav_driver_reads_its_registers(live, device, tmp_path):
    process = device("gyro", "st", "mag", "--protocol", "vectornav", "--pty", tmp_path / "tty")
    with serial.Serial(str(tmp_path / "tty"), timeout=PATIENCE_S) as port:
        # A line without zeros shows that the tracker and the magnetometer have come too.
        lines = iter(port.readline, b"")
        line = next(
            line
            for line in lines
            if line[:6] == b"$VNYMR" and b"0.000," not in line[:34] and b"+0.0000," not in line
        )
        assert line == wire.vectornav(line[1:-5].decode())
    with VN200(str(tmp_path / "tty"), timeout=30) as unit:
        assert unit.read_model_number() == "VN-200T"
        rate, q, field = unit.read_gyro(), unit.read_quaternion(), unit.read_mag()
    assert on_the_bus(live, "gyro/gyro", "rate", [*rate.values()], 0.51e-6)
    assert on_the_bus(live, "tracker/st", "q", [*q.values()], 0.51e-6)
    assert on_the_bus(live, "mag/mag", "obs", np.array([*field.values()]) / 1e4, 0.51e-8)
    assert counts(process)["received"] == 6 and not (tmp_path / "tty").is_symlink()


@pytest.mark.parametrize("port", ["--pty", "--udp-send", "--tcp-listen"])
def test_pymavlink_reads_the_sensors(live, device, tmp_path, monkeypatch, port):
    monkeypatch.setenv("MAVLINK20", "1")
    mavutil.set_dialect("common")
    place = tmp_path / "tty" if port == "--pty" else f"127.0.0.1:{free_port()}"
    device("gyro", "st", "--protocol", "mavlink", port, place)
    scheme = {"--pty": "", "--udp-send": "udpin:", "--tcp-listen": "tcp:"}[port]
    link = mavutil.mavlink_connection(f"{scheme}{place}")
    assert link.wait_heartbeat(timeout=PATIENCE_S)
    imu, turn = (
        link.recv_match(type=name, blocking=True, timeout=PATIENCE_S)
        for name in ("HIL_SENSOR", "ATTITUDE_QUATERNION")
    )
    link.close()
    sample = on_the_bus(live, "gyro/gyro", "rate", [imu.xgyro, imu.ygyro, imu.zgyro], 1e-9)
    assert imu.time_usec == round(sample["t"] * 1e6)
    sample = on_the_bus(live, "tracker/st", "q", [turn.q2, turn.q3, turn.q4, turn.q1], 1e-7)
    assert turn.time_boot_ms == round(sample["t"] * 1e3)


def test_a_client_that_stops_reading_resumes_with_fresh_data(live, device, tmp_path):
    process = device("gyro", "--protocol", "stim300", "--pty", tmp_path / "tty")
    with serial.Serial(str(tmp_path / "tty"), timeout=PATIENCE_S) as port:
        port.read(18)
        stopped_t = catch_up(live)["t"]
        live.until("gyro/gyro", lambda m: m["t"] > stopped_t + 4)
        datagrams = list(wire.stim_datagrams(port.read(18 * 6)))
        live.command("inject", sensor="gyro", kind="saturation", limit_deg_per_s=0.25, duration_s=3)
        datagrams += itertools.islice(
            (d for _ in range(99) for d in wire.stim_datagrams(port.read(90)) if d[1]), 1
        )
    rate, status, _ = datagrams[-1]
    assert status == 0x11 and math.degrees(rate[0]) == 0.25
    # Three rates and a counter tell which sample it is.
    times = [
        m["t"]
        for m in live.seen["gyro/gyro"]
        if np.allclose(m["rate"], datagrams[0][0], rtol=0, atol=5.4e-7)
        and round(m["t"] * 2000) % 256 == datagrams[0][2]
    ]
    assert max(times) > stopped_t + 2 and counts(process)["stale_bytes"] > 18 * 100


def test_wire_faults(live, device):
    with socket.socket(type=socket.SOCK_DGRAM) as host:
        host.bind(("127.0.0.1", 0))
        host.settimeout(PATIENCE_S)
        faults = [f"--fault={k},probability=0.3" for k in ("bad_checksum", "cut_frame", "no_reply")]
        process = device("gyro", "--protocol=stim300", "--udp-send", host.getsockname()[1], *faults)
        frames = [host.recv(99) for _ in range(100)]
    whole = [frame for frame in frames if len(frame) == 18]
    good = [frame for frame in whole if list(wire.stim_datagrams(frame))]
    steps = [(b[11] - a[11]) % 256 for a, b in itertools.pairwise(frames) if len(a) > 11 < len(b)]
    assert 50 < len(whole) < 90 and 25 < len(good) < len(whole) - 5
    assert {40, 80} <= set(steps) and counts(process)["faulted"] > 60


def test_a_wheel_follows_its_torque_and_speed_modes(live, device):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE_S)
        device("rw", "--protocol", "rw4_wheel", "--tcp-connect", server.getsockname()[1])
        line = live.enter_context(server.accept()[0])
    line.settimeout(PATIENCE_S)

    def ask(command, *data):
        line.sendall(wire.nsp(0x20, 0x11, 0x80 | command, *data))
        content = wire.nsp_content(line.recv(99))
        assert content[:3] == bytes([0x11, 0x20, 0xA0 | command])
        return content[3:]

    ask(8, 0, 0x12, *struct.pack("<f", 1e-4))
    first = live.until("wheel/rw", lambda m: m["momentum"] > 1e-5)
    then = live.until("wheel/rw", lambda m: m["t"] > first["t"] + 0.3)
    assert then["momentum"] - first["momentum"] == pytest.approx(1e-4 * (then["t"] - first["t"]))
    ask(8, 0, 0x03, *struct.pack("<f", -5))
    wait_until(lambda: abs(struct.unpack("<Bf", ask(7, 0x15))[1] + 5) < 0.01, "the speed")
    ask(8, 0, 0, 0, 0, 0, 0)


def hil_sensor(_):
    link = mavlink_2.MAVLink(None)
    now_us = int(time.time() * 1e6)
    return link.hil_sensor_encode(now_us, 0, 0, 0, *RATE, *[0] * 7, 63).pack(link)


# What each real device sends, given what it has just been sent.
DESK = {
    "stim300": lambda _: wire.stim(RATE, int(time.time() * 2000)),
    "mavlink": hil_sensor,
    "vectornav": lambda asked: (
        wire.vectornav("VNRRG,19,{:+.6f},{:+.6f},{:+.6f}".format(*RATE))
        * (wire.vectornav("VNRRG,19") in asked)
    ),
    "nos3_tracker": lambda asked: (
        (wire.nos3_command(2) + wire.nos3_data(Q)) * (wire.nos3_command(2) in asked)
    ),
}


@pytest.mark.parametrize("protocol", DESK)
def test_a_real_device_feeds_a_sensor_through_noise_and_a_replug(live, device, tmp_path, protocol):
    topic, key, values = "gyro/desk_gyro", "rate", RATE
    if protocol == "nos3_tracker":
        topic, key, values = "tracker/desk_st", "q", Q
    rng, name = random.Random(1), topic.partition("/")[2]
    process = device(name, "--protocol", protocol, "--serial", tmp_path / "ttyDEVICE")
    clock = catch_up(live)

    def talk(count):
        while count:
            if frame := DESK[protocol](desk.read(0.1)):
                written.append(time.time() - clock["wall_t0"])
                desk.write(rng.randbytes(20) + frame[:5] + frame)
                sample, count = live.until(topic), count - 1
                assert sample["valid"] and sample[key] == pytest.approx(
                    values, abs=3.1e-5 if key == "q" else 6e-7
                )
                assert written[-1] - 0.15 < sample["t"] < time.time() - clock["wall_t0"] + 0.05

    written = []
    with SerialDevice(tmp_path) as desk:
        log_until(process, "is connected")
        talk(5)
        desk.unplug()
        log_until(process, "lost")
        desk.plug()
        log_until(process, "is back")
        talk(5)
        result = counts(process)
    assert result["published"] == 10 and result["corrupt"] >= 10


def test_bad_options_name_the_cause(live, tmp_path):
    (taken := tmp_path / "taken").write_text("mine")
    pty = "--pty", tmp_path / "tty"
    for words, cause in [
        (["gyro", "--protocol", "stim30", *pty], "did you mean 'stim300'"),
        (["gyro", "--protocol", "stim300"], "give one port"),
        (["gyro", "--protocol", "stim300", "--pty", taken], "exists"),
        (["gyr", "--protocol", "stim300", *pty], "did you mean 'gyro'"),
        (["st", "--protocol", "stim300", *pty], "no field for 'st'"),
        (["gyro", "desk_st", "--protocol", "mavlink", *pty], "cannot be one device"),
        (["st", "--protocol", "nos3_tracker", "--fault", "bad_checksum", *pty], "no checksum"),
    ]:
        assert cause in starloop("device", *words, *live.options, status=2).stderr
    assert taken.read_text() == "mine" and not (tmp_path / "tty").is_symlink()


def test_the_benchmark_counts_every_datagram(monkeypatch):
    monkeypatch.setattr(stim300, "SECONDS", 2)
    row = stim300.datagrams()
    assert row.samples == 2000 and 0 <= row.lost < 2000 and not (row.met and row.lost)
