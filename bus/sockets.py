"""ZeroMQ sockets with Starloop's options: bounded queues, no lingering, clear errors."""

import ipaddress
import math
from collections.abc import Callable, Iterable
from typing import Final

import zmq

from starloop.bus.errors import InputError

Socket = zmq.Socket[bytes]

DEFAULT_TELEMETRY: Final = "tcp://127.0.0.1:9872"
DEFAULT_INBOUND: Final = "tcp://127.0.0.1:9873"
# A publisher drops new messages for a subscriber that is this far behind; `seq` shows the gap.
QUEUE_MESSAGES: Final = 50_000

# Plain integers: pyzmq's flag enums cost more than the send itself.
_MORE: Final = int(zmq.SNDMORE)
_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)
_get_option: Final[Callable[[Socket, int], int]] = zmq.backend.Socket.get  # type: ignore[assignment]


def open_socket(kind: int, queue: int = QUEUE_MESSAGES) -> Socket:
    socket: Socket = zmq.Context.instance().socket(kind)
    socket.linger = 0
    socket.sndhwm = socket.rcvhwm = queue
    socket.reconnect_ivl = 20
    return socket


def connect(socket: Socket, endpoint: str) -> None:
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        raise InputError(
            f"cannot connect to '{endpoint}': {error.strerror}; it should look like "
            f"{DEFAULT_TELEMETRY}"
        ) from error


def bind(socket: Socket, endpoint: str | None, default: str = "") -> str:
    """Bind, and return the address. Only a default port gives way to a free one when busy."""
    wanted = endpoint or default
    try:
        try:
            socket.bind(wanted.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except zmq.ZMQError as error:
            if endpoint or error.errno != zmq.EADDRINUSE:
                raise
            socket.bind("tcp://127.0.0.1:*")
    except zmq.ZMQError as error:
        socket.close()
        raise InputError(f"cannot listen on '{wanted}': {error.strerror}") from error
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def is_loopback(endpoint: str) -> bool:
    """Whether only this machine can reach an endpoint."""
    transport, _, address = endpoint.partition("://")
    host = address.rpartition(":")[0].strip("[]")
    if transport in ("ipc", "inproc") or host in ("localhost", "lo"):
        return True
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def send_packed(socket: Socket, topic: bytes, payload: bytes) -> None:
    socket.send(topic, _MORE)
    socket.send(payload, 0)


def readable(socket: Socket) -> bool:
    """Much cheaper than a poll."""
    return bool(_get_option(socket, _EVENTS) & _READABLE)


def wait(sources: Iterable[Socket | int], wait_s: float) -> None:
    """Return when one of these sockets or file descriptors is readable, or else after that time."""
    zmq.zmq_poll([(source, zmq.POLLIN) for source in sources], math.ceil(max(wait_s, 0) * 1000))
