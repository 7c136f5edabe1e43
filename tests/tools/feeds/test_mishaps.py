"""Odd messages, full buffers, refusals and replays that go back in time."""

import json
import math
import random
import socket
import threading
import urllib.error
import urllib.request
from contextlib import ExitStack, closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import msgpack
import pytest
import zmq
from consoles import HTTP, Site, chromium, until, visit
from displays import PASSWORD, USER, Feed, FoxgloveClient, InfluxDb, answer, openmct_folder
from harness import FORMAT_1, free_endpoint, free_port, starloop
from live import recorded

from starloop.bus.errors import InputError
from starloop.bus.messages import kind_of
from starloop.bus.recording import Recording
from starloop.fsw.scenario import load_scenario
from starloop.tools.feeds.display import Sample
from starloop.tools.feeds.influx import Influx

TOKEN = f"{USER}:{PASSWORD}"
EVENT = {"t": 1.0, "seq": 0, "name": "note", "level": "info", "source": "test", "text": ""}
TRUTH = {"q": [0.0, 0.0, 0.0, 1.0]}


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    with InfluxDb(tmp_path_factory.mktemp("influx")) as server:
        yield server


def sample(topic, **message):
    return Sample(topic, kind_of(topic), round(message["t"] * 1e9), message, b"")


class Bus(ExitStack):
    """A publisher of whatever a test says."""

    def __init__(self, endpoint):
        super().__init__()
        self._socket = self.enter_context(self.enter_context(zmq.Context()).socket(zmq.XPUB))
        self._socket.sndhwm, self._socket.linger = 0, 10_000
        self._socket.bind(endpoint)
        self._socket.recv()

    def say(self, topic, **message):
        self._socket.send_multipart([topic.encode(), msgpack.packb({"t": 0, "seq": 0} | message)])

    def announce(self, epoch="1970-01-01T00:00:00Z"):
        self.say("scenario", json=load_scenario("demo", [f'epoch="{epoch}"']).to_json())


def test_any_name_and_text_come_back_as_one_value(database):
    chance, pieces = random.Random(1), [*" ,=\"\\'#\té☉a", "x=1i", "\\n"]
    words = ["".join(chance.choices(pieces, k=chance.randint(1, 6))) for _ in range(400)]
    names = [word.replace("\t", "") + chance.choice("\\n") for word in words]
    texts = [word + chance.choice(["", "\n", "\r\nevent a=1 0\n", "\\"]) for word in words]
    with closing(Influx(database.database("odd"), TOKEN, 1e6)) as influx:
        for seq, (name, text) in enumerate(zip(names, texts, strict=True)):
            influx.show(sample("event", **EVENT | {"seq": seq, "text": text, "id": seq}))
            influx.show(
                sample(f"gyro/{name}", t=seq, seq=seq, dt=math.nan, rate=[1, math.inf, 2.5])
            )
    events = sorted(database.query("SELECT *::field FROM event", "odd"), key=lambda e: e["seq"])
    for seq, (row, text) in enumerate(zip(events, texts, strict=True)):
        text = text.replace("\n", r"\n").replace("\r", r"\r")
        assert row == EVENT | {"time": 10**9, "seq": seq, "text": text, "id": str(seq)}
    for row, name in zip(database.query("SELECT * FROM gyro", "odd"), names, strict=True):
        assert row.pop("name").replace("/", "\\") == name
        assert row.keys() == {"time", "t", "seq", "rate_0", "rate_2"}
    assert influx.counts == {"written": 800, "dropped": 0, "refused": 0}


