"""`starloop run`: its results, its ports, and how it ends."""

import contextlib
import itertools
import os
import random
import signal
import socket
import sys
import time
from xml.etree import ElementTree

import psutil
import pytest
import zmq
from harness import ROOT, STARLOOP, free_endpoint, starloop
from live import Live, is_gone, payloads, recorded, wait_until

from starloop.bus.recording import Recording

CHILDREN = {"world", "gyro", "st1", "st2", "estimator", "logger"}
FAULTS = """faults=[
    {sensor="st1", kind="reordering", start_s=2},
    {sensor="gyro", kind="loss", start_s=9, duration_s=3, probability=0.1},
]"""


def ports():
    return "--telemetry", free_endpoint(), "--inbound", free_endpoint()


def test_lockstep_equals_simulate_byte_for_byte_though_a_subscriber_stalls(tmp_path):
    scenario = "demo", "--duration", 300, "--seed", 7, "--set", FAULTS
    starloop("simulate", *scenario, "--out", tmp_path / "a.mcap")
    words = "--speed", "max", "--paused", "--out", tmp_path / "b.mcap"
    with Live(*scenario, *words, topics=["event"]) as run:
        stalled = run.enter_context(run.context.socket(zmq.SUB))
        stalled.rcvhwm, stalled.rcvbuf = 1, 1024
        stalled.subscribe("")
        stalled.connect(run.endpoints[0])
        assert stalled.poll(200_000)
        run.command("resume")
        result = run.result()
    attitudes = payloads(tmp_path / "b.mcap", "attitude")
    assert len(attitudes) == 30_001 and attitudes == payloads(tmp_path / "a.mcap", "attitude")
    assert "identical" in starloop("diff", tmp_path / "a.mcap", tmp_path / "b.mcap").stdout
    assert result["ticks"] == 30_001 and result["attitude_error_rms_arcsec"] < 2


def test_slow_sensors_are_scored_in_lockstep_as_in_simulate():
    slow = [f"--set={key}.rate_hz=1" for key in ("estimator", "sensors.gyro", "sensors.st1")]
    scenario = [*slow, "--duration", 1500, "--json"]
    simulated = starloop("simulate", *scenario).stdout.partition('"events"')[0]
    assert starloop("run", *scenario, "--speed", "max", *ports()).stdout.startswith(simulated)


def test_a_plain_subscriber_sees_no_gap_in_real_time(tmp_path):
    with Live("--duration", 2, "--out", tmp_path / "run.mcap", "--paused") as run:
        example = ROOT / "docs/examples/subscriber.py"
        subscriber = run.start(sys.executable, example, run.endpoints[0], text=True)
        run.until("clock", paused=True)
        assert set(run.children()) == CHILDREN
        wait_until(lambda: psutil.Process(subscriber.pid).net_connections(), "the subscriber")
        run.command("resume")
        clock = run.until("clock", paused=False)
        run.until("event", name="ended")
        result = run.result()
        lines = list(itertools.takewhile(lambda s: "attitude 200 " not in s, subscriber.stdout))
    assert clock["speed"] == 1 and clock["wall_t0"] > 1e9 and result["wall_s"] > 2
    for topic, count in (("attitude", 201), ("tracker/st1", 20), ("gyro/gyro", 200)):
        assert [message["seq"] for message in run.seen[topic]] == list(range(count))
        assert recorded(tmp_path / "run.mcap", topic) == run.seen[topic]
    seqs = [int(line.split()[1]) for line in lines if line.startswith("attitude")]
    assert seqs == list(range(seqs[0], 200))
    assert result["attitude_error_rms_arcsec"] < 5
    assert set(result["processes"]) == {*CHILDREN, "launcher"}


