"""Ports that are streams of bytes, and whose far end may come and go."""

import contextlib
import errno
import os
import socket
import sys
import time
from collections import deque
from pathlib import Path
from typing import Any, Final

from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.tools.links.ports import READ_BYTES, listen, parse_address

_REOPEN_S: Final = 0.25
# A terminal tells of no more unread bytes than this, so it is given no more.
_TERMINAL_BYTES: Final = 4095


class Stream:
    """New data is dropped while `room` bytes wait. A lost end is opened again when it is back."""

    is_stream = True

    def __init__(self, name: str, room: int = 1 << 18) -> None:
        self._name, self._room = name, room
        self._end: Any = None
        self._queue, self._retry_at = bytearray(), 0.0
        self._sent, self._offered, self._returned = 0, 0, False
        self._offered_by: deque[tuple[float, int]] = deque()

    def _open(self) -> Any:
        """An object with `fileno` and `close`, or else OSError."""
        raise NotImplementedError

    def _read(self) -> bytes:
        return os.read(self._end.fileno(), READ_BYTES)

    def _write(self, data: bytearray) -> int:
        return os.write(self._end.fileno(), data)

    def _unread(self) -> int:
        """How many bytes have been written but can still be discarded."""
        return 0

    def _discard(self, size: int) -> None:
        del self._queue[:size]

    def fileno(self) -> int | None:
        if not self._end and time.monotonic() >= self._retry_at:
            try:
                self._end = self._open()
                log.info(f"{self._name} is {'back' if self._returned else 'connected'}")
            except OSError:
                self._retry_at = time.monotonic() + _REOPEN_S
        return int(self._end.fileno()) if self._end else None

    def receive(self) -> list[bytes]:
        try:
            return [data] if self._end and (data := self._read()) else []
        except BlockingIOError:
            pass
        except OSError:
            self._lose()
        return []

    def send(self, packet: bytes) -> bool:
        if len(self._queue) > self._room:
            self.flush()
        if not self._end or len(self._queue) > self._room:
            return False
        self._queue += packet
        self._sent += len(packet)
        return True

    def flush(self) -> bool:
        self._offered = self._sent
        try:
            if self._queue:
                del self._queue[: self._write(self._queue)]
        except BlockingIOError:
            pass
        except OSError:
            self._lose()
        return bool(self._queue)

    def forget(self, age_s: float) -> int:
        now, old = time.monotonic(), 0
        # Bytes age only once the far end could have read them, in case this process was held up.
        self._offered_by.append((now, self._offered))
        while self._offered_by[0][0] < now - age_s:
            old = self._offered_by.popleft()[1]
        if stale := old and max(old - (self._sent - len(self._queue) - self._unread()), 0):
            self._discard(stale)
        return stale

    def close(self) -> None:
        if self._end:
            with contextlib.suppress(OSError):
                self._end.close()

    def _lose(self) -> None:
        log.warning(f"lost {self._name}; waiting for it")
        Stream.close(self)
        self._queue.clear()
        self._returned = True
        self._end, self._retry_at = None, time.monotonic() + _REOPEN_S


class Serial(Stream):
    """8N1 with no flow control, and room for a second's worth of bytes."""

    def __init__(self, device: str, baud: int, wait: bool = False) -> None:
        super().__init__(device, baud // 10)
        self._baud = baud
        try:
            self._end = self._open()
        except ImportError:
            raise InputError("--serial needs pyserial: pip install 'starloop[serial]'") from None
        except (OSError, ValueError, OverflowError) as error:
            if not (wait and getattr(error, "errno", 0) == errno.ENOENT):
                reason = getattr(error, "strerror", "") or error
                raise InputError(f"--serial {device}: {reason}") from error
            log.info(f"waiting for {device}")
        log.info(f"serial: {device} at {baud} baud")

    def _open(self) -> Any:
        import serial

        return serial.Serial(self._name, self._baud, timeout=0, exclusive=True)

    def _read(self) -> bytes:
        # pyserial tells an unplugged port from a silent one. Its write would spin on a full line.
        return bytes(self._end.read(READ_BYTES))


class Pty(Stream):
    """A pseudo-terminal and a link to it. Both ends stay open here, so clients can come and go."""

    def __init__(self, link: Path) -> None:
        if not hasattr(os, "openpty"):
            raise InputError("--pty needs a POSIX system")
        import tty

        super().__init__(str(link))
        near, self._far = os.openpty()
        tty.setraw(self._far)
        for end in (near, self._far):
            os.set_blocking(end, False)
        self._end, self._link = os.fdopen(near, "r+b", 0), link
        self._terminal = Path(os.ttyname(self._far))
        try:
            if self._link_is_left_over():
                link.unlink()
            link.symlink_to(self._terminal)
        except OSError as error:
            raise InputError(f"--pty {link}: {error.strerror}") from error
        log.info(f"pty: {link} is {self._terminal}")

    def _unread(self) -> int:
        import fcntl
        import termios

        return int.from_bytes(fcntl.ioctl(self._far, termios.FIONREAD, bytes(4)), sys.byteorder)

    def _write(self, data: bytearray) -> int:
        return super()._write(data[: max(_TERMINAL_BYTES - self._unread(), 0)])

    def _discard(self, size: int) -> None:
        with contextlib.suppress(BlockingIOError):
            size -= len(os.read(self._far, size))
        super()._discard(size)

    def _link_is_left_over(self) -> bool:
        """By a process that was killed: its terminal is gone, or was made anew after the link."""
        link = self._link
        if not link.is_symlink() or link.readlink().parent != self._terminal.parent:
            return False
        return not link.exists() or link.stat().st_ctime > link.lstat().st_mtime

    def close(self) -> None:
        with contextlib.suppress(OSError):
            if self._link.readlink() == self._terminal:
                self._link.unlink()
        super().close()
        os.close(self._far)


class Tcp(Stream):
    """A server for one client at a time, or a client that keeps trying."""

    def __init__(self, listen_on: str | None, connect_to: str | None, insecure: bool) -> None:
        super().__init__(f"the TCP peer at {listen_on or connect_to}")
        self._listener = None
        if listen_on:
            self._listener = listen("--tcp-listen", listen_on, socket.SOCK_STREAM, insecure)
            self._listener.listen()
        else:
            self._address = parse_address("--tcp-connect", connect_to or "")[1][:2]
        log.info(f"waiting for {self._name}")

    def _open(self) -> Any:
        if self._listener:
            end = self._listener.accept()[0]
        else:
            end = socket.create_connection(self._address, _REOPEN_S)
        end.setblocking(False)
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # What the system holds cannot be discarded when it grows old.
        end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _TERMINAL_BYTES)
        return end

    def _read(self) -> bytes:
        if not (data := self._end.recv(READ_BYTES)):
            raise ConnectionError
        return bytes(data)

    def _write(self, data: bytearray) -> int:
        return int(self._end.send(data))

    def close(self) -> None:
        super().close()
        if self._listener:
            self._listener.close()
