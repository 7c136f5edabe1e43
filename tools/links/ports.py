"""What a link needs of its port, and UDP. No port ever blocks."""

import contextlib
import ipaddress
import socket
from typing import Any, Final, Protocol

from starloop.bus.errors import InputError
from starloop.bus.log import log

DEFAULT_UDP_SEND: Final = "127.0.0.1:10015"
DEFAULT_UDP_LISTEN: Final = "127.0.0.1:10025"

READ_BYTES: Final = 65_536
_DATAGRAMS_AT_ONCE: Final = 200


class Port(Protocol):
    is_stream: bool
    """True if the bytes come in pieces of any size, and so need framing."""

    def fileno(self) -> int | None:
        """What to wait on, if anything."""

    def receive(self) -> list[bytes]:
        """The datagrams or bytes that have arrived."""

    def send(self, packet: bytes) -> bool:
        """False if the packet had to be dropped."""

    def flush(self) -> bool:
        """Pass on what is queued. True if some still waits."""

    def forget(self, age_s: float) -> int:
        """Discard what is unread although it was sent that long ago. Returns how many bytes."""

    def close(self) -> None: ...


class UdpPort:
    """One packet a datagram. Either direction may be left out.

    With `answers` it goes both ways all the same: back to the last sender, or from the receiver.
    """

    is_stream = False

    def __init__(
        self, send_to: str | None, listen_on: str | None, insecure: bool, answers: bool = False
    ) -> None:
        self._sender = self._listener = None
        self._peer: Any = None
        self._follows = not send_to
        names = []
        if send_to:
            family, self._peer = parse_address("--udp-send", send_to)
            self._sender = socket.socket(family, socket.SOCK_DGRAM)
            self._sender.setblocking(False)
            names.append(f"sending to {send_to}")
        if send_to and listen_on and parse_address("--udp-listen", listen_on)[1] == self._peer:
            raise InputError(f"--udp-send {send_to}: the link would hear its own packets")
        if listen_on:
            self._listener = listen("--udp-listen", listen_on, socket.SOCK_DGRAM, insecure)
            self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
            names.append("listening on {}:{}".format(*self._listener.getsockname()))
        if answers:
            self._sender = self._listener = self._listener or self._sender
            if self._sender and not listen_on:
                self._sender.connect(self._peer)
        log.info(f"UDP: {', '.join(names)}")

    def fileno(self) -> int | None:
        return self._listener.fileno() if self._listener else None

    def receive(self) -> list[bytes]:
        datagrams: list[bytes] = []
        with contextlib.suppress(BlockingIOError, ConnectionError):
            while self._listener and len(datagrams) < _DATAGRAMS_AT_ONCE:
                data, sender = self._listener.recvfrom(READ_BYTES)
                self._peer = sender if self._follows else self._peer
                datagrams.append(data)
        return datagrams

    def send(self, packet: bytes) -> bool:
        try:
            return bool(self._sender and self._peer and self._sender.sendto(packet, self._peer))
        except OSError:
            return False

    def flush(self) -> bool:
        return False

    def forget(self, age_s: float) -> int:
        return 0

    def close(self) -> None:
        for end in filter(None, (self._sender, self._listener)):
            end.close()


def parse_address(option: str, text: str) -> tuple[socket.AddressFamily, Any]:
    """`HOST:PORT`, or a port alone for loopback."""
    host, _, port = text.removeprefix("udp://").rpartition(":")
    if not (port.isdecimal() and 0 < int(port) < 65_536):
        raise InputError(f"{option} {text}: expected HOST:PORT, such as {DEFAULT_UDP_SEND}")
    try:
        found = socket.getaddrinfo(host.strip("[]") or "127.0.0.1", port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise InputError(f"{option} {text}: unknown host") from error
    family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return family, address


def listen(option: str, text: str, kind: socket.SocketKind, insecure: bool) -> socket.socket:
    family, address = parse_address(option, text)
    if not (insecure or ipaddress.ip_address(address[0]).is_loopback):
        raise InputError(
            f"{option} {text}: anyone who can reach that address could send data and "
            "commands; add --insecure to accept this"
        )
    listener = socket.socket(family, kind)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
        listener.bind(address)
    except OSError as error:
        listener.close()
        raise InputError(f"{option} {text}: {error.strerror}") from error
    listener.setblocking(False)
    return listener
