"""InfluxDB's line protocol, written in batches to a 1.x or a 2.x endpoint."""

import base64
import contextlib
import functools
import http.client
import re
import threading
import time
from collections import OrderedDict, deque
from typing import Any, Final
from urllib.parse import SplitResult, parse_qs, unquote, urlsplit

from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.tools.feeds.display import Counts, Display, Sample, flatten

TOKEN_VARIABLE: Final = "INFLUX_TOKEN"
# Under the megabyte that a reverse proxy allows by default.
_BATCH_BYTES: Final = 500_000
_PERIOD_S, _RETRY_S, _TIMEOUT_S = 0.2, 1.0, 10.0
_REMEMBERED_TIMES: Final = 20_000
_IN_TEXT: Final = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\\n", "\r": r"\\r"})


@functools.lru_cache(1024)
def _series(topic: str) -> str:
    family, _, name = topic.partition("/")
    # A tag has no way to escape a backslash in these places, and no name has a slash of its own.
    name = re.sub(r"\\(?=[ ,=]|$)", "/", name)
    return family + (",name=" + re.sub(r"[ ,=]", r"\\\g<0>", name) if name else "")


def _literal(value: Any) -> str:
    if type(value) is str:
        return f'"{value.translate(_IN_TEXT)}"'
    return f"{value}i" if type(value) is int else str(value).lower()


class Endpoint:
    """A write endpoint. `name` is its URL without the parts that may hold a password."""

    def __init__(self, url: str, token: str) -> None:
        try:
            parts = urlsplit(url)
            if parts.scheme not in ("http", "https") or not re.fullmatch(r"[!-~]+", url):
                raise ValueError
            secure = parts.scheme == "https"
            connection = http.client.HTTPSConnection if secure else http.client.HTTPConnection
            port = parts.port or connection.default_port
            self._connection = connection(parts.hostname or "", port, timeout=_TIMEOUT_S)
            if not self._connection.host.encode("idna"):
                raise ValueError
        except ValueError:
            raise InputError(
                "--influx: expected a URL such as http://127.0.0.1:8086/write?db=starloop or "
                "http://127.0.0.1:8086/api/v2/write?org=ORG&bucket=starloop"
            ) from None
        if parse_qs(parts.query).get("precision", ["ns"])[0] not in ("n", "ns"):
            raise InputError("--influx: the times are in nanoseconds, so leave `precision` out")
        if not (token.isascii() and token.isprintable()):
            raise InputError(f"{TOKEN_VARIABLE} holds a character that no token has")
        self.name = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
        self._path = f"{parts.path or '/'}?{parts.query}"
        self._headers = {"Content-Type": "text/plain; charset=utf-8"} | _credentials(parts, token)

    def post(self, body: bytes) -> tuple[int, str]:
        """The status and the server's reason. The status is 0 if there is no answer."""
        try:
            with contextlib.closing(self._connection):
                self._connection.request("POST", self._path, body, self._headers)
                answer = self._connection.getresponse()
                text = " ".join(answer.read(4096).decode(errors="replace").split())
        except (OSError, http.client.HTTPException) as error:
            return 0, str(error)
        status = 204 if answer.status == 200 and not text else answer.status
        return status, f"{answer.status} {answer.reason}: {text}".rstrip(": ")


def _credentials(url: SplitResult, token: str) -> dict[str, str]:
    if url.username:
        token = f"{unquote(url.username)}:{unquote(url.password or '')}"
    if ":" in token and not url.path.endswith("/api/v2/write"):
        return {"Authorization": f"Basic {base64.b64encode(token.encode()).decode()}"}
    return {"Authorization": f"Token {token}"} if token else {}


