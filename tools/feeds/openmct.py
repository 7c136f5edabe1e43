"""The server behind the Open MCT plug-in: a dictionary, past values and new values, over HTTP.

Pages ask for what is new, so the server queues nothing for them.
"""

import contextlib
import json
import math
import mimetypes
import socket
import threading
from collections.abc import Collection, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Final
from urllib.parse import parse_qs, urlsplit

from starloop.bus.codec import unpack
from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.messages import KINDS, Kind, Message
from starloop.bus.sockets import is_loopback
from starloop.fsw.scenario import Scenario
from starloop.tools.console.guard import Guard
from starloop.tools.feeds.display import Counts, Display, Sample, flatten
from starloop.tools.feeds.history import History, Kept

_PAGE: Final = Path(__file__).with_name("openmct_page")
_INSTALL: Final = "run `npm install openmct` in this folder, or give --openmct-dist"
_UNSHOWN: Final = ("ack", "clock", "consumed", "frame", "scenario")
# A page that is further behind than this many messages skips them, and reads the history again.
MOST_BEHIND: Final = 20_000

Query = dict[str, list[str]]


def _kind(topic: str) -> Kind:
    return KINDS[topic.partition("/")[0]]


def _points(kind: Kind, example: Message) -> Iterator[dict[str, Any]]:
    """The single values of a topic. Lists of stars are left out, as their places mean nothing."""
    for name, field in kind.fields.items():
        parts = field.parts or range(len(example.get(name) or ()) if field.variable else 0)
        names = {f"{name}_{i}": f"{name}_{part}" for i, part in enumerate(parts)}
        low, high = (limit if math.isfinite(limit) else None for limit in field.limits)
        facts = {"type": field.type, "unit": field.unit, "meaning": field.meaning}
        if not name.startswith("star_"):
            for key, label in (names if field.size else {name: name}).items():
                yield {"key": key, "name": label, "low": low, "high": high, **facts}


def _datum(topic: str, kept: Kept, only: Collection[str] = ()) -> dict[str, Any]:
    flat = flatten(_kind(topic), unpack(kept.payload))
    chosen = {key: flat[key] for key in only if key in flat} if only else flat
    return chosen | {"utc": kept.time_ns / 10**6}


def _find_openmct(given: Path | None) -> Path | None:
    """Where Node would look for the package, unless a folder is given."""
    here = Path.cwd()
    usual = [folder / "node_modules/openmct/dist" for folder in (here, *here.parents)]
    for folder in [given, given / "dist"] if given else usual:
        if (folder / "espressoTheme.css").is_file():
            return folder
    if given:
        raise InputError(f"--openmct-dist {given}: this is not the folder of a built Open MCT")
    log.warning(f"serving the plug-in alone; for Open MCT itself, {_INSTALL}")
    return None


