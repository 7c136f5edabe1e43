"""The console's server: the page over HTTP, and frames and commands over a WebSocket."""

import asyncio
import contextlib
import errno
import json
import logging
import os
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from typing import Final

from websockets.asyncio import server as websocket
from websockets.datastructures import Headers
from websockets.exceptions import ConnectionClosed
from websockets.http11 import Request, Response

from starloop.bus.client import Client
from starloop.bus.errors import InputError
from starloop.bus.messages import Message
from starloop.bus.security import ClientKeys
from starloop.tools.console.digest import Digest, subscriptions
from starloop.tools.console.guard import Guard

DEFAULT_PORT: Final = 9870
FRAME_S: Final = 0.1
_BUSY_S: Final = 0.005
_LONGEST_SPAN_S: Final = 600
# A page that has not acknowledged this many frames gets no more until it has caught up.
MAX_UNACKNOWLEDGED: Final = 30
MAX_PAGES: Final = 64
_MESSAGES_A_FRAME: Final = 20_000
_COMMANDS: Final = (
    "inject", "clear", "slew", "enable", "disable", "reset", "pause", "resume", "step", "seek",
    "speed",
)  # fmt: skip
_TYPES: Final = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS: Final = {
    "Cache-Control": "no-cache",
    "Connection": "close",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def serve(
    telemetry: str | None,
    inbound: str | None,
    guard: Guard,
    port: int | None,
    ready: Callable[[str], None],
    wanted: Callable[[], bool] = lambda: True,
    keys: ClientKeys | None = None,
) -> None:
    """Serve for as long as `wanted` says. `ready` is given the URL once it answers."""
    with (
        _listen(guard.host, port) as listener,
        contextlib.closing(Client(telemetry, inbound, keys or ClientKeys())) as client,
    ):
        console = _Console(client, guard)
        ready(guard.url(listener.getsockname()[1]))
        if hasattr(os, "nice"):
            os.nice(10)
        asyncio.run(console.run(listener, wanted))


def _listen(host: str, port: int | None) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, DEFAULT_PORT if port is None else port), family=family)
    except OSError as error:
        if port is None and error.errno == errno.EADDRINUSE:
            return _listen(host, 0)
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise InputError(
            f"the console cannot listen on {host}, port {port or DEFAULT_PORT}: {cause}"
        ) from error


@dataclass
class _Page:
    unacknowledged: int = 0
    in_step: bool = False
    span_s: float = 0.0


class _Console:
    def __init__(self, client: Client, guard: Guard) -> None:
        self._client, self._guard = client, guard
        self._digest = Digest()
        self._pages: dict[websocket.ServerConnection, _Page] = {}
        self._sent = 0
        self._subscribed: set[str] = set()
        folder = Path(__file__).with_name("page")
        self._files = {f"/{path.name}": path for path in folder.iterdir() if path.suffix in _TYPES}
        self._files["/"] = folder / "index.html"

    async def run(self, listener: socket.socket, wanted: Callable[[], bool]) -> None:
        # The library logs a traceback for each connection that a browser opens and never uses.
        quiet = logging.Logger("console", logging.CRITICAL)
        async with websocket.serve(
            self._serve_page,
            sock=listener,
            process_request=self._answer,
            compression=None,
            max_size=4096,
            close_timeout=1,
            logger=quiet,
        ):
            while wanted():
                behind = self._read_bus()
                self._publish(self._digest.frame(behind))
                frame_at = time.monotonic() + (_BUSY_S if behind else FRAME_S)
                while (left_s := frame_at - time.monotonic()) > 0:
                    await asyncio.sleep(min(left_s, _BUSY_S) if self._digest.is_seeking else left_s)
                    if self._digest.is_seeking:
                        self._read_bus()

    def _read_bus(self) -> bool:
        """Returns whether the bus has more waiting."""
        if new := subscriptions() - self._subscribed:
            self._client.subscribe(new)
            self._subscribed |= new
        count = 0
        for topic, payload in self._client.drain(_MESSAGES_A_FRAME):
            self._digest.push(topic, payload)
            count += 1
        self._digest.fetch_history(max((page.span_s for page in self._pages.values()), default=0))
        return count == _MESSAGES_A_FRAME

    def _publish(self, frame: str) -> None:
        """Never waits for a page: one that falls behind misses frames, then starts afresh."""
        for connection, page in self._pages.items():
            if page.unacknowledged >= MAX_UNACKNOWLEDGED:
                page.in_step = False
            elif page.in_step or not page.unacknowledged:
                text = frame if page.in_step else self._digest.snapshot()
                websocket.broadcast([connection], text)
                page.unacknowledged += 1
                page.in_step = True

    def _answer(self, connection: websocket.ServerConnection, request: Request) -> Response | None:
        hosts, origins = (request.headers.get_all(name) for name in ("Host", "Origin"))
        if refusal := self._guard.refusal(hosts, origins):
            return connection.respond(HTTPStatus.FORBIDDEN, refusal + "\n")
        route = request.path.partition("?")[0]
        if route == "/stream":
            if len(self._pages) >= MAX_PAGES:
                return connection.respond(HTTPStatus.SERVICE_UNAVAILABLE, "too many pages\n")
            return None
        if (path := self._files.get(route)) is None:
            return connection.respond(HTTPStatus.NOT_FOUND, "there is no such page\n")
        body = path.read_bytes()
        headers = Headers(_HEADERS)
        headers["Content-Type"] = f"{_TYPES[path.suffix]}; charset=utf-8"
        headers["Content-Length"] = str(len(body))
        return Response(HTTPStatus.OK, "OK", headers, body)

    async def _serve_page(self, connection: websocket.ServerConnection) -> None:
        page = self._pages[connection] = _Page()
        try:
            with contextlib.suppress(ConnectionClosed):
                async for text in connection:
                    if text == "ack":
                        page.unacknowledged = max(page.unacknowledged - 1, 0)
                    elif answer := self._obey(page, text):
                        await connection.send(json.dumps(answer))
        finally:
            del self._pages[connection]

    def _obey(self, page: _Page, text: str | bytes) -> Message | None:
        """Pass a command on to the bus, which answers it with an event, or else answer it here."""
        try:
            request = json.loads(text)
            allowed = self._guard.may_command(request.get("token"))
            if "name" not in request:
                page.span_s = min(max(0, int(request.get("span_s", 0))), _LONGEST_SPAN_S)
                return {"may_command": allowed}
            if not allowed:
                return {"refused": "the controls need the token that the console printed"}
            if request["name"] == "acknowledge":  # for every page of this console
                self._digest.acknowledge(str(request["args"]["key"]))
                return None
            command = {key: request[key] for key in ("id", "name", "args")}
            if command["name"] not in _COMMANDS:
                return {"refused": f"the console sends only {', '.join(_COMMANDS)}"}
            if type(command["id"]) is not str or type(command["args"]) is not dict:
                raise ValueError
            self._client.publish("command", {"t": 0.0, "seq": self._sent} | command)
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
            return {"refused": "a command is a JSON object with id, name and args"}
        self._sent += 1
        return None
