"""The far end of a link: a device on UDP, or on a pseudo-terminal."""

import contextlib
import functools
import json
import os
import select
import signal
import socket
import subprocess
import time
import tty

import space_packets
from harness import STARLOOP, free_port

PATIENCE_S = 120


@contextlib.contextmanager
def client(name, *args):
    command = [*STARLOOP, name, "--json", *map(str, args)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(command, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


bridge = functools.partial(client, "bridge")


def counts(process):
    """End a link, and return the counts that are not 0."""
    process.send_signal(signal.SIGINT)
    out, errors = process.communicate(timeout=60)
    assert process.returncode == 0 and b"Traceback" not in errors
    return {name: count for name, count in json.loads(out).items() if count and name != "warnings"}


def log_until(process, text, meanwhile=lambda: None):
    deadline, line = time.monotonic() + PATIENCE_S, b""
    while text.encode() not in line:
        meanwhile()
        assert time.monotonic() < deadline, f"no '{text}' in the log"
        if select.select([process.stderr], [], [], 0.02)[0]:
            line = process.stderr.readline()
            assert line, f"it ended without '{text}'"


class UdpDevice(contextlib.AbstractContextManager):
    def __init__(self):
        self._socket, self._bridge_port = socket.socket(type=socket.SOCK_DGRAM), free_port()
        self._socket.bind(("127.0.0.1", 0))
        self._socket.settimeout(PATIENCE_S)
        own_port = self._socket.getsockname()[1]
        self.options = ["--udp-send", own_port, "--udp-listen", self._bridge_port]

    def send(self, packet):
        self._socket.sendto(packet, ("127.0.0.1", self._bridge_port))

    def receive(self):
        return self._socket.recv(65_536)

    def __exit__(self, *_):
        self._socket.close()


class SerialDevice(contextlib.AbstractContextManager):
    """Its name is a link, as in /dev/serial/by-id, so it can come back as another terminal."""

    def __init__(self, folder):
        self._link = folder / "ttyDEVICE"
        self.options = ["--serial", self._link]
        self.plug()

    def plug(self):
        (self._line, self._terminal), self._pending = os.openpty(), b""
        tty.setraw(self._terminal)
        self._link.symlink_to(os.ttyname(self._terminal))

    def unplug(self):
        self._link.unlink()
        os.close(self._line)
        os.close(self._terminal)

    def write(self, data):
        assert os.write(self._line, data) == len(data)

    def read(self, wait_s):
        return (
            os.read(self._line, 65_536) if select.select([self._line], [], [], wait_s)[0] else b""
        )

    def send(self, packet):
        self.write(space_packets.frame(packet))

    def receive(self):
        while True:
            while b"\xc0" not in self._pending:
                assert select.select([self._line], [], [], PATIENCE_S)[0], "the line is silent"
                self._pending += os.read(self._line, 65_536)
            escaped, _, self._pending = self._pending.partition(b"\xc0")
            if packet := space_packets.unframe(escaped):
                return packet

    def __exit__(self, *_):
        self.unplug()