class Influx(Display):
    """Points wait in a buffer, which a thread empties. When it is full, the oldest go."""

    def __init__(self, url: str, token: str, buffer_bytes: float) -> None:
        self._endpoint, self._room = Endpoint(url, token), buffer_bytes
        self.address = self._endpoint.name
        self.counts = Counts("written", "dropped", "refused")
        self._lines: deque[bytes] = deque()
        self._at_time: OrderedDict[tuple[str, int], list[object]] = OrderedDict()
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._refusal = self._outage = ""
        self._has_answered = False
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._writer.start()

    def show(self, sample: Sample) -> None:
        if sample.topic == "scenario":
            return
        values = flatten(sample.kind, sample.message).items()
        fields = ",".join([f"{key}={_literal(value)}" for key, value in values])
        line = f"{_series(sample.topic)}{self._repeat(sample)} {fields} {sample.time_ns}\n"
        self._keep([line.encode(errors="replace")])

    def check(self) -> None:
        if self._refusal:
            raise InputError(f"InfluxDB at {self.address} refuses to be written: {self._refusal}")

    def close(self) -> None:
        """Write what is left, unless the database is away."""
        self._closing.set()
        self._writer.join()
        if self._lines and not self._refusal:
            self.counts["dropped"] += len(self._lines)
            log.warning(f"InfluxDB was away at the end, so {len(self._lines)} points are unwritten")
        if not self._has_answered:
            self._refusal = self._refusal or f"it never answered ({self._outage})"

    def _repeat(self, sample: Sample) -> str:
        """A tag for a further message of one topic and time, which would replace the first."""
        if sample.kind.name in ("clock", "health"):  # these repeat all through a pause
            return ""
        known = self._at_time.setdefault((sample.topic, sample.time_ns), [])
        if len(self._at_time) > _REMEMBERED_TIMES:
            self._at_time.popitem(last=False)
        if (identity := (sample.message["seq"], sample.message.get("source"))) not in known:
            known.append(identity)
        return f",repeat={place}" if (place := known.index(identity)) else ""

    def _keep(self, lines: list[bytes], oldest: bool = False) -> None:
        dropped = 0
        with self._lock:
            self._lines.extendleft(reversed(lines)) if oldest else self._lines.extend(lines)
            self._room -= sum(map(len, lines))
            while self._room < 0:
                self._room += len(self._lines.popleft())
                dropped += 1
            if dropped:
                why = "the buffer for InfluxDB is full, so the oldest points go; see --buffer"
                self.counts.lose("dropped", dropped, why)

    def _next_batch(self) -> list[bytes]:
        batch, size = [], 0
        with self._lock:
            while self._lines and size < _BATCH_BYTES:
                batch.append(self._lines.popleft())
                size += len(batch[-1])
            self._room += size
        return batch

    def _write(self) -> None:
        while not self._refusal:
            is_last = self._closing.is_set()
            # An empty write tries the URL and the token before there is a run.
            batch = self._next_batch() if self._has_answered else []
            if (batch or not self._has_answered) and not self._send(batch):
                self._keep(batch, oldest=True)
                if is_last:
                    return
                self._closing.wait(_RETRY_S)
            elif is_last and not self._lines:
                return
            elif not is_last and sum(map(len, batch)) < _BATCH_BYTES:
                time.sleep(_PERIOD_S)

    def _send(self, batch: list[bytes]) -> bool:
        """False if the batch must be sent again."""
        status, reason = self._endpoint.post(b"".join(batch))
        if status in (400, 422) and batch:  # the same points would be refused again
            part = re.search(r"dropped=(\d+)", reason)
            refused = min(int(part[1]), len(batch)) if part else len(batch)
            self.counts.lose("refused", refused, f"InfluxDB refused points: {reason[:300]}")
            self.counts["written"] += len(batch) - refused
        elif status == 204 or (status == 400 and re.search("requires points|empty", reason)):
            self.counts["written"] += len(batch)
        else:
            passes = status in (0, 408, 429) or status >= 500
            if status in (401, 403) or not (passes or self._has_answered):
                self._refusal = reason[:300]
            elif not self._outage:
                log.warning(f"cannot write to {self.address}, and will try again: {reason[:300]}")
            self._outage = reason[:300] or "no reason"
            return False
        if self._outage or not self._has_answered:
            log.info(f"writing to InfluxDB at {self.address}")
        self._outage, self._has_answered = "", True
        return True