@pytest.mark.parametrize(
    ("number", "whole_group", "speed"),
    [
        (signal.SIGINT, True, 1),
        (signal.SIGTERM, False, "max"),
        (signal.SIGTERM, True, 1),
        (signal.SIGHUP, True, "max"),
    ],
)
def test_a_signal_ends_the_run_with_a_closed_recording(tmp_path, number, whole_group, speed):
    words = "--duration", 1e6, "--speed", speed, "--out", tmp_path / "run.mcap"
    with Live(*words, topics=["attitude"]) as run:
        run.until("attitude", valid=True)
        children = list(run.children().values())
        # The launcher comes last, after the children have had the time to act on the signal.
        run.process.send_signal(signal.SIGSTOP)
        for process in children * whole_group:
            process.send_signal(number)
        time.sleep(0.6)
        for sent in number, signal.SIGCONT, number:  # `timeout` sends it twice
            run.process.send_signal(sent)
        result = run.result()
    assert result["recording_faults"] == [] and "process_died" not in result["events"]
    assert len(payloads(tmp_path / "run.mcap", "attitude")) == result["ticks"] > 10
    assert all(map(is_gone, children))
    assert len(payloads(tmp_path / "run.mcap", "truth")) > 10


def test_no_child_outlives_a_killed_launcher(tmp_path):
    with Live("--out", tmp_path / "run.mcap", "--display", "--port", 0) as run:
        run.until("attitude", valid=True)
        children = psutil.Process(run.process.pid).children()
        run.process.kill()
        wait_until(lambda: all(map(is_gone, children)), "the children to end")
    assert len(children) == 7 and payloads(tmp_path / "run.mcap", "attitude")


def test_killing_everything_loses_at_most_half_a_second(tmp_path):
    with Live("--out", tmp_path / "run.mcap", topics=["attitude"]) as run:
        moment = random.Random(5).uniform(1, 2)
        run.until("attitude", valid=True)
        children = run.children()
        last = run.until("attitude", lambda message: message["t"] > moment)
        for process in (children.pop("logger"), run.process, *children.values()):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
    recording = Recording(tmp_path / "run.mcap")
    assert recording.truncated
    assert max(entry.t for entry in recording.entries(["attitude"])) > last["t"] - 0.5


def test_a_disk_that_fills_is_reported_and_the_estimator_goes_on(tmp_path):
    with Live("--out", tmp_path / "run.mcap", "--speed", 5) as run:
        run.until("attitude", lambda message: message["t"] > 2)
        wait_until(lambda: (tmp_path / "run.mcap").stat().st_size > 20_000, "a flush")
        run.children()["logger"].rlimit(psutil.RLIMIT_FSIZE, (1, 1))
        event = run.until("event", name="disk_full")
        run.until("attitude", lambda message: message["valid"] and message["t"] > event["t"] + 2)
        run.command("stop")
        assert "process_died" not in run.result(status=1)["events"]
    assert "run.mcap" in event["text"] and list(Recording(tmp_path / "run.mcap").entries(["truth"]))


def test_a_disk_that_is_full_from_the_start_is_named():
    words = "--duration", 5, "--speed", "max", "--out", "/dev/full", "--force"
    done = starloop("run", *words, *ports(), status=1)
    assert "the disk is full" in done.stderr and "5 s, seed 1" in done.stdout
    assert "Recorded to" not in done.stdout and "/dev/full is INCOMPLETE" in done.stdout


def test_a_second_run_cannot_take_the_file_of_the_first(tmp_path):
    out = tmp_path / "run.mcap"
    out.write_bytes(b"an older file, longer than the recording" * 50_000)
    words = "--duration", 1, "--speed", "max", "--out", out, "--force"
    with Live(*words, "--paused") as run:
        run.until("clock", paused=True)
        for second in (["run", *words, *ports()], ["simulate", *words[4:]]):
            assert "another run is recording to it" in starloop(*second, status=2).stderr
        run.command("resume")
        result = run.result()
    assert result["recording_faults"] == [] and result["restarted_processes"] == {}
    assert len(payloads(out, "attitude")) == 101


