"""`starloop replay` of a known recording, as a plain ZeroMQ client sees it."""

import contextlib
import json
import subprocess
import time
import tracemalloc

import msgpack
import pytest
import zmq
from harness import STARLOOP, free_endpoint, starloop

from starloop.bus.codec import pack
from starloop.bus.recording import Entry, Recorder, Recording
from starloop.bus.recording.entries import Entries
from starloop.fsw.scenario import load_scenario
from starloop.tools.replay.ordering import in_time_order

TOPICS = ("truth", "gyro/gyro", "attitude")
TICKS = 30_000


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """300 s at 100 Hz, each topic a second at a time, as a logger gets them in lockstep."""
    path = tmp_path_factory.mktemp("replay") / "run.mcap"
    with Recorder(path, load_scenario().header()) as recorder:
        for first in range(0, TICKS, 100):
            recorder.write("clock", first / 100, pack({"t": first / 100, "seq": 0, "old": True}))
            for topic in TOPICS:
                for seq in range(first, first + 100):
                    recorder.write(topic, seq / 100, pack({"t": seq / 100, "seq": seq}))
    return path


class Client:
    def __init__(self, context, telemetry, inbound):
        self.sub, self.pub = context.socket(zmq.SUB), context.socket(zmq.XPUB)
        self.sub.rcvtimeo = self.pub.rcvtimeo = 60_000
        self.sub.subscribe("")
        self.sub.connect(telemetry)
        self.pub.connect(inbound)
        self.connected = False

    def until(self, wanted, test=lambda message: True):
        """The messages of each topic, up to the first on `wanted` that passes the test."""
        seen = {}
        while True:
            topic, payload = self.sub.recv_multipart()
            seen.setdefault(topic.decode(), []).append(message := msgpack.unpackb(payload))
            if topic.decode() == wanted and test(message):
                return seen

    def command(self, name, **args):
        self.connected = self.connected or self.pub.recv()
        self.pub.send_multipart([b"command", msgpack.packb({"id": 7, "name": name, "args": args})])
        return self.until("event", lambda event: event.get("id") == 7)["event"][-1]


@contextlib.contextmanager
def replay(*args):
    telemetry, inbound, context = free_endpoint(), free_endpoint(), zmq.Context()
    ports = ["--telemetry", telemetry, "--inbound", inbound, "--wait"]
    with subprocess.Popen([*STARLOOP, "replay", *map(str, args), *ports]) as process:
        try:
            yield Client(context, telemetry, inbound)
            assert process.wait(60) == 0
        finally:
            process.kill()
            context.destroy(linger=0)


def seqs(messages):
    return [message["seq"] for message in messages]


def test_at_max_speed_a_subscriber_gets_everything(path):
    with replay(path, "--speed", "max") as client:
        seen = client.until("clock", lambda clock: clock["paused"])
    assert all(seqs(seen[topic]) == list(range(TICKS)) for topic in TOPICS)
    assert not any("old" in clock for clock in seen["clock"])
    assert seen["scenario"][0]["replay"] == {"start": 0.0, "end": 299.99}


@pytest.mark.parametrize("how", [(), ("--hold",)])
def test_its_last_message_is_its_own_ended(tmp_path, how):
    path = tmp_path / "logged.mcap"
    event = {"t": 1.0, "seq": 0, "name": "ended", "level": "info", "source": "launcher", "text": ""}
    with Recorder(path, load_scenario().header()) as recorder:
        recorder.write("truth", 0.0, pack({"t": 0.0, "seq": 0}))
        recorder.write("event", 1.0, pack(event))  # as `starloop component logger` records it
    with replay(path, "--speed", "max", *how) as client:
        assert "event" not in client.until("clock", lambda clock: clock["paused"])
        assert not how or client.command("stop")["ok"]
        (ended,) = client.until("event")["event"]
        assert (ended["name"], ended["source"], ended["t"]) == ("ended", "replay", 1.0)
        assert not client.sub.poll(200)


