"""Runs driven from outside: by plain programs, the examples, components, UDP and a serial line."""

import math
import random
import signal
import sys

import msgpack
import numpy as np
import pytest
import space_packets
from devices import SerialDevice, UdpDevice, bridge
from harness import ROOT, STARLOOP, starloop
from live import Live, payloads, recorded, wait_until

from starloop.bus.recording import Recording

EXAMPLES = ROOT / "docs/examples"
EXTERNAL_GYRO = "--set", "sensors.gyro.external=true"
LOCKSTEP = "--speed", "max", "--timeout", 120


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    path = tmp_path_factory.mktemp("simulated") / "run.mcap"
    starloop("simulate", "--duration", 2, "--out", path)
    return path


def malformed(rng, good):
    """The frames of one bad message, made from a good gyro sample."""
    spoilt = [
        {"rate": [0.1, math.nan, 0]}, {"rate": [math.inf, 0, 0]}, {"rate": [0.1, 0.2]},
        {"rate": "fast"}, {"rate": [[0], [0], [0]]}, {"rate": [1e9, 0, 0]}, {"rate": None},
        {"dt": 0}, {"dt": -1}, {"valid": "yes"}, {"t": "now"}, {"t": math.nan}, {"t": -1e6},
        {"t": 1e6}, {"t": 1e300}, {"seq": 0.5}, {"arrival_t": 1e5},
    ]  # fmt: skip
    topic, payload = b"gyro/gyro", msgpack.packb(good)
    if rng.random() < 0.002:
        return topic, msgpack.packb(good | {"padding": bytes(rng.choice([70_000, 2_000_000]))})
    return rng.choice([
        *((topic, msgpack.packb(good | change)) for change in spoilt),
        (topic,), (topic, payload, b""), (topic, b""), (topic, payload[: rng.randrange(40)]),
        (topic, payload + b"x"), (topic, b"\x91" * 5000), (topic, msgpack.packb([1, 2])),
        (topic, b"\xc1" + rng.randbytes(50)), (rng.randbytes(8), payload), (b"gyro/", payload),
        (b"gyro/other", payload), (b"attitude", payload), (b"~clock", payload),
        (b"tracker/st1", msgpack.packb({"valid": True, "q": [0, 0, 0, 1]})),
        (b"command", msgpack.packb({"name": ["stop"]})), (b"torque", payload),
    ])  # fmt: skip


def test_an_external_gyro_among_ten_thousand_malformed_messages(simulated, tmp_path):
    samples = {round(m["t"] * 100): m for m in recorded(simulated, "gyro/gyro")}
    rng, out = random.Random(3), tmp_path / "run.mcap"
    with Live(*LOCKSTEP, *EXTERNAL_GYRO, "--duration", 2, "--out", out) as run:
        for topic, message in run:
            if topic == "clock":
                if sample := samples.pop(round(message["t"] * 100), None):
                    for _ in range(50):
                        run.send_frames(*malformed(rng, sample))
                    run.send("gyro/gyro", **sample)
                run.send("ack/gyro", t=message["t"])
        result = run.result()
    assert result["processes"]["launcher"]["malformed"] == 10_000
    assert "process_died" not in result["events"]
    assert payloads(out, "attitude") == payloads(simulated, "attitude")


def test_messages_without_a_time_are_stamped_on_arrival():
    words = "--set", "sensors.st1.external=true", "--set", "sensors.st1.mount=[0,0,0,1]"
    with Live(*words) as run:
        before = run.until("attitude", valid=True)["t"]
        run.send("tracker/st1", valid=True, q=[0, 0, 0, 1])
        frame = run.until("tracker/st1")
        assert before <= frame["t"] <= run.command("clear")["t"] and frame["seq"] == 0
        run.command("stop")
        assert run.result()["sensors"]["st1"]["outcomes"] == {"fused": 1}


def test_external_truth_from_a_rate_table():
    with Live(*LOCKSTEP, "--set", "world.external=true", "--duration", 2) as run:
        for topic, message in run:
            if topic == "clock":
                half = 0.01 * (t := message["t"]) / 2
                run.send("truth", t=t, q=[0, 0, math.sin(half), math.cos(half)], rate=[0, 0, 0.01])
                run.send("ack/truth", t=t)
        assert run.result()["attitude_error_rms_arcsec"] < 5
    assert run.seen["attitude"][-1]["q"][2] == pytest.approx(math.sin(0.01), abs=2e-5)


@pytest.mark.parametrize("speed", ["max", "1"])
def test_the_example_gyro_and_estimator(speed):
    check = '{metric="attitude_error_rms_arcsec", estimate="mine", max=30}'
    words = "--set", 'participants=["mine"]', "--set", f"checks=[{check}]", *EXTERNAL_GYRO
    spin = "--set", 'world.profile=[{mode="spin", rate_deg_per_s=[0.2, 0.3, -0.1], duration_s=9}]'
    with Live(*words, *spin, "--speed", speed, "--duration", 3, "--timeout", 120) as run:
        names = "external_gyro.py", "external_estimator.py"
        programs = [run.start(sys.executable, EXAMPLES / name, *run.endpoints) for name in names]
        result = run.result()
        assert [program.wait(60) for program in programs] == [0, 0]
    assert result["sensors"]["gyro"]["samples"] > 100 and result["estimates"]["mine"]["ticks"] > 100
    assert result["attitude_error_rms_arcsec"] < 30