class OpenMct(Display):
    def __init__(
        self, host: str, port: int, dist: Path | None, origins: Collection[str], most_bytes: float
    ) -> None:
        self.counts = Counts("sent", "skipped")
        self._most_bytes, self._history = most_bytes, History(most_bytes, [])
        self._now_ms: float | None = None
        self._guard, self._origins = Guard(host), {each.rstrip("/").lower() for each in origins}
        self._files = {f"/{path.name}": path for path in _PAGE.glob("*.js")}
        if dist := _find_openmct(dist):
            found = (path for path in dist.rglob("*") if path.is_file())
            self._files |= {f"/openmct/{path.relative_to(dist).as_posix()}": path for path in found}
            self._files["/"] = _PAGE / "index.html"
        try:
            self._server = _Server(host, port, self)
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"--openmct: cannot listen on {host}, port {port}: {cause}") from None
        self.address = self._guard.url(self._server.server_address[1]).partition("#")[0]
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def begin(self, scenario: Scenario, topics: list[str]) -> None:
        self._history = History(self._most_bytes, topics)

    def show(self, sample: Sample) -> None:
        if sample.kind.name not in _UNSHOWN:
            flatten(sample.kind, sample.message)  # a malformed one fails now, and not each request
            self._history.add(sample.topic, sample.time_ns, sample.payload)

    def set_time(self, time_ns: int) -> None:
        self._now_ms = time_ns / 10**6

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def answer(self, target: str, host: str, origin: str | None) -> tuple[HTTPStatus, str, bytes]:
        """The status, type and body of the answer to a GET request."""
        routes = {"/dictionary": self._dictionary, "/history": self._past, "/live": self._live}
        try:
            url = urlsplit(target)
            if self._guard.refusal([host], []) or not (
                origin is None or self._admits(origin, host)
            ):
                return HTTPStatus.FORBIDDEN, "text/plain", b"see --host and --allow-origin\n"
            if route := routes.get(url.path):
                body = json.dumps(route(parse_qs(url.query)))
                return HTTPStatus.OK, "application/json", body.encode()
        except (ValueError, KeyError, TypeError) as error:
            return HTTPStatus.BAD_REQUEST, "text/plain", f"bad request: {error}\n".encode()
        if path := self._files.get(url.path):
            form = "text/javascript" if path.suffix == ".js" else mimetypes.guess_type(path)[0]
            return HTTPStatus.OK, form or "application/octet-stream", path.read_bytes()
        why = f"Open MCT was not found: {_INSTALL}" if url.path == "/" else "no such page"
        return HTTPStatus.NOT_FOUND, "text/plain", f"{why}\n".encode()

    def _admits(self, origin: str, host: str) -> bool:
        page = urlsplit(origin)
        is_local = is_loopback(f"tcp://{page.hostname}:0")
        return is_local or page.netloc == host or origin.lower() in self._origins

    def _dictionary(self, _: Query) -> dict[str, Any]:
        return {
            topic: list(_points(_kind(topic), unpack(kept.payload) if kept else {}))
            for topic, kept in sorted(self._history.newest().items())
        }

    def _past(self, query: Query) -> list[dict[str, Any]]:
        topic = query["topic"][0]
        # Half a microsecond allows for the rounding of a time in milliseconds.
        start_ns, end_ns = (float(query[key][0]) * 1e6 for key in ("start", "end"))
        if "latest" in query:  # however old it is
            found = self._history.between(topic, -math.inf, end_ns + 500)[-1:]
        else:
            found = self._history.between(topic, start_ns - 500, end_ns + 500)
        return [_datum(topic, kept, query.get("point", ())) for kept in found]

    def _live(self, query: Query) -> dict[str, Any]:
        """The messages from number `next` on. With `afresh` the page must read the history."""
        history, now_ms = self._history, self._now_ms
        first, end = int(query.get("next", ["0"])[0]), history.count
        afresh = query.get("label") != [history.label]
        skipped = 0
        if not afresh and first < max(history.forgotten, end - MOST_BEHIND):
            afresh, skipped = True, end - first
            why = "an Open MCT page fell behind, and starts afresh from the history"
            self.counts.lose("skipped", skipped, why)
        data = {
            topic: [_datum(topic, kept) for kept in history.numbered(topic, first, end)]
            for topic in ([] if afresh else query.get("topic", []))
        }
        self.counts["sent"] += sum(map(len, data.values()))
        edition = [kept is not None for kept in history.newest().values()]
        place = {"label": history.label, "next": end, "edition": f"{history.label}{edition}"}
        return place | {"now": now_ms, "afresh": afresh, "skipped": skipped, "data": data}


class _Server(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self, host: str, port: int, feed: OpenMct) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.feed = feed
        super().__init__((host, port), _Handler)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    protocol_version, timeout, disable_nagle_algorithm = "HTTP/1.1", 30, True

    def handle(self) -> None:
        with contextlib.suppress(OSError):  # a page may close at any moment
            super().handle()

    def do_GET(self) -> None:
        origin = self.headers["Origin"]
        status, form, body = self.server.feed.answer(self.path, self.headers["Host"] or "", origin)
        self.send_response(status)
        self.send_header("Content-Type", form)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-cache")
        self.send_header("X-Content-Type-Options", "nosniff")
        if origin and status != HTTPStatus.FORBIDDEN:
            self.send_header("Access-Control-Allow-Origin", origin)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        pass
