"""Who may read the console and command through it."""

import http.client
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import msgpack
import pytest
import zmq
from consoles import PATIENCE_S, Site, chromium, until
from harness import starloop
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from starloop.bus.security import write_keys
from starloop.tools.console.guard import Guard

FROM_AFAR = """async (url) => [
    await fetch(url).then(() => "read", () => "refused"),
    await new Promise((resolve) => {
        const socket = new WebSocket(url.replace("http", "ws") + "stream");
        socket.onopen = () => resolve("read");
        socket.onerror = () => resolve("refused");
    }),
]"""


@pytest.fixture(scope="module")
def site():
    site = Site()
    with site.start("display", "--token", "--allow-host", "wall.test") as server:
        site.token = server.stdout.readline().strip().partition("#token=")[2]
        yield site


def status(site, path="/", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", site.port, timeout=PATIENCE_S)
    connection.request("GET", path, headers=headers)
    with connection.getresponse() as response:
        return response.status


def stream(site, **how):
    return connect(f"ws://127.0.0.1:{site.port}/stream", open_timeout=PATIENCE_S, proxy=None, **how)


def ask(link, request):
    link.send(request if isinstance(request, str) else json.dumps(request))
    while "rows" in (answer := json.loads(link.recv(PATIENCE_S))):
        pass
    return answer


@pytest.mark.parametrize("path", ["/", "/main.js", "/stream"])
@pytest.mark.parametrize("host", ["other.test", "127.0.0.1.other.test", "192.0.2.1", ""])
def test_a_foreign_host_header_gets_nothing(site, host, path):
    assert status(site, path, Host=f"{host}:{site.port}") == 403


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1", "[::1]", "Wall.test"])
def test_its_own_names_are_served(site, host):
    assert status(site, Host=f"{host}:{site.port}") == 200


@pytest.mark.parametrize("origin", ["http://other.test", "http://127.0.0.1:1", "null"])
def test_a_foreign_origin_gets_nothing(site, origin):
    assert status(site, Origin=origin) == 403
    with pytest.raises(InvalidStatus, match="403"):
        stream(site, origin=origin)


def test_only_the_pages_files_are_served(site):
    assert [status(site, path) for path in ("/../web.py", "/%2e%2e/web.py")] == [404, 404]


class Blank(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()


def test_a_page_of_another_origin_is_refused_in_a_browser(site):
    with ThreadingHTTPServer(("127.0.0.1", 0), Blank) as other, chromium() as browser:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page = browser.new_page()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        other.shutdown()
        assert page.evaluate(FROM_AFAR, site.url) == ["refused", "refused"]
        page.goto(site.url)
        assert page.evaluate(FROM_AFAR, site.url) == ["read", "read"]


def test_only_a_good_command_with_the_token_reaches_the_bus(site):
    good = {"id": "good", "name": "reset", "args": {}, "token": site.token}
    with zmq.Context() as context, context.socket(zmq.SUB) as bus, stream(site) as link:
        bus.subscribe("")
        bus.bind(site.inbound)
        until(lambda: link.send(json.dumps(good)) or bus.poll(100))
        for token in (None, "", "wrong", site.token[:-1], "é", [site.token]):
            assert "token" in ask(link, good | {"id": "bad", "token": token})["refused"]
        for change in ({"name": "stop"}, {"args": []}, {"args": {"count": 10**30}}):
            assert "refused" in ask(link, good | {"id": "bad"} | change)
        for text in ("", "[]", "{", "[" * 3000):
            assert "refused" in ask(link, text)
        link.send(json.dumps(good | {"id": "last"}))
        bus.rcvtimeo, heard = PATIENCE_S * 1000, []
        while "last" not in heard:
            heard.append(msgpack.unpackb(bus.recv_multipart()[1])["id"])
    assert set(heard) == {"good", "last"}


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "wall.test"])
def test_off_loopback_there_is_always_a_token(host):
    guard = Guard(host)
    assert guard.url(80).endswith(f"/#token={guard.token}") and guard.token != Guard(host).token
    assert guard.may_command(guard.token) and not guard.may_command(None)
    assert guard.refusal(["other.test"], []) and not guard.refusal(["192.0.2.1:80"], [])
    assert Guard().may_command(None)


def test_it_attaches_to_a_bus_with_keys(tmp_path):
    (bus_public, bus_secret), (public, secret) = (write_keys(tmp_path / n) for n in ("bus", "wall"))
    site, pause = Site(), json.dumps({"id": "a", "name": "pause", "args": {}})
    with (
        site.start("display", "--key", secret, "--server-key", bus_public),
        site.start("run", "--key", bus_secret, "--allow", public),
        stream(site) as link,
    ):
        while not (json.loads(link.recv(PATIENCE_S))["state"]["clock"] or {}).get("paused"):
            link.send("ack")
            link.send(pause)


def test_a_busy_port_is_an_error(site):
    ports = ["--telemetry", site.telemetry, "--inbound", site.inbound, "--port", site.port]
    assert f"port {site.port}" in starloop("display", *ports, status=2).stderr