def test_a_span_of_chosen_topics_loops_and_is_never_early(path):
    options = ["--start", 200, "--end", 201, "--speed", 2, "--topic", "gyro", "--loop", "--paused"]
    with replay(path, *options) as client:
        client.until("gyro/gyro")
        began = time.monotonic()
        client.command("resume")
        seen = client.until("gyro/gyro", lambda message: message["t"] == 201)
        assert time.monotonic() - began >= 0.5
        again = client.until("gyro/gyro", lambda message: message["t"] == 201)
        client.command("stop")
    assert seqs(seen["gyro/gyro"]) == list(range(20_001, 20_101))
    assert seqs(again["gyro/gyro"]) == list(range(20_000, 20_101))
    assert set(seen) <= {"gyro/gyro", "clock", "scenario"}


def test_pause_step_seek_and_speed(path):
    with replay(path, "--hold") as client:
        client.until("attitude", lambda message: message["t"] > 0.1)
        assert client.command("pause")["ok"]
        paused = client.until("clock", lambda clock: clock["seq"] % 4 == 0)
        assert set(paused) <= {"clock", "scenario"} and paused["clock"][-1]["paused"]
        for t in (250, 20):
            assert client.command("seek", t=t)["ok"]
            assert seqs(client.until("attitude")["attitude"]) == [t * 100]
            assert client.command("step", count=3)["ok"]
            seen = client.until("clock", lambda clock, t=t: clock["t"] > t + 0.025)
            assert seqs(seen["attitude"]) == [t * 100 + step for step in (1, 2, 3)]
        for name, args, cause in [
            ("seek", {"t": 301}, "from 0 to 299.99"),
            ("seek", {"time": 1}, "no argument 'time'"),
            ("step", {"count": 0.5}, "whole number"),
            ("speed", {"speed": float("nan")}, "positive number"),
            ("slew", {}, "no command 'slew'"),
        ]:
            answer = client.command(name, **args)
            assert not answer["ok"] and cause in answer["reason"]
        assert client.command("speed", speed="max")["ok"] and client.command("resume")["ok"]
        seen = client.until("clock", lambda clock: clock["paused"])
        assert seqs(seen["attitude"]) == list(range(2004, TICKS))
        assert client.command("speed", speed=1)["ok"] and client.command("resume")["ok"]
        assert seqs(client.until("attitude")["attitude"]) == [0]
        assert client.command("stop")["ok"]


def test_out_keeps_a_part_and_never_the_source(path, tmp_path):
    out = tmp_path / "part.mcap"
    done = starloop(
        "replay", path, "--speed", "max", "--start", 10, "--duration", 1, "--out", out, "--json"
    )
    assert json.loads(done.stdout)["messages"] == 303
    assert Recording(out).span == (10.0, 11.0)
    assert "also an input" in starloop("replay", out, "--out", out, "--force", status=2).stderr
    assert "ends at 11 s" in starloop("replay", out, "--start", 12, status=2).stderr


def test_memory_does_not_grow_with_the_recording(path):
    tracemalloc.start()
    try:
        stream = in_time_order(Recording(path).blocks(), window=1000)
        used = [tracemalloc.get_traced_memory()[0] for _ in stream]
    finally:
        tracemalloc.stop()
    assert max(used[len(used) // 2 :]) < 1.2 * max(used[: len(used) // 2])


@pytest.mark.parametrize("wild", [range(100, 101), range(100, 4000), range(4990, 5000)])
def test_wild_time_tags_hold_up_nothing_else(wild):
    entries = []
    for tick in range(5000):
        entries.append(Entry("gyro/a", tick + 1e6 * (tick in wild), b""))
        entries.append(Entry("attitude", tick, b""))
    blocks = in_time_order([Entries.of(entries)], window=300)
    played = [pair for block in blocks for pair in zip(*block, strict=True)]
    assert [entry for _, entry in played if entry.topic == "gyro/a"] == entries[::2]
    assert [when for when, entry in played if entry.topic == "attitude"] == list(range(5000))
    assert played[-1][0] == 4999