@pytest.mark.parametrize(
    ("mishap", "cause"),
    [
        (lambda out, logger: (out.unlink(), out.write_text("something else")), "replaced"),
        (lambda out, logger: out.write_bytes(b""), "changed by another program"),
        (lambda out, logger: logger.kill(), "signal 9"),
        (lambda out, logger: logger.terminate(), "signal 15"),
    ],
)
def test_an_incomplete_recording_fails_the_run(tmp_path, mishap, cause):
    out, junit = tmp_path / "run.mcap", tmp_path / "junit.xml"
    words = "--duration", 1, "--speed", "max", "--set", "checks=[]", "--junit", junit
    with Live(*words, "--out", out, "--paused") as run:
        run.until("clock", paused=True)
        mishap(out, run.children()["logger"])
        if "signal" in cause:
            run.until("event", name="process_restarted")
        run.command("resume")
        result = run.result(status=1)
    assert not result["passed"] and cause in result["recording_faults"][0]
    assert cause in junit.read_text().partition("<error")[2]


@pytest.mark.parametrize(("limit", "status"), [(5, 0), (0.01, 1)])
def test_checks_set_the_exit_status_and_write_junit(tmp_path, limit, status):
    checks = f'{{metric="attitude_error_rms_arcsec", max={limit}}}, {{metric="overruns", max=0}}'
    words = "--speed", "max", "--duration", 5, "--junit", tmp_path / "j.xml"
    starloop("run", *words, "--set", f"checks=[{checks}]", *ports(), status=status)
    suite = ElementTree.parse(tmp_path / "j.xml").getroot()
    assert (suite.get("tests"), suite.get("failures")) == ("2", str(status))


def test_the_terminal_shows_the_status_in_place():
    line, terminal = os.openpty()
    words = "run", "--duration", "1", *ports()
    with psutil.Popen([*STARLOOP, *words], stdout=terminal, stderr=terminal) as process:
        os.close(terminal)
        text = b""
        while b"Events" not in text:
            text += os.read(line, 4096)
    os.close(line)
    shown = [part for part in text.decode().split("\r\x1b[K") if part.startswith("t ")]
    assert process.returncode == 0 and shown
    assert all(word in shown[-1] for word in ("error", "3σ", "TASTE st1", "overruns"))


def test_real_time_options_apply_or_say_why_not():
    cpu = min(os.sched_getaffinity(0))
    words = "--cpu", f"estimator={cpu}", "--cpu", "gyro=999", "--lock-memory", "--spin-us", 100
    with Live("khz", *words, "--priority", 1, "--paused") as run:
        run.until("clock", paused=True)
        estimator = run.children()["estimator"]
        assert estimator.cpu_affinity() == [cpu]
        is_real_time = os.sched_getscheduler(estimator.pid) == os.SCHED_FIFO
        assert is_real_time != ("estimator runs without real-time priority" in run.log)
        assert "gyro runs without pinning to CPU [999]" in run.log
        run.command("step", count=200)
        assert run.until("attitude", seq=200)["t"] == 0.2
        run.command("stop")
        assert any("gyro runs without pinning" in text for text in run.result()["warnings"])


def test_bad_options_are_refused_before_any_process_starts(tmp_path):
    (existing := tmp_path / "old.mcap").write_text("keep me")
    for words, text in [
        (("--out", existing), "already exists"),
        (("--set", "sensors.st1.sigma_arcsec=-1"), "sensors.st1.sigma_arcsec"),
        (("--cpu", "estimater=0"), "did you mean 'estimator'"),
        (("--cpu", "all"), "processor numbers"),
    ]:
        assert text in starloop("run", *words, status=2).stderr
    assert existing.read_text() == "keep me"
    with socket.create_server(("127.0.0.1", 0)) as busy:
        endpoint = f"tcp://127.0.0.1:{busy.getsockname()[1]}"
        assert endpoint in starloop("run", "--telemetry", endpoint, status=2).stderr
