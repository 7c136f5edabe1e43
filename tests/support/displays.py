"""The other ends of `starloop feed`: a real InfluxDB, and a client of Foxglove's protocol."""

import contextlib
import json
import os
import shutil
import signal
import struct
import subprocess
import tempfile
import threading
from collections import defaultdict
from urllib.parse import urlencode

from consoles import HTTP, PATIENCE_S, until
from harness import ROOT, STARLOOP, free_port, missing
from websockets.sync.client import connect

USER, PASSWORD = "ground", "pass word"
_SETTINGS = """
reporting-enabled = false
reporting-disabled = true
bind-address = "127.0.0.1:{backup_port}"
meta = {{ dir = "{folder}/meta" }}
data = {{ dir = "{folder}/data", wal-dir = "{folder}/wal" }}
monitor = {{ store-enabled = false }}
http = {{ bind-address = "127.0.0.1:{port}", auth-enabled = true, log-enabled = false }}
"""


def openmct_folder():
    if not (folder := ROOT / "node_modules/openmct").is_dir():
        missing("Open MCT is not installed: see .ci/run")
    return folder


class InfluxDb(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        if not shutil.which("influxd"):
            missing("influxd is not on the path: see .ci/run")
        port, self._settings = free_port(), folder / "influxdb.conf"
        self.url = f"http://127.0.0.1:{port}"
        self._settings.write_text(
            _SETTINGS.format(folder=folder, port=port, backup_port=free_port())
        )
        self.start()
        self.query(f"CREATE USER {USER} WITH PASSWORD '{PASSWORD}' WITH ALL PRIVILEGES")

    def start(self):
        command = ["influxd", "-config", self._settings]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self.enter_context(process)
        self.callback(process.terminate)
        until(lambda: answer(f"{self.url}/ping") is not None)

    stop = contextlib.ExitStack.close

    def database(self, name):
        """Its write endpoint."""
        self.query(f"CREATE DATABASE {name}")
        return f"{self.url}/write?db={name}"

    def query(self, text, database=""):
        """The rows of all series, with their tags, and without the fields that they lack."""
        form = urlencode({"q": text, "db": database, "epoch": "ns", "u": USER, "p": PASSWORD})
        with HTTP.open(f"{self.url}/query?{form}", b"", PATIENCE_S) as reply:
            (result,) = json.load(reply)["results"]
        assert "error" not in result, result
        return [
            series.get("tags", {})
            | {k: v for k, v in zip(series["columns"], row, strict=True) if v is not None}
            for series in result.get("series", [])
            for row in series.get("values", [])
        ]


def answer(url):
    with contextlib.suppress(OSError), HTTP.open(url, timeout=PATIENCE_S) as reply:
        return reply.read()
    return None


class Feed(contextlib.ExitStack):
    """The command, from when it waits for the bus."""

    def __init__(self, telemetry, *args, token=f"{USER}:{PASSWORD}"):
        super().__init__()
        self._log = self.enter_context(tempfile.TemporaryFile("a+"))  # noqa: SIM115
        command = map(str, [*STARLOOP, "feed", "--telemetry", telemetry, "--json", *args])
        environment = os.environ | {"INFLUX_TOKEN": token}
        self.process = self.enter_context(
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=self._log, env=environment)
        )
        self.callback(self.process.kill)
        until(lambda: "waiting for the bus" in self.log or self.process.poll() is not None)

    @property
    def log(self):
        return os.pread(self._log.fileno(), 10**6, 0).decode()

    def result(self, status=0):
        if not status:
            self.process.send_signal(signal.SIGINT)
        text = self.process.communicate(timeout=PATIENCE_S)[0]
        assert self.process.returncode == status and "Traceback" not in self.log, self.log
        return json.loads(text) if text else None


class FoxgloveClient(contextlib.ExitStack):
    """Written from the protocol's specification. It subscribes to every channel.

    `messages` has each topic's (time, message) pairs, and `story` the sessions and times in order.
    """

    def __init__(self, port):
        super().__init__()
        self.channels, self.messages, self.story = {}, defaultdict(list), []
        protocols = ["foxglove.sdk.v1", "foxglove.websocket.v1"]
        self._socket = self.enter_context(
            connect(f"ws://127.0.0.1:{port}", subprotocols=protocols, proxy=None, close_timeout=1)
        )
        self.reading = threading.Event()
        self.reading.set()
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        with contextlib.suppress(Exception):
            for frame in self._socket:
                self.reading.wait()
                if isinstance(frame, str):
                    self._hear(json.loads(frame))
                elif frame[0] == 1:
                    number, time_ns = struct.unpack_from("<IQ", frame, 1)
                    message = json.loads(frame[13:], parse_constant=lambda word: f"illegal {word}")
                    self.messages[self.channels[number]["topic"]].append((time_ns, message))
                elif frame[0] == 2:
                    self.story += struct.unpack_from("<Q", frame, 1)

    def _hear(self, said):
        if said["op"] == "serverInfo":
            self.story.append(said["sessionId"])
        elif said["op"] == "advertise":
            self.channels |= {channel["id"]: channel for channel in said["channels"]}
            wanted = [{"id": each["id"], "channelId": each["id"]} for each in said["channels"]]
            self._socket.send(json.dumps({"op": "subscribe", "subscriptions": wanted}))