def test_the_example_controller_detumbles_and_holds(tmp_path):
    out = tmp_path / "run.mcap"
    with Live("closed_loop", *LOCKSTEP, "--duration", 50, "--out", out, topics=["event"]) as run:
        run.start(sys.executable, EXAMPLES / "controller.py", *run.endpoints)
        run.result()
    truth = recorded(out, "truth")
    rate_deg_per_s = np.degrees([math.hypot(*message["rate"]) for message in truth])
    off_arcsec = np.degrees([2 * math.hypot(*message["q"][:3]) for message in truth]) * 3600
    assert rate_deg_per_s[0] == pytest.approx(3) and off_arcsec.max() > 3600
    assert rate_deg_per_s[-200:].max() < 0.002 and off_arcsec[-200:].max() < 10


def test_components_over_tcp_give_the_results_of_simulate(simulated, tmp_path):
    external = [f"--set={key}.external=true" for key in ("world", "sensors.gyro")]
    words = *external, "--set", 'participants=["remote"]', "--duration", 2, "--paused"
    with Live(*LOCKSTEP, *words, "--out", tmp_path / "run.mcap") as run:
        run.until("clock")
        # The truth starts last, so that the others have subscribed when it speaks.
        parts = []
        for part in (
            ["logger", "--out", tmp_path / "far.mcap"],
            ["estimator"],
            ["gyro"],
            ["world"],
        ):
            with (log := tmp_path / f"{part[0]}.log").open("w") as file:
                parts.append(run.start(*STARLOOP, "component", *part, *run.options, stderr=file))
            wait_until(lambda: "found the run" in log.read_text(), part[0])
        run.until("clock", paused=True)
        assert run.command("inject", sensor="gyro", kind="noise_growth", factor=1)["ok"]
        assert "has its own" in starloop("component", "st1", *run.options, status=2).stderr
        run.command("resume")
        result = run.result()
        assert [part.wait(60) for part in parts] == [0] * 4
    for name in ("run.mcap", "far.mcap"):
        assert payloads(tmp_path / name, "attitude") == payloads(simulated, "attitude")
    assert recorded(tmp_path / "run.mcap", "estimate/remote") == recorded(simulated, "attitude")
    assert result["estimates"]["remote"]["nees_mean"] == result["nees_mean"]


def test_a_logger_elsewhere_that_misses_messages_says_so(tmp_path):
    out, log = tmp_path / "far.mcap", tmp_path / "log"
    with Live("--speed", "max", "--duration", 1e6, "--paused", topics=["event", "clock"]) as run:
        with log.open("w") as file:
            words = "component", "logger", "--out", out, *run.options
            logger = run.start(*STARLOOP, *words, stderr=file)
        wait_until(out.exists, "the logger")
        logger.send_signal(signal.SIGSTOP)
        run.command("resume")
        run.until("clock", lambda message: message["t"] > 500)  # three times what a queue holds
        run.command("pause")
        end_s = run.until("clock", paused=True)["t"]
        logger.send_signal(signal.SIGCONT)
        wait_until(lambda: out.stat().st_size > 1e5 and Recording(out).span[1] >= end_s, "the end")
        run.command("stop")
        assert logger.wait(60) == 1 and "far.mcap: is incomplete" in log.read_text()


def test_components_in_real_time():
    external = [f"--set={key}.external=true" for key in ("world", "sensors.gyro")]
    with Live(*external) as run:
        for name in ("world", "gyro", "estimator"):
            run.start(*STARLOOP, "component", name, *run.options)
        first = run.until("estimate/remote", valid=True)
        run.until("gyro/gyro")
        run.until("estimate/remote", lambda message: message["t"] > first["t"] + 1)
        run.command("stop")
        result = run.result()
    assert result["estimates"]["remote"]["attitude_error_rms_arcsec"] < 10
    assert result["attitude_error_rms_arcsec"] < 10


@pytest.mark.parametrize("link", ["udp", "serial"])
def test_a_device_behind_the_bridge_is_the_gyro(simulated, tmp_path, link):
    samples = {round(m["t"] * 100): m for m in recorded(simulated, "gyro/gyro")}
    rng, out, attitudes = random.Random(4), tmp_path / "run.mcap", []
    device = UdpDevice() if link == "udp" else SerialDevice(tmp_path)
    words = *EXTERNAL_GYRO, "--duration", 2, "--out", out
    choice = "--topic", "clock", "--topic", "attitude"
    with device, Live(*LOCKSTEP, *words) as run, bridge(*device.options, *run.options, *choice):
        while not attitudes or attitudes[-1][0] < 2:
            apid, t, _ = space_packets.header(packet := device.receive())
            if apid == space_packets.ATTITUDE:
                attitudes.append((t, space_packets.attitude(packet)[1]))
                continue
            if m := samples.get(round(t * 100)):
                sample = space_packets.gyro(0, m["t"], m["seq"], m["dt"], m["rate"])
                if link == "serial":
                    wrong = bytearray(space_packets.frame(sample))
                    wrong[rng.randrange(40, 60)] ^= 0x10
                    device.write(wrong + rng.randbytes(20))
                device.send(sample)
            device.send(space_packets.ack(0, t))
        assert run.result()["sensors"]["gyro"]["samples"] == 200
    assert payloads(out, "attitude") == payloads(simulated, "attitude")
    assert attitudes[-1][1] == recorded(simulated, "attitude")[-1]["q"]