def test_past_the_buffer_the_oldest_points_go_and_are_counted(database):
    url = database.database("full")
    database.stop()
    with closing(Influx(url, TOKEN, 10_000)) as influx:
        for seq in range(1000, 2000):
            influx.show(sample("truth", t=float(seq), seq=seq, **TRUTH))
        database.start()
    kept = [row["seq"] for row in database.query("SELECT seq FROM truth", "full")]
    line = "truth t=1000.0,seq=1000i,q_0=0.0,q_1=0.0,q_2=0.0,q_3=1.0 1000000000000\n"
    assert kept == list(range(2000 - 10_000 // len(line), 2000))
    assert influx.counts == {"written": len(kept), "dropped": 1000 - len(kept), "refused": 0}


def test_points_that_the_database_refuses_are_counted_and_the_rest_written(database):
    database.query("CREATE DATABASE brief WITH DURATION 1d")
    with closing(Influx(f"{database.url}/write?db=brief", TOKEN, 1e6)) as influx:
        for seq, t in enumerate((1.0, 2.0, 4e9)):
            influx.show(sample("truth", t=t, seq=seq, **TRUTH))
    assert influx.counts == {"written": 1, "dropped": 0, "refused": 2}


@pytest.mark.parametrize(
    ("path", "token", "reason"),
    [
        ("/write?db=some", f"{USER}:wrong", "401 Unauthorized.*authorization failed"),
        ("/write?db=absent", TOKEN, "database not found"),
        ("/write", TOKEN, "database is required"),
        ("/wirte?db=some", TOKEN, "404 page not found"),
    ],
)
def test_a_refusal_gives_the_servers_reason(database, path, token, reason):
    database.database("some")
    influx = Influx(database.url + path, token, 1e6)
    influx.close()
    with pytest.raises(InputError, match=reason):
        influx.check()


def test_a_wrong_setting_is_status_2(database):
    with Feed(free_endpoint(), "--influx", database.database("some"), token="a:b") as feed:
        feed.result(status=2)
        assert "authorization failed" in feed.log
    endpoint = free_endpoint()
    with Feed(endpoint, "--foxglove", 0, "--topic", "atitude") as feed, Bus(endpoint) as bus:
        bus.announce()
        feed.result(status=2)
        assert "did you mean 'attitude'" in feed.log
    nobody = f"http://127.0.0.1:{free_port()}/write"
    with socket.create_server(("127.0.0.1", 0)) as busy:
        for args, cause in (
            (["--influx", nobody, "--duration", 0.1], "never answered"),
            (["--foxglove", busy.getsockname()[1]], "cannot listen"),
            (["--openmct", busy.getsockname()[1]], "cannot listen"),
        ):
            assert cause in starloop("feed", "--telemetry", free_endpoint(), *args, status=2).stderr
    for url in ("", "127.0.0.1:1/write", "http://127.0.0.1:x/", f"{nobody}?precision=s"):
        with pytest.raises(InputError, match="--influx"):
            Influx(url, "", 1e6)


def test_the_2x_endpoint_gets_its_token_and_a_batch_again_when_it_is_busy():
    """Debian has no 2.x server, so this one answers as the API's documentation says."""
    requests, statuses = [], iter((204, 503, 204))

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            requests.append((self.path, self.headers["Authorization"], body.count(b"\n")))
            self.send_response(next(statuses))
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        path = "/api/v2/write?org=a&bucket=b"
        with closing(Influx(f"http://127.0.0.1:{server.server_port}{path}", "k==", 1e6)) as influx:
            influx.show(sample("event", **EVENT))
            until(lambda: influx.counts["written"])
        server.shutdown()
    assert requests == [(path, "Token k==", lines) for lines in (0, 1, 1)]


def test_each_run_has_its_own_epoch_even_if_its_scenario_comes_late(database):
    endpoint = free_endpoint()
    with Feed(endpoint, "--influx", database.database("runs"), "--topic", "truth") as feed:
        for count, day in enumerate((1, 2), 1):
            with Bus(endpoint) as bus:
                bus.say("truth", t=0.5, **TRUTH)
                bus.say("truth", t=math.nan, **TRUTH)
                bus.say("event", **EVENT)
                bus.announce(f"1970-01-0{day}T00:00:00Z")
                bus.say("truth", t=1.5, seq=3, **TRUTH)
            until(lambda n=count: len(database.query("SELECT t FROM truth", "runs")) == 2 * n)
        counts = feed.result()
    times = [row["time"] / 1e9 for row in database.query("SELECT t FROM truth", "runs")]
    assert times == [0.5, 1.5, 86400.5, 86401.5]
    assert counts["bus"] == {"received": 4, "missing": 4, "malformed": 2, "undated": 0}


def test_stalled_displays_lose_the_oldest_messages_and_catch_up():
    endpoint, foxglove_port, port = free_endpoint(), free_port(), free_port()
    options = "--foxglove", foxglove_port, "--openmct", port, "--buffer", 1
    last, long_text = 39_999, {"text": "x" * 1000}

    def ask(route):
        return json.loads(answer(f"http://127.0.0.1:{port}/{route}&topic=event"))

    with Feed(endpoint, *options) as feed, FoxgloveClient(foxglove_port) as client:
        with Bus(endpoint) as bus:
            bus.announce()
            until(lambda: bus.say("event", **EVENT) or client.messages["event"])
            place = ask("live?")
            client.reading.clear()
            for seq in range(1, last + 1):
                bus.say("event", **EVENT | long_text | {"seq": seq})
        until(lambda: ask("history?start=0&end=1e4&latest=1")[0]["seq"] == last)
        client.reading.set()
        until(lambda: client.messages["event"][-1][1]["seq"] == last)
        kept = [message["seq"] for message in ask("history?start=0&end=1e4")]
        news = ask(f"live?label={place['label']}&next={place['next']}")
        for origin, status in (("http://localhost:8080", 200), ("http://example.test", 403)):
            url, headers = f"http://127.0.0.1:{port}/dictionary", {"Origin": origin}
            try:
                reply = HTTP.open(urllib.request.Request(url, headers=headers))
            except urllib.error.HTTPError as refusal:
                reply = refusal
            with reply:
                assert reply.status == status
        counts = feed.result()
    assert 500 < len(kept) < 1000 and kept == list(range(kept[0], last + 1))
    assert news["afresh"] and counts["openmct"]["skipped"] == news["skipped"] >= last
    assert len(client.messages["event"]) < last and counts["foxglove"]["overflows"] > 0
    assert any("a Foxglove client is too slow" in text for text in counts["warnings"])


def test_after_a_seek_and_a_loop_the_times_are_right(database):
    site, foxglove_port, port = Site(), free_port(), free_port()
    epoch_ns, end = Recording(FORMAT_1).header.epoch_ns, 1.0
    attitudes = {
        epoch_ns + round(m["t"] * 1e9): m for m in recorded(FORMAT_1, "attitude") if m["t"] <= end
    }
    options = ["--foxglove", foxglove_port, "--influx", database.database("replay")]
    options += ["--openmct", port, "--openmct-dist", openmct_folder()]

    def send(*words):
        starloop("send", *words, "--telemetry", site.telemetry, "--inbound", site.inbound)

    def shows(*times):
        """The newest row of the table, and the clock."""
        page.wait_for_function(
            """([clock, newest]) => Math.abs(openmct.time.now() - clock) < 0.01 &&
                document.querySelector("table.c-telemetry-table__body tbody tr")?.innerText
                    .includes(new Date(newest).toISOString().replace("T", " "))""",
            arg=[epoch_ns / 1e6 + 1000 * t for t in times],
        )

    url = f"http://127.0.0.1:{port}/#/browse/starloop:attitude~q_0?view=table"
    with (
        Feed(site.telemetry, *options) as feed,
        FoxgloveClient(foxglove_port) as client,
        site.start("replay", FORMAT_1, "--end", end, "--loop", "--paused"),
        chromium() as browser,
    ):
        until(lambda: client.messages["clock"])
        with visit(browser, url) as page:
            send("step", "count=16")
            shows(0.8, 0.8)
            send("seek", "t=0.2")
            send("step", "count=2")
            shows(0.3, 0.3)
        send("resume")
        until(lambda: sum(isinstance(entry, str) for entry in client.story) >= 4)
        counts = feed.result()
    assert all(attitudes[moment] == message for moment, message in client.messages["attitude"])
    sessions = " ".join("|" if isinstance(e, str) else str(e) for e in client.story).split("|")
    assert all(times.split() == sorted(times.split()) for times in sessions)
    rows = database.query("SELECT seq FROM attitude", "replay")
    assert [(row["time"], row["seq"]) for row in rows] == [
        (k, m["seq"]) for k, m in attitudes.items()
    ]
    assert counts["bus"]["missing"] == 0
